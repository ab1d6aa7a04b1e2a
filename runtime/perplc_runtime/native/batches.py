"""Run calls in one tier: check them, give native code the memory that it asks for, and explain its failures."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from perplc_ir.plan import read_columns
from perplc_runtime.bound import Encoded
from perplc_runtime.errors import DataError, LimitError, NumericError
from perplc_runtime.limits import MEMORY, check_memory
from perplc_runtime.native import records
from perplc_runtime.native.heap import set_fields
from perplc_runtime.native.program import Program
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.table import Table

NOT_RUN = -1
LONGEST_INPUT = (1 << 31) - 2
UNCOUNTED = 1e300
INT32 = np.dtype(np.int32)


class CheckFailed(Exception):
    """Checked mode caught native code out of bounds or reading poison: a fault in perplc, never in the program."""


class Batch:
    """The calls, and the arrays that their results go to. `words` has a stop flag, a counter, and three lists."""

    def __init__(self, program: Program, calls: Sequence[Encoded], column_inputs: Sequence[int]) -> None:
        self.program, self.calls, self.count = program, calls, len(calls)
        inputs = len(program.bound.plan.interface.inputs)
        words = [0, 0, *[NOT_RUN] * self.count]
        # With the longest first, the arena grows once and threads end together.
        words += sorted(range(self.count), key=lambda number: -sum(calls[number].lengths)) if self.count > 1 else [0]
        for lengths, columns in calls:
            if len(lengths) != inputs or len(columns) != len(column_inputs):
                raise DataError("a call does not have the inputs that its kernel reads")
            if lengths and not 0 <= min(lengths) <= max(lengths) <= LONGEST_INPUT:
                raise LimitError(f"native code takes inputs of at most {LONGEST_INPUT:,} nodes")
            words += lengths
            for column, which in zip(columns, column_inputs):
                if column.dtype != INT32 or column.shape != (lengths[which] + 1,) or not column.flags.c_contiguous:
                    raise DataError("an input's column must be contiguous, with a 32-bit integer for each node")
                words.append(column.__array_interface__["data"][0])
        self.words = np.array(words, np.int64)
        self.statuses = self.words[2 : 2 + self.count]
        self.sizes = [program.cells[number].size for number in program.outputs]
        total = sum(self.sizes)
        check_memory(16 * self.count * total, "the results of this batch")
        self.weights = np.empty((self.count, total))
        self.exponents = np.empty((self.count, total if program.wide else len(self.sizes)), np.int64)
        self.stop = base = self.words.__array_interface__["data"][0]
        self.record = records.Batch(
            self.count,
            base + 8,
            base + 8 * (2 + self.count),
            base + 8 * (2 + 2 * self.count),
            base + 16,
            self.weights.__array_interface__["data"][0],
            self.exponents.__array_interface__["data"][0],
        )

    def cancel(self) -> None:
        self.words[:2] = 1, self.count

    def drive(self, workspace: Workspace, sharers: int = 1) -> None:
        """Run calls until none is left. One that is too large for a share of the memory is marked, and left."""
        run, limit = workspace.run, min(MEMORY.value, 1 << 60)
        run.stop = self.stop
        run.call, run.limit = -1, limit // sharers
        run.interruptible = threading.get_ident() == threading.main_thread().ident
        while status := self.program.run_batch(workspace.address, ctypes.addressof(self.record)):
            if status == records.NEEDS_MEMORY:
                workspace.resize_arena(int(run.needed))
            elif status == records.NEEDS_KNOT_MEMORY:
                workspace.grow_knot()
            elif status == records.STOPPED:
                return
            elif status == records.TOO_LARGE and sharers > 1:
                self.statuses[run.call], run.call = status, -1
            elif status == records.TOO_LARGE:
                amount, subject = run.needed, "this input needs"
                if amount >= UNCOUNTED:
                    amount, subject = _extrapolate(workspace, self.calls[run.call].lengths), "this input needs about"
                raise LimitError(f"{MEMORY.complaint(max(amount, limit + 1), subject)}; {MEMORY.advice}")
            else:
                _fail(status)

    def tables(self, call: int) -> dict[int, Table]:
        program, found, start = self.program, {}, 0
        for which, (number, size) in enumerate(zip(program.outputs, self.sizes)):
            weights = self.weights[call, start : start + size]
            if program.wide:
                found[number] = program.cells[number].table(weights, self.exponents[call, start : start + size])
            elif (exponent := int(self.exponents[call, which])) > records.NOTHING:
                found[number] = program.cells[number].table(weights, exponent)
            start += size
        return found


def column_inputs(program: Program) -> list[int]:
    return [number for number, _ in read_columns(program.bound.plan)]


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
        raise NumericError("a weight is out of range: its binary exponent is beyond 2^48")
    if status == records.UNSOLVED:
        raise NumericError("a recursion is too close to diverging for its weight to be found in double precision")
    if status == records.BAD_INDEX:
        raise DataError("an input has a symbol that is not in its type")
    raise CheckFailed(f"native code failed a check (status {status})")
