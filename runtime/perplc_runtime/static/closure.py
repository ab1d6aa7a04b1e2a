"""U + UU + UUU + ... for a matrix of blocks.

A large sparse matrix is first cut between its strongly connected components, so that only what fills in is dense.
If too much of it would, it is refused with `ClosureTooLarge`, and the caller turns to a plan that keeps its knots.

Repeated squaring doubles the length of the paths that are counted, so a matrix with no cycle, or with cycles that lose
weight, takes a few products. What is left, cycles that weigh about 1, goes to the solver as X = U + U X. In a large
matrix only one column does: the cycles are cut at that node, and the rest of the matrix is squared again.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence

import numpy as np

from perplc_ir.graphs import components
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic, concatenate, widen
from perplc_runtime.static.fixpoint import CONVERGED, Product, Reference, constant_term, least_tables, read
from perplc_runtime.static.hubs import through_hubs, times
from perplc_runtime.support.errors import ClosureTooLarge, NumericError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.arrays import scale
from perplc_runtime.weights.exponents import ZERO_EXPONENT
from perplc_runtime.weights.table import Floats, Integers, Table

MOST_SQUARINGS = 20
"""Each one doubles the rounding error."""

FEW_MONOMIALS, MOST_CUTS = 1 << 12, 16

FEW_NODES, FEW_EDGES_EACH = 128, 32
"""A matrix with more nodes, and at most this many entries for each, is large and sparse."""

MOST_RELAXATIONS = 1 << 12

MANY_PATHS, PATHS_PER_EDGE = 1 << 22, 256
"""A closure with more entries than both of these allow costs each cell more than solving the cell's own system does."""
MOST_PATHS = 1 << 25
"""Beyond about this many, it takes too much time and memory to make, unless the matrix itself is nearly as large."""
SAMPLED_NODES = 256


def close_blocks(
    shapes: Sequence[tuple[int, ...]],
    blocks: Sequence[tuple[int, int, Table]],
    wanted: Sequence[tuple[int, int, int]],
    second: Sequence[tuple[int, int, int]],
    arithmetic: Arithmetic,
) -> dict[int, Table]:
    """The blocks `(row, column, tensor)` of the closure, or of its two factors if `second` has blocks for one.

    Only the rows and columns that have an entry take part.
    """
    results = {t: algebra.zeros(shapes[row] + shapes[column], arithmetic) for row, column, t in (*wanted, *second)}
    if not wanted or not any(table.count_nonzero() for _, _, table in blocks):
        return results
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

    name, factors = wanted[0][2], None
    if second and arithmetic.rounds and _is_large_and_sparse(matrix):
        factors = through_hubs(matrix, arithmetic, lambda loops: close(loops, name, arithmetic))
    if not factors and arithmetic.rounds and _fills_in(matrix):
        raise ClosureTooLarge(f"the closure of a sparse table over {matrix.shape[0]:,} values would be nearly dense")
    parts = zip((second, wanted), factors) if factors else [(wanted, _by_components(matrix, name, arithmetic))]
    for places, paths in parts:
        edges, closed = algebra.entries(paths)
        for row, column, tensor in places:
            kept = (nodes[:, 0] == row)[edges[:, 0]] & (nodes[:, 0] == column)[edges[:, 1]]
            ends = [nodes[edges[kept, end], 1 : 1 + len(shapes[block])] for end, block in enumerate((row, column))]
            table = Table(shapes[row] + shapes[column], *arithmetic.settle(*closed.take(kept)), np.hstack(ends))
            is_full = algebra.SMALL < math.prod(table.shape) <= 3 * len(table.mantissas)
            results[tensor] = table.dense() if is_full else table
    return results


def _is_large_and_sparse(matrix: Table) -> bool:
    return matrix.shape[0] > FEW_NODES and matrix.count_nonzero() <= FEW_EDGES_EACH * matrix.shape[0]


def _fills_in(matrix: Table) -> bool:
    """Whether the closure is too large to be worth having. Its entries are counted in a sample of the columns."""
    size = matrix.shape[0]
    edges = matrix.count_nonzero()
    most = min(max(MANY_PATHS, PATHS_PER_EDGE * edges), MOST_PATHS + FEW_EDGES_EACH * edges)
    if size * size <= most:
        return False
    successors = _successors(matrix)
    reached = [0] * size
    for bit, node in enumerate(np.random.default_rng(0).choice(size, min(size, SAMPLED_NODES), replace=False)):
        reached[node] = 1 << bit
    for group in components(range(size), successors.__getitem__):
        bits = 0
        for node in itertools.chain(group, *map(successors.__getitem__, group)):
            bits |= reached[node]
        for node in group:
            reached[node] = bits
    return sum(bits.bit_count() for bits in reached) * size > most * min(size, SAMPLED_NODES)


def _successors(matrix: Table) -> list[list[int]]:
    successors: list[list[int]] = [[] for _ in range(matrix.shape[0])]
    for source, target in algebra.entries(matrix)[0].tolist():
        successors[source].append(target)
    return successors


