"""A weighted multiple context-free grammar over numbered nodes, with no empty rule.

    node = terminal | join of one or two nodes | weighted sum of nodes

A node derives a tuple of strings, none of them empty. The start derives one: `BEGIN`, a list, and `END`. In a
context-free grammar every tuple has one string and every join is a `PAIR`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc.codegen import large_systems
from perplc.queries.streams.relations import SUM, Relation, distinct, union, unweighted
from perplc_ir.graphs import components
from perplc_runtime import solver
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Weights
from perplc_runtime.static.closure import close_blocks
from perplc_runtime.static.contraction import factor
from perplc_runtime.static.fixpoint import Product, Reference, least_tables
from perplc_runtime.static.products import runs
from perplc_runtime.weights.table import Integers, Table

END, BEGIN = -2, -1
"""Their places among the terminals, which is after the elements."""

Layout = tuple[tuple[int, ...], ...]
"""For each string of a join, the children whose next strings it is made of. Only a lone child follows itself."""

PAIR: Layout = ((0, 1),)
NO_NODES = np.zeros(0, np.int64)


class Grammar(NamedTuple):
    """`terminals` has each terminal's node. `sums` has the columns "parent" and "child".

    A row of `joins` is a node and its children. `totals` has the weight of all that each node derives.
    """

    start: int
    terminals: Integers
    sums: Relation
    joins: Mapping[Layout, Integers]
    totals: Weights

    @property
    def size(self) -> int:
        return len(self.totals.mantissas)

    @property
    def is_context_free(self) -> bool:
        return self.joins.keys() <= {PAIR}


class Builder:
    """Gathers rules. Here a node may also derive the empty tuple, and is then only a factor."""

    def __init__(self, size: int = 0) -> None:
        self.size = size
        self.sums = [edges(NO_NODES, NO_NODES)]
        self.joins: dict[Layout, list[Integers]] = defaultdict(list)

    @classmethod
    def extending(cls, grammar: Grammar) -> Builder:
        builder = cls(grammar.size)
        builder.sums.append(grammar.sums)
        builder.joins.update({layout: [rows] for layout, rows in grammar.joins.items()})
        return builder

    def nodes(self, count: int) -> Integers:
        self.size += count
        return np.arange(self.size - count, self.size)

    def add(self, parents: Integers, children: Integers, weights: Weights | None = None) -> None:
        parents, children = np.broadcast_arrays(parents, children)
        self.sums.append(edges(parents, children, weights))

    def join(self, layout: Layout, *children: Integers) -> Integers:
        """The node for each choice of the children."""
        examples, numbers = distinct(children, len(children[0]))
        nodes = self.nodes(len(examples))
        self.joins[layout].append(np.stack([nodes, *(child[examples] for child in children)], axis=1))
        return nodes[numbers]

    def finish(self, start: int, terminals: Integers, unit: int | None = None, same: Integers | None = None) -> Grammar:
        """`unit` is a node that derives the empty tuple with weight 1. Node k is another name for `same[k]`."""
        same = np.arange(self.size) if same is None else same
        joins = {layout: np.concatenate(parts) for layout, parts in self.joins.items()}
        grammar = _renamed(Grammar(start, terminals, union(self.sums), joins, SUM.ones(self.size)), same)
        leaves = terminals if unit is None else np.append(terminals, unit)
        grammar = _without_zeros(grammar, _productive(grammar, leaves))
        grammar = grammar._replace(totals=_totals(grammar, leaves, _reached(grammar)))
        return _compact(_merge_joins(_skip_renamings(_without_factors(grammar))))


def edges(parents: Integers, children: Integers, weights: Weights | None = None) -> Relation:
    columns = {"parent": parents, "child": children}
    return unweighted(columns, len(parents)) if weights is None else Relation(columns, weights)


def ends(relation: Relation) -> tuple[Integers, Integers]:
    return relation.columns["parent"], relation.columns["child"]


def renamed_edges(relation: Relation, names: Integers) -> Relation:
    return relation.having({end: names[nodes] for end, nodes in relation.columns.items()})


class Successors:
    """The targets of the edges that leave each node."""

    def __init__(self, sources: Integers, targets: Integers, size: int) -> None:
        self.targets = targets[sources.argsort(kind="stable")]
        self.counts = np.bincount(sources, minlength=size)
        self.starts = self.counts.cumsum() - self.counts

    def of(self, nodes: Integers) -> Integers:
        return self.targets[runs(self.starts[nodes], self.counts[nodes])[1]]

    def reached(self, roots: Integers) -> NDArray[np.bool_]:
        found, new = np.zeros(len(self.counts), bool), np.unique(roots)
        while len(new):
            found[new] = True
            following = self.of(new)
            new = np.unique(following[~found[following]])
        return found


def dependences(grammar: Grammar) -> tuple[Integers, Integers]:
    """Each node beside each of its children."""
    pairs = [ends(grammar.sums)]
    pairs += [(rows[:, 0], child) for rows in grammar.joins.values() for child in rows.T[1:]]
    parents, children = zip(*pairs)
    return np.concatenate(parents), np.concatenate(children)


def cycles(relation: Relation, size: int) -> NDArray[np.bool_]:
    """Which edges are on a cycle."""
    parents, children = ends(relation)
    graph = Successors(parents, children, size)
    targets, starts, counts = graph.targets.tolist(), graph.starts.tolist(), graph.counts.tolist()
    groups = components(np.unique(parents).tolist(), lambda k: targets[starts[k] : starts[k] + counts[k]])
    group_of = np.zeros(size, np.int64)
    group_of[[node for group in groups for node in group]] = np.repeat(range(len(groups)), [*map(len, groups)])
    return np.asarray(group_of[parents] == group_of[children])


def paths(relation: Relation, size: int) -> Relation:
    """The weight of all paths of one edge or more between any two nodes."""
    if not relation.size:
        return relation
    matrix = Table((size, size), *relation.weights, np.stack(ends(relation), axis=1))
    with solver.using(large_systems.solve):
        closed = close_blocks([(size,)], [(0, 0, matrix)], [(0, 0, 0)], (), SUM)[0]
    coordinates, weights = algebra.entries(closed)
    return edges(coordinates[:, 0], coordinates[:, 1], weights)


def _renamed(grammar: Grammar, names: Integers) -> Grammar:
    sums = renamed_edges(grammar.sums, names).summed(["parent", "child"])
    joins = {layout: names[rows] for layout, rows in grammar.joins.items() if len(rows)}
    return Grammar(int(names[grammar.start]), names[grammar.terminals], sums, joins, grammar.totals)


def _productive(grammar: Grammar, leaves: Integers) -> NDArray[np.bool_]:
    parents, children = dependences(grammar)
    users, missing = Successors(children, parents, grammar.size), np.ones(grammar.size, np.int64)
    for rows in grammar.joins.values():
        missing[rows[:, 0]] = rows.shape[1] - 1
    found, new = np.zeros(grammar.size, bool), leaves
    while len(new):
        found[new] = True
        touched, counts = np.unique(users.of(new), return_counts=True)
        missing[touched] -= counts
        new = touched[(missing[touched] <= 0) & ~found[touched]]
    return found


def _reached(grammar: Grammar) -> NDArray[np.bool_]:
    return Successors(*dependences(grammar), grammar.size).reached(np.array([grammar.start]))


def _without_zeros(grammar: Grammar, kept: NDArray[np.bool_]) -> Grammar:
    parents, children = ends(grammar.sums)
    joins = {layout: rows[kept[rows].all(axis=1)] for layout, rows in grammar.joins.items()}
    return grammar._replace(sums=grammar.sums.take(kept[parents] & kept[children]), joins=joins)


def _totals(grammar: Grammar, leaves: Integers, wanted: NDArray[np.bool_]) -> Weights:
    """The unknowns are the sums alone. A join's product is written into each rule that uses it."""
    wanted[leaves] = True
    grammar = _without_zeros(grammar, wanted)
    factors = np.full((grammar.size, 2), -1)
    factors[:, 0] = np.arange(grammar.size)
    for rows in grammar.joins.values():
        factors[rows[:, 0], : rows.shape[1] - 1] = rows[:, 1:]
    is_join = factors[:, 0] != np.arange(grammar.size)
    is_unknown = wanted & ~is_join
    is_unknown[factors[is_join][factors[is_join] >= 0]] = True
    nested = np.flatnonzero(is_unknown & is_join)
    rules = union([grammar.sums, edges(nested, nested)])
    numbers, count = np.append(is_unknown.cumsum() - 1, -1), int(is_unknown.sum())
    rows = numbers[np.column_stack([ends(rules)[0], factors[ends(rules)[1]]])]

    def product(coordinates: Integers, weights: Weights) -> Product:
        names = ("a", "b", "c")[: coordinates.shape[1]]
        table = algebra.collect(Table((count,) * len(names), *weights, coordinates), SUM)
        unknowns = tuple(Reference(0, (name,)) for name in names[1:])
        return Product(Reference(0, ("a",)), (factor(names, table),), unknowns, dict.fromkeys(names, count))

    is_unary = rows[:, 2] < 0
    products = [
        product(numbers[leaves][:, None], SUM.ones(len(leaves))),
        product(rows[is_unary, :2], rules.weights.take(is_unary)),
        product(rows[~is_unary], rules.weights.take(~is_unary)),
    ]
    with solver.using(large_systems.solve):
        solved = algebra.settle(least_tables({0: (count,)}, products, SUM)[0].dense(), SUM)
    values = union([Relation({}, algebra.weights(solved)), unweighted({}, 1)]).weights
    return SUM.multiply(values.take(numbers[factors[:, 0]]), values.take(numbers[factors[:, 1]]))


