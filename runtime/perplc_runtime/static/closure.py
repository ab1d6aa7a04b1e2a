"""U + UU + UUU + ... for a matrix of blocks.

Repeated squaring doubles the length of the paths that are counted, so a matrix with no cycle, or with cycles that lose
weight, takes a few products. What is left, cycles that weigh about 1, goes to the solver as X = U + U X. In a large
matrix only one column does: the cycles are cut at that node, and the rest of the matrix is squared again.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic, concatenate
from perplc_runtime.static.contraction import contract
from perplc_runtime.static.fixpoint import SETTLED, Product, Reference, constant_term, least_tables, read
from perplc_runtime.support.errors import NumericError
from perplc_runtime.weights.table import Floats, Integers, Table

MOST_SQUARINGS = 20
"""Each one doubles the rounding error."""

FEW_MONOMIALS, MOST_CUTS = 1 << 12, 16


def close_blocks(
    shapes: Sequence[tuple[int, ...]],
    blocks: Sequence[tuple[int, int, Table]],
    wanted: Sequence[tuple[int, int, int]],
    arithmetic: Arithmetic,
) -> dict[int, Table]:
    """The blocks `(row, column, tensor)` of the closure. Only the rows and columns that have an entry take part."""
    if not wanted or not any(table.count_nonzero() for _, _, table in blocks):
        return {tensor: algebra.zeros(shapes[row] + shapes[column], arithmetic) for row, column, tensor in wanted}
    # A node is a block's number, then coordinates in that block, padded with zeros.
    rank = max(map(len, shapes))
    ends, values = [], []
    for row, column, table in blocks:
        coordinates, found = algebra.entries(table)
        pairs = np.zeros((len(coordinates), 2, 1 + rank), np.int64)
        pairs[:, :, 0] = row, column
        pairs[:, 0, 1 : 1 + len(shapes[row])] = coordinates[:, : len(shapes[row])]
        pairs[:, 1, 1 : 1 + len(shapes[column])] = coordinates[:, len(shapes[row]) :]
        ends.append(pairs.reshape(-1, 1 + rank))
        values.append(found)
    joined = np.concatenate(ends)
    nodes, numbers = algebra.distinct(joined, (joined.max(axis=0) + 1).tolist())
    matrix = algebra.collect(Table((len(nodes),) * 2, *concatenate(values), numbers.reshape(-1, 2)), arithmetic)

    edges, closed = algebra.entries(close(matrix, wanted[0][2], arithmetic))
    sources, targets = nodes[edges[:, 0]], nodes[edges[:, 1]]
    results = {}
    for row, column, tensor in wanted:
        kept = (sources[:, 0] == row) & (targets[:, 0] == column)
        coordinates = np.hstack([sources[kept, 1 : 1 + len(shapes[row])], targets[kept, 1 : 1 + len(shapes[column])]])
        results[tensor] = Table(shapes[row] + shapes[column], *arithmetic.settle(*closed.take(kept)), coordinates)
    return results


def close(matrix: Table, tensor: int, arithmetic: Arithmetic, cuts: int = MOST_CUTS) -> Table:
    if arithmetic.rounds:
        with contextlib.suppress(NumericError):
            paths, is_final = _by_squaring(matrix, arithmetic)
            if is_final:
                return paths
            nodes, cycles = _cycles(paths)
            if cuts and len(nodes) and matrix.count_nonzero() * matrix.shape[0] > FEW_MONOMIALS:
                node = int(nodes[np.where(cycles < math.inf, cycles, 0).argmax(), 0])
                return _by_cutting(matrix, node, tensor, arithmetic, cuts - 1)
    return _by_solver(matrix, matrix, tensor, arithmetic)


def _by_squaring(matrix: Table, arithmetic: Arithmetic) -> tuple[Table, bool]:
    """The paths of up to some length, and whether longer ones add nothing. `power` has those of exactly that length."""
    paths = power = matrix
    for squarings in range(MOST_SQUARINGS):
        before, paths = paths, algebra.total(matrix.shape, [paths, _times(power, paths, arithmetic)], arithmetic)
        if algebra.growth(before, paths, arithmetic) <= SETTLED:
            return paths, True
        power = _times(power, power, arithmetic)
        # Unless the series diverges at a node, its cycles of any one length weigh at most 1 in all.
        length = 2 << squarings
        nodes, cycles = _cycles(paths)
        if len(divergent := nodes[cycles > 2 * length]):
            infinite = arithmetic.settle(np.full(len(divergent), math.inf))
            loops = Table(matrix.shape, *infinite, np.hstack([divergent, divergent]))
            paths, power = (algebra.total(matrix.shape, [table, loops], arithmetic) for table in (paths, power))
    return paths, False


def _by_cutting(matrix: Table, node: int, tensor: int, arithmetic: Arithmetic, cuts: int) -> Table:
    """A path never leaves `node`, or else it arrives there (which the solver weighs) and leaves for the last time."""
    size = matrix.shape[0]
    edges, weights = algebra.entries(matrix)
    leaves = edges[:, 0] == node
    rest = close(Table(matrix.shape, *weights.take(~leaves), edges[~leaves]), tensor, arithmetic, cuts)
    row = Table(matrix.shape, *weights.take(leaves), edges[leaves])
    column = algebra.place(algebra.select(matrix, ("i", node)), ("i", 0), (size, 1))
    arrivals = algebra.place(
        algebra.select(_by_solver(matrix, column, tensor, arithmetic), ("i", 0)), ("i", node), matrix.shape
    )
    departures = algebra.total(matrix.shape, [row, _times(row, rest, arithmetic)], arithmetic)
    return algebra.total(matrix.shape, [rest, departures, _times(arrivals, departures, arithmetic)], arithmetic)


def _by_solver(matrix: Table, columns: Table, tensor: int, arithmetic: Arithmetic) -> Table:
    """The least X = columns + matrix X."""
    sizes = dict(zip("ijk", (matrix.shape[0], *columns.shape)))
    step = Product(Reference(tensor, ("i", "k")), (read(matrix, "ij"),), (Reference(tensor, ("j", "k")),), sizes)
    return least_tables({tensor: columns.shape}, [constant_term(tensor, columns), step], arithmetic)[tensor]


def _times(left: Table, right: Table, arithmetic: Arithmetic) -> Table:
    return contract([read(left, "ij"), read(right, "jk")], ("i", "k"), dict.fromkeys("ijk", left.shape[0]), arithmetic)


def _cycles(paths: Table) -> tuple[Integers, Floats]:
    nodes, cycles = algebra.entries(algebra.select(paths, "ii"))
    return nodes, Table((), *cycles).floats()
