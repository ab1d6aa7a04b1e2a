"""The cells of one input-stage tensor during one call: a row of weights for each cell."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir import ranges
from perplc_ir.affine import Affine, axis
from perplc_ir.plan import Tensor
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic, Weights
from perplc_runtime.weights.table import Integers, Table


class Rows:
    """Numbers the cells, row-major in their `coordinates`. With a window, the level modulo the window comes first."""

    def __init__(self, tensor: Tensor, lengths: Mapping[str, int], levels_at_once: int = 1) -> None:
        self.extents = tuple(max(high + 1, 0) for _, high in ranges.box(tensor, lengths))
        self.axes = [axis(number) for number in range(len(self.extents))]
        layout = tensor.layout
        self.level = layout.level.substitute({k: Affine((), n) for k, n in lengths.items()}) if layout else Affine()
        self.window = layout.window + levels_at_once - 1 if layout and layout.window and self.level.terms else None
        self.stored = ranges.coordinates(tensor, lengths, self.level if self.window else None)
        self.per_level = math.prod(each.size for each in self.stored)
        self.count = self.per_level * (self.window or 1)

    def level_of(self, positions: Sequence[Any]) -> Any:
        return self.level.evaluate(dict(zip(self.axes, positions)))

    def of(self, positions: Sequence[Any]) -> Any:
        cell = dict(zip(self.axes, positions))
        row = self.level.evaluate(cell) % self.window if self.window else 0
        for form, low, size in self.stored:
            row = row * size + (form.evaluate(cell) - low)
        return row

    def positions(self, rows: Integers, latest: int) -> Integers:
        """The reverse of `of`, when the window ends at the level `latest`."""
        found = np.zeros((len(rows), len(self.axes)), np.int64)
        if not found.size:
            return found
        for number, (_, low, size) in reversed(list(enumerate(self.stored))):
            rows, rest = np.divmod(rows, size)
            found[:, number] = rest + low
        forms = [each.form for each in self.stored]
        if self.window:
            found[:, -1] = latest - (latest - rows) % self.window - self.level.constant
            forms.append(self.level)
        matrix = [[form.coefficient(name) for form in forms] for name in self.axes]
        determinant: int = round(np.linalg.det(matrix))
        return found @ np.rint(np.linalg.inv(matrix) * determinant).astype(np.int64) // determinant


class Chart:
    """Its weights get an exponent each from the first time that one needs it."""

    def __init__(self, rows: Rows, shape: tuple[int, ...], arithmetic: Arithmetic) -> None:
        self.rows, self.shape, self.arithmetic = rows, shape, arithmetic
        self.weights = Weights(np.zeros((rows.count, *shape), arithmetic.dtype))
        self.latest = 0

    def begin(self, levels: range) -> None:
        """Make room for some levels by forgetting those that have left the window."""
        if window := self.rows.window:
            by_level = self.weights.mantissas.reshape(window, self.rows.per_level, *self.shape)
            by_level[np.arange(levels.start, levels.stop) % window] = 0
            self.latest = levels[-1]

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
