"""Write I + U + UU + ... as (I + F)(I + G), for sparse F and G, where U has long paths and little branching.

The nodes are eliminated in rounds, as in cyclic reduction. A path is cut where it first reaches the node on it that was
eliminated last: F has the parts before such a hub, and G those after. A chain of k nodes has k²/2 paths, but F and G
have about k ln k entries each.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic
from perplc_runtime.static.contraction import contract
from perplc_runtime.static.fixpoint import read
from perplc_runtime.weights.table import Integers, Table

MOST_ROUNDS = 256
MOST_FILL, MOST_ENTRIES_EACH = 3, 128
"""The search ends if the remaining matrix grows by the first of these, or a factor has more entries for each node."""
LEAST_SAVING = 2
HEAVIEST_LOOP = 1 - 1e-4
"""Whether a heavier one diverges is for the solver to say."""


def times(left: Table, right: Table, arithmetic: Arithmetic) -> Table:
    sizes = dict(zip("ijk", (*left.shape, right.shape[1])))
    return contract([read(left, "ij"), read(right, "jk")], ("i", "k"), sizes, arithmetic)


def through_hubs(matrix: Table, arithmetic: Arithmetic, close: Callable[[Table], Table]) -> tuple[Table, Table] | None:
    """F and G, unless they would save little. `close` gives the closure of a diagonal matrix."""
    size, most_edges = matrix.shape[0], MOST_FILL * matrix.count_nonzero()

    def total(*parts: Table) -> Table:
        return algebra.total(matrix.shape, parts, arithmetic).sparse()

    def then(step: Table, paths: Table) -> Table:
        """(I + step)(I + paths), less I."""
        return total(step, paths, times(step, paths, arithmetic))

    exits, after = list[Table](), algebra.zeros(matrix.shape, arithmetic)
    while matrix.count_nonzero():
        edges, weights = algebra.entries(matrix)
        if len(exits) > MOST_ROUNDS or len(edges) > most_edges or after.count_nonzero() > MOST_ENTRIES_EACH * size:
            return None
        is_from, is_to = _independent_nodes(edges, size)[edges.T]
        loops, arrivals, departures, others = (
            Table(matrix.shape, *weights.take(kept), edges[kept])
            for kept in (is_from & is_to, is_to & ~is_from, is_from & ~is_to, ~(is_from | is_to))
        )
        if loops.count_nonzero():
            if Table((), *algebra.weights(loops)).floats().max() > HEAVIEST_LOOP:
                return None
            loops = close(loops)
        arrivals = total(arrivals, times(arrivals, loops, arithmetic))
        exits.append(total(departures, times(loops, departures, arithmetic)))
        after = then(total(arrivals, loops), after)
        matrix = total(others, times(arrivals, departures, arithmetic))
    before = algebra.zeros(matrix.shape, arithmetic)
    for step in reversed(exits):
        if (before := then(step, before)).count_nonzero() > MOST_ENTRIES_EACH * size:
            return None
    ends, starts = algebra.entries(before)[0][:, 1], algebra.entries(after)[0][:, 0]
    pairs = int(np.bincount(ends, minlength=size) @ np.bincount(starts, minlength=size))
    return (before, after) if min(pairs, size**2) > LEAST_SAVING * (len(ends) + len(starts)) else None


def _independent_nodes(edges: Integers, size: int) -> NDArray[np.bool_]:
    """The nodes that would add fewer edges than any neighbour. Ties are broken by a fixed shuffle."""
    sources, targets = edges[edges[:, 0] != edges[:, 1]].T
    added = np.bincount(sources, minlength=size) * np.bincount(targets, minlength=size)
    # Without the 1, a chain would lose only its two ends in each round.
    order = np.lexsort((np.random.default_rng(len(edges)).permutation(size), np.maximum(added, 1)))
    places, chosen = np.argsort(order), np.ones(size, bool)
    chosen[np.where(places[sources] > places[targets], sources, targets)] = False
    return chosen
