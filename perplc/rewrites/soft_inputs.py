"""Rewrite an FGG so that some of its list inputs are soft.

Such an input keeps only its length, and a new parameter of the same name has a weight for each position and element:

    unfold w [p, Cons(a, q)]    becomes    w[r, a] * unfold w [p, Row(q)] * number(p, i) * index(i, r)

A linear program unfolds each node of a list exactly once, even one that it only discards. So every derivation has one
score for each position, and the grammar sums over all lists. Rules and edges keep their numbers: the factor takes the
place of the unfold, and the new edges come last.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from perplc_ir.domains import INT, Constructor, Data, Domain, Node, Open, Position, show_domain
from perplc_ir.fgg import FGG, Edge, Factor, Index, Number, Rule, Unfold
from perplc_ir.interface import Extent, Interface, Parameter, node_variants
from perplc_runtime.inputs.columns import SOFT
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.types import Chain, Types

END, ROW = 0, 1


def row_type(name: str) -> Open:
    return Open(f"Fin (len {name})#scores")


def list_shape(interface: Interface, name: str) -> tuple[Chain, Domain]:
    """The shape of an input's type and the type of its elements, if it can be soft."""
    domain = next(each.type for each in interface.inputs if each.name == name)
    chain = Types(interface.datatypes, {}).chain(domain)
    if not (chain and chain.element) or any(
        len(each.children) > 1 or INT in each.leaves for each in node_variants(domain, interface.datatypes)
    ):
        raise DataError(f"Scores stand for a list of values of a finite type, but this has type {show_domain(domain)}")
    return chain, chain.element


def soft_interface(interface: Interface, names: Sequence[str]) -> Interface:
    datatypes = dict(interface.datatypes)
    for name in names:
        for whole, rest in ((_rows(name), _rows(name)), (_node(name), Position(name))):
            datatypes[whole.name] = (Constructor("End"), Constructor("Row", (rest,)))
    scores = [
        Parameter(each.name, (row_type(each.name), list_shape(interface, each.name)[1]), each.span)
        for each in interface.inputs
        if each.name in names
    ]
    return replace(
        interface,
        datatypes=datatypes,
        extents={**interface.extents, **{row_type(name).name: Extent(name) for name in names}},
        parameters=(*interface.parameters, *scores),
        inputs=tuple(replace(each, type=_rows(each.name)) if each.name in names else each for each in interface.inputs),
    )


def soften(grammar: FGG, names: Sequence[str]) -> FGG:
    chains = {name: list_shape(grammar.interface, name)[0] for name in names}
    rules = tuple(_soft_rule(rule, chains) for rule in grammar.rules)
    return replace(grammar, interface=soft_interface(grammar.interface, names), rules=rules)


def _soft_rule(rule: Rule, chains: Mapping[str, Chain]) -> Rule:
    edges, variables = list(rule.edges), list(rule.variables)
    for number, (label, arguments) in enumerate(rule.edges):
        if not (isinstance(label, Unfold) and label.input in chains):
            continue
        name, chain, (position, node) = label.input, chains[label.input], arguments
        assert isinstance(node, Node), "a node of an input is taken apart where it is read"
        unfold = Unfold(name, _rows(name), _node(name))
        if node.case == chain.end:
            edges[number] = Edge(unfold, (position, Node(END)))
            continue
        row, others = len(variables), node.fields[: chain.rest] + node.fields[chain.rest + 1 :]
        variables += [row_type(name), INT]
        edges[number] = Edge(Factor(name), (row, Node(0, others) if chain.spread else others[0]))
        edges.append(Edge(unfold, (position, Node(ROW, (node.fields[chain.rest],)))))
        edges += [Edge(Number(name), (position, row + 1)), Edge(Index(row_type(name).name), (row + 1, row))]
    return rule._replace(variables=tuple(variables), edges=tuple(edges))


def _rows(name: str) -> Data:
    return Data(SOFT + name)


def _node(name: str) -> Data:
    return Data(f"#rows@{name}")
