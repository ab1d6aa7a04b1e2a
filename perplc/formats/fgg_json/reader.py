"""Turn a document into an FGG and its tables.

A terminal with dense weights, or none, is a parameter. One with patterned weights is a nonterminal whose variables are
the physical axes, so a repeated axis is a shared variable and nothing is expanded. Where an axis does not fit the shape
of its domain, a sparse table with one entry for each of the axis's own values links the two.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from perplc.formats.fgg_json.document import Document, GraphRule
from perplc.formats.fgg_json.node_domains import NodeDomains
from perplc.formats.fgg_json.patterned import (
    Axis,
    Patterned,
    Slice,
    all_indices,
    axis_indices,
    axis_size,
    normal_form,
    outside,
    physical_axes,
    separate,
)
from perplc.formats.sparse import rows_at
from perplc.formats.spelling import Namespace
from perplc_ir.domains import FALSE, TRUE, UNIT, Data, Domain, Node, Pattern, Product
from perplc_ir.fgg import FGG, Call, Edge, Equal, Factor, Nonterminal, Rule, Weight
from perplc_ir.interface import Interface, Parameter
from perplc_runtime.support.errors import LimitError
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.support.text import compose
from perplc_runtime.values.names import quote

BYTES_PER_LINK = 100


def to_fgg(document: Document) -> tuple[FGG, dict[str, Any]]:
    """The grammar, and what to bind to it."""
    return _Translation(document).result()


def exact(weight: float) -> Weight:
    """The decimal that was written, so that 0.7 + 0.2 + 0.1 is 1 here as it is in source text."""
    return weight if weight == math.inf else Fraction(repr(float(weight)))


def _supplied_labels(document: Document) -> dict[str, tuple[str, ...]]:
    """The labels in use whose weights are one table. A nonterminal with no rules may stand for an extern."""
    used = {label for rule in document.rules for label, _ in rule.edges} | {document.start}
    defined = {rule.lhs for rule in document.rules}
    labels = {
        name: nodes for name, nodes in document.nonterminals.items() if name not in defined and name.isidentifier()
    }
    for name, nodes in document.terminals.items():
        if not isinstance(document.factors.get(name), Patterned):
            labels[name] = nodes
    return {name: nodes for name, nodes in labels.items() if name in used}


class _Translation:
    def __init__(self, document: Document) -> None:
        self.document = document
        self.supplied = _supplied_labels(document)
        visible = {*document.nonterminals[document.start], *itertools.chain(*self.supplied.values())}
        self.domains = NodeDomains(document, visible)
        self.names = Namespace({*document.terminals, *document.nonterminals}, "/")
        self.parameter_names = Namespace(separator="/")
        self.factors: dict[str, Factor] = {}
        self.parameters: list[Parameter] = []
        self.tables: dict[str, Any] = {}

    def result(self) -> tuple[FGG, dict[str, Any]]:
        document = self.document
        for label, nodes in self.supplied.items():
            table: object = document.factors.get(label, {} if label in document.nonterminals else None)
            self.factors[label] = self.add_table(label, self.of_labels(nodes) or (UNIT,), table)
        nonterminals = {
            label: Nonterminal(self.of_labels(nodes), label, is_global=True)
            for label, nodes in document.nonterminals.items()
        }
        rules = [self._rule(rule) for rule in document.rules]
        for label, weights in document.factors.items():
            if isinstance(weights, Patterned):
                nonterminals[label] = Nonterminal(self.of_labels(document.terminals[label]))
                rules += self._pattern_rules(label, weights) if weights.axes or not document.terminals[label] else []
        axes = nonterminals[document.start].domains
        result, value = (axes[0], 0) if len(axes) == 1 else (Product(axes), Node(0, tuple(range(len(axes)))))
        start = self.names.fresh("result")
        nonterminals[start] = Nonterminal((result,))
        rules.append(Rule(start, (value,), axes, (self._edge(document.start, tuple(range(len(axes)))),)))
        sizes = self.domains.open_sizes
        interface = Interface(self.domains.datatypes, tuple(sizes), tuple(self.parameters), (), result, result)
        return FGG(interface, nonterminals, tuple(rules), start), {**sizes, **self.tables}

    def of_labels(self, labels: Sequence[str]) -> tuple[Domain, ...]:
        return tuple(map(self.domains.of_label, labels))

    def add_table(self, name: str, domains: tuple[Domain, ...], table: Any) -> Factor:
        """A new parameter, with a name that `bind` can find. With no table, the user must give one."""
        name = self.parameter_names.fresh(compose(name))
        self.parameters.append(Parameter(name, domains))
        if table is not None:
            self.tables[name] = table
        return Factor(name)

    def _edge(self, label: str, attachments: tuple[int, ...]) -> Edge:
        if label in self.factors:
            return Edge(self.factors[label], attachments or (Node(0),))
        return Edge(Call(label), attachments)

    def _rule(self, rule: GraphRule) -> Rule:
        attached = {*rule.externals, *(node for _, nodes in rule.edges for node in nodes)}
        loose = [self.document.domains[label].size for node, label in enumerate(rule.nodes) if node not in attached]
        edges = tuple(self._edge(*edge) for edge in rule.edges)
        return Rule(rule.lhs, rule.externals, self.of_labels(rule.nodes), edges, Fraction(math.prod(loose)))

    def _pattern_rules(self, label: str, weights: Patterned) -> Iterator[Rule]:
        homes = {k: self.domains.of_physical_axis(label, weights, k) for k in physical_axes(weights.axes)}
        body = _Body(self, label, weights.sizes, homes)
        stored = [k for k in range(len(weights.sizes))[len(weights.sizes) - weights.physical.ndim :] if k in homes]
        if stored:
            table = self.add_table(label, tuple(homes[k] for k in stored), weights.physical.squeeze())
            body.edges.append(Edge(table, tuple(map(body.variable, stored))))
        if weight := Fraction(1) if stored else exact(weights.physical.item()):
            yield body.rule(weights.axes, weight)
        if weights.default:
            yield from self._default_rules(label, weights, homes)

    def _default_rules(self, label: str, weights: Patterned, homes: dict[int, Domain]) -> Iterator[Rule]:
        """An entry is off the pattern if it is outside a slice, or else if two uses of a physical axis differ."""
        sizes: list[int] = list(weights.sizes)
        copies: dict[int, list[int]] = {}
        axes = tuple(separate(axis, sizes, copies) for axis in weights.axes)
        homes = {copy: homes[k] for k, group in copies.items() for copy in group}
        for missed in list(outside(axes, sizes)):
            assert isinstance(missed, tuple)
            yield _Body(self, label, sizes, homes).rule([normal_form(a, sizes) for a in missed], exact(weights.default))
        pairs = [(first, other) for first, *others in copies.values() for other in others]
        for count in range(len(pairs)):
            body = _Body(self, label, sizes, homes)
            for (first, other), answer in zip(pairs, [TRUE] * count + [FALSE]):
                body.edges.append(Edge(Equal(homes[first]), (body.variable(first), body.variable(other), answer)))
            yield body.rule(axes, exact(weights.default))


class _Body:
    """One rule of a patterned terminal. A physical axis that has no domain in `homes` takes that of its first place."""

    def __init__(self, owner: _Translation, label: str, sizes: Sequence[int], homes: dict[int, Domain]) -> None:
        self.owner, self.domains, self.label, self.sizes, self.homes = owner, owner.domains, label, sizes, dict(homes)
        self.variables: list[Domain] = []
        self.numbers: dict[int, int] = {}
        self.edges: list[Edge] = []

    def rule(self, axes: Sequence[Axis], weight: Weight) -> Rule:
        arguments = tuple(map(self._fit, axes, self.owner.of_labels(self.owner.document.terminals[self.label])))
        return Rule(self.label, arguments, tuple(self.variables), tuple(self.edges), weight)

    def variable(self, k: int) -> int:
        if k not in self.numbers:
            self.numbers[k] = len(self.variables)
            self.variables.append(self.homes[k] if k in self.homes else self.domains.of_size(self.sizes[k]))
        return self.numbers[k]

    def _fit(self, axis: Axis, domain: Domain) -> Pattern:
        if isinstance(axis, int):
            if self.homes.setdefault(axis, domain) == domain:
                return self.variable(axis)
        elif isinstance(domain, Product):
            if (fields := self._fit_fields(axis, domain.fields)) is not None:
                return Node(0, fields)
        elif isinstance(domain, Data):
            before, term = (axis.before, axis.term) if isinstance(axis, Slice) else (0, axis)
            for case, constructor in enumerate(self.domains.datatypes[domain.name]):
                if before == 0 and (fields := self._fit_fields(term, constructor.fields)) is not None:
                    return Node(case, fields)
                before -= self.domains.size(Product(constructor.fields)) if constructor.fields else 1
                if before < 0:
                    break
        return self._link(axis, domain)

    def _fit_fields(self, axis: Axis, fields: tuple[Domain, ...]) -> tuple[Pattern, ...] | None:
        sizes = [self.domains.size(field) for field in fields]
        large = [size for size in sizes if size != 1]
        parts = axis if isinstance(axis, tuple) and len(large) != 1 else (axis,)
        if [axis_size(part, self.sizes) for part in parts] != large:
            return None
        rest = iter(parts)
        return tuple(self._fit(() if size == 1 else next(rest), field) for size, field in zip(sizes, fields))

    def _link(self, axis: Axis, domain: Domain) -> int:
        physical = list(dict.fromkeys(physical_axes(axis)))
        count = math.prod(self.sizes[k] for k in physical)
        subject = f"the pattern of {quote(self.label)} splits a domain differently from other patterns, so it"
        MEMORY.check(count * BYTES_PER_LINK, f"{subject} needs")
        if self.domains.size(domain) >= 2**63:
            raise LimitError(f"{subject} needs indices of more than 63 bits")
        grid = all_indices(physical, self.sizes)
        indices = [*grid.values(), np.broadcast_to(axis_indices(axis, self.sizes, grid), count)]
        arguments = (*map(self.variable, physical), len(self.variables))
        self.variables.append(domain)
        domains = tuple(self.variables[variable] for variable in arguments)
        rows = rows_at(indices, np.ones(count), domains, self.domains.datatypes, self.domains.open_sizes)
        self.edges.append(Edge(self.owner.add_table(self.owner.names.fresh(self.label), domains, rows), arguments))
        return arguments[-1]
