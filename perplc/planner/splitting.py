"""Cut a clause into a chain of shorter ones.

A clause whose k goals have b blocks each makes up to b^k terms. Naming each prefix of the goals, over just the
variables that are used later, collects those into a few blocks at every cut.
"""

from __future__ import annotations

from collections.abc import Sequence

from perplc.planner.clauses import Clause, Goal, Relation, Relations, substitute_clause
from perplc_ir.domains import Pattern, pattern_variables


def split_clause(relations: Relations, owner: Relation, clause: Clause, cuts: Sequence[int]) -> Clause:
    """Define a helper for the goals before each cut, and give the clause that is left."""
    last_use = {v: k for k, goal in enumerate(clause.goals) for v in _variables(goal.arguments)}
    last_use |= dict.fromkeys(_variables(clause.arguments), len(clause.goals))
    signature = relations.signatures[owner]
    prefix: tuple[Goal, ...] = ()
    for start, cut in zip((0, *cuts), cuts):
        goals = prefix + clause.goals[start:cut]
        live = tuple(dict.fromkeys(v for goal in goals for v in _variables(goal.arguments) if last_use[v] >= cut))
        helper = relations.helper(signature, "part", tuple(clause.variables[v] for v in live))
        relations.clauses[helper] = [_renumber(Clause(live, clause.variables, goals, span=clause.span))]
        is_traced = any(goal.path is not None for goal in goals)
        prefix = (Goal(helper, live, () if is_traced else None),)
    return _renumber(clause._replace(goals=prefix + clause.goals[cuts[-1] :]))


def _variables(patterns: Sequence[Pattern]) -> list[int]:
    return [variable for pattern in patterns for variable in pattern_variables(pattern)]


def _renumber(clause: Clause) -> Clause:
    used = dict.fromkeys(_variables([*clause.arguments, *(p for goal in clause.goals for p in goal.arguments)]))
    numbers = {old: new for new, old in enumerate(used)}
    return substitute_clause(clause, numbers)._replace(variables=tuple(clause.variables[old] for old in used))
