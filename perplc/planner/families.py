"""Merge many nonterminals of one type into a single one, with a first argument that says which is meant.

A grammar written with a global for each of its symbols then tabulates like one written with a `case`, so its size goes
into tables and not into steps.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection

from perplc.planner.clauses import Clause, Goal, Relation, Relations
from perplc.planner.tabulate import count_shapes
from perplc_ir.domains import Domain, Node
from perplc_ir.fgg import Call

SMALLEST_FAMILY = 8
CLAUSES_PER_SHAPE = 3


def merge_families(relations: Relations, roots: Collection[Relation]) -> None:
    """Only nonterminals over positions are merged, and only where their clauses turn out to be alike."""
    alike: dict[tuple[Domain, ...], list[Relation]] = defaultdict(list)
    for relation, signature in relations.signatures.items():
        if isinstance(relation, Call) and relation not in roots:
            alike[signature.domains].append(relation)
    for domains, family in alike.items():
        if len(family) >= SMALLEST_FAMILY and any(_has_positions(relations, domain) for domain in domains):
            _merge(relations, family)


def _has_positions(relations: Relations, domain: Domain) -> bool:
    seen, waiting = {domain}, [domain]
    while waiting:
        if not relations.is_leaf(part := waiting.pop()):
            fields = {field for case in relations.cases(part) for field in case} - seen
            seen |= fields
            waiting += fields
    return any(map(relations.is_position, seen))


def _merge(relations: Relations, family: list[Relation]) -> None:
    first = relations.signatures[family[0]]
    merged = relations.helper(first, "family", (relations.numbers(len(family)), *first.domains))
    numbers = {relation: Node(number) for number, relation in enumerate(family)}

    def redirect(clause: Clause) -> Clause:
        goals = (
            Goal(merged, (numbers[goal.relation], *goal.arguments), goal.path) if goal.relation in numbers else goal
            for goal in clause.goals
        )
        return clause._replace(goals=tuple(goals))

    clauses = [
        redirect(clause)._replace(arguments=(numbers[member], *clause.arguments))
        for member in family
        for clause in relations.clauses[member]
    ]
    if count_shapes(relations, merged, clauses) * CLAUSES_PER_SHAPE > len(clauses):
        return
    for relation, others in relations.clauses.items():
        others[:] = [] if relation in numbers else map(redirect, others)
    relations.clauses[merged] = clauses
