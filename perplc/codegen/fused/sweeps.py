"""The loops over levels and cells.

In the *interior* of a level, every term applies but the boundary ones, so its body has no test and takes a vector of
cells at a time. The last vector overlaps the one before, so no lane is ever masked or outside the chart. The few other
cells go one by one through a body that tests each term.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from perplc.codegen.fused import exponents
from perplc.codegen.fused.analysis import INDEPENDENT_SUMS, is_scanning
from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.cells import Factor, compute_cells, hull, term_exponent
from perplc.codegen.fused.charts import sweep_levels
from perplc.codegen.fused.columns import ColumnExponents
from perplc.codegen.fused.exponents import OF_ZERO, Range
from perplc.codegen.fused.frame import Names, evaluate, loop_range, narrowed
from perplc.codegen.fused.ir import Value, Variable
from perplc.codegen.fused.sharing import Sharing
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.terms import Term
from perplc.codegen.fused.tiles import Tiler, Tiling
from perplc_ir.affine import LEVEL, Affine

QUANTUM = 128
"""A level's exponent moves in multiples of this, so that most products of two levels need no factor."""


def run_sweep(
    storage: Storage,
    blocks: Sequence[Block],
    tilings: Mapping[int, Sequence[Tiling]],
    range_: Range,
    poll: Callable[[], None],
    only: tuple[Value, Value] | None = None,
) -> None:
    """`poll` is emitted at some levels, and may leave the function. `only` is a range of levels to resume with."""
    builder, charts = storage.builder, [storage.charts[block.number] for block in blocks]
    stages = [_Stage(storage, block, tilings.get(block.number, ()), range_) for block in blocks]
    for chart in charts if not storage.sharing.is_shared else ():
        chart.keep_recent()
    is_heavy = any(term.sums or len(block.grid.loops) > 1 for block in blocks for term in block.terms)
    first, last = sweep_levels(builder, blocks[0].sweep, storage.lengths.__getitem__)
    if only:
        first, last = first.max(only[0]), last.min(only[1])
        for chart in charts:
            chart.reload_recent({**storage.lengths, LEVEL: first})
    grid = [stage for stage in stages if stage.block.has_columns]
    columns = ColumnExponents(storage, [stage.block for stage in grid], range_) if grid else None
    for stage in grid:
        stage.factor = columns.factor if columns else None
        if stage.chart.exponents.is_per_period:
            stage.peaks = {each: builder.variable(0.0, each) for each in (1, storage.width)}
    with builder.loop(first, last) as level:
        if columns:
            columns.before_level(level, first)
        for stage in stages:
            stage.compute(level)
        for chart in charts:
            chart.next_level()
        with builder.when(((level + 1) & (15 if is_heavy else 255)).equals(0), is_rare=True):
            poll()
    if columns:
        columns.finish(last)
        # These mantissas are never brought back to 1, and whatever reads them counts on their being small.
        for peak in (peak for stage in grid for peak in stage.peaks.values()):
            range_.note_loss(peak.get() > exponents.LARGE)


def _within(value: Value, ends: tuple[Value, Value]) -> Value:
    return (value - ends[0]).below((ends[1] - ends[0] + 1).max(0))


