"""The leading term of the number of points in a loop nest, or of cells in a tensor."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from perplc.planner.zones import ZERO, Zone, tensor_zone, term_zone
from perplc_ir.cost import Monomial, Quantity
from perplc_ir.domains import Size
from perplc_ir.plan import Tensor, Term

# What one entry of a sparse table costs, in multiplications of a vectorized dense step.
SPARSE_ENTRY = 12.0
# A table that is looked up by an input symbol is walked one row at a time, but must be laid out whole.
ROW_SHARE, LAYOUT_SHARE = 0.01, 0.5


def free_positions(term: Term, zone: Zone, variables: Collection[str]) -> list[str]:
    """Positions that range widely and independently: no other is near them, or is their parent in a tree."""
    children = {read.name for read in term.reads if all(name in variables for name in read.at.names)}
    return _untied(zone, [name for name, _ in term.positions if name in variables and name not in children])


def _untied(zone: Zone, names: Iterable[str]) -> list[str]:
    free: list[str] = []
    for name in names:
        if not any(zone.are_tied(name, other) for other in (ZERO, *zone.lengths, *free)):
            free.append(name)
    return free


def _volume(zone: Zone, positions: Sequence[str], sizes: Iterable[Size]) -> Monomial:
    @functools.cache
    def orderings(left: frozenset[str]) -> int:
        firsts = [u for u in left if not any(zone.bound(v, u) < math.inf for v in left - {u})]
        return sum(orderings(left - {u}) for u in firsts) if left else 1

    share = orderings(frozenset(positions)) / math.factorial(len(positions)) if len(positions) <= 12 else 1.0
    factors = [Quantity("length", zone.inputs[name]) for name in positions]
    for size in sizes:
        if isinstance(size, str):
            factors.append(Quantity("size", size))
        else:
            share *= size
    return Monomial(share, tuple(factors))


def step_cost(term: Term, tensors: Sequence[Tensor], is_driven: bool) -> Monomial:
    """The multiplications in a step; if its first operand drives it, one for each entry of that."""
    zone = term_zone(term, tensors)
    driven = term.operands[0].symbols if is_driven else ()
    sizes = [size for name, size in term.symbols if name not in driven]
    coefficient, factors = _volume(zone, free_positions(term, zone, dict(term.positions)), sizes)
    if not is_driven:
        return Monomial(coefficient, factors)
    share = ROW_SHARE if any(read.name in driven for read in term.reads) else 1.0
    return Monomial(coefficient * SPARSE_ENTRY * share, (*factors, Quantity("entries", term.operands[0].tensor)))


def search_cost(term: Term, tensors: Sequence[Tensor]) -> Monomial:
    """What a sparse step spends at each point before it reaches any entry."""
    coefficient, factors = step_cost(replace(term, symbols=()), tensors, is_driven=False)
    return Monomial(coefficient * SPARSE_ENTRY, factors)


def layout_cost(tensor: Tensor) -> Monomial:
    """A charge for keeping a table dense, so that a large, nearly empty one is not."""
    coefficient, factors = _volume(Zone((), (), ()), (), tensor.sizes)
    return Monomial(coefficient * LAYOUT_SHARE, factors)


def storage_cost(tensor: Tensor) -> Monomial:
    zone = tensor_zone(tensor, tensor.support)
    positions = _untied(zone, zone.inputs)
    if tensor.layout is not None and tensor.layout.window is not None:
        ranked = [name for name in positions if tensor.layout.level.coefficient(name)]
        coefficient, factors = _volume(zone, [name for name in positions if name not in ranked[-1:]], tensor.sizes)
        return Monomial(coefficient * tensor.layout.window, factors)
    return _volume(zone, positions, tensor.sizes)
