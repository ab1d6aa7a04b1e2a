"""Lay searches out as the records of the native walker, and run it over the stores of a finished call."""

from __future__ import annotations

import ctypes
import math
import weakref
from collections.abc import Sequence
from typing import assert_never

import numpy as np

from perplc.queries.walk.forest import Entry
from perplc.queries.walk.searches import Join, Place, Search, Searches
from perplc.queries.walk.traces import Trace
from perplc_ir.affine import LEVEL, Affine, Item, Let, Loop, Read, Test, axis, length
from perplc_runtime.bound import Encoded
from perplc_runtime.limits import DERIVATION_SIZE, check_memory
from perplc_runtime.native import walk_records as records
from perplc_runtime.native.heap import Heap, address_of, set_fields
from perplc_runtime.native.layouts import loop_variables
from perplc_runtime.native.records import Store
from perplc_runtime.native.views import row_major
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.table import Floats, Integers
from perplc_runtime.wide import Wide

NARROW = 200
"""A static table whose exponents are all within this of 0 is stored as plain doubles."""
FIRST_ROWS = 1024
ROWS_AT_A_TIME = 1 << 18
_RELATIONS = {">=": records.AT_LEAST, "==": records.EQUAL, "!=": records.UNEQUAL}


class NativeWalker:
    """Records hold the addresses of a workspace's stores, and scratch; so each workspace gets its own."""

    def __init__(self, searches: Searches, columns: Sequence[tuple[int, int]]) -> None:
        self.searches, self.columns = searches, columns
        self.heads = np.array([term.head.tensor for term in searches.plan.equations])
        self._machines: weakref.WeakKeyDictionary[Workspace, _Machine] = weakref.WeakKeyDictionary()

    def walk(
        self,
        workspace: Workspace,
        call: Encoded,
        root: Entry,
        weight: Wide,
        count: int,
        generator: np.random.Generator | None,
    ) -> list[Trace]:
        """`count` draws, or with no generator the best derivation; or nothing, if a tie led round a cycle."""
        if workspace not in self._machines:
            self._machines[workspace] = _Assembler(self, workspace).machine()
        machine = self._machines[workspace]
        trace = machine.run(call, root, weight, count, generator)
        if trace is None or count <= 1:
            return [] if trace is None else [trace][:count]
        return np.split(trace, np.flatnonzero(self.heads[trace[:, 0]] == root[0])[1:])


class _Machine:
    def __init__(self, walk: records.Walk, heap: Heap, address: int, slots: int, columns: int) -> None:
        self.walk, self.heap = walk, heap
        self.step = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(address)
        self.values, self.columns = (ctypes.c_int64 * slots)(), (ctypes.c_int64 * (columns + 1))()
        self.stack = np.zeros((0, walk.frame), np.int64)
        set_fields(walk, values=ctypes.addressof(self.values), columns=ctypes.addressof(self.columns))

    def run(
        self, call: Encoded, root: Entry, weight: Wide, count: int, generator: np.random.Generator | None
    ) -> Trace | None:
        """The traces, end to end. Native code comes back after each part, which lets an interrupt through."""
        walk = self.walk
        self.values[: len(call.lengths)] = list(call.lengths)
        self.columns[: len(call.columns)] = [address_of(column) for column in call.columns]
        mantissa, shift = math.frexp(weight[0])
        walk.depth, walk.steps, walk.sampling = 0, 0, generator is not None
        self._reserve(count)
        fraction = int(mantissa * records.WHOLE)
        self.stack[:count, : records.TENSOR + len(root)] = fraction, weight[1] + shift, 0, 0, *root
        walk.depth = count
        parts: list[Trace] = []
        size, total = min(ROWS_AT_A_TIME, max(FIRST_ROWS, count * (16 + sum(call.lengths)))), 0
        while walk.depth:
            rows = np.empty((size, walk.width), np.int32)
            set_fields(walk, rows=address_of(rows), row_count=0, row_capacity=size)
            if generator is not None:
                set_fields(walk, draws=address_of(draws := generator.random(size)))  # noqa: F841 (keeps it alive)
            while (status := self.step(ctypes.addressof(walk))) == records.NEEDS_STACK:
                self._reserve(2 * walk.depth)
            if status == records.STUCK:
                return None
            parts.append(rows[: walk.row_count].copy() if 2 * walk.row_count < size else rows[: walk.row_count])
            if walk.depth:
                DERIVATION_SIZE.check(walk.steps, "a derivation has at least")
                check_memory(total := total + 2 * rows.nbytes, "keeping these derivations")
            size = min(ROWS_AT_A_TIME, 2 * size)
        return parts[0] if len(parts) == 1 else np.concatenate([np.zeros((0, walk.width), np.int32), *parts])

    def _reserve(self, frames: int) -> None:
        walk = self.walk
        if frames + walk.most_children >= len(self.stack):
            check_memory(8 * frames * walk.frame, "this derivation")
            stack = np.zeros((frames + walk.most_children + 64, walk.frame), np.int64)
            stack[: walk.depth] = self.stack[: walk.depth]
            self.stack = stack
            set_fields(walk, stack=address_of(stack), stack_capacity=len(stack))


