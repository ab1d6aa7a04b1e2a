"""The body that computes whole cells in registers: every term of their block, then the exponent, then one store."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from perplc.codegen.fused import exponents
from perplc.codegen.fused.charts import Plane, flat_index
from perplc.codegen.fused.exponents import OF_ZERO, Range, largest_of
from perplc.codegen.fused.frame import loop_range
from perplc.codegen.fused.ir import Value, Variable
from perplc.codegen.fused.products import Slot, Target, add_products, instances, is_present, slots_of, targets
from perplc.codegen.fused.sites import Site
from perplc.codegen.fused.terms import Term, Unsupported
from perplc_ir.affine import Loop, item_expressions

Factor = Callable[[Term, Site], Value | None]
Terms = Mapping[Term, Value | None]
"""Each term, with the test for whether it applies, or None if it is known to."""


@contextlib.contextmanager
def points(term: Term, sites: Sequence[Site], applies: Value | None) -> Iterator[list[Site]]:
    """Open the term's loops and tests, which the sites share, and give the sites inside them."""
    builder, sites = sites[0].storage.builder, [site.for_term(term) for site in sites]
    with contextlib.ExitStack() as stack:
        if applies is not None:
            stack.enter_context(builder.when(applies))
        for item in term.inner:
            if isinstance(item, Loop):
                ends = hull(item, sites[0], sites[-1], sites[0].width - 1 if sites[0].lanes == "run" else 0)
                counter = stack.enter_context(builder.loop(*ends))
                sites = [site.binding({item.name: counter}) for site in sites]
            elif sites[0].slope(item.value) == 0:
                stack.enter_context(builder.when(holds(sites[0].scalar(item.value), item.relation)))
            else:
                tests = [holds(site.vector(item.value), item.relation) for site in sites]
                sites = [
                    replace(site, mask=test & site.mask if site.mask else test) for site, test in zip(sites, tests)
                ]
        yield sites


def hull(loop: Loop, first: Site, last: Site, lanes: int) -> tuple[Value, Value]:
    """The values that a loop takes for any cell from the first site's to this many past the last site's."""
    builder, run = first.storage.builder, first.block.grid.run
    low, high = loop_range(builder, loop, first.named)
    if run is None or not any(value.coefficient(run) for value in item_expressions(loop)):
        return low, high
    other_low, other_high = loop_range(builder, loop, last.binding({run: last.names[run] + lanes}).named)
    return low.min(other_low), high.max(other_high)


def holds(value: Value, relation: str) -> Value:
    return value >= 0 if relation == ">=" else value.equals(0) if relation == "==" else value.differs(0)


def term_exponent(term: Term, site: Site) -> Value:
    found = [exponent for operand in term.operands if (exponent := site.exponent(operand)) is not None]
    if len(found) > exponents.MOST_MANTISSAS:
        raise Unsupported("a step multiplies too many charts")
    return functools.reduce(Value.__add__, found, site.storage.builder.const(0.0))


