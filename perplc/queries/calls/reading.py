"""Read the calls that some derivations make, and the recursive values that they return, from their traces.

A call is an edge of a global's nonterminal. Edges form a tree: each is below the one that its rule expands, or, where
the program has contexts, below the one that supplied its context. Siblings are in the order of their rule's edges,
which is that of evaluation. The tree of calls is what is left of it without the generated and hidden definitions.
"""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc.queries.calls.axes import Axis, Boundary, Value
from perplc.queries.calls.extents import Part
from perplc.queries.calls.source import Source
from perplc.queries.calls.spans import Spans
from perplc.queries.calls.table import CallTable, Columns, Group, array_of
from perplc.queries.calls.terms import EDGE, Fragment, Mention
from perplc.queries.calls.trees import Column, preorder, roots
from perplc.queries.calls.values import ABSENT, Route, read_values
from perplc.queries.calls.variables import EDGE_BITS, Unknown, Variables
from perplc_ir.domains import Data, Domain, Node, field_domains
from perplc_runtime.values.types import Code

_Edges = Sequence[tuple[Fragment, int]]
"""Each stands for the edge of this number in every row of the fragment. Their columns are joined end to end."""


class _Tree(NamedTuple):
    """Node 0 is the root, and its children are the derivations. `nodes` has those of the edges, in order."""

    parents: Column
    keys: Column
    nodes: dict[tuple[Fragment, int], slice]


