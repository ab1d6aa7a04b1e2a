"""Run calls in one tier: check them, give native code the memory that it asks for, and explain its failures."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NoReturn

import numpy as np

from perplc_ir.nodes import NamedTuple
from perplc_runtime.binding.bound import BadWeight, Encoded, RowColumn
from perplc_runtime.inputs.stacks import CallStack, TableStack
from perplc_runtime.native import records
from perplc_runtime.native.heap import set_fields
from perplc_runtime.native.packing import Packing, column_words, listed_words, stacked_words
from perplc_runtime.native.program import TierProgram
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.support.errors import OUT_OF_RANGE, UNSOLVED, DataError, LimitError, NumericError
from perplc_runtime.support.limits import MEMORY, check_memory
from perplc_runtime.weights.table import Floats, Integers, Table

NOT_RUN = -1
UNCOUNTED = 1e300
SMALL = 1 << 20
"""Less memory than this is not worth looking the limit up for."""
TAKEN, STOP, STATUSES = range(ctypes.sizeof(records.Batch) // 8, ctypes.sizeof(records.Batch) // 8 + 3)


class CheckFailed(Exception):
    """Checked mode caught native code out of bounds or reading poison: a fault in perplc, never in the program."""


class Question(NamedTuple):
    """What native code is to do with each call of a batch, in place of copying its outputs.

    `query` is the address of a `records.Query`. `enter` is told of each workspace before that runs any call, and gives
    what to do when the query needs room there. Calls have a column of each of `column_inputs`, if that is given.
    `into` has arrays for adjoints, by tensor, and one that `is_log` gets the derivative by the logarithms.
    """

    query: int
    margin: int
    enter: Callable[[Workspace], Callable[[], None]] | None = None
    column_inputs: list[int] | None = None
    into: Mapping[int, RowColumn] = MappingProxyType({})


class Batch:
    """Calls and their results, in one array: a `records.Batch`, then all that it points to, in its order.

    A short call spends most of its time here, so this makes as few calls of its own as it can.
    """

    def __init__(
        self,
        program: TierProgram,
        packing: Packing,
        calls: Sequence[Encoded],
        margin: int,
        question: Question | None = None,
    ) -> None:
        if question:
            columns = packing.column_inputs if question.column_inputs is None else question.column_inputs
            packing, margin = packing._replace(column_inputs=columns, weights=1, exponents=1), question.margin
        self.program, self.packing, self.calls, self.question = program, packing, calls, question
        self.count = count = len(calls)
        self.is_crowded = False
        given = stacked_words(calls, packing) if type(calls) is CallStack else listed_words(calls, packing)
        order, width = STATUSES + count, packing.inputs + packing.table_words + len(packing.column_inputs)
        self._exponents = exponents = order + count * (1 + width)
        weights = exponents + count * packing.exponents
        size = weights + count * packing.weights
        if size > SMALL:
            check_memory(8 * size, "the results of this batch")
        self.words = words = np.empty(size, np.int64)
        self.address = at = words.__array_interface__["data"][0]
        words[:STATUSES] = (
            *(count, at + 8 * TAKEN, at + 8 * STOP, at + 8 * STATUSES, at + 8 * order, at + 8 * (order + count)),
            *(at + 8 * exponents, at + 8 * weights, width, packing.exponents, packing.weights, margin),
            *((1, question.query, 0, 0) if question else (0, 0, 0, 0)),
        )
        words[STATUSES:order] = NOT_RUN
        words[order:exponents] = given
        self.statuses = words[STATUSES:order]
        self._weights = words[weights:].view(np.float64)
        for number, column in question.into.items() if question else ():
            described = column_words(column, count, len(program.bound.plan.tensors[number].sizes))
            start = packing.inputs + packing.places[number]
            words[order + count : exponents].reshape(count, width)[:, start : start + described.shape[1]] = described

    def cancel(self) -> None:
        self.words[TAKEN], self.words[STOP] = self.count, 1

    def drive(self, workspace: Workspace, sharers: int = 1) -> None:
        """Run calls until none is left. One that is too large for a share of the memory is marked, and left.

        A question cannot leave one, since later calls may be waiting for it. The batch then stops, and `is_crowded`.
        """
        run = workspace.run
        make_room = self.question.enter(workspace) if self.question and self.question.enter else None
        run.call, run.limit, limit = -1, SMALL, None
        while status := self.program.run_batch(workspace.address, self.address):
            if status == records.NEEDS_MEMORY:
                workspace.resize_arena(int(run.needed))
            elif status == records.NEEDS_KNOT_MEMORY:
                workspace.grow_knot()
            elif status == records.NEEDS_ROOM and make_room:
                make_room()
            elif status == records.STOPPED:
                return
            elif status != records.TOO_LARGE:
                _fail(status)
            elif limit is None:
                limit = min(MEMORY.value, 16 * records.CELL)
                run.limit = limit // sharers
            elif sharers > 1 and self.question:
                self.is_crowded = True
                self.cancel()
                return
            elif sharers > 1:
                self.statuses[run.call], run.call = status, -1
            else:
                amount, subject = run.needed, "this input needs"
                if amount >= UNCOUNTED:
                    amount, subject = _extrapolate(workspace, self.calls[run.call].lengths), "this input needs about"
                raise LimitError(f"{MEMORY.complaint(max(amount, limit + 1), subject)}; {MEMORY.advice}")

    def check_weights(self) -> None:
        """Raise for the first call whose row tables hold something that is no weight."""
        if self.program.tables and self.statuses.max() >= records.BAD_WEIGHT:
            row = int(np.argmax(self.statuses >= records.BAD_WEIGHT))
            raise BadWeight(row, int(self.statuses[row]) - records.BAD_WEIGHT)

    def answers(self) -> tuple[Floats, Integers]:
        """With a question: the weight of each call that is done, as the wide tier would hold it."""
        return self._weights, self.words[self._exponents : self._exponents + self.count]

    def tables(self, call: int) -> dict[int, Table]:
        found, packing = {}, self.packing
        row, at = call * packing.weights, self._exponents + call * packing.exponents
        for number, cells, start, end in packing.outputs:
            weights = self._weights[row + start : row + end]
            if self.program.wide:
                found[number] = cells.wide_table(weights, self.words[at + start : at + end])
                continue
            if (exponent := int(self.words[at])) > records.NOTHING:
                found[number] = cells.table(weights, exponent)
            at += 1
        return found

    def stack(self) -> TableStack:
        """Every call's tables, once all are done in the fast tier."""
        packing, count = self.packing, self.count
        weights = self._weights.reshape(count, packing.weights)
        exponents = self.words[self._exponents :][: count * packing.exponents].reshape(count, packing.exponents)
        vectors = {
            number: (weights[:, start:end], exponents[:, which])
            for which, (number, cells, start, end) in enumerate(packing.outputs)
            if len(cells.shape) < 2 and cells.entries is None
        }
        return TableStack(count, self.tables, vectors)


