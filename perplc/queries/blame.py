"""Say which definition makes a total weight 0 or infinite.

One more plan gives the total weight of every definition, over all its arguments and results. From the final term we
follow calls to definitions whose total is 0, or infinite, as far as they go: the last is so by its own doing.
"""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from perplc.engine.model import Model
from perplc.engine.program import CompiledProgram
from perplc.planner import make_plan
from perplc.support import diagnostics
from perplc_ir import fgg
from perplc_ir.domains import Constructor, Data, Node
from perplc_ir.graphs import components
from perplc_ir.plan import Plan
from perplc_runtime.support.errors import PerplError

TOTALS = "#totals"


def weight_warning(model: Model, inputs: Mapping[str, Any], total: float) -> diagnostics.Diagnostic:
    """The warning for a call whose total weight is 0 or infinite."""
    model, inputs = model.for_call(dict(inputs))
    grammar = model.program.compilation.fgg
    cause = grammar.start
    # A warning must not become an error, and unlike the program itself the totals may be past a limit, or
    # be sums over every Int.
    with contextlib.suppress(PerplError):
        cause = _cause(grammar, _totals(model, inputs), total)
    nonterminal = grammar.nonterminals[cause]
    name = nonterminal.definition if nonterminal.is_global else ""
    span = nonterminal.span if name else grammar.interface.span
    if total:
        message = "the total weight is infinite" + f", because the weights of `{name}` have no finite sum" * bool(name)
        advice = "a loop or recursion converges only if the weights of going round again are small enough"
        return diagnostics.warning(message, span, "this diverges", help=advice)
    message = "the total weight is 0" + f", because `{name}` never returns" * bool(name)
    return diagnostics.warning(message, span, "every run of this fails, has weight 0 or goes on for ever")


def _globals(grammar: fgg.FGG) -> list[str]:
    return [name for name, nonterminal in grammar.nonterminals.items() if nonterminal.is_global]


def _totals(model: Model, inputs: Mapping[str, Any]) -> dict[str, float]:
    """For each global 0, infinity, or some number in between."""
    names = _globals(model.program.compilation.fgg)
    totals = dict.fromkeys(names, 0.0)
    if names:
        runner = model.runner("totals", _totals_plan)
        call = runner.encode(inputs)
        (tables,) = runner.run([call])
        totals |= {names[value.case]: mantissa for value, (mantissa, _) in runner.outputs.entries(tables, call.lengths)}
    return totals


def _totals_plan(program: CompiledProgram) -> Plan:
    """Its result has a value for each global."""
    grammar = program.compilation.fgg
    names, result = _globals(grammar), Data(TOTALS)
    datatypes = {**grammar.interface.datatypes, TOTALS: tuple(map(Constructor, names))}
    interface = replace(grammar.interface, datatypes=datatypes, result_type=result, result=result, unfolded={})
    rules = list(grammar.rules)
    for number, name in enumerate(names):
        domains = grammar.nonterminals[name].domains
        rules.append(fgg.Rule(TOTALS, (Node(number),), domains, (fgg.Edge(fgg.Call(name), (*range(len(domains)),)),)))
    nonterminals = {**grammar.nonterminals, TOTALS: fgg.Nonterminal((result,))}
    totals = fgg.FGG(interface, nonterminals, tuple(rules), TOTALS)
    return program.compilation.run("plan", None, lambda: make_plan(totals, per_row=program.per_row))


def _cause(grammar: fgg.FGG, totals: Mapping[str, float], total: float) -> str:
    """A global, or the start symbol. Other nonterminals are parts of definitions, and the search goes through them."""
    callees: dict[str, list[str]] = defaultdict(list)
    for rule in grammar.rules:
        called = [edge.label.nonterminal for edge in rule.edges if isinstance(edge.label, fgg.Call)]
        if total != math.inf or (rule.weight and all(totals.get(name, 1) for name in called)):
            callees[rule.lhs] += [name for name in called if totals.get(name, total) == total]
    order = components([grammar.start], callees.__getitem__)
    return next((name for members in order for name in members if name in totals), grammar.start)
