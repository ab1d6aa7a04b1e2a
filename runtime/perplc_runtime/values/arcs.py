"""`Arcs`: a lattice as plain arrays, with its states and elements numbered. `perplc.Lattice` is its public face."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from perplc_runtime.values.scores import WeightedLists
from perplc_runtime.weights.table import Floats, Integers

EMPTY = -1
"""The label of an arc that has no element."""


class Arcs(WeightedLists):
    """Arc k goes from `sources[k]` to `targets[k]`, and has the element `elements[labels[k]]`. It never changes.

    `names` has each state as the user knows it. A lattice from a `file` has the line of each arc in `lines`.
    `prepared` keeps what calls have worked out from the rest.
    """

    def __init__(
        self,
        sources: Integers,
        targets: Integers,
        labels: Integers,
        weights: Floats,
        finals: Integers,
        final_weights: Floats,
        start: int,
        elements: Sequence[Any],
        is_log: bool,
        names: Sequence[Any],
        file: str = "",
        lines: Sequence[int] = (),
    ) -> None:
        self.sources, self.targets, self.labels, self.weights = sources, targets, labels, weights
        self.finals, self.final_weights, self.start_number = finals, final_weights, start
        self.elements, self.is_log, self.names, self.file, self.lines = elements, is_log, names, file, lines
        self.prepared: dict[str, Any] = {}
        for array in (sources, targets, labels, weights, finals, final_weights):
            array.flags.writeable = False

    def place(self, arc: int) -> str:
        """Where an arc is, for a message."""
        return f"{self.file}:{self.lines[arc]}" if self.file else f"arc {arc}"

    def texts(self) -> list[str]:
        """For each arc its number, its states and its element."""
        names, elements = self.names, [*self.elements, "<eps>"]
        arcs = enumerate(zip(self.sources.tolist(), self.targets.tolist(), self.labels.tolist()))
        return [f"{k}: {names[source]} {names[target]} {elements[label]}" for k, (source, target, label) in arcs]

    def parts(self) -> list[Any]:
        """What a kernel file stores. It leaves out the names of the states."""
        arrays = self.sources, self.targets, self.labels, self.weights, self.finals, self.final_weights
        return [*arrays, self.start_number, list(self.elements), self.is_log, len(self.names)]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"prepared": {}}


def from_parts(parts: Sequence[Any]) -> Arcs:
    """A `ValueError` unless the parts make a lattice, since they may come from any file."""
    sources, targets, labels, weights, finals, final_weights, start, elements, is_log, count = parts

    def within(array: Any, kind: str, like: Any, least: float, most: float) -> Any:
        return array.dtype.kind == kind and array.shape == (len(like),) and ((least <= array) & (array <= most)).all()

    least = -math.inf if is_log else 0
    if not (
        type(start) is type(count) is int
        and 0 <= start < count <= 1 + 2 * len(sources) + len(finals)
        and all(within(ends, "i", sources, 0, count - 1) for ends in (sources, targets))
        and within(finals, "i", finals, 0, count - 1)
        and within(labels, "i", sources, EMPTY, len(elements) - 1)
        and within(weights, "f", sources, least, math.inf)
        and within(final_weights, "f", np.unique(finals), least, math.inf)
    ):
        raise ValueError("a lattice is damaged")
    return Arcs(sources, targets, labels, weights, finals, final_weights, start, elements, bool(is_log), range(count))
