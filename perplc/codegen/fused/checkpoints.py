"""Run a call a segment of levels at a time, so that its memory grows as the square root of their number.

The first pass saves a checkpoint before each segment of the forward sweep. A walk, or the backward sweep with its sums,
then has each segment computed again from there. Segments are numbered from the last, which is the first to be needed.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

from perplc.codegen.fused.analysis import NEARBY
from perplc.codegen.fused.charts import Chart, Plane, sweep_levels
from perplc.codegen.fused.frame import FAR, Caller, Scratch, evaluate, loop_range
from perplc.codegen.fused.ir import Memory, Value
from perplc.codegen.fused.paging import Paging
from perplc_ir.affine import LEVEL
from perplc_ir.plan import Sweep
from perplc_runtime.fused import protocol

FEWEST_SLOTS = 32


class Segments(NamedTuple):
    """Each has `length` levels, and a chart has `slots` for them. Segment k starts at `origin - k * length`."""

    slots: Value
    length: Value
    origin: Value
    total: Value

    def start(self, number: Value) -> Value:
        return self.origin - number * self.length


def segments_of(paging: Paging, caller: Caller) -> Segments:
    """The slots and the checkpoints take about as much memory as each other."""

    def choose() -> Segments:
        builder, name = caller.builder, caller.lengths.__getitem__
        first, last = sweep_levels(builder, paging.backward or paging.forward, name)
        levels, spare = (last - first + 1).max(1), max(paging.depth + paging.spread, NEARBY)
        slots = builder.variable(max(FEWEST_SLOTS, 2 << spare.bit_length()))
        with builder.loop(0, 24), builder.when(slots.get() * slots.get() * 3 < levels * paging.depth):
            slots.set(slots.get() * 2)
        length = slots.get() - spare
        top = evaluate(builder, paging.mirror, name) - first if paging.backward else last
        return Segments(slots.get(), length, top - length + 1, (levels + length - 1) // length)

    return caller.once("segments", choose)


def checkpoint_arrays(paging: Paging, charts: Sequence[Chart]) -> list[Scratch]:
    """There is one more checkpoint than segments, for the end of the sweep."""

    def size(chart: Chart, plane: Plane) -> Callable[[Caller], Value]:
        depth = _depth(paging, chart)
        return lambda caller: chart.size_of_level(plane, caller) * (segments_of(paging, caller).total + 1) * depth

    saved = [chart for chart in charts if chart.block.sweep is paging.forward and chart.is_ring]
    return [Scratch(("saved", chart.key(plane)), size(chart, plane)) for chart in saved for plane in chart.planes]


def _depth(paging: Paging, chart: Chart) -> int:
    return chart.block.window or paging.depth


class Checkpoints:
    """Emits the entry point's part. `run` emits a call of the sweeps, for the range that is in the job."""

    def __init__(
        self,
        paging: Paging,
        caller: Caller,
        job: Memory,
        charts: Sequence[Chart],
        arrays: Mapping[Hashable, Memory],
        run: Callable[[], None],
    ) -> None:
        self.paging, self.caller, self.builder, self.job = paging, caller, caller.builder, job
        self.charts, self.arrays, self._run = charts, arrays, run
        self.segments = segments_of(paging, caller)
        sweeps = [*dict.fromkeys(id(chart.block.sweep) for chart in charts)]
        self.forward = sweeps.index(id(paging.forward))
        self.backward = sweeps.index(id(paging.backward)) if paging.backward else len(sweeps)
        self.end = self._levels(paging.forward)[1] + 1

    def _levels(self, sweep: Sweep) -> tuple[Value, Value]:
        return sweep_levels(self.builder, sweep, self.caller.lengths.__getitem__)

    def select(self, sweeps: tuple[int, int], first: Value | int = -FAR, last: Value | int = FAR) -> None:
        fields = protocol.FIRST_SWEEP, protocol.LAST_SWEEP, protocol.FIRST_LEVEL, protocol.LAST_LEVEL
        for field, value in zip(fields, (*sweeps, first, last)):
            self.job.store(field, value)

    def run(self, sweeps: tuple[int, int], first: Value | int = -FAR, last: Value | int = FAR) -> None:
        self.select(sweeps, first, last)
        self._run()

    def first_pass(self) -> None:
        """Every sweep before the backward one. The last segment is then in memory, and is the job's range."""
        builder, segments, forward = self.builder, self.segments, (self.forward, self.forward)
        self.run((0, self.forward - 1))
        reached = builder.variable(-FAR)
        with builder.loop(0, segments.total) as count:
            is_end = count.equals(segments.total)
            number = is_end.select(count, segments.total - 1 - count)
            self.run(forward, reached.get(), self._start(number) - 1)
            reached.set(reached.get().max(self._start(number)))
            self._copy(number, is_saving=True)
        self.run((self.forward + 1, self.backward - 1))
        self.select(forward, segments.origin, self.end - 1)

    def _start(self, number: Value) -> Value:
        return number.equals(self.segments.total).select(self.end, self.segments.start(number))

    def restore(self, number: Value) -> None:
        self._copy(number, is_saving=False)
        start = self._start(number)
        self.run((self.forward, self.forward), start, start + self.segments.length + (self.paging.spread - 1))

    def restore_level(self, level: Value) -> None:
        self.restore((self.end - 1 - level) // self.segments.length)

    def backward_pass(self, add_sums: Callable[[], None]) -> None:
        """The sums add the levels of the backward sweep that are in the job's range, and the rest if it has a sweep."""
        assert self.paging.backward is not None
        segments, first = self.segments, self._levels(self.paging.backward)[0]
        with self.builder.loop(0, segments.total) as number:
            self.restore(number)
            with self.builder.when(number < segments.total):
                start = first + number * segments.length
                self.run((self.backward, self.backward), start, start + segments.length - 1)
                self.job.store(protocol.LAST_SWEEP, -1)
            with self.builder.otherwise():
                self.run((self.backward + 1, FAR))
                self.select((0, 0), 0, -1)
            add_sums()

    def _copy(self, number: Value, is_saving: bool) -> None:
        start = self._start(number)
        for chart in self.charts:
            for plane in (plane for plane in chart.planes if ("saved", chart.key(plane)) in self.arrays):
                live, saved = self.arrays[chart.key(plane)], self.arrays["saved", chart.key(plane)]
                (first, last, _), depth = chart.extent(self.caller), _depth(self.paging, chart)
                size = chart.size_of_level(plane, self.caller)
                with self.builder.loop(first.max(start - depth), last.min(start - 1)) as level:
                    slot = level & chart.ring_size(self.caller) - 1
                    with self._offsets(chart, plane, level, size) as offset:
                        here, there = slot * size + offset, (number * depth + (start - 1 - level)) * size + offset
                        if is_saving:
                            saved.store(there, live.load(here))
                        else:
                            live.store(here, saved.load(there))

    @contextlib.contextmanager
    def _offsets(self, chart: Chart, plane: Plane, level: Value, size: Value) -> Iterator[Value]:
        """Loop over the part of a slot that a level fills. Pages that are never touched take no memory."""
        builder = self.builder
        if plane.is_per_level or not chart.block.grid.loops:
            with builder.loop(0, size - 1) as offset:
                yield offset
            return
        low, high = loop_range(builder, chart.block.grid.loops[0], {**self.caller.lengths, LEVEL: level}.__getitem__)
        rows = plane.entries if chart.has_planes else 1
        with builder.loop(0, rows - 1) as row, builder.loop(0, (high - low + 1) * (plane.entries // rows) - 1) as place:
            yield row * (size // rows) + place
