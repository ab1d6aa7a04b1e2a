"""Write an FGG as JSON, with every size known.

A pattern becomes a node and a patterned terminal that links it to its variables, and a rule's weight a terminal with no
axes. A parameter is a nonterminal with no rules, or with one if its table is given. An input is spelled out as a rule
for each of its nodes. `Int` becomes a finite domain, and each edge that computes with Ints a terminal.
"""

from __future__ import annotations

import itertools
import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from perplc.formats.fgg_json.integer_factors import BYTES_PER_WEIGHT, Window, integer_table, label_name
from perplc.formats.fgg_json.integer_ranges import InputRows, IntegerDomain, IntegerLabel, integer_variables, numerals
from perplc.formats.fgg_json.patterned import Axis, Slice, axis_to_json
from perplc.formats.spelling import Namespace, spell_node, spell_weight
from perplc_ir.domains import (
    INT,
    Data,
    Domain,
    Node,
    Pattern,
    Product,
    domain_size,
    domain_values,
    field_domains,
    pattern_variables,
    show_domain,
    show_pattern,
    substitute,
    variants,
)
from perplc_ir.fgg import (
    FGG,
    Call,
    Edge,
    Equal,
    Factor,
    Index,
    Label,
    Length,
    Root,
    Rule,
    Unfold,
    Weight,
    label_domains,
)
from perplc_ir.interface import node_variants
from perplc_runtime.binding.axes import open_types_of
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.values.placement import place
from perplc_runtime.values.types import Types
from perplc_runtime.weights.table import Table

LARGEST_LISTED = 100_000
"""A larger domain is written as a range, since a function type can have more values than any file could list."""

LARGEST_DENSE_EQUALITY = 64
SCALE = Fraction(2) ** 1000


def write_fgg(
    grammar: FGG,
    types: Types,
    tables: Mapping[str, Sequence[Table]],
    inputs: Mapping[str, InputRows],
    integers: IntegerDomain,
    largest_listed: int = LARGEST_LISTED,
    check_weights: Callable[[], object] = lambda: None,
) -> str:
    """`tables` has the blocks of the parameters that are given, and `inputs` every input that is used.

    If a weight that mentions Ints is negative or undefined for some of them, it is written as 0 there, and
    `check_weights` is called, to raise an error if a run of nonzero weight meets it.
    """
    integers.include(range(number, number + 1) for rule in grammar.rules for number in _numerals(rule, grammar))
    writer = _Writer(grammar, types, tables, inputs, integers)
    for number, rule in enumerate(grammar.rules):
        ranges = {variable: integers.ranges.get((number, variable), range(0)) for variable in integer_variables(rule)}
        writer.add_rule(Call(rule.lhs), rule, ranges)
    if writer.has_faults:
        check_weights()
    start = writer.label(Call(grammar.start))
    while writer.waiting:
        writer.add_rule(*writer.waiting.pop(), {})

    def domain_json(domain: Domain) -> dict[str, Any]:
        if (size := writer.size(domain)) > largest_listed:
            return {"class": "range", "size": size}
        values = domain_values(domain, types.datatypes, writer.sizes) if size else ()
        return {"class": "finite", "values": [spell_node(value, domain, types, integers.number) for value in values]}

    domains = {label: domain_json(domain) for domain, label in writer.nodes.items()}
    parts = {"terminals": writer.terminals, "nonterminals": writer.nonterminals, "start": start, "rules": writer.rules}
    return json.dumps({"grammar": parts, "interpretation": {"domains": domains, "factors": writer.factors}}) + "\n"


def _numerals(rule: Rule, grammar: FGG) -> Iterator[int]:
    """Only the rules that list a recursive result have any."""
    for label, patterns in (Edge(Call(rule.lhs), rule.arguments), *rule.edges):
        for pattern, domain in zip(patterns, label_domains(label, grammar)):
            yield from numerals(pattern, domain, grammar.interface.datatypes)


