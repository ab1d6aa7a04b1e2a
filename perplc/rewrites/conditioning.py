"""Give an FGG a unit result, by summing over its result's values or by observing one of them.

A result of recursive type is folded, and part of its weight is paid only as it is unfolded. So both passes add rules
that unfold it all the way: `summed` accepts whatever comes out, and `observed` compares it with a new input, `VALUE`.
The grammar's own rules keep their numbers. Each added rule takes its value apart from left to right, so in preorder a
derivation uses the start symbol first, and then unfolds the folded values in the order in which they are written.
"""

from __future__ import annotations

from dataclasses import replace

from perplc.lower.user_types import with_extremes
from perplc_ir.domains import (
    INT,
    UNIT,
    Constructor,
    Data,
    Domain,
    Node,
    Pattern,
    Position,
    Product,
    case_fields,
    reached_domains,
    variable_domains,
    variants,
)
from perplc_ir.domains import substitute as fill
from perplc_ir.fgg import FGG, Call, Edge, Length, Nonterminal, Root, Rule, Unfold
from perplc_ir.interface import Input, Interface

VALUE = "#value"
"""The input that an observed grammar adds. Its type is the original result's, recursive or not."""

START = "#conditioned"


def is_needed(interface: Interface) -> bool:
    """Whether the result has no tensor of fixed size that a derivative could be seeded at."""
    return bool(interface.unfolded) or INT in {
        interface.result,
        *reached_domains(interface.result, interface.datatypes),
    }


def summed(grammar: FGG) -> FGG:
    """The total weight of all the result's values."""
    extension = _Extension(grammar)
    result = grammar.interface.result
    return extension.finish((result,), *extension.drop(0, result))


def observed(grammar: FGG) -> FGG:
    """The weight of the value that is given as the input `VALUE`."""
    extension, interface = _Extension(grammar), grammar.interface
    if interface.result == INT:
        whole = extension.finish((INT,), Edge(Length(VALUE), (0,)))
    else:
        compare = Edge(extension.comparison(interface.result, interface.result_type), (0, 1))
        whole = extension.finish((interface.result, Position(VALUE)), Edge(Root(VALUE), (1,)), compare)
    alone = replace(whole.interface, inputs=(Input(VALUE, interface.result_type, span=interface.span),))
    return replace(whole, interface=replace(alone, inputs=(*interface.inputs, *with_extremes(alone).inputs)))


class _Extension:
    def __init__(self, grammar: FGG) -> None:
        self.grammar, self.unfolded = grammar, grammar.interface.unfolded
        self.datatypes = dict(grammar.interface.datatypes)
        self.nonterminals = dict(grammar.nonterminals)
        self.rules = list(grammar.rules)
        self.names: dict[tuple[str, Domain], str] = {}
        self.has_folds: dict[Domain, bool] = {Data(name): True for name in self.unfolded}

    def finish(self, variables: tuple[Domain, ...], *edges: Edge) -> FGG:
        """The grammar whose start symbol has the old one's value as variable 0, and then these edges."""
        self.nonterminals[START] = Nonterminal((UNIT,), span=self.grammar.interface.span)
        self.add(START, (Node(0),), variables, Edge(Call(self.grammar.start), (0,)), *edges)
        interface = replace(
            self.grammar.interface, datatypes=self.datatypes, result_type=UNIT, result=UNIT, unfolded={}
        )
        return FGG(interface, self.nonterminals, tuple(self.rules), START)

    def add(self, name: str, arguments: tuple[Pattern, ...], variables: tuple[Domain, ...], *edges: Edge) -> None:
        self.rules.append(Rule(name, arguments, variables, edges, span=self.grammar.interface.span))

    def declare(self, verb: str, *domains: Domain) -> tuple[str, bool]:
        """A nonterminal for the first domain, and whether it is new."""
        is_new = (verb, domains[0]) not in self.names
        name = self.names.setdefault((verb, domains[0]), f"#{verb}{len(self.names)}")
        self.nonterminals[name] = Nonterminal(domains, span=self.grammar.interface.span)
        return name, is_new

    def is_folded(self, domain: Domain) -> bool:
        return isinstance(domain, Data) and domain.name in self.unfolded

    def holds_folded(self, domain: Domain) -> bool:
        if domain not in self.has_folds:
            self.has_folds[domain] = any(
                self.holds_folded(part) for case in case_fields(domain, self.datatypes) for part in case
            )
        return self.has_folds[domain]

    def drop(self, variable: int, domain: Domain) -> list[Edge]:
        """The edge, if one is needed, that unfolds all of a variable's value."""
        if not self.holds_folded(domain):
            return []
        name, is_new = self.declare("drop", domain)
        if is_new and isinstance(domain, Data) and self.is_folded(domain):
            layer = self.unfolded[domain.name]
            unfold = Edge(Call(self.grammar.unfolds[domain.name]), (0, 1))
            self.add(name, (0,), (domain, layer), unfold, *self.drop(1, layer))
        elif is_new:
            for case, fields in enumerate(case_fields(domain, self.datatypes)):
                edges = [edge for field in enumerate(fields) for edge in self.drop(*field)]
                self.add(name, (Node(case, tuple(range(len(fields)))),), fields, *edges)
        return [Edge(Call(name), (variable,))]

    def comparison(self, domain: Domain, kind: Domain) -> Call:
        """A nonterminal over a value and a position of `VALUE`, whose node there has the user's type `kind`."""
        name, is_new = self.declare("equals", domain, Position(VALUE))
        if not is_new:
            return Call(name)
        layer = self.unfolded[domain.name] if isinstance(domain, Data) and self.is_folded(domain) else domain
        node = Unfold(VALUE, kind, self.with_positions(layer))
        for pattern, leaves in variants(layer, self.datatypes, self.is_folded):
            whole, here = len(leaves), len(leaves) + 1
            kinds = dict(variable_domains(pattern, kind, self.datatypes))
            children = [leaf for leaf, part in enumerate(leaves) if self.is_folded(part)]
            places = {leaf: here + 1 + number for number, leaf in enumerate(children)}
            edges = [Edge(node, (here, fill(pattern, [places.get(leaf, leaf) for leaf in range(whole)])))]
            if isinstance(domain, Data) and layer != domain:
                edges.append(Edge(Call(self.grammar.unfolds[domain.name]), (whole, pattern)))
            edges += [Edge(self.comparison(leaves[leaf], kinds[leaf]), (leaf, places[leaf])) for leaf in children]
            variables = (*leaves, domain, *[Position(VALUE)] * (1 + len(children)))
            self.add(name, (pattern if layer == domain else whole, here), variables, *edges)
        return Call(name)

    def with_positions(self, domain: Domain) -> Domain:
        """The domain with a position of `VALUE` in place of each folded part."""
        if self.is_folded(domain):
            return Position(VALUE)
        if not self.holds_folded(domain):
            return domain
        if not isinstance(domain, Data):
            return Product(tuple(map(self.with_positions, case_fields(domain, self.datatypes)[0])))
        name = f"{VALUE}[{domain.name}]"
        if name not in self.datatypes:
            self.datatypes[name] = tuple(
                Constructor(case, tuple(map(self.with_positions, fields)))
                for case, fields in self.datatypes[domain.name]
            )
        return Data(name)
