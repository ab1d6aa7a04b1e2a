"""Fold clauses that differ only in their constants and weights into one clause and a table.

Tables are data, never code: after this, a grammar written as 30,000 branches has one clause for each shape of rule.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction

from perplc.planner.clauses import Clause, Goal, Relation, Relations, Signature, substitute_clause
from perplc_ir.domains import Domain, Node, Pattern, field_domains
from perplc_ir.plan import Entries

WIDEST_TABLE = 3
"""A sparse step has a head and two operands, so a table that links more goals is read through its entry numbers."""


def tabulate(relations: Relations) -> None:
    for relation, clauses in list(relations.clauses.items()):
        if len(clauses) > 1:
            relations.clauses[relation] = list(_fold_similar(relations, relation, clauses))


def count_shapes(relations: Relations, relation: Relation, clauses: list[Clause]) -> int:
    return len({_shape(relations, relations.signatures[relation], clause)[0] for clause in clauses})


def _fold_similar(relations: Relations, relation: Relation, clauses: list[Clause]) -> Iterator[Clause]:
    signature = relations.signatures[relation]
    similar: dict[tuple[Clause, tuple[int, ...]], list[tuple[Clause, dict[int, int]]]] = defaultdict(list)
    for clause in clauses:
        shape, constants = _shape(relations, signature, clause)
        similar[shape, tuple(constants)].append((clause, constants))
    for (shape, _), members in similar.items():
        yield members[0][0] if len(members) == 1 else _fold(relations, signature, shape, members)


def _shape(relations: Relations, signature: Signature, clause: Clause) -> tuple[Clause, dict[int, int]]:
    """The clause with a fresh variable for each constant of an enumeration, and those variables' values."""
    domains: list[Domain] = []
    renamed: dict[int, int] = {}
    constants: dict[int, int] = {}

    def abstract(pattern: Pattern, domain: Domain) -> Pattern:
        if isinstance(pattern, int):
            if pattern not in renamed:
                renamed[pattern] = len(domains)
                domains.append(domain)
            return renamed[pattern]
        if relations.is_leaf(domain):
            constants[len(domains)] = pattern.case
            domains.append(domain)
            return len(domains) - 1
        parts = field_domains(domain, pattern.case, relations.interface.datatypes)
        return Node(pattern.case, tuple(map(abstract, pattern.fields, parts)))

    arguments = tuple(map(abstract, clause.arguments, signature.domains))
    goals = tuple(
        Goal(relation, tuple(map(abstract, patterns, relations.signatures[relation].domains)), path)
        for relation, patterns, path in clause.goals
    )
    return Clause(arguments, tuple(domains), goals), constants


def _fold(
    relations: Relations, signature: Signature, shape: Clause, members: Sequence[tuple[Clause, dict[int, int]]]
) -> Clause:
    values: list[Pattern] = list(range(len(shape.variables)))
    columns: dict[tuple[Domain, tuple[int, ...]], int] = {}
    for variable in members[0][1]:
        column = tuple(constants[variable] for _, constants in members)
        if len(set(column)) == 1:
            values[variable] = Node(column[0])
        else:
            values[variable] = columns.setdefault((shape.variables[variable], column), variable)
    weights = tuple(clause.weight for clause, _ in members)
    rules = tuple(clause.rule for clause, _ in members if clause.rule is not None)
    variables = shape.variables

    def table(axes: tuple[int, ...], entries: Entries) -> Goal:
        relation = relations.helper(signature, "table", tuple(variables[axis] for axis in axes))
        relations.tables[relation] = entries
        return Goal(relation, axes, () if entries.rules else None)

    if len(columns) <= WIDEST_TABLE or len(shape.goals) < WIDEST_TABLE:
        tables = [table(tuple(columns.values()), Entries(tuple(column for _, column in columns), weights, (), rules))]
    else:
        entry, numbers, ones = len(variables), tuple(range(len(members))), (Fraction(1),) * len(members)
        variables += (relations.numbers(len(members)),)
        tables = [table((entry,), Entries((numbers,), weights, (), rules))]
        tables += [table((entry, axis), Entries((numbers, column), ones)) for (_, column), axis in columns.items()]
    arguments, _, goals, *_ = substitute_clause(shape, values)
    return Clause(arguments, variables, (*tables, *goals), span=members[0][0].span)
