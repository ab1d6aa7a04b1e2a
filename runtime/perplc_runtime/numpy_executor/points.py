"""List the points of a nest as arrays, a bounded number at a time."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, assert_never

import numpy as np
from numpy.typing import NDArray

from perplc_ir.affine import OPERATIONS, Affine, Bound, Compute, Let, Loop, Nest, Read, Test
from perplc_runtime.static.contraction import passes, runs
from perplc_runtime.weights.table import Integers

Columns = Mapping[tuple[int, int], NDArray[np.int32]]


class Points(NamedTuple):
    """The value of each name at `size` points: an array, or an integer where it is the same at all of them."""

    size: int
    values: Mapping[str, Any]

    def take(self, numbers: Integers) -> Points:
        return Points(len(numbers), {name: v if isinstance(v, int) else v[numbers] for name, v in self.values.items()})

    def bind(self, name: str, value: Any) -> Points:
        return Points(self.size, {**self.values, name: value})

    def each(self, value: Affine) -> Integers:
        found = value.evaluate(self.values)
        return np.full(self.size, found) if isinstance(found, int) else found


def expand(nest: Nest, points: Points, columns: Columns, most: int) -> Iterator[Points]:
    """Run a nest inside each of the points. Gives the points in order, in nonempty parts of at most `most`."""
    for number, item in enumerate(nest):
        match item:
            case Let(name, value):
                points = points.bind(name, value.evaluate(points.values))
            case Compute(name, operator, left, right):
                points = points.bind(
                    name, OPERATIONS[operator](left.evaluate(points.values), right.evaluate(points.values))
                )
            case Read(name, source, column, at):
                found = columns[source, column][at.evaluate(points.values)]
                points = points.bind(name, found.astype(np.int64) if found.ndim else int(found))
            case Test():
                kept = passes(item, points.values)
                if not np.any(kept):
                    return
                if not np.all(kept):
                    points = points.take(np.flatnonzero(kept))
            case Loop():
                for part in _iterations(item, points, most):
                    yield from expand(nest[number + 1 :], part, columns, most)
                return
            case _:
                assert_never(item)
    yield points


def _iterations(loop: Loop, points: Points, most: int) -> Iterator[Points]:
    first, last = _extreme(np.maximum, loop.lower, points), _extreme(np.minimum, loop.upper, points)
    zero = np.zeros(points.size, np.int64)
    first, counts = zero + first, np.maximum(zero, last - first + 1)
    ends = counts.cumsum()
    for start in range(0, int(ends[-1]), most):
        if ends[-1] <= most:
            owners, values = runs(first, counts)
        else:
            numbers = np.arange(start, min(start + most, ends[-1]))
            owners = ends.searchsorted(numbers, "right")
            values = numbers + (first + counts - ends)[owners]
        yield points.take(owners).bind(loop.name, values)


def _extreme(function: np.ufunc, bounds: tuple[Bound, ...], points: Points) -> Any:
    return functools.reduce(function, [value.evaluate(points.values) // divisor for value, divisor in bounds])