def _extrapolate(workspace: Workspace, lengths: Sequence[int]) -> float:
    """Memory is a polynomial in the lengths, so measure it for shorter inputs and go by its degree."""
    workspace.run.limit = 1 << 30
    workspace.run.main_thread = 0  # Nothing here may handle signals. The workspace is not used again.

    def measure(scale: int) -> float:
        shorter = (ctypes.c_int64 * len(lengths))(*(size // scale for size in lengths))
        set_fields(workspace.run, lengths=ctypes.addressof(shorter))
        return float(workspace.program.measure(workspace.address))

    scale = 2
    while (large := measure(scale)) >= UNCOUNTED and scale < max(map(abs, lengths), default=0):
        scale *= 2
    degree = max(1, round(math.log2(large / measure(2 * scale)) + 0.25))
    return float(min(UNCOUNTED, large * float(scale) ** degree))


def _fail(status: int) -> NoReturn:
    if status == records.OUT_OF_RANGE:
        raise NumericError(OUT_OF_RANGE)
    if status == records.UNSOLVED:
        raise NumericError(UNSOLVED)
    if status == records.BAD_INDEX:
        raise DataError("an input has a symbol that is not in its type")
    if status == records.BAD_SHAPE:
        raise DataError("a call's table does not have the shape that its type and the call's lengths give it")
    raise CheckFailed(f"native code failed a check (status {status})")
