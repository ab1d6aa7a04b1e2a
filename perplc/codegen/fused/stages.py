"""The loops over the cells of one level, for a block or for several that are fused.

In the *interior* of a level, every term applies but the boundary ones, so its body has no test and takes a vector of
cells at a time. The last vector overlaps the one before, so no lane is ever masked or outside the chart. The few other
cells go one by one through a body that tests each term.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

from perplc.codegen.fused.analysis import INDEPENDENT_SUMS
from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.cells import compute_cells
from perplc.codegen.fused.exponents import Range
from perplc.codegen.fused.frame import Ends, Names, applies, intersection, loop_range, narrowed, within
from perplc.codegen.fused.ir import Value, Variable
from perplc.codegen.fused.levels import LevelExponent
from perplc.codegen.fused.sharing import Sharing
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.terms import Term, tightest
from perplc.codegen.fused.tiles import Tiler, Tiling
from perplc_ir.affine import LEVEL, loop_where


class SharedExponents(Protocol):
    """Exponents that belong to many cells."""

    def factor(self, term: Term, site: Site) -> Value | None:
        """What brings a term's products to the exponent of its head."""

    def peak(self, site: Site) -> Variable | None:
        """The variable that is to get the largest mantissa."""

    def after_cells(self, site: Site) -> None: ...


