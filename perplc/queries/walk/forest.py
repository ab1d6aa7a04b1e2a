"""The derivations of one call, packed: list any entry's instances with NumPy, a bounded number at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from perplc.queries.walk.searches import Join, Search, Searches
from perplc.queries.walk.weights import Lookup
from perplc_ir.affine import Affine, Bound, Loop, axis, length
from perplc_runtime.numpy_executor.points import Columns, Points, expand
from perplc_runtime.static import algebra, shape_of
from perplc_runtime.static.arithmetic import SUM
from perplc_runtime.table import Floats, Integers, Table

MOST_POINTS = 1 << 16

Entry = tuple[int, ...]
"""A tensor's number, and then its indices."""

_MANTISSA, _EXPONENT, _ROW, _BEGIN, _END = "#mantissa", "#exponent", "#row", "#begin", "#end"
_ROWS = (Loop(_ROW, (Bound(Affine.of(_BEGIN)),), (Bound(Affine.of(_END, -1)),)),)


class Instance(NamedTuple):
    row: tuple[int, ...]
    children: tuple[Entry, ...]


class Instances(NamedTuple):
    """Some instances of one term, none of weight 0. An instance's *loss* is minus the logarithm of its share."""

    search: Search
    points: Points
    losses: Floats
    width: int

    def take(self, number: int) -> Instance:
        values = {name: v if isinstance(v, int) else v.item(number) for name, v in self.points.values.items()}
        row = self.search.term, *(note.evaluate(values) for note in self.search.notes)
        children = ((child.tensor, *(at.evaluate(values) for at in child.indices)) for child in self.search.children)
        return Instance(row + (0,) * (self.width - len(row)), tuple(children))


class Forest:
    """`charts` has what the call returned."""

    def __init__(self, searches: Searches, lengths: Sequence[int], columns: Columns, charts: Mapping[int, Table]):
        self.searches, self.columns, self.charts = searches, columns, charts
        self.lengths = {length(number): int(value) for number, value in enumerate(lengths)}
        self._lookups: dict[int, Lookup] = {}

    def instances(self, entry: Entry) -> Iterator[Instances]:
        """The entry's own weight must be neither 0 nor infinite."""
        mantissa, exponent = (part.item() for part in self._lookup(entry[0]).at(entry[1:], 1))
        values = self._values(entry)
        for search in self.searches.of(entry[0]):
            scale = {_MANTISSA: np.array([search.weight[0] / mantissa]), _EXPONENT: search.weight[1] - exponent}
            for start in expand(search.nest, Points(1, values | scale), self.columns, MOST_POINTS):
                for points in self._joined(search.joins, start):
                    mantissas, shifts = np.frexp(points.values[_MANTISSA])
                    losses = -(np.log(mantissas) + (shifts.astype(np.int64) + points.values[_EXPONENT]) * math.log(2))
                    yield Instances(search, points, losses, self.searches.width)

    def level(self, entry: Entry) -> tuple[int, int]:
        """The entry's group and level. All the entries on a cycle have the same."""
        layout = self.searches.plan.tensors[entry[0]].layout
        return self.searches.groups[entry[0]], layout.level.evaluate(self._values(entry)) if layout else 0

    def _values(self, entry: Entry) -> dict[str, int]:
        return self.lengths | {axis(number): index for number, index in enumerate(entry[1:])}

    def _lookup(self, tensor: int) -> Lookup:
        bound = self.searches.bound
        if tensor in bound.tables:
            return self.searches.lookup(tensor)
        if tensor not in self._lookups:
            declared = bound.plan.tensors[tensor]
            shape = tuple(self.lengths[length(number)] + 1 for number in declared.positions)
            table = self.charts.get(tensor) or algebra.zeros(shape + shape_of(declared.sizes, bound.sizes), SUM)
            self._lookups[tensor] = Lookup(table)
        return self._lookups[tensor]

    def _joined(self, joins: Sequence[Join], points: Points) -> Iterator[Points]:
        if not joins:
            yield points
            return
        for part in _rows(joins[0], points):
            for place in joins[0].factors:
                indices = [index.evaluate(part.values) for index in place.indices]
                part = _multiplied(part, *self._lookup(place.tensor).at(indices, part.size))
            for passed in expand(joins[0].tests, part, self.columns, MOST_POINTS) if part.size else ():
                yield from self._joined(joins[1:], passed)


def _rows(join: Join, points: Points) -> Iterator[Points]:
    if not (join.columns or join.table):
        yield points
        return
    ends = join.table.ranges([key.evaluate(points.values) for key in join.keys], points.size) if join.table else None
    begin, end = ends or (0, join.rows)
    for part in expand(_ROWS, points.bind(_BEGIN, begin).bind(_END, end), {}, MOST_POINTS):
        values = {name: value for name, value in part.values.items() if name not in (_ROW, _BEGIN, _END)}
        rows = part.values[_ROW]
        bound = Points(part.size, values | {name: column[rows] for name, column in join.columns.items()})
        yield _multiplied(bound, join.table.mantissas[rows], join.table.exponents[rows]) if join.table else bound


def _multiplied(points: Points, mantissas: Floats, exponents: Integers) -> Points:
    """The points where the product is not 0. One that is infinite so far has a factor of 0 still to come."""
    with np.errstate(invalid="ignore"):
        product = points.values[_MANTISSA] * mantissas
    exponents = np.broadcast_to(points.values[_EXPONENT] + exponents, product.shape)
    points = points.bind(_MANTISSA, product).bind(_EXPONENT, exponents)
    kept = product > 0
    return points if kept.all() else points.take(np.flatnonzero(kept))
