"""Lay a context-free `Grammar` out for the Earley parser (see `perplc_runtime.streams.records`).

The parser visits nodes in one order and solves nothing, so all cycles are closed here. A node on a cycle of sums gets
a twin that has its other rules, and sums the twins by the closure. A node on a cycle of left corners gets an *entry*,
which gathers the outside weight that comes from elsewhere, and hands it to the nodes of the cycle by the closure.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc.queries.streams.grammar import (
    BEGIN,
    END,
    NO_NODES,
    PAIR,
    Grammar,
    Successors,
    cycles,
    dependences,
    edges,
    ends,
    paths,
    renamed_edges,
)
from perplc.queries.streams.relations import SUM, Relation, join, union, unweighted
from perplc_runtime.static.arithmetic import Weights, concatenate, widen
from perplc_runtime.streams.records import COMPLETES, COUNT, EXPONENT, FIRST, INFINITE, QUANTUM, RIGHT, RUN, SLACK
from perplc_runtime.weights.table import Floats, Integers

Mask = NDArray[np.bool_]


class Matrix(NamedTuple):
    starts: Integers
    runs: Integers
    mantissas: Floats


class Tables(NamedTuple):
    """The fields of an `Engine` that describe its grammar."""

    words: int
    width: int
    terminals: int
    start: int
    reading: Matrix
    spelling: Matrix
    is_lexical: NDArray[np.uint64]
    parents: Matrix
    corners: Matrix
    pairs: Matrix
    entries: Integers
    outside_blocks: Integers
    lexical_blocks: Integers
    inside_blocks: Integers


def lay_out(grammar: Grammar, classes: Sequence[Sequence[int]]) -> Tables:
    """Each of the `classes` is one more terminal, which stands for any of some elements."""
    width = len(grammar.terminals) - 1
    sums, pairs, totals = _with_end_inside(grammar)
    sums, totals = _without_unary_cycles(sums, totals)
    sums, pairs, totals = _with_plain_children(sums, pairs, totals)
    lexical, sums = _lexical(sums, pairs, grammar.terminals, len(totals.mantissas))
    corners, entries, size = _corners(sums, pairs, totals)
    names, depths = _order(union([corners, sums]), pairs, size)
    words = size // 64 + 1

    sums, corners, pairs = renamed_edges(sums, names), renamed_edges(corners, names), names[pairs]
    parents, children = ends(sums)
    needs = Successors(np.append(parents, pairs[:, 0]), np.append(children, pairs[:, 2]), size)
    has_inside = needs.reached(pairs[:, 1])
    right_entries = np.full(size, -1)
    right_entries[pairs[:, 2]] = names[entries][names.argsort()[pairs[:, 2]]]
    lexical = edges(names[ends(lexical)[0]], ends(lexical)[1], lexical.weights)
    spelling = lexical.take(ends(lexical)[1] != width + 1 + BEGIN)
    is_lexical = np.zeros(64 * words, bool)
    is_lexical[ends(spelling)[0]] = True
    parent_rows, corner_rows = _matrix(_transposed(sums.take(has_inside[parents])), size), _matrix(corners, size)
    pair_rows = _pair_runs(pairs, has_inside[pairs[:, 0]], right_entries, size)
    return Tables(
        words,
        width,
        count := width + 1 + len(classes),
        int(names[entries[grammar.start]]),
        _matrix(_transposed(_with_classes(lexical, classes, width + 1)), count),
        spelling_rows := _matrix(spelling, size),
        np.packbits(is_lexical, bitorder="little").view("<u8").astype(np.uint64),
        parent_rows,
        corner_rows,
        pair_rows,
        right_entries,
        _outside_blocks(corner_rows, depths),
        _lengths(_dense(spelling_rows)),
        _inside_blocks(parent_rows, pair_rows, right_entries, depths),
    )


def _with_end_inside(grammar: Grammar) -> tuple[Relation, Integers, Weights]:
    """Make the nodes that only ever come last in the list derive its end as well.

    Such a node is then never complete, and needs no inside weight. So a right-linear grammar runs as an HMM does.
    """
    sums, size, end = grammar.sums, grammar.size, grammar.terminals[END]
    pairs, (parents, children) = grammar.joins.get(PAIR, np.zeros((0, 3), np.int64)), ends(sums)
    is_ending = pairs[:, 2] == end
    is_needed = Successors(*dependences(grammar), size).reached(np.append(pairs[~is_ending, 1], grammar.terminals))
    tails = Successors(np.append(parents, pairs[:, 0]), np.append(children, pairs[:, 2]), size)
    is_last = tails.reached(pairs[is_ending, 1]) & ~is_needed
    # The other children of a last sum are gathered in one node, which the end then follows.
    leaves = is_last[parents] & ~is_last[children]
    owners, numbers = np.unique(parents[leaves], return_inverse=True)
    gathered = edges(size + numbers, children[leaves], sums.weights.take(leaves))
    gathered_totals = SUM.scatter(gathered.times(grammar.totals.take(children[leaves])).weights, numbers, len(owners))
    totals = concatenate([grammar.totals, gathered_totals])
    has_leaf = is_last[pairs[:, 0]] & ~is_last[pairs[:, 2]]
    lefts, places = np.unique(np.append(size + np.arange(len(owners)), pairs[has_leaf, 2]), return_inverse=True)
    ended = size + len(owners) + np.arange(len(lefts))
    is_done, pairs = is_ending & is_last[pairs[:, 1]], pairs.copy()
    pairs[has_leaf, 2] = ended[places[len(owners) :]]
    parts = [sums.take(~leaves), gathered, edges(owners, ended[places[: len(owners)]]), edges(*pairs[is_done, :2].T)]
    pairs = np.concatenate([pairs[~is_done], np.column_stack([ended, lefts, np.full(len(lefts), end)])])
    return union(parts), pairs, concatenate([totals, totals.take(lefts)])


def _without_unary_cycles(sums: Relation, totals: Weights) -> tuple[Relation, Weights]:
    """A twin's total is never read, since it is the child of no pair."""
    size = len(totals.mantissas)
    is_inner = cycles(sums, size)
    members = np.unique(ends(sums)[0][is_inner])
    twins = np.arange(size)
    twins[members] = size + np.arange(len(members))
    closed, others = union([paths(sums.take(is_inner), size), edges(members, members)]), sums.take(~is_inner)
    parts = [
        edges(ends(closed)[0], twins[ends(closed)[1]], closed.weights),
        edges(twins[ends(others)[0]], ends(others)[1], others.weights),
    ]
    return union(parts).summed(["parent", "child"]), concatenate([totals, SUM.ones(len(members))])