class _Writer:
    def __init__(
        self,
        grammar: FGG,
        types: Types,
        tables: Mapping[str, Sequence[Table]],
        inputs: Mapping[str, InputRows],
        integers: IntegerDomain,
    ) -> None:
        self.grammar, self.datatypes, self.tables = grammar, grammar.interface.datatypes, tables
        self.inputs, self.integers, self.has_faults = inputs, integers, False
        self.sizes = {**types.sizes, **{name: len(rows) for name, rows in inputs.items()}, "Int": integers.size}
        # A table that is not given has exactly its extent.
        for parameter in grammar.interface.parameters:
            for name in open_types_of(parameter, self.datatypes):
                if name in grammar.interface.extents and parameter.name not in tables:
                    self.sizes[name] = max(integers.extent(grammar.interface, name), 0)
        self.terminals: dict[str, Any] = {}
        self.nonterminals: dict[str, Any] = {}
        self.factors: dict[str, Any] = {}
        self.rules: list[Any] = []
        self.waiting: list[tuple[Label, Rule]] = []
        self.nodes: dict[Domain, str] = {}
        self._labels: dict[object, str] = {}
        self._sizes: dict[Domain, int] = {}
        self._offsets: dict[Data, list[int]] = {}
        self._node_names, self._edge_names = Namespace(separator="/"), Namespace(separator="/")
        self._instances = Counter(symbol.definition for symbol in grammar.nonterminals.values() if symbol.is_global)
        # The user's own names are handed out first.
        used = {edge.label for rule in grammar.rules for edge in rule.edges}
        for label in [Factor(parameter.name) for parameter in grammar.interface.parameters]:
            if label in used:
                self.label(label)
        for name in grammar.nonterminals:
            self.label(Call(name))

    def size(self, domain: Domain) -> int:
        if domain not in self._sizes:
            self._sizes[domain] = domain_size(domain, self.datatypes, self.sizes)
        return self._sizes[domain]

    def label(self, label: Label) -> str:
        if label not in self._labels:
            self._labels[label] = self._declare(label, label_domains(label, self.grammar))
        return self._labels[label]

    def add_rule(self, lhs: Label, rule: Rule, ranges: Mapping[int, range]) -> None:
        """`ranges` has those of the rule's `integer_variables`."""
        if not all(ranges.values()):
            return
        patterns = [*rule.arguments, *(pattern for edge in rule.edges for pattern in edge.arguments)]
        if not rule.weight or not all(self.size(rule.variables[v]) for p in patterns for v in pattern_variables(p)):
            return
        nodes: list[Domain] = []
        numbers: dict[Pattern, int] = {}
        edges: list[tuple[str, list[int]]] = [(self._scalar(part), []) for part in _double_factors(rule.weight)]

        def variable(number: int) -> int:
            if number not in numbers:
                numbers[number] = len(nodes)
                nodes.append(rule.variables[number])
            return numbers[number]

        def new_node(pattern: Pattern, domain: Domain) -> int:
            own = list(dict.fromkeys(pattern_variables(pattern)))
            attachments = [*map(variable, own), len(nodes)]
            nodes.append(domain)
            shape = substitute(pattern, {number: k for k, number in enumerate(own)})
            edges.append((self._constructor(shape, tuple(nodes[node] for node in attachments)), attachments))
            return attachments[-1]

        def attach(edge: Edge) -> list[int]:
            found: list[int] = []
            for pattern, domain in zip(edge.arguments, label_domains(edge.label, self.grammar)):
                # A repeat is legal, but not every reader takes one.
                is_new = not isinstance(pattern, int) or variable(pattern) in found
                found.append(new_node(pattern, domain) if is_new else numbers[pattern])
            return found

        externals = attach(Edge(lhs, rule.arguments))
        for edge in rule.edges:
            attachments = attach(edge)
            if not isinstance(edge.label, IntegerLabel):
                edges.append((self.label(edge.label), attachments))
            elif name := self._integer_terminal(edge.label, edge.arguments, ranges):
                edges.append((name, attachments))
            else:
                return
        self._append_rule(self.label(lhs), nodes, edges, externals)

    def _append_rule(
        self, lhs: str, nodes: Sequence[Domain], edges: Sequence[tuple[str, list[int]]], externals: list[int]
    ) -> None:
        rhs = {
            "nodes": [{"label": self._node(domain), "id": f"v{k}"} for k, domain in enumerate(nodes)],
            "edges": [{"label": label, "attachments": nodes} for label, nodes in edges],
            "externals": externals,
        }
        self.rules.append({"lhs": lhs, "rhs": rhs})

    def _declare(self, label: Label, domains: tuple[Domain, ...]) -> str:
        match label:
            case Call(name):
                symbol = self.grammar.nonterminals[name]
                is_sole = symbol.is_global and self._instances[symbol.definition] == 1
                return self._nonterminal(symbol.definition if is_sole else name, domains)
            case Factor(name):
                lhs, everything = self._nonterminal(name, domains), list(range(len(domains)))
                if name in self.tables:
                    terminal = self._terminal(f"{name} weights", domains, self._dense(name, domains))
                    self._append_rule(lhs, domains, [(terminal, everything)], everything)
                return lhs
            case Equal(domain):
                return self._equality(domain, domains)
            case Root(name):
                return self._constructor(Node(0), domains)
            case Unfold(name):
                self.waiting += [(label, rule) for rule in self._unfold_rules(label)]
                return self._nonterminal(f"unfold {name}", domains)
            case _:
                raise AssertionError(f"{label} has a terminal for each choice of ranges")

    def _integer_terminal(self, label: IntegerLabel, places: Sequence[Pattern], ranges: Mapping[int, range]) -> str:
        """Empty if the edge weighs 0 for want of an index."""
        domains, windows = label_domains(label, self.grammar), []
        for pattern, domain in zip(places, domains):
            if domain == INT:
                assert isinstance(pattern, int)
                numbers = ranges[pattern]
                windows.append(Window(numbers, self.integers.index(numbers.start), self.size(domain)))
            else:
                extent = (
                    self.integers.extent(self.grammar.interface, label.open_type)
                    if isinstance(label, Index)
                    else math.inf
                )
                windows.append(Window(range(int(min(self.size(domain), extent))), 0, self.size(domain)))
        if not all(window.numbers for window in windows):
            return ""
        if (key := (label, *windows)) not in self._labels:
            value = self.integers.lengths[label.input] if isinstance(label, Length) else 0
            physical, expand, axes, has_faults = integer_table(label, windows, value)
            self.has_faults |= has_faults
            self._labels[key] = self._terminal(label_name(label), domains, _patterned(physical, expand, axes))
        return self._labels[key]

    def _unfold_rules(self, label: Unfold) -> Iterator[Rule]:
        [root] = [given.type for given in self.grammar.interface.inputs if given.name == label.input]
        shapes = node_variants(root, self.datatypes)
        for position, (variant, *leaves) in enumerate(self.inputs[label.input]):
            if shapes[variant].kind == label.kind:
                value = substitute(shapes[variant].pattern, [Node(leaf) for leaf in leaves])
                yield Rule("", (Node(position), value), (), ())

    def _equality(self, domain: Domain, domains: tuple[Domain, ...]) -> str:
        name, size = f"Equal[{show_domain(domain)}^2]", self.size(domain)
        if size <= LARGEST_DENSE_EQUALITY:
            table = np.stack([1 - np.eye(size), np.eye(size)], axis=2)
            return self._terminal(name, domains, _patterned(table.tolist(), [], [0, 1, 2]) if size else [])
        lhs = self._nonterminal(name, domains)
        diagonals = [{**_patterned(0.0, [size], [0, 0]), "default": 1.0}, _patterned(1.0, [size], [0, 0])]
        for answer, diagonal in enumerate(diagonals):
            compare = self._terminal(f"{name} is {bool(answer)}", domains[:2], diagonal)
            self._append_rule(
                lhs, domains, [(compare, [0, 1]), (self._constructor(Node(answer), domains[2:]), [2])], [0, 1, 2]
            )
        return lhs

    def _dense(self, name: str, domains: tuple[Domain, ...]) -> Any:
        whole = Product(domains)
        MEMORY.check(self.size(whole) * BYTES_PER_WEIGHT, f"FGG JSON has no sparse tables, so `{name}` needs")
        weights = np.zeros([self.size(domain) for domain in domains])
        for variant, block in zip(variants(whole, self.datatypes), self.tables[name]):
            place(variant, whole, self.datatypes, self.sizes).view(weights)[...] = block.dense().floats()
        return weights.tolist()

    def _scalar(self, weight: float) -> str:
        if weight not in self._labels:
            self._labels[weight] = self._terminal(spell_weight(weight), (), _patterned(weight, [], []))
        return self._labels[weight]

    def _constructor(self, pattern: Pattern, domains: tuple[Domain, ...]) -> str:
        """A terminal over the pattern's variables, then its value."""
        if (pattern, domains) not in self._labels:
            *own, whole = domains
            text = show_pattern(pattern, whole, self.datatypes, lambda k: show_domain(own[k]))
            axes = [*range(len(own)), self._axis(pattern, whole)]
            weights = _patterned(1.0, [self.size(domain) for domain in own], axes)
            kind = "Identity" if isinstance(pattern, int) else "MulProd" if isinstance(whole, Product) else "Ctor"
            self._labels[pattern, domains] = self._terminal(f"{kind}[{text}]", domains, weights)
        return self._labels[pattern, domains]

    def _axis(self, pattern: Pattern, domain: Domain) -> Axis:
        if isinstance(pattern, int):
            return pattern
        fields = tuple(map(self._axis, pattern.fields, field_domains(domain, pattern.case, self.datatypes)))
        if isinstance(domain, Product):
            return fields
        before = self.integers.index(pattern.case) if domain == INT else pattern.case
        end = before + 1
        if isinstance(domain, Data):
            if domain not in self._offsets:
                sizes = (self.size(Product(case.fields)) for case in self.datatypes[domain.name])
                self._offsets[domain] = list(itertools.accumulate(sizes, initial=0))
            before, end = self._offsets[domain][pattern.case : pattern.case + 2]
        return Slice(before, fields, self.size(domain) - end)

    def _node(self, domain: Domain) -> str:
        if domain not in self.nodes:
            self.nodes[domain] = self._node_names.fresh(show_domain(domain))
        return self.nodes[domain]

    def _nonterminal(self, name: str, domains: tuple[Domain, ...]) -> str:
        name = self._edge_names.fresh(name)
        self.nonterminals[name] = {"type": list(map(self._node, domains))}
        return name

    def _terminal(self, name: str, domains: tuple[Domain, ...], weights: Any) -> str:
        name = self._edge_names.fresh(name)
        self.terminals[name] = {"type": list(map(self._node, domains))}
        self.factors[name] = {"function": "finite", **self.terminals[name], "weights": weights}
        return name


def _patterned(physical: Any, expand: list[int], axes: Sequence[Axis]) -> dict[str, Any]:
    return {"physical": physical, "expand": expand, "vaxes": axis_to_json(tuple(axes))}


def _double_factors(weight: Weight) -> Iterator[float]:
    """Doubles whose product is the weight, which may itself be beyond their range."""
    while 0 < weight < math.inf and not 1 / SCALE <= weight <= SCALE:
        step = SCALE if weight > 1 else 1 / SCALE
        yield float(step)
        weight /= step
    if weight != 1:
        yield float(weight)