def _by_components(matrix: Table, tensor: int, arithmetic: Arithmetic) -> Table:
    if not _is_large_and_sparse(matrix):
        return close(matrix, tensor, arithmetic)
    edges, weights = algebra.entries(matrix)
    groups = components(range(matrix.shape[0]), _successors(matrix).__getitem__)
    order = np.array([node for group in groups for node in group])
    ordered = Table(matrix.shape, *weights, np.argsort(order)[edges])
    ends = np.array(list(itertools.accumulate(map(len, groups))))
    paths, weights = algebra.entries(_by_halves(ordered, ends, tensor, arithmetic))
    return Table(matrix.shape, *weights, order[paths])


def _by_halves(matrix: Table, ends: Integers, tensor: int, arithmetic: Arithmetic) -> Table:
    """Components end before the nodes `ends`. No edge leads to a later one, so a path crosses a cut at most once."""
    size = matrix.shape[0]
    if size <= FEW_NODES or len(ends) == 1:
        return close(matrix, tensor, arithmetic)
    count = int(np.abs(ends[:-1] - size // 2).argmin()) + 1
    cut = int(ends[count - 1])
    edges, weights = algebra.entries(matrix)

    def block(is_from_late: bool, is_to_late: bool) -> Table:
        late = np.array([is_from_late, is_to_late])
        kept = ((edges >= cut) == late).all(axis=1)
        return Table(tuple(np.where(late, size - cut, cut).tolist()), *weights.take(kept), edges[kept] - cut * late)

    early = _by_halves(block(False, False), ends[:count], tensor, arithmetic)
    late = _by_halves(block(True, True), ends[count:] - cut, tensor, arithmetic)
    across = block(True, False)
    across = algebra.total(across.shape, [across, times(across, early, arithmetic)], arithmetic)
    across = algebra.total(across.shape, [across, times(late, across, arithmetic)], arithmetic)
    check_memory(64 * sum(part.count_nonzero() for part in (early, late, across)), "the closure of a table")
    places, parts = zip(*map(algebra.entries, (early, late, across)))
    shifted = [place + corner for place, corner in zip(places, ((0, 0), (cut, cut), (cut, 0)))]
    return Table(matrix.shape, *concatenate(parts), np.concatenate(shifted))


def _by_relaxing(matrix: Table, arithmetic: Arithmetic) -> Table | None:
    """The best paths, by extending only those that have just improved. None if a cycle gains, or it takes too long."""
    check_memory(16 * math.prod(matrix.shape), "the closure of a table")
    mantissas, exponents = np.zeros(matrix.shape), np.full(matrix.shape, ZERO_EXPONENT)
    extended = matrix
    for _ in range(MOST_RELAXATIONS):
        edges, weights = algebra.entries(extended)
        (new, powers), places = widen(weights), tuple(edges.T)
        better = scale(new, powers - exponents[places]) > mantissas[places] * (1 + CONVERGED)
        if not better.any():
            return Table(matrix.shape, *arithmetic.settle(mantissas, exponents))
        improved = Table(matrix.shape, *weights.take(better), edges[better])
        if (new == math.inf).any() or (_cycles(improved)[1] > 1).any():
            break
        places = tuple(edges[better].T)
        mantissas[places], exponents[places] = new[better], powers[better]
        extended = times(improved, matrix, arithmetic)
    return None


def close(matrix: Table, tensor: int, arithmetic: Arithmetic, cuts: int = MOST_CUTS) -> Table:
    if arithmetic.rounds:
        with contextlib.suppress(NumericError):
            # A maximum has no BLAS, so squaring a matrix that has filled in would be slow.
            suits_relaxing = arithmetic.plus is np.maximum and _is_large_and_sparse(matrix)
            if suits_relaxing and (best := _by_relaxing(matrix, arithmetic)):
                return best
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
        before, paths = paths, algebra.total(matrix.shape, [paths, times(power, paths, arithmetic)], arithmetic)
        if algebra.growth(before, paths, arithmetic) <= CONVERGED:
            return paths, True
        power = times(power, power, arithmetic)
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
    departures = algebra.total(matrix.shape, [row, times(row, rest, arithmetic)], arithmetic)
    return algebra.total(matrix.shape, [rest, departures, times(arrivals, departures, arithmetic)], arithmetic)


def _by_solver(matrix: Table, columns: Table, tensor: int, arithmetic: Arithmetic) -> Table:
    """The least X = columns + matrix X."""
    sizes = dict(zip("ijk", (matrix.shape[0], *columns.shape)))
    step = Product(Reference(tensor, ("i", "k")), (read(matrix, "ij"),), (Reference(tensor, ("j", "k")),), sizes)
    return least_tables({tensor: columns.shape}, [constant_term(tensor, columns), step], arithmetic)[tensor]


def _cycles(paths: Table) -> tuple[Integers, Floats]:
    nodes, cycles = algebra.entries(algebra.select(paths, "ii"))
    return nodes, Table((), *cycles).floats()
