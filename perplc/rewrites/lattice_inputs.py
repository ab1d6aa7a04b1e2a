"""Rewrite an FGG so that some of its list inputs are lattices.

The positions of such an input are the lattice's states. A second input, of the same type, lists the elements of the
arcs, and a table has their weights. An element is read from its arc, so the vocabulary is never an axis:

    unfold w [p, Cons(a, q)]    becomes    skip[p, r] * arc(r, e, q) * unfold arcs [e, Cons(a, _)] * weights[e]
    unfold w [p, Nil]           becomes    skip[p, r] * final(r, e) * weights[e]

`skip` sums over runs of empty arcs, and is left out if there can be none. A linear program unfolds each node of a list
exactly once, so a derivation of the new grammar is one path and one derivation of its list. A lattice of one path stays
a list, with a weight for each node. Rules and edges keep their numbers, and the new ones come last.

`len w` and `at w i` need the positions to count elements, as in a sausage. Such a program may never reach the end of
the list, so its start symbol takes the final weight.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from perplc.support import diagnostics
from perplc_ir import interface as ir
from perplc_ir.domains import INT, Constructor, Data, Domain, Node, Open, Pattern, Position
from perplc_ir.fgg import FGG, Arc, Call, Edge, Factor, Index, Length, Linear, Near, Nonterminal, Number, Rule, Unfold
from perplc_ir.interface import ELEMENT_ARC, EMPTY_ARC, FINAL_ARC, Extent, Input, Interface, Parameter, Topology
from perplc_runtime.binding.axes import open_types_of
from perplc_runtime.values.types import Types

Lattices = Mapping[str, Topology]


def lattice_interface(interface: Interface, lattices: Lattices) -> Interface:
    inputs, added, tables, extents = [], [], [], dict(interface.extents)
    listed = {name: name + ir.ARCS for name, topology in lattices.items() if topology.shape != "path"}
    for each in interface.inputs:
        if each.extreme and each.extreme[1] in listed:
            each = replace(each, extreme=(each.extreme[0], listed[each.extreme[1]]))
        if topology := lattices.get(name := each.name):
            each = replace(each, topology=topology)
            added += [replace(each, name=listed[name])] if name in listed else []
            bands = (ir.LONGEST_SKIP, ir.EARLIEST_FINAL) if topology.is_banded else ()
            added += [Input(name + band, INT, span=each.span) for band in bands]
            tables.append(Parameter(name + ir.WEIGHTS, (_weight_index(name),), each.span))
            extents[_weight_index(name).name] = Extent(listed[name]) if name in listed else Extent(name, 1)
        inputs.append(each)
    return replace(interface, inputs=(*inputs, *added), parameters=(*interface.parameters, *tables), extents=extents)


def with_lattices(grammar: FGG, lattices: Lattices) -> FGG:
    indexed = [name for name, topology in lattices.items() if _is_indexed(grammar, name, topology)]
    interface = lattice_interface(grammar.interface, lattices)
    datatypes = dict(interface.datatypes)
    rules = [_rule(rule, lattices, indexed, datatypes) for rule in grammar.rules]
    for name in indexed:
        rules = [
            _with_final_weight(each, name, lattices[name]) if each.lhs == grammar.start else each for each in rules
        ]
    nonterminals = dict(grammar.nonterminals)
    for name in (name for name, topology in lattices.items() if topology.may_skip):
        nonterminals[_skip(name).nonterminal] = Nonterminal((Position(name), Position(name)))
        rules += _skip_rules(name, lattices[name])
    interface = replace(interface, datatypes=datatypes)
    return replace(grammar, interface=interface, nonterminals=nonterminals, rules=tuple(rules))


def _is_indexed(grammar: FGG, name: str, topology: Topology) -> bool:
    """Whether the program takes `len` or `at` of the input. It is an error if the lattice's paths do not line up."""
    interface = grammar.interface
    spans = [rule.span for rule in grammar.rules for label, _ in rule.edges if label in (Length(name), Number(name))]
    sized = {fin for fin, extent in interface.extents.items() if extent.of == name}
    tables = (each for each in interface.parameters if each.is_used)
    spans += [each.span for each in tables if sized.intersection(open_types_of(each, interface.datatypes))]
    if spans and not topology.is_aligned:
        raise diagnostics.error(
            f"this program takes `len {name}` or `at {name} i`, so `{name}` cannot be this lattice",
            next((span for span in spans if span.line), interface.span),
            "this needs the elements to be numbered",
            notes=[
                f"each mention of `{name}` draws a path of its own, so the mentions would not agree",
                "a lattice will do if it has one final state, and each arc has an element and leads to the next state",
            ],
            help=f"mention `{name}` once, and take it apart with `case`",
        )
    return bool(spans)


