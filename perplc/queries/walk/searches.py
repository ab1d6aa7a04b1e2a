"""Turn each term of a bound plan into a search that lists its instances for a given entry.

    search = nest join...

The entry's indices are called `affine.axis(0)`, ..., symbols included. The nest finds the positions and the symbols
that are read from an input. Each join then binds some of the summed symbols, to the entries of a sparse table or to all
their values, and multiplies by the operands that this completes. Both walkers follow the same searches in the same
order, so they break ties alike and turn one seed into the same samples.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, assert_never

import numpy as np

from perplc.planner.equations import groups
from perplc.planner.nests import write_nests
from perplc.planner.terms import as_affine, bindings
from perplc.planner.zones import at_access, symbol_tests, tensor_zone, term_zone
from perplc.queries.walk.traces import Layout
from perplc.queries.walk.weights import Lookup, Sorted
from perplc_ir.affine import INTEGER, LEVEL, Affine, Bound, Compute, Item, Let, Loop, Nest, Read, Test, axis, length
from perplc_ir.plan import Access, Term, read_columns
from perplc_runtime.binding.bound import BoundPlan
from perplc_runtime.static.arithmetic import SUM
from perplc_runtime.weights.table import Integers, Table
from perplc_runtime.weights.wide import Wide

DENSE_SHARE = 0.25
"""A table with at least this share of its entries is read as dense, however it is stored."""


class Place(NamedTuple):
    """The entry that a term's operand of this number reads: its positions, then its symbols."""

    operand: int
    tensor: int
    indices: tuple[Affine, ...]


class Join(NamedTuple):
    """Give the names in `columns` the values of each row in turn, multiply by `factors`, and keep what passes `tests`.

    With a `table`, the rows are those of its entries that are at `keys`, and multiply too, as the operand `driver`.
    """

    columns: dict[str, Integers]
    rows: int
    factors: tuple[Place, ...] = ()
    tests: tuple[Test, ...] = ()
    table: Sorted | None = None
    keys: tuple[Affine, ...] = ()
    driver: int = -1


class Search(NamedTuple):
    """`children` are the operands that have terms of their own, and `notes` the rest of the trace's row.

    The last join has no test.
    """

    term: int
    weight: Wide
    nest: Nest
    joins: tuple[Join, ...]
    children: tuple[Place, ...]
    notes: tuple[Affine, ...]