def _with_plain_children(sums: Relation, pairs: Integers, totals: Weights) -> tuple[Relation, Integers, Weights]:
    """Put a sum between a pair and its left child, if that is a pair too."""
    size = len(totals.mantissas)
    nested = np.intersect1d(pairs[:, 0], pairs[:, 1])
    names = np.arange(size)
    names[nested] = size + np.arange(len(nested))
    pairs = np.column_stack([pairs[:, 0], names[pairs[:, 1]], pairs[:, 2]])
    return union([sums, edges(names[nested], nested)]), pairs, concatenate([totals, totals.take(nested)])


def _lexical(sums: Relation, pairs: Integers, terminals: Integers, size: int) -> tuple[Relation, Relation]:
    """The rules whose child is a terminal, by its number, and the others. A pair's terminal stays a node as well."""
    numbers = np.full(size, -1)
    numbers[terminals] = np.arange(len(terminals))
    parents, children = ends(sums)
    is_lexical, direct = numbers[children] >= 0, np.intersect1d(terminals, pairs[:, 1:])
    lexical = edges(parents, numbers[children], sums.weights).take(is_lexical)
    return union([lexical, edges(direct, numbers[direct])]), sums.take(~is_lexical)


def _corners(sums: Relation, pairs: Integers, totals: Weights) -> tuple[Relation, Integers, int]:
    """Edges with no cycle that carry outside weights down, the entry of each node, and the new number of nodes.

    The pairs on a cycle are many, so the closure leaves them out: what goes to such a pair also goes straight to its
    left child. One that is itself a right child is given an entry for that.
    """
    size = len(totals.mantissas)
    lefts = edges(pairs[:, 0], pairs[:, 1], totals.take(pairs[:, 2]))
    is_cyclic = cycles(union([lefts, sums]), size)[: lefts.size]
    called = np.intersect1d(pairs[is_cyclic, 0], pairs[:, 2])
    entries = np.arange(size)
    entries[called] = size + np.arange(len(called))
    size += len(called)
    direct, skipped = union([sums, edges(entries[called], called)]), lefts.take(is_cyclic)
    through = join(_middle(direct, "child"), _middle(skipped, "parent"))
    graph = union([direct, lefts.take(~is_cyclic), through]).summed(["parent", "child"])
    is_inner = cycles(graph, size)
    members = np.unique(ends(graph)[0][is_inner])
    gathering = np.arange(size)
    gathering[members] = size + np.arange(len(members))
    closed, others = union([paths(graph.take(is_inner), size), edges(members, members)]), graph.take(~is_inner)
    parts = [
        edges(gathering[ends(closed)[0]], ends(closed)[1], closed.weights),
        edges(ends(others)[0], gathering[ends(others)[1]], others.weights),
    ]
    return union(parts).summed(["parent", "child"]), gathering[entries], size + len(members)


