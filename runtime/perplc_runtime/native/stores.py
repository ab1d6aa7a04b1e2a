"""How the entries of each input-stage tensor's cells are arranged, and how they become a table again."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from perplc_ir.affine import Loop, Test
from perplc_runtime.binding.bound import BoundPlan
from perplc_runtime.native.entries import mask_coordinates
from perplc_runtime.native.layouts import loop_names
from perplc_runtime.native.records import INFINITE
from perplc_runtime.native.views import row_major
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Floats, Integers, Table, check_axes

Scalar = TypeVar("Scalar", bound=np.generic)


class Cells(NamedTuple):
    """`order` has the symbol axes from the outermost in. With `entries`, a cell has only those, and no strides.

    `pitch` is the least distance between cells, and `depth` the number of loops in the tensor's layout.
    """

    shape: tuple[int, ...]
    order: tuple[int, ...]
    strides: tuple[int, ...]
    size: int
    pitch: int
    depth: int
    entries: Integers | None = None

    def reordered(self, order: tuple[int, ...]) -> Cells:
        strides = dict(zip(order, row_major([self.shape[axis] for axis in order])))
        return self._replace(order=order, strides=tuple(strides[axis] for axis in range(len(order))))

    def table(self, weights: Floats, exponent: int) -> Table:
        """One cell as a table."""
        if self.entries is not None:
            return Table(self.shape, weights, exponent, self.entries)
        return Table(self.shape, self._by_axes(weights) if self.shape[1:] else weights.reshape(self.shape), exponent)

    def wide_table(self, weights: Floats, exponents: Integers) -> Table:
        weights, exponents = from_wide(weights, exponents)
        if self.entries is not None:
            return Table(self.shape, weights, exponents, self.entries)
        return Table(self.shape, self._by_axes(weights), self._by_axes(exponents))

    def coordinates(self, places: Integers) -> Integers:
        """The symbols at these places in a cell, a row each."""
        if self.entries is not None:
            return self.entries[places]
        return places[:, None] // np.array(self.strides, np.int64) % np.array(self.shape, np.int64)

    def _by_axes(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        return values.reshape([self.shape[number] for number in self.order]).transpose(np.argsort(self.order).tolist())


def from_wide(weights: Floats, exponents: Integers) -> tuple[Floats, Integers]:
    infinite = exponents >= INFINITE // 2
    return np.where(infinite, np.inf, weights), np.where(infinite | (weights == 0), 0, exponents)


def arrange_cells(bound: BoundPlan) -> dict[int, Cells]:
    """For each input-stage tensor that a live step names. Axes that steps pick one value of go outermost."""
    plan = bound.plan
    picked: dict[int, set[int]] = {}
    dense_heads, moving, summing = set(), set(), set()
    for step in map(plan.steps.__getitem__, sorted(bound.live)):
        symbols = {name for name, _ in step.symbols}
        for access in (step.head, *step.operands):
            if plan.tensors[access.tensor].stage == "input":
                axes = (number for number, index in enumerate(access.symbols) if index not in symbols)
                picked.setdefault(access.tensor, set()).update(axes)
        names = {item.name for item in step.cells if not isinstance(item, Test)}
        moves = any(names.intersection(position.names) for position in step.head.positions)
        if (moves and step.head.tensor in moving) or any(isinstance(item, Loop) for item in step.cells + step.sums):
            summing.add(step.head.tensor)
        if moves:
            moving.add(step.head.tensor)
        if step.form != "sampled":
            dense_heads.add(step.head.tensor)
    found = {}
    for number, outermost in picked.items():
        tensor = plan.tensors[number]
        assert tensor.layout is not None
        shape = tuple(map(bound.size, tensor.sizes))
        order = tuple(sorted(range(len(shape)), key=lambda axis: axis not in outermost))
        depth = len(loop_names(tensor.layout))
        entries = None
        if tensor.mask is not None and number not in dense_heads:
            entries = mask_coordinates(bound.tables[tensor.mask])
        size = math.prod(shape) if entries is None else len(entries)
        check_memory(8 * size, f"one cell of `{tensor.name}`")
        check_axes(len(shape) * (entries is None), f"one cell of `{tensor.name}`")
        # A level that is one cell gets whole vectors, so that it can be part of a chain. But a scalar that
        # is a sum of several terms stays one, since then they may be any distance apart.
        lone = not depth and bool(tensor.positions) and (size > 1 or (tensor.layout.window and number not in summing))
        pitch = -(-max(1, size) // 8) * 8 if size > 4 or lone else 1 << max(0, size - 1).bit_length()
        cells = Cells(shape, order, (0,) * len(shape), size, pitch, depth, entries)
        found[number] = cells.reordered(order) if entries is None else cells
    return found
