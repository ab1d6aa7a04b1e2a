"""Add a derivative's kept tensors, over the call's weight, to the caller's sums. They are plain doubles.

This runs after every sweep has been found to be in range. A product that is too small for a double is left out.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from perplc.codegen.fused import exponents
from perplc.codegen.fused.analysis import FEWEST_SYMBOLS_IN_LANES
from perplc.codegen.fused.blocks import Sum
from perplc.codegen.fused.cells import points, term_exponent
from perplc.codegen.fused.frame import Names, loop_range, narrowed
from perplc.codegen.fused.ir import Value, Variable
from perplc.codegen.fused.products import MOST_WRITTEN_OUT, diagonals, is_present, may_be_nonzero, product
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.tables import Packing
from perplc.codegen.fused.terms import Entry, Term
from perplc_ir.affine import LEVEL, Affine
from perplc_ir.plan import Plan

MOST_IN_REGISTERS = 16
MOST_WITH_LANES = 1024


class Divisor(NamedTuple):
    """Each product is multiplied by `scale`, and by 2 to the power of its exponent less `exponent`."""

    scale: Value
    exponent: Value | None


def add_sums(storage: Storage, sums: Sequence[Sum], divisor: Divisor, only: tuple[Value, Value] | None = None) -> None:
    """The sums with one anchor share a pass over its levels, or `only` over some."""
    builder = storage.builder
    for anchor in dict.fromkeys(each.anchor for each in sums):
        adders = [_Adder(storage, each, divisor) for each in sums if each.anchor == anchor]
        ends = (builder.const(0), builder.const(0)) if anchor is None else storage.charts[anchor].levels()
        ends = (ends[0].max(only[0]), ends[1].min(only[1])) if only else ends
        ranges = [adder.levels(ends) for adder in adders]
        with builder.loop(*ends) as level:
            for adder, (first, last) in zip(adders, ranges):
                with builder.when((level >= first) & (level <= last)):
                    adder.add_level({**storage.lengths, LEVEL: level})
        for adder in adders:
            adder.finish()


class _Adder:
    """`totals` has a variable for each entry and number of lanes, if the term adds only to a few fixed entries.

    If there is a `table`, the sum is needed only where that is not zero.
    """

    def __init__(self, storage: Storage, of: Sum, divisor: Divisor) -> None:
        self.storage, self.builder, self.divisor, self.tensor = storage, storage.builder, divisor, of.tensor
        self.term, self.block = of.term, of.block
        self.in_head = {name: size for name, size in self.term.symbols.items() if Affine.of(name) in self.term.head}
        self.summed = {name: size for name, size in self.term.symbols.items() if name not in self.in_head}
        self.symbol = self._lane_symbol()
        if self.symbol:
            self.block = replace(self.block, lanes="symbols")
        table = table_of(storage.tables.plan, self.tensor)
        is_sparse = storage.tables.variant.skips_zeros and table in storage.tables.sizes.nonzero
        self.table = Entry(table, (), self.term.head) if table is not None and is_sparse else None
        self.totals: dict[tuple[tuple[int, ...], int], Variable] = {}
        is_fixed = all({*index.names} <= self.in_head.keys() for index in self.term.head)
        if (
            is_fixed
            and math.prod(map(len, self._ranges(self.in_head))) <= MOST_IN_REGISTERS
            and self.block.grid.positions
        ):
            widths = {"none": [1], "run": [1, storage.width]}.get(self.block.lanes, [storage.width])
            for values, lanes in itertools.product(itertools.product(*self._ranges(self.in_head)), widths):
                self.totals[values, lanes] = self.builder.variable(0.0, lanes)

    def _lane_symbol(self) -> str | None:
        """A symbol of the head that is large enough, and is the last of as many charts as possible."""
        charts = self.storage.charts
        if self.block.lanes != "none" or any(chart.has_planes for chart in charts.values()):
            return None
        large = [
            n
            for n, size in self.in_head.items()
            if size >= FEWEST_SYMBOLS_IN_LANES and self.term.head.count(Affine.of(n)) == 1
        ]
        lasts = [each.indices[-1:] for each in self.term.operands if each.tensor in charts]
        return max(reversed(large), key=lambda name: lasts.count((Affine.of(name),)), default=None)

    def _ranges(self, sizes: Mapping[str, int]) -> list[range]:
        return [range(0, size, self.storage.width if name == self.symbol else 1) for name, size in sizes.items()]

    def levels(self, ends: tuple[Value, Value]) -> tuple[Value, Value]:
        own = [each for each in self.term.domain if all(name[0] != "x" for name in each.names)]
        return narrowed(self.builder, LEVEL, ends, own, self.storage.lengths.__getitem__)

    def add_level(self, names: Names) -> None:
        builder, loops = self.builder, self.block.grid.loops
        with contextlib.ExitStack() as stack:
            for depth, loop in enumerate(loops):
                later = {each.name for each in loops[depth + 1 :]}
                own = [each for each in self.term.domain if loop.name in each.names and later.isdisjoint(each.names)]
                first, last = narrowed(
                    builder, loop.name, loop_range(builder, loop, names.__getitem__), own, names.__getitem__
                )
                if self.block.lanes == "run" and not later and not self.term.is_boundary:
                    step = self.storage.width
                    with builder.loop(first, last - (step - 1), step) as cell:
                        self._add_point(Site(self.storage, self.block, "run", {**names, loop.name: cell}))
                    first += (last - first + 1).max(0) // step * step
                names = {**names, loop.name: stack.enter_context(builder.loop(first, last))}
            self._add_point(
                Site(self.storage, self.block, "none" if self.block.lanes == "run" else self.block.lanes, names)
            )

    def _add_point(self, outside: Site) -> None:
        with points(self.term, [outside], None) as (site,):
            site = site.for_term(self.term, self.symbol) if self.symbol else site
            is_per_entry = any(chart.block.scaling == "entry" for chart in self.storage.charts.values())
            factor = None if is_per_entry else self._factor(site)
            for values, at_head in self._heads(site):
                total = self.builder.variable(0.0, site.width)
                for _, each in self._bindings(at_head, self.summed, {}):
                    if all(may_be_nonzero(each, operand) for operand in self.term.operands):
                        total.set(total.get().plus_product(*product(self.term, each, (), factor or self._factor(each))))
                if (register := self.totals.get((values, site.width))) is not None:
                    register.set(register.get() + total.get())
                else:
                    self._add_to_memory(at_head, total.get())

    def _heads(self, site: Site) -> Iterator[tuple[tuple[int, ...], Site]]:
        """A site for each vector of the entries that are needed."""
        others = [name for name in self.in_head if name != self.symbol]
        if self.table and self.symbol and len(others) == 1 and not self.totals:
            starts = [
                site.binding({self.symbol: self.builder.const(k)})
                for k in range(0, self.in_head[self.symbol], site.width)
            ]
            found = [diagonals(self.term, each, [self.table], others[0]) for each in starts]
            if None not in found:
                yield from (((), each) for sites in found for each in sites or ())
                return
        for values, each in self._bindings(site, self.in_head, self.summed):
            if not self.table or may_be_nonzero(each, self.table):
                yield values, each

    def _bindings(
        self, site: Site, sizes: Mapping[str, int], inside: Mapping[str, int]
    ) -> Iterator[tuple[tuple[int, ...], Site]]:
        """The site for each value of these symbols. Where that would be too much code, the first run as loops."""
        names = sorted(sizes, key=lambda name: name == self.symbol)
        with contextlib.ExitStack() as loops:
            rest = dict(sizes)
            for name in names if not (sizes is self.in_head and (self.totals or self._has_few_entries())) else ():
                if math.prod(map(len, self._ranges({**rest, **inside}))) > MOST_WRITTEN_OUT // 4:
                    (values,) = self._ranges({name: rest.pop(name)})
                    site = site.binding({name: loops.enter_context(self.builder.loop(0, values[-1], values.step))})
            for fixed in itertools.product(*self._ranges(rest)):
                yield fixed, site.binding(dict(zip(rest, map(self.builder.const, fixed))))

    def _has_few_entries(self) -> bool:
        if self.table is None:
            return False
        count = int(self.storage.tables.sizes.nonzero[self.table.tensor].sum())
        return count * math.prod(self.summed.values()) <= MOST_WRITTEN_OUT

    def _factor(self, site: Site) -> Value:
        if self.divisor.exponent is None:
            return self.divisor.scale
        exponent = term_exponent(self.term, site) - self.divisor.exponent
        # Where the table is zero, the derivative may be too large for a double.
        if self.table and exponent.type.lanes > 1 and (test := is_present([self.table], site)):
            exponent = test.select(exponent, exponents.OF_ZERO)
        return self.divisor.scale * exponents.plain_power(exponent)

    def _add_to_memory(self, site: Site, value: Value) -> None:
        tables, head = self.storage.tables, Entry(self.tensor, (), self.term.head)
        shape, slopes = tables.shape(self.tensor), [*map(site.slope, head.indices)]
        moving = [axis for axis, slope in enumerate(slopes) if slope != 0]

        def add(packing: Packing, lane: int, part: Value, offset: int = 0) -> None:
            memory, index = tables.address(packing, site.indices(head, shape, lane))
            memory.store(index + offset, memory.load(index + offset, part.type.lanes) + part)

        is_bound = tables.row_table_of(self.tensor) is None
        if site.variation and site.variation.partner:
            for lane in (lane for lane in range(site.width) if site.is_inside(head, lane)):
                add(tables.packing(self.tensor), lane, value.lane(lane))
            return None
        if len(moving) == 1 and slopes[moving[0]] in (1, -1 if is_bound else 1):
            packing = tables.packing(self.tensor, moving[0], site.width if site.lanes == "symbols" else 1)
            return add(packing._replace(is_reversed=slopes[moving[0]] == -1), 0, value)
        if (place := site.by_position(head)) is not None:
            return place[0].store(place[1], place[0].load(place[1], site.width) + value)
        packing = tables.packing(self.tensor)
        # With sums of its own, no lane has to wait for another's store.
        if is_bound and math.prod(each.constant or 0 for each in shape) <= MOST_WITH_LANES:
            packing = packing._replace(lanes=site.width)
        if not moving:
            return add(packing, 0, value if packing.lanes > 1 else value.across(Value.__add__))
        offsets = site.offsets(head)
        for lane in range(site.width):
            if offsets is None:
                add(packing, lane, value.lane(lane), lane % packing.lanes)
                continue
            memory, index = tables.address(packing, site.indices(site.at_zero(head), shape, 0))
            index += offsets[lane] * packing.lanes + lane % packing.lanes
            memory.store(index, memory.load(index) + value.lane(lane))
        return None

    def finish(self) -> None:
        for (values, lanes), total in self.totals.items():
            kind = "none" if lanes == 1 else self.block.lanes
            names = {**self.storage.lengths, **dict(zip(self.in_head, map(self.builder.const, values)))}
            self._add_to_memory(
                Site(self.storage, self.block, kind, names).for_term(self.term, self.symbol), total.get()
            )


def table_of(plan: Plan, kept: int) -> int | None:
    """The bound table to whose adjoint a kept tensor is added, and nothing else."""
    terms = [term for group in plan.finish for term in group.terms if kept in (each.tensor for each in term.operands)]
    is_copy = len(terms) == 1 and [each.symbols for each in terms[0].operands] == [terms[0].head.symbols]
    return plan.tensors[terms[0].head.tensor].adjoint_of if is_copy else None


def times_table(term: Term, table: int) -> Term:
    """The term of a count, from that of a derivative by this table."""
    return replace(term, operands=(*term.operands, Entry(table, (), term.head)))


def weight_of(storage: Storage, selected: Mapping[Entry, Value]) -> tuple[Value, Value]:
    """The sum of the results' entries for which `selected` is true, as a mantissa in [1, 2) or 0, and an exponent."""
    builder, parts = storage.builder, []
    for entry, is_selected in selected.items():
        block = storage.charts[entry.tensor].block
        site = Site(storage, block, "rows" if storage.tables.unit > 1 else "none", storage.lengths)
        mantissa = is_selected.select(site.weight(entry), 0.0)
        parts.append((mantissa, (mantissa > 0).select(site.exponent(entry) or builder.const(0.0), exponents.OF_ZERO)))
    unit = exponents.largest_of([exponent for _, exponent in parts] or [builder.const(0.0)])
    total = functools.reduce(Value.__add__, (m * exponents.plain_power(e - unit) for m, e in parts), builder.const(0.0))
    scale, shift = exponents.normalizer(total)
    return total * scale, (total > 0).select(unit + shift, 0.0)
