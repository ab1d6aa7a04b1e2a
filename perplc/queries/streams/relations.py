"""Weighted relations: rows of integers in named columns, each with a weight that is not zero."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import SEMIRINGS, Weights, concatenate
from perplc_runtime.static.products import runs
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Integers

SUM = SEMIRINGS["sum"]


class Relation(NamedTuple):
    columns: Mapping[Any, Integers]
    weights: Weights

    @property
    def size(self) -> int:
        return len(self.weights.mantissas)

    def take(self, rows: Any) -> Relation:
        """The rows at some indices, or where a mask holds."""
        return Relation({name: column[rows] for name, column in self.columns.items()}, self.weights.take(rows))

    def having(self, columns: Mapping[Any, Integers]) -> Relation:
        """The same weights with other columns."""
        return Relation(columns, self.weights)

    def times(self, weights: Weights) -> Relation:
        return Relation(self.columns, SUM.multiply(self.weights, weights))

    def summed(self, kept: Iterable[Hashable]) -> Relation:
        """One row for each value of the kept columns, in order."""
        kept = list(kept)
        examples, numbers = distinct([self.columns[name] for name in kept], self.size)
        columns = {name: self.columns[name][examples] for name in kept}
        return Relation(columns, SUM.scatter(self.weights, numbers, len(examples)))

    def projected(self, kept: Collection[Hashable]) -> Relation:
        """The values that those of its columns which are kept take, each with weight 1."""
        names = [name for name in self.columns if name in kept]
        examples, _ = distinct([self.columns[name] for name in names], self.size)
        return unweighted({name: self.columns[name][examples] for name in names}, len(examples))


def unweighted(columns: Mapping[Any, Integers], size: int) -> Relation:
    return Relation(columns, SUM.ones(size))


def union(parts: Sequence[Relation]) -> Relation:
    """The rows of relations that have the same columns. There is at least one."""
    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
    return Relation(columns, concatenate([part.weights for part in parts]))


def join(left: Relation, right: Relation) -> Relation:
    """The pairs of rows that agree in the columns that both have, with the product of their weights."""
    shared = [np.concatenate([left.columns[name], right.columns[name]]) for name in left.columns.keys() & right.columns]
    keys = _keys(shared, left.size + right.size)
    order = keys[left.size :].argsort(kind="stable")
    first, last = (keys[left.size :][order].searchsorted(keys[: left.size], side) for side in ("left", "right"))
    width = len(left.columns) + len(right.columns) + 4
    check_memory(8 * width * int((last - first).sum()), "a table of this stream")
    rows, places = runs(first, last - first)
    one, other = left.take(rows), right.take(order[places])
    return Relation({**one.columns, **other.columns}, SUM.multiply(one.weights, other.weights))


def distinct(columns: Sequence[Integers], size: int) -> tuple[Integers, Integers]:
    """A row for each distinct value of some columns, in order, and the number of each row's value."""
    _, examples, numbers = np.unique(_keys(columns, size), return_index=True, return_inverse=True)
    return examples, numbers


def _keys(columns: Sequence[Integers], size: int) -> Integers:
    if not columns or not size:
        return np.zeros(size, np.int64)
    shifted = [column - column.min() for column in columns]
    shifted = [np.unique(each, return_inverse=True)[1] if each.max() >> 31 else each for each in shifted]
    return algebra.keys(np.array(shifted).T, [int(each.max()) + 1 for each in shifted])
