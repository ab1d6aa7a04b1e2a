"""The leading term of the number of points in a loop nest, or of cells in a tensor."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

from perplc.planner.polyhedra import ZERO, Polyhedron
from perplc.planner.terms import bindings
from perplc.planner.widths import LENGTH, Width, widths
from perplc.planner.zones import Region, Zone, tensor_zone, term_zone
from perplc_ir.affine import Affine, item_expressions
from perplc_ir.cost import Monomial, Polynomial, Quantity, total
from perplc_ir.domains import Size
from perplc_ir.interface import Interface
from perplc_ir.plan import Tensor, Term

# What one entry of a sparse table costs, in multiplications of a vectorized dense step.
SPARSE_ENTRY = 12.0
# A table that is looked up by an input symbol is walked one row at a time, but must be laid out whole.
ROW_SHARE, LAYOUT_SHARE = 0.01, 0.5
# An Int with no more values than this adds nothing to the degree of a step.
NARROW = 8


def position_degree(term: Term, zone: Region, variables: Collection[str]) -> int:
    """How many of the positions among some variables range widely and independently."""
    names = [name for name, _ in term.positions if name in variables]
    if isinstance(zone, Polyhedron):
        found = widths(zone, names, map(Affine.of, _determined(term, names)))
        return sum(bool(width.lengths) or width.constant > NARROW for width in found)
    return len(_untied(zone, names, _determined(term, names)))


def bands(term: Term, zone: Region, variables: Collection[str]) -> int:
    """How many of those that `position_degree` counts range only within a limit on a difference."""
    if not isinstance(zone, Polyhedron):
        return 0
    names = [name for name, _ in term.positions if name in variables]
    found = widths(zone, names, map(Affine.of, _determined(term, names)))
    return sum(bool(width.lengths) and width.typical < LENGTH for width in found)


def _determined(term: Term, names: Collection[str]) -> set[str]:
    """The positions that are read or computed from the others."""
    absent = dict(term.positions).keys() - names
    items = bindings(term)
    known = (each for each in items if all(absent.isdisjoint(value.names) for value in item_expressions(each)))
    return {each.name for each in known if each.name in names}


def _untied(zone: Zone, names: Iterable[str], determined: Collection[str]) -> list[str]:
    free: list[str] = []
    for name in names:
        if name not in determined and not any(zone.are_tied(name, other) for other in (ZERO, *zone.lengths, *free)):
            free.append(name)
    return free


def _ordered_share(zone: Region, positions: Sequence[str]) -> float:
    """The share of the orderings of some positions that the zone allows: 1/6 for i < k < j."""

    @functools.cache
    def orderings(left: frozenset[str]) -> int:
        firsts = [u for u in left if not any(zone.bound(v, u) < math.inf for v in left - {u})]
        return sum(orderings(left - {u}) for u in firsts) if left else 1

    return orderings(frozenset(positions)) / math.factorial(len(positions)) if len(positions) <= 12 else 1.0


def _points(zone: Region, names: Sequence[str], determined: Collection[str]) -> list[Monomial]:
    if isinstance(zone, Zone):
        free = _untied(zone, names, determined)
        return [Monomial(_ordered_share(zone, free), tuple(Quantity("length", zone.inputs[name]) for name in free))]
    found = widths(zone, names, map(Affine.of, determined))
    is_simplex = len({width.lengths for width in found}) == 1 and bool(found[0].lengths)
    return _product(found, (_ordered_share(zone, names) or 1.0) if is_simplex else 1.0)


def _product(found: Sequence[Width], share: float) -> list[Monomial]:
    share *= math.prod(width.constant for width in found if not width.lengths)
    return [
        Monomial(share * math.prod(c for _, c in picks), tuple(Quantity("length", int(name[1:])) for name, _ in picks))
        for picks in itertools.product(*(width.lengths for width in found if width.lengths))
    ]


def times_sizes(
    points: Iterable[Monomial], sizes: Iterable[Size], scale: float = 1.0, *more: Quantity
) -> list[Monomial]:
    sizes = list(sizes)
    scale *= math.prod(float(size) for size in sizes if isinstance(size, int))
    added = (*(Quantity("size", size) for size in sizes if isinstance(size, str)), *more)
    return [Monomial(coefficient * scale, factors + added) for coefficient, factors in points]


def step_cost(term: Term, tensors: Sequence[Tensor], is_driven: bool) -> list[Monomial]:
    """The multiplications in a step; if its first operand drives it, one for each entry of that."""
    names = [name for name, _ in term.positions]
    points = _points(term_zone(term, tensors), names, _determined(term, names))
    driven = term.operands[0].symbols if is_driven else ()
    sizes = [size for name, size in term.symbols if name not in driven]
    if not is_driven:
        return times_sizes(points, sizes)
    share = ROW_SHARE if any(read.name in driven for read in term.reads) else 1.0
    return times_sizes(points, sizes, SPARSE_ENTRY * share, Quantity("entries", term.operands[0].tensor))


def search_cost(term: Term, tensors: Sequence[Tensor]) -> list[Monomial]:
    """What a sparse step spends at each point before it reaches any entry."""
    return times_sizes(step_cost(replace(term, symbols=()), tensors, is_driven=False), (), SPARSE_ENTRY)


def in_given_lengths(monomials: Iterable[Monomial], interface: Interface) -> Polynomial:
    """The sum, with each derived length replaced by the terms of its formula that grow."""

    def growing(value: Affine) -> list[Monomial]:
        terms = [Monomial(c, (Quantity("length", int(name[1:])),)) for name, c in value.terms if c > 0]
        return terms if value.terms else [Monomial(max(value.constant, 0), ())]

    def expand(monomial: Monomial) -> Iterator[Monomial]:
        for k, (kind, of) in enumerate(monomial.factors):
            if kind == "length" and (derived := interface.inputs[int(of)].derived):
                others = monomial.factors[:k] + monomial.factors[k + 1 :]
                for (a, ours), (b, theirs) in itertools.product(growing(derived.left), growing(derived.right)):
                    yield from expand(Monomial(monomial.coefficient * a * b / derived.divisor, others + ours + theirs))
                return
        yield from [monomial] * bool(monomial.coefficient)

    return total(part for monomial in monomials for part in expand(monomial))


def layout_cost(tensor: Tensor) -> Monomial:
    """A charge for keeping a table dense, so that a large, nearly empty one is not."""
    return times_sizes([Monomial(LAYOUT_SHARE, ())], tensor.sizes)[0]


def storage_cost(tensor: Tensor) -> list[Monomial]:
    """With a window, the level stands for the last of the positions that it depends on."""
    zone = tensor_zone(tensor, tensor.support)
    names, window = list(zone.inputs), tensor.layout and tensor.layout.window
    if not window or tensor.layout is None:
        return times_sizes(_points(zone, names, ()), tensor.sizes)
    level = tensor.layout.level
    if isinstance(zone, Zone):
        free = _untied(zone, names, ())
        ranked = [name for name in free if level.coefficient(name)]
        return times_sizes(_points(zone, free, ranked[-1:]), tensor.sizes, window)
    fixed = Affine(tuple(term for term in level.terms if term[0] in zone.inputs))
    return times_sizes(_product(widths(zone, names, [fixed]), 1.0), tensor.sizes, window)
