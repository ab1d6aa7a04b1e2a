"""Run one step at many points at once, as a single contraction of tables.

The points are laid out in a grid, with a row for each point of `cells` and a column for each point of `sums`, and the
cells that they read become tables with those two axes in front. So sums over positions and over symbols alike end up in
matrix products or sparse joins. The step's form says nothing that the tables do not, except that a mask has no weights.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from perplc_ir.affine import Test
from perplc_ir.domains import axis_length
from perplc_ir.plan import Access, Index, Step
from perplc_runtime.numpy_executor.chart import Chart
from perplc_runtime.numpy_executor.points import Columns, Points, expand
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic
from perplc_runtime.static.contraction import Factor, contract, factor
from perplc_runtime.static.fixpoint import read
from perplc_runtime.weights.table import Table

CELL, SUM = "#cell", "#sum"
"""The axes of a grid, under names that no plan uses."""

WEIGHTS_AT_ONCE = 1 << 21


class Prepared(NamedTuple):
    """A step, and what can be known of it before any input.

    `fixed` has the static operands that are the same at every point, and `varying` the other operands.
    """

    step: Step
    sizes: Mapping[str, int]
    fixed: tuple[Factor, ...]
    varying: tuple[Access, ...]
    most_cells: int
    most_points: int


@dataclass(slots=True)
class State:
    """One call. A tensor with a mask has no chart: its sum so far is in `masked`."""

    arithmetic: Arithmetic
    shapes: Sequence[tuple[int, ...]]
    tables: Mapping[int, Table]
    columns: Columns
    charts: dict[int, Chart]
    masked: dict[int, Table]


def prepare(step: Step, sizes: Mapping[str, int], tables: Mapping[int, Table], arithmetic: Arithmetic) -> Prepared:
    symbols = {name: axis_length(size, sizes) for name, size in step.symbols}
    operands, fixed, varying = list(step.operands), [], []
    if step.form == "sampled":
        mask = operands.pop(0)
        shape, mantissas, _, coordinates = tables[mask.tensor]
        indices = [f"#{axis}" if _is_read(index, symbols) else index for axis, index in enumerate(mask.symbols)]
        if coordinates is not None:
            ones = Table(shape, *arithmetic.ones(mantissas.shape), coordinates)
            fixed.append(_projection(read(ones, indices), symbols, arithmetic))
    for operand in operands:
        if operand.tensor in tables and not any(_is_read(index, symbols) for index in operand.symbols):
            fixed.append(read(tables[operand.tensor], operand.symbols))
        else:
            varying.append(operand)

    def width(access: Access) -> int:
        table = tables.get(access.tensor)
        size = math.prod(symbols.get(name, 1) for name in algebra.names_of(access.symbols))
        return size if table is None else min(size, table.mantissas.size)

    joined = [part.filled for part in fixed if part.table.coordinates is not None]
    per_point = max([16, *joined, *map(width, varying)])
    per_cell = per_point if step.form == "sampled" else max(per_point, width(step.head))
    most = [max(WEIGHTS_AT_ONCE // amount, 1) for amount in (per_cell, per_point)]
    return Prepared(step, symbols, tuple(fixed), tuple(varying), *most)


def _is_read(index: Index, symbols: Mapping[str, int]) -> bool:
    return isinstance(index, str) and index not in symbols


def _projection(mask: Factor, symbols: Mapping[str, int], arithmetic: Arithmetic) -> Factor:
    """1 at the values of the step's symbols at which the mask has any entry."""
    names = tuple(name for name in mask.names if name in symbols)
    counts = contract([mask], names, dict(zip(mask.names, mask.table.shape)), arithmetic)
    return factor(names, algebra.pattern(counts, arithmetic))


def step_points(prepared: Prepared, outer: Points, columns: Columns) -> Iterator[Points]:
    """The step's points. `CELL` is bound to a number that rises with the point of `cells`."""
    for cells in expand(prepared.step.cells, outer, columns, prepared.most_cells):
        yield from expand(prepared.step.sums, cells.bind(CELL, np.arange(cells.size)), columns, prepared.most_points)


def run_step(prepared: Prepared, points: Points, state: State) -> None:
    step = prepared.step
    inner = {item.name for item in step.sums if not isinstance(item, Test)}
    grid, factors = _grid(points, inner, not inner.isdisjoint(step.head.symbols), state.arithmetic)
    sizes = {CELL: grid[CELL].shape[0], SUM: grid[SUM].shape[1], **prepared.sizes}
    if sizes[SUM] == 1:
        del sizes[SUM]
    factors += prepared.fixed
    for operand in prepared.varying:
        factors += gather(operand, grid, sizes, state)
        if not factors[-1].filled:
            return

    head = step.head
    chart = state.charts.get(head.tensor)
    row = chart.rows.of([position.evaluate(grid) for position in head.positions]) if chart else 0
    indices = [row, *(grid[str(index)] if _is_read(index, sizes) else index for index in head.symbols)]
    moves = any(isinstance(index, np.ndarray) for index in indices)
    names = (CELL,) * moves + algebra.names_of([index for index in indices if isinstance(index, str)])
    result = contract(factors, names, sizes, state.arithmetic)
    if result.mantissas.size:
        _add(head.tensor, indices, names, result, state)


