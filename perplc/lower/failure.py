"""Replace by `fail` every term that is sure to have weight 0, and remove the definitions that are then out of reach.

Evaluation is by value and 0 * inf = 0, so a term fails if any part that it runs does. Afterwards `fail` stands only as
a whole body: of a definition, a branch, a lambda or an additive tuple's component.
"""

from __future__ import annotations

from dataclasses import replace

from perplc.lower.builders import failure
from perplc_ir import core
from perplc_ir.core import Program, Term, fails
from perplc_ir.core_walk import subterms, with_subterms


def simplify_failure(program: Program) -> Program:
    failing: set[str] = set()
    bodies = {name: definition.body for name, definition in program.definitions.items()} | {"": program.main}
    callees: dict[str, set[str]] = {}
    callers: dict[str, list[str]] = {}
    waiting = dict.fromkeys(bodies)
    while waiting:
        name, _ = waiting.popitem()
        callees[name] = set()
        bodies[name] = _simplify(bodies[name], failing, callees[name])
        for callee in callees[name]:
            callers.setdefault(callee, []).append(name)
        if fails(bodies[name]) and name not in failing:
            failing.add(name)
            waiting |= dict.fromkeys(callers.get(name, ()))

    reached, frontier = {""}, [""]
    while frontier:
        new = callees[frontier.pop()] - reached
        reached |= new
        frontier += new
    definitions = {
        name: replace(each, body=bodies[name]) for name, each in program.definitions.items() if name in reached
    }
    return replace(program, definitions=definitions, main=bodies[""])


def _simplify(body: Term, failing: set[str], callees: set[str]) -> Term:
    """`callees` gains the definitions that the simplified body calls."""
    calls: list[str] = []

    def simplify(term: Term) -> Term:
        before = len(calls)
        parts = [simplify(part) for part in subterms(term)]
        match term:
            case core.Use() | core.Lambda() | core.AdditiveTuple():
                must_fail = False
            case core.Amb():
                live = [part for part in parts if not fails(part)]
                return live[0] if len(live) == 1 else with_subterms(term, live)
            case core.Case():
                must_fail = fails(parts[0]) or all(map(fails, parts[1:]))
            case core.Factor():
                must_fail = not term.weight or fails(parts[0])
            case core.Call():
                calls.append(term.definition)
                must_fail = term.definition in failing or any(map(fails, parts))
            case _:
                must_fail = any(map(fails, parts))
        if must_fail:
            del calls[before:]
            return failure(term.type, term.span)
        return with_subterms(term, parts) if parts else term

    simplified = simplify(body)
    callees.update(calls)
    return simplified