class _Stage:
    """`levels` has the range in which each term may apply, and `rest` its constraints on the cell."""

    def __init__(self, storage: Storage, block: Block, tilings: Sequence[Tiling], range_: Range) -> None:
        self.tilers = [Tiler(storage, block, tiling, range_) for tiling in tilings]
        self.storage, self.block, self.range, self.builder = storage, block, range_, storage.builder
        self.chart, self.sharing = (
            storage.charts[block.number],
            Sharing(self.builder) if block.scan else storage.sharing,
        )
        loops = {loop.name for loop in block.grid.loops}
        self.rest = {term: [each for each in term.domain if loops & {*each.names}] for term in block.terms}
        self.levels = {
            term: self._levels([each for each in term.domain if each not in self.rest[term]]) for term in block.terms
        }
        self.interior = [term for term in block.terms if not term.is_boundary]
        self.boundary = [term for term in block.terms if term.is_boundary]
        self.interior_levels = self._levels(
            [c for term in self.interior for c in term.domain if c not in self.rest[term]]
        )
        self.factor: Factor | None = None
        self.peaks: dict[int, Variable] = {}

    def _levels(self, constraints: Sequence[Affine]) -> tuple[Value, Value]:
        return narrowed(self.builder, LEVEL, self.chart.levels(), constraints, self.storage.lengths.__getitem__)

    def compute(self, level: Value) -> None:
        builder, grid, names = self.builder, self.block.grid, {**self.storage.lengths, LEVEL: level}
        if not grid.loops:
            with self.sharing.first_only():
                self._one_cell(names)
            return self.sharing.wait()
        with builder.when(_within(level, self.chart.levels())):
            with self.storage.sharing.first_only() if self.block.scan else contextlib.nullcontext():
                self._level(names)
            self.storage.sharing.wait()
        return None

    def _level(self, names: Names) -> None:
        builder, grid = self.builder, self.block.grid
        for tiler in self.tilers:
            names = {**names, **tiler.at_level(names)}
        if margin := self.block.margin:
            low, high = loop_range(builder, grid.loops[0], names.__getitem__)
            high = high.max(low - 1)
            with self.sharing.first_only():
                self.chart.clear(names, low - margin, low - self.storage.width)
                self.chart.clear(names, high + 1, high + (margin + 1 - self.storage.width))
        if len(grid.loops) == 2:
            with builder.loop(*self.sharing.part(*loop_range(builder, grid.loops[0], names.__getitem__), 1)) as row:
                self._run({**names, grid.loops[0].name: row}, Sharing(builder))
        elif self.block.scaling == "level":
            self._scaled_run(names)
        else:
            self._run(names, self.sharing)

    def _site(self, names: Names, is_interior: bool) -> Site:
        is_single = self.block.lanes == "run" and not is_interior
        return Site(self.storage, self.block, "none" if is_single else self.block.lanes, names)

    def _tested(self, names: Names) -> None:
        def applies(term: Term) -> Value:
            tests = (evaluate(self.builder, each, names.__getitem__) >= 0 for each in self.rest[term])
            return functools.reduce(Value.__and__, tests, _within(names[LEVEL], self.levels[term]))

        site = self._site(names, is_interior=False)
        terms = {term: applies(term) for term in self.block.terms}
        compute_cells([site], terms, self.range, self.factor, self.peaks.get(site.width))

    def _untested(self, everywhere: Sequence[Names]) -> None:
        sites = [self._site(names, is_interior=True) for names in everywhere]
        compute_cells(sites, dict.fromkeys(self.interior), self.range, self.factor, self.peaks.get(sites[0].width))

    def _one_cell(self, names: Names) -> None:
        builder, level = self.builder, names[LEVEL]
        is_interior = builder.const(False)
        if self.interior and self.block.grid.level.terms:
            is_interior = _within(level, self.interior_levels)
            for term in self.boundary:
                is_interior &= ~_within(level, self.levels[term])
        with builder.when(~is_interior, is_rare=is_interior.constant is None):  # noqa: SIM117
            with builder.when(_within(level, self.chart.levels())):
                self._tested(names)
        if is_interior.constant is None:
            with builder.otherwise():
                self._untested([names])

    def _cells_of(self, terms: Sequence[Term], levels: tuple[Value, Value], names: Names) -> tuple[Value, Value]:
        """The part of the run in which all these terms apply."""
        loop = self.block.grid.loops[-1]
        constraints = dict.fromkeys(each for term in terms for each in self.rest[term])
        first, last = narrowed(
            self.builder, loop.name, loop_range(self.builder, loop, names.__getitem__), constraints, names.__getitem__
        )
        return first, _within(names[LEVEL], levels).select(last, first - 1)

    def _run(self, names: Names, sharing: Sharing) -> None:
        builder, loop = self.builder, self.block.grid.loops[-1]
        step = self.storage.width if self.block.lanes == "run" else 1
        low, high = loop_range(builder, loop, names.__getitem__)
        if self.block.scan:
            return self._scan(names, low, high)
        first, count = low, builder.const(0)
        if self.interior:
            first, last = self._clear_of_boundaries(self._cells_of(self.interior, self.interior_levels, names), names)
            count = (last - first + 1 >= step).select(last - first + 1, 0)
            self._vectors(*sharing.part(first, first + count - 1, 2 * step), step, names)
        with builder.loop(*sharing.part(low, high - count, 1)) as place:
            self._tested({**names, loop.name: (place < first).select(place, place + count)})
        return None

    def _scan(self, names: Names, low: Value, high: Value) -> None:
        """Cell after cell. The interior has a loop of its own, in which the latest cell can stay in a register."""
        builder, run = self.builder, self.block.grid.loops[0].name
        first, last = self._clear_of_boundaries(self._cells_of(self.interior, self.interior_levels, names), names)
        is_empty = (last < first) | builder.const(not self.interior)
        first, last = is_empty.select(low, first), is_empty.select(low - 1, last)
        sides = [(low, first - 1), (last + 1, high)][:: self.block.scan]

        @contextlib.contextmanager
        def cells(start: Value, end: Value) -> Iterator[Names]:
            with builder.loop(start, end) as place:
                yield {**names, run: place if self.block.scan == 1 else start + end - place}

        with builder.loop(0, 1) as side:
            with cells(*(side.equals(0).select(*ends) for ends in zip(*sides))) as cell:
                self._tested(cell)
            with builder.when(side.equals(0)), cells(first, last) as cell:
                self._untested([cell])

    def _clear_of_boundaries(self, ends: tuple[Value, Value], names: Names) -> tuple[Value, Value]:
        """Keep the longer part, on one side of each boundary term's cells."""
        first, last = map(self.builder.variable, ends)
        for term in self.boundary:
            with self.builder.when(_within(names[LEVEL], self.levels[term])):
                (start, end), (old_first, old_last) = (
                    self._cells_of([term], self.levels[term], names),
                    (first.get(), last.get()),
                )
                is_low = start - old_first < old_last - end
                first.set(((start <= end) & is_low).select(old_first.max(end + 1), old_first))
                last.set(((start <= end) & ~is_low).select(old_last.min(start - 1), old_last))
        return first.get(), last.get()

    def _vectors(self, first: Value, last: Value, step: int, names: Names) -> None:
        """Where a term has a sum, several vectors share its loop, since each has to wait for its own last product."""
        builder, run, counts = self.builder, self.block.grid.loops[-1].name, []
        if self.block.lanes in ("run", "rows") and all(self._is_shared(term) for term in self.interior):
            most = (
                INDEPENDENT_SUMS
                // math.prod(self.block.shape)
                // (1 + (self.block.scaling != "none" and not self.factor))
            )
            most = min(most, 4) if self.block.lanes == "rows" else most
            counts = [
                count for count in dict.fromkeys([most, 2]) if 1 < count <= most and any(t.sums for t in self.interior)
            ]
        for count in counts:
            with builder.loop(first, last - (count * step - 1), count * step) as start:
                self._untested([{**names, run: start + step * number} for number in range(count)])
            first += (last - first + 1) // (count * step) * (count * step)
        with builder.loop(first, last - (step - 1), step) as start:
            self._untested([{**names, run: start}])
        if step > 1:
            with builder.when(((last - first + 1) & (step - 1)).differs(0)):
                self._untested([{**names, run: last - (step - 1)}])

    def _is_shared(self, term: Term) -> bool:
        """Whether neighbouring cells take the same loops. Along a run they do, or it would have no lanes."""
        run = self.block.grid.run
        bounds = [name for loop in term.sums for bound in loop.lower + loop.upper for name in bound.value.names]
        return self.block.lanes == "run" or (
            len(term.sums) == len(term.inner) and {*bounds}.isdisjoint([run, *term.defined])
        )

    def _scaled_run(self, names: Names) -> None:
        builder, lanes = self.builder, self.chart.unit
        unit = self._level_unit(names)

        def factor(term: Term, site: Site) -> Value | None:
            return None if is_scanning(term, self.block) else exponents.power_of_two(term_exponent(term, site), unit)

        self.factor = factor
        self.peaks = {each: builder.variable(0.0, each) for each in (1, self.storage.width)}
        self._run(names, self.sharing)
        peak = self.peaks[self.storage.width].get()
        peak = peak if lanes > 1 else self.sharing.largest(peak.across(Value.max).max(self.peaks[1].get()))
        with self.sharing.first_only():
            self._set_exponent(names, unit, peak)

    def _set_exponent(self, names: Names, unit: Value, peak: Value) -> None:
        builder, lanes = self.builder, self.chart.unit
        memory, index = (
            self.chart.memory(self.chart.exponents),
            self.chart.index(self.chart.exponents, names, builder.const(0)),
        )
        memory.store(index, unit.broadcast(lanes))
        with builder.when(exponents.is_extreme(peak).any(), is_rare=True):
            shift = exponents.normalizer(peak)[1].to("int")
            shift = (
                (peak > 0)
                .select((shift + (QUANTUM // 2 + 16)) // QUANTUM * QUANTUM, builder.const(0))
                .max(-7 * QUANTUM)
                .min(7 * QUANTUM)
            )
            scale = (builder.const(exponents.BIAS) - shift << exponents.FRACTION_BITS).bits()
            memory.store(index, (peak > 0).select(unit + shift.to("float"), OF_ZERO))
            self.range.note_loss(peak * scale > exponents.LARGE)
            self._multiply_level(names, scale)

    def _level_unit(self, names: Names) -> Value:
        """The largest exponent of the level's terms. No term may be clamped, since no sum is checked."""
        builder, lanes = self.builder, self.chart.unit
        shared = exponents.SharedUnit(builder, lanes)
        site = replace(self._site(names, is_interior=False), lanes="rows" if lanes > 1 else "none")

        for term in (term for term in self.block.terms if not is_scanning(term, self.block)):
            first, last = self._cells_of([term], self.levels[term], names)
            with builder.when(first <= last), contextlib.ExitStack() as loops:
                ends = [site.for_term(term).binding({self.block.grid.loops[0].name: cell}) for cell in (first, last)]
                for loop in term.sums if any(self.storage.is_scaled(each.tensor) for each in term.operands) else ():
                    counter = loops.enter_context(builder.loop(*hull(loop, ends[0], ends[1], 0)))
                    ends = [each.binding({loop.name: counter}) for each in ends]
                shared.add(term_exponent(term, ends[0]))
        return shared.finish(self.range)

    def _multiply_level(self, names: Names, scale: Value) -> None:
        builder, chart, loop = self.builder, self.chart, self.block.grid.loops[-1]
        memory = chart.memory(chart.mantissas)
        with (
            builder.loop(0, chart.mantissas.entries - 1) as entry,
            builder.loop(*loop_range(builder, loop, names.__getitem__)) as cell,
        ):
            index = chart.index(chart.mantissas, {**names, loop.name: cell}, entry)
            memory.store(index, memory.load(index, chart.unit) * scale)