def _with_final_weight(rule: Rule, name: str, topology: Topology) -> Rule:
    """It is the last in the table."""
    count, last, index = range(len(rule.variables), len(rule.variables) + 3)
    is_path = topology.shape == "path"
    edges = (
        Edge(Length(name if is_path else name + ir.ARCS), (count,)),
        Edge(Linear((1, -1), 0 if is_path else -1, "=="), (count, last)),
        Edge(Index(_weight_index(name).name), (last, index)),
        Edge(Factor(name + ir.WEIGHTS), (index,)),
    )
    return rule._replace(variables=(*rule.variables, INT, INT, _weight_index(name)), edges=rule.edges + edges)


def _rule(rule: Rule, lattices: Lattices, indexed: list[str], datatypes: dict[str, tuple[Constructor, ...]]) -> Rule:
    edges, variables = list(rule.edges), list(rule.variables)

    def fresh(domain: Domain) -> int:
        variables.append(domain)
        return len(variables) - 1

    for number, (label, arguments) in enumerate(rule.edges):
        if not (isinstance(label, Unfold) and label.input in lattices):
            continue
        name, (position, node) = label.input, arguments
        chain, arcs = Types(datatypes, {}).chain(label.kind), name + ir.ARCS
        assert chain is not None
        assert isinstance(node, Node), "a node of an input is taken apart where it is read"
        is_weighed = node.case != chain.end or name not in indexed
        if lattices[name].shape == "path":
            edges += _weight(name, name, position, fresh(INT), fresh(_weight_index(name))) if is_weighed else ()
            continue
        if lattices[name].may_skip:
            edges.append(Edge(_skip(name), (position, position := fresh(Position(name)))))
        arc = fresh(Position(arcs))
        if node.case == chain.end:
            edges[number] = Edge(Arc(name, FINAL_ARC), (position, arc, fresh(Position(name))))
        else:
            edges[number] = Edge(Arc(name, ELEMENT_ARC), (position, arc, node.fields[chain.rest]))
            fields = (*node.fields[: chain.rest], fresh(Position(arcs)), *node.fields[chain.rest + 1 :])
            unfold = Unfold(arcs, label.kind, _node_of_arcs(label, datatypes))
            edges.append(Edge(unfold, (arc, Node(node.case, fields))))
        edges += _weight(name, arcs, arc, fresh(INT), fresh(_weight_index(name))) if is_weighed else ()
    return rule._replace(variables=tuple(variables), edges=tuple(edges))


def _node_of_arcs(label: Unfold, datatypes: dict[str, tuple[Constructor, ...]]) -> Data:
    """The domain of the label's nodes, with the positions of the list of arcs."""
    assert isinstance(label.domain, Data)
    state, arc = Position(label.input), Position(label.input + ir.ARCS)
    datatypes[name := label.domain.name + ir.ARCS] = tuple(
        Constructor(constructor, tuple(arc if field == state else field for field in fields))
        for constructor, fields in datatypes[label.domain.name]
    )
    return Data(name)


def _skip_rules(name: str, topology: Topology) -> list[Rule]:
    state, skip = Position(name), _skip(name)
    first, arc, following, last, number, index = range(6)
    edges = [
        Edge(Arc(name, EMPTY_ARC), (first, arc, following)),
        *_weight(name, name + ir.ARCS, arc, number, index),
        Edge(skip, (following, last)),
        *[Edge(Near(name), (first, last))] * topology.is_banded,
    ]
    variables = (state, Position(name + ir.ARCS), state, state, INT, _weight_index(name))
    stay = Rule(skip.nonterminal, (0, 1), (state, state), (Edge(Near(name, is_same=True), (0, 1)),))
    if topology.shape == "looping":
        stay = Rule(skip.nonterminal, (0, 0), (state,), ())  # The planner must see which runs advance.
    return [stay, Rule(skip.nonterminal, (first, last), variables, (*edges,))]


def _weight(name: str, listing: str, position: Pattern, number: int, index: int) -> list[Edge]:
    return [
        Edge(Number(listing), (position, number)),
        Edge(Index(_weight_index(name).name), (number, index)),
        Edge(Factor(name + ir.WEIGHTS), (index,)),
    ]


def _weight_index(name: str) -> Open:
    return Open(f"Fin (arcs of {name})#weights")


def _skip(name: str) -> Call:
    return Call(name + ir.SKIPS)
