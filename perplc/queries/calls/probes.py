"""Put probes on a global, so that the expected count of each of its calls can be read from a gradient.

A probe is a parameter whose entries are all 1, with an axis for each of the global's finite values and for each end of
its span. Every call is multiplied by one entry of one probe, so the weights stay as they were, and the derivative of
the log weight by an entry is the expected number of such calls.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from perplc.lower import Order, orders
from perplc.lower.path import Path
from perplc.queries.calls.call import Call
from perplc.queries.calls.describe import Describer, Signature, signatures
from perplc.queries.calls.extents import Extents
from perplc.rewrites.rule_uses import InputRows
from perplc.support.wording import suggestion
from perplc_ir import fgg
from perplc_ir.core import Program, Type
from perplc_ir.core_walk import TypeFacts
from perplc_ir.domains import Domain, Node, Pattern, Position, case_fields
from perplc_ir.fgg import FGG
from perplc_ir.interface import Parameter
from perplc_runtime.support.errors import PerplError, QueryError
from perplc_runtime.values.types import Types


class Probe(NamedTuple):
    """Its axes are the signature's finite values, then a position of `input` for each item of `back`: none, or a span's
    start, or its start and end. The span's own ends are that many places before those positions.
    """

    signature: Signature
    input: str
    back: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Probed:
    """The `probes` are named like their parameters, which come after the user's in the grammar's interface."""

    grammar: FGG
    probes: Mapping[str, Probe]

    def marginals(
        self, counts: Iterable[tuple[str, Sequence[Node], float]], types: Types, inputs: InputRows
    ) -> dict[Call, float]:
        """From (probe, entry, expected count), where an entry has a value for each of the probe's domains."""
        describer = Describer(self.grammar.interface, types, inputs)
        totals: dict[Call, float] = {}
        for name, entry, count in counts:
            signature, input, back = self.probes[name]
            finite = len(entry) - len(back)
            args, result, label = describer.describe(signature, tuple(entry[:finite]))
            ends = [max(position.case - places, 0) for position, places in zip(entry[finite:], back)]
            span = describer.span(input, ends[0], ends[1] if ends[1:] else None) if ends else None
            call = Call(signature.name, args, result, span, (), label, input or None)
            totals[call] = totals.get(call, 0.0) + count
        return dict(sorted(totals.items(), key=lambda item: item[0].span or (-1, -1)))


def order_with_spans(linear: Program, name: str) -> Order | None:
    """An order under which the data that the global builds is refunctionalized, if it builds any and there is one.

    Only then do the global's own indices say which part of an input that data is compared with.
    """
    facts = TypeFacts(linear.datatypes)
    results = [each.body.type for each in linear.definitions.values() if each.source == name]
    returned = {instance for type in results for instance in facts.recursives(type)}
    built = [step.instance for step in next(orders(linear)).steps if step.instance in returned and not step.inputs]
    try:
        return next(orders(linear, dict.fromkeys(built, "R"))) if built and linear.inputs else None
    except PerplError:
        return None


def add_probes(mufree: Program, grammar: FGG, name: str) -> Probed:
    """Probe every instance of the global `name` in `grammar`, which is `to_fgg(mufree)`."""
    everything = signatures(mufree)
    chosen = {instance: each for instance, each in everything.items() if each.name == name}
    if not chosen:
        raise _no_such_global(name, mufree, everything.values())
    inner = {instance: f"{instance}#unprobed" for instance in chosen if instance in grammar.nonterminals}
    rules = [rule._replace(lhs=inner[rule.lhs]) if rule.lhs in inner else rule for rule in grammar.rules]
    nonterminals = dict(grammar.nonterminals)
    parameters: dict[Probe, Parameter] = {}
    splitter = _Splitter(mufree, grammar)
    for instance in inner:
        signature, span = chosen[instance], nonterminals[instance].span
        nonterminals[inner[instance]] = replace(nonterminals[instance], is_global=False)
        columns = map(splitter.shapes, signature.types, nonterminals[instance].domains)
        for patterns in itertools.product(*columns):
            extent = splitter.extents.extent(patterns, signature.types)
            places = [place for place in (extent.start, extent.end) if place] if extent else []
            probe = Probe(signature, places[0].input if places else "", tuple(place.back for place in places))
            domains = (*signature.finite(signature.domains), *[Position(place.input) for place in places])
            parameter = parameters.setdefault(probe, Parameter(f"probe#{len(parameters) + 1}", domains, span))
            entry = (*signature.finite(patterns), *[place.position for place in places])
            splitter.path.edges = [
                fgg.Edge(fgg.Call(inner[instance]), patterns),
                fgg.Edge(fgg.Factor(parameter.name), entry),
            ]
            rules.append(splitter.path.rule(instance, patterns, Fraction(1), span))
    interface = replace(grammar.interface, parameters=(*grammar.interface.parameters, *parameters.values()))
    probed = replace(grammar, interface=interface, nonterminals=nonterminals, rules=tuple(rules))
    return Probed(probed, {parameter.name: probe for probe, parameter in parameters.items()})


class _Splitter:
    def __init__(self, mufree: Program, grammar: FGG) -> None:
        self.table = grammar.interface.datatypes
        self.extents, self.path = Extents(mufree), Path()

    def shapes(self, type: Type, domain: Domain) -> Iterator[Pattern]:
        """Disjoint patterns that cover a type, and go just deep enough to show its positions."""
        if isinstance(type, Position) or not self.extents.has_positions(type):
            yield self.path.fresh(domain)
            return
        for case, parts in enumerate(case_fields(domain, self.table)):
            if self.extents.is_postponed(type, case):
                yield Node(case, tuple(map(self.path.fresh, parts)))
            else:
                columns = [list(self.shapes(*field)) for field in zip(self.extents.field_types(type, case), parts)]
                yield from (Node(case, fields) for fields in itertools.product(*columns))


def _no_such_global(name: str, program: Program, signatures: Iterable[Signature]) -> QueryError:
    if any(parameter.name == name for parameter in program.parameters):
        return QueryError(f"`{name}` is a table and has no calls; `counts` gives the expected uses of its entries")
    known = list(dict.fromkeys(signature.name for signature in signatures))
    advice = suggestion(name, known) or (f"it calls {', '.join(known)}" if known else "it calls none")
    return QueryError(f"the program never calls a global named `{name}`; {advice}")
