"""Check a batch's calls, and write them as the words that native code reads. See `records.Batch`."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from perplc_ir.nodes import NamedTuple
from perplc_ir.plan import read_columns
from perplc_runtime.binding.bound import Encoded, RowColumn
from perplc_runtime.inputs.stacks import CallStack
from perplc_runtime.native.program import TierProgram
from perplc_runtime.native.records import FAR, IS_LOG, IS_SINGLE, SHAPE
from perplc_runtime.native.stores import Cells
from perplc_runtime.support.errors import DataError, LimitError
from perplc_runtime.weights.table import Integers

LONGEST_INPUT = (1 << 31) - 2
LARGEST_INT = FAR // 2
INT32 = np.dtype(np.int32)
KINDS = {np.dtype(np.float64): 0, np.dtype(np.float32): IS_SINGLE}
WRONG_INPUTS = "a call does not have the inputs that its kernel reads"


class Packing(NamedTuple):
    """What every batch of a program has: the form of a row of inputs, and where each output is in a row of results.

    `ranks` has the number of axes of each row table. Their descriptions are followed by `blanks` for the adjoints'.
    """

    inputs: int
    column_inputs: list[int]
    ranks: list[int]
    places: dict[int, int]
    blanks: list[int]
    table_words: int
    outputs: list[tuple[int, Cells, int, int]]
    weights: int
    exponents: int


def array_places(program: TierProgram) -> dict[int, int]:
    """Where each indexed tensor's description starts. The row tables come first."""
    numbers = [number for number, cells in program.cells.items() if cells.indexed]
    return dict(zip(numbers, itertools.accumulate((_words(program, number) for number in numbers), initial=0)))


def _words(program: TierProgram, number: int) -> int:
    return SHAPE + 2 * len(program.bound.plan.tensors[number].sizes)


def packing_of(program: TierProgram) -> Packing:
    plan, places = program.bound.plan, array_places(program)
    ends = [0, *itertools.accumulate(program.cells[number].size for number in program.outputs)]
    outputs = [(number, program.cells[number], ends[at], ends[at + 1]) for at, number in enumerate(program.outputs)]
    return Packing(
        inputs=len(plan.interface.inputs),
        column_inputs=[number for number, _ in read_columns(plan)],
        ranks=[len(plan.tensors[number].sizes) for number in program.tables],
        places=places,
        blanks=[0] * sum(_words(program, number) for number in places if number not in program.tables),
        table_words=sum(_words(program, number) for number in places),
        outputs=outputs,
        weights=ends[-1],
        exponents=ends[-1] if program.wide else len(outputs),
    )


def listed_words(calls: Sequence[Encoded], packing: Packing) -> list[int]:
    """The order of the calls, and then each one's row of inputs."""
    # With the longest first, the arena grows once and threads end together.
    given = sorted(range(len(calls)), key=lambda number: -sum(calls[number].lengths)) if calls[1:] else [0]
    form = packing.inputs, len(packing.column_inputs), len(packing.ranks)
    for lengths, columns, tables in calls:
        if (len(lengths), len(columns), len(tables)) != form:
            raise DataError(WRONG_INPUTS)
        for length in lengths:
            if not -LARGEST_INT < length < LARGEST_INT:
                raise _too_large()
        given += lengths
        for (values, is_log), rank in zip(tables, packing.ranks):
            if values.ndim != rank or (kind := KINDS.get(values.dtype)) is None:
                raise DataError("a call's table must hold float32 or float64, with an axis for each of its type's")
            given += values.ctypes.data, kind + IS_LOG * is_log, *values.shape, *values.strides
        given += packing.blanks
        for column, which in zip(columns, packing.column_inputs):
            if lengths[which] > LONGEST_INPUT:
                raise LimitError(f"native code takes inputs of at most {LONGEST_INPUT:,} nodes")
            if column.dtype != INT32 or column.shape != (lengths[which] + 1,) or not column.flags.c_contiguous:
                raise DataError("an input's column must be contiguous, with a 32-bit integer for each node")
            given += column.__array_interface__["data"][:1]
    return given


def stacked_words(calls: CallStack, packing: Packing) -> Integers:
    """As `listed_words`."""
    lengths, count = calls.lengths, len(calls)
    form = lengths.shape[1], [of for of, _ in calls.columns], len(calls.tables)
    if form != (packing.inputs, packing.column_inputs, len(packing.ranks)):
        raise DataError(WRONG_INPUTS)
    if lengths.max(initial=0) >= LARGEST_INT or lengths.min(initial=0) <= -LARGEST_INT:
        raise _too_large()
    tables = [column_words(column, count, rank) for column, rank in zip(calls.tables, packing.ranks)]
    addresses = [whole.ctypes.data + INT32.itemsize * calls.starts[:, of, None] for of, whole in calls.columns]
    rows = np.concatenate([lengths, *tables, np.zeros((count, len(packing.blanks)), np.int64), *addresses], axis=1)
    return np.concatenate([np.argsort(-lengths.sum(axis=1), kind="stable"), rows.reshape(-1)])


def column_words(column: RowColumn, count: int, rank: int) -> Integers:
    """The description of each call's array."""
    if (column.addresses.shape, column.shapes.shape, column.strides.shape) != ((count,), (count, rank), (count, rank)):
        raise DataError("a column of tables must have one for each call, with an axis for each of its type's")
    kinds = np.full((count, 1), IS_SINGLE * column.is_single + IS_LOG * column.is_log)
    return np.concatenate([column.addresses[:, None], kinds, column.shapes, column.strides], axis=1)


def _too_large() -> LimitError:
    return LimitError('native code takes Ints between -2^61 and 2^61; give backend="numpy" for larger ones')
