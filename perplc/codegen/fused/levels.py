"""Give all the cells of a level one exponent.

In general each level has its own, and a term gets a factor from its operands' exponents. If every term multiplies one
recent level by tables, the live levels of a whole sweep share an exponent instead, and a term needs no factor.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

from perplc.codegen.fused import exponents
from perplc.codegen.fused.analysis import is_scanning
from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.cells import hull, term_exponent
from perplc.codegen.fused.charts import Chart
from perplc.codegen.fused.exponents import OF_ZERO, Range
from perplc.codegen.fused.frame import Names, loop_range, within
from perplc.codegen.fused.ir import Value, Variable
from perplc.codegen.fused.sharing import Sharing
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.terms import Term
from perplc_ir.affine import LEVEL

QUANTUM = 128
"""A level's exponent moves in multiples of this, so that most products of two levels need no factor."""


class _Peaks:
    """The largest mantissa of a level, in each lane."""

    def __init__(self, storage: Storage) -> None:
        self.storage, self.builder = storage, storage.builder
        self.peaks = {lanes: self.builder.variable(0.0, lanes) for lanes in (1, storage.width)}

    def peak(self, site: Site) -> Variable:
        return self.peaks[site.width]

    def after_cells(self, site: Site) -> None:
        pass


class LevelExponent(_Peaks):
    """For one level of a block. `cells_of` gives the cells at which a term applies."""

    def __init__(
        self,
        storage: Storage,
        block: Block,
        range_: Range,
        names: Names,
        cells_of: Callable[[Term], tuple[Value, Value]],
    ) -> None:
        super().__init__(storage)
        self.block, self.chart, self.range, self.names = block, storage.charts[block.number], range_, names
        self.unit = self._largest_exponent(cells_of)

    def _largest_exponent(self, cells_of: Callable[[Term], tuple[Value, Value]]) -> Value:
        """No term may be clamped, since no sum is checked."""
        builder, lanes = self.builder, self.chart.unit
        shared = exponents.SharedUnit(builder, lanes)
        site = Site(self.storage, self.block, "rows" if lanes > 1 else "none", self.names)
        for term in (term for term in self.block.terms if not is_scanning(term, self.block)):
            first, last = cells_of(term)
            with builder.when(first <= last), contextlib.ExitStack() as loops:
                ends = [site.for_term(term).binding({self.block.grid.loops[0].name: cell}) for cell in (first, last)]
                for loop in term.sums if any(self.storage.is_scaled(each.tensor) for each in term.operands) else ():
                    counter = loops.enter_context(builder.loop(*hull(loop, ends[0], ends[1], 0)))
                    ends = [each.binding({loop.name: counter}) for each in ends]
                shared.add(term_exponent(term, ends[0]))
        return shared.finish(self.range)

    def factor(self, term: Term, site: Site) -> Value | None:
        return None if is_scanning(term, self.block) else exponents.power_of_two(term_exponent(term, site), self.unit)

    def finish(self, sharing: Sharing) -> None:
        builder, peak = self.builder, self.peaks[self.storage.width].get()
        if self.chart.unit == 1:
            peak = sharing.largest(peak.across(Value.max).max(self.peaks[1].get()))
        with sharing.first_only():
            _set_exponent(self.chart, self.names, self.unit)
            with builder.when(exponents.is_extreme(peak).any(), is_rare=True):
                shift = (exponents.normalizer(peak)[1].to("int") + (QUANTUM // 2 + 16)) // QUANTUM * QUANTUM
                shift = (peak > 0).select(shift, builder.const(0)).max(-7 * QUANTUM).min(7 * QUANTUM)
                scale = (builder.const(exponents.BIAS) - shift << exponents.FRACTION_BITS).bits()
                _set_exponent(self.chart, self.names, (peak > 0).select(self.unit + shift.to("float"), OF_ZERO))
                self.range.note_loss(peak * scale > exponents.LARGE)
                multiply_level(self.chart, self.names, scale)


class SweepExponent(_Peaks):
    """For the blocks of one sweep, on one thread. Each level keeps a copy of the exponent."""

    def __init__(self, storage: Storage, blocks: Sequence[Block], range_: Range) -> None:
        super().__init__(storage)
        self.charts = [storage.charts[block.number] for block in blocks if not block.is_transient]
        self.range, self.lanes = range_, storage.tables.unit
        self.unit = self.builder.variable(0.0, self.lanes)

    def start(self, level: Value) -> None:
        for chart in (chart for chart in self.charts if chart.is_resumed):
            with chart.live_levels(self.storage.lengths, level) as (names, _, _):
                index = chart.index(chart.exponents, names, self.builder.const(0))
                self.unit.set(chart.memory(chart.exponents).load(index, self.lanes))

    def before_level(self, level: Value) -> None:
        for peak in self.peaks.values():
            peak.set(0.0)

    def factor(self, term: Term, site: Site) -> Value | None:
        if any(self.storage.is_scaled(each.tensor) for each in term.operands):
            return None
        return self.range.checked_power(self.builder.const(0.0) - self.unit.get())

    def after_level(self, level: Value) -> None:
        builder, peak = self.builder, self.peaks[self.storage.width].get()
        for chart in self.charts:
            with builder.when(within(level, chart.levels())):
                _set_exponent(chart, {**self.storage.lengths, LEVEL: level}, self.unit.get())
        if self.lanes == 1:
            peak = peak.max(self.peaks[1].get())
            is_due = (peak > exponents.LARGE).any() | ~(peak >= exponents.SMALL).any()
        else:
            is_due = exponents.is_extreme(peak).any()
        with builder.when(is_due, is_rare=True):
            self._rescale(level + 1, peak if self.lanes > 1 else peak.across(Value.max))

    def _rescale(self, level: Value, latest: Value) -> None:
        """Bring the largest mantissa of the levels before this one to 1."""
        peak = self.builder.variable(latest)
        for chart in self.charts:
            with chart.live_levels(self.storage.lengths, level) as (names, _, _):
                for index, lanes in _mantissas(chart, names):
                    found = chart.memory(chart.mantissas).load(index, lanes)
                    peak.set(peak.get().max(found if lanes == self.lanes else found.across(Value.max)))
        scale, shift = exponents.normalizer((peak.get() > 0).select(peak.get(), 1.0))
        self.unit.set(self.unit.get() + shift)
        for chart in self.charts:
            with chart.live_levels(self.storage.lengths, level) as (names, _, _):
                _set_exponent(chart, names, self.unit.get())
                multiply_level(chart, names, scale)

    def finish(self, last_level: Value) -> None:
        self.range.note_exponent(self.unit.get())


def _set_exponent(chart: Chart, names: Names, exponent: Value) -> None:
    index = chart.index(chart.exponents, names, exponent.builder.const(0))
    chart.memory(chart.exponents).store(index, exponent.broadcast(chart.unit))


def multiply_level(chart: Chart, names: Names, scale: Value) -> None:
    memory = chart.memory(chart.mantissas)
    for index, lanes in _mantissas(chart, names):
        memory.store(index, memory.load(index, lanes) * scale)


def _mantissas(chart: Chart, names: Names) -> Iterator[tuple[Value, int]]:
    """Loop over a level's mantissas, and give the index and the number of lanes of each vector."""
    builder, loop = chart.frame.builder, chart.block.grid.loops[0]
    first, last = loop_range(builder, loop, names.__getitem__)
    step = chart.width if chart.has_planes else 1
    with builder.loop(0, chart.mantissas.entries - 1) as entry:
        if step > 1:
            with builder.loop(first, last - (step - 1), step) as cell:
                yield chart.index(chart.mantissas, {**names, loop.name: cell}, entry), step
        with builder.loop(first + (last - first + 1).max(0) // step * step if step > 1 else first, last) as cell:
            yield chart.index(chart.mantissas, {**names, loop.name: cell}, entry), chart.unit
