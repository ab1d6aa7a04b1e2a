"""The product of two tables with named axes, summed over the shared names that nothing else needs.

Two dense tables meet in a matrix product. A sparse one is joined on the shared names, so its zeros cost nothing. When a
join would have far more pairs than its result has entries, the result fills in, and a matrix product is used after all.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from perplc_ir.nodes import NamedTuple
from perplc_runtime.static import algebra
from perplc_runtime.static.algebra import entries, weights
from perplc_runtime.static.arithmetic import Arithmetic, Weights
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Integers, Table, check_axes

BLAS_SPEEDUP, JOIN_COST = 32, 8
"""The costs of a product inside BLAS and inside a join, against that of storing a weight."""

PAIRS_AT_ONCE = 1 << 20
"""A join that is summed afterwards is formed in parts of about this size."""


class Factor(NamedTuple):
    """A table with a different name for each axis, and how many of its weights are not zero."""

    names: tuple[str, ...]
    table: Table
    filled: int


def factor(names: tuple[str, ...], table: Table) -> Factor:
    """Name a table's axes, and put it in the form that suits how full it is."""
    filled, size = table.count_nonzero(), math.prod(table.shape)
    if table.coordinates is None:
        table = table.sparse() if size > max(algebra.SMALL, 32 * filled) else table
    else:
        table = table.dense() if size <= max(algebra.SMALL, 8 * filled) else table.sparse()
    return Factor(names, table, filled)


def product(
    left: Factor, right: Factor, kept: tuple[str, ...], sizes: Mapping[str, int], arithmetic: Arithmetic
) -> Factor:
    if not (left.filled and right.filled):
        return Factor(kept, algebra.zeros(tuple(sizes[name] for name in kept), arithmetic), 0)
    if left.table.coordinates is None and right.table.coordinates is None:
        return _dense_product(left, right, kept, sizes, arithmetic)
    if left.table.coordinates is None:
        left, right = right, left
    return _sparse_product(left, right, kept, sizes, arithmetic)


def _dense_product(
    left: Factor, right: Factor, kept: tuple[str, ...], sizes: Mapping[str, int], arithmetic: Arithmetic
) -> Factor:
    stack = [name for name in left.names if name in right.names and name in kept]
    inner = [name for name in left.names if name not in kept]
    rows = [name for name in left.names if name not in right.names]
    columns = [name for name in right.names if name not in left.names]

    def matrices(part: Factor, *groups: list[str]) -> Weights:
        axes = [part.names.index(name) for group in groups for name in group]
        shape = [math.prod([sizes[name] for name in group]) for group in groups]
        return weights(part.table).moved(lambda array: array.transpose(axes).reshape(shape))

    names = tuple(stack + rows + columns)
    shape = tuple([sizes[name] for name in names])
    check_memory(24 * math.prod(shape), "a product of tables")
    check_axes(len(shape), "a product of tables")
    a, b = matrices(left, stack, rows, inner), matrices(right, stack, inner, columns)
    found = arithmetic.matmul(a, b) if a.mantissas.shape[2] > 1 else arithmetic.multiply(a, b)
    return factor(names, Table(shape, *found.reshape(shape)))


