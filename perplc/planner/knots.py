"""Find the knots of a ranked group, and hoist those that are the same linear system in every cell.

A knot is a cycle of dependences that can stay on one level. If it is X = B + U X within each cell, for static U, then
X = B + (U + UU + ...) B: bind computes that closure once, and the knot becomes ordinary terms. Where those are as
much work as any in their group, they leave room for bind to give the closure of a long chain as two sparse factors.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from perplc.planner.costs import position_degree
from perplc.planner.equations import stage_of
from perplc.planner.numbering import is_wide
from perplc.planner.terms import tidy
from perplc.planner.zones import at_access, position_constraints, term_zone
from perplc_ir.affine import Affine, Loop, axis
from perplc_ir.graphs import components
from perplc_ir.plan import Access, Closure, Solve, StaticGroup, Tensor, Term

LARGEST_HOISTED, LARGEST_FACTORED = 12, 4


def same_level_operands(term: Term, ranks: Mapping[int, Affine], tensors: Sequence[Tensor]) -> list[Access]:
    operands = [operand for operand in term.operands if operand.tensor in ranks]
    if not operands:
        return []
    zone, level = term_zone(term, tensors), at_access(ranks[term.head.tensor], term.head)
    return [operand for operand in operands if zone.maximum(at_access(ranks[operand.tensor], operand) - level) >= 0]


def level_order(
    terms: Sequence[Term], ranks: Mapping[int, Affine], tensors: Sequence[Tensor]
) -> list[tuple[list[int], bool]]:
    """The order in which one level's tensors become final, and whether each set of them is a knot."""
    reads: dict[int, list[int]] = defaultdict(list)
    for term in terms:
        reads[term.head.tensor] += [operand.tensor for operand in same_level_operands(term, ranks, tensors)]
    return [(part, len(part) > 1 or part[0] in reads[part[0]]) for part in components(ranks, reads.__getitem__)]


def scan_direction(number: int, terms: Sequence[Term], tensors: Sequence[Tensor]) -> Literal[-1, 0, 1]:
    """The way to run a level's innermost loop so that a tensor reads only its finished cells; 0 if there is none."""
    layout = tensors[number].layout
    assert layout is not None
    axes = [axis(k) for k in range(len(tensors[number].positions))]
    loops = [item.name for item in layout.cells if isinstance(item, Loop)]
    if not loops or not set(loops) <= set(axes):
        return 0
    *outer, inner = map(axes.index, loops)
    directions: list[Literal[-1, 1]] = [1, -1]
    for term in (term for term in terms if term.head.tensor == number):
        zone = term_zone(term, tensors)
        for operand in same_level_operands(term, {number: layout.level}, tensors):
            gaps = [ours - theirs for ours, theirs in zip(term.head.positions, operand.positions)]
            if any(gaps[k] != Affine() for k in outer):
                return 0
            directions = [sign for sign in directions if zone.implies(gaps[inner] * sign - 1)]
    return directions[0] if directions else 0


class Hoisted(NamedTuple):
    terms: list[Term]
    static: list[StaticGroup]