def _without_factors(grammar: Grammar) -> Grammar:
    """A join with a child that derives the empty tuple is a multiple of its other child."""
    grammar = _without_zeros(grammar, _reached(grammar))
    sums, joins = [grammar.sums], {}
    for layout, rows in grammar.joins.items():
        used = {child for string in layout for child in string}
        if len(used) == rows.shape[1] - 1:
            joins[layout] = rows
        elif used:
            child = used.pop()
            sums.append(edges(rows[:, 0], rows[:, 1 + child], grammar.totals.take(rows[:, 2 - child])))
    return grammar._replace(sums=union(sums), joins=joins)


def _skip_renamings(grammar: Grammar) -> Grammar:
    """Replace each sum that has one child, of weight 1, by that child."""
    parents, children = ends(grammar.sums)
    is_one = Table((len(parents),), *grammar.sums.weights).floats() == 1
    is_renaming = is_one & (np.bincount(parents, minlength=grammar.size)[parents] == 1)
    names = np.arange(grammar.size)
    names[parents[is_renaming]] = children[is_renaming]
    while (names != (further := names[names])).any():
        names = further
    return _renamed(grammar._replace(sums=grammar.sums.take(~is_renaming)), names)


def _merge_joins(grammar: Grammar) -> Grammar:
    """Keep one node for each layout and choice of children."""
    names, joins = np.arange(grammar.size), {}
    for layout, rows in grammar.joins.items():
        examples, numbers = distinct(list(rows.T[1:]), len(rows))
        names[rows[:, 0]], joins[layout] = rows[examples, 0][numbers], rows[examples]
    return _renamed(grammar._replace(joins=joins), names)


def _compact(grammar: Grammar) -> Grammar:
    """Keep the terminals and what the start reaches. The joins come last, in the order of their children."""
    kept = _reached(grammar)
    kept[grammar.terminals] = True
    grammar = _without_zeros(grammar, kept)
    joined: Sequence[Integers] = [rows[:, 0] for rows in grammar.joins.values()]
    kept[np.concatenate([NO_NODES, *joined])] = False
    order = np.concatenate([np.flatnonzero(kept), *joined])
    names = np.zeros(grammar.size, np.int64)
    names[order] = np.arange(len(order))
    return _renamed(grammar, names)._replace(totals=grammar.totals.take(order))
