"""Solve one level of a knot.

The unknowns are the level's cells, one table for each tensor. A step's points are split by which operands they read
from those cells. Points that read none are run as usual, and give the constant terms; the rest become products for the
general fixed point, with a sparse *link* that says which cells each point reads and writes.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir.affine import LEVEL, Affine
from perplc_ir.plan import Access, Index
from perplc_runtime.numpy_executor.points import Points
from perplc_runtime.numpy_executor.steps import CELL, Prepared, State, gather, run_step, step_points
from perplc_runtime.static import algebra
from perplc_runtime.static.contraction import Factor
from perplc_runtime.static.fixpoint import Product, Reference, constant_term, least_tables
from perplc_runtime.weights.table import Integers, Table


def run_knot(tensors: Sequence[int], steps: Sequence[Prepared], outer: Points, state: State) -> None:
    recursive, afterwards = [], []
    for prepared in steps:
        for points in step_points(prepared, outer, state.columns):
            for part, (head, *unknown) in _split(prepared, points, tensors, state):
                if not any(unknown):
                    run_step(prepared, part, state)
                elif head:
                    recursive.append((prepared, part, unknown))
                else:
                    afterwards.append((prepared, part))
    if recursive:
        _solve(recursive, state)
    for prepared, part in afterwards:
        run_step(prepared, part, state)


def _split(
    prepared: Prepared, points: Points, tensors: Sequence[int], state: State
) -> Iterator[tuple[Points, list[bool]]]:
    """Parts of the points, with whether the head and each varying operand are in the knot's cells there."""
    accesses = prepared.step.head, *prepared.varying
    inside = np.zeros((points.size, len(accesses)), np.int64)
    for number, (tensor, positions, *_) in enumerate(accesses):
        if tensor in tensors:
            level = state.charts[tensor].rows.level_of([position.evaluate(points.values) for position in positions])
            inside[:, number] = level == points.values[LEVEL]
    kinds, numbers = algebra.distinct(inside, [2] * len(accesses))
    for number, kind in enumerate(kinds):
        yield points.take(np.flatnonzero(numbers == number)), [bool(flag) for flag in kind]


def _solve(recursive: Sequence[tuple[Prepared, Points, list[bool]]], state: State) -> None:
    mentioned: dict[int, list[Integers]] = {}
    for prepared, points, unknown in recursive:
        for access in _linked(prepared, unknown):
            mentioned.setdefault(access.tensor, []).append(_rows(access, points, state))
    cells = {tensor: np.unique(np.concatenate(rows)) for tensor, rows in mentioned.items()}
    shapes = {tensor: (len(rows), *state.shapes[tensor]) for tensor, rows in cells.items()}

    products = [constant_term(t, Table(shapes[t], *state.charts[t].read(rows))) for t, rows in cells.items()]
    products += [_product(prepared, points, unknown, cells, state) for prepared, points, unknown in recursive]
    for tensor, table in least_tables(shapes, products, state.arithmetic).items():
        state.charts[tensor].write(cells[tensor], algebra.weights(table.dense()))


def _linked(prepared: Prepared, unknown: Sequence[bool]) -> list[Access]:
    return [prepared.step.head, *(access for access, flag in zip(prepared.varying, unknown) if flag)]


def _rows(access: Access, points: Points, state: State) -> Integers:
    rows: Integers = state.charts[access.tensor].rows.of([points.each(position) for position in access.positions])
    return np.broadcast_to(rows, points.size)


def _product(
    prepared: Prepared, points: Points, unknown: Sequence[bool], cells: Mapping[int, Integers], state: State
) -> Product:
    sizes = {CELL: points.size, **prepared.sizes}
    grid = {name: value if isinstance(value, int) else value[:, None] for name, value in points.values.items()}
    factors = list(prepared.fixed)
    for access, flag in zip(prepared.varying, unknown):
        factors += [] if flag else gather(access, grid, sizes, state)

    link: dict[str, Any] = {CELL: np.arange(points.size)}

    def linked(values: Integers, size: int) -> str:
        """A name for an index that is a function of the point. Equal functions share one, as diagonals do."""
        for name, known in link.items():
            if sizes[name] == size and np.array_equal(known, values):
                return name
        name = f"#link{len(link)}"
        link[name], sizes[name] = values, size
        return name

    references = []
    for access in _linked(prepared, unknown):
        rows = cells[access.tensor]
        indices: list[Index] = [linked(rows.searchsorted(_rows(access, points, state)), len(rows))]
        for index, size in zip(access.symbols, state.shapes[access.tensor]):
            is_read = isinstance(index, str) and index not in prepared.sizes
            indices.append(linked(points.each(Affine.of(str(index))), size) if is_read else index)
        references.append(Reference(access.tensor, tuple(indices)))
    if len(link) > 1:
        shape = tuple(sizes[name] for name in link)
        table = Table(shape, *state.arithmetic.ones(points.size), np.stack(list(link.values()), axis=1))
        factors.append(Factor(tuple(link), table, points.size))
    return Product(references[0], tuple(factors), tuple(references[1:]), sizes)
