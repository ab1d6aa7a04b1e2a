"""Write a network or an FGG document as PERPL source that a person can go on from, with a table for each factor.

A Bayesian network becomes its generative story. In a Markov network and in an FGG's rules, each variable takes any
value and each factor is an extern that returns `()`. Names are changed only as far as it takes to make identifiers.
"""

from __future__ import annotations

import graphlib
import itertools
import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from perplc.formats.fgg_json.document import Document, GraphRule
from perplc.formats.fgg_json.patterned import Patterned, all_indices, axis_indices
from perplc.formats.imported import Imported
from perplc.formats.networks.network import Network
from perplc.formats.spelling import Namespace
from perplc_runtime.support.limits import RESULT_SIZE
from perplc_runtime.values.names import quote
from perplc_runtime.weights.table import Floats

RESERVED = frozenset(
    "amb factor fail case of let in if then else define extern data Bool Infinity NaN True False Nat Zero Succ "  # noqa: SIM905
    "true false Unit and fold unfold type observe bernoulli fix import".split()
)
WIDTH = 100


def network_source(network: Network) -> Imported:
    program = _Program(network.states)
    local = {variable: program.term_name(variable) for variable in network.states}
    lines = []
    if network.directed:
        potentials = {potential.scope[-1]: potential for potential in network.potentials}
        order = list(graphlib.TopologicalSorter({v: scope[:-1] for v, (scope, _) in potentials.items()}).static_order())
        for variable in order:
            scope, weights = potentials[variable]
            table = program.extern(f"p_{variable}", scope[:-1], variable, weights)
            lines.append(f"let {local[variable]} = {_applied(table, map(local.__getitem__, scope[:-1]))} in")
    else:
        order = list(network.states)
        lines += [f"let {local[variable]} = {program.anything(variable)} in" for variable in order]
        for number, (scope, weights) in enumerate(network.potentials):
            table = program.extern(f"f{number}", scope, None, weights)
            lines.append(f"let () = {_applied(table, map(local.__getitem__, scope))} in")
    for variable in order[:1]:
        observation = f"if {local[variable]} == {program.constructors(variable)[0]} then {local[order[-1]]} else fail"
        lines.append(f"-- The query. With evidence it would be, for example: {observation}")
    return program.finished([*lines, local[order[-1]] if order else "()"])


def fgg_source(document: Document) -> Imported:
    used = {node for rule in document.rules for node in rule.nodes} | set(document.nonterminals[document.start])
    used |= {node for nodes in document.nonterminals.values() for node in nodes}
    for label in used:
        RESULT_SIZE.check(document.domains[label].size, f"to be written as source, the domain {quote(label)} lists")
    program = _Program(
        {
            label: names or list(map(str, range(size)))
            for label, (size, names) in document.domains.items()
            if label in used
        }
    )
    names = {label: program.term_name(label) for label in document.nonterminals}
    rules: dict[str, list[GraphRule]] = {label: [] for label in document.nonterminals}
    for rule in document.rules:
        rules[rule.lhs].append(rule)
    for label in dict.fromkeys(label for rule in document.rules for label, _ in rule.edges):
        if label in document.terminals:
            names[label] = program.extern(label, document.terminals[label], None, document.factors.get(label))
    width = max([len(rule.nodes) for rule in document.rules] + [len(nodes) for nodes in document.nonterminals.values()])
    arguments, others = ([program.term_name(f"{letter}{k + 1}") for k in range(width)] for letter in "xy")
    lines = []
    for label, nodes in document.nonterminals.items():
        bodies = [_rule_text(rule, arguments, others, names, program) for rule in rules[label]]
        body = "amb" + "".join(f"\n  ({body})" for body in bodies) if len(bodies) > 1 else "".join(bodies) or "fail"
        signature = " -> ".join([*map(program.types.__getitem__, nodes), "()"])
        lines += [f"define {_applied(names[label], arguments[: len(nodes)])} : {signature} = {body};", ""]
    result = arguments[: len(document.nonterminals[document.start])]
    lines += [
        f"let {x} = {program.anything(node)} in" for x, node in zip(result, document.nonterminals[document.start])
    ]
    lines.append(f"let () = {_applied(names[document.start], result)} in")
    return program.finished([*lines, result[0] if len(result) == 1 else f"({', '.join(result)})"])


def _rule_text(
    rule: GraphRule, arguments: Sequence[str], others: Sequence[str], names: Mapping[str, str], program: _Program
) -> str:
    local: dict[int, str] = {}
    tests = [(local[node], x) for node, x in zip(rule.externals, arguments) if local.setdefault(node, x) != x]
    steps = []
    for node, y in zip([node for node in range(len(rule.nodes)) if node not in local], others):
        local[node] = y
        steps.append(f"let {y} = {program.anything(rule.nodes[node])} in")
    calls = [_applied(names[label], map(local.__getitem__, nodes)) for label, nodes in rule.edges] or ["()"]
    steps += [f"let () = {call} in" for call in calls[:-1]] + calls[-1:]
    text = " ".join(steps) if sum(map(len, steps)) < WIDTH - 20 else "\n   ".join(steps)
    for first, second in tests:
        text = f"if {first} == {second} then {text} else fail"
    return text


