"""Checked mode: see that a step stays inside the cells and tables that it is given, before it ever runs.

Native code checks which cell a point names, and each index that it reads from an input. Every other part of an address
is fixed at bind, so its extremes are found here, from the very records that native code will follow.
"""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from perplc_ir.source import require
from perplc_runtime.native.entries import ROLES
from perplc_runtime.native.records import BY_NONZERO, BY_READ, Entry, Row, Store, Tile
from perplc_runtime.native.steps import Context, Recipe
from perplc_runtime.native.views import View


def audit(context: Context, recipe: Recipe) -> None:
    fields = recipe.fields
    for view in (recipe.head, *recipe.operands):
        _require_inside(context, recipe, view, 0, 1)
    if "tiles" in fields:
        _audit_tiles(context, recipe, _read(Tile, fields["tiles"], fields["tile_count"] + fields.get("turn", 0)), False)
    if "stacked" in fields:
        _audit_tiles(context, recipe, _read(Tile, fields["stacked"], fields["stacked_count"]), True)
    if "entries" in fields:
        _audit_entries(context, recipe)
    if recipe.consumer == "small":
        products = _read(Entry, fields["outer"], fields["outer_count"])
        for role, view in zip(ROLES, (recipe.head, *recipe.operands)):
            _require_inside(context, recipe, view, products[role], 1)


def _audit_tiles(context: Context, recipe: Recipe, tiles: Any, are_stacked: bool) -> None:
    """The rows of a stacked tile are whole cells, so they add nothing to its offsets."""
    shapes = {address: shape for shape, address in context.kernels.tables.items()}
    for tile in map(Tile.from_buffer_copy, tiles):
        shape = shapes[int(tile.kernels)]  # type: ignore[call-overload]
        require(0 < tile.height <= context.kernels.heights[shape], "a tile has no kernel")
        require(0 < tile.tail <= shape.lanes and tile.depth > 0, "a tile is empty or too wide")
        rows = np.zeros(1, Row) if are_stacked else _read(Row, tile.rows, tile.height)
        whole = shape.lanes * shape.vectors
        width, depths = whole - shape.lanes + tile.tail, np.array([[0], [tile.depth - 1]])
        a, b = tile.a + rows["a"] + depths * tile.a_step, tile.b + depths * tile.b_step
        _require_inside(context, recipe, recipe.operands[0], a, 1 if shape.family == "outer" else width)
        _require_inside(context, recipe, recipe.operands[1], b, width)
        heads = tile.head + rows["head"]
        _require_inside(context, recipe, recipe.head, heads, 1 if shape.family == "dot" else width)
        if shape.family != "dot" and tile.whole:
            _require_inside(context, recipe, recipe.head, heads, whole, is_padded=True)


def _audit_entries(context: Context, recipe: Recipe) -> None:
    fields, rows = recipe.fields, 1
    if fields["visits"] == BY_READ:
        rows = fields["key_count"] + 1
    elif fields["visits"] == BY_NONZERO:
        rows = context.cells[recipe.operands[0].tensor or 0].size
    starts = _read(ctypes.c_int64, fields["starts"], rows + 1)
    require(starts[0] == 0 and (np.diff(starts) >= 0).all(), "a table's rows are out of order")
    entries = _read(Entry, fields["entries"], starts[-1])
    outer, (inner,) = _read(Entry, fields["outer"], fields["outer_count"]), _read(Entry, fields["inner"], 1)
    for role, view in zip(ROLES, (recipe.head, *recipe.operands)) if len(entries) and len(outer) else ():
        parts = entries[role], outer[role], np.array([0, (fields["inner_count"] - 1) * inner[role]])
        _require_inside(context, recipe, view, [sum(map(np.min, parts)), sum(map(np.max, parts))], 1)


def _require_inside(
    context: Context, recipe: Recipe, view: View, offsets: Any, width: int, is_padded: bool = False
) -> None:
    """`width` weights from each of the offsets, whatever the inputs add to them."""
    if view.tensor is None:
        size = Store.from_address(view.store).size
    else:
        size = context.cells[view.tensor].pitch if is_padded else context.cells[view.tensor].size
    looked_up = sum((length - 1) * view.stride(name) for name, length in view.sizes.items() if name in recipe.lookups)
    first, end = view.offset + np.min(offsets), view.offset + np.max(offsets) + looked_up + width
    require(first >= 0 and end <= size, f"a step reaches from {first} to {end} in a cell or table of {size} weights")


def _read(kind: Any, address: Any, count: int) -> Any:
    return np.frombuffer((kind * int(count)).from_address(address), kind)
