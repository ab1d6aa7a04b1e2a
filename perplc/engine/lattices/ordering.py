"""Number a lattice's states as positions, and sort its arcs by their source.

States that are on no path from the start to a final state are left out. The start is position 0, and unless a cycle
has two states no arc leads to an earlier position. Where the user's own order of the states will do, it is kept, and
no Python runs for each arc. A final weight becomes one more arc, from its state to itself.
"""

from __future__ import annotations

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc_ir.interface import ELEMENT_ARC, EMPTY_ARC, FINAL_ARC, Topology
from perplc_runtime.values.arcs import EMPTY, Arcs
from perplc_runtime.weights.table import Floats, Integers


class Ordered(NamedTuple):
    """`states` has the state at each position. The other arrays have an entry for each arc, final weights included.

    `numbers` has each arc's number in the lattice, or -1 for a final weight. `topology` is the simplest that fits.
    """

    states: Integers
    sources: Integers
    targets: Integers
    kinds: Integers
    labels: Integers
    weights: Floats
    numbers: Integers
    topology: Topology

    def longest_skip(self) -> int:
        """The most positions that a run of empty arcs advances by, if no arc leads back."""
        is_empty = self.kinds == EMPTY_ARC
        ends: dict[int, int] = {}
        for source, target in zip(self.sources[is_empty][::-1].tolist(), self.targets[is_empty][::-1].tolist()):
            ends[source] = max(ends.get(source, 0), ends.get(target, target))
        return max((end - source for source, end in ends.items()), default=0)

    def earliest_final(self) -> int:
        """How many positions come after the first final state."""
        return len(self.states) - 1 - int(self.sources[(self.kinds == FINAL_ARC).argmax()])


def ordered(arcs: Arcs) -> Ordered:
    if "ordered" not in arcs.prepared:
        arcs.prepared["ordered"] = _ordered(arcs)
    found: Ordered = arcs.prepared["ordered"]
    return found


def _ordered(arcs: Arcs) -> Ordered:
    states = np.arange(len(arcs.names)) if _is_in_order(arcs) else _useful_states(arcs)
    if not len(states):
        return _without_paths(arcs)
    positions = np.full(len(arcs.names), -1)
    positions[states] = np.arange(len(states))
    ends = np.full(len(arcs.finals), EMPTY)
    sources, targets = (positions[np.concatenate([each, arcs.finals])] for each in (arcs.sources, arcs.targets))
    kept = np.flatnonzero((sources >= 0) & (targets >= 0))
    kept = kept[np.argsort(sources[kept], kind="stable")]
    sources, targets, labels = sources[kept], targets[kept], np.concatenate([arcs.labels, ends])[kept]
    numbers = np.where(kept < len(arcs.sources), kept, -1)
    kinds = np.where(numbers < 0, FINAL_ARC, np.where(labels == EMPTY, EMPTY_ARC, ELEMENT_ARC))
    weights = np.concatenate([arcs.weights, arcs.final_weights])[kept]
    topology = _topology((targets - sources)[numbers >= 0], kinds, len(states))
    return Ordered(states, sources, targets, kinds, labels, weights, numbers, topology)


def _without_paths(arcs: Arcs) -> Ordered:
    """The empty list, with weight 0."""
    zero, none, weights = np.zeros(1, np.int64), np.full(1, -1), np.full(1, -math.inf if arcs.is_log else 0.0)
    return Ordered(zero + arcs.start_number, zero, zero, zero + FINAL_ARC, none, weights, none, Topology("path"))


def _topology(advances: Integers, kinds: Integers, states: int) -> Topology:
    has_empty = bool((kinds == EMPTY_ARC).any())
    if (least := advances.min(initial=1)) < 1:
        return Topology("cyclic" if least else "looping", has_empty)
    if has_empty or len(kinds) - len(advances) > 1:
        return Topology("acyclic", True)
    return Topology("acyclic" if advances.max(initial=1) > 1 else "sausage" if len(advances) >= states else "path")


def _is_in_order(arcs: Arcs) -> bool:
    """If arcs only lead forward, every state is useful once each has a way in and a way out."""
    if arcs.start_number or not (arcs.sources < arcs.targets).all():
        return False
    has_way = np.zeros((2, len(arcs.names)), bool)
    has_way[0, arcs.targets] = has_way[0, 0] = has_way[1, arcs.sources] = has_way[1, arcs.finals] = True
    return bool(has_way.all())


def _useful_states(arcs: Arcs) -> Integers:
    """In topological order, if there is one but for loops. The start is first."""
    count, start = len(arcs.names), arcs.start_number
    is_useful = _reached(_Neighbours(arcs.sources, arcs.targets, count), [start])
    is_useful &= _reached(_Neighbours(arcs.targets, arcs.sources, count), arcs.finals.tolist())
    if not is_useful[start]:
        return np.zeros(0, np.int64)
    kept = is_useful[arcs.sources] & is_useful[arcs.targets] & (arcs.sources != arcs.targets)
    following = _Neighbours(arcs.sources[kept], arcs.targets[kept], count)
    waiting_for = np.bincount(arcs.targets[kept], minlength=count).tolist()
    ready, order = [start] * (not waiting_for[start]), []
    while ready:
        order.append(state := heapq.heappop(ready))
        for target in following.of(state):
            waiting_for[target] -= 1
            if not waiting_for[target]:
                heapq.heappush(ready, target)
    if len(order) == np.count_nonzero(is_useful):
        return np.array(order)
    is_useful[start] = False
    return np.concatenate([[start], np.flatnonzero(is_useful)])


class _Neighbours:
    def __init__(self, sources: Integers, targets: Integers, count: int) -> None:
        order = np.argsort(sources, kind="stable")
        self.count = count
        self._targets: list[int] = targets[order].tolist()
        self._starts = sources[order].searchsorted(np.arange(count + 1)).tolist()

    def of(self, state: int) -> list[int]:
        return self._targets[self._starts[state] : self._starts[state + 1]]


def _reached(neighbours: _Neighbours, roots: list[int]) -> NDArray[np.bool_]:
    seen = set(roots)
    while roots:
        fresh = set(neighbours.of(roots.pop())) - seen
        seen |= fresh
        roots += fresh
    is_reached = np.zeros(neighbours.count, bool)
    is_reached[list(seen)] = True
    return is_reached