class Searches:
    """The searches of each tensor, made on first use. `width` is the length of a trace's rows."""

    def __init__(self, bound: BoundPlan) -> None:
        self.bound, self.plan = bound, bound.plan
        plan = bound.plan
        self.groups = {
            tensor: number for number, group in enumerate(groups(plan.equations, plan.kept)) for tensor in group.tensors
        }
        self._terms: dict[int, list[int]] = defaultdict(list)
        for number, term in enumerate(plan.equations):
            self._terms[term.head.tensor].append(number)
        self.layout = Layout(plan)
        self.width, self.dtype = self.layout.width, self.layout.dtype
        self._made: dict[int, list[Search]] = {}
        self._lookups: dict[int, Lookup] = {}
        self._sorted: dict[object, Sorted] = {}
        self._counts: dict[int, int] = {}

    def of(self, tensor: int) -> list[Search]:
        """Terms that could close a cycle come last, so that a tie seldom leads into one."""
        if tensor not in self._made:
            numbers = sorted(self._terms[tensor], key=lambda number: self._may_stay(self.plan.equations[number]))
            self._made[tensor] = [self._search(number) for number in numbers if self._is_live(number)]
        return self._made[tensor]

    @cached_property
    def columns(self) -> tuple[tuple[int, int], ...]:
        """The plan's `read_columns`, and then any that only a search reads, since it starts from the head."""
        blocks = (number for number in self.groups if self.plan.tensors[number].stage == "input")
        items = (item for number in blocks for search in self.of(number) for item in search.nest)
        own = sorted((item.input, item.column) for item in items if isinstance(item, Read))
        return tuple(dict.fromkeys([*read_columns(self.plan), *own]))

    @cached_property
    def record(self) -> np.dtype[Any]:
        return self.layout.record(self.bound.size)

    def lookup(self, tensor: int) -> Lookup:
        """For a static tensor."""
        if tensor not in self._lookups:
            self._lookups[tensor] = Lookup(self.bound.tables[tensor])
        return self._lookups[tensor]

    def _count(self, tensor: int) -> int:
        if tensor not in self._counts:
            self._counts[tensor] = self.bound.tables[tensor].count_nonzero()
        return self._counts[tensor]

    def _is_live(self, number: int) -> bool:
        operands = self.plan.equations[number].operands
        return all(self._count(operand.tensor) for operand in operands if operand.tensor in self.bound.tables)

    def _may_stay(self, term: Term) -> bool:
        """Whether an operand can be in the head's own group and level."""
        tensors = self.plan.tensors

        def level(access: Access) -> Affine:
            layout = tensors[access.tensor].layout
            return at_access(layout.level, access) if layout else Affine()

        own = [operand for operand in term.operands if self.groups[operand.tensor] == self.groups[term.head.tensor]]
        return any(term_zone(term, tensors).maximum(level(operand) - level(term.head)) >= 0 for operand in own)

    def _search(self, number: int) -> Search:
        plan, term = self.plan, self.plan.equations[number]
        values, nest = self._nest(term)
        places = [
            Place(place, operand.tensor, tuple(index.substitute(values) for index in _indices(operand)))
            for place, operand in enumerate(term.operands)
        ]
        sizes = {name: self.bound.size(size) for name, size in term.symbols if name not in values}
        tests = [
            replace(test, value=test.value.substitute(values)) for test in term.tests if _is_on_symbols(test, term)
        ]
        joins = [join for join in self._joins(sizes, places, tests) if join.columns or join.table or any(join[2:4])]
        joins += [Join({}, 1)] * (not joins or bool(joins[-1].tests))
        children = tuple(place for place in places if plan.tensors[place.tensor].source is None)
        notes = tuple(value.substitute(values) for value in self.layout.columns[number])
        mantissas, exponents = Table((1,), *SUM.numbers([term.weight])).normalized()
        return Search(number, (mantissas.item(), exponents.item()), nest, tuple(joins), children, notes)

    def _nest(self, term: Term) -> tuple[dict[str, Affine], Nest]:
        """What the entry makes of the term's variables, and the loops for the other positions."""
        tensors = self.plan.tensors
        values = {LEVEL: Affine()}
        variables = {name for name, _ in term.positions + term.symbols} | {read.name for read in term.reads}
        items: list[Item] = []
        for number, index in enumerate(_indices(term.head)):
            gap = index.substitute(values) - Affine.of(axis(number))
            if name := next((name for name in gap.names if name in variables), None):
                values[name] = Affine.of(name) - gap * gap.coefficient(name)
            else:
                items.append(Test(gap, "=="))
        if tensors[term.head.tensor].stage != "input":
            return values, tuple(items)
        outer = [name for name, _ in term.positions if name in values]
        cells, sums = write_nests(term_zone(term, tensors), Affine(), outer, bindings(term), symbol_tests(term))
        for item in cells + sums:
            items += _given(item, values)
        items += self._symbol_ranges(term, values)
        support = tensor_zone(tensors[term.head.tensor], tensors[term.head.tensor].support)
        known = {*support.inputs, *map(length, range(len(self.plan.interface.inputs)))}

        def is_implied(item: Item) -> bool:
            if not isinstance(item, Test) or item.relation == "!=" or not known.issuperset(item.value.names):
                return False
            return support.implies(item.value) and (item.relation == ">=" or support.implies(-item.value))

        return values, tuple(item for item in dict.fromkeys(items) if not is_implied(item))

    def _symbol_ranges(self, term: Term, values: dict[str, Affine]) -> Iterator[Test]:
        """A column holds other things at nodes of other variants, and those must never index a table."""
        read = {read.name for read in term.reads if read.input != INTEGER} - values.keys()
        for operand in term.operands:
            for index, size in zip(operand.symbols, self.plan.tensors[operand.tensor].sizes):
                if index in read:
                    yield Test(-as_affine(index) + (self.bound.size(size) - 1))

    def _joins(self, sizes: dict[str, int], places: list[Place], tests: list[Test]) -> Iterator[Join]:
        """Sparse tables go first, the most selective leading. `sizes` has the symbols that are still to be bound."""

        def is_known(value: Affine) -> bool:
            return sizes.keys().isdisjoint(value.names)

        def expected_rows(place: Place) -> float:
            shape = self.bound.tables[place.tensor].shape
            return self._count(place.tensor) / math.prod(n for n, at in zip(shape, place.indices) if is_known(at))

        sparse = [place for place in places if self._is_sparse(place.tensor)]
        places = [place for place in places if place not in sparse]
        join = Join({}, 1)
        while True:
            sizes = {name: size for name, size in sizes.items() if name not in join.columns}
            factors = tuple(place for place in places if all(map(is_known, place.indices)))
            ready = tuple(test for test in tests if is_known(test.value))
            yield join._replace(factors=factors, tests=ready)
            places, tests = [p for p in places if p not in factors], [test for test in tests if test not in ready]
            if sparse:
                sparse.remove(driver := min(sparse, key=expected_rows))
                join = self._scan(driver, [is_known(index) for index in driver.indices])
            elif sizes:
                name, size = next(iter(sizes.items()))
                join = Join({name: np.arange(size)}, size)
            else:
                return

    def _is_sparse(self, tensor: int) -> bool:
        table = self.bound.tables.get(tensor)
        return table is not None and self._count(tensor) < DENSE_SHARE * math.prod(table.shape)

    def _scan(self, place: Place, known: list[bool]) -> Join:
        axes = tuple(number for number, is_known in enumerate(known) if is_known)
        firsts = tuple(number if known[number] else place.indices.index(at) for number, at in enumerate(place.indices))
        if (key := (place.tensor, axes, firsts)) not in self._sorted:
            coordinates, mantissas, exponents = self.bound.tables[place.tensor].entries()
            kept = (coordinates == coordinates[:, list(firsts)]).all(axis=1)
            shape = self.bound.tables[place.tensor].shape
            self._sorted[key] = Sorted(Table(shape, mantissas[kept], exponents[kept], coordinates[kept]), axes)
        table = self._sorted[key]
        columns = {at.names[0]: table.columns[k] for k, at in enumerate(place.indices) if not known[k]}
        keys = tuple(place.indices[number] for number in axes)
        return Join(columns, table.count, table=table, keys=keys, driver=place.operand)


