"""Cover the symbol loops of a dense step, `head += a * b`, with the register tiles of `shapes`.

Every family of tile is tried with each factor in each role, and a rough count of cycles picks one. Neighbouring symbols
whose strides allow it are fused into one long axis, a *chain*. Symbols that are left over multiply the list of tiles.
"""

from __future__ import annotations

import ctypes
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from perplc_ir.nodes import NamedTuple, dataclass
from perplc_runtime.native.heap import Heap
from perplc_runtime.native.records import Row, Tile
from perplc_runtime.native.shapes import Family, Shape
from perplc_runtime.native.views import View, arranged, narrow_weights, pack, static_store
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Floats, Integers

BLOCK = 4096
"""How many weights of the second factor should stay in the nearest cache while rows go by."""
TERMS = 16
"""How many terms a cell is taken to have, if it has a list of them."""
FAMILIES: tuple[Family, ...] = ("outer", "lanewise", "dot")
Columns = dict[str, Integers]
"""Tiles field by field, with each one's `width` in lanes."""


class Kernels(NamedTuple):
    """For each shape: the most rows, and the address of its kernels' addresses, by rows."""

    heights: Mapping[Shape, int]
    tables: Mapping[Shape, int]
    lanes: int


class Panel(NamedTuple):
    """The stretch of the vector axis from `start`: `repeats` times `shape`, with `tail` lanes in the last vector."""

    start: int
    shape: Shape
    tail: int
    repeats: int = 1


@dataclass(frozen=True, slots=True)
class Scheme:
    """Chains have their innermost symbol last. If it `stacks`, the cells of a run can be rows too."""

    family: Family
    a: View
    b: View
    vector: list[str]
    depth: list[str]
    rows: list[str]
    rest: list[str]
    panels: list[Panel]
    stacks: bool


def best_scheme(
    kernels: Kernels, sizes: Mapping[str, int], head: View, factors: Sequence[View], fixed: Sequence[bool], many: bool
) -> tuple[float, Scheme]:
    """With the cycles that it takes for each term."""
    costed = (
        (_cycles(kernels, sizes, scheme, TERMS if many else 1), scheme)
        for a, b in ((0, 1), (1, 0))
        for scheme in _schemes(kernels, sizes, head, factors[a], factors[b], fixed[b])
    )
    return min(costed, key=lambda pair: pair[0])


def tile_step(
    heap: Heap,
    kernels: Kernels,
    sizes: Mapping[str, int],
    head: View,
    factors: Sequence[View],
    fixed: Sequence[bool],
    *,
    many: bool,
    size: int,
    pitch: int,
) -> tuple[list[View], dict[str, int]]:
    """The two factors, in their roles and packed, and the step's fields.

    `fixed` factors are the same along a run. With `many`, a cell has a list of terms.
    `size` and `pitch` are those of the head's cells.
    """
    _, scheme = best_scheme(kernels, sizes, head, factors, fixed, many)
    a = pack(heap, scheme.a, scheme.rows + scheme.depth + scheme.vector, wide=False)
    in_panels = (
        scheme.family == "outer" and scheme.b.table is not None and set(scheme.b.sizes) <= _symbols(scheme.b, sizes)
    )
    if in_panels:
        b, table = arranged(scheme.b, scheme.depth + scheme.vector)
        weights, exponent = narrow_weights(table)
        weights = _in_panels(weights.reshape(-1, _count(scheme.vector, sizes)), scheme.panels)
        b = replace(b, store=static_store(heap, weights, exponent))
    else:
        b = pack(heap, scheme.b, scheme.depth + scheme.vector, wide=False)
    scheme = replace(scheme, a=a, b=b)
    tiles = _tiles(heap, kernels, sizes, head, scheme, in_panels, stacked=False)
    count = len(tiles["a"])
    if (
        scheme.family != "dot"
        and head.offset == 0
        and all(length == 1 or name in scheme.vector for name, length in head.sizes.items())
    ):
        ends = tiles["head"] + tiles["width"]
        tiles["whole"] = tiles["whole"] | (ends <= pitch)
    fields = {"tile_count": count}
    if not many and math.prod(sizes.values()) > BLOCK // 2:
        tiles = {name: np.concatenate([tiles[name], values]) for name, values in _backwards(tiles).items()}
        fields["turn"] = count
    fields["tiles"] = _store_tiles(heap, tiles)
    if scheme.stacks:
        flat = replace(scheme, rows=[], rest=scheme.rest + scheme.rows)
        tiles = _tiles(heap, kernels, sizes, head, flat, in_panels, stacked=True)
        fields |= {"stacked": _store_tiles(heap, tiles), "stacked_count": len(tiles["a"])}
    return [a, b], fields