class Stage:
    """`levels` has the range in which each term may apply, and `rest` its constraints on the cell.

    Only a stage with one block has tiles, margins, a scan, or other than one loop.
    """

    def __init__(
        self,
        storage: Storage,
        blocks: Sequence[Block],
        tilings: Sequence[Tiling],
        range_: Range,
        shared: SharedExponents | None,
    ) -> None:
        self.storage, self.builder, self.range, self.shared = storage, storage.builder, range_, shared
        self.blocks, self.block, self.chart = blocks, blocks[0], storage.charts[blocks[0].number]
        self.tilers = [Tiler(storage, self.block, tiling, range_) for tiling in tilings]
        self.sharing = Sharing(self.builder) if self.block.scan else storage.sharing
        owners, loops = {term: block for block in blocks for term in block.terms}, {"x0", "x1"}
        self.rest = {term: [each for each in term.domain if loops & {*each.names}] for term in owners}
        self.levels = {term: self._levels([block], [term]) for term, block in owners.items()}
        self.interior = [term for term in owners if not term.is_boundary]
        self.boundary = [term for term in owners if term.is_boundary]
        self.interior_levels = self._levels(blocks, self.interior)

    def _levels(self, blocks: Sequence[Block], terms: Sequence[Term]) -> Ends:
        ends = intersection(self.storage.charts[block.number].levels() for block in blocks)
        constraints = [each for term in terms for each in term.domain if each not in self.rest[term]]
        return narrowed(self.builder, LEVEL, ends, constraints, self.storage.lengths.__getitem__)

    def compute(self, level: Value) -> None:
        builder, names = self.builder, {**self.storage.lengths, LEVEL: level}
        if not self.block.grid.loops:
            with self.sharing.first_only():
                self._one_cell(names)
            return self.sharing.wait()
        with builder.when(within(level, _hull([self.storage.charts[each.number].levels() for each in self.blocks]))):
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
        elif self.block.scaling == "level" and not self.block.has_sweep_exponent:
            self.shared = exponent = LevelExponent(
                self.storage, self.block, self.range, names, lambda term: self._cells_of(term, names)
            )
            self._run(names, self.sharing)
            exponent.finish(self.sharing)
        else:
            self._run(names, self.sharing)

    def _compute(self, sites: Sequence[Site], terms: Mapping[Term, Value | None]) -> None:
        if self.shared is None or sites[0].block.scaling == "none":
            return compute_cells(sites, terms, self.range)
        compute_cells(sites, terms, self.range, self.shared.factor, self.shared.peak(sites[0]))
        for site in sites:
            self.shared.after_cells(site)
        return None

    def _tested(self, names: Names) -> None:
        for block in self.blocks:
            site = Site(self.storage, block, "none" if block.lanes == "run" else block.lanes, names)
            # A transient cell is 0 where it does not exist, and is needed after this test has been left.
            known = [] if block.is_transient else block.grid.constraints
            with contextlib.ExitStack() as stack:
                if known and len(self.blocks) > 1:
                    levels = self.storage.charts[block.number].levels()
                    stack.enter_context(self.builder.when(applies(names, levels, known)))
                tests = {}
                for term in block.terms:
                    unknown = (each for each in tightest(known + self.rest[term]) if each not in known)
                    tests[term] = applies(names, self.levels[term], unknown)
                self._compute([site], tests)

    def _untested(self, everywhere: Sequence[Names]) -> None:
        for block in self.blocks:
            sites = [Site(self.storage, block, block.lanes, names) for names in everywhere]
            self._compute(sites, {term: None for term in block.terms if not term.is_boundary})

    def _one_cell(self, names: Names) -> None:
        builder, level = self.builder, names[LEVEL]
        is_interior = builder.const(False)
        if self.interior and self.block.grid.level.terms:
            is_interior = within(level, self.interior_levels)
            for term in self.boundary:
                is_interior &= ~within(level, self.levels[term])
        with builder.when(~is_interior, is_rare=is_interior.constant is None):  # noqa: SIM117
            with builder.when(within(level, self.chart.levels())):
                self._tested(names)
        if is_interior.constant is None:
            with builder.otherwise():
                self._untested([names])

    def _part_of_run(self, blocks: Sequence[Block], terms: Sequence[Term], levels: Ends, names: Names) -> Ends:
        """The cells that all these blocks have, and at which all these terms apply."""
        run = self.block.grid.loops[-1].name
        own = [each for block in blocks for each in block.grid.constraints if each.coefficient(run)]
        constraints = tightest([*own, *(each for term in terms for each in self.rest[term])])
        ends = loop_range(self.builder, loop_where(run, constraints), names.__getitem__)
        others = [each for each in constraints if not each.coefficient(run)]
        first, last = narrowed(self.builder, run, ends, others, names.__getitem__)
        return first, within(names[LEVEL], levels).select(last, first - 1)

    def _cells_of(self, term: Term, names: Names) -> Ends:
        return self._part_of_run([each for each in self.blocks if term in each.terms], [term], self.levels[term], names)

    def _interior(self, names: Names) -> Ends:
        """Of the two sides of a boundary term's cells, it has the longer."""
        ends = self._part_of_run(self.blocks, self.interior, self.interior_levels, names)
        if not self.boundary:
            return ends
        first, last = map(self.builder.variable, ends)
        with self.builder.when(within(names[LEVEL], _hull([self.levels[term] for term in self.boundary]))):
            for term in self.boundary:
                (start, end), (old_first, old_last) = self._cells_of(term, names), (first.get(), last.get())
                is_low = start - old_first < old_last - end
                first.set(((start <= end) & is_low).select(old_first.max(end + 1), old_first))
                last.set(((start <= end) & ~is_low).select(old_last.min(start - 1), old_last))
        return first.get(), last.get()

    def _run(self, names: Names, sharing: Sharing) -> None:
        builder, run = self.builder, self.block.grid.loops[-1].name
        step = self.storage.width if self.block.lanes == "run" else 1
        low, high = _hull([loop_range(builder, each.grid.loops[-1], names.__getitem__) for each in self.blocks])
        if self.block.scan:
            return self._scan(names, low, high)
        first, count = low, builder.const(0)
        if self.interior:
            first, last = self._interior(names)
            count = (last - first + 1 >= step).select(last - first + 1, 0)
            self._vectors(*sharing.part(first, first + count - 1, 2 * step), step, names)
        with builder.loop(*sharing.part(low, high - count, 1)) as place:
            self._tested({**names, run: (place < first).select(place, place + count)})
        return None

    def _scan(self, names: Names, low: Value, high: Value) -> None:
        """Cell after cell. The interior has a loop of its own, in which the latest cell can stay in a register."""
        builder, run, (first, last) = self.builder, self.block.grid.loops[0].name, self._interior(names)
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

    def _vectors(self, first: Value, last: Value, step: int, names: Names) -> None:
        """Where a term has a sum, several vectors share its loop, since each has to wait for its own last product."""
        builder, run = self.builder, self.block.grid.loops[-1].name
        for count in self._vectors_at_once():
            with builder.loop(first, last - (count * step - 1), count * step) as start:
                self._untested([{**names, run: start + step * number} for number in range(count)])
            first += (last - first + 1) // (count * step) * (count * step)
        # The vector that overlaps is a second round of the same loop, which halves the code.
        rounds, final = ((last - first + 1) & (step - 1)).differs(0).to("int") if step > 1 else 0, last - (step - 1)
        with (
            builder.loop(0, rounds) as round_,
            builder.loop(round_.equals(0).select(first, final), final, step) as start,
        ):
            self._untested([{**names, run: start}])

    def _vectors_at_once(self) -> list[int]:
        if self.block.lanes not in ("run", "rows") or not any(term.sums for term in self.interior):
            return []
        if not all(map(self._is_shared, self.interior)):
            return []
        most = INDEPENDENT_SUMS // math.prod(self.block.shape)
        if self.block.scaling != "none" and not self.shared:
            most //= 2
        most = min(most, 4) if self.block.lanes == "rows" else most
        return [count for count in dict.fromkeys([most, 2]) if 1 < count <= most]

    def _is_shared(self, term: Term) -> bool:
        """Whether neighbouring cells take the same loops. Along a run they do, or it would have no lanes."""
        run = self.block.grid.run
        bounds = [name for loop in term.sums for bound in loop.lower + loop.upper for name in bound.value.names]
        return self.block.lanes == "run" or (
            len(term.sums) == len(term.inner) and {*bounds}.isdisjoint([run, *term.defined])
        )


def _hull(ranges: Sequence[Ends]) -> Ends:
    firsts, lasts = zip(*ranges)
    return functools.reduce(Value.min, dict.fromkeys(firsts)), functools.reduce(Value.max, dict.fromkeys(lasts))
