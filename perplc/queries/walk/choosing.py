"""Take the best derivation, or the k best, out of a forest in the max semiring. Cycles are allowed."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from perplc.queries.walk.forest import Entry, Forest, Instance, Scored, lost_weight, score_loss
from perplc.queries.walk.traces import Trace
from perplc_ir.graphs import productive

TOLERANCES = (0.0, 1e-11, 1e-9)
"""How far below 0 the score of a way out of a cycle may be. Rounding alone can need more than the first."""


def best_trace(forest: Forest) -> Trace:
    trace = forest.first_ties()
    return forest.expand(_Ranks(forest, 1).best) if trace is None else trace


class _Detour(NamedTuple):
    """A derivation: `earlier`, whose loss is `base`, with the instance of this `rank` at a later `place` in it."""

    loss: float
    order: int
    earlier: dict[int, int]
    base: float
    place: int
    rank: int


def ranked_traces(forest: Forest, count: int) -> Iterator[tuple[float, Trace]]:
    """Up to `count` derivations from the heaviest down, each with its *loss*: how far its log weight is below the best.

    A derivation is the best one with a few *detours*, places where it takes another instance, and its loss is the sum
    of theirs. It follows exactly one other: itself with the last detour one rank better. So a heap lists each just
    once, and a cycle is no special case. Ties go to the one that was reached first.
    """
    ranks, order = _Ranks(forest, 2), itertools.count()
    heap = [_Detour(0.0, next(order), {}, 0.0, -1, 0)]
    while heap and count:
        loss, _, earlier, base, place, rank = heapq.heappop(heap)
        detours = {**earlier, place: rank}
        trace, entries = ranks.follow(detours)
        yield loss, trace
        if not (count := count - 1):
            return
        if rank and (other := ranks.other(entries[place], rank + 1)):
            heapq.heappush(heap, _Detour(base + score_loss(other[0]), next(order), earlier, base, place, rank + 1))
        seconds = ((ranks.other(entries[later], 1), later) for later in range(place + 1, len(entries)))
        for key, later in heapq.nsmallest(count, [(-second[0], later) for second, later in seconds if second]):
            heapq.heappush(heap, _Detour(loss + score_loss(-key), next(order), detours, loss, later, 1))


class _Ranks:
    """Each entry's instances, listed as far as they are wanted, and `at_first` to begin with.

    The `best` is the first of them, unless that leads round a cycle of weight 1: following the best always ends.
    """

    def __init__(self, forest: Forest, at_first: int) -> None:
        self.forest, self.at_first = forest, at_first
        self._listed: dict[Entry, tuple[list[Scored], int]] = {}
        self._settled: dict[Entry, Instance] = {}
        self._ways_out: dict[Entry, Instance] = {}

    def best(self, entry: Entry) -> Instance:
        if entry not in self._settled:
            self._settle(entry)
        return self._settled[entry]

    def other(self, entry: Entry, rank: int) -> Scored | None:
        """The instances other than the best have the ranks from 1."""
        listed, best = self._heaviest(entry, rank + 1), self.best(entry)
        number = rank - 1 + any(listed[earlier][1] == best for earlier in range(min(rank, len(listed))))
        return listed[number] if number < len(listed) else None

    def follow(self, detours: dict[int, int]) -> tuple[Trace, list[Entry]]:
        """The derivation with these ranks at these places, and the entry at each of its places."""
        entries: list[Entry] = []

        def choose(entry: Entry) -> Instance:
            other = self.other(entry, rank) if (rank := detours.get(len(entries))) else None
            entries.append(entry)
            return other[1] if other else self.best(entry)

        return self.forest.expand(choose), entries

    def _heaviest(self, entry: Entry, count: int) -> list[Scored]:
        """At least `count` instances, if there are that many."""
        listed, asked = self._listed.get(entry) or ([], 0)
        if len(listed) == asked < count:
            asked = max(count, 4 * asked, self.at_first)
            if not (listed := self.forest.heaviest(entry, asked)):
                raise lost_weight()
            self._listed[entry] = listed, asked
        return listed

    def _settle(self, root: Entry) -> None:
        """Search depth first. `path` keeps the order in which its entries were opened."""
        path = {root: self._ways_out.get(root) or self._heaviest(root, 1)[0][1]}
        while path:
            entry, instance = path.popitem()
            child = next((child for child in instance.children if child not in self._settled), None)
            if child is None:
                self._settled[entry] = instance
                continue
            path[entry] = instance
            if child in path:
                self._find_ways_out(child)
                while child in path:
                    path.popitem()
            path[child] = self._ways_out.get(child) or self._heaviest(child, 1)[0][1]

    def _find_ways_out(self, start: Entry) -> None:
        for tolerance in TOLERANCES:
            if start not in self._ways_out:
                self._ground(start, tolerance)
        if start not in self._ways_out:
            raise lost_weight()

    def _ground(self, start: Entry, tolerance: float) -> None:
        """Gather the ties on this entry's level; then, from the bottom up, give each entry one with grounded parts."""
        level = self.forest.level(start)
        ties: list[tuple[Entry, Instance, set[Entry]]] = []
        reached, seen = [start], {start}
        for entry in reached:
            for instance in self._ties(entry, tolerance):
                open_ = (each for each in instance.children if each not in self._settled and each not in self._ways_out)
                needs = {child for child in open_ if self.forest.level(child) == level}
                reached += sorted(needs - seen)
                seen |= needs
                ties.append((entry, instance, needs))
                if not needs:
                    break
        for number in productive([(entry, needs) for entry, _, needs in ties]):
            self._ways_out.setdefault(*ties[number][:2])

    def _ties(self, entry: Entry, tolerance: float) -> Iterator[Instance]:
        for rank in itertools.count():
            listed = self._heaviest(entry, rank + 1)
            if rank == len(listed) or listed[rank][0] < listed[0][0] - tolerance:
                return
            yield listed[rank][1]
