"""A step's accesses as strides over its symbols, and static tables as the arrays that native code reads.

A stored tensor's strides are fixed. A static table's are not: it is copied, for each step, in the order that suits it.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Mapping, Sequence
from dataclasses import field, replace

import numpy as np

from perplc_ir.nodes import dataclass
from perplc_ir.plan import Index
from perplc_runtime.native.heap import Heap, set_fields
from perplc_runtime.native.records import INFINITE, QUANTUM, WIDEST_TABLE, ZERO, Store
from perplc_runtime.weights.arrays import scale
from perplc_runtime.weights.table import Floats, Integers, Table


class TooWide(Exception):
    """A table holds infinity, or its weights do not fit one exponent: only the wide tier can run the plan."""


@dataclass(frozen=True, slots=True)
class View:
    """`sizes` has each name that indexes the access, and so has `strides` once it is laid out.

    It is of the stored tensor `tensor`, whose cell is at `slot` in a point; or of `table`, with an axis for each of
    `sizes`, until that is packed into the record at `store`.
    """

    sizes: Mapping[str, int]
    strides: Mapping[str, int] = field(default_factory=dict)
    offset: int = 0
    tensor: int | None = None
    slot: int = 0
    move: int = 0
    table: Table | None = None
    store: int = 0

    def stride(self, name: str) -> int:
        return self.strides.get(name, 0)


def row_major(sizes: Sequence[int]) -> list[int]:
    return [math.prod(sizes[number + 1 :]) for number in range(len(sizes))]


def stored_view(tensor: int, shape: Sequence[int], strides: Sequence[int], indices: Sequence[Index]) -> View:
    sizes: dict[str, int] = {}
    summed: dict[str, int] = {}
    offset = 0
    for index, size, stride in zip(indices, shape, strides, strict=True):
        if isinstance(index, int):
            offset += index * stride
        else:
            sizes[index] = min(size, sizes.get(index, size))
            summed[index] = summed.get(index, 0) + stride
    return View(sizes, summed, offset, tensor)


def static_view(table: Table, indices: Sequence[Index]) -> View:
    """Apply the constants and diagonals."""
    sizes = {index: size for index, size in zip(indices, table.shape, strict=True) if isinstance(index, str)}
    if len(sizes) == len(indices):
        return View(sizes, table=table)
    shape = tuple(sizes.values())
    if table.coordinates is None:
        grids = dict(zip(sizes, np.ix_(*map(np.arange, shape))))
        chosen = tuple(grids[index] if isinstance(index, str) else index for index in indices)
        exponents = np.broadcast_to(table.exponents, table.shape)[chosen]
        return View(sizes, table=Table(shape, np.asarray(table.mantissas[chosen]), np.asarray(exponents)))
    kept = matching(table.coordinates, indices)
    coordinates = table.coordinates[kept][:, [indices.index(name) for name in sizes]]
    exponents = np.broadcast_to(table.exponents, kept.shape)[kept]
    return View(sizes, table=Table(shape, table.mantissas[kept], exponents, coordinates))


def matching(coordinates: Integers, indices: Sequence[Index]) -> np.typing.NDArray[np.bool_]:
    """Which rows agree with the constants and the repeated names."""
    kept = np.ones(len(coordinates), bool)
    for column, index in zip(coordinates.T, indices):
        kept &= column == (index if isinstance(index, int) else coordinates[:, indices.index(index)])
    return kept


def ones(sizes: Mapping[str, int]) -> View:
    return View(sizes, table=Table(tuple(sizes.values()), np.ones(tuple(sizes.values()))))


def coarse(exponent: int) -> int:
    """The nearest multiple of `QUANTUM`."""
    return (exponent + QUANTUM // 2) & -QUANTUM


def narrow_weights(table: Table) -> tuple[Floats, int]:
    """The mantissas for one coarse exponent. Most tables need only one multiplication for that."""
    if isinstance(table.exponents, int) and 2.0**-400 < (largest := np.max(table.mantissas, initial=0)) < 2.0**400:
        least = np.min(table.mantissas, where=table.mantissas > 0, initial=largest)
        if least > 2.0**-400:
            shared = coarse(table.exponents + math.frexp(largest)[1])
            return np.asarray(table.mantissas * 2.0 ** (table.exponents - shared)), shared
    mantissas, exponents = table.normalized()
    present = exponents[mantissas != 0]
    if not present.size:
        return mantissas, ZERO
    top = int(present.max())
    if top - present.min() > WIDEST_TABLE or np.isinf(mantissas).any():
        raise TooWide
    shared = coarse(top)
    return scale(mantissas, exponents - shared), shared


def wide_weights(table: Table) -> tuple[Floats, Integers]:
    mantissas, exponents = table.normalized()
    infinite = np.isinf(mantissas)
    exponents = np.where(infinite, INFINITE, np.where(mantissas == 0, ZERO, exponents - 1))
    return np.where(infinite, 1.0, 2 * mantissas), exponents


def _in_order(view: View, last: Sequence[str]) -> View:
    order = [name for name in view.sizes if name not in last] + [name for name in last if name in view.sizes]
    return replace(view, strides=dict(zip(order, row_major([view.sizes[name] for name in order]))), table=None)


def arranged(view: View, last: Sequence[str]) -> tuple[View, Table]:
    """A static view's strides and its dense table, with the axes in `last` innermost and in that order."""
    assert view.table is not None
    ordered, dense = _in_order(view, last), view.table.dense()
    axes = [*map(list(view.sizes).index, ordered.strides)]
    exponents = dense.exponents if isinstance(dense.exponents, int) else dense.exponents.transpose(axes)
    return ordered, Table(tuple(dense.shape[axis] for axis in axes), np.transpose(dense.mantissas, axes), exponents)


def static_store(heap: Heap, weights: Floats, exponents: Integers | int) -> int:
    wide = not isinstance(exponents, int)
    store = Store(weights=heap.copy(weights), exponents=heap.copy(np.asarray(exponents, np.int64)), wide=wide, static=1)
    store.size = store.pitch = weights.size
    store.cell_count, store.unknown = 1, -1
    set_fields(store, summaries=heap.words([1]), ceilings=heap.words([0]))
    heap.record(store)
    return ctypes.addressof(store)


def pack(heap: Heap, view: View, last: Sequence[str], *, wide: bool) -> View:
    """Steps that want a table in the same order share one copy."""
    if view.table is None:
        return view
    packed = _in_order(view, last)

    def make(own: Heap) -> int:
        table = arranged(view, last)[1]
        return static_store(own, *(wide_weights(table) if wide else narrow_weights(table)))

    axes = tuple(map(list(view.sizes).index, packed.strides))
    return replace(packed, store=heap.once(view.table, (axes, wide), make))