def _sparse_product(
    left: Factor, right: Factor, kept: tuple[str, ...], sizes: Mapping[str, int], arithmetic: Arithmetic
) -> Factor:
    """`left` is sparse."""
    assert left.table.coordinates is not None
    shared = [name for name in right.names if name in left.names]
    shape, is_summed = tuple(sizes[name] for name in kept), len(kept) < len({*left.names, *right.names})
    ours = _Entries(left.names, left.table.coordinates, weights(left.table))

    def finished(products: Weights, coordinates: Integers) -> Table:
        table = Table(shape, *products, coordinates)
        return algebra.collect(table.sparse(), arithmetic) if is_summed else table

    if right.table.coordinates is None and len(shared) == len(right.names):
        looked_up = weights(right.table).take(tuple(ours.columns(shared).T))
        return factor(kept, finished(arithmetic.multiply(ours.weights, looked_up), ours.columns(kept)))
    theirs = _Entries(right.names, *entries(right.table))
    keys = algebra.keys(np.concatenate([ours.columns(shared), theirs.columns(shared)]), [sizes[n] for n in shared])
    if len(ours.coordinates) < len(theirs.coordinates):
        ours, theirs, keys = theirs, ours, np.roll(keys, len(theirs.coordinates))
    our_keys, their_keys = np.split(keys, [len(ours.coordinates)])
    order = np.argsort(their_keys)
    first = their_keys[order].searchsorted(our_keys)
    counts = their_keys[order].searchsorted(our_keys, "right") - first
    pairs = int(counts.sum())
    if is_summed and pairs > algebra.SMALL * JOIN_COST and arithmetic.uses_blas:
        if _dense_cost(sizes, left.names, right.names, kept) < JOIN_COST * pairs:
            left, right = (part._replace(table=part.table.dense()) for part in (left, right))
            return _dense_product(left, right, kept, sizes, arithmetic)
        if found := _compact_product(ours, theirs, keys, kept, sizes, arithmetic, JOIN_COST * pairs):
            return factor(kept, found)

    def joined(start: int, stop: int) -> Table:
        i, j = runs(first[start:stop], counts[start:stop])
        i, j = i + start, order[j]
        products = arithmetic.multiply(ours.weights.take(i), theirs.weights.take(j))
        return finished(products, _paired(ours, i, theirs, j, kept))

    # Parts grow with the total, so that merging each into it takes no longer than forming it.
    total, ends, start = algebra.zeros(shape, arithmetic), counts.cumsum(), 0
    while start < len(counts):
        done = int(ends[start] - counts[start])
        step = max(PAIRS_AT_ONCE, total.mantissas.size) if is_summed else pairs
        stop = max(int(ends.searchsorted(done + step, "right")), start + 1)
        check_memory((64 + 16 * len(kept)) * (int(ends[stop - 1]) - done), "a product of sparse tables")
        part = joined(start, stop)
        total, start = algebra.total(shape, [total, part], arithmetic) if start else part, stop
    return factor(kept, total)


class _Entries(NamedTuple):
    """`coordinates` has a row for each weight, and a column for each name."""

    names: tuple[str, ...]
    coordinates: Integers
    weights: Weights

    def columns(self, names: Sequence[str]) -> Integers:
        return self.coordinates[:, [self.names.index(name) for name in names]]


def _paired(left: _Entries, i: Integers, right: _Entries, j: Integers, names: Sequence[str]) -> Integers:
    """The coordinates along these names of each pair of entries `i[k]` and `j[k]`."""
    coordinates = np.empty((len(i), len(names)), np.int64, order="F")
    for axis, name in enumerate(names):
        part, chosen = (left, i) if name in left.names else (right, j)
        coordinates[:, axis] = part.coordinates[chosen, part.names.index(name)]
    return coordinates


def _dense_cost(sizes: Mapping[str, int], left: Sequence[str], right: Sequence[str], kept: Sequence[str]) -> int:
    stored = sum(math.prod(sizes[name] for name in names) for names in (left, right, kept))
    return stored + math.prod(sizes[name] for name in {*left, *right}) // BLAS_SPEEDUP


def _compact_product(
    left: _Entries,
    right: _Entries,
    keys: Integers,
    kept: Sequence[str],
    sizes: Mapping[str, int],
    arithmetic: Arithmetic,
    most_cost: int,
) -> Table | None:
    """One matrix product over only the rows and columns that have an entry, unless that costs more than `most_cost`.

    `keys` tells the shared names' values apart, for the entries of `left` and then those of `right`.
    """
    inner = np.unique(keys, return_inverse=True)[1]
    examples, numbers = [], []
    for part in (left, right):
        names = [name for name in kept if name in part.names]
        outer = algebra.keys(part.columns(names), [sizes[name] for name in names])
        _, first, number = np.unique(outer, return_index=True, return_inverse=True)
        examples.append(first)
        numbers.append(number)
    compact = {"i": len(examples[0]), "j": int(inner.max()) + 1, "k": len(examples[1])}
    if _dense_cost(compact, "ij", "jk", "ik") >= most_cost:
        return None
    matrices = []
    for axes, part, number, shared in zip(("ij", "kj"), (left, right), numbers, np.split(inner, [len(numbers[0])])):
        table = Table((compact[axes[0]], compact["j"]), *part.weights, np.stack([number, shared], 1))
        matrices.append(Factor(tuple(axes), table.dense(), len(number)))
    rows, columns = matrices
    places, products = entries(_dense_product(rows, columns, ("i", "k"), compact, arithmetic).table)
    coordinates = _paired(left, examples[0][places[:, 0]], right, examples[1][places[:, 1]], kept)
    return Table(tuple(sizes[name] for name in kept), *products, coordinates)


def runs(first: Integers, counts: Integers) -> tuple[Integers, Integers]:
    """The pairs `(i, first[i] + k)` for each `k < counts[i]`, in order."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (first + counts - counts.cumsum())[owners]
