"""Where a block's cells and exponents are in memory.

A chart has a slot for each level, or a ring of them if it has a window. Within a slot, cells are counted from the
level's first. Whatever the lanes run along is contiguous: a plane of cells for each entry if that is the run, and
otherwise the entries of each cell, with the calls of a group innermost.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.exponents import OF_ZERO
from perplc.codegen.fused.frame import Caller, Frame, Names, Scratch, evaluate, extreme, loop_range, narrowed
from perplc.codegen.fused.ir import Builder, Memory, Value, Variable
from perplc_ir.affine import LEVEL, Loop
from perplc_ir.plan import Sweep

LINE = 8
"""Doubles in a cache line."""
PERIOD = 32
REACH = PERIOD + 16
"""Columns are rescaled once in a period of levels. This is how far from the live cells one can be used in between."""
LAGS = 3
MOST_IN_REGISTERS = 8


class Extent(NamedTuple):
    first: Value
    last: Value
    widths: list[Value]


class Plane(NamedTuple):
    """Mantissas or exponents: `entries` for each cell, or one for each level, or one for each column and period."""

    is_exponents: bool
    entries: int
    is_per_level: bool = False
    is_per_period: bool = False


class Chart:
    """`unit` is the number of calls in a group. `recent` holds the latest levels of a chain in registers.

    `current` has the cell that has just been computed, if the block is transient. With `ring_size`, a power of two,
    it is a ring of that many slots whatever its window. If its sweep `is_resumed`, each cell keeps its exponent.
    """

    def __init__(
        self,
        block: Block,
        frame: Frame,
        unit: int,
        width: int,
        has_planes: bool,
        ring_size: Callable[[Chart, Caller], Value] | None = None,
        is_resumed: bool = False,
    ) -> None:
        self.block, self.frame, self.unit, self.has_planes = block, frame, unit, has_planes
        self._ring_size, self.is_ring = ring_size, bool(ring_size or block.window)
        self.shape, self.width = block.shape, width
        if block.lanes == "symbols":
            self.shape = (*block.shape[:-1], -(-block.shape[-1] // width) * width)
        self.mantissas = Plane(False, math.prod(self.shape))
        entries = self.mantissas.entries if block.scaling == "entry" else 1
        is_per_period = block.has_columns and not block.window and not is_resumed
        self.exponents, self.is_resumed = Plane(True, entries, block.scaling == "level", is_per_period), is_resumed
        self.slots = 1 << (block.window - 1).bit_length() if block.window else 0
        self.recent: dict[tuple[Plane, int, int], Variable] = {}
        self.current: dict[tuple[Plane, int], Value] = {}

    @property
    def planes(self) -> list[Plane]:
        """Those that are in memory."""
        if self.block.is_transient:
            return []
        return [self.mantissas] if self.block.scaling == "none" else [self.mantissas, self.exponents]

    def keep_recent(self) -> None:
        """Called before the chart's sweep. A load that follows a store would lengthen each step of a chain."""
        is_small = self.mantissas.entries <= MOST_IN_REGISTERS and self.block.lanes != "symbols"
        if is_small and not self.block.grid.loops and self.block.grid.level.terms:
            self.recent = {
                (plane, lag, entry): self.frame.builder.variable(0.0, self.unit)
                for plane in self.planes
                for lag in range(LAGS)
                for entry in range(plane.entries)
            }

    def reload_recent(self, names: Mapping[str, Value]) -> None:
        """For a sweep that resumes at this level. What is loaded for a level that does not exist is never used."""
        for (plane, lag, entry), variable in self.recent.items():
            if lag:
                level = (names[LEVEL] - lag).min(self.levels()[1]).max(self.levels()[0])
                index = self.index(plane, {**names, LEVEL: level}, self.frame.builder.const(entry))
                variable.set(self.memory(plane).load(index, self.unit))

    def next_level(self) -> None:
        for (plane, lag, entry), variable in reversed(self.recent.items()):
            if lag:
                variable.set(self.recent[plane, lag - 1, entry].get())

    def levels(self) -> tuple[Value, Value]:
        first, last = (self._argument(end, lambda extent, end=end: extent[end]) for end in (0, 1))  # type: ignore[misc]
        return first, last

    @contextlib.contextmanager
    def live_levels(self, lengths: Mapping[str, Value], level: Value) -> Iterator[tuple[Names, Value, Value]]:
        """Loop over the levels before this one that are still read, and give the first and last cell of each."""
        builder, (first, last) = self.frame.builder, self.levels()
        with builder.loop(first.max(level - self.block.live), last.min(level - 1)) as earlier:
            names = {**lengths, LEVEL: earlier}
            yield names, *loop_range(builder, self.block.grid.loops[0], names.__getitem__)

    def memory(self, plane: Plane) -> Memory:
        def size(caller: Caller) -> Value:
            first, last, widths = self.extent(caller)
            if plane.is_per_period:
                first, last = sweep_levels(caller.builder, self.block.sweep, caller.lengths.__getitem__)
                return ((last - first).max(0) // PERIOD + 1) * (widths[0] + 2 * REACH)
            slots = self.ring_size(caller) if self.is_ring else (last - first + 1).max(1)
            return self.size_of_level(plane, caller) * slots

        def clear(caller: Caller, memory: Memory) -> None:
            for index in range(plane.entries * self.unit):
                memory.store(index, 0.0)

        # A result is read even if its one level does not exist.
        return self.frame.array(Scratch(self.key(plane), size, None if self.block.grid.positions else clear))

    def size_of_level(self, plane: Plane, caller: Caller) -> Value:
        widths = () if plane.is_per_level else self.extent(caller).widths
        return math.prod(widths, start=caller.builder.const(plane.entries * self.unit))

    def key(self, plane: Plane) -> tuple[str, int, bool]:
        return "chart", self.block.number, plane.is_exponents

    def slot(self, level: Value) -> Value:
        if not self.block.grid.level.terms:
            return self.frame.builder.const(0)
        return level & self.slot_count() - 1 if self.is_ring else level - self.levels()[0]

    def ring_size(self, caller: Caller) -> Value:
        return self._ring_size(self, caller) if self._ring_size else caller.builder.const(self.slots)

    def slot_count(self) -> Value:
        """`ring_size`, inside the function. Rings with no window are those that are paged, and have one size."""
        if self._ring_size is None:
            return self.frame.builder.const(self.slots)
        return self.frame.number(("slots", self.slots and self.block.number), self.ring_size)

    def index(self, plane: Plane, coordinates: Mapping[str, Value], entry: Value) -> Value:
        """`coordinates` has the level, the loops' variables and the lengths."""
        builder, slot = self.frame.builder, self.slot(coordinates[LEVEL])
        if plane.is_per_level:
            return slot * self.unit
        if plane.is_per_period:
            return self.period_start(coordinates, coordinates[LEVEL] + self.block.live)[0] + coordinates["x0"]
        widths = self.widths()
        cells = math.prod(widths, start=builder.const(1))
        start = slot * (cells * plane.entries)
        cell = first = builder.const(0)
        for loop, width in zip(self.block.grid.loops, widths):
            cell = cell * width + coordinates[loop.name]
            known = self.frame.first_cells.get((loop.lower, coordinates[LEVEL])) if len(widths) == 1 else None
            first = first * width + (known or extreme(builder, loop.lower, coordinates.__getitem__, True))
        if self.has_planes:
            return start - first + entry * cells + cell + self.block.margin
        return (start - first * plane.entries + cell * plane.entries + entry) * self.unit

    def period_start(self, lengths: Mapping[str, Value], level: Value) -> tuple[Value, Value, Value]:
        """For the last rescaling at or before a level: where column 0 would be, and the first and last column kept."""
        builder, width = self.frame.builder, self.widths()[0] + 2 * REACH
        first, last = sweep_levels(builder, self.block.sweep, lengths.__getitem__)
        period = (level.min(last) - first) // PERIOD
        names = {**lengths, LEVEL: first + period * PERIOD}
        low = extreme(builder, self.block.grid.loops[0].lower, names.__getitem__, True) - REACH
        return period * width - low, low, low + width - 1

    def clear(self, names: Mapping[str, Value], first: Value, last: Value) -> None:
        """Store vectors of zeros that start at the cells from `first` to `last`."""
        builder = self.frame.builder
        with builder.loop(first, last + (self.width - 1), self.width) as cell:
            for plane in (plane for plane in self.planes if not plane.is_per_level):
                for entry in range(plane.entries):
                    index = self.index(plane, {**names, "x0": cell.min(last)}, builder.const(entry))
                    self.memory(plane).store(index, builder.const(OF_ZERO if plane.is_exponents else 0.0, self.width))

    def widths(self) -> list[Value]:
        loops = range(len(self.block.grid.loops))
        return [self._argument(("width", k), lambda extent, k=k: extent.widths[k]) for k in loops]  # type: ignore[misc]

    def _argument(self, key: object, pick: Callable[[Extent], Value]) -> Value:
        return self.frame.number((self.block.number, key), lambda caller: pick(self.extent(caller)))

    def extent(self, caller: Caller) -> Extent:
        def measure() -> Extent:
            builder, grid, lengths = caller.builder, self.block.grid, caller.lengths
            ends = sweep_levels(builder, self.block.sweep, lengths.__getitem__)
            first, last = narrowed(builder, LEVEL, ends, grid.levels, lengths.__getitem__)
            widths = caller.once(
                ("widths", grid, self.block.sweep), lambda: _widths(builder, self.block, first, last, lengths)
            )
            if self.has_planes and widths:
                # An odd number of lines keeps the rows of a chart in different sets of the cache.
                widths = [*widths[:-1], ((widths[-1] + (2 * self.block.margin + LINE - 1)) // LINE | 1) * LINE]
            return Extent(first, last, widths)

        return caller.once(("extent", self.block.number), measure)


def sweep_levels(builder: Builder, sweep: Sweep, name: Callable[[str], Value]) -> tuple[Value, Value]:
    return extreme(builder, sweep.first, name, False), extreme(builder, sweep.last, name, True)


def flat_index(builder: Builder, indices: Sequence[Value], shape: Sequence[Value | int]) -> Value:
    flat = builder.const(0)
    for index, size in zip(indices, shape, strict=True):
        flat = flat * size + index
    return flat


def _widths(builder: Builder, block: Block, first: Value, last: Value, lengths: Mapping[str, Value]) -> list[Value]:
    """At least the most values that each loop takes."""
    loops = block.grid.loops
    if len(loops) == 1:
        return [_width_at_most(builder, loops[0], (first, last), lengths)]
    widths = [builder.variable(1) for _ in loops]

    def visit(depth: int, names: Mapping[str, Value]) -> None:
        low, high = loop_range(builder, loops[depth], names.__getitem__)
        widths[depth].set(widths[depth].get().max(high - low + 1))
        if depth + 1 < len(loops):
            with builder.loop(low, high) as value:
                visit(depth + 1, {**names, loops[depth].name: value})

    if loops:
        with builder.loop(first, last) as level:
            visit(0, {**lengths, LEVEL: level})
    return [width.get() for width in widths]


def _width_at_most(builder: Builder, loop: Loop, ends: tuple[Value, Value], lengths: Mapping[str, Value]) -> Value:
    """The gap between two bounds is linear in the level, so it is widest at an end. The least such gap is taken."""
    gaps = []
    for low, high in itertools.product(loop.lower, loop.upper):
        gap = high.value * low.divisor - (low.value - (low.divisor - 1)) * high.divisor
        widest = (evaluate(builder, gap, {**lengths, LEVEL: level}.__getitem__) for level in ends)
        gaps.append(functools.reduce(Value.max, widest) // (low.divisor * high.divisor) + 1)
    return functools.reduce(Value.min, gaps).max(1)
