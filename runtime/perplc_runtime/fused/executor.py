"""Run calls on specialised code: the fastest variant first, and a wider one for the calls that it loses.

Scaling by powers of two does not round, so a variant's range decides whether it answers and not what it answers. The
executor remembers which scaling was needed for calls of each size. The calls that no variant answers are returned to
the caller, for the generic executor.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from perplc_ir.plan import read_columns, row_tables
from perplc_runtime.binding.bound import BoundPlan, Encoded
from perplc_runtime.fused import protocol
from perplc_runtime.fused.protocol import SCALINGS, Sizes, Variant
from perplc_runtime.fused.routine import Answers, Routine
from perplc_runtime.inputs.stacks import CallStack, TableStack
from perplc_runtime.native.batches import CheckFailed
from perplc_runtime.native.code import NativeCode, host_target
from perplc_runtime.support.errors import LimitError
from perplc_runtime.weights.table import Floats, Integers, Table

LARGEST_TABLE = 1 << 24
LARGEST_MASK = 4096
LONGEST_UNSCALED = 1024
"""A call whose lengths add up to more is not tried without exponents."""
LEAST_USE_OF_LANES = 0.55
LARGEST_EXPONENT = 2.0**47

CodeFor = Callable[[Sizes, Variant], NativeCode | None]
"""Gives None if that code is not worth compiling yet."""


class Unsuitable(Exception):
    """A table is too large, or holds a weight that specialised code cannot take."""


class Calls(NamedTuple):
    """`rows` is the matrix of `protocol.ROWS`, and `variant` what else the code must know."""

    rows: Integers
    lengths: Integers
    variant: Variant


class FusedExecutor:
    """`used` counts the calls that each variant has answered."""

    def __init__(self, bound: BoundPlan, code_for: CodeFor) -> None:
        self.bound, self._code_for = bound, code_for
        self._tables = _plain_tables(bound)
        self._largest = max([1.0, *(float(table.max(initial=0)) for table in self._tables.values())])
        small = {number: table != 0 for number, table in self._tables.items() if table.size <= LARGEST_MASK}
        self.sizes = Sizes(bound.live, bound.sizes, {n: mask for n, mask in small.items() if not mask.all()})
        self._inputs = [number for number, _ in read_columns(bound.plan)]
        self._row_tables = row_tables(bound.plan)
        self._routines: dict[Variant, Routine | None] = {}
        self._first_scaling: dict[int, int] = {}
        self.used: dict[Variant, int] = {}

    def routine(self, variant: Variant) -> Routine | None:
        if variant not in self._routines:
            if (code := self._code_for(self.sizes, variant)) is None:
                return None
            self._routines[variant] = Routine(code, self._tables, self._largest) if code.image else None
        return self._routines[variant]

    def run(self, given: Sequence[Encoded], threads: int, is_long: bool) -> tuple[TableStack | None, Integers]:
        """The answers, if there are any, and which calls they lack."""
        left = np.arange(len(given))
        if (calls := self._described(given)) is None:
            return None, left
        size = int(np.abs(calls.lengths).sum(axis=1).max())
        first = self._first_scaling.get(size.bit_length(), int(size > LONGEST_UNSCALED))
        answers, results = None, []
        for place in range(first, len(SCALINGS)):
            routine, groups, variant = self._choose(calls, left, calls.variant._replace(scaling=SCALINGS[place]))
            if routine is None:
                continue
            shape, results = (len(given), routine.width), routine.results
            answers = answers or Answers(np.zeros(shape), np.zeros(shape), np.ones(len(given), np.int64))
            try:
                routine.run(calls.rows, groups, answers, threads, is_long)
            except LimitError:  # The generic executor packs its charts more tightly, and names the call at fault.
                break
            finally:
                before, left = len(left), answers.lost.nonzero()[0]
            self.used[variant] = self.used.get(variant, 0) + before - len(left)
            if not len(left):
                break
            if 2 * len(left) > len(given):
                self._first_scaling[size.bit_length()] = min(place + 1, len(SCALINGS) - 1)
        return (None, left) if answers is None else _stacked(answers, results)

    def _choose(self, calls: Calls, left: Integers, variant: Variant) -> tuple[Routine | None, Integers, Variant]:
        """Lanes run across calls if enough of them have the same lengths. The longest calls go first."""
        width, lengths = host_target().lanes, calls.lengths[left]
        if len(left) < width:
            return self.routine(variant), left, variant
        order = np.lexsort((*lengths.T, -lengths.sum(axis=1)))
        ordered, lengths = left[order], lengths[order]
        starts = np.flatnonzero(np.concatenate([[True], (lengths[1:] != lengths[:-1]).any(axis=1)]))
        counts = np.diff(starts, append=len(left))
        padded = -(-counts // width) * width
        if len(left) >= LEAST_USE_OF_LANES * padded.sum():
            addresses = calls.rows[:, lengths.shape[1] :]
            is_same = [bool((addresses[:, k] == addresses[0, k]).all()) for k in range(len(self._inputs))]
            shared = {*self._inputs}.difference(number for number, same in zip(self._inputs, is_same) if not same)
            across = variant._replace(across_rows=True, shared=tuple(sorted(shared)))
            if (routine := self.routine(across)) is not None:
                # The last call of each length fills up its group.
                places = np.arange(padded.sum()) - np.repeat(np.cumsum(padded) - padded - starts, padded)
                return routine, ordered[np.minimum(places, np.repeat(starts + counts - 1, padded))], across
        return self.routine(variant), ordered, variant

    def _described(self, calls: Sequence[Encoded]) -> Calls | None:
        """None if the calls' row tables are not all of one kind."""
        if isinstance(calls, CallStack):
            parts = [calls.lengths, *(whole.ctypes.data + 4 * calls.starts[:, of] for of, whole in calls.columns)]
            parts += [part for table in calls.tables for part in (table.addresses, table.shapes, table.strides)]
            rows = np.ascontiguousarray(np.column_stack(parts), np.int64)
            kinds = {tuple((table.is_single, table.is_log) for table in calls.tables)}
        else:
            rows = np.array([_row(call) for call in calls], np.int64)
            kinds = {tuple((table.values.itemsize == 4, table.is_log) for table in call.tables) for call in calls}
        if len(kinds) > 1:
            return None
        (kind,) = kinds
        singles, logs = (tuple(n for n, flags in zip(self._row_tables, kind) if flags[k]) for k in (0, 1))
        return Calls(rows, rows[:, : len(self.bound.plan.interface.inputs)], Variant("none", False, (), singles, logs))


