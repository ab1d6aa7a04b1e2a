"""Put probes on a global, so that the expected number of each of its calls can be read from a gradient.

A probe is a parameter whose entries are all 1, with an axis for some of the global's finite values and some of its
positions. Every call is multiplied by one entry of one probe, so the weights stay as they were, and the derivative of
the log weight by an entry is the expected number of such calls.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from perplc.lower.path import Path
from perplc.queries.calls.extents import Extent, Place, Shape, every_case
from perplc.queries.calls.inputs import Inputs
from perplc.queries.calls.signatures import Signature
from perplc.queries.calls.source import Source
from perplc.queries.calls.spans import span_of
from perplc.queries.calls.table import Columns
from perplc.queries.calls.trees import Column
from perplc.queries.calls.values import ABSENT, pattern_values
from perplc_ir import fgg
from perplc_ir.domains import Domain, Integer, Node, Pattern, Position, Product, variable_domains, variants
from perplc_ir.domains import substitute as fill
from perplc_ir.fgg import FGG
from perplc_ir.interface import Parameter
from perplc_ir.plan import Given
from perplc_runtime.support.errors import QueryError

Choose = Callable[[Mapping[str, Extent]], Sequence[Extent] | None]
"""Given the extents of some calls, those that their probe should show; or None, to leave the calls uncounted."""


class Probe(NamedTuple):
    """Its axes are positions, which the `extents` name by number, and then the values at `places` of the signature."""

    signature: Signature
    places: tuple[int, ...]
    extents: tuple[Extent, ...]


class Probed(NamedTuple):
    """The `probes` are named like their parameters, which come after the user's in the grammar's interface."""

    grammar: FGG
    probes: Mapping[str, Probe]

    def block(self, source: Given) -> tuple[Sequence[Pattern], list[int]]:
        """A pattern for each axis of a probe, and the variable on each axis of this block of it."""
        interface = self.grammar.interface
        domains = next(each.domains for each in interface.parameters if each.name == source.parameter)
        pattern, leaves = variants(Product(domains), interface.datatypes)[source.variant]
        assert isinstance(pattern, Node)
        return pattern.fields, sorted(range(len(leaves)), key=lambda k: not isinstance(leaves[k], Position | Integer))

    def columns(self, source: Given, coordinates: Column, inputs: Inputs) -> Columns:
        """The calls that some entries of a block stand for."""
        (signature, places, extents), size = self.probes[source.parameter], len(coordinates)
        patterns, variables = self.block(source)
        leaves: dict[int, Column] = dict(zip(variables, coordinates.T))

        def position(axis: int) -> Column:
            variable = patterns[axis]
            assert isinstance(variable, int)
            return leaves[variable]

        domains, shown = dict(signature.finite()), patterns[len(patterns) - len(places) :]
        values = {place: pattern_values(each, domains[place], size, leaves) for place, each in zip(places, shown)}
        spans = {extent.start.input: span_of(extent, position, inputs, 0) for extent in extents}
        main = signature.inputs.index(extents[0].start.input) if extents else ABSENT
        return Columns(signature, size, values, spans, np.broadcast_to(main, size))


def add_probes(source: Source, places: Mapping[str, Collection[int]], choose: Choose) -> Probed:
    """Probe the values at some `places` of each of some instances."""
    grammar = source.grammar
    inner = {instance: f"{instance}#unprobed" for instance in places if instance in grammar.nonterminals}
    rules = [rule._replace(lhs=inner[rule.lhs]) if rule.lhs in inner else rule for rule in grammar.rules]
    nonterminals = dict(grammar.nonterminals)
    parameters: dict[Probe, Parameter] = {}
    for instance in inner:
        signature, nonterminal = source.signatures[instance], nonterminals[instance]
        nonterminals[inner[instance]] = replace(nonterminal, is_global=False)
        for shape in source.extents.shapes(source.types[instance], every_case):
            path = Path()
            arguments, variables = _arguments(shape, signature, nonterminal.domains, grammar, path)
            path.edges.append(fgg.Edge(fgg.Call(inner[instance]), arguments))
            if (extents := choose(shape.extents)) is not None:
                ends = [place for start, end, _ in extents for place in (start, end) if place]
                _require_states(ends, grammar, signature)
                own, axes = tuple(places[instance]), itertools.count()
                values = [signature.arguments[place] for place in own]
                entry = [*(variables[end.position] for end in ends), *(arguments[value] for value in values)]
                domains = [*(Position(end.input) for end in ends), *(nonterminal.domains[value] for value in values)]
                shown = [
                    Extent(start._replace(position=next(axes)), end and end._replace(position=next(axes)), False)
                    for start, end, _ in extents
                ]
                new = Parameter(f"#probe{len(parameters) + 1}", tuple(domains), nonterminal.span)
                name = parameters.setdefault(Probe(signature, own, tuple(shown)), new).name
                path.edges.append(fgg.Edge(fgg.Factor(name), tuple(entry)))
            rules.append(path.rule(instance, arguments, Fraction(1), nonterminal.span))
    interface = replace(grammar.interface, parameters=(*grammar.interface.parameters, *parameters.values()))
    probed = replace(grammar, interface=interface, nonterminals=nonterminals, rules=tuple(rules))
    return Probed(probed, {parameter.name: probe for probe, parameter in parameters.items()})


def _require_states(ends: Sequence[Place], grammar: FGG, signature: Signature) -> None:
    """A call may be given only the position after an element. In a lattice that does not tell the one before."""
    for each in grammar.interface.inputs:
        if each.topology and not each.topology.is_aligned and any(end.back and end.input == each.name for end in ends):
            raise QueryError(
                f"a call of `{signature.name}` starts after its first element has been read, so in this lattice its "
                "span has no state to start at; ask for other axes, or read the spans of `sample`"
            )


def _arguments(
    shape: Shape, signature: Signature, domains: Sequence[Domain], grammar: FGG, path: Path
) -> tuple[tuple[Pattern, ...], dict[int, Pattern]]:
    """A nonterminal's arguments in this shape, and the variable of the rule that each of the shape's becomes."""
    arguments: list[Pattern] = list(map(path.fresh, domains))
    variables: dict[int, Pattern] = {}
    for argument, pattern in zip(signature.arguments, shape.patterns):
        own = variable_domains(pattern, domains[argument], grammar.interface.datatypes)
        variables |= {variable: path.fresh(domain) for variable, domain in own}
        arguments[argument] = fill(pattern, variables)
    return tuple(arguments), variables