class Reading:
    def __init__(self, source: Source, variables: Variables) -> None:
        self.source, self.variables, self.types = source, variables, variables.inputs.types
        self.count = len(variables.firsts)
        self.edges: dict[str, list[tuple[Fragment, int]]] = defaultdict(list)
        for fragment in sorted(variables.rows, key=lambda each: variables.rows[each][0]):
            for number, mention in enumerate(fragment.mentions):
                self.edges[mention.nonterminal].append((fragment, number))
        self._arrays: dict[object, tuple[Column, NDArray[np.int64]]] = {}

    def array(self, derivation: int, instances: Collection[str], axes: tuple[Axis, ...]) -> NDArray[np.int64]:
        """The array of all the derivations is made at once."""
        if self.count == 1:
            return self._array([name for name in instances if name in self.edges], axes)[1]
        if (key := (*instances, axes)) not in self._arrays:
            self._arrays[key] = self._array([name for name in instances if name in self.edges], axes)
        bounds, array = self._arrays[key]
        return array[bounds[derivation] : bounds[derivation + 1]].copy()

    def table(self, derivation: int) -> CallTable:
        table, bounds = self._table
        return table if self.count == 1 else table.between(*bounds[derivation : derivation + 2].tolist())

    def paths(self, derivation: int, name: str) -> list[Column]:
        """The arcs that each mention of a lattice takes, in order."""
        found, rows = self.variables.paths(name), np.append(self.variables.firsts, len(self.variables.trace))
        own = slice(*found.identities.searchsorted((rows[derivation : derivation + 2] + 1) << EDGE_BITS).tolist())
        order = np.lexsort((found.ranks[own], found.firsts[own]))
        paths = np.split(found.arcs[own][order], np.flatnonzero(found.ranks[own][order] == 0))[1:]
        return [path[1:] for path in paths if path[0] < 0]

    def result(self, derivation: int) -> Code:
        """The code of a result of recursive type."""
        (layers, bounds), interface = self._layers, self.source.grammar.interface
        following, code = iter(layers[bounds[derivation] : bounds[derivation + 1]]), []
        waiting: list[tuple[int | Node, Domain]] = [(next(following), interface.result)]
        while waiting:
            value, domain = waiting.pop()
            if isinstance(domain, Data) and domain.name in interface.unfolded:
                value, domain = next(following), interface.unfolded[domain.name]
            assert isinstance(value, Node)
            code.append(value.case)
            waiting += reversed([*zip(value.fields, field_domains(domain, value.case, interface.datatypes))])
        return tuple(code)

    def _array(self, instances: list[str], axes: tuple[Axis, ...]) -> tuple[Column, NDArray[np.int64]]:
        """Where each derivation's rows start, and the rows."""
        if not self.source.has_contexts and is_chain(self.variables.rows, instances):
            bounds = (np.append(self.variables.firsts, len(self.variables.trace)) + 1) << EDGE_BITS
            places = {axis.place for axis in axes if isinstance(axis, Value)}
            inputs = {axis.input for axis in axes if isinstance(axis, Boundary)}
            groups = []
            for instance in instances:
                keys = self._identities(self.edges[instance])
                order = slice(None) if (keys[:-1] < keys[1:]).all() else np.argsort(keys, kind="stable")
                groups.append(Group(keys[order], self._columns(instance, places, inputs)[0].take(order)))
        else:
            table, bounds = self._table
            groups = [table.groups[instance] for instance in instances]
        keys, array = array_of(groups, axes, self.types)
        return keys.searchsorted(bounds), array

    @cached_property
    def _table(self) -> tuple[CallTable, Column]:
        """The calls of all the derivations, and the key at which each starts."""
        signatures, has_contexts = self.source.signatures, self.source.has_contexts
        shown = [name for name in self.edges if name in signatures and signatures[name].is_shown]
        holders = self._holders(shown)
        tree = self._tree(
            lambda each: each.context is not None if has_contexts else each.nonterminal in holders, has_contexts
        )
        nodes = [np.arange(1 + self.count), *(_numbers(tree, self.edges[instance]) for instance in shown)]
        parents, keys = _without_others(tree, np.concatenate(nodes))

        read = [self._columns(instance, None, signatures[instance].inputs) for instance in shown]
        numbers = preorder(parents, self._in_input_order(parents, keys, [spans for _, spans in read])) - 1
        groups, start = {}, 1 + self.count
        for instance, (columns, _) in zip(shown, read):
            own = numbers[start : (start := start + columns.size)]
            order = np.argsort(own, kind="stable")
            groups[instance] = Group(own[order], columns.take(order))
        by_number = np.empty(len(numbers) - 1, np.int64)
        by_number[numbers[1:]] = numbers[parents[1:]]
        return CallTable(groups, by_number), np.append(numbers[1 : 1 + self.count], len(by_number))

    def _holders(self, instances: Sequence[str]) -> set[str]:
        """These nonterminals, and all that they are below in these derivations."""
        found, seen = list(instances), set(instances)
        for name in found:
            found += (
                fresh := {fragment.mentions[number].within for fragment, number in self.edges.get(name, ())} - seen
            )
            seen |= fresh
        return seen

    def _in_input_order(self, parents: Column, keys: Column, read: Sequence[Spans]) -> Column:
        """New keys, by which siblings go left to right if their spans are of one input.

        Producers with equal spans were called from right to left.
        """
        inputs, starts, ends = np.full((3, len(parents)), ABSENT)
        ties, first = keys.copy(), 1 + self.count
        for spans in read:
            own = slice(first, first := first + spans.size)
            np.negative(ties[own], out=ties[own], where=spans.is_produced)
            for name, (start, end) in spans.spans.items():
                is_main = spans.main == spans.signature.inputs.index(name)
                for column, value in ((inputs, self.variables.inputs.of[name].number), (starts, start), (ends, end)):
                    np.copyto(column[own], value, where=is_main)
        nodes = (inputs != ABSENT).nonzero()[0]
        some_input, is_mixed = np.empty(len(parents), np.int64), np.zeros(len(parents), bool)
        some_input[parents[nodes]] = inputs[nodes]
        is_mixed[parents[nodes][some_input[parents[nodes]] != inputs[nodes]]] = True
        nodes = nodes[(~is_mixed & (np.bincount(parents[nodes], minlength=len(parents)) > 1))[parents[nodes]]]
        owners, ordered = parents[nodes], keys.copy()
        by_span = nodes[np.lexsort((ties[nodes], ends[nodes], starts[nodes], owners))]
        ordered[by_span] = keys[nodes[np.lexsort((keys[nodes], owners))]]
        return ordered

    @cached_property
    def _layers(self) -> tuple[list[Node], list[int]]:
        """Each derivation's result, and then the unfolding of each folded part, in preorder; and where each starts.

        They are the last arguments of the edges that lead from the rules of `conditioning` to the program's own.
        """
        grammar = self.source.grammar
        own, datatypes, folded = grammar.nonterminals, grammar.interface.datatypes, grammar.interface.unfolded
        tree = self._tree(lambda each: each.within not in own, by_context=False)
        numbers = preorder(tree.parents, tree.keys)
        keys, layers = [], list[Node]()
        for name in (grammar.start, *grammar.unfolds.values()):
            if edges := [edge for edge in self.edges.get(name, ()) if edge in tree.nodes]:
                *others, domain = own[name].domains
                keys.append(numbers[_numbers(tree, edges)])
                column = functools.partial(self._column, edges, len(others))
                values = read_values(domain, len(keys[-1]), column, datatypes, folded)
                layers += values.converted(datatypes, lambda node: node, folded)
        order = np.argsort(every_key := np.concatenate(keys))
        bounds = every_key[order].searchsorted(numbers[1 : 1 + self.count]).tolist()
        return [layers[place] for place in order.tolist()], [*bounds, len(layers)]

    def _tree(self, is_node: Callable[[Mention], bool], by_context: bool) -> _Tree:
        """The edges that are nodes must include all those above them."""
        variables = self.variables
        edges = [(each, k) for each in variables.rows for k, mention in enumerate(each.mentions) if is_node(mention)]
        parents = [np.zeros(1 + self.count, np.int64)]
        keys, nodes, start = [np.arange(1 + self.count)], {}, 1 + self.count
        unknowns = []
        for fragment, number in edges:
            mention, size = fragment.mentions[number], len(variables.rows[fragment])
            nodes[fragment, number] = slice(start, start := start + size)
            keys.append(np.full(size, mention.path[-1]))
            above = mention.context if by_context else fragment.patterns[mention.path[:-1], EDGE]
            assert above is not None
            unknowns.append(Unknown(fragment, fragment.resolved(above)))
        if edges:
            identities, wanted = self._identities(edges), np.concatenate(variables.solve(unknowns))
            order = np.argsort(identities, kind="stable")
            parents.append(order[identities[order].searchsorted(wanted)] + (1 + self.count))
            outermost = wanted == 0
            parents[-1][outermost] = 1 + variables.derivations((identities[outermost] >> EDGE_BITS) - 1)
        return _Tree(np.concatenate(parents), np.concatenate(keys), nodes)

    def _identities(self, edges: _Edges) -> Column:
        return np.concatenate([self.variables.identities(*edge) for edge in edges])

    def _column(self, edges: _Edges, argument: int, route: Route) -> Column:
        unknowns = [Unknown(each, *each.at((each.mentions[k].path, argument), route)) for each, k in edges]
        return np.concatenate(self.variables.solve(unknowns))

    def _columns(self, instance: str, places: Collection[int] | None, inputs: Collection[str]) -> tuple[Columns, Spans]:
        """The values at these places, or all of them, and the spans of these inputs."""
        signature, edges, variables = self.source.signatures[instance], self.edges[instance], self.variables
        size = sum(len(variables.rows[fragment]) for fragment, _ in edges)

        @functools.cache
        def column(part: Part) -> Column:
            return self._column(edges, signature.arguments[part[0]], part[1])

        values = {
            place: read_values(domain, size, lambda route: column((place, route)), self.types.datatypes)  # noqa: B023
            for place, domain in signature.finite()
            if places is None or place in places
        }
        spans = Spans(signature, size)
        if inputs:
            calls = variables.calls(np.concatenate([variables.rows[fragment] for fragment, _ in edges]))
            spans.read(inputs, self.source.types[instance], self.source.extents, column, variables.inputs, calls)
        return Columns(signature, size, values, spans.spans, spans.main), spans


