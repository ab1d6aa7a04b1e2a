"""Take derivations out of a forest: the best, the k best, and draws from the posterior."""

from __future__ import annotations

import bisect
import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from perplc.queries.walk.forest import Entry, Forest, Instance, Instances
from perplc_runtime.errors import NumericError
from perplc_runtime.limits import DERIVATION_SIZE, check_memory
from perplc_runtime.native.walk_records import TIE

LOOSER_TIES = (TIE, 1e-11, 1e-9)
CACHED_INSTANCES = 1 << 21

Rows = list[tuple[int, ...]]


def expand(root: Entry, choose: Callable[[Entry], Instance]) -> Rows:
    """The trace that comes of asking `choose` about each entry, in preorder."""
    rows: Rows = []
    waiting, limit = [root], DERIVATION_SIZE.value
    while waiting:
        row, children = choose(waiting.pop())
        rows.append(row)
        waiting += children[::-1]
        if len(rows) > limit:
            DERIVATION_SIZE.check(len(rows), "a derivation has at least")
    return rows


class Best:
    """In the max semiring: an instance of share 1 for each entry, such that following them always comes to an end.

    It is the entry's first such instance, unless that leads round a cycle of weight 1.
    """

    def __init__(self, forest: Forest) -> None:
        self.forest = forest
        self._settled: dict[Entry, Instance] = {}
        self._ways_out: dict[Entry, Instance] = {}

    def __call__(self, entry: Entry) -> Instance:
        if entry not in self._settled:
            self._settle(entry)
        return self._settled[entry]

    def _settle(self, root: Entry) -> None:
        """Search depth first. `path` keeps the order in which its entries were opened."""
        path: dict[Entry, Instance] = {}
        path[root] = self._ways_out.get(root) or self._first(root)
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
            path[child] = self._ways_out.get(child) or self._first(child)

    def _first(self, entry: Entry) -> Instance:
        if found := next(self._within(entry, TIE), None):
            return found
        least = min((float(each.losses.min()) for each in self.forest.instances(entry)), default=math.inf)
        if found := next(self._within(entry, least + TIE), None):
            return found
        raise lost_weight()

    def _within(self, entry: Entry, loss: float) -> Iterator[Instance]:
        for instances in self.forest.instances(entry):
            yield from map(instances.take, np.flatnonzero(instances.losses < loss).tolist())

    def _find_ways_out(self, start: Entry) -> None:
        for tolerance in LOOSER_TIES:
            if start not in self._ways_out:
                self._ground(start, tolerance)
        if start not in self._ways_out:
            raise lost_weight()

    def _ground(self, start: Entry, tolerance: float) -> None:
        """Gather the ties on this entry's level, and from the bottom up give each entry one that needs only the done."""
        level = self.forest.level(start)
        ties: list[tuple[Entry, Instance, set[Entry]]] = []
        users: dict[Entry, list[int]] = defaultdict(list, {start: []})
        reached = [start]
        for entry in reached:
            for instance in self._within(entry, tolerance):
                open_ = (each for each in instance.children if each not in self._settled and each not in self._ways_out)
                needs = {child for child in open_ if self.forest.level(child) == level}
                for child in sorted(needs):
                    reached += [child] * (child not in users)
                    users[child].append(len(ties))
                ties.append((entry, instance, needs))
                if not needs:
                    break
        ready = [tie for tie in ties if not tie[2]]
        for entry, instance, _ in ready:
            self._ways_out.setdefault(entry, instance)
            for number in users.pop(entry, ()):
                ties[number][2].remove(entry)
                ready += [ties[number]] * (not ties[number][2])


class _Detour(NamedTuple):
    """A derivation: `earlier` with the instance of this `rank` at a later `place` in preorder. `base` is its loss."""

    loss: float
    order: int
    earlier: dict[int, int]
    base: float
    place: int
    rank: int


