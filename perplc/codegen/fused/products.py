"""Add a term's products, over all values of its symbols, to the sums of a cell.

A cell is a list of *slots*: its entries, or vectors of them along its last axis. Few products are written out, less
those that a table is known to make zero. Many run as a loop over the summed symbols, for a few slots at a time.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from perplc.codegen.fused.analysis import INDEPENDENT_SUMS
from perplc.codegen.fused.ir import Value, Variable, balanced
from perplc.codegen.fused.sites import Site
from perplc.codegen.fused.terms import Entry, Term, Unsupported
from perplc_ir.affine import LEVEL, Affine

MOST_WRITTEN_OUT = 320

Slot = tuple[int, ...]


class Target(NamedTuple):
    """A term's site with its symbols bound for one slot. It adds to that slot where all of `conditions` are zero."""

    site: Site
    conditions: tuple[Value, ...]


def slots_of(site: Site) -> list[Slot]:
    ranges = [range(size) for size in site.block.shape]
    if site.lanes == "symbols":
        ranges[-1] = ranges[-1][:: site.width]
    return [*itertools.product(*ranges)]


def targets(term: Term, site: Site) -> dict[Slot, Target]:
    """The slots that the term can add to."""
    builder, last = site.storage.builder, len(term.head) - 1
    fresh = [axis for axis, index in enumerate(term.head) if _symbol(term, index) and index not in term.head[:axis]]
    symbol = _symbol(term, term.head[last]) if site.lanes == "symbols" and last in fresh else None
    if symbol:
        mask, site = site.mask, site.for_term(term, symbol)
        assert mask is None
    found = {}
    for slot in slots_of(site):
        bound = site.binding({term.head[axis].names[0]: builder.const(slot[axis]) for axis in fresh})
        conditions = []
        for axis in (axis for axis in range(len(slot)) if axis not in fresh):
            gap = bound.vector(term.head[axis] - slot[axis])
            if site.lanes == "symbols" and axis == last:
                if gap.constant is not None and not 0 <= gap.constant < site.width:
                    break
                conditions.append(gap - builder.vector([builder.const(lane) for lane in range(site.width)]))
            elif gap.constant is None:
                conditions.append(gap)
            elif gap.constant:
                break
        else:
            found[slot] = Target(bound, tuple(conditions))
    return found


def instances(term: Term, target: Target) -> Iterator[Site]:
    """The site for each value of the summed symbols at which no table is known to be zero."""
    summed, builder = _summed(term), target.site.storage.builder
    if len(summed) == 1 and (found := diagonals(term, target.site, term.operands, *summed)) is not None:
        yield from found
        return
    for values in itertools.product(*map(range, summed.values())):
        site = target.site.binding(dict(zip(summed, map(builder.const, values))))
        if all(may_be_nonzero(site, operand) for operand in term.operands):
            yield site


def diagonals(term: Term, site: Site, tables: Sequence[Entry], other: str) -> list[Site] | None:
    """The sites that cover a table's nonzero entries, if fewer do so along its diagonals than along its rows.

    The table must have an axis for the `other` symbol, and one for the symbol that the lanes run along.
    """
    symbol = site.variation.name if site.lanes == "symbols" and site.variation else None
    if symbol is None or symbol == other or (start := site.names[symbol].constant) is None:
        return None
    axes = Affine.of(symbol), Affine.of(other)
    for table in tables:
        if (nonzero := site.storage.tables.sizes.nonzero.get(table.tensor)) is not None and table.indices in (
            axes,
            axes[::-1],
        ):
            lanes, values = (nonzero if table.indices == axes else nonzero.T)[
                int(start) : int(start) + site.width
            ].nonzero()
            if len(firsts := sorted({*(values - lanes).tolist()})) < len({*values.tolist()}):
                along = site.for_term(term, symbol, other)
                return [along.binding({other: site.storage.builder.const(first)}) for first in firsts]
    return None


def is_present(tables: Sequence[Entry], site: Site, conditions: Sequence[Value] = ()) -> Value | None:
    """The lanes along a symbol in which no bound table is known to be zero, or None for all."""
    if site.lanes != "symbols":
        return None
    known = [each for each in tables if each.tensor in site.storage.tables.sizes.nonzero]
    tests = [*(site.weight(each).differs(0.0) for each in known), *(each.equals(0) for each in conditions)]
    return functools.reduce(Value.__and__, tests) if tests else None