def _middle(relation: Relation, end: str) -> Relation:
    return relation.having({"middle" if name == end else name: each for name, each in relation.columns.items()})


def _order(graph: Relation, pairs: Integers, size: int) -> tuple[Integers, Integers]:
    """A number for each node that is less than those of its children, and the depths of the nodes in that order."""
    parents, children = ends(graph)
    successors, missing = Successors(parents, children, size), np.bincount(children, minlength=size)
    depths, depth, ready = np.zeros(size, np.int64), 0, np.flatnonzero(missing == 0)
    while len(ready):
        depths[ready], depth = depth, depth + 1
        touched, counts = np.unique(successors.of(ready), return_counts=True)
        missing[touched] -= counts
        ready = touched[missing[touched] == 0]
    assert not missing.any(), "every cycle has been closed"
    names = depths.argsort(kind="stable").argsort()
    keys = np.full((2, size), -1)
    keys[:, pairs[:, 0]] = names[pairs[:, :0:-1]].T
    return np.lexsort((*keys, depths)).argsort(), np.sort(depths)


def _with_classes(lexical: Relation, classes: Sequence[Sequence[int]], first: int) -> Relation:
    members = np.concatenate([NO_NODES, *(np.unique(np.array(each, np.int64)) for each in classes)])
    numbers = first + np.repeat(np.arange(len(classes)), [len(set(each)) for each in classes])
    found = join(_middle(lexical, "child"), unweighted({"middle": members, "child": numbers}, len(members)))
    return union([lexical, found.summed(["parent", "child"])])


def _transposed(relation: Relation) -> Relation:
    return edges(*ends(relation)[::-1], relation.weights)


