"""The forest of a call that has returned its blocks as tables: NumPy lists an entry's instances, a part at a time."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from perplc.queries.walk.forest import Entry, Forest, Instance, Scored, lost_weight
from perplc.queries.walk.searches import Join, Search, Searches
from perplc.queries.walk.traces import Trace
from perplc.queries.walk.weights import IntLookup, Lookup, RowLookup
from perplc_ir.affine import INTEGER, Affine, Bound, Loop, length
from perplc_ir.plan import row_tables
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.native.walk_records import COARSE, TIE
from perplc_runtime.numpy_executor.points import Points, expand
from perplc_runtime.static import algebra, shape_of
from perplc_runtime.static.arithmetic import SUM
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Floats, Integers, Table

MOST_POINTS = 1 << 16
CACHED_INSTANCES = 1 << 21

_MANTISSA, _EXPONENT, _ROW, _BEGIN, _END = "#mantissa", "#exponent", "#row", "#begin", "#end"
_ROWS = (Loop(_ROW, (Bound(Affine.of(_BEGIN)),), (Bound(Affine.of(_END, -1)),)),)


class _Instances(NamedTuple):
    """Some instances of one term, none of weight 0. Each point has its share as a mantissa and an exponent."""

    search: Search
    points: Points
    width: int

    def shares(self) -> Floats:
        return Table((), self.points.values[_MANTISSA], self.points.values[_EXPONENT]).floats()

    def scores(self) -> Floats:
        mantissas, shifts = np.frexp(self.points.values[_MANTISSA])
        scores = (shifts.astype(np.int64) + self.points.values[_EXPONENT] - 2) + 2 * mantissas
        return np.where(scores > -2 * TIE, 0.0, scores - COARSE + COARSE)

    def take(self, number: int) -> Instance:
        values = {name: v if isinstance(v, int) else v.item(number) for name, v in self.points.values.items()}
        row = self.search.term, *(note.evaluate(values) for note in self.search.notes)
        children = ((child.tensor, *(at.evaluate(values) for at in child.indices)) for child in self.search.children)
        return Instance(row + (0,) * (self.width - len(row)), tuple(children))


class _Urn(NamedTuple):
    """An entry's instances with the running total of their shares. `starts` has the first number in each part."""

    parts: list[_Instances]
    starts: list[int]
    totals: Sequence[float]
    taken: dict[int, Instance]


class ArrayForest(Forest):
    """`call` has the searches' columns, and `charts` what it returned."""

    def __init__(self, searches: Searches, call: Encoded, root: Entry, charts: Mapping[int, Table]) -> None:
        super().__init__(searches, call.lengths, root)
        self.columns, self.charts = dict(zip(searches.columns, call.columns)), charts
        self._lookups: dict[int, Lookup | IntLookup | RowLookup] = {}
        self._lookups.update(zip(row_tables(searches.plan), map(RowLookup, call.tables)))
        self._urns: dict[Entry, _Urn] = {}
        self._in_urns = 0

    def heaviest(self, entry: Entry, count: int) -> list[Scored]:
        found: list[tuple[float, _Instances, int]] = []
        for instances in self._instances(entry):
            scores = instances.scores()
            numbers = np.flatnonzero(scores > (found[-1][0] if len(found) == count else -np.inf))
            numbers = numbers[np.argsort(-scores[numbers], kind="stable")[:count]]
            found += zip(scores[numbers].tolist(), itertools.repeat(instances), numbers.tolist())
            found = sorted(found, key=lambda each: -each[0])[:count]
            if len(found) == count and found[-1][0] == 0:
                break
        return [(score, instances.take(number)) for score, instances, number in found]

    def first_ties(self) -> None:
        return None

    def draw(self, count: int, generator: np.random.Generator) -> list[Trace]:
        draws = (draw for _ in itertools.count() for draw in generator.random(1024).tolist())

        def choose(entry: Entry) -> Instance:
            parts, starts, totals, taken = self._urns.get(entry) or self._fill_urn(entry)
            draw = next(draws)
            number = bisect.bisect_right(totals, draw if draw < totals[-1] else totals[-1] * (1 - TIE))
            if number not in taken:
                part = bisect.bisect_right(starts, number) - 1
                taken[number] = parts[part].take(number - starts[part])
            return taken[number]

        traces, size = [], 0
        for _ in range(count):
            traces.append(self.expand(choose))
            check_memory(size := size + traces[-1].nbytes, "keeping these derivations")
        return traces

    def _fill_urn(self, entry: Entry) -> _Urn:
        parts, starts = [], [0]
        for instances in self._instances(entry):
            parts.append(instances)
            starts.append(starts[-1] + instances.points.size)
            check_memory(8 * starts[-1] * (2 + len(instances.points.values)), "one choice in a sample")
        totals = np.concatenate([[0.0], *(each.shares() for each in parts)]).cumsum()
        if not totals[-1]:
            raise lost_weight()
        self._in_urns += starts[-1] + 64
        if self._in_urns > CACHED_INSTANCES:
            self._urns, self._in_urns = {}, 0
        self._urns[entry] = _Urn(parts, starts, totals[1:].data, {})
        return self._urns[entry]

    def _instances(self, entry: Entry) -> Iterator[_Instances]:
        mantissa, exponent = (part.item() for part in self._lookup(entry[0]).at(entry[1:], 1))
        values = self.values(entry)
        for search in self.searches.of(entry[0]):
            scale = {_MANTISSA: np.array([search.weight[0] / mantissa]), _EXPONENT: search.weight[1] - exponent}
            for start in expand(search.nest, Points(1, values | scale), self.columns, MOST_POINTS):
                for points in self._joined(search.joins, start):
                    yield _Instances(search, points, self.searches.width)

    def _lookup(self, tensor: int) -> Lookup | IntLookup | RowLookup:
        bound = self.searches.bound
        if tensor in bound.tables:
            return self.searches.lookup(tensor)
        if tensor not in self._lookups:
            declared = bound.plan.tensors[tensor]
            shape = tuple(1 if of == INTEGER else self.lengths[length(of)] + 1 for of in declared.positions)
            table = self.charts.get(tensor) or algebra.zeros(shape + shape_of(declared.sizes, bound.sizes), SUM)
            self._lookups[tensor] = IntLookup(table.sparse()) if INTEGER in declared.positions else Lookup(table)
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