def _indices(access: Access) -> tuple[Affine, ...]:
    return (*access.positions, *map(as_affine, access.symbols))


def _is_on_symbols(test: Test, term: Term) -> bool:
    return any(name in test.value.names for name, _ in term.symbols)


def _given(item: Item, values: dict[str, Affine]) -> list[Item]:
    """An item of a nest in which some names have `values` already: what would bind one of those tests it instead."""
    match item:
        case Test(value, relation):
            return [Test(value.substitute(values), relation)]
        case Let(name, value) if name in values:
            return [Test(value.substitute(values) - values[name], "==")]
        case Let(name, value):
            values[name] = value.substitute(values)
            return []
        case Read() | Compute() if item.name in values:
            seen = f"{item.name} found"
            return [*_given(replace(item, name=seen), values), Test(Affine.of(seen) - values[item.name], "==")]
        case Read(name, number, column, at):
            return [Read(name, number, column, at.substitute(values))]
        case Compute(name, operator, left, right):
            return [Compute(name, operator, left.substitute(values), right.substitute(values))]
        case Loop(name, lower, upper):
            lows, highs = ([Bound(each.substitute(values), by) for each, by in side] for side in (lower, upper))
            if name not in values:
                return [Loop(name, tuple(lows), tuple(highs))]
            above = [Test(values[name] * by + (by - 1) - low) for low, by in lows]
            return [*above, *(Test(high - values[name] * by) for high, by in highs)]
        case _:
            assert_never(item)
