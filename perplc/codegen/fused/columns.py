"""Give a grid one exponent for each *column*: the cells, over all levels, that have one value of the run's variable.

Along a level of an alignment the weights span far more than a double does, but down a column they change slowly. So a
term between two columns needs only a factor that stays the same for many levels. Every `PERIOD` levels the live cells
are brought back to 1 and the factors are worked out again. A block that is stored whole keeps each period's
exponents. In one that has a window, each live cell gets an exponent of its own when the sweep ends. In a sweep that is
resumed from checkpoints, every cell has a copy of its column's.

Cells that are kept must not be much more than 1. So if columns have grown in a period, all start that much lower.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from perplc.codegen.fused import exponents
from perplc.codegen.fused.analysis import column_offset
from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.charts import PERIOD, REACH, Chart, sweep_levels
from perplc.codegen.fused.exponents import Range
from perplc.codegen.fused.frame import Caller, Names, Scratch, loop_range
from perplc.codegen.fused.ir import Builder, Memory, Value, Variable
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.terms import Term
from perplc_ir.affine import LEVEL

LEAST_HEADROOM, MOST_HEADROOM = 64.0, 400.0


class ColumnExponents:
    """For the blocks of one sweep. Its arrays are indexed by the column less `first`."""

    def __init__(self, storage: Storage, blocks: Sequence[Block], range_: Range) -> None:
        self.storage, self.builder, self.range, self.blocks = storage, storage.builder, range_, blocks
        self.charts = [storage.charts[block.number] for block in blocks if not block.is_transient]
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
        self._is_resumed = any(chart.is_resumed for chart in self.charts)
        self._largest = {lanes: self.builder.variable(0.0, lanes) for lanes in (1, storage.width)}
        self._has_kept_cells = self._is_resumed or any(chart.exponents.is_per_period for chart in self.charts)
        self._headroom = self.builder.variable(LEAST_HEADROOM if self._has_kept_cells else 0.0)
        self._saved_headroom = frame.array(
            Scratch((key, "headroom"), lambda caller: caller.builder.const(1), lambda _, memory: memory.store(0, 0.0))
        )

    def start(self, level: Value) -> None:
        def restore(chart: Chart, names: Names, indices: list[Value], lanes: int) -> None:
            own = chart.memory(chart.exponents).load(self._exponent_index(chart, names), lanes)
            self.exponents.store(names["x0"] - self.first, own)

        self._first_level = level
        if self._is_resumed:
            self._each_live(level, restore)
            self._headroom.set(self._saved_headroom.load(0).max(LEAST_HEADROOM))

    def peak(self, site: Site) -> Variable | None:
        """Mantissas that stay as they are must be small, since whatever reads them counts on that."""
        chart = self.storage.charts[site.block.number]
        return self._largest[site.width] if chart.exponents.is_per_period or chart.is_resumed else None

    def after_cells(self, site: Site) -> None:
        if self._is_resumed and not site.block.is_transient:
            self._copy_exponents(self.storage.charts[site.block.number], site.names, [], site.width)

    def _copy_exponents(self, chart: Chart, names: Names, indices: list[Value], lanes: int) -> None:
        own = self.exponents.load(names["x0"] - self.first, lanes)
        chart.memory(chart.exponents).store(self._exponent_index(chart, names), own)

    def _exponent_index(self, chart: Chart, names: Names) -> Value:
        return chart.index(chart.exponents, names, self.builder.const(0))

    def factor(self, term: Term, site: Site) -> Value | None:
        offset, column = column_offset(term, self.by_number), site.names["x0"] - self.first
        if offset is None:
            return self.range.checked_power(self.builder.const(0.0) - self.exponents.load(column, site.width))
        return self.factors[offset].load(column, site.width) if offset else None

    def before_level(self, level: Value) -> None:
        with self.builder.when(((level - self._first_level) & (PERIOD - 1)).equals(0), is_rare=True):
            self._rescale(level)

    def after_level(self, level: Value) -> None:
        pass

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
            with chart.live_levels(self.storage.lengths, level) as (names, low, high):

                def visit(column: Value, lanes: int, chart: Chart = chart, names: Names = names) -> None:
                    here, entries = {**names, "x0": column}, map(self.builder.const, range(chart.mantissas.entries))
                    body(chart, here, [chart.index(chart.mantissas, here, entry) for entry in entries], lanes)

                self._in_vectors(low.max(own_low), high.min(own_high), visit)

    def _own_columns(self, level: Value) -> tuple[Value, Value]:
        return self.storage.sharing.part(
            *_columns(self.builder, self.blocks, {**self.storage.lengths, LEVEL: level}), 8
        )

    def _end_period(self) -> Value:
        """Check the cells that are kept, and give the number of bits by which columns are to start below 1."""
        if self._has_kept_cells:
            own = exponents.largest_of([each.get().across(Value.max) for each in self._largest.values()])
            largest = self.storage.sharing.largest(own)
            self.range.note_loss(largest > exponents.LARGE)
            growth = exponents.normalizer(largest.max(1.0))[1]
            self._headroom.set((self._headroom.get() + growth).min(MOST_HEADROOM))
            if self._is_resumed:
                self._saved_headroom.store(0, self._headroom.get())
            for each in self._largest.values():
                each.set(0.0)
        return self._headroom.get()

    def _rescale(self, level: Value) -> None:
        builder, peaks, headroom = self.builder, self.peaks, self._end_period()
        lowering = exponents.exact_power(builder.const(0.0) - headroom)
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
                memory.store(index, memory.load(index, lanes) * scale * lowering)

        def fill(column: Value, lanes: int) -> None:
            for offset, factors in self.factors.items():
                gap = self.exponents.load(column + offset, lanes) - self.exponents.load(column, lanes)
                factors.store(column, self.range.checked_power(gap))

        def shift(column: Value, lanes: int) -> None:
            gain = exponents.normalizer(peaks.load(column, lanes))[1]
            self.exponents.store(column, self.exponents.load(column, lanes) + gain + headroom)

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
        if self._is_resumed:
            self._each_live(level, self._copy_exponents)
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
            chart.memory(chart.exponents).store(self._exponent_index(chart, names), exponent)

        if not self._is_resumed:
            self._each_live(last_level + 1, convert)
        self._end_period()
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
    # A sweep that is resumed may be rescaled at any level between those.
    return low.get() - PERIOD, high.get().max(low.get()) + PERIOD