def ranked(forest: Forest, root: Entry, count: int) -> Iterator[tuple[float, Rows]]:
    """Up to `count` derivations from the heaviest down, each with its loss against the best.

    A derivation is the best one with a few *detours*, places where it takes another instance, and its loss is the sum
    of theirs. It comes after exactly one other: itself with the last detour one rank better. So a heap lists each just
    once, and a cycle is no special case. Ties go to the one that was reached first.
    """
    best, order = Best(forest), itertools.count()
    rankings: dict[Entry, _Ranking] = {}
    heap = [_Detour(0.0, next(order), {}, 0.0, -1, 0)]
    for left in reversed(range(count)):
        if not heap:
            return
        loss, _, earlier, base, place, rank = heapq.heappop(heap)
        detours, entries = {**earlier, place: rank}, list[Entry]()

        def choose(entry: Entry, detours: dict[int, int] = detours, entries: list[Entry] = entries) -> Instance:
            taken = detours.get(len(entries))
            entries.append(entry)
            return rankings[entry].instance(taken) if taken else best(entry)

        yield loss, expand(root, choose)
        if not left:
            return
        for entry in entries[place + 1 :]:
            if entry not in rankings:
                rankings[entry] = _Ranking(forest, entry, best(entry), count)
        if rank and rank + 1 < len(losses := rankings[entries[place]].losses):
            heapq.heappush(heap, _Detour(base + losses[rank + 1], next(order), earlier, base, place, rank + 1))
        seconds = ((rankings[entries[later]].losses, later) for later in range(place + 1, len(entries)))
        for more, later in heapq.nsmallest(left, [(losses[1], later) for losses, later in seconds if len(losses) > 1]):
            heapq.heappush(heap, _Detour(loss + more, next(order), detours, loss, later, 1))


class _Ranking:
    """An entry's `count` heaviest instances, with the one that `Best` chose as rank 0."""

    def __init__(self, forest: Forest, entry: Entry, best: Instance, count: int) -> None:
        found: list[tuple[float, Instances, int]] = []
        for instances in forest.instances(entry):
            losses = np.where(instances.losses < TIE, 0.0, instances.losses)
            worst = found[-1][0] if len(found) >= count else math.inf
            numbers = np.flatnonzero(losses < worst)
            numbers = numbers[np.argsort(losses[numbers], kind="stable")[:count]]
            kept = instances._replace(points=instances.points.take(numbers), losses=losses[numbers])
            found += [(loss, kept, number) for number, loss in enumerate(kept.losses.tolist())]
            found = sorted(found, key=lambda each: each[0])[:count]
        # Where ties have crowded the best out, the last of them makes room for it.
        own = next((k for k, (_, kept, number) in enumerate(found) if kept.take(number) == best), len(found) - 1)
        self._others = found[:own] + found[own + 1 :]
        self.losses = [0.0, *(loss for loss, _, _ in self._others)]

    def instance(self, rank: int) -> Instance:
        _, instances, number = self._others[rank - 1]
        return instances.take(number)


class _Urn(NamedTuple):
    """An entry's instances with the running total of their shares. `starts` has the first number in each part."""

    parts: list[Instances]
    starts: list[int]
    totals: memoryview[float]
    taken: dict[int, Instance]


class Sampler:
    """In the sum semiring: draws an instance of an entry, using up one number of the generator each time."""

    def __init__(self, forest: Forest, generator: np.random.Generator) -> None:
        self.forest = forest
        self._draws = (draw for _ in itertools.count() for draw in generator.random(1024).tolist())
        self._urns: dict[Entry, _Urn] = {}
        self._cached = 0

    def __call__(self, entry: Entry) -> Instance:
        parts, starts, totals, taken = self._urns.get(entry) or self._fill(entry)
        draw = next(self._draws)
        number = bisect.bisect_right(totals, draw if draw < totals[-1] else totals[-1] * (1 - TIE))
        if number not in taken:
            part = bisect.bisect_right(starts, number) - 1
            taken[number] = parts[part].take(number - starts[part])
        return taken[number]

    def _fill(self, entry: Entry) -> _Urn:
        parts, starts = [], [0]
        for instances in self.forest.instances(entry):
            parts.append(instances)
            starts.append(starts[-1] + instances.points.size)
            check_memory(8 * starts[-1] * (2 + len(instances.points.values)), "one choice in a sample")
        totals = np.exp(-np.concatenate([[math.inf], *(each.losses for each in parts)])).cumsum()
        if not totals[-1]:
            raise lost_weight()
        self._cached += starts[-1] + 64
        if self._cached > CACHED_INSTANCES:
            self._urns, self._cached = {}, 0
        self._urns[entry] = _Urn(parts, starts, totals[1:].data, {})  # type: ignore[arg-type]
        return self._urns[entry]


def lost_weight() -> NumericError:
    return NumericError("no derivation accounts for the weight that was found, to within double precision")