def hoist_knot(
    knot: list[int], terms: list[Term], ranks: dict[int, Affine], tensors: list[Tensor], closes: bool
) -> Hoisted | None:
    """The group's terms without the knot, if it can go. New tensors are added to `tensors` and `ranks`.

    Unless it `closes` U, only U and B are taken out, and the knot that is left is X = B + U X.
    """
    inside = {
        place: operands[0]
        for place, term in enumerate(terms)
        if term.head.tensor in knot
        and (operands := [o for o in same_level_operands(term, ranks, tensors) if o.tensor in knot])
    }
    loops = [(terms[place], operand) for place, operand in inside.items()]
    if len(knot) > LARGEST_HOISTED or not all(_is_within_cell(term, operand, tensors) for term, operand in loops):
        return None
    cells = shared_axes(knot, [(term.head.tensor, o.tensor, term.head.positions, o.positions) for term, o in loops])
    if any(len(cells[number]) < len(tensors[number].positions) for number in knot):
        return None
    passive = shared_axes(knot, [_untouched_symbols(term, operand) for term, operand in loops])
    active = {t: [k for k in range(len(tensors[t].sizes)) if k not in passive[t]] for t in knot}
    shapes = {t: tuple(tensors[t].sizes[k] for k in active[t]) for t in knot}

    def new_tensor(like: int, suffix: str, other: int) -> int:
        name, sizes = f"{tensors[like].name}.{suffix}", shapes[like] + shapes[other]
        tensors.append(replace(tensors[like], name=name, positions=(), sizes=sizes, support=(), labels=()))
        return len(tensors) - 1

    matrix: dict[tuple[int, int], int] = {}
    parts: list[Term] = []
    for term, operand in loops:
        row, column = term.head.tensor, operand.tensor
        if (row, column) not in matrix:
            matrix[row, column] = new_tensor(row, "loop", column)
        indices = (*(term.head.symbols[k] for k in active[row]), *(operand.symbols[k] for k in active[column]))
        symbols = tuple(s for s in term.symbols if s[0] not in [operand.symbols[k] for k in passive[column]])
        others = tuple(other for other in term.operands if other is not operand)
        parts.append(Term(Access(matrix[row, column], (), indices), others, symbols=symbols, span=term.span))
    pairs = list(itertools.product(knot, repeat=2)) if closes else []
    closure = {(row, column): new_tensor(row, "closure", column) for row, column in pairs}
    may_be_long = len(knot) <= LARGEST_FACTORED and any(is_wide(size) for t in knot for size in shapes[t])
    is_factored = may_be_long and _degree([term for term, _ in loops], tensors) >= _degree(terms, tensors)
    second = {(row, column): new_tensor(row, "second", column) for row, column in pairs if is_factored}
    tables = [*matrix.values(), *closure.values(), *second.values()]
    stage = stage_of(tensors, tables, parts)
    for number in tables:
        tensors[number] = replace(tensors[number], stage=stage)

    def blocks(numbers: dict[tuple[int, int], int]) -> tuple[tuple[int, int, int], ...]:
        return tuple((knot.index(row), knot.index(column), number) for (row, column), number in numbers.items())

    static: list[StaticGroup] = [
        Solve((number,), tuple(part for part in parts if part.head.tensor == number)) for number in matrix.values()
    ]
    static += [Closure(tuple(shapes.values()), blocks(matrix), blocks(closure), blocks(second))] * closes

    def access(number: int, prefix: str, tensor: int) -> Access:
        names = {k: f"t{slot}" for slot, k in enumerate(passive[number])} | {k: f"{prefix}{k}" for k in active[number]}
        positions = tuple(Affine.of(axis(cells[number].index(k))) for k in range(len(cells[number])))
        return Access(tensor, positions, tuple(names[k] for k in sorted(names)))

    def term_of(head: Access, *operands: Access) -> Term | None:
        sizes = {str(s): size for o in (head, *operands) for s, size in zip(o.symbols, tensors[o.tensor].sizes)}
        inputs = tuple(zip((position.names[0] for position in head.positions), tensors[head.tensor].positions))
        return tidy(Term(head, operands, symbols=tuple(sizes.items()), positions=inputs, span=loops[0][0].span))

    def new_chart(like: int, suffix: str) -> int:
        ranks[len(tensors)] = ranks[like]
        tensors.append(replace(tensors[like], name=f"{tensors[like].name}.{suffix}"))
        return len(tensors) - 1

    def applied(
        factor: dict[tuple[int, int], int], old: dict[int, int], new: dict[int, int], base: dict[int, int]
    ) -> Iterator[Term | None]:
        """new = base + factor old."""
        for number, chart in base.items():
            yield term_of(access(number, "x", new[number]), access(number, "x", chart))
        for (row, column), table in factor.items():
            if column in old:
                indices = (*(f"x{k}" for k in active[row]), *(f"y{k}" for k in active[column]))
                yield term_of(access(row, "x", new[row]), Access(table, (), indices), access(column, "y", old[column]))

    rest = [term for place, term in enumerate(terms) if place not in inside]
    bases = {number: new_chart(number, "base") for number in knot if any(t.head.tensor == number for t in rest)}
    result = [replace(t, head=t.head._replace(tensor=bases.get(t.head.tensor, t.head.tensor))) for t in rest]
    own = {number: number for number in knot}
    if second:
        middle = {number: new_chart(number, "hubs") for number in knot}
        added = [*applied(closure, bases, middle, bases), *applied(second, middle, own, middle)]
    else:
        added = [*(applied(closure, bases, own, bases) if closes else applied(matrix, own, own, bases))]
    return Hoisted([*result, *filter(None, added)], static)


def _degree(terms: Sequence[Term], tensors: Sequence[Tensor]) -> int:
    return max(position_degree(term, term_zone(term, tensors), dict(term.positions)) for term in terms)


def _is_within_cell(term: Term, operand: Access, tensors: Sequence[Tensor]) -> bool:
    """Whether the term multiplies one cell by static tables, in the same way wherever its head is stored."""
    variables = sorted(Affine.of(name) for name, _ in term.positions)
    if (
        term.reads
        or term.computes
        or sorted(term.head.positions) != variables
        or sorted(operand.positions) != variables
    ):
        return False
    if sum(tensors[other.tensor].stage == "input" for other in term.operands) > 1:
        return False
    own = replace(term, operands=(), tests=())
    wanted = position_constraints(term) + [at_access(value, operand) for value in tensors[operand.tensor].support]
    return all(test.relation != "!=" for test in term.tests) and all(map(term_zone(own, tensors).implies, wanted))


_Link = tuple[int, int, Sequence[object], Sequence[object]]


def _untouched_symbols(term: Term, operand: Access) -> _Link:
    """The two accesses' indices, with a fresh object for each that the term does anything to."""
    counts = Counter(index for access in (term.head, *term.operands) for index in access.symbols)
    ours, theirs = (
        [index if isinstance(index, str) and counts[index] == 2 else object() for index in access.symbols]
        for access in (term.head, operand)
    )
    return term.head.tensor, operand.tensor, ours, theirs


def shared_axes(knot: list[int], links: Sequence[_Link]) -> dict[int, list[int]]:
    """For each tensor, the axes that every link carries over unchanged, in corresponding order."""
    shared: dict[int, list[int]] = {number: [] for number in knot}
    count = next((len(ours) for head, _, ours, _ in links if head == knot[0]), 0)
    for start in range(count):
        axes, waiting, is_carried = {knot[0]: start}, [knot[0]], True
        while waiting and is_carried:
            number = waiting.pop()
            for _, other, ours, theirs in (link for link in links if link[0] == number):
                if ours[axes[number]] not in theirs:
                    is_carried = False
                    break
                waiting += [other] * (other not in axes)
                is_carried &= axes.setdefault(other, found := theirs.index(ours[axes[number]])) == found
        if is_carried and len(axes) == len(knot):
            for number, k in axes.items():
                shared[number].append(k)
    return shared
