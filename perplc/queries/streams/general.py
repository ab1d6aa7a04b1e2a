"""Run any `Grammar` from left to right, on NumPy. This is for those that are not context-free.

The prefix has the positions 0 to n, and all that may follow it is *beyond*. A derivation of a longer list crosses from
n to beyond once. An *item* is a node with those ends of its strings that are not beyond. With an even number of ends
it has an inside weight, and with none that is the node's total. With an odd number it holds the crossing, and has an
outside weight. Neither depends on any element after the item's last end, so a column never changes once it is made.
A terminal's outside weight at n is the weight of the prefix that goes on with it.

Within a column an item depends on those that account for less of the prefix, or have their strings joined otherwise,
and on the other nodes at its own ends. Only the last can form a cycle, and it is the same at all ends.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from perplc.queries.streams.grammar import END, Grammar, Layout, edges, ends, paths
from perplc.queries.streams.parser import Parser, Trie
from perplc.queries.streams.relations import SUM, Relation, join, union, unweighted
from perplc_runtime.static.arithmetic import Weights
from perplc_runtime.streams.records import AFTER, DEPTH, LETTER, TOKENS
from perplc_runtime.weights.table import Floats, Integers, Table

HEAD = -1

Items = Mapping[int, Relation]
"""By their number of ends. The columns are "node" and the ends, from 0."""


class _Column(NamedTuple):
    """`following` has the outside weight of each terminal."""

    items: Items
    position: int
    earlier: _Column | None
    following: Weights
    log_weight: float


class _Role(NamedTuple):
    """A join's head or child, and which of the join's points are its ends."""

    who: int
    points: tuple[int, ...]


class _Rule(NamedTuple):
    """`target += source * other`, for one layout with its first few points not beyond.

    `least` has the least distance from each of those to the next. `nodes` has a column for each role. Without `other`,
    it has that child's total as its weight.
    """

    nodes: Relation
    least: tuple[int, ...]
    target: _Role
    source: _Role
    other: _Role | None

    @property
    def points(self) -> int:
        return len(self.least) + 1


class GeneralParser(Parser):
    def __init__(self, grammar: Grammar, classes: Sequence[Sequence[int]] = ()) -> None:
        self.width, self._grammar, self._classes = len(grammar.terminals) - 1, grammar, classes
        self._rules: dict[int, list[_Rule]] = defaultdict(list)
        self._seeds: list[_Rule] = []
        loops: dict[int, list[Relation]] = defaultdict(list)
        for rule in (rule for layout, rows in grammar.joins.items() for rule in _rules(layout, rows, grammar.totals)):
            count = len(rule.source.points)
            if rule.other is None and rule.source.points == rule.target.points:
                child = max(rule.source.who, rule.target.who)
                loops[count].append(edges(rule.nodes.columns[HEAD], rule.nodes.columns[child], rule.nodes.weights))
            else:
                (self._rules[count] if rule.points - 1 in rule.source.points else self._seeds).append(rule)
        strings = max((sum(map(len, layout)) for layout in grammar.joins), default=1)
        self._paths = {}
        closures: dict[int, Relation] = {}
        for count in range(1, 2 * strings + 1):
            if (key := count if loops[count] else 0) not in closures:
                closures[key] = paths(union([grammar.sums, *loops[count]]).summed(["parent", "child"]), grammar.size)
            closed = closures[key]
            source, target = ends(closed) if count % 2 else ends(closed)[::-1]
            self._paths[count] = closed.having({"node": source, "target": target})

    def start(self) -> _Column:
        root = unweighted({"node": np.array([self._grammar.start]), 0: np.zeros(1, np.int64)}, 1)
        return self.push(self._column(None, self._settle({1: [root]}, {}, 0), 0.0), self.width)

    def release(self, column: _Column) -> None:
        """Python frees it."""

    def log_weight(self, column: _Column) -> float:
        return column.log_weight

    def push(self, column: _Column, terminal: int) -> _Column:
        old: dict[int, list[Relation]] = defaultdict(list)
        earlier: _Column | None = column
        while earlier is not None:
            for count, items in earlier.items.items():
                old[count].append(items)
            earlier = earlier.earlier
        known, position = {count: union(parts) for count, parts in old.items()}, column.position + 1
        chosen = np.array(self._members(terminal), np.int64)
        nodes = self._grammar.terminals[chosen[column.following.mantissas[chosen] > 0]]
        read = {"node": nodes, 0: np.full(len(nodes), position - 1), 1: np.full(len(nodes), position)}
        inside = self._settle({2: [unweighted(read, len(nodes))]}, known, position)
        known |= {count: union([items, *old[count]]) for count, items in inside.items()}
        seeds: dict[int, list[Relation]] = defaultdict(list)
        for rule in self._seeds:
            if len(rule.source.points) in known:
                _add(seeds, rule, known[len(rule.source.points)], known, position)
        outside = self._settle(seeds, known, position)
        return self._column(column, {**inside, **outside}, self.log_weight_after(column, terminal))

    def log_weight_after(self, column: _Column, terminal: int) -> float:
        return float(Table((), *SUM.reduce(column.following.take(list(self._members(terminal))), (0,))).logs())

    def log_next(self, column: _Column) -> Floats:
        return Table((self.width + 1,), *column.following).logs()[:END]

    def prefixes(self, lists: Sequence[Integers], threads: int) -> list[Floats]:
        first = self.start()
        found = []
        for terminals in lists:
            column, logs = first, [first.log_weight]
            for terminal in terminals.tolist():
                logs.append(self.log_weight_after(column, terminal))
                column = self.push(column, terminal) if len(logs) <= len(terminals) else first
            found.append(np.array(logs))
        return found

    def walk(self, column: _Column, trie: Trie, weighs: bool) -> Floats:
        logs, columns, node = np.full(trie.size, -math.inf), [column], 0
        while node < len(trie.nodes) - 1:
            terminal, depth, after, first = trie.nodes[node, [LETTER, DEPTH, AFTER, TOKENS]].tolist()
            del columns[depth + 1 :]
            if (log := self.log_weight_after(columns[-1], terminal)) == -math.inf:
                node = after
                continue
            node += 1
            logs[trie.tokens[first : trie.nodes[node, TOKENS]]] = log if weighs else 0
            if after > node:
                columns.append(self.push(columns[-1], terminal))
        return logs

    def _members(self, terminal: int) -> Sequence[int]:
        return [terminal] if terminal <= self.width else self._classes[terminal - self.width - 1]

    def _column(self, earlier: _Column | None, items: Items, log_weight: float) -> _Column:
        count = self.width + 1
        terminals = unweighted({"node": self._grammar.terminals, "terminal": np.arange(count)}, count)
        found = join(terminals, items[1]) if 1 in items else terminals.take(slice(0))
        following = SUM.scatter(found.weights, found.columns["terminal"], count)
        return _Column(items, earlier.position + 1 if earlier else 0, earlier, following, log_weight)

    def _settle(self, seeds: Mapping[int, list[Relation]], known: Items, position: int) -> Items:
        """All the inside items of a column, or all its outside items, from the first parts of their weights."""
        waiting: dict[tuple[int, int], list[Relation]] = defaultdict(list)
        done: dict[int, list[Relation]] = defaultdict(list)
        while True:
            for count, parts in seeds.items():
                items = union(parts)
                covered = sum((-1) ** (count - 1 - end) * items.columns[end] for end in range(count))
                for amount in np.unique(covered).tolist():
                    waiting[amount, count if count % 2 else -count].append(items.take(covered == amount))
            if not waiting:
                return {count: union(parts) for count, parts in done.items()}
            count, seeds = abs((turn := min(waiting))[1]), defaultdict(list)
            names = ["node", *range(count)]
            items = union(waiting.pop(turn)).summed(names)
            further = join(items, self._paths[count])
            items = union([items, further.having({**further.columns, "node": further.columns["target"]})]).summed(names)
            done[count].append(items)
            for rule in self._rules[count]:
                _add(seeds, rule, items, known, position)


def _add(found: Mapping[int, list[Relation]], rule: _Rule, items: Relation, known: Items, position: int) -> None:
    """Apply a rule to some items as its source, where its last point is `position`."""

    def playing(role: _Role, items: Relation) -> Relation:
        if rule.points - 1 in role.points:
            items = items.take(items.columns[len(role.points) - 1] == position)
        for end in range(1, len(role.points)):
            if role.points[end - 1] == role.points[end]:
                items = items.take(items.columns[end - 1] == items.columns[end])
        points = {("point", point): items.columns[end] for end, point in enumerate(role.points)}
        return items.having({role.who: items.columns["node"], **points})

    rows = join(playing(rule.source, items), rule.nodes)
    if rule.other is not None:
        if not rows.size or (others := known.get(len(rule.other.points))) is None:
            return
        rows = join(rows, playing(rule.other, others))
    for point in range(rule.points):
        if ("point", point) not in rows.columns:
            values = np.arange(position if point == rule.points - 1 else 0, position + 1)
            rows = join(rows, unweighted({("point", point): values}, len(values)))
    is_in_order = np.ones(rows.size, bool)
    for point, least in enumerate(rule.least):
        is_in_order &= rows.columns["point", point + 1] - rows.columns["point", point] >= least
    rows = rows.take(is_in_order)
    if rows.size:
        points = {end: rows.columns["point", point] for end, point in enumerate(rule.target.points)}
        found[len(points)].append(rows.having({"node": rows.columns[rule.target.who], **points}))


def _rules(layout: Layout, rows: Integers, totals: Weights) -> Iterable[_Rule]:
    """The rules for each place of the crossing: in a string of a child, or in a gap of the head."""
    points: dict[int, list[int]] = defaultdict(list)
    owners: list[int] = []
    for string in layout:
        points[HEAD] += [len(owners), len(owners) + len(string)]
        for child in string:
            points[child] += [len(owners), len(owners) + 1]
            owners.append(child)
        owners.append(HEAD)
    nodes = unweighted(dict(enumerate(rows.T, HEAD)), len(rows))
    for count, crossed in enumerate(owners, 1):
        roles = {who: _Role(who, tuple(point for point in own if point < count)) for who, own in points.items()}
        source = roles.pop(owners[count - 2] if crossed == HEAD else HEAD)
        target, other = roles.pop(crossed), next(iter(roles.values()), None)
        least = tuple(int(owner != HEAD) for owner in owners[: count - 1])
        if other is None or other.points:
            yield _Rule(nodes, least, target, source, other)
        else:
            yield _Rule(nodes.times(totals.take(nodes.columns[other.who])), least, target, source, None)
