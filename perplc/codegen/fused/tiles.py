"""Sum over split points for many levels at once, in register tiles.

A term `T[i, j] += A[i, k] * B[k, j]` reads two numbers for each product, and the whole chart at each level. But most of
its products for the next few levels need only cells that are already final. Cells with the same i share A's entry, and
those with the same j share B's, so a tile of them is an outer product. The lanes still run along the level.

Every `height` levels, these *far* products go into a chart of partial sums. The term keeps the few split points on
each side of them. A tile may reach past the ends of a level, into a margin of zeros.

A chart that outgrows the caches would still be read from memory for each tile. So there a *stack* of tiles is started
at once, with the products whose cells are final by then, and each tile adds the rest when its turn comes.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from perplc.codegen.fused import exponents
from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.cells import term_exponent
from perplc.codegen.fused.charts import Chart
from perplc.codegen.fused.exponents import Range, SharedUnit
from perplc.codegen.fused.frame import FAR, Caller, Ends, Names, loop_range, narrowed
from perplc.codegen.fused.ir import Value, balanced
from perplc.codegen.fused.levels import multiply_level
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.terms import Entry, Term, loop_constraints
from perplc_ir.affine import LEVEL, Affine, Bound, item_expressions

SPLITS_AT_ONCE = 24
PREFETCHED = 16
STACKED, SPLITS_PER_STACK = 8, 96
LARGE_CHART = 1 << 21
"""In doubles, with the half that a triangle leaves unused."""


class Shift(NamedTuple):
    level: int
    cell: int
    split: int


class Tiling(NamedTuple):
    """`partial` is the block of partial sums. A tile has a sum for each shift, and `shifts[r]` goes r levels up."""

    term: Term
    partial: Block
    shifts: tuple[Shift, ...]

    @property
    def near(self) -> tuple[str, str]:
        """Names for the last split point before the far ones, and the first after them."""
        return f"before{-self.partial.number}", f"after{-self.partial.number}"


def add_tilings(blocks: dict[int, Block], width: int) -> dict[int, list[Tiling]]:
    """Rewrite the terms that can be tiled, and add their blocks of partial sums. Give each block's tilings."""
    found: dict[int, list[Tiling]] = {}
    for block in list(blocks.values()):
        for term in list(block.terms):
            if (shifts := _shifts(term, block, blocks, width)) is None:
                continue
            partial = replace(block, number=-1 - len(blocks), window=len(shifts), terms=[], margin=0)
            blocks[partial.number] = partial
            found.setdefault(block.number, []).append(tiling := Tiling(term, partial, shifts))
            for each in (partial, *(blocks[operand.tensor] for operand in term.operands)):
                each.margin = max(each.margin, 2 * len(shifts))
            (loop,), (before, after) = term.sums, (Bound(Affine.of(name)) for name in tiling.near)
            entry = Entry(partial.number, block.grid.positions, term.head)
            block.terms[block.terms.index(term) : block.terms.index(term) + 1] = [
                replace(term, operands=(entry,), inner=()),
                replace(term, inner=(replace(loop, upper=(*loop.upper, before)),)),
                replace(term, inner=(replace(loop, lower=(*loop.lower, after)),)),
            ]
    return found


def partial_slots(chart: Chart, caller: Caller) -> Value:
    """A large chart's partial sums have room for a whole stack."""
    first, last, widths = chart.extent(caller)
    return (widths[0] * (last - first) > LARGE_CHART).select(caller.builder.const(STACKED * chart.slots), chart.slots)


def _shifts(term: Term, block: Block, blocks: Mapping[int, Block], width: int) -> tuple[Shift, ...] | None:
    others = [blocks.get(operand.tensor) for operand in term.operands]
    if block.lanes != "run" or block.scaling not in ("none", "level") or term.is_boundary or term.defined:
        return None
    if len(others) != 2 or len(term.inner) != 1 or not term.sums or math.prod(term.symbols.values()) != 1:
        return None
    if any(value.coefficient("x0") for value in item_expressions(term.sums[0])):
        return None
    for each, operand in zip([block, *others], [None, *term.operands]):
        if each is None or len(each.grid.loops) != 1 or math.prod(each.shape) != 1 or each.lanes != "run":
            return None
        if operand is not None:
            level, cell = each.grid.coordinates(operand.positions).values()
            if each.window or level.coefficient("x0") or abs(cell.coefficient("x0")) != 1:
                return None
    # For each operand, the way to the next level that leaves it where it is.
    ways = [
        next(
            (
                way
                for way in (Shift(1, *rest) for rest in itertools.product((0, -1, 1), repeat=2))
                if _shifted(each, term, way) == each
            ),
            None,
        )
        for each in term.operands
    ]
    if ways[0] is None or ways[1] is None or ways[0] == ways[1]:
        return None
    near, far = sorted((ways[0], ways[1]), key=lambda way: abs(way.cell))
    steps = itertools.product(range(3 if width >= 4 else 5), range(width))
    return tuple(Shift(*(width * outer * a + inner * b for a, b in zip(far, near))) for outer, inner in steps)


