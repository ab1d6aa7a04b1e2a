"""Turn the positions in the values of some calls into their spans."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from perplc.queries.calls.extents import Extent, Extents, Part, Place, Shape
from perplc.queries.calls.inputs import Inputs
from perplc.queries.calls.signatures import Signature
from perplc.queries.calls.trees import Column
from perplc.queries.calls.values import ABSENT, parts
from perplc_ir.core import Type
from perplc_ir.domains import Node


def span_of(
    extent: Extent, position: Callable[[int], Column], inputs: Inputs, calls: Column | int
) -> tuple[Column, Column]:
    """`position` gives the column of one of the extent's variables."""

    def index(place: Place) -> Column:
        return np.maximum(position(place.position) - place.back, 0) if place.back else position(place.position)

    return inputs.span(extent.start.input, calls, index(extent.start), extent.end and index(extent.end))


class Spans:
    """The spans of some calls of one instance, whose values may have different shapes.

    `column` gives a part's `case` in each call, and `calls` is as for `inputs`. `is_produced` says where the main span
    is that of a result which is compared with the input.
    """

    def __init__(self, signature: Signature, size: int) -> None:
        self.signature, self.size = signature, size
        self.spans: dict[str, tuple[Column, Column]] = {}
        self.main: Column = np.full(size, ABSENT, np.int16)
        self.is_produced = np.zeros(size, bool)

    def read(
        self,
        wanted: Iterable[str],
        types: tuple[Type, ...],
        extents: Extents,
        column: Callable[[Part], Column],
        inputs: Inputs,
        calls: Column | int,
    ) -> None:
        present: dict[Part, list[int]] = {}

        def cases(part: Part, count: int) -> list[int]:
            present[part] = [case for case in np.unique(column(part)).tolist() if 0 <= case < count]
            return present[part]

        for shape in extents.shapes(types, cases):
            rows = self._fitting(shape, present, column)
            if not shape.extents or not self.main[rows].size:
                continue
            name, first = next(iter(shape.extents.items()))
            self.main[rows], self.is_produced[rows] = self.signature.inputs.index(name), first.is_produced
            for name in (name for name in wanted if name in shape.extents):
                owners = calls if isinstance(calls, int) else calls[rows]
                span = span_of(shape.extents[name], lambda k: column(shape.parts[k])[rows], inputs, owners)  # noqa: B023
                if isinstance(rows, slice):
                    self.spans[name] = span
                else:
                    start, end = self.spans.setdefault(name, (np.full(self.size, ABSENT), np.full(self.size, ABSENT)))
                    start[rows], end[rows] = span

    @staticmethod
    def _fitting(shape: Shape, present: Mapping[Part, list[int]], column: Callable[[Part], Column]) -> Column | slice:
        tests = [
            column((place, route)) == part.case
            for place, pattern in enumerate(shape.patterns)
            for route, part in parts(pattern)
            if isinstance(part, Node) and len(present.get((place, route), ())) > 1
        ]
        return np.logical_and.reduce(tests).nonzero()[0] if tests else slice(None)
