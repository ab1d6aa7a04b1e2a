"""Restate an FGG as clauses over relations, ready to be split into blocks.

A relation is a nonterminal, a terminal or a helper made here. Equality becomes two relations of its own, `Same` and
`Differ`, so that a test whose outcome is known shares a variable instead of multiplying by an identity matrix.
"""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field, replace
from fractions import Fraction
from typing import NamedTuple

from perplc_ir import fgg
from perplc_ir.domains import (
    FALSE,
    TRUE,
    Constructor,
    Data,
    Domain,
    Integer,
    Node,
    Open,
    Pattern,
    Position,
    Product,
    case_fields,
    field_domains,
    is_enumeration,
    substitute,
)
from perplc_ir.interface import Interface
from perplc_ir.nodes import dataclass
from perplc_ir.plan import Entries, Path, Weight
from perplc_ir.source import NOWHERE, Span


@dataclass(frozen=True, slots=True)
class Same:
    domain: Domain


@dataclass(frozen=True, slots=True)
class Differ:
    domain: Domain


@dataclass(frozen=True, slots=True)
class Helper:
    number: int


Relation = fgg.Label | Same | Differ | Helper


class Goal(NamedTuple):
    relation: Relation
    arguments: tuple[Pattern, ...]
    path: Path | None = None


class Clause(NamedTuple):
    """`rule` is the FGG rule that the clause applies, when that is traced."""

    arguments: tuple[Pattern, ...]
    variables: tuple[Domain, ...]
    goals: tuple[Goal, ...] = ()
    weight: Weight = Fraction(1)
    span: Span = NOWHERE
    rule: int | None = None


class Signature(NamedTuple):
    name: str
    domains: tuple[Domain, ...]
    definition: str = ""
    span: Span = NOWHERE
    names: tuple[str, ...] = ()


@dataclass
class Relations:
    """A relation that has neither clauses nor a table is primitive, or zero."""

    interface: Interface
    per_row: frozenset[str] = frozenset()
    is_traced: bool = False
    signatures: dict[Relation, Signature] = field(default_factory=dict)
    clauses: dict[Relation, list[Clause]] = field(default_factory=lambda: defaultdict(list))
    tables: dict[Relation, Entries] = field(default_factory=dict)
    enumerations: set[str] = field(default_factory=set)

    def is_leaf(self, domain: Domain) -> bool:
        return domain.name in self.enumerations if isinstance(domain, Data) else not isinstance(domain, Product)

    def is_integer(self, domain: Domain) -> bool:
        """A value of a `Fin` type is the Int itself, until it is the index of a table."""
        return isinstance(domain, Integer) or (isinstance(domain, Open) and domain.name in self.interface.extents)

    def is_position(self, domain: Domain) -> bool:
        return isinstance(domain, Position) or self.is_integer(domain)

    def cases(self, domain: Domain) -> list[tuple[Domain, ...]]:
        """The fields of each constructor of a domain that is no leaf."""
        return case_fields(domain, self.interface.datatypes)

    def numbers(self, count: int) -> Data:
        """An enumeration with this many values, which must be at least two."""
        name, constructors = f"#{count}", (Constructor(""),) * count
        self.interface = replace(self.interface, datatypes={**self.interface.datatypes, name: constructors})
        self.enumerations.add(name)
        return Data(name)

    def helper(self, like: Signature, suffix: str, domains: tuple[Domain, ...]) -> Helper:
        relation = Helper(len(self.signatures))
        self.signatures[relation] = like._replace(name=f"{like.name}.{suffix}", domains=domains, names=())
        return relation