def is_chain(fragments: Iterable[Fragment], instances: Collection[str]) -> bool:
    """Whether each of these calls is below the one before it in its trace, so that no tree needs building."""
    paths = {
        fragment: [each.path for each in fragment.mentions if each.nonterminal in instances] for fragment in fragments
    }
    readers = defaultdict(list)
    for fragment in paths:
        for child in fragment.children:
            readers[child.tensor].append((fragment, child.path or ()))
    holders, seen = [fragment.head for fragment, own in paths.items() if own], set[int]()
    below = {}
    for tensor in (each for each in holders if each not in seen):
        seen.add(tensor)
        for fragment, path in readers[tensor]:
            if fragment in below:
                return False
            below[fragment] = path
            holders.append(fragment.head)
    chains = ([*own, below[fragment]] if fragment in below else own for fragment, own in paths.items())
    return all(inner[: len(outer)] == outer for chain in chains for outer, inner in itertools.pairwise(chain))


def _numbers(tree: _Tree, edges: _Edges) -> Column:
    return np.concatenate([np.arange(tree.nodes[edge].start, tree.nodes[edge].stop) for edge in edges])


def _without_others(tree: _Tree, kept: Column) -> tuple[Column, Column]:
    """The parents and keys of the tree that has only these nodes, numbered in this order."""
    upward, keys = tree.parents.copy(), tree.keys
    upward[kept] = kept
    if len(kept) < len(upward):
        upward, keys = roots(upward), preorder(tree.parents, keys)
    numbers = np.empty(len(upward), np.int64)
    numbers[kept] = np.arange(len(kept))
    return numbers[upward[tree.parents[kept]]], keys[kept]