def _moved(value: Affine, term: Term, shift: Shift) -> Affine:
    return value + sum(value.coefficient(name) * by for name, by in zip((LEVEL, "x0", term.sums[0].name), shift))


def _shifted(operand: Entry, term: Term, shift: Shift) -> Entry:
    return operand._replace(positions=tuple(_moved(each, term, shift) for each in operand.positions))


class Tiler:
    """Made before the sweep. `splits` has the far split points of the current tiles' first level."""

    def __init__(self, storage: Storage, block: Block, tiling: Tiling, range_: Range) -> None:
        self.storage, self.builder, self.block, self.tiling, self.range = (
            storage,
            storage.builder,
            block,
            tiling,
            range_,
        )
        self.chart, self.term, self.split = storage.charts[tiling.partial.number], tiling.term, tiling.term.sums[0]
        self.splits = self.builder.variable(FAR), self.builder.variable(FAR)
        self.terms = [
            replace(self.term, operands=tuple(_shifted(each, self.term, shift) for each in self.term.operands))
            for shift in tiling.shifts
        ]

    def at_level(self, names: Names) -> Names:
        """Compute the partial sums if they are due, and give the values of `Tiling.near`."""
        builder, shifts, level = self.builder, self.tiling.shifts, names[LEVEL]
        since = level - self.chart.levels()[0]
        offset = since - since // len(shifts) * len(shifts)
        with builder.when(offset.equals(0)):
            self._start(names)
        shift = builder.const(0)
        for each in shifts[1:]:
            shift = offset.equals(each.level).select(builder.const(each.split), shift)
        before, after = self.tiling.near
        return {before: self.splits[0].get() + shift - 1, after: self.splits[1].get() + shift + 1}

    def _start(self, names: Names) -> None:
        """At the bottom of a stack, each pass has some split points for all its tiles. Two more end this tile's."""
        builder, level, height, sharing = self.builder, names[LEVEL], len(self.terms), self.storage.sharing
        first_level, last_level = self.chart.levels()
        is_large = self.chart.slot_count() > self.chart.slots
        since = level - first_level
        bottom = is_large.select(first_level + since // (STACKED * height) * (STACKED * height), level)
        count = level.equals(bottom).select(is_large.select(builder.const(STACKED), 1), 0)
        self._clear(names, (level + count * height - 1).min(last_level))
        lowest, highest = builder.variable(FAR), builder.variable(-FAR)
        with builder.loop(level, level + (count - 1) * height, height) as each:
            first, last = self._far_splits({**names, LEVEL: each}, bottom)
            lowest.set((first <= last).select(lowest.get().min(first), lowest.get()))
            highest.set((first <= last).select(highest.get().max(last), highest.get()))
        start, span = lowest.get(), (highest.get() - lowest.get() + 1).max(0)
        length = is_large.select(builder.const(SPLITS_PER_STACK), span)
        passes = is_large.select((span + (SPLITS_PER_STACK - 1)) // SPLITS_PER_STACK, span.min(1))
        own, early = self._far_splits(names, level), self._far_splits(names, bottom)
        early = (early[0] <= early[1]).select(early[0], own[1] + 1), (early[0] <= early[1]).select(early[1], own[1])
        for variable in self.splits:
            variable.set(FAR)
        with (
            builder.loop(0, passes + 1) as number,
            builder.loop(level, (number < passes).select(level + (count - 1) * height, level), height) as each,
        ):
            (first, last), low = self._far_splits({**names, LEVEL: each}, bottom), start + number * length
            rest = (number.equals(passes).select(*ends) for ends in ((own[0], early[1] + 1), (early[0] - 1, own[1])))
            first, last = (
                (number < passes).select(*e) for e in zip((first.max(low), last.min(low + length - 1)), rest)
            )
            with builder.when(first <= last):
                cells, fits = self._cells({**names, LEVEL: each})
                with builder.when(fits):
                    self._add_far({**names, LEVEL: each}, first, last, sharing.part(*cells, self.storage.width))
        with builder.when((own[0] <= own[1]) & self._cells(names)[1]):
            for variable, end in zip(self.splits, own):
                variable.set(end)
        sharing.wait()

    def _clear(self, names: Names, top: Value) -> None:
        chart, sharing = self.chart, self.storage.sharing
        with self.builder.loop(*sharing.part(names[LEVEL], top, 1)) as level:
            here = {**names, LEVEL: level}
            low, high = loop_range(self.builder, self.block.grid.loops[0], here.__getitem__)
            chart.clear(here, low - chart.block.margin, high.max(low) + chart.block.margin - (self.storage.width - 1))
            if chart.block.scaling == "level":
                chart.memory(chart.exponents).store(chart.slot(level), exponents.OF_ZERO)
        sharing.wait()

    def _far_splits(self, names: Names, unfinished: Value) -> Ends:
        """The split points at which a tile reads only levels before this one."""
        needed, of_split = [], loop_constraints(self.split, Affine.of(self.split.name))
        for shift, shifted in zip(self.tiling.shifts, self.terms):
            needed += [_moved(each, self.term, shift) for each in of_split]
            for operand in shifted.operands:
                if (other := self.storage.charts[operand.tensor].block).sweep is self.block.sweep:
                    needed.append(Affine.of("unfinished") - other.grid.coordinates(operand.positions)[LEVEL] - 1)
        everything = self.builder.const(-FAR), self.builder.const(FAR)
        return narrowed(
            self.builder, self.split.name, everything, needed, {**names, "unfinished": unfinished}.__getitem__
        )

    def _cells(self, names: Names) -> tuple[Ends, Value]:
        """The cells that the tiles start at, and whether those stay within the margins."""
        builder, term, everything = self.builder, self.term, (self.builder.const(-FAR), self.builder.const(FAR))
        of_cell = [*term.domain, *self.block.grid.levels, *self.block.grid.constraints]
        ends = [
            narrowed(builder, "x0", everything, [_moved(each, term, shift) for each in of_cell], names.__getitem__)
            for shift in self.tiling.shifts
        ]
        low, high = balanced(Value.min, [each for each, _ in ends]), balanced(Value.max, [each for _, each in ends])
        room = self.chart.block.margin - self.storage.width
        fits = [(first <= last) & (first - low <= room) & (high - last <= room) for first, last in ends]
        exists = names[LEVEL] + (len(self.terms) - 1) <= self.chart.levels()[1]
        return (low, high), balanced(Value.__and__, [exists, *fits])

    def _site(self, names: Names) -> Site:
        symbols = dict.fromkeys(self.term.symbols, self.builder.const(0))
        return Site(self.storage, self.block, "run", {**names, **symbols}).for_term(self.term)

    def _exponents(self, names: Names, split: Value) -> list[Value]:
        return [term_exponent(each, self._site({**names, self.split.name: split})) for each in self.terms]

    def _add_far(self, names: Names, first: Value, last: Value, cells: tuple[Value, Value]) -> None:
        """In stretches of split points over which no exponent changes."""
        builder, is_scaled = self.builder, self.chart.block.scaling == "level"
        if is_scaled:
            unit = self._raise_exponent(names, first, last)
        start = builder.variable(first)
        with builder.loop(first, last) as split, builder.when(split.equals(start.get())):
            start.set((split + SPLITS_AT_ONCE).min(last + 1))
            factors = [builder.const(1.0)] * len(self.terms)
            if is_scaled:
                found = self._exponents(names, split)
                factors = [exponents.power_of_two(each, unit) for each in found]
                with (
                    builder.loop(split + 1, last.min(split + (SPLITS_AT_ONCE - 1))) as later,
                    builder.when(later < start.get()),
                ):
                    changes = [one.differs(other) for one, other in zip(found, self._exponents(names, later))]
                    start.set(balanced(Value.__or__, changes).select(later, start.get()))
            end = start.get() - 1
            with builder.loop(*cells, self.storage.width) as cell:
                # LLVM would derive each pointer of the tile from this counter, and then run out of registers.
                self._tile({**names, "x0": cell.opaque()}, split, end, factors)

    def _raise_exponent(self, names: Names, first: Value, last: Value) -> Value:
        """Give the tile's levels an exponent that suits these split points as well as what they have."""
        builder, chart, sharing, shared = self.builder, self.chart, self.storage.sharing, SharedUnit(self.builder, 1)
        shared.add(old := chart.memory(chart.exponents).load(chart.slot(names[LEVEL])))
        with builder.loop(first, last) as split:
            for exponent in self._exponents(names, split):
                shared.add(exponent)
        unit = shared.finish(self.range)
        with builder.when(unit.differs(old)):
            sharing.wait()
            with builder.loop(*sharing.part(names[LEVEL], names[LEVEL] + (len(self.terms) - 1), 1)) as level:
                chart.memory(chart.exponents).store(chart.slot(level), unit)
                with builder.when(old > exponents.OF_ZERO):
                    multiply_level(chart, {**names, LEVEL: level}, exponents.power_of_two(old, unit))
            sharing.wait()
        return unit

    def _tile(self, names: Names, first: Value, last: Value, factors: list[Value]) -> None:
        builder, chart, width = self.builder, self.chart, self.storage.width
        sums = [builder.variable(0.0, width) for _ in self.terms]
        with builder.loop(first, last) as split:
            site = self._site({**names, self.split.name: split})
            weight = functools.cache(site.weight)
            for operand in self.terms[0].operands:
                site.binding({"x0": names["x0"] + PREFETCHED}).prefetch(operand)
            # In this order the shorter side of the tile stays in registers, and the longer passes through one.
            for place in sorted(range(len(sums)), key=lambda place: place % width):
                sums[place].set(self.storage.plus_product(sums[place].get(), *map(weight, self.terms[place].operands)))
        memory = chart.memory(chart.mantissas)
        for total, shift, factor in zip(sums, self.tiling.shifts, factors):
            cell = {**names, LEVEL: names[LEVEL] + shift.level, "x0": names["x0"] + shift.cell}
            index = chart.index(chart.mantissas, cell, builder.const(0))
            memory.store(index, self.storage.plus_product(memory.load(index, width), total.get(), factor))