class _Assembler:
    """The slots of `Walk.values` are the lengths, the entry's indices, and then the other names of one search."""

    def __init__(self, walker: NativeWalker, workspace: Workspace) -> None:
        self.searches, self.columns, self.workspace = walker.searches, walker.columns, workspace
        self.plan, self.heap = walker.searches.plan, Heap()
        self.rank = max(len(tensor.positions) + len(tensor.sizes) for tensor in self.plan.tensors)
        names = [*map(length, range(len(self.plan.interface.inputs))), *map(axis, range(self.rank))]
        self.slots = {name: slot for slot, name in enumerate(names)}
        self.stores: dict[object, int] = {}

    def machine(self) -> _Machine:
        numbers = range(len(self.plan.tensors))
        searches = [self.searches.of(number) if number in self.searches.groups else [] for number in numbers]
        blocks = [self.block(number, searches[number]) for number in numbers]
        walk = records.Walk(
            blocks=self.heap.records(blocks),
            first_index=len(self.plan.interface.inputs),
            frame=records.TENSOR + 1 + self.rank,
            width=self.searches.width,
            most_children=max(len(term.operands) for term in self.plan.equations),
        )
        address = self.workspace.program.addresses["perplc_walk_down"]
        return _Machine(walk, self.heap, address, len(self.slots), len(self.columns))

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

    def forms(self, values: Sequence[Affine]) -> int:
        words = [[word for name, c in value.terms for word in (self.slot(name), c)] for value in values]
        forms = [records.Form(v.constant, len(v.terms), self.heap.words(terms)) for v, terms in zip(values, words)]
        return self.heap.records(forms)

    def item(self, item: Item) -> records.Move:
        match item:
            case Test(value, relation):
                return records.Move(_RELATIONS[relation], self.forms([value]))
            case Read(name, number, column, at):
                which = self.columns.index((number, column))
                return records.Move(records.READ, self.forms([at]), slot=self.slot(name), column=which)
            case Loop(name, lower, upper):
                forms = self.forms([bound.value for bound in lower + upper])
                return records.Move(records.LOOP, forms, len(lower) + len(upper), self.slot(name), lower=len(lower))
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
        first = heap.records(list(factors.values()))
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
        if place.tensor in tables:
            strides: Sequence[int] = row_major(tables[place.tensor].shape)
            store, cell = self.static_store(place.tensor, *tables[place.tensor].dense().normalized()), [Affine()]
        else:
            assert tensor.layout is not None
            strides = self.workspace.program.cells[place.tensor].strides
            store = ctypes.addressof(self.workspace.stores[place.tensor])
            loops = (value.substitute({LEVEL: tensor.layout.level}) for value in loop_variables(tensor.layout))
            cell = [value.substitute(positions) for value in (tensor.layout.level, *loops)]
        offset = sum((at * stride for at, stride in zip(place.indices[len(positions) :], strides)), Affine())
        offsets = np.zeros(join.rows, np.int64)
        for name, column in join.columns.items():
            offsets += offset.coefficient(name) * column
        start = offset.substitute(dict.fromkeys(join.columns, Affine()))
        return records.Factor(store, self.forms([start, *cell]), self.heap.keep(offsets))

    def static_store(self, key: object, mantissas: Floats, exponents: Integers) -> int:
        if key not in self.stores:
            is_wide = bool(np.abs(exponents).max(initial=0) > NARROW)
            weights = mantissas if is_wide else np.ldexp(mantissas, exponents.astype(np.int32))
            powers = exponents if is_wide else np.zeros(1, np.int64)
            addresses = (self.heap.keep(np.ascontiguousarray(array)) for array in (weights, powers))
            self.stores[key] = self.heap.record(Store(*addresses, wide=is_wide))
        return self.stores[key]
