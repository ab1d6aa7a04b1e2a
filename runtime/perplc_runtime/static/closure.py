"""U + UU + UUU + ... for a matrix of blocks.

Repeated squaring doubles the length of the paths that are counted, so a matrix with no cycle, or with cycles that lose
weight, takes a few products. What is left, cycles that weigh about 1, goes to the solver as X = U + U X.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence

import numpy as np

from perplc_runtime.errors import NumericError
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic, concatenate
from perplc_runtime.static.contraction import contract, factor
from perplc_runtime.static.fixpoint import SETTLED, Product, Reference, constant_term, least_tables, read
from perplc_runtime.table import Table

MOST_SQUARINGS = 20
"""Each one doubles the rounding error."""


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


def close(matrix: Table, tensor: int, arithmetic: Arithmetic) -> Table:
    sizes = dict.fromkeys("ijk", matrix.shape[0])
    if arithmetic.rounds:
        with contextlib.suppress(NumericError):
            if (found := _by_squaring(matrix, sizes, arithmetic)) is not None:
                return found
    head, step = Reference(tensor, ("i", "k")), read(matrix, "ij")
    products = [
        constant_term(tensor, matrix),
        Product(head, (step,), (Reference(tensor, ("j", "k")),), sizes),
    ]
    return least_tables({tensor: matrix.shape}, products, arithmetic)[tensor]


def _by_squaring(matrix: Table, sizes: Mapping[str, int], arithmetic: Arithmetic) -> Table | None:
    """`paths` has the paths of 1 to `length` steps, and `power` those of exactly `length`."""

    def times(left: Table, right: Table) -> Table:
        return contract([factor(("i", "j"), left), factor(("j", "k"), right)], ("i", "k"), sizes, arithmetic)

    paths = power = matrix
    for squarings in range(MOST_SQUARINGS):
        before, paths = paths, algebra.total(matrix.shape, [paths, times(power, paths)], arithmetic)
        if algebra.growth(before, paths, arithmetic) <= SETTLED:
            return paths
        power = times(power, power)
        # Unless the series diverges at a node, its cycles of any one length weigh at most 1 in all.
        length = 2 << squarings
        nodes, cycles = algebra.entries(algebra.select(paths, "ii"))
        divergent = nodes[Table((), *cycles).floats() > 2 * length]
        if len(divergent):
            infinite = arithmetic.settle(np.full(len(divergent), math.inf))
            loops = Table(matrix.shape, *infinite, np.hstack([divergent, divergent]))
            paths, power = (algebra.total(matrix.shape, [table, loops], arithmetic) for table in (paths, power))
    return None