def _backwards(tiles: Columns) -> Columns:
    """A table that just overflows a cache is still mostly there if it is next read from its other end."""
    turned = {name: values[::-1] for name, values in tiles.items()}
    for factor in "ab":
        turned[factor] = turned[factor] + (turned["depth"] - 1) * turned[f"{factor}_step"]
        turned[f"{factor}_step"] = -turned[f"{factor}_step"]
    return turned


def _store_tiles(heap: Heap, tiles: Columns) -> int:
    return heap.columns(Tile, len(tiles["a"]), **{name: values for name, values in tiles.items() if name != "width"})


def _symbols(view: View, sizes: Mapping[str, int]) -> set[str]:
    return {name for name, size in view.sizes.items() if name in sizes or size == 1}


def _count(names: Sequence[str], sizes: Mapping[str, int]) -> int:
    return math.prod(sizes[name] for name in names)


def _chain(names: Sequence[str], sizes: Mapping[str, int], views: Sequence[View], unit: Sequence[View]) -> list[str]:
    """The longest chain of these symbols. In the `unit` views, if they are laid out, its stride must be 1."""

    def follows(name: str, inner: str) -> bool:
        return all(
            (name in view.sizes) == (inner in view.sizes) and view.stride(name) == view.stride(inner) * sizes[inner]
            for view in views
        )

    best: list[str] = []
    for start in reversed(names):
        if all(view.table is not None or view.stride(start) == 1 for view in unit):
            chain = [start]
            while more := [name for name in names if name not in chain and follows(name, chain[0])]:
                chain.insert(0, more[-1])
            best = max(best, chain, key=lambda chain: _count(chain, sizes))
    return best


def _schemes(kernels: Kernels, sizes: Mapping[str, int], head: View, a: View, b: View, fixed: bool) -> Iterator[Scheme]:
    views = head, a, b

    def having(*pattern: bool) -> list[str]:
        return [name for name in sizes if tuple(name in view.sizes for view in views) == pattern]

    for family in FAMILIES:
        pattern = family != "dot", family != "outer", True
        vector = _chain(having(*pattern), sizes, views, [view for view, has in zip(views, pattern) if has])
        if not vector and family != "outer":
            continue
        width = _count(vector, sizes)
        summed = [name for name in sizes if name not in head.sizes and name not in vector]
        depth = [] if family == "dot" and width > kernels.lanes else _chain(summed, sizes, views, [])
        rows = [] if family == "lanewise" else having(True, True, False)
        rest = [name for name in sizes if name not in vector + depth + rows]
        stacks = fixed and family != "lanewise" and _count(rows, sizes) < 6
        panels = _panels(kernels, family, width, tall=stacks or bool(rows))
        yield Scheme(family, a, b, vector, depth, rows, rest, panels, stacks)


