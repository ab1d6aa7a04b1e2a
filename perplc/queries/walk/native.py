"""The forest of a call that native code has just finished: the native walker reads its stores where they are."""

from __future__ import annotations

import ctypes
import math

import numpy as np

from perplc.queries.walk.assembler import Assembler
from perplc.queries.walk.forest import Entry, Forest, Instance, Scored, lost_weight
from perplc.queries.walk.searches import Searches
from perplc.queries.walk.traces import Trace
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.native import walk_records as records
from perplc_runtime.native.heap import address_of, set_fields
from perplc_runtime.native.walk_records import DEPTH, TENSOR
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.support.limits import DERIVATION_SIZE, check_memory
from perplc_runtime.weights.wide import Wide

FIRST_ROWS = 1024
ROWS_AT_A_TIME = 1 << 18


class Machine:
    """The walker's records and scratch for one workspace, which only one call has at a time."""

    def __init__(self, searches: Searches, workspace: Workspace) -> None:
        assembler = Assembler(searches, workspace)
        self.walk, self.heap, plan = assembler.walk(), assembler.heap, searches.plan
        self.address = ctypes.addressof(self.walk)
        function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
        self.walk_down = function(workspace.program.addresses["perplc_walk_down"])
        self.list_heaviest = function(workspace.program.addresses["perplc_list_heaviest"])
        self.heads = np.array([term.head.tensor for term in plan.equations])
        ends = [TENSOR + 1 + len(tensor.positions) + len(tensor.sizes) for tensor in plan.tensors]
        self.frame_ends = [
            [ends[each.tensor] for each in term.operands if plan.tensors[each.tensor].source is None][::-1]
            for term in plan.equations
        ]
        self.values = (ctypes.c_int64 * (len(assembler.slots) + 1))()
        self.columns = (ctypes.c_int64 * (len(searches.columns) + 1))()
        self.stack = np.zeros((0, self.walk.frame), np.int64)
        set_fields(self.walk, values=ctypes.addressof(self.values))

    def reserve(self, frames: int) -> None:
        """Make room on the stack for these frames and the children of one more."""
        walk = self.walk
        if frames + walk.most_children >= len(self.stack):
            check_memory(8 * frames * walk.frame, "this derivation")
            stack = np.zeros((frames + walk.most_children + 64, walk.frame), np.int64)
            stack[: len(self.stack)] = self.stack
            self.stack = stack
            set_fields(walk, stack=address_of(stack), stack_capacity=len(stack))


class NativeForest(Forest):
    """Good only while the call's workspace is held. `call` has the searches' columns, and `weight` is the root's."""

    def __init__(self, searches: Searches, call: Encoded, root: Entry, weight: Wide, machine: Machine) -> None:
        super().__init__(searches, call.lengths, root)
        self.machine, self.call = machine, call
        set_fields(machine.walk, columns=ctypes.addressof(machine.columns))
        machine.values[: len(call.lengths)] = list(call.lengths)
        machine.columns[: len(call.columns)] = [address_of(column) for column in call.columns]
        mantissa, shift = math.frexp(weight[0])
        self._weights = {root: [int(mantissa * records.WHOLE), weight[1] + shift]}
        self._room = 0

    def heaviest(self, entry: Entry, count: int) -> list[Scored]:
        machine, walk = self.machine, self.machine.walk
        if count > self._room:
            self._make_room(count)
        machine.stack[0, : TENSOR + len(entry)] = *self._weights[entry], 0, 0, *entry
        walk.wanted = count
        found = machine.list_heaviest(machine.address)
        rows, frames = self._rows[:found].tolist(), machine.stack[1 : 1 + found * walk.most_children].tolist()
        listed = []
        for score, slot in zip(self._scores[:found].tolist(), self._slots[:found].tolist()):
            children = []
            for number, end in enumerate(machine.frame_ends[rows[slot][0]], slot * walk.most_children):
                children.append(child := tuple(frames[number][TENSOR:end]))
                self._weights[child] = frames[number][:DEPTH]
            listed.append((score, Instance(tuple(rows[slot]), tuple(children[::-1]))))
        return listed

    def _make_room(self, count: int) -> None:
        walk, self._room = self.machine.walk, count
        self.machine.reserve(count * walk.most_children)
        self._rows = np.empty((count, walk.width), self.searches.dtype)
        self._scores, self._slots = np.empty(count), np.empty(count, np.int64)
        set_fields(walk, rows=address_of(self._rows), scores=address_of(self._scores), places=address_of(self._slots))

    def first_ties(self) -> Trace | None:
        return self._walk_down(1, None)

    def draw(self, count: int, generator: np.random.Generator) -> list[Trace]:
        if not count:
            return []
        if (rows := self._walk_down(count, generator)) is None:
            raise lost_weight()
        return np.split(rows, np.flatnonzero(self.machine.heads[rows[:, 0]] == self.root[0])[1:])

    def _walk_down(self, count: int, generator: np.random.Generator | None) -> Trace | None:
        """`count` traces, end to end. Native code comes back after each part, which lets an interrupt through."""
        machine, walk, self._room = self.machine, self.machine.walk, 0
        machine.reserve(count)
        machine.stack[:count, : TENSOR + len(self.root)] = *self._weights[self.root], 0, 0, *self.root
        walk.depth, walk.wanted, walk.sampling = count, 0, records.GIVEN_DRAWS if generator else records.BEST
        parts: list[Trace] = []
        size, total = min(ROWS_AT_A_TIME, max(FIRST_ROWS, count * (16 + sum(self.call.lengths)))), 0
        while walk.depth:
            rows, draws = (
                np.empty((size, walk.width), self.searches.dtype),
                generator.random(size) if generator else None,
            )
            set_fields(walk, rows=address_of(rows), row_count=0, row_capacity=size)
            set_fields(walk, draws=0 if draws is None else address_of(draws))
            while (status := machine.walk_down(machine.address)) == records.NEEDS_STACK:
                machine.reserve(2 * walk.depth)
            if status == records.STUCK:
                return None
            parts.append(rows[: walk.row_count])
            if walk.depth:
                DERIVATION_SIZE.check(walk.steps, "a derivation has at least")
                check_memory(total := total + 2 * rows.nbytes, "keeping these derivations")
            size = min(ROWS_AT_A_TIME, 2 * size)
        return np.concatenate(parts)