class Cell:
    """The sums of one site. `units` has the exponent that each is relative to."""

    def __init__(self, site: Site, range_: Range) -> None:
        self.site, self.range, self.builder = site, range_, site.storage.builder
        self.chart = site.storage.charts[site.block.number]
        self.sums = {slot: self.builder.variable(0.0, site.width) for slot in slots_of(site)}
        self.units: dict[Slot | None, Value] = {}
        self.is_per_entry = site.block.scaling == "entry"
        self.has_one_exponent = site.lanes == "symbols" and not self.is_per_entry
        self.exponent_lanes = 1 if self.has_one_exponent else site.width

    def group(self, slot: Slot) -> Slot | None:
        """What names the exponent of a slot."""
        return slot if self.is_per_entry else None

    def exponents_of(self, term: Term, site: Site) -> Iterator[tuple[Slot | None, Value]]:
        if not self.is_per_entry:
            yield None, term_exponent(term, site)
            return
        for slot, target in targets(term, site).items():
            yield from ((slot, self._exponent(term, target._replace(site=each))) for each in instances(term, target))

    def _exponent(self, term: Term, target: Target) -> Value:
        """A lane that adds nothing must not raise the exponent of its sum."""
        exponent = term_exponent(term, target.site)
        test = is_present(term.operands, *target) if self.is_per_entry else None
        return test.select(exponent, OF_ZERO) if test else exponent

    def factor(self, term: Term, shared: Factor | None, slot: Slot, target: Target) -> Value | None:
        if not self.units:
            return shared(term, target.site) if shared else None
        exponent, unit = self._exponent(term, target), self.units[self.group(slot)]
        return None if exponent is unit else exponents.power_of_two(exponent, unit)

    def normalize(self, may_have_clamped: bool) -> None:
        """A run of cells always pays for this. A chain tests first, which keeps it off the path from cell to cell."""
        sums = {slot: variable.get() for slot, variable in self.sums.items()}
        tested = self._in_vectors([*sums.values()])
        if may_have_clamped:
            self.range.note_sums(tested)
        if self.site.block.grid.loops and self.site.lanes != "symbols":
            self.units = self._rescale(sums, lambda unit, largest: unit)
            return
        units = {group: self.builder.variable(unit, self.exponent_lanes) for group, unit in self.units.items()}
        largest = largest_of(tested if self.is_per_entry else [*sums.values()])
        if self.is_per_entry:
            least = exponents.least_nonzero(self.builder.const(1.0), tested)
            is_due = ((least < exponents.SMALL) | (largest > exponents.LARGE)).any()
        elif self.site.lanes == "symbols":
            is_due = (largest > exponents.LARGE).any() | ~(largest >= exponents.SMALL).any()
        else:
            is_due = exponents.is_extreme(largest).any()
        with self.builder.when(is_due, is_rare=True):
            for group, unit in self._rescale(sums, lambda unit, largest: (largest > 0).select(unit, OF_ZERO)).items():
                units[group].set(unit)
        self.units = {group: variable.get() for group, variable in units.items()}

    def _in_vectors(self, sums: list[Value]) -> list[Value]:
        """Many scalars are tested faster as vectors. The last may repeat some."""
        width = self.site.storage.width
        if self.site.width > 1 or len(sums) < 2 * width:
            return sums
        starts = (min(start, len(sums) - width) for start in range(0, len(sums), width))
        return [self.builder.vector(sums[start : start + width]).broadcast(width) for start in starts]

    def _rescale(self, sums: Mapping[Slot, Value], adjust: Callable[[Value, Value], Value]) -> dict[Slot | None, Value]:
        units = {}
        for group, unit in self.units.items():
            members = [slot for slot in sums if self.group(slot) == group]
            largest = largest_of([sums[slot] for slot in members])
            if self.has_one_exponent:
                largest = largest.across(Value.max)
            scale, shift = exponents.normalizer(largest)
            for slot in members:
                self.sums[slot].set(sums[slot] * scale)
            units[group] = adjust(unit + shift, largest)
        return units

    def store(self, with_exponents: bool) -> None:
        for slot, variable in self.sums.items():
            self._put(self.chart.mantissas, slot, variable.get().broadcast(self.site.width))
        for group, unit in self.units.items() if with_exponents else ():
            self._put(self.chart.exponents, group or (), unit.broadcast(self.exponent_lanes))

    def _put(self, plane: Plane, slot: Slot, value: Value) -> None:
        entry = flat_index(self.builder, [*map(self.builder.const, slot)], self.chart.shape[: len(slot)])
        if self.site.block.is_transient:
            self.chart.current[plane, int(entry.constant or 0)] = value
            return
        self.chart.memory(plane).store(self.chart.index(plane, self.site.names, entry), value)
        if self.chart.recent:
            self.chart.recent[plane, 0, int(entry.constant or 0)].set(value)


def compute_cells(
    sites: Sequence[Site], terms: Terms, range_: Range, shared: Factor | None = None, peak: Variable | None = None
) -> None:
    """If the cells have no exponents of their own, `shared` gives the factors. `peak` gets the largest mantissa."""
    cells = [Cell(site, range_) for site in sites]
    has_own_exponents = shared is None and sites[0].block.scaling != "none"
    may_clamp = _choose_units(cells, terms) if has_own_exponents else False
    for term, applies in terms.items():
        with points(term, sites, applies) as inside:
            for cell, site in zip(cells, inside):
                add_products(term, site, cell.sums, functools.partial(cell.factor, term, shared), cell.is_per_entry)
    for cell in cells:
        if has_own_exponents and not sites[0].block.borrows_exponents:
            cell.normalize(may_clamp)
        cell.store(has_own_exponents)
    if peak is not None and not sites[0].block.is_transient:
        peak.set(peak.get().max(largest_of([each.get() for cell in cells for each in cell.sums.values()])))


def _choose_units(cells: Sequence[Cell], terms: Terms) -> bool:
    """Give each sum the largest exponent of its terms. Tell whether any sum has terms with different ones."""
    builder, sites = cells[0].builder, [cell.site for cell in cells]
    groups = [*dict.fromkeys(map(cells[0].group, cells[0].sums))]
    certain: list[dict[Slot | None, list[Value]]] = [{group: [] for group in groups} for _ in cells]
    is_plain = {term: applies is None and not term.inner for term, applies in terms.items()}
    has_products = any(sum(sites[0].storage.is_scaled(each.tensor) for each in term.operands) > 1 for term in terms)
    for term in filter(is_plain.get, terms):
        for cell, found in zip(cells, certain):
            for group, exponent in cell.exponents_of(term, cell.site.for_term(term)):
                found[group].append(exponent)
    for cell, found in zip(cells, certain):
        floor = [builder.const(OF_ZERO)]
        cell.units = {
            group: largest_of([*dict.fromkeys(each)] + floor * (has_products or not each))
            for group, each in found.items()
        }
    if not all(is_plain.values()):
        lanes = cells[0].exponent_lanes
        units = [{group: builder.variable(unit, lanes) for group, unit in cell.units.items()} for cell in cells]
        for term in (term for term in terms if not is_plain[term]):
            with points(term, sites, terms[term]) as inside:
                for cell, site, own in zip(cells, inside, units):
                    for group, exponent in cell.exponents_of(term, site):
                        own[group].set(own[group].get().max(exponent))
        for cell, own in zip(cells, units):
            cell.units = {group: variable.get() for group, variable in own.items()}
    for cell in cells if has_products else ():
        cell.range.note_exponent(largest_of([*cell.units.values()]))
    return has_products or not all(is_plain.values()) or any(len({*each}) > 1 for each in certain[0].values())
