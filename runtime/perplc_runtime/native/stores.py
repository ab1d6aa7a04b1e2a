"""How the entries of each input-stage tensor's cells are arranged, and how they become a table again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from perplc_ir.affine import Loop, Test
from perplc_ir.nodes import NamedTuple
from perplc_ir.plan import Access, Index, Step, row_tables
from perplc_runtime.binding.bound import BoundPlan
from perplc_runtime.native.entries import mask_coordinates
from perplc_runtime.native.layouts import fin_axes, is_indexed, loop_names
from perplc_runtime.native.records import INFINITE
from perplc_runtime.native.views import row_major
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Floats, Integers, Table, check_axes

Scalar = TypeVar("Scalar", bound=np.generic)

SMALL_SUM = 1 << 12
"""Clearing and adding up this many weights for each call costs less than finding out which ones the call touches."""
SPARSE_SUM, FULL_ENOUGH = 1 << 21, 16
"""A sum larger than the first, whose mask has less than one entry in the second, is kept at those entries alone."""


class Cells(NamedTuple):
    """`order` has the symbol axes from the outermost in. With `entries`, a cell has only those, and no strides.

    `pitch` is the least distance between cells, and `depth` the number of loops in the tensor's layout.
    The `outer` axes pick a cell, and are not in `shape`. The tensor is then `indexed`; or on demand, and they have
    `outer_shape`. A tensor that is `wide` has an exponent for each entry in both tiers.
    """

    shape: tuple[int, ...]
    order: tuple[int, ...]
    strides: tuple[int, ...]
    size: int
    pitch: int
    depth: int
    entries: Integers | None = None
    outer: tuple[int, ...] = ()
    outer_shape: tuple[int, ...] = ()
    indexed: bool = False
    wide: bool = False

    @property
    def on_demand(self) -> bool:
        return bool(self.outer_shape)

    def inner(self, indices: Sequence[Index]) -> list[Index]:
        """Those of an access's indices that are within a cell."""
        return [index for axis, index in enumerate(indices) if axis not in self.outer]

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

    def spread(self, values: NDArray[Scalar], outer_shape: Sequence[int]) -> NDArray[Scalar]:
        """The entries of all the cells, end to end, as an array with the tensor's own axes."""
        inner = [axis for axis in range(len(self.outer) + len(self.shape)) if axis not in self.outer]
        stored = [*self.outer, *(inner[axis] for axis in self.order)]
        shape = [*outer_shape, *(self.shape[axis] for axis in self.order)]
        return values.reshape(shape).transpose(np.argsort(stored).tolist())


def from_wide(weights: Floats, exponents: Integers) -> tuple[Floats, Integers]:
    infinite = exponents >= INFINITE // 2
    return np.where(infinite, np.inf, weights), np.where(infinite | (weights == 0), 0, exponents)


def arrange_cells(bound: BoundPlan, *, summing: bool) -> dict[int, Cells]:
    """For the row tables, and each input-stage tensor that a live step names.

    With `summing`, the kept tensors are going to be added up over many calls.
    """
    plan = bound.plan
    uses: dict[int, list[tuple[Step, Access]]] = {number: [] for number in row_tables(plan)}
    for step in map(plan.steps.__getitem__, sorted(bound.live)):
        for access in (step.head, *step.operands):
            if plan.tensors[access.tensor].stage == "input":
                uses.setdefault(access.tensor, []).append((step, access))
    sums = set(plan.kept) - {output.tensor for output in plan.outputs} if summing else ()
    return {number: _arrange(bound, number, own, number in sums) for number, own in uses.items()}


def _arrange(bound: BoundPlan, number: int, uses: list[tuple[Step, Access]], is_sum: bool) -> Cells:
    """Axes that steps pick one value of go outermost."""
    plan = bound.plan
    tensor, indexed = plan.tensors[number], is_indexed(plan, number)
    writers = [step for step, access in uses if access is step.head]
    is_read = any(operand.tensor == number for step, _ in uses for operand in step.operands)
    picked = [
        {axis: index for axis, index in enumerate(access.symbols) if index not in dict(step.symbols)}
        for step, access in uses
    ]
    looked_up = {axis for each in picked for axis, index in each.items() if isinstance(index, str)}
    outer = fin_axes(plan, number)
    if is_sum and not (indexed or is_read or tensor.positions):
        outer = _axes_on_demand(bound, number, [axis for axis in looked_up if all(axis in each for each in picked)])
    inner = [axis for axis in range(len(tensor.sizes)) if axis not in outer]
    shape = tuple(bound.size(tensor.sizes[axis]) for axis in inner)
    outer_shape = () if indexed else tuple(bound.size(tensor.sizes[axis]) for axis in outer)
    order = tuple(sorted(range(len(shape)), key=lambda axis: not any(inner[axis] in each for each in picked)))
    depth = len(loop_names(tensor.layout)) if tensor.layout and not indexed else 0
    entries = None
    if tensor.mask is not None and not outer and all(step.form == "sampled" for step in writers):
        entries = mask_coordinates(bound.tables[tensor.mask])
    size = math.prod(shape) if entries is None else len(entries)
    check_memory(8 * size, f"one cell of `{tensor.name}`")
    check_axes(len(shape) * (entries is None), f"one cell of `{tensor.name}`")
    # A level that is one cell gets whole vectors, so that it can be part of a chain. But a scalar that
    # is a sum of several terms stays one, since then they may be any distance apart.
    has_window = tensor.layout is not None and tensor.layout.window
    lone = not depth and bool(tensor.positions) and (size > 1 or (has_window and not _has_several_terms(writers)))
    pitch = -(-max(1, size) // 8) * 8 if size > 4 or lone else 1 << max(0, size - 1).bit_length()
    # Terms that each go to their own entry of a cell may be any distance apart too.
    wide = indexed and bool(writers) and not is_read and size > 1 and not looked_up.issubset(outer)
    cells = Cells(shape, order, (0,) * len(shape), size, pitch, depth, entries, outer, outer_shape, indexed, wide)
    return cells.reordered(order) if entries is None else cells


def _axes_on_demand(bound: BoundPlan, number: int, axes: list[int]) -> tuple[int, ...]:
    """Of the axes on which every step picks one value, those that are worth having a cell for each value."""
    tensor = bound.plan.tensors[number]
    size = math.prod(map(bound.size, tensor.sizes))
    if tensor.mask is not None and size > max(SPARSE_SUM, FULL_ENOUGH * bound.tables[tensor.mask].mantissas.size):
        return ()
    is_positional = any(tensor.sizes[axis] in bound.plan.interface.extents for axis in axes)
    return tuple(sorted(axes)) if size > SMALL_SUM or (size and is_positional) else ()


def _has_several_terms(writers: Sequence[Step]) -> bool:
    """Whether one cell can get terms from more than one point."""

    def moves(step: Step) -> bool:
        names = {item.name for item in step.cells if not isinstance(item, Test)}
        return any(names.intersection(position.names) for position in step.head.positions)

    has_loop = any(isinstance(item, Loop) for step in writers for item in step.cells + step.sums)
    return has_loop or sum(map(moves, writers)) > 1
