"""Find the entries of a table by some of their indices, in time logarithmic in its size. Sparse tables stay sparse."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc_runtime.binding.bound import RowTable
from perplc_runtime.weights.arrays import from_floats, from_logs, normalize
from perplc_runtime.weights.table import Floats, Integers, Table


class Sorted:
    """A sparse table's entries in order of the `axes`, and then of its other axes.

    The entries that agree on the first k of `axes` are a range. `keys[k]` is the start of that range times `sizes[k]`,
    plus the index on the next axis; so it is sorted, and a binary search in it narrows the range by that axis.
    """

    def __init__(self, table: Table, axes: Sequence[int]) -> None:
        assert table.coordinates is not None
        ranking = [*axes, *(axis for axis in range(len(table.shape)) if axis not in axes)]
        self.count = count = len(table.coordinates)
        order = np.lexsort(table.coordinates.T[ranking[::-1]]) if ranking else np.arange(count)
        self.columns = np.ascontiguousarray(table.coordinates[order].T)
        mantissas, exponents = table.normalized()
        self.mantissas, self.exponents = mantissas[order], exponents[order]
        self.sizes = [table.shape[axis] for axis in axes]
        self.keys: list[Integers] = []
        starts = np.zeros(count, np.int64)
        for axis, size in zip(axes, self.sizes):
            self.keys.append(keys := starts * size + self.columns[axis])
            starts = np.maximum.accumulate(np.where(np.diff(keys, prepend=-1) != 0, np.arange(count), 0))

    def ranges(self, indices: Sequence[Any], count: int) -> tuple[Integers, Integers]:
        """For each of `count` choices of an index on each of the axes, where its entries begin and end."""
        begin, end = np.zeros(count, np.int64), np.full(count, self.count)
        for keys, size, index in zip(self.keys, self.sizes, indices):
            wanted, is_live = begin * size + index, begin < end
            begin = keys.searchsorted(wanted)
            end = np.where(is_live, keys.searchsorted(wanted, "right"), begin)
        return begin, end


class Lookup:
    """Reads a table at whole indices."""

    def __init__(self, table: Table) -> None:
        is_small = table.coordinates is None or math.prod(table.shape) <= 8 * table.mantissas.size + 4096
        self._table = table.dense() if is_small else Sorted(table, range(len(table.shape)))

    def at(self, indices: Sequence[Any], count: int) -> tuple[Floats, Integers]:
        """Normalized mantissas and exponents, which broadcast to `count`."""
        table = self._table
        if isinstance(table, Table):
            place = tuple(indices)
            mantissas, shifts = np.frexp(table.mantissas[place])
            exponents = table.exponents if isinstance(table.exponents, int) else table.exponents[place]
            return mantissas, shifts.astype(np.int64) + exponents
        begin, end = table.ranges(indices, count)
        if not table.count:
            return np.zeros(count), begin
        places = np.where(begin < end, begin, 0)
        return np.where(begin < end, table.mantissas[places], 0.0), table.exponents[places]


class IntLookup:
    """Reads a sparse table that has Int axes. Its coordinates may be negative, and an index may be beyond them all."""

    def __init__(self, table: Table) -> None:
        assert table.coordinates is not None
        self._least, self._greatest = table.coordinates.min(axis=0, initial=0), table.coordinates.max(axis=0, initial=0)
        shape = tuple((self._greatest - self._least + 1).tolist())
        self._shifted = Lookup(table._replace(shape=shape, coordinates=table.coordinates - self._least))

    def at(self, indices: Sequence[Any], count: int) -> tuple[Floats, Integers]:
        clipped = list(map(np.clip, indices, self._least, self._greatest))
        mantissas, exponents = self._shifted.at(list(map(np.subtract, clipped, self._least)), count)
        is_inside = functools.reduce(np.logical_and, map(np.equal, clipped, indices))
        return np.where(is_inside, mantissas, 0.0), exponents


class RowLookup(NamedTuple):
    """Reads a table that came with a call, in place."""

    table: RowTable

    def at(self, indices: Sequence[Any], count: int) -> tuple[Floats, Integers]:
        values = np.asarray(self.table.values[tuple(indices)])
        return normalize(*(from_logs if self.table.is_log else from_floats)(values))