def add_products(
    term: Term,
    site: Site,
    sums: Mapping[Slot, Variable],
    factor: Callable[[Slot, Target], Value | None],
    is_per_entry: bool,
) -> None:
    """`factor` multiplies each product. Unless it `is_per_entry`, it is the same for them all."""
    found = targets(term, site)
    listed: dict[Slot, list[Site]] = {}
    for slot, target in found.items():
        listed[slot] = [*itertools.islice(instances(term, target), MOST_WRITTEN_OUT + 1)]
        if sum(map(len, listed.values())) > MOST_WRITTEN_OUT and _summed(term):
            if is_per_entry:
                raise Unsupported("too many products need an exponent each")
            return _add_in_loops(term, found, sums, factor(slot, Target(site, ())))
    ways = max(1, INDEPENDENT_SUMS // max(len(found), 1))
    for slot, sites in listed.items():
        tests = found[slot].conditions
        pairs = [
            product(term, each, tests, factor(slot, Target(each if is_per_entry else site, tests))) for each in sites
        ]
        count = max(1, min(ways, len(pairs) // 4))
        starts = [sums[slot].get(), *[site.storage.builder.const(0.0)] * (count - 1)]
        parts = [
            functools.reduce(lambda total, pair: site.storage.plus_product(total, *pair), pairs[way::count], start)
            for way, start in enumerate(starts)
        ]
        sums[slot].set(balanced(site.storage.plus, parts))
    return None


def _add_in_loops(
    term: Term, found: Mapping[Slot, Target], sums: Mapping[Slot, Variable], factor: Value | None
) -> None:
    slots, summed = list(found), _summed(term)
    storage = found[slots[0]].site.storage
    builder, groups = storage.builder, -(-len(slots) // (INDEPENDENT_SUMS + 2))
    for number in range(groups):
        group = slots[number * len(slots) // groups : (number + 1) * len(slots) // groups]
        parts = {slot: builder.variable(0.0, sums[slot].type.lanes) for slot in group}
        with contextlib.ExitStack() as loops:
            names = {name: loops.enter_context(builder.loop(0, size - 1)) for name, size in summed.items()}
            if (level := found[slots[0]].site.names.get(LEVEL)) and not found[slots[0]].site.block.grid.loops:
                # A chain goes back through a table at every other level, so what it read last is still in the cache.
                name, is_odd = next(iter(summed)), level & 1
                names[name] = is_odd * (summed[name] - 1) + (builder.const(1) - is_odd * 2) * names[name]
            for slot, part in parts.items():
                part.set(
                    storage.plus_product(
                        part.get(), *product(term, found[slot].site.binding(names), found[slot].conditions, None)
                    )
                )
        for slot, part in parts.items():
            sums[slot].set(storage.plus_product(sums[slot].get(), part.get(), factor or builder.const(1.0)))


def product(term: Term, site: Site, conditions: Sequence[Value], factor: Value | None) -> tuple[Value, Value]:
    """One product as two factors. What most products share comes first, and what a chain has just computed last."""

    def order(operand: Entry) -> tuple[bool, int, bool]:
        count = math.prod(term.symbols[name] for index in operand.indices if (name := _symbol(term, index)))
        chart = site.storage.charts.get(operand.tensor)
        return bool(chart and chart.recent), count, chart is not None

    one = site.storage.builder.const(1.0)
    weights = [one, factor or one, *map(site.weight, sorted(term.operands, key=order))]
    first = functools.reduce(Value.__mul__, weights[:-1])
    for test in filter(None, [*(each.equals(0) for each in conditions), site.mask]):
        first = test.select(first, 0.0)
    return first, weights[-1]


def _symbol(term: Term, index: Affine) -> str | None:
    return next((name for name in index.names if name in term.symbols), None)


def _summed(term: Term) -> dict[str, int]:
    return {name: size for name, size in term.symbols.items() if Affine.of(name) not in term.head}


def may_be_nonzero(site: Site, operand: Entry) -> bool:
    if (nonzero := site.storage.tables.sizes.nonzero.get(operand.tensor)) is None:
        return True
    place = []
    for index in operand.indices:
        is_known = all(name in site.names and site.names[name].constant is not None for name in index.names)
        first = int(site.scalar(index).constant or 0) if is_known else 0
        place.append(
            slice(max(first, 0), first + (site.width if site.slope(index) else 1)) if is_known else slice(None)
        )
    return bool(nonzero[tuple(place)].any())