def to_clauses(grammar: fgg.FGG, trace: bool, per_row: frozenset[str]) -> Relations:
    relations = Relations(grammar.interface, per_row, trace)
    relations.enumerations = {name for name, cases in grammar.interface.datatypes.items() if is_enumeration(cases)}
    for name, symbol in grammar.nonterminals.items():
        names = tuple(parameter.name for parameter in symbol.parameters)
        relations.signatures[fgg.Call(name)] = Signature(name, symbol.domains, symbol.definition, symbol.span, names)
    for number, rule in enumerate(grammar.rules):
        if rule.weight:
            goals = tuple(
                _goal(relations, grammar, edge, (place,) if trace else None) for place, edge in enumerate(rule.edges)
            )
            clause = Clause(rule.arguments, rule.variables, goals, rule.weight, rule.span, number if trace else None)
            relations.clauses[fgg.Call(rule.lhs)].append(clause)
    spelled = functools.cache(functools.partial(_open_products, relations))
    for clauses in relations.clauses.values():
        for place, clause in enumerate(clauses):
            if found := spelled(clause.variables):
                clauses[place] = substitute_clause(clause, found[0])._replace(variables=found[1])
    return relations


def _open_products(
    relations: Relations, variables: tuple[Domain, ...]
) -> tuple[list[Pattern], tuple[Domain, ...]] | None:
    """Spell out each variable whose domain has one constructor, so that equal shapes are written alike.

    Gives the variables' values and the new variables, unless nothing changes.
    """
    domains: list[Domain] = []

    def spell(domain: Domain) -> Pattern:
        if isinstance(domain, Product) or (isinstance(domain, Data) and len(datatypes[domain.name]) == 1):
            return Node(0, tuple(map(spell, field_domains(domain, 0, datatypes))))
        domains.append(domain)
        return len(domains) - 1

    datatypes = relations.interface.datatypes
    values = [spell(domain) for domain in variables]
    return None if all(isinstance(value, int) for value in values) else (values, tuple(domains))


def substitute_clause(clause: Clause, values: Mapping[int, Pattern] | Sequence[Pattern]) -> Clause:
    def patterns(old: tuple[Pattern, ...]) -> tuple[Pattern, ...]:
        return tuple([substitute(pattern, values) for pattern in old])

    goals = tuple(Goal(relation, patterns(arguments), path) for relation, arguments, path in clause.goals)
    return clause._replace(arguments=patterns(clause.arguments), goals=goals)


def _goal(relations: Relations, grammar: fgg.FGG, edge: fgg.Edge, path: Path | None) -> Goal:
    label, arguments = edge
    if isinstance(label, fgg.Equal) and isinstance(arguments[2], Node):
        compare = _same if arguments[2] == TRUE else _differ
        return Goal(compare(relations, label.domain), arguments[:2], path)
    if label not in relations.signatures:
        name, span = type(label).__name__.lower(), label.span if isinstance(label, fgg.Weigh) else NOWHERE
        relations.signatures[label] = Signature(name, fgg.label_domains(label, grammar), span=span)
        if isinstance(label, fgg.Equal):
            domain = label.domain
            relations.clauses[label] += [
                Clause((0, 0, TRUE), (domain,)),
                Clause((0, 1, FALSE), (domain, domain), (Goal(_differ(relations, domain), (0, 1)),)),
            ]
    return Goal(label, arguments, path)


def _same(relations: Relations, domain: Domain) -> Relation:
    relation = Same(domain)
    relations.signatures[relation] = Signature("same", (domain, domain))
    relations.clauses[relation] = [Clause((0, 0), (domain,))]
    return relation


def _differ(relations: Relations, domain: Domain) -> Relation:
    relation = Differ(domain)
    if relation not in relations.signatures:
        relations.signatures[relation] = Signature("differ", (domain, domain))
        if not relations.is_leaf(domain):
            relations.clauses[relation] = list(_first_differences(relations, domain))
    return relation


def _first_differences(relations: Relations, domain: Domain) -> Iterator[Clause]:
    """A clause for each place at which two values can first differ, so that no pair is counted twice."""
    for (left, ours), (right, theirs) in itertools.product(enumerate(relations.cases(domain)), repeat=2):
        first = tuple(range(len(ours)))
        second = tuple(range(len(ours), len(ours) + len(theirs)))
        if left != right:
            yield Clause((Node(left, first), Node(right, second)), ours + theirs)
            continue
        for k, part in enumerate(ours):
            goal = Goal(_differ(relations, part), (first[k], second[k]))
            yield Clause((Node(left, first), Node(left, first[:k] + second[k:])), ours + theirs, (goal,))
