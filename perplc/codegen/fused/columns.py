"""Give a grid one exponent for each *column*: the cells, over all levels, that have one value of the run's variable.

Along a level of an alignment the weights span far more than a double does, but down a column they change slowly. So a
term between two columns needs only a factor that stays the same for many levels. Every `PERIOD` levels the live cells
are brought back to 1 and the factors are worked out again. A block that is stored whole keeps each period's
exponents. In one that has a window, each live cell gets an exponent of its own when the sweep ends.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

from perplc.codegen.fused import exponents
from perplc.codegen.fused.analysis import column_offset
from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.charts import PERIOD, REACH, Chart, sweep_levels
from perplc.codegen.fused.exponents import Range
from perplc.codegen.fused.frame import Caller, Names, Scratch, loop_range
from perplc.codegen.fused.ir import Builder, Memory, Value
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.terms import Term
from perplc_ir.affine import LEVEL

LARGEST_GAP = 900


class ColumnExponents:
    """For the blocks of one sweep. Its arrays are indexed by the column less `first`."""

    def __init__(self, storage: Storage, blocks: Sequence[Block], range_: Range) -> None:
        self.storage, self.builder, self.range, self.blocks = storage, storage.builder, range_, blocks
        self.charts = [storage.charts[block.number] for block in blocks]
        self.by_number = {block.number: block for block in blocks}
        frame, key = storage.tables.frame, ("columns", blocks[0].number)

        def ends(caller: Caller) -> tuple[Value, Value]:
            return caller.once(key, lambda: _all_columns(caller.builder, blocks, caller.lengths))

        def array(name: object) -> Memory:
            return frame.array(Scratch((key, name), lambda caller: ends(caller)[1] - ends(caller)[0] + 1))

        self.first = frame.number(key, lambda caller: ends(caller)[0])
        self.exponents, self.peaks = array("exponents"), array("peaks")
        offsets = {column_offset(term, self.by_number) for block in blocks for term in block.terms}
        self.factors = {offset: array(offset) for offset in sorted(filter(None, offsets))}

    def factor(self, term: Term, site: Site) -> Value | None:
        offset, column = column_offset(term, self.by_number), site.names["x0"] - self.first
        if offset is None:
            return self._power(self.builder.const(0.0) - self.exponents.load(column, site.width))
        return self.factors[offset].load(column, site.width) if offset else None

    def _power(self, exponent: Value) -> Value:
        self.range.note_loss((exponent > LARGEST_GAP) | (exponent < -LARGEST_GAP))
        return exponents.plain_power(exponent)

    def before_level(self, level: Value, first_level: Value) -> None:
        with self.builder.when(((level - first_level) & (PERIOD - 1)).equals(0), is_rare=True):
            self._rescale(level)

    @contextlib.contextmanager
    def _live_level(self, chart: Chart, level: Value) -> Iterator[tuple[Names, Value, Value]]:
        """Loop over the chart's levels that are still stored before this one, and give the ends of each."""
        first, last = chart.levels()
        with self.builder.loop(first.max(level - chart.block.live), last.min(level - 1)) as earlier:
            names = {**self.storage.lengths, LEVEL: earlier}
            yield names, *loop_range(self.builder, chart.block.grid.loops[0], names.__getitem__)

    def _in_vectors(self, first: Value, last: Value, body: Callable[[Value, int], None]) -> None:
        width = self.storage.width
        with self.builder.loop(first, last - (width - 1), width) as column:
            body(column, width)
        with self.builder.loop(first + (last - first + 1).max(0) // width * width, last) as column:
            body(column, 1)

    def _each_live(self, level: Value, body: Callable[[Chart, Names, list[Value], int], None]) -> None:
        """`body` is given the names at some cells, the index of each of their entries, and how many cells they are.

        A thread visits only the columns that are its own at this level.
        """
        own_low, own_high = self._own_columns(level)
        for chart in self.charts:
            with self._live_level(chart, level) as (names, low, high):

                def visit(column: Value, lanes: int, chart: Chart = chart, names: Names = names) -> None:
                    here, entries = {**names, "x0": column}, map(self.builder.const, range(chart.mantissas.entries))
                    body(chart, here, [chart.index(chart.mantissas, here, entry) for entry in entries], lanes)

                self._in_vectors(low.max(own_low), high.min(own_high), visit)

    def _own_columns(self, level: Value) -> tuple[Value, Value]:
        return self.storage.sharing.part(
            *_columns(self.builder, self.blocks, {**self.storage.lengths, LEVEL: level}), 8
        )

    def _rescale(self, level: Value) -> None:
        builder, peaks = self.builder, self.peaks
        low, high = _columns(builder, self.blocks, {**self.storage.lengths, LEVEL: level})
        low, high = low - self.first, high - self.first
        own_low, own_high = (each - self.first for each in self._own_columns(level))
        self._in_vectors(own_low, own_high, lambda column, lanes: peaks.store(column, builder.const(0.0, lanes)))

        def measure(chart: Chart, names: Names, indices: list[Value], lanes: int) -> None:
            column, memory = names["x0"] - self.first, chart.memory(chart.mantissas)
            found = [peaks.load(column, lanes), *(memory.load(index, lanes) for index in indices)]
            peaks.store(column, exponents.largest_of(found))

        def multiply(chart: Chart, names: Names, indices: list[Value], lanes: int) -> None:
            scale, memory = (
                exponents.normalizer(peaks.load(names["x0"] - self.first, lanes))[0],
                chart.memory(chart.mantissas),
            )
            for index in indices:
                memory.store(index, memory.load(index, lanes) * scale)

        def fill(column: Value, lanes: int) -> None:
            for offset, factors in self.factors.items():
                factors.store(
                    column,
                    self._power(self.exponents.load(column + offset, lanes) - self.exponents.load(column, lanes)),
                )

        def shift(column: Value, lanes: int) -> None:
            gain = exponents.normalizer(peaks.load(column, lanes))[1]
            self.exponents.store(column, self.exponents.load(column, lanes) + gain)

        sharing = self.storage.sharing
        self._each_live(level, measure)
        self._each_live(level, multiply)
        self._in_vectors(own_low, own_high, shift)
        sharing.wait()
        with sharing.first_only():
            self._fill_empty(low, high)
        sharing.wait()
        ends = low - min([0, *self.factors]), high - max([0, *self.factors])
        self._in_vectors(own_low.max(ends[0]), own_high.min(ends[1]), fill)
        for chart in (chart for chart in self.charts if chart.exponents.is_per_period):
            self._keep_exponents(chart, level)
        sharing.wait()

    def _keep_exponents(self, chart: Chart, level: Value) -> None:
        (start, low, high), (own_low, own_high) = (
            chart.period_start(self.storage.lengths, level),
            self._own_columns(level),
        )

        def keep(column: Value, lanes: int) -> None:
            chart.memory(chart.exponents).store(start + column, self.exponents.load(column - self.first, lanes))

        self._in_vectors(low.max(own_low), high.min(own_high), keep)

    def _fill_empty(self, low: Value, high: Value) -> None:
        """A column with no weight yet takes the exponent of the last that has one, or else of the first."""
        builder = self.builder
        start, first = builder.variable(high + 1), builder.variable(0.0)
        with builder.labelled() as found, builder.loop(low, high) as column, builder.when(self.peaks.load(column) > 0):
            start.set(column)
            first.set(self.exponents.load(column))
            builder.jump(found)
        with builder.loop(low, start.get() - 1) as column:
            self.exponents.store(column, first.get())

        def carry(column: Value, lanes: int) -> None:
            with (
                builder.when(self.peaks.load(column, lanes).equals(0.0).any()),
                builder.loop(column, column + (lanes - 1)) as each,
                builder.when(self.peaks.load(each).equals(0.0)),
            ):
                self.exponents.store(each, self.exponents.load(each - 1))

        self._in_vectors(start.get() + 1, high, carry)

    def finish(self, last_level: Value) -> None:
        def convert(chart: Chart, names: Names, indices: list[Value], lanes: int) -> None:
            if chart.exponents.is_per_period:
                return
            memory = chart.memory(chart.mantissas)
            mantissas = [memory.load(index, lanes) for index in indices]
            largest = exponents.largest_of(mantissas)
            scale, shift = exponents.normalizer(largest)
            for index, mantissa in zip(indices, mantissas):
                memory.store(index, mantissa * scale)
            exponent = (largest > 0).select(
                self.exponents.load(names["x0"] - self.first, lanes) + shift, exponents.OF_ZERO
            )
            chart.memory(chart.exponents).store(chart.index(chart.exponents, names, self.builder.const(0)), exponent)

        self._each_live(last_level + 1, convert)
        self.storage.sharing.wait()


def _columns(builder: Builder, blocks: Sequence[Block], names: Names) -> tuple[Value, Value]:
    """The first and last column that can be live near a level. A run's ends move by at most one for each level."""
    (low, high), *others = (loop_range(builder, block.grid.loops[0], names.__getitem__) for block in blocks)
    for other_low, other_high in others:
        low, high = low.min(other_low), high.max(other_high)
    return low - REACH, high + REACH


def _all_columns(builder: Builder, blocks: Sequence[Block], lengths: Names) -> tuple[Value, Value]:
    first, last = sweep_levels(builder, blocks[0].sweep, lengths.__getitem__)
    low, high = map(builder.variable, _columns(builder, blocks, {**lengths, LEVEL: first}))
    with builder.loop(first, last, PERIOD) as level:
        ends = _columns(builder, blocks, {**lengths, LEVEL: level})
        low.set(low.get().min(ends[0]))
        high.set(high.get().max(ends[1]))
    return low.get(), high.get().max(low.get())
