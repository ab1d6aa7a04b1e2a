"""Rewrite an FGG so that a list input is a path through an automaton, about which nothing is known.

The input's positions become the values of an open type, `STATE`, and three tables stand for what was read of it:

    root w [p]                  becomes    FIRST[p]
    unfold w [p, Cons(a, q)]    becomes    ARC[p, a, q]
    unfold w [p, Nil]           becomes    LAST[p]

No such table is ever given. What counts is how the planner's equations chain the states together, since that says in
which order a term's operands spell the list (see `queries.streams.spans`).
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from perplc_ir.domains import Constructor, Domain, Node, Open, Position, Product, show_domain
from perplc_ir.fgg import FGG, Call, Edge, Equal, Factor, Length, Number, Root, Rule, Unfold
from perplc_ir.graphs import components
from perplc_ir.interface import Parameter
from perplc_runtime.support.errors import QueryError
from perplc_runtime.values.types import Chain

STATE = Open("#state")
FIRST, ARC, LAST = "#first", "#arc", "#last"


def as_path(grammar: FGG, name: str, chain: Chain) -> FGG:
    """`chain` is the shape of the input's type."""
    assert chain.element is not None
    interface, rules = grammar.interface, _reached_rules(grammar)
    _refuse_indexing(grammar, rules, name)

    def domain(old: Domain) -> Domain:
        if isinstance(old, Product):
            return Product(domains(old.fields))
        return STATE if old == Position(name) else old

    def domains(old: tuple[Domain, ...]) -> tuple[Domain, ...]:
        return tuple(map(domain, old))

    def edge(old: Edge) -> Edge:
        label, arguments = old
        if isinstance(label, Equal):
            return Edge(Equal(domain(label.domain)), arguments)
        if label == Root(name):
            return Edge(Factor(FIRST), arguments)
        if not (isinstance(label, Unfold) and label.input == name):
            return old
        position, node = arguments
        assert isinstance(node, Node), "a node of an input is taken apart where it is read"
        if node.case == chain.end:
            return Edge(Factor(LAST), (position,))
        others = node.fields[: chain.rest] + node.fields[chain.rest + 1 :]
        return Edge(Factor(ARC), (position, Node(0, others) if chain.spread else others[0], node.fields[chain.rest]))

    tables = Parameter(FIRST, (STATE,)), Parameter(ARC, (STATE, chain.element, STATE)), Parameter(LAST, (STATE,))
    interface = replace(
        interface,
        datatypes={
            key: tuple(Constructor(case, domains(fields)) for case, fields in cases)
            for key, cases in interface.datatypes.items()
        },
        open_types=(*interface.open_types, STATE.name),
        parameters=(*interface.parameters, *tables),
        inputs=tuple(replace(each, is_used=False) if each.name == name else each for each in interface.inputs),
    )
    return FGG(
        interface,
        {key: replace(each, domains=domains(each.domains)) for key, each in grammar.nonterminals.items()},
        tuple(rule._replace(variables=domains(rule.variables), edges=tuple(map(edge, rule.edges))) for rule in rules),
        grammar.start,
    )


def _reached_rules(grammar: FGG) -> list[Rule]:
    callees: dict[str, list[str]] = defaultdict(list)
    for rule in grammar.rules:
        callees[rule.lhs] += [label.nonterminal for label, _ in rule.edges if isinstance(label, Call)]
    reached = {name for group in components([grammar.start], callees.__getitem__) for name in group}
    return [rule for rule in grammar.rules if rule.lhs in reached]


def _refuse_indexing(grammar: FGG, rules: list[Rule], name: str) -> None:
    reason = f"a stream needs a program that reads `{name}` once, from one element to the next"
    for rule in rules:
        if any(label in (Length(name), Number(name)) for label, _ in rule.edges):
            place = f" on line {rule.span.line}" * bool(rule.span.line)
            raise QueryError(f"{reason}, but the code{place} mentions it with `len` or `at`. Use `case` instead")
    for index_type, extent in grammar.interface.extents.items():
        if extent.of == name:
            raise QueryError(f"{reason}, but the extent of {show_domain(Open(index_type))} mentions it too")
