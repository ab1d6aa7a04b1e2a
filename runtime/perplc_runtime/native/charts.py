"""Read the stored cells of a finished call back into Python."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from perplc_ir.affine import INTEGER, LEVEL, Affine, axis, length
from perplc_runtime.native.layouts import let_values, loop_names
from perplc_runtime.native.records import MARK, NOTHING
from perplc_runtime.native.stores import from_wide
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.weights.table import Integers, Table


def read_chart(workspace: Workspace, number: int, lengths: Sequence[int]) -> Table:
    """A tensor with position axes comes as a sparse table. With a window, it has only the latest levels."""
    program, store = workspace.program, workspace.stores[number]
    tensor, cells = program.bound.plan.tensors[number], program.cells[number]
    if cells.indexed:
        return _read_indexed(workspace, number)
    positions, stored = _stored_cells(workspace, number, lengths)
    weights = _array(workspace, store.weights, store.cell_count * store.pitch, np.float64).reshape(-1, store.pitch)
    each = store.pitch if program.wide else 1
    exponents = _array(workspace, store.exponents, store.cell_count * each).reshape(-1, each)
    written = (exponents[stored] > NOTHING).any(axis=1)
    positions, stored = positions[written], stored[written]
    rows, places = np.nonzero(weights[stored, : cells.size])
    mantissas = weights[stored[rows], places]
    if program.wide:
        mantissas, shifts = from_wide(mantissas, exponents[stored[rows], places])
    else:
        shifts = exponents[stored[rows], 0] & ~MARK
    ends = positions[rows].max(axis=0, initial=-1).tolist()
    shape = tuple(1 + (end if of == INTEGER else lengths[of]) for of, end in zip(tensor.positions, ends)) + cells.shape
    return Table(shape, mantissas, shifts, np.hstack([positions[rows], cells.coordinates(places)]))


def _read_indexed(workspace: Workspace, number: int) -> Table:
    """The adjoint of a row table, as a dense table that is cut to the call's extents."""
    store, cells = workspace.stores[number], workspace.program.cells[number]
    sizes = list((ctypes.c_int64 * store.axes).from_address(cast(int, store.sizes)))
    weights = _array(workspace, store.weights, store.cell_count * store.pitch, np.float64).reshape(-1, store.pitch)
    each = store.pitch if store.wide else 1
    exponents = _array(workspace, store.exponents, store.cell_count * each).reshape(-1, each)[:, : cells.size]
    weights = np.where(exponents > NOTHING, weights[:, : cells.size], 0.0)
    mantissas, exponents = from_wide(weights, exponents if store.wide else exponents & ~MARK)
    mantissas = cells.spread(mantissas, sizes)
    return Table(mantissas.shape, mantissas, cells.spread(exponents, sizes))


def _array(workspace: Workspace, address: object, count: int, dtype: Any = np.int64) -> Any:
    start = cast(int, address) - workspace.run.arena
    return workspace.arena[start : start + 8 * count].view(dtype)


def _stored_cells(workspace: Workspace, number: int, lengths: Sequence[int]) -> tuple[Integers, Integers]:
    """Each cell's positions and its number, found by going down the store's rows."""
    store, tensor = workspace.stores[number], workspace.program.bound.plan.tensors[number]
    assert tensor.layout is not None
    first = max(store.first, store.last - store.window + 1) if store.window else store.first
    values: dict[str, Any] = {LEVEL: np.arange(first, store.last + 1)}
    places = (values[LEVEL] - store.first) & store.mask
    for name in loop_names(tensor.layout):
        lower, upper = _array(workspace, store.limits, 2 * store.row_count).reshape(-1, 2)[places].T
        counts = np.maximum(0, upper - lower + 1)
        parents = np.repeat(np.arange(len(places)), counts)
        values = {outer: column[parents] for outer, column in values.items()}
        values[name] = np.arange(len(parents)) + (lower - np.cumsum(counts) + counts)[parents]
        places = _array(workspace, store.rows, store.row_count)[places[parents]] + values[name]
    values |= {length(which): size for which, size in enumerate(lengths)}
    lets = let_values(tensor.layout.cells)
    axes = [lets.get(axis(which), Affine.of(axis(which))).evaluate(values) for which in range(len(tensor.positions))]
    return np.stack([np.broadcast_to(column, places.shape) for column in axes], axis=1), places
