"""Solve a small FGG in the most obvious way: write out every instance of every rule, and iterate from zero."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from perplc_ir import fgg
from perplc_ir.domains import FALSE, TRUE, Node, Position, domain_values, match, pattern_variables, substitute
from perplc_ir.interface import node_variants


class Instance(NamedTuple):
    """A rule with a value for each variable. `edges` has the values of each edge's arguments."""

    rule: int
    head: tuple
    edges: tuple
    weight: float


class BruteForce:
    """`tables` map tuples of values to weights; `inputs` are rows, as in `Input.known`; `sizes` are the open types'."""

    def __init__(self, grammar, tables=None, inputs=None, sizes=None):
        self.grammar, self.tables = grammar, tables or {}
        self.datatypes = grammar.interface.datatypes
        self.inputs = {each.name: each.known or inputs[each.name] for each in grammar.interface.inputs}
        self.sizes = {**(sizes or {}), **{name: len(rows) for name, rows in self.inputs.items()}}
        self.entries = defaultdict(dict)
        self.instances = self.ground()
        self.weights = self.solve()

    def values(self, domain):
        return list(domain_values(domain, self.datatypes, self.sizes))

    def relation(self, label):
        match label:
            case fgg.Call(name):
                return list(self.entries[name])
            case fgg.Factor(name):
                return [entry for entry, weight in self.tables[name].items() if weight]
            case fgg.Equal(domain):
                return [(a, b, TRUE if a == b else FALSE) for a, b in itertools.product(self.values(domain), repeat=2)]
            case fgg.Root():
                return [(Node(0),)]
            case fgg.Unfold(name, kind, _):
                root = next(each.type for each in self.grammar.interface.inputs if each.name == name)
                variants = node_variants(root, self.datatypes)
                return [
                    (Node(position), substitute(variants[variant].pattern, [Node(leaf) for leaf in leaves]))
                    for position, (variant, *leaves) in enumerate(self.inputs[name])
                    if variants[variant].kind == kind
                ]

    def assignments(self, rule):
        rows, bound = [{}], set()
        for label, patterns in rule.edges:
            mentioned = {variable for pattern in patterns for variable in pattern_variables(pattern)}
            shared, index = sorted(mentioned & bound), defaultdict(list)
            for entry in self.relation(label):
                found = {}
                if all(match(pattern, value, found) for pattern, value in zip(patterns, entry)):
                    index[tuple(found[variable] for variable in shared)].append(found)
            rows = [row | more for row in rows for more in index[tuple(row[variable] for variable in shared)]]
            bound |= mentioned
        for variable in {variable for pattern in rule.arguments for variable in pattern_variables(pattern)} - bound:
            rows = [row | {variable: value} for value in self.values(rule.variables[variable]) for row in rows]
        return rows

    def ground(self):
        """The instances whose edges can all be nonzero."""
        instances, seen = {}, {}
        while True:
            before = sum(map(len, self.entries.values()))
            for number, rule in enumerate(self.grammar.rules):
                calls = [label.nonterminal for label, _ in rule.edges if isinstance(label, fgg.Call)]
                state = [len(self.entries[name]) for name in calls]
                if seen.get(number) != state:
                    seen[number] = state
                    instances[number] = [self.instance(number, rule, row) for row in self.assignments(rule)]
                    self.entries[rule.lhs].update({each.head[1]: None for each in instances[number]})
            if before == sum(map(len, self.entries.values())):
                return [each for group in instances.values() for each in group]

    def instance(self, number, rule, row):
        edges = tuple(tuple(substitute(pattern, row) for pattern in patterns) for _, patterns in rule.edges)
        weight = float(rule.weight)
        for (label, _), entry in zip(rule.edges, edges):
            weight *= self.tables[label.parameter][entry] if isinstance(label, fgg.Factor) else 1
        return Instance(
            number, (rule.lhs, tuple(substitute(pattern, row) for pattern in rule.arguments)), edges, weight
        )

    def callees(self, instance):
        labels = [label for label, _ in self.grammar.rules[instance.rule].edges]
        return [
            (label.nonterminal, entry) for label, entry in zip(labels, instance.edges) if isinstance(label, fgg.Call)
        ]

    def solve(self, sweeps=3000):
        numbers = {head: number for number, head in enumerate(dict.fromkeys(each.head for each in self.instances))}
        one = len(numbers)
        callees = [[numbers[callee] for callee in self.callees(each)] for each in self.instances]
        width = max(map(len, callees), default=0)
        factors = np.array([row + [one] * (width - len(row)) for row in callees], int).reshape(len(callees), width)
        heads = np.array([numbers[each.head] for each in self.instances], int)
        constants = np.array([each.weight for each in self.instances])
        weights = np.zeros(one)
        for _ in range(sweeps):
            with np.errstate(all="ignore"):
                terms = constants * np.append(weights, 1)[factors].prod(axis=1)
            previous, weights = weights, np.bincount(heads, np.where(np.isnan(terms), 0, terms), one)
            if np.array_equal(previous, weights):
                break
        return {head: float(weights[number]) for head, number in numbers.items()}

    def result(self):
        """The weight of each value of the result, as text, with folded parts unfolded."""
        totals = defaultdict(float)
        for (value,) in self.entries[self.grammar.start]:
            for text, weight in self.spellings(value, self.grammar.interface.result):
                totals[text] += weight * self.weights[self.grammar.start, (value,)]
        return dict(totals)

    def spellings(self, value, domain, nested=False):
        name = getattr(domain, "name", None)
        if name in self.grammar.unfolds:
            unfold = self.grammar.unfolds[name]
            return [
                (text, weight * self.weights[unfold, entry])
                for entry in self.entries[unfold]
                if entry[0] == value
                for text, weight in self.spellings(entry[1], self.grammar.interface.unfolded[name], nested)
            ]
        if isinstance(domain, Position) or name in self.sizes:
            return [(str(value.case), 1)]
        head, domains = ("", domain.fields) if name is None else self.datatypes[name][value.case]
        found = []
        for row in itertools.product(*[self.spellings(*field, bool(head)) for field in zip(value.fields, domains)]):
            texts = [text for text, _ in row]
            text = " ".join([head, *texts]) if head else f"({', '.join(texts)})"
            found.append((f"({text})" if nested and head and row else text, np.prod([weight for _, weight in row])))
        return found
