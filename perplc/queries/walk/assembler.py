"""Lay a plan's searches out as the records of the native walker, over the stores of one workspace."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import assert_never

import numpy as np

from perplc.queries.walk.searches import Join, Place, Search, Searches
from perplc_ir.affine import LEVEL, Affine, Compute, Item, Let, Loop, Read, Test, axis, length
from perplc_runtime.native import walk_records as records
from perplc_runtime.native.heap import Heap
from perplc_runtime.native.layouts import loop_variables
from perplc_runtime.native.records import Store
from perplc_runtime.native.views import row_major
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.weights.arrays import scale
from perplc_runtime.weights.table import Floats, Integers

NARROW = 200
"""A static table whose exponents are all within this of 0 is stored as plain doubles."""
_RELATIONS = {">=": records.AT_LEAST, "==": records.EQUAL, "!=": records.UNEQUAL}
_OPERATORS = {"*": records.TIMES, "div": records.DIVIDE, "mod": records.MODULO}


class Assembler:
    """The slots of `Walk.values` are the lengths, the entry's indices, and then the other names of one search."""

    def __init__(self, searches: Searches, workspace: Workspace) -> None:
        self.searches, self.workspace = searches, workspace
        self.plan, self.heap = searches.plan, Heap()
        self.rank = max(len(tensor.positions) + len(tensor.sizes) for tensor in self.plan.tensors)
        names = [*map(length, range(len(self.plan.interface.inputs))), *map(axis, range(self.rank))]
        self.slots = {name: slot for slot, name in enumerate(names)}
        self.one = self.heap.copy(np.ones(1))
        self.stores: dict[object, int] = {}

    def walk(self) -> records.Walk:
        """It points into `heap`."""
        numbers = range(len(self.plan.tensors))
        searches = [self.searches.of(number) if number in self.searches.groups else [] for number in numbers]
        blocks = [self.block(number, searches[number]) for number in numbers]
        return records.Walk(
            blocks=self.heap.records(blocks),
            first_index=len(self.plan.interface.inputs),
            frame=records.TENSOR + 1 + self.rank,
            width=self.searches.width,
            is_long=np.dtype(self.searches.dtype).itemsize == 8,
            most_children=max(len(term.operands) for term in self.plan.equations),
        )

    def block(self, number: int, searches: list[Search]) -> records.Block:
        tensor, stored = self.plan.tensors[number], self.searches.bound.tables.keys() | self.workspace.stores.keys()
        live = [search for search in searches if all(child.tensor in stored for child in search.children)]
        rank = len(tensor.positions) + len(tensor.sizes)
        return records.Block(self.heap.records([self.search(search) for search in live]), len(live), rank)

    def search(self, search: Search) -> records.Search:
        moves = [self.item(item) for item in search.nest]
        factors: dict[int, int] = {}
        for join in search.joins:
            moves += [self.join(join, factors), *map(self.item, join.tests)]
        moves[-1].kind = records.LAST_JOIN
        children = [
            records.Child(child.tensor, self.forms(child.indices), len(child.indices), factors[child.operand])
            for child in search.children
        ]
        return records.Search(
            term=search.term,
            mantissa=search.weight[0],
            exponent=search.weight[1],
            moves=self.heap.records(moves),
            children=self.heap.records(children),
            child_count=len(children),
            notes=self.forms(search.notes),
            note_count=len(search.notes),
        )

    def slot(self, name: str) -> int:
        return self.slots.setdefault(name, len(self.slots))

    def forms(self, values: Sequence[Affine], divisors: Sequence[int] = ()) -> int:
        words = [[word for name, c in value.terms for word in (self.slot(name), c)] for value in values]
        forms = [records.Form(v.constant, len(v.terms), self.heap.words(terms)) for v, terms in zip(values, words)]
        for form, divisor in zip(forms, divisors):
            form.divisor = divisor
        return self.heap.records(forms)

    def item(self, item: Item) -> records.Move:
        match item:
            case Test(value, relation):
                return records.Move(_RELATIONS[relation], self.forms([value]))
            case Read(name, number, column, at):
                which = self.searches.columns.index((number, column))
                return records.Move(records.READ, self.forms([at]), slot=self.slot(name), column=which)
            case Loop(name, lower, upper):
                forms = self.forms([bound.value for bound in lower + upper], [bound.divisor for bound in lower + upper])
                return records.Move(records.LOOP, forms, len(lower) + len(upper), self.slot(name), lower=len(lower))
            case Compute(name, operator, left, right):
                return records.Move(_OPERATORS[operator], self.forms([left, right]), slot=self.slot(name))
            case Let():
                raise AssertionError("a search has its lets substituted")
            case _:
                assert_never(item)

    def join(self, join: Join, addresses: dict[int, int]) -> records.Move:
        """`addresses` gains the `Factor` of each operand that this join multiplies by."""
        heap, table = self.heap, join.table
        factors = {place.operand: self.factor(place, join) for place in join.factors}
        if table:
            store = self.static_store(table, table.mantissas, table.exponents)
            factors[join.driver] = records.Factor(store, self.forms([Affine()] * 2), heap.keep(np.arange(join.rows)))
        missing = records.UNROLLED - len(factors)
        ones = (
            [records.Factor(0, 0, heap.keep(np.zeros(join.rows, np.int64)), self.one)] * missing if missing > 0 else []
        )
        first = heap.records([*factors.values(), *ones])
        addresses |= {operand: first + k * ctypes.sizeof(records.Factor) for k, operand in enumerate(factors)}
        return records.Move(
            records.JOIN,
            self.forms(join.keys),
            len(join.keys),
            keys=heap.words([heap.keep(keys) for keys in table.keys] if table else []),
            sizes=heap.words(table.sizes if table else []),
            rows=join.rows,
            slots=heap.words([self.slot(name) for name in join.columns]),
            columns=heap.words([heap.keep(column) for column in join.columns.values()]),
            column_count=len(join.columns),
            factors=first,
            factor_count=len(factors),
        )

    def factor(self, place: Place, join: Join) -> records.Factor:
        tensor, tables = self.plan.tensors[place.tensor], self.searches.bound.tables
        positions = {axis(number): index for number, index in enumerate(place.indices[: len(tensor.positions)])}
        symbols = list(place.indices[len(positions) :])
        if place.tensor in tables:
            strides: Sequence[int] = row_major(tables[place.tensor].shape)
            store, cell = self.static_store(place.tensor, *tables[place.tensor].dense().normalized()), [Affine()]
        else:
            cells = self.workspace.program.cells[place.tensor]
            store, strides = ctypes.addressof(self.workspace.stores[place.tensor]), cells.strides
            if cells.indexed:
                cell = [Affine(), *(symbols[number] for number in cells.outer)]
                symbols = [index for number, index in enumerate(symbols) if number not in cells.outer]
            else:
                assert tensor.layout is not None
                loops = (value.substitute({LEVEL: tensor.layout.level}) for value in loop_variables(tensor.layout))
                cell = [value.substitute(positions) for value in (tensor.layout.level, *loops)]
        offset = sum((at * stride for at, stride in zip(symbols, strides)), Affine())
        offsets = np.zeros(join.rows, np.int64)
        for name, column in join.columns.items():
            offsets += offset.coefficient(name) * column
        start = offset.substitute(dict.fromkeys(join.columns, Affine()))
        return records.Factor(store, self.forms([start, *cell]), self.heap.keep(offsets))

    def static_store(self, key: object, mantissas: Floats, exponents: Integers) -> int:
        if key not in self.stores:
            is_wide = bool(np.abs(exponents).max(initial=0) > NARROW)
            weights = mantissas if is_wide else scale(mantissas, exponents)
            powers = exponents if is_wide else np.zeros(1, np.int64)
            addresses = (self.heap.keep(np.ascontiguousarray(array)) for array in (weights, powers))
            self.stores[key] = self.heap.record(Store(*addresses, wide=is_wide))
        return self.stores[key]