def _panels(kernels: Kernels, family: Family, width: int, *, tall: bool) -> list[Panel]:
    lanes = min(kernels.lanes, 1 << (width - 1).bit_length())
    if family == "dot":
        shape, (whole, tail) = Shape(family, lanes, 1), divmod(width, lanes)
        return [Panel(0, shape, lanes, whole)] * (whole > 0) + [Panel(whole * lanes, shape, tail)] * (tail > 0)
    fitting = [shape for shape, height in kernels.heights.items() if height > 1 or not tall]
    widest = max(shape.vectors for shape in fitting if shape[:2] == (family, lanes))
    vectors = -(-width // lanes)
    count = -(-vectors // widest)
    edges = [vectors * number // count for number in range(count + 1)]
    return [
        Panel(start * lanes, Shape(family, lanes, end - start), min(lanes, width - (end - 1) * lanes))
        for start, end in itertools.pairwise(edges)
    ]


def _cycles(kernels: Kernels, sizes: Mapping[str, int], scheme: Scheme, terms: int) -> float:
    rows, depth = _count(scheme.rows, sizes), _count(scheme.depth, sizes)
    total = 0.0
    for panel in scheme.panels:
        tallest, vectors = kernels.heights[panel.shape], panel.shape.vectors
        height = tallest if scheme.stacks else min(tallest, rows)
        loads = vectors + height * (0.5 if scheme.family == "outer" else vectors)
        turn = max(4, height * vectors, loads)
        leaving = height * (8 if scheme.family == "dot" else 2 * vectors)
        total += rows / height * (depth * panel.repeats * turn + (20 + leaving) / terms)
    return total * _count(scheme.rest, sizes)


def _in_panels(matrix: Floats, panels: Sequence[Panel]) -> Floats:
    """Each panel's columns, row after row and padded to whole vectors, so that a kernel reads straight through."""
    parts = []
    for start, shape, _, _ in panels:
        part = np.zeros((len(matrix), shape.lanes * shape.vectors))
        columns = matrix[:, start : start + part.shape[1]]
        part[:, : columns.shape[1]] = columns
        parts.append(part.reshape(-1))
    return np.concatenate(parts)


def offsets(names: Sequence[str], sizes: Mapping[str, int], view: View) -> Integers:
    """The view's offset for every choice of these symbols, in row-major order."""
    check_memory(100 * _count(names, sizes), "a step's list of tiles")
    found = np.zeros(1, np.int64)
    for name in names:
        found = (found[:, None] + np.arange(sizes[name]) * view.stride(name)).reshape(-1)
    return found


def _tiles(
    heap: Heap, kernels: Kernels, sizes: Mapping[str, int], head: View, scheme: Scheme, in_panels: bool, stacked: bool
) -> Columns:
    a, b = scheme.a, scheme.b
    height, depth, width = (_count(names, sizes) for names in (scheme.rows, scheme.depth, scheme.vector))
    a_rows, head_rows = offsets(scheme.rows, sizes, a), offsets(scheme.rows, sizes, head)
    rows = heap.columns(Row, height, a=a_rows, head=head_rows, scale=1.0)
    a_step, b_step = (view.stride(scheme.depth[-1]) if scheme.depth else 0 for view in (a, b))
    tallest = min(kernels.heights[panel.shape] for panel in scheme.panels)
    groups = -(-height // tallest)
    edges = np.arange(groups + 1) * height // groups
    reused = stacked or groups > 1
    chunk = max(64, BLOCK // max(panel.shape.lanes * panel.shape.vectors for panel in scheme.panels))
    chunks = -(-depth // chunk) if reused else 1
    depths = np.arange(chunks + 1) * depth // chunks

    def along(axis: int, values: Any) -> Integers:
        """Tiles are listed by chunk of the depth, choice of the other symbols, panel, and group of rows."""
        return np.reshape(values, [-1 if other == axis else 1 for other in range(4)])

    start = along(2, [panel.start for panel in scheme.panels])
    b_at = along(0, depths[:-1]) * b_step + along(1, offsets(scheme.rest, sizes, b))
    fields: dict[str, Any] = {
        "depth": along(0, np.diff(depths)) * along(2, [panel.repeats for panel in scheme.panels]),
        "a_step": a_step,
        "b_step": b_step,
        "whole": along(2, [panel.tail == panel.shape.lanes for panel in scheme.panels]),
        "width": along(2, [panel.shape.lanes * panel.shape.vectors for panel in scheme.panels]),
        "tail": along(2, [panel.tail for panel in scheme.panels]),
        "a": along(0, depths[:-1]) * a_step
        + along(1, offsets(scheme.rest, sizes, a))
        + start * (scheme.family != "outer"),
        "b": b_at + start,
        "head": along(1, offsets(scheme.rest, sizes, head)) + start * (scheme.family != "dot"),
        "rows": rows + along(3, edges[:-1]) * ctypes.sizeof(Row),
        "height": tallest if stacked else along(3, np.diff(edges)),
        "kernels": along(2, [kernels.tables[panel.shape] for panel in scheme.panels]),
    }
    if scheme.family == "dot" and width > kernels.lanes:
        fields["a_step"] = fields["b_step"] = kernels.lanes
    if in_panels:
        padded = fields["width"]
        fields["b_step"] = b_step // width * padded
        fields["b"] = start * (math.prod(b.sizes.values()) // width) + b_at // width * padded
    count = chunks * _count(scheme.rest, sizes) * len(scheme.panels) * groups
    check_memory(200 * count, "a step's list of tiles")
    return dict(zip(fields, (values.reshape(-1) for values in np.broadcast_arrays(*fields.values()))))