def _grid(points: Points, inner: set[str], apart: bool, arithmetic: Arithmetic) -> tuple[dict[str, Any], list[Factor]]:
    """Each name as a column, or a matrix if it is `inner`; and a factor that is 0 where short rows were padded.

    With `apart`, or when padding would more than double the work, every point has a row to itself.
    """
    cells = points.values[CELL]
    starts = np.flatnonzero(np.concatenate([[True], cells[1:] != cells[:-1]]))
    counts = np.concatenate([starts[1:], [points.size]]) - starts
    longest = int(counts.max())
    if apart or longest * len(starts) > 2 * points.size:
        starts, longest = np.arange(points.size), 1
    firsts, offsets = starts[:, None], np.arange(longest)[None]
    places, factors = firsts + offsets, []
    if places.size > points.size:
        real = offsets < counts[:, None]
        places = np.where(real, places, firsts)
        factors.append(factor((CELL, SUM), Table(real.shape, *arithmetic.indicator(real))))
    grid = {
        name: value if isinstance(value, int) else value[places if name in inner else firsts]
        for name, value in points.values.items()
    }
    return grid | {SUM: offsets}, factors


def gather(access: Access, grid: Mapping[str, Any], sizes: dict[str, int], state: State) -> list[Factor]:
    """Factors whose product is an operand at the points of a grid. Names that they add are put in `sizes`."""
    indices = [grid[str(index)] if _is_read(index, sizes) else index for index in access.symbols]
    if (chart := state.charts.get(access.tensor)) is not None:
        indices.insert(0, chart.rows.of([position.evaluate(grid) for position in access.positions]))
        names, index = _array_index(indices, sizes)
        found = chart.read(index)
    elif (table := state.tables[access.tensor]).coordinates is None:
        names, index = _array_index(indices, sizes)
        found = algebra.weights(table).take(index)
    else:
        return _look_up(table, indices, sizes, state.arithmetic)
    return [factor(names, Table(tuple(sizes[name] for name in names), *found.reshape([sizes[n] for n in names])))]


def _array_index(indices: Sequence[Any], sizes: Mapping[str, int]) -> tuple[tuple[str, ...], tuple[Any, ...]]:
    """An index for NumPy from integers, arrays over the grid and symbols; and the names of the axes that it gives."""
    symbols = algebra.names_of([index for index in indices if isinstance(index, str)])
    arrays = [index for index in indices if isinstance(index, np.ndarray)]
    names = (CELL,) * bool(arrays) + (SUM,) * any(array.shape[1] > 1 for array in arrays) + symbols
    leading = indices[: len(indices) - len(symbols)]
    if not any(isinstance(index, str) for index in leading):
        return names, tuple(leading)
    ranges = dict(zip(symbols, np.indices([sizes[name] for name in symbols], sparse=True)))
    trailing = (..., *[None] * len(symbols))
    return names, tuple(ranges[i] if isinstance(i, str) else np.asarray(i)[trailing] for i in indices)


def _look_up(table: Table, indices: list[Any], sizes: dict[str, int], arithmetic: Arithmetic) -> list[Factor]:
    """A sparse table is joined with a table that has a 1 at the symbols that each point reads."""
    axes = [axis for axis, index in enumerate(indices) if isinstance(index, np.ndarray)]
    if not axes:
        return [read(table, indices)]
    columns = np.broadcast_arrays(*(indices[axis] for axis in axes))
    names = [CELL, SUM][: 1 + (columns[0].shape[1] > 1)]
    coordinates = np.stack([*np.indices(columns[0].shape)[: len(names)], *columns], axis=-1)
    for axis in axes:
        indices[axis] = f"#read{len(sizes)}"
        names.append(indices[axis])
        sizes[indices[axis]] = table.shape[axis]
    shape = tuple(sizes[name] for name in names)
    reads = Table(shape, *arithmetic.ones(columns[0].size), coordinates.reshape(-1, len(names)))
    return [Factor(tuple(names), reads, columns[0].size), read(table, indices)]


def _add(tensor: int, indices: Sequence[Any], names: tuple[str, ...], result: Table, state: State) -> None:
    """Add a step's result to its head. `indices` has the head's row, then its symbols."""
    arithmetic, chart, shape = state.arithmetic, state.charts.get(tensor), state.shapes[tensor]
    if result.coordinates is None and chart is None and CELL not in names and tuple(indices[1:]) == names:
        state.masked[tensor] = algebra.total(shape, [state.masked[tensor], result], arithmetic)
        return
    if result.coordinates is None and chart is not None and (CELL not in names or _is_injective(indices[0])):
        _, index = _array_index(indices, dict(zip(names, result.shape)))
        chart.add(index, algebra.weights(result).moved(lambda array: array[:, None] if CELL in names else array))
        return
    found, weights = algebra.entries(result)
    coordinates = np.empty((len(found), len(indices)), np.int64)
    for axis, index in enumerate(indices):
        if isinstance(index, str):
            coordinates[:, axis] = found[:, names.index(index)]
        else:
            coordinates[:, axis] = index[found[:, 0], 0] if isinstance(index, np.ndarray) else index
    if chart is None:
        part = Table(shape, *weights, coordinates[:, 1:])
        state.masked[tensor] = algebra.total(shape, [state.masked[tensor], part], arithmetic)
    else:
        coordinates, numbers = algebra.distinct(coordinates, (chart.rows.count, *shape))
        chart.add(tuple(coordinates.T), arithmetic.scatter(weights, numbers, len(coordinates)))


def _is_injective(rows: Any) -> bool:
    if not isinstance(rows, np.ndarray):
        return False
    ordered = np.sort(rows, axis=None)
    return bool((ordered[1:] != ordered[:-1]).all())
