"""Operations on whole tables, dense or sparse. They take and give tables whose weights are settled."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from perplc_ir.plan import Index
from perplc_runtime.static.arithmetic import Arithmetic, Weights, concatenate
from perplc_runtime.weights.table import MOST_AXES, Integers, Table

SMALL = 1 << 10
"""A table with no more places than this is quickest dense, however few of them are filled."""


def weights(table: Table) -> Weights:
    return Weights(table.mantissas, table.exponents)


def entries(table: Table) -> tuple[Integers, Weights]:
    """The coordinates and weights that are not zero."""
    table = table.sparse()
    assert table.coordinates is not None
    return table.coordinates, weights(table)


def zeros(shape: tuple[int, ...], arithmetic: Arithmetic) -> Table:
    return Table(shape, np.zeros(0, arithmetic.dtype), 0, np.zeros((0, len(shape)), np.int64))


def settle(table: Table, arithmetic: Arithmetic) -> Table:
    """Any table, made fit for the other functions here."""
    coordinates = None if table.coordinates is None else np.asarray(table.coordinates, np.int64)
    return Table(table.shape, *arithmetic.settle(table.mantissas, table.exponents), coordinates)


def pattern(table: Table, arithmetic: Arithmetic) -> Table:
    """1 where the table is not zero."""
    return Table(table.shape, *arithmetic.indicator(table.mantissas != 0), table.coordinates)


def keys(coordinates: Integers, shape: Sequence[int]) -> Integers:
    """An integer for each row, in the rows' own order. It is the row-major place whenever that fits."""
    found, span = np.zeros(len(coordinates), np.int64), 1
    for column, length in zip(coordinates.T, shape):
        if span * length >= 1 << 62:
            found, span = np.unique(found, return_inverse=True)[1], len(coordinates)
        found, span = found * length + column, span * length
    return found


def distinct(coordinates: Integers, shape: Sequence[int]) -> tuple[Integers, Integers]:
    """The distinct rows in order, and the number of each row among them."""
    found, numbers = np.unique(keys(coordinates, shape), return_inverse=True)
    examples = np.empty(len(found), np.int64)
    examples[numbers] = np.arange(len(numbers))
    return coordinates[examples], numbers


def collect(table: Table, arithmetic: Arithmetic) -> Table:
    """Add up the entries of a sparse table that are at one place. The result is dense if it is small or nearly full."""
    assert table.coordinates is not None
    shape, size = table.shape, math.prod(table.shape)
    if size <= max(SMALL, 4 * len(table.coordinates)) and len(shape) <= MOST_AXES:
        return Table(shape, *arithmetic.scatter(weights(table), keys(table.coordinates, shape), size).reshape(shape))
    coordinates, numbers = distinct(table.coordinates, shape)
    return Table(shape, *arithmetic.scatter(weights(table), numbers, len(coordinates)), coordinates)


def total(shape: tuple[int, ...], tables: Sequence[Table], arithmetic: Arithmetic) -> Table:
    """The sum of tables of one shape. If it is sparse, its entries are in row-major order."""
    dense = [weights(table) for table in tables if table.coordinates is None]
    sparse = [entries(table) for table in tables if table.coordinates is not None and len(table.coordinates)]
    if sparse:
        coordinates, parts = zip(*sparse)
        collected = collect(Table(shape, *concatenate(parts), np.concatenate(coordinates)), arithmetic)
        if not dense:
            return collected
        dense.append(weights(collected.dense()))
    if not dense:
        return zeros(shape, arithmetic)
    result = dense[0]
    for part in dense[1:]:
        result = arithmetic.add(result, part)
    return Table(shape, *result)


def names_of(indices: Sequence[Index]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([index for index in indices if isinstance(index, str)]))


def select(table: Table, indices: Sequence[Index]) -> Table:
    """The table with an axis for each of `names_of(indices)`: constants fix an axis, and repeats take a diagonal."""
    names = names_of(indices)
    if len(names) == len(indices):
        return table
    axes = [indices.index(name) for name in names]
    shape = tuple(table.shape[axis] for axis in axes)
    if table.coordinates is None:
        grids = dict(zip(names, np.indices(shape, sparse=True)))
        return Table(shape, *weights(table).take(tuple(grids[i] if isinstance(i, str) else i for i in indices)))
    coordinates = table.coordinates[:, axes]
    kept = (table.coordinates == spread(coordinates, names, indices)).all(axis=1)
    return Table(shape, *weights(table).take(kept), coordinates[kept])


def place(table: Table, indices: Sequence[Index], shape: tuple[int, ...]) -> Table:
    """The reverse of `select`, with zeros everywhere else."""
    names = names_of(indices)
    if len(names) == len(indices):
        return table
    coordinates, values = entries(table)
    return Table(shape, *values, spread(coordinates, names, indices))


def spread(coordinates: Integers, names: Sequence[str], indices: Sequence[Index]) -> Integers:
    """A column for each index, given a column for each name."""
    columns = np.empty((len(coordinates), len(indices)), np.int64)
    for axis, index in enumerate(indices):
        columns[:, axis] = coordinates[:, names.index(index)] if isinstance(index, str) else index
    return columns


def growth(old: Table, new: Table, arithmetic: Arithmetic) -> float:
    """The largest relative increase from one `total` to a larger one: infinite if an entry has appeared."""
    if old.count_nonzero() != new.count_nonzero():
        return math.inf
    return arithmetic.growth(weights(old).take(old.mantissas != 0), weights(new).take(new.mantissas != 0))
