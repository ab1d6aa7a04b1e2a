"""Find the value that a variable of a fragment has in every row of some traces, with whole-array operations.

Most variables have a source in their own row. Any other is equal to a variable of the row's parent or of a child, and
so on until a source is reached: a value that is passed along n calls makes a chain of n such equalities. They are
solved together, as the connected components of a graph that has nodes only for the fragments in need.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, assert_never

import numpy as np
from numpy.typing import NDArray

from perplc.queries.calls.inputs import Inputs
from perplc.queries.calls.paths import Paths, linked
from perplc.queries.calls.terms import Fragment, Identity, Place, Taken, Terms, Unfolded
from perplc.queries.calls.trees import Column, connected, edges_of_preorder, grouped
from perplc.queries.calls.values import ABSENT, Route, follow
from perplc.queries.walk.traces import Noted, Trace, terms_of
from perplc_ir.domains import Node, Pattern
from perplc_ir.interface import FIRST_LEAF, VARIANT
from perplc_ir.plan import Path

EDGE_BITS = 24
"""An edge's identity is its row, counted from 1, followed by this many bits for its number in the fragment."""


class Unknown(NamedTuple):
    """The `case` of the part at `route` of `whole`, in each row of the fragment."""

    fragment: Fragment
    whole: Pattern | Place
    route: Route = ()


class _Link(NamedTuple):
    """Some rows of a fragment, and their parents or children in `other`, each by its rank in its own fragment."""

    other: Fragment
    path: Path
    is_parent: bool
    mine: Column
    theirs: Column


class Components(NamedTuple):
    """A graph with a node for each row of some unknowns, whose numbers begin at `starts`.

    `labels` has each node's component, unless there is no edge. `known` says which of an unknown's `values` are set.
    """

    starts: dict[Unknown, int]
    labels: Column | None
    values: list[Column]
    known: list[NDArray[np.bool_]]


