"""Write the loops that visit one level of a zone, by Fourier-Motzkin elimination.

The level's equation is solved for one variable, and the others get bounds in terms of those outside them. A variable
that a tree determines (a child or a parent) is read instead of searched for, and so is an Int that is read or computed.
An arc of a lattice is searched for only among those of its state.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from perplc.planner.arcs import arc_ends, arcs_at_state, is_searched_by
from perplc.planner.polyhedra import NEVER, REMEMBERED, polyhedron_of, tightened
from perplc.planner.zones import Region, Zone, zone_of
from perplc_ir.affine import (
    INTEGER,
    LEVEL,
    Affine,
    Compute,
    Item,
    Let,
    Nest,
    Read,
    Test,
    axis,
    item_expressions,
    length,
    loop_where,
)
from perplc_ir.interface import PARENT


def write_nests(
    zone: Region,
    level: Affine,
    outer: Sequence[str],
    reads: Sequence[Read | Compute] = (),
    tests: Sequence[Test] = (),
    as_given: bool = False,
) -> tuple[Nest, Nest]:
    """Loops for the variables in `outer`, and loops for the zone's others. `tests` are those that it lacks.

    Unless they are wanted `as_given`, three or more outer loops are over differences.
    """
    positions, is_zone = tuple(zone.inputs.items()), isinstance(zone, Zone)
    return _nests(positions, zone.constraints, is_zone, level, tuple(outer), tuple(reads), tuple(tests), as_given)


@functools.lru_cache(REMEMBERED)
def _nests(
    positions: tuple[tuple[str, int], ...],
    region: tuple[Affine, ...],
    is_zone: bool,
    level: Affine,
    outer: tuple[str, ...],
    reads: tuple[Read | Compute, ...],
    tests: tuple[Test, ...],
    as_given: bool,
) -> tuple[Nest, Nest]:
    inputs = dict(positions)
    ends = sorted(arc_ends(reads), key=lambda read: (read.name not in level.names, read.column))
    outer += tuple(end.name for end in ends if end.name in {*level.names} - {*outer} and end.at.names[0] in outer)
    inner = [name for name in inputs if name not in outer]
    # The test that kept a read inside its input may have gone to another piece of the term.
    columns = [read for read in reads if isinstance(read, Read) and read.input != INTEGER]
    inside = [side for read in columns for side in (read.at, Affine.of(length(read.input)) - read.at)]
    ordered = [(name, inputs[name]) for name in (*outer, *inner)]
    zone = (zone_of if is_zone else polyhedron_of)(ordered, (), [*region, *inside])
    lets = {name: value for name, value in zone.pinned.items() if name in inputs}
    children = [read for read in reads if read.name in inputs]
    sources: dict[str, list[Item]] = {}
    order = _order([name for name in outer if name not in lets], [], children, lets, sources, inputs, ends)
    if not children and not as_given:
        order = _by_differences(order, inputs, level.substitute(lets), lets)
    count = len(order)
    order += _order([name for name in inner if name not in lets], order, children, lets, sources, inputs, ends)

    equation = level.substitute(lets).substitute(lets) - Affine.of(LEVEL)
    constraints = [value.substitute(lets).substitute(lets) for value in zone.constraints]
    solved = next((name for name in reversed(order) if equation.coefficient(name)), None)
    if solved is not None and abs(sign := equation.coefficient(solved)) == 1:
        lets[solved] = Affine.of(solved) - equation * sign
        constraints = [value.substitute({solved: lets[solved]}) for value in constraints]
        sources.pop(solved, None)
    else:
        solved = None
        constraints += [equation, -equation]
    loops = [name for name in order if name != solved]
    bounds = _bounds(constraints, loops, zone.natural) if isinstance(zone, Zone) else _facets(constraints, loops)

    waiting: list[Item] = [Let(name, value) for name, value in lets.items()]
    used = [item for items in sources.values() for item in items]
    for read in reads:
        if read.name not in inputs:
            waiting.append(Let(read.name, read.at) if isinstance(read, Read) and read.input == INTEGER else read)
        elif read not in used and not (read in ends and is_searched_by(read, sources.get(read.at.names[0], ()))):
            seen = f"c{len(waiting)}"
            waiting += [*_binding(replace(read, name=seen)), Test(Affine.of(seen) - Affine.of(read.name), "==")]
    waiting += [t for t in tests if t.relation != "!=" or not (zone.implies(t.value - 1) or zone.implies(-t.value - 1))]
    unbound = {*order, *(item.name for item in waiting if not isinstance(item, Test))}
    items: list[Item] = [Test(value) for value in bounds[None]]
    split = 0
    for place, name in enumerate([None, *order]):
        if name is not None and name != solved:
            tested = [Test(value) for value in bounds[name]]
            items += [*sources[name], *tested] if name in sources else [loop_where(name, sorted(bounds[name]))]
            unbound.remove(name)
        while ready := [i for i in waiting if all(unbound.isdisjoint(value.names) for value in item_expressions(i))]:
            first = min(ready, key=lambda item: not isinstance(item, Test))
            items.append(first)
            waiting.remove(first)
            unbound -= set() if isinstance(first, Test) else {first.name}
        split = len(items) if place == count else split
    return tuple(items[:split]), tuple(items[split:])


def _binding(item: Read | Compute) -> list[Item]:
    if isinstance(item, Compute) and item.operator != "*" and item.right.terms:
        return [Test(item.right, "!="), item]
    return [item]


def _order(
    names: list[str],
    earlier: list[str],
    children: list[Read | Compute],
    lets: dict[str, Affine],
    sources: dict[str, list[Item]],
    inputs: dict[str, int],
    ends: list[Read],
) -> list[str]:
    """Put each name that can be read from the earlier ones right after them, and note in `sources` how to read it."""
    order: list[str] = []

    def is_known(value: Affine) -> bool:
        return all(name in order or name in earlier or name not in inputs for name in value.substitute(lets).names)

    while left := [name for name in names if name not in order]:
        name = next((name for name in left if all(read.name != name for read in children)), left[0])
        # A state's range is often narrow, and an arc's never is.
        name = next((end.name for end in ends if end.at.names == (name,) and end.name in left), name)
        for read in children:
            if read.name in left and all(map(is_known, item_expressions(read))):
                name = read.name
                sources[name] = _binding(read)
                break
            if isinstance(read, Compute) or inputs[read.name] == INTEGER:
                continue
            if read.at.terms and read.at.names[0] in left and is_known(Affine.of(read.name)):
                name, parent = read.at.names[0], f"u{len(sources)}"
                if arc_ends([read]):
                    sources[name] = arcs_at_state(read, str(len(sources)))
                    break
                above = Read(parent, read.input, PARENT, Affine.of(read.name))
                sources[name] = [above, Let(name, Affine.of(parent, -read.at.constant))]
                break
        order.append(name)
    return order


def _by_differences(order: list[str], inputs: dict[str, int], level: Affine, lets: dict[str, Affine]) -> list[str]:
    """Loop over distances from the first position, and over that last: then a row of cells only shifts along."""
    if len(order) < 3 or len({inputs[name] for name in order}) > 1 or sum(map(level.coefficient, order)) != 0:
        return order
    if set(level.names).isdisjoint(order) or any(name in inputs and name not in order for name in level.names):
        return order
    distances = [f"d{k}" for k in range(1, len(order))]
    lets |= {name: Affine.of(order[0]) + Affine.of(distance) for name, distance in zip(order[1:], distances)}
    return [*distances, order[0]]


def _facets(constraints: Iterable[Affine], loops: list[str]) -> dict[str | None, list[Affine]]:
    """As `_bounds`, from the exact projections of a polyhedron, which have no redundant constraints."""
    found: dict[str | None, list[Affine]] = {}
    for count in reversed(range(len(loops) + 1)):
        region = polyhedron_of(((name, INTEGER) for name in loops[:count]), (), constraints)
        if region.is_empty:
            return {None: [NEVER], **{name: [Affine.of(name), -Affine.of(name)] for name in loops}}
        last = loops[count - 1] if count else None
        found[last] = [value for value in region.constraints if last is None or value.coefficient(last)]
        outer = [Affine.of(name) for name in loops[: max(count - 1, 0)]]
        names = {axis(k): value for k, value in enumerate(outer)}
        constraints = [value.substitute(names) for value in region.shadow(outer)]
    return found


def _bounds(
    constraints: Iterable[Affine], loops: list[str], natural: Collection[str]
) -> dict[str | None, list[Affine]]:
    """The constraints to enforce at each loop; under None, those to test before the first."""
    found: dict[str | None, list[Affine]] = {}
    rest = _strongest(constraints)
    for name in reversed(loops):
        found[name] = [value for value in rest if value.coefficient(name)]
        pairs = [
            (low, high)
            for low in found[name]
            for high in found[name]
            if low.coefficient(name) > 0 > high.coefficient(name)
        ]
        shadows = [low * -high.coefficient(name) + high * low.coefficient(name) for low, high in pairs]
        rest = _strongest([value for value in rest if not value.coefficient(name)] + shadows)
    found[None] = rest
    facts = {Affine.of(name).terms: 0 for name in (LEVEL, *natural)} | {(): 0}
    for place in [None, *loops]:
        for value in sorted(found[place], key=lambda value: -len(value.terms)):
            others = [other for other in found[place] if other != value] + [Affine()]
            if any(facts.get((gap := value - other).terms, math.inf) <= gap.constant for other in others):
                found[place].remove(value)
        for value in found[place] if loops and place != loops[-1] else ():
            sums = {
                (total := value + Affine(terms, constant)).terms: total.constant for terms, constant in facts.items()
            }
            facts |= {terms: c for terms, c in sums.items() if c < facts.get(terms, math.inf) and len(terms) <= 4}
    return found


def _strongest(constraints: Iterable[Affine]) -> list[Affine]:
    least: dict[tuple[tuple[str, int], ...], int] = {}
    for value in map(tightened, constraints):
        least[value.terms] = min(value.constant, least.get(value.terms, value.constant))
    return [Affine(terms, constant) for terms, constant in least.items()]
