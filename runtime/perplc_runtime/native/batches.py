"""Run calls in one tier: check them, give native code the memory that it asks for, and explain its failures."""

from __future__ import annotations

import ctypes
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from perplc_ir.plan import read_columns
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.stacks import CallStack, TableStack
from perplc_runtime.native import records
from perplc_runtime.native.heap import set_fields
from perplc_runtime.native.program import Program
from perplc_runtime.native.stores import Cells
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.support.errors import OUT_OF_RANGE, UNSOLVED, DataError, LimitError, NumericError
from perplc_runtime.support.limits import MEMORY, check_memory
from perplc_runtime.weights.table import Integers, Table

NOT_RUN = -1
LONGEST_INPUT = (1 << 31) - 2
UNCOUNTED = 1e300
SMALL = 1 << 20
"""Less memory than this is not worth looking the limit up for."""
TAKEN, STOP, STATUSES = range(ctypes.sizeof(records.Batch) // 8, ctypes.sizeof(records.Batch) // 8 + 3)
INT32 = np.dtype(np.int32)


class CheckFailed(Exception):
    """Checked mode caught native code out of bounds or reading poison: a fault in perplc, never in the program."""


class Packing(NamedTuple):
    """What every batch of a program has: the input that each column is of, and where each output is in a row."""

    inputs: int
    column_inputs: list[int]
    columns: int
    outputs: list[tuple[int, Cells, int, int]]
    weights: int
    exponents: int


def packing_of(program: Program) -> Packing:
    plan = program.bound.plan
    owners = [number for number, _ in read_columns(plan)]
    ends = [0, *itertools.accumulate(program.cells[number].size for number in program.outputs)]
    outputs = [(number, program.cells[number], ends[at], ends[at + 1]) for at, number in enumerate(program.outputs)]
    exponents = ends[-1] if program.wide else len(outputs)
    return Packing(len(plan.interface.inputs), owners, len(owners), outputs, ends[-1], exponents)


class Batch:
    """Calls and their results, in one array: a `records.Batch`, then all that it points to, in its order.

    A short call spends most of its time here, so this makes as few calls of its own as it can.
    """

    def __init__(self, program: Program, packing: Packing, calls: Sequence[Encoded]) -> None:
        self.program, self.packing, self.calls = program, packing, calls
        self.count = count = len(calls)
        given = _stacked_words(calls, packing) if type(calls) is CallStack else _listed_words(calls, packing)
        order = STATUSES + count
        self._exponents = exponents = order + count * (1 + packing.inputs + packing.columns)
        weights = exponents + count * packing.exponents
        size = weights + count * packing.weights
        if size > SMALL:
            check_memory(8 * size, "the results of this batch")
        self.words = words = np.empty(size, np.int64)
        self.address = at = words.__array_interface__["data"][0]
        starts = at + 8 * TAKEN, at + 8 * STOP, at + 8 * STATUSES, at + 8 * order, at + 8 * (order + count)
        words[:STATUSES] = count, *starts, at + 8 * exponents, at + 8 * weights, 0, 0
        words[STATUSES:order] = NOT_RUN
        words[order:exponents] = given
        self.statuses = words[STATUSES:order]
        self._weights = words[weights:].view(np.float64)

    def cancel(self) -> None:
        self.words[TAKEN], self.words[STOP] = self.count, 1

    def drive(self, workspace: Workspace, sharers: int = 1) -> None:
        """Run calls until none is left. One that is too large for a share of the memory is marked, and left."""
        run = workspace.run
        run.call, run.limit, limit = -1, SMALL, None
        while status := self.program.run_batch(workspace.address, self.address):
            if status == records.NEEDS_MEMORY:
                workspace.resize_arena(int(run.needed))
            elif status == records.NEEDS_KNOT_MEMORY:
                workspace.grow_knot()
            elif status == records.STOPPED:
                return
            elif status != records.TOO_LARGE:
                _fail(status)
            elif limit is None:
                limit = min(MEMORY.value, 16 * records.CELL)
                run.limit = limit // sharers
            elif sharers > 1:
                self.statuses[run.call], run.call = status, -1
            else:
                amount, subject = run.needed, "this input needs"
                if amount >= UNCOUNTED:
                    amount, subject = _extrapolate(workspace, self.calls[run.call].lengths), "this input needs about"
                raise LimitError(f"{MEMORY.complaint(max(amount, limit + 1), subject)}; {MEMORY.advice}")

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


def _listed_words(calls: Sequence[Encoded], packing: Packing) -> list[int]:
    """The order of the calls, then each one's lengths and columns."""
    # With the longest first, the arena grows once and threads end together.
    given = sorted(range(len(calls)), key=lambda number: -sum(calls[number].lengths)) if calls[1:] else [0]
    for lengths, columns, _ in calls:
        if len(lengths) != packing.inputs or len(columns) != packing.columns:
            raise DataError("a call does not have the inputs that its kernel reads")
        for length in lengths:
            if not 0 <= length <= LONGEST_INPUT:
                raise LimitError(f"native code takes inputs of at most {LONGEST_INPUT:,} nodes")
        given += lengths
        for column, which in zip(columns, packing.column_inputs):
            if column.dtype != INT32 or column.shape != (lengths[which] + 1,) or not column.flags.c_contiguous:
                raise DataError("an input's column must be contiguous, with a 32-bit integer for each node")
            given += column.__array_interface__["data"][:1]
    return given


def _stacked_words(calls: CallStack, packing: Packing) -> Integers:
    if calls.lengths.shape[1] != packing.inputs or [of for of, _ in calls.columns] != packing.column_inputs:
        raise DataError("a call does not have the inputs that its kernel reads")
    addresses = [
        whole.__array_interface__["data"][0] + INT32.itemsize * calls.starts[:, of] for of, whole in calls.columns
    ]
    order = np.argsort(-calls.lengths.sum(axis=1), kind="stable")
    return np.concatenate([order, np.column_stack([calls.lengths, *addresses]).reshape(-1)])


def _extrapolate(workspace: Workspace, lengths: Sequence[int]) -> float:
    """Memory is a polynomial in the lengths, so measure it for shorter inputs and go by its degree."""
    workspace.run.limit = 1 << 30

    def measure(scale: int) -> float:
        shorter = (ctypes.c_int64 * len(lengths))(*(size // scale for size in lengths))
        set_fields(workspace.run, lengths=ctypes.addressof(shorter))
        return float(workspace.program.measure(workspace.address))

    scale = 2
    while (large := measure(scale)) >= UNCOUNTED and scale < max(lengths):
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
    raise CheckFailed(f"native code failed a check (status {status})")