class Variables:
    """`trace` has whole derivations, which start at the rows `firsts` and are of the calls `owners` of `inputs`."""

    def __init__(self, terms: Terms, trace: Trace, firsts: Column, owners: Column, inputs: Inputs) -> None:
        self.terms, self.trace, self.firsts, self.owners, self.inputs = terms, trace, firsts, owners, inputs
        self._paths: dict[str, Paths] = {}
        self.rows: dict[Fragment, Column] = {}
        for term, rows in grouped(terms_of(trace)).items():
            if term in terms.rule_tables:
                entries = grouped(terms.rule_tables[term][0].read(trace, rows))
                self.rows |= {terms.fragment(term, entry): rows[ranks] for entry, ranks in entries.items()}
            else:
                self.rows[terms.fragment(term)] = rows

    def identities(self, fragment: Fragment, number: int) -> Column:
        identities = self.rows[fragment] << EDGE_BITS
        identities += (1 << EDGE_BITS) + number
        return identities

    def derivations(self, rows: Column) -> Column:
        return np.searchsorted(self.firsts, rows, "right") - 1

    def calls(self, rows: Column) -> Column | int:
        """Which call of the model each row is of, as `inputs` takes it."""
        return 0 if len(self.inputs.lengths) == 1 else self.owners[self.derivations(rows)]

    def solve(self, unknowns: Sequence[Unknown], reads_inputs: bool = True) -> list[Column]:
        """A column for each. What has no source, such as the parent of an outermost edge, is 0."""
        local = [self._local(unknown, reads_inputs) for unknown in unknowns]
        others = [unknown for unknown, column in zip(unknowns, local) if column is None]
        found = self._from_neighbours(others, reads_inputs) if others else {}
        return [found[unknown] if column is None else column for unknown, column in zip(unknowns, local)]

    def paths(self, name: str) -> Paths:
        """The arcs that are taken in one input, which is a lattice of more than one path."""
        if name not in self._paths:
            uses = [(each, k, use) for each in self.rows for k, use in enumerate(each.arcs) if use.input == name]
            columns = [
                [self.identities(each, k) for each, k, _ in uses],
                self.solve([Unknown(each, each.resolved(use.start)) for each, _, use in uses], reads_inputs=False),
                self.solve([Unknown(each, each.resolved(use.arc)) for each, _, use in uses], reads_inputs=False),
                [np.full(len(self.rows[each]), use.has_element) for each, _, use in uses],
            ]
            self._paths[name] = linked(*(np.concatenate([np.zeros(0, np.int64), *parts]) for parts in columns))
        return self._paths[name]

    def _local(self, unknown: Unknown, reads_inputs: bool) -> Column | None:
        fragment, whole, route = unknown
        rows = self.rows[fragment]
        if isinstance(whole, Node):
            return np.full(len(rows), whole.case)
        for prefix, source in fragment.sources.get(whole, ()) if isinstance(whole, int) else ():
            match source:
                case Noted():
                    return source.read(self.trace, rows)
                case Identity(number):
                    return self.identities(fragment, number)
                case Taken(number):
                    identities = self.identities(fragment, number)
                    if not reads_inputs:
                        return identities
                    return self.paths(fragment.arcs[number].input).positions(identities)
                case Unfolded():
                    return self._input_part(fragment, source, prefix + route) if reads_inputs else None
                case _:
                    assert_never(source)
        return None

    def _input_part(self, fragment: Fragment, source: Unfolded, route: Route) -> Column:
        """The trace notes every position that is unfolded, so finding those needs no input."""
        (positions,) = self.solve([Unknown(fragment, fragment.resolved(source.at))], reads_inputs=False)
        name, calls = source.label.input, self.calls(self.rows[fragment])
        columns: dict[int, Column] = {}
        for number, variant in enumerate(self.inputs.of[name].variants):
            part = follow(variant.pattern, route)[0] if variant.kind == source.label.kind else Node(ABSENT)
            if part == Node(ABSENT):
                continue
            if isinstance(part, Node):
                columns[number] = np.full(len(positions), part.case)
            elif (part,) == variant.children[:1]:
                columns[number] = positions + 1
            else:
                columns[number] = self.inputs.read(name, FIRST_LEAF + part, calls, positions)
        if len(columns) == 1:
            return columns.popitem()[1]
        variants = self.inputs.read(name, VARIANT, calls, positions)
        return np.select([variants == number for number in columns], list(columns.values())) if columns else variants

    def _from_neighbours(self, wanted: list[Unknown], reads_inputs: bool) -> dict[Unknown, Column]:
        starts: dict[Unknown, int] = {}
        waiting: list[Unknown] = []
        size = 0

        def start_of(unknown: Unknown) -> int:
            nonlocal size
            if unknown not in starts:
                starts[unknown], size = size, size + len(self.rows[unknown.fragment])
                waiting.append(unknown)
            return starts[unknown]

        for unknown in wanted:
            start_of(unknown)
        values, known, left, right = list[Column](), list[NDArray[np.bool_]](), list[Column](), list[Column]()
        local: dict[Unknown, Column | None] = {}
        for unknown in waiting:
            values.append(np.zeros(len(self.rows[unknown.fragment]), np.int64))
            known.append(np.zeros(len(values[-1]), bool))
            unsolved = []
            for link, equal in self._equal(unknown):
                if equal not in local:
                    local[equal] = self._local(equal, reads_inputs)
                if (column := local[equal]) is None:
                    unsolved.append((link, equal))
                else:
                    values[-1][link.mine], known[-1][link.mine] = column[link.theirs], True
            for link, equal in unsolved:
                if len(needy := (~known[-1][link.mine]).nonzero()[0]):
                    left.append(starts[unknown] + link.mine[needy])
                    right.append(start_of(equal) + link.theirs[needy])
        labels = connected(size, np.concatenate(left), np.concatenate(right)) if left else None
        return self._spread(Components(starts, labels, values, known), wanted)

    def _spread(self, components: Components, wanted: list[Unknown]) -> dict[Unknown, Column]:
        """Give every node the value that is known in its component."""
        starts, labels, values, known = components
        if labels is None:
            return dict(zip(starts, values))
        solved, is_known = np.zeros(len(labels), np.int64), np.concatenate(known)
        solved[labels[is_known]] = np.concatenate(values)[is_known]
        return {each: solved[labels[starts[each] :][: len(self.rows[each.fragment])]] for each in wanted}

    def _equal(self, unknown: Unknown) -> Iterator[tuple[_Link, Unknown]]:
        fragment, whole, route = unknown
        assert not isinstance(whole, Node)
        for (path, argument), prefix in (
            fragment.occurrences.get(whole, ()) if isinstance(whole, int) else [(whole, ())]
        ):
            for link in self._links[fragment]:
                if link.is_parent:
                    place, is_shared = (
                        (link.path + path, argument),
                        (path, argument) in self.terms.shared(fragment.head),
                    )
                else:
                    place = path[len(link.path) :], argument
                    is_shared = path[: len(link.path)] == link.path and place in self.terms.shared(link.other.head)
                if is_shared:
                    yield link, Unknown(link.other, *link.other.at(place, prefix + route))

    def _edges(self, arities: Column) -> tuple[Column, Column, Column]:
        return edges_of_preorder(arities, self.firsts)

    @cached_property
    def _links(self) -> dict[Fragment, list[_Link]]:
        fragments, count = list(self.rows), len(self.trace)
        kinds, ranks = np.empty(count, np.int32), np.empty(count, np.int64)
        for kind, rows in enumerate(self.rows.values()):
            kinds[rows], ranks[rows] = kind, np.arange(len(rows))
        arities = np.array([len(fragment.children) for fragment in fragments])
        parents, children, orders = self._edges(arities[kinds])
        most = int(arities.max())
        links = defaultdict(list)
        for key, edges in grouped(
            (kinds[parents] * np.int64(most) + orders) * len(fragments) + kinds[children]
        ).items():
            operand, kind = divmod(key, len(fragments))
            parent, child = fragments[operand // most], fragments[kind]
            if (path := parent.children[operand % most].path) is not None:
                above, below = ranks[parents[edges]], ranks[children[edges]]
                links[parent].append(_Link(child, path, False, above, below))
                links[child].append(_Link(parent, path, True, below, above))
        return links