def _row(call: Encoded) -> list[int]:
    row = [*call.lengths, *(column.ctypes.data for column in call.columns)]
    for values, _ in call.tables:
        row += [values.ctypes.data, *values.shape, *values.strides]
    return row


def _plain_tables(bound: BoundPlan) -> dict[int, Floats]:
    tables = {}
    for number in {operand.tensor for step in bound.live for operand in bound.plan.steps[step].operands}:
        if (table := bound.tables.get(number)) is None or bound.plan.tensors[number].stage == "input":
            continue
        if math.prod(table.shape) > LARGEST_TABLE:
            raise Unsuitable
        dense = table.dense()
        tables[number] = weights = dense.floats()
        # As ints, which a processor that flushes denormals still tells from zero.
        nonzero = weights[np.asarray(dense.mantissas).view(np.int64) != 0]
        if nonzero.size and not protocol.SMALLEST_WEIGHT <= nonzero.min() <= nonzero.max() <= protocol.LARGEST_WEIGHT:
            raise Unsuitable
    return tables


def _stacked(answers: Answers, results: Sequence[tuple[int, tuple[int, ...]]]) -> tuple[TableStack, Integers]:
    mantissas, lost = answers.mantissas, answers.lost != 0
    if np.isnan(mantissas).any() and np.isnan(mantissas[~lost]).any():
        raise CheckFailed("specialised code read memory that it had not written")
    powers = np.where((mantissas > 0) & ~lost[:, None], answers.exponents, 0)
    exponents, lost = powers.astype(np.int64), lost | (np.abs(powers) > LARGEST_EXPONENT).any(axis=1)
    parts, start = {}, 0
    for number, shape in results:
        parts[number] = shape, slice(start, start := start + math.prod(shape))

    def tables(row: int) -> dict[int, Table]:
        return {
            number: Table(shape, mantissas[row, part].reshape(shape), exponents[row, part].reshape(shape))
            for number, (shape, part) in parts.items()
        }

    vectors = {}
    for number, (shape, part) in parts.items():
        common = np.where(mantissas[:, part] > 0, exponents[:, part], -(1 << 62)).max(axis=1, initial=-(1 << 62))
        if len(shape) <= 1 and ((exponents[:, part] == common[:, None]) | (mantissas[:, part] == 0)).all():
            vectors[number] = mantissas[:, part], np.where(common > -(1 << 62), common, 0)
    return TableStack(len(mantissas), tables, vectors), lost.nonzero()[0]
