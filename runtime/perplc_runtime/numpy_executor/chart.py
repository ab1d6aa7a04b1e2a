"""The cells of one input-stage tensor during one call: a row of weights for each cell."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir.affine import Affine, axis, length
from perplc_ir.plan import Tensor
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic, Weights
from perplc_runtime.weights.table import Integers, Table


class Rows:
    """Numbers the cells, row-major by position. With a window, the level modulo the window replaces one position."""

    def __init__(self, tensor: Tensor, lengths: Mapping[str, int]) -> None:
        self.extents = tuple(lengths[length(number)] + 1 for number in tensor.positions)
        self.axes = [axis(number) for number in range(len(self.extents))]
        layout = tensor.layout
        self.level = layout.level.substitute({k: Affine((), n) for k, n in lengths.items()}) if layout else Affine()
        replaceable = [number for number, name in enumerate(self.axes) if self.level.coefficient(name)]
        self.replaced = max(replaceable, key=self.extents.__getitem__, default=-1)
        self.window = layout.window if layout and replaceable else None
        if self.window is None:
            self.replaced = -1
        self.stored = [number for number in range(len(self.axes)) if number != self.replaced]
        self.per_level = math.prod(self.extents[number] for number in self.stored)
        self.count = self.per_level * (self.window or 1)

    def level_of(self, positions: Sequence[Any]) -> Any:
        return self.level.evaluate(dict(zip(self.axes, positions)))

    def of(self, positions: Sequence[Any]) -> Any:
        row = self.level_of(positions) % self.window if self.window else 0
        for number in self.stored:
            row = row * self.extents[number] + positions[number]
        return row

    def positions(self, rows: Integers, latest: int) -> Integers:
        """The reverse of `of`, when the window ends at the level `latest`."""
        found = np.zeros((len(rows), len(self.axes)), np.int64)
        for number in reversed(self.stored):
            rows, found[:, number] = np.divmod(rows, self.extents[number])
        if self.window:
            levels = latest - (latest - rows) % self.window
            slope = self.level.coefficient(self.axes[self.replaced])
            found[:, self.replaced] = (levels - self.level_of(list(found.T))) // slope
        return found


class Chart:
    """Its weights get an exponent each from the first time that one is not tame."""

    def __init__(self, rows: Rows, shape: tuple[int, ...], arithmetic: Arithmetic) -> None:
        self.rows, self.shape, self.arithmetic = rows, shape, arithmetic
        self.weights = Weights(np.zeros((rows.count, *shape), arithmetic.dtype))
        self.latest = 0

    def begin(self, level: int) -> None:
        """Make room for a level by forgetting the one that has left the window."""
        if self.rows.window:
            start = level % self.rows.window * self.rows.per_level
            self.weights.mantissas[start : start + self.rows.per_level] = 0
            self.latest = level

    def read(self, index: Any) -> Weights:
        found = self.weights.take(index)
        return found if isinstance(found.exponents, int) else self.arithmetic.settle(*found)

    def add(self, index: Any, weights: Weights) -> None:
        """`index` names no entry twice."""
        before = self.read(index)
        self.write(index, self.arithmetic.add(before, weights) if before.mantissas.any() else weights)

    def write(self, index: Any, weights: Weights) -> None:
        mantissas, exponents = self.weights
        if isinstance(exponents, int) and not isinstance(weights.exponents, int):
            exponents = np.zeros(mantissas.shape, np.int64)
            self.weights = Weights(mantissas, exponents)
        # An array of objects would take a zero-dimensional array as one of them.
        mantissas[index] = weights.mantissas[()]
        if not isinstance(exponents, int):
            exponents[index] = weights.exponents

    def table(self) -> Table:
        coordinates, found = algebra.entries(Table(self.weights.mantissas.shape, *self.weights))
        coordinates = np.hstack([self.rows.positions(coordinates[:, 0], self.latest), coordinates[:, 1:]])
        table = Table(self.rows.extents + self.shape, *found, coordinates)
        return table if self.rows.extents else table.dense()
