"""A batch's inputs and outputs in a few arrays, so that a short call costs almost no Python.

Each stack is also an ordinary sequence of calls or of their tables, for the code that wants one at a time.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from perplc_ir.interface import FIRST_LEAF
from perplc_runtime.binding.bound import Encoded, RowColumn
from perplc_runtime.inputs.encoder import SHORT, Column, Encoder, InputEncoder
from perplc_runtime.support.errors import DataError
from perplc_runtime.weights.table import Floats, Integers, Table
from perplc_runtime.weights.wide import Wide

T = TypeVar("T")

FEWEST_CALLS = 4


class _Stack(Sequence[T]):
    def __init__(self, count: int, item: Callable[[int], T]) -> None:
        self._places, self._item = range(count), item

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        places = self._places[index]
        return self._item(places) if isinstance(places, int) else [*map(self._item, places)]

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self[:],)


class CallStack(_Stack[Encoded]):
    """`lengths` has a row for each call. A column is its input's number, and every call's entries end to end.

    `starts` says where each call's entries begin, for each input. `tables` has a column for each row table.
    """

    def __init__(
        self, lengths: Integers, columns: Sequence[tuple[int, Column]], tables: Sequence[RowColumn] = ()
    ) -> None:
        self.lengths, self.columns, self.tables = lengths, columns, tables
        self.starts = starts = np.cumsum(lengths + 1, axis=0) - (lengths + 1)

        def call(row: int) -> Encoded:
            own, first = lengths[row].tolist(), starts[row].tolist()
            return Encoded(tuple(own), tuple(whole[first[of] : first[of] + own[of] + 1] for of, whole in columns))

        super().__init__(len(lengths), call)


class TableStack(_Stack[dict[int, Table]]):
    """`vectors` has, for tensors of at most one axis, a row of mantissas and one exponent for each call."""

    def __init__(
        self, count: int, tables: Callable[[int], dict[int, Table]], vectors: Mapping[int, tuple[Floats, Integers]]
    ) -> None:
        super().__init__(count, tables)
        self.vectors = vectors

    def entries(self, tensor: int, index: tuple[int, ...]) -> list[Wide]:
        mantissas, exponents = self.vectors[tensor]
        column = mantissas[:, index[0] if index else 0]
        return list(zip(column.tolist(), np.where(column > 0, exponents, 0).tolist()))


def lengths_of(calls: Sequence[Encoded]) -> list[tuple[int, ...]]:
    return [*map(tuple, calls.lengths.tolist())] if isinstance(calls, CallStack) else [call.lengths for call in calls]


def stack_calls(encoder: Encoder, values: Mapping[str, Sequence[Any]]) -> CallStack | None:
    """Encode short lists of symbols all at once. None for anything else, and for a fault, which needs its row."""
    if type(encoder) is not Encoder or not values or values.keys() != {each.name for each in encoder.inputs}:
        return None
    lengths, columns = [], []
    for number, each in enumerate(encoder.inputs):
        if (found := _stack_input(each, values[each.name])) is None:
            return None
        lengths.append(found[0])
        columns += [(number, found[1])] * len(each.wanted)
    return CallStack(np.stack(lengths, axis=1), columns)


def _stack_input(encoder: InputEncoder, rows: Sequence[Any]) -> tuple[Integers, Column] | None:
    if len(rows) < FEWEST_CALLS or encoder.symbols is None or not set(encoder.wanted) <= {FIRST_LEAF}:
        return None
    kinds = set(map(type, rows))
    are_indices = kinds == {np.ndarray} and len(forms := {(row.ndim, row.dtype) for row in rows}) == 1
    if not (kinds <= {list, tuple} or (are_indices and all(ndim == 1 and dtype.kind in "iu" for ndim, dtype in forms))):
        return None
    lengths = np.fromiter(map(len, rows), np.int64, len(rows))
    if lengths.max() > SHORT:
        return None
    try:
        indices = encoder.indices(np.concatenate(rows) if are_indices else [*itertools.chain.from_iterable(rows)])
    except DataError:
        return None
    column = np.zeros(len(indices) + len(rows), np.int32)
    column[np.arange(len(indices)) + np.repeat(np.arange(len(rows)), lengths)] = indices
    return lengths, column