def _matrix(relation: Relation, size: int) -> Matrix:
    relation = relation.take(np.lexsort(ends(relation)[::-1]))
    (rows, targets), (fractions, powers) = ends(relation), widen(relation.weights)
    # An ordinary weight has the exponent 0, so that the runs are long.
    exponents = np.where(np.abs(powers) < QUANTUM, 0, (powers + QUANTUM // 2) // QUANTUM)
    is_infinite = np.isinf(fractions)
    mantissas = np.where(is_infinite, 1.0, np.ldexp(fractions, (powers - QUANTUM * exponents).astype(np.int32)))
    exponents[is_infinite] = INFINITE
    return Matrix(
        *_runs(rows, targets, np.arange(len(rows)), exponents, [], size), np.append(mantissas, np.zeros(SLACK))
    )


def _pair_runs(pairs: Integers, completes: Mask, entries: Integers, size: int) -> Matrix:
    order = np.lexsort((pairs[:, 0], pairs[:, 1]))
    nodes, lefts, rights = pairs[order].T
    return Matrix(*_runs(lefts, nodes, rights, completes[order].astype(np.int64), [entries[rights]], size), np.zeros(0))


def _runs(
    rows: Integers, targets: Integers, offsets: Integers, kinds: Integers, beside: list[Any], size: int
) -> tuple[Integers, Integers]:
    """A run stays in one row and has one kind. Its targets, its offsets and all that is `beside` them go up by 1."""
    goes_on = np.logical_and.reduce(
        [np.diff(rows) == 0, np.diff(kinds) == 0, *(np.diff(each) == 1 for each in (targets, offsets, *beside))]
    )
    firsts = np.flatnonzero(np.append(True, ~goes_on)[: len(rows)])
    runs = np.column_stack([targets[firsts], np.diff(np.append(firsts, len(rows))), offsets[firsts], kinds[firsts]])
    return RUN * rows[firsts].searchsorted(np.arange(size + 1)), runs.reshape(-1)


def _outside_blocks(corners: Matrix, depths: Integers) -> Integers:
    counts, runs = _first_runs(corners)
    kinds = _dense(corners), _diagonal((counts == 1) & (runs[:, EXPONENT] == 0), runs)
    return np.asarray(np.max([_lengths(each & (np.diff(depths) == 0)) for each in kinds], axis=0))


def _inside_blocks(parents: Matrix, pairs: Matrix, entries: Integers, depths: Integers) -> Integers:
    (counts, _), (pair_counts, pair_runs) = _first_runs(parents), _first_runs(pairs)
    is_summed = (entries < 0) & (counts > 0) & (pair_counts == 0)
    is_left = (entries < 0) & (counts == 0) & (pair_counts == 1) & (pair_runs[:, COMPLETES] == 0)
    kinds = [
        _both(is_summed) & _dense(parents),
        _diagonal(is_left, pair_runs) & (np.diff(entries[pair_runs[:, RIGHT]]) == 1),
    ]
    return np.asarray(np.max([_lengths((each & (np.diff(depths) == 0))[::-1])[::-1] for each in kinds], axis=0))


def _first_runs(matrix: Matrix) -> tuple[Integers, Integers]:
    """How many runs each row has, and its first one, if it has any."""
    runs = np.append(matrix.runs, np.zeros(RUN, np.int64)).reshape(-1, RUN)
    return np.diff(matrix.starts) // RUN, runs[matrix.starts[:-1] // RUN]


def _both(holds: Mask) -> Mask:
    return holds[:-1] & holds[1:]


def _dense(matrix: Matrix) -> Mask:
    """Whether each row has the same targets as the next, and all their exponents are 0."""
    runs, counts = matrix.runs.reshape(-1, RUN), np.diff(matrix.starts) // RUN
    rows = np.repeat(np.arange(len(counts)), counts)
    below = runs[np.minimum(np.arange(len(runs)) + counts[rows], len(runs) - 1)]
    differs = (runs != below)[:, [FIRST, COUNT]].any(axis=1) | (runs[:, EXPONENT] != 0) | (below[:, EXPONENT] != 0)
    return np.asarray((np.diff(counts) == 0) & (np.bincount(rows[differs], minlength=len(counts))[:-1] == 0))


def _diagonal(holds: Mask, runs: Integers) -> Mask:
    return np.asarray(_both(holds & (runs[:, COUNT] == 1)) & (np.diff(runs[:, FIRST]) == 1))


def _lengths(goes_on: Mask) -> Integers:
    """How many nodes from each on are in one block, given for each whether the next is in its block."""
    lasts, nodes = np.flatnonzero(np.append(~goes_on, True)), np.arange(len(goes_on) + 1)
    return lasts[lasts.searchsorted(nodes)] + 1 - nodes