class _Program:
    """The declarations so far, and their tables."""

    def __init__(self, domains: Mapping[str, Sequence[str]]) -> None:
        self.tables: dict[str, Any] = {}
        self.declarations: list[str] = []
        self.types: dict[str, str] = {}
        self._terms = Namespace(RESERVED)
        self._values: dict[str, list[str]] = {}
        self._choosers: dict[str, str] = {}
        type_names = Namespace(RESERVED)
        shared: dict[tuple[str, ...], str] = {}
        uses = Counter(name for names in set(map(tuple, domains.values())) for name in names)
        for label, names in domains.items():
            # Variables with the same states share a type, so that the states keep their names.
            if (first := shared.setdefault(tuple(names), label)) != label:
                self.types[label], self._values[label] = self.types[first], self._values[first]
            elif sorted(name.capitalize() for name in names) == ["False", "True"]:
                self.types[label], self._values[label] = "Bool", [name.capitalize() for name in names]
            else:
                self.types[label] = type_names.fresh(_capitalized(_identifier(label, "T")))
                prefix = f"{self.types[label]}_" * any(uses[name] > 1 for name in names)
                self._values[label] = [self._terms.fresh(_capitalized(_identifier(prefix + n, "V"))) for n in names]
                cases = " = " * bool(names) + " | ".join(self._values[label])
                self.declarations.append(_wrapped(f"data {self.types[label]}{cases};"))
        self.declarations += [""] * bool(self.declarations)

    def constructors(self, label: str) -> list[str]:
        return self._values[label]

    def term_name(self, name: str) -> str:
        """In lower case, so that no two tables' files differ only in case."""
        return self._terms.fresh(_identifier(name, "v").lower())

    def anything(self, label: str) -> str:
        """A global that has each value of a type with weight 1."""
        if (name := self.types[label]) not in self._choosers:
            self._choosers[name] = self.term_name(f"any_{name}")
            choice = _applied("amb", self._values[label]) if self._values[label] else "fail"
            self.declarations.append(_wrapped(f"define {self._choosers[name]} : {name} = {choice};"))
        return self._choosers[name]

    def extern(
        self, wanted: str, arguments: Sequence[str], result: str | None, weights: Floats | Patterned | None
    ) -> str:
        name = self.term_name(wanted)
        signature = [*map(self.types.__getitem__, arguments), "()" if result is None else self.types[result]]
        self.declarations.append(f"extern {name} : {' -> '.join(signature)};")
        if weights is not None:
            axes = [
                self._values[label] for label in (*arguments, *[result] * (result is not None)) if label is not None
            ]
            table = self.tables[name] = {}
            for index, weight in _entries(weights, [len(axis) for axis in axes], wanted):
                key = (*(axis[k] for axis, k in zip(axes, index)), *[()] * (result is None))
                table[key if len(key) > 1 else key[0]] = weight
        return name

    def finished(self, body: Sequence[str]) -> Imported:
        return Imported("\n".join([*self.declarations, "", *body]) + "\n", self.tables)


def _entries(weights: Floats | Patterned, shape: list[int], name: str) -> Iterable[tuple[Sequence[int], float]]:
    if not isinstance(weights, Patterned):
        return zip(np.argwhere(weights).tolist(), weights[weights != 0].tolist())
    if 0 in shape:
        return ()
    count = math.prod(weights.sizes)
    RESULT_SIZE.check(math.prod(shape) if weights.default else count, f"as a table, {quote(name)} has")
    grid = all_indices(range(len(weights.sizes)), weights.sizes)
    columns = [np.broadcast_to(axis_indices(axis, weights.sizes, grid), count).tolist() for axis in weights.axes]
    entries = dict.fromkeys(itertools.product(*map(range, shape)), weights.default) if weights.default else {}
    entries.update(
        zip(zip(*columns) if columns else [()], np.broadcast_to(weights.physical, weights.sizes).ravel().tolist())
    )
    return [(index, weight) for index, weight in entries.items() if weight]


def _identifier(name: str, prefix: str) -> str:
    """`prefix` goes before a name that does not start with a letter."""
    words = "".join(char if char.isalpha() or char in "0123456789_" else " " for char in name).split()
    text = "_".join(words)[:40]
    return text if text[:1].isalpha() else prefix + text


def _capitalized(name: str) -> str:
    return name[0].upper() + name[1:] if name[0].upper().isalpha() else name


def _applied(function: str, arguments: Iterable[str]) -> str:
    return " ".join([function, *arguments])


def _wrapped(declaration: str) -> str:
    return textwrap.fill(declaration, WIDTH, subsequent_indent="  ", break_long_words=False)
