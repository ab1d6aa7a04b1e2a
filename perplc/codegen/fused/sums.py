"""Add a derivative's kept tensors, over the call's weight, to the caller's sums. They are plain doubles.

This runs after every sweep has been found to be in range. A product that is too small for a double is left out.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from perplc.codegen.fused import exponents
from perplc.codegen.fused.analysis import FEWEST_SYMBOLS_IN_LANES
from perplc.codegen.fused.blocks import ONE_LEVEL, Block, Lanes, Sum
from perplc.codegen.fused.cells import points, term_exponent
from perplc.codegen.fused.frame import Names
from perplc.codegen.fused.ir import Builder, Value, Variable
from perplc.codegen.fused.products import MOST_WRITTEN_OUT, diagonals, is_present, may_be_nonzero, product
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.tables import Packing
from perplc.codegen.fused.terms import Entry, Grid, Term
from perplc_ir.affine import Affine
from perplc_ir.plan import Plan

MOST_IN_REGISTERS = 16
MOST_WITH_LANES = 1024


class Divisor(NamedTuple):
    """Each product is multiplied by `scale`, and by 2 to the power of its exponent less `exponent`."""

    scale: Value
    exponent: Value | None


class Part(NamedTuple):
    """One of the points whose products are added at once. `names` has those in which it differs from the site."""

    names: Names
    scale: Value


class Pending:
    """What is still to be added to memory, by its place there. Several terms may add to the same entries."""

    def __init__(self, builder: Builder) -> None:
        self.depth = builder.depth
        self._totals: dict[Hashable, tuple[Value, Callable[[Value], None]]] = {}

    def add(self, place: Hashable, total: Value, store: Callable[[Value], None]) -> None:
        self._totals[place] = (self._totals[place][0] + total if place in self._totals else total), store

    def flush(self) -> None:
        for total, store in self._totals.values():
            store(total)


class Adder:
    """`totals` has a variable for each entry and number of lanes, if the term adds only to a few fixed entries.

    If there is a `table`, the sum is needed only where that is not zero. `unit` is the exponent of the divisor. One
    that `is_outer_product` adds to all the entries of a large table at each level of a chain.
    """

    def __init__(self, storage: Storage, of: Sum, unit: Value | None) -> None:
        self.storage, self.builder, self.unit, self.tensor = storage, storage.builder, unit, of.tensor
        self.term, self.block = of.term, of.block
        self.in_head = {name: size for name, size in self.term.symbols.items() if Affine.of(name) in self.term.head}
        self.summed = {name: size for name, size in self.term.symbols.items() if name not in self.in_head}
        self.per_level = None
        if of.per_level:
            along: Lanes = "rows" if self.block.lanes == "rows" else "none"
            block = Block(0, (), Grid(Affine()), None, ONE_LEVEL, [of.per_level], along)
            self.per_level = Adder(storage, Sum(of.tensor, None, block), None)
        self.symbol = None if self.per_level else self._lane_symbol()
        if self.symbol:
            self.block = replace(self.block, lanes="symbols")
        table = table_of(storage.tables.plan, self.tensor)
        is_sparse = storage.tables.variant.skips_zeros and table in storage.tables.sizes.nonzero and not self.per_level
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
        self.is_per_entry = any(chart.block.scaling == "entry" for chart in storage.charts.values())
        is_chain = bool(self.block.grid.positions) and not self.block.grid.loops and not self.term.inner
        is_dense = not (self.totals or self.table or self.summed or self.is_per_entry)
        self.is_outer_product = is_fixed and is_chain and is_dense

    def _lane_symbol(self) -> str | None:
        """A symbol of the head that is large enough, and is the last of as many charts as possible."""
        charts = self.storage.charts
        read = [charts[each.tensor] for each in self.term.operands if each.tensor in charts]
        if self.block.lanes != "none" or any(chart.has_planes for chart in read):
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

    def add(self, outside: Site, parts: Sequence[Part], pending: Pending | None = None) -> None:
        with points(self.term, [outside], None) as (site,):
            site = site.for_term(self.term, self.symbol) if self.symbol else site
            factors = [None if self.is_per_entry else self._factor(site, part) for part in parts]
            for values, at_head in self._heads(site):
                register = self.totals.get((values, site.width))
                is_direct = register is not None and not self.summed
                total = register if register and is_direct else self.builder.variable(0.0, site.width)
                for _, each in self._bindings(at_head, self.summed, {}):
                    if all(may_be_nonzero(each, operand) for operand in self.term.operands):
                        for part, factor in zip(parts, factors):
                            pair = product(self.term, each.binding(part.names), (), factor or self._factor(each, part))
                            total.set(total.get().plus_product(*pair))
                if register is None:
                    self._add_later(at_head, total.get(), pending)
                elif not is_direct:
                    register.set(register.get() + total.get())

    def _add_later(self, site: Site, total: Value, pending: Pending | None) -> None:
        if pending is None or pending.depth != self.builder.depth:
            return self._add_to_memory(site, total)
        place = [site.scalar(index, lane) for index in self.term.head for lane in range(site.width)]
        return pending.add((self.tensor, *place), total, functools.partial(self._add_to_memory, site))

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

    def _factor(self, site: Site, part: Part) -> Value:
        if self.unit is None:
            return part.scale
        exponent = term_exponent(self.term, site.binding(part.names)) - self.unit
        # Where the table is zero, the derivative may be too large for a double.
        if self.table and exponent.type.lanes > 1 and (test := is_present([self.table], site)):
            exponent = test.select(exponent, exponents.OF_ZERO)
        return part.scale * exponents.plain_power(exponent)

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

    def end_level(self, names: Names) -> None:
        if (rest := self.per_level) is None:
            return
        parts = []
        for values in itertools.product(*self._ranges(self.in_head)):
            totals = [total for (own, _), total in self.totals.items() if own == values]
            found = [each.get() if self.block.lanes == "rows" else each.get().across(Value.__add__) for each in totals]
            bound = dict(zip(self.in_head, map(self.builder.const, values)))
            parts.append(Part(bound, functools.reduce(Value.__add__, found)))
            for each in totals:
                each.set(0.0)
        is_summed = self.in_head.keys().isdisjoint(name for index in rest.term.head for name in index.names)
        site = Site(self.storage, rest.block, rest.block.lanes, names)
        if is_summed:
            rest.add(site, parts)
        for part in parts if not is_summed else ():
            rest.add(site.binding(part.names), [part])

    def finish(self) -> None:
        for (values, lanes), total in self.totals.items() if self.per_level is None else ():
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
