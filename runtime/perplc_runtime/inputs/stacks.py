"""A batch's inputs and outputs in a few arrays, so that a short call costs almost no Python.

Each stack is also an ordinary sequence of calls or of their tables, for the code that wants one at a time.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_runtime.binding.bound import Encoded, RowColumn, RowTable
from perplc_runtime.inputs.columns import Column
from perplc_runtime.inputs.headers import array_at
from perplc_runtime.inputs.routines import address_of
from perplc_runtime.inputs.row_maps import CallRows, summarized
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.weights.table import Floats, Integers, Table

FEWEST_CALLS = 4


class BadRow(DataError):
    """An error that one of some calls is to blame for. It reads as that error, for a caller that has only one call."""

    def __init__(self, row: int, error: PerplError) -> None:
        super().__init__(row, error)
        self.row, self.error = row, error

    def __str__(self) -> str:
        return str(self.error)


class CallStack(Sequence[Encoded]):
    """`lengths` has a row for each call. A column is its input's number, and entries for all the calls.

    `starts` says where each call's entries begin, for each input. By default they lie end to end, but calls may also
    share them. `tables` has a column for each row table.
    """

    def __init__(
        self,
        lengths: Integers,
        columns: Sequence[tuple[int, Column]],
        tables: Sequence[RowColumn] = (),
        starts: Integers | None = None,
        rows: CallRows | None = None,
    ) -> None:
        self.lengths, self.columns, self.tables = lengths, columns, tables
        self.starts = np.cumsum(lengths + 1, axis=0) - (lengths + 1) if starts is None else starts
        self._rows = rows

    @property
    def rows(self) -> CallRows:
        """As in `row_maps`. There must be some call."""
        if self._rows is None:
            parts = [self.lengths, *(address_of(whole) + 4 * self.starts[:, of] for of, whole in self.columns)]
            parts += [part for table in self.tables for part in table[:3]]
            self._rows = summarized(np.ascontiguousarray(np.column_stack(parts), np.int64))
        return self._rows

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self.take(index)
        lengths, starts = self.lengths[index].tolist(), self.starts[index].tolist()
        columns = tuple(whole[starts[of] : starts[of] + lengths[of] + 1] for of, whole in self.columns)
        return Encoded(tuple(lengths), columns, tuple(RowTable(row_array(t, index), t.is_log) for t in self.tables))

    def take(self, rows: Any) -> CallStack:
        """The calls at a slice or at some indices. They share this stack's memory."""
        tables = [rows_of(each, rows) for each in self.tables]
        return CallStack(self.lengths[rows], self.columns, tables, self.starts[rows])

    def __reduce__(self) -> tuple[Any, ...]:
        """Only what these calls read is sent, and what they all share is sent once."""
        starts, columns = np.zeros_like(self.starts), []
        for of, whole in self.columns:
            sizes, own = self.lengths[:, of] + 1, self.starts[:, of]
            if own.any():
                starts[:, of] = np.cumsum(sizes) - sizes
                columns.append((of, whole[np.arange(sizes.sum()) + np.repeat(own - starts[:, of], sizes)]))
            else:
                columns.append((of, whole[: sizes.max(initial=0)]))
        tables = []
        for each in self.tables:
            places = np.column_stack([each.addresses, each.shapes, each.strides])
            _, firsts, rows = np.unique(places, axis=0, return_index=True, return_inverse=True)
            tables.append(([RowTable(row_array(each, row), each.is_log) for row in firsts], rows.reshape(-1)))
        return _unpickled, (self.lengths, columns, tables, starts)


def _unpickled(lengths: Integers, columns: Any, tables: Any, starts: Integers) -> CallStack:
    return CallStack(lengths, columns, [rows_of(row_column(distinct), rows) for distinct, rows in tables], starts)


def row_array(column: RowColumn, row: int) -> NDArray[np.floating[Any]]:
    """One call's table, in the column's own memory."""
    dtype, shape = np.dtype(np.float32 if column.is_single else np.float64), tuple(column.shapes[row].tolist())
    if 0 in shape:
        return np.zeros(shape, dtype)
    return array_at(int(column.addresses[row]), dtype, shape, column.strides[row].tolist(), column.owner)


def column_in(matrix: Integers, start: int, axes: int, is_single: bool, is_log: bool, owner: object) -> RowColumn:
    """The table whose fields begin at this place in each call's row."""
    middle = start + 1 + axes
    shapes, strides = matrix[:, start + 1 : middle], matrix[:, middle : middle + axes]
    return RowColumn(matrix[:, start], shapes, strides, is_single, is_log, owner)


def rows_of(column: RowColumn, rows: Any) -> RowColumn:
    """The rows at a slice or at some indices."""
    return column._replace(addresses=column.addresses[rows], shapes=column.shapes[rows], strides=column.strides[rows])


def row_column(tables: Sequence[RowTable]) -> RowColumn:
    """The tables must be of one kind, and have as many axes as each other."""
    arrays = [table.values for table in tables]
    size = len(arrays), arrays[0].ndim if arrays else 0
    return RowColumn(
        np.array([address_of(array) for array in arrays], np.int64),
        np.array([array.shape for array in arrays], np.int64).reshape(size),
        np.array([array.strides for array in arrays], np.int64).reshape(size),
        any(array.itemsize == 4 for array in arrays[:1]),
        any(table.is_log for table in tables[:1]),
        arrays,
    )


class TableStack(Sequence[dict[int, Table]]):
    """`vectors` has, for tensors of at most one axis, a row of mantissas and one exponent for each call."""

    def __init__(
        self, count: int, tables: Callable[[int], dict[int, Table]], vectors: Mapping[int, tuple[Floats, Integers]]
    ) -> None:
        self._places, self._tables, self.vectors = range(count), tables, vectors

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        places = self._places[index]
        if isinstance(places, int):
            return self._tables(places)
        vectors = {number: (weights[index], powers[index]) for number, (weights, powers) in self.vectors.items()}
        return TableStack(len(places), lambda row: self._tables(places[row]), vectors)

    def __reduce__(self) -> tuple[Any, ...]:
        return TableStack, (len(self), list(self).__getitem__, self.vectors)


def joined_tables(parts: Sequence[Sequence[Mapping[int, Table]]]) -> Sequence[Mapping[int, Table]]:
    """Several batches' tables end to end, as a stack if they all are."""
    stacks = [part for part in parts if isinstance(part, TableStack)]
    if len(stacks) < len(parts) or any(stack.vectors.keys() != stacks[0].vectors.keys() for stack in stacks):
        return [tables for part in parts for tables in part]
    firsts = [0, *itertools.accumulate(map(len, stacks))]

    def tables(row: int) -> Any:
        return stacks[(part := bisect.bisect_right(firsts, row) - 1)][row - firsts[part]]

    vectors = {
        number: (np.concatenate(weights), np.concatenate(powers))
        for number in stacks[0].vectors
        for weights, powers in [zip(*(stack.vectors[number] for stack in stacks))]
    }
    return TableStack(firsts[-1], tables, vectors)


def lengths_of(calls: Sequence[Encoded]) -> list[tuple[int, ...]]:
    return [*map(tuple, calls.lengths.tolist())] if isinstance(calls, CallStack) else [call.lengths for call in calls]
