"""The traced plans of a program, and the grammars whose rules they name.

A result that is recursive or holds an Int has a plan for all its values, and another that observes a given one.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from perplc.engine.program import CompiledProgram, PlanMaker
from perplc.rewrites import conditioning

if TYPE_CHECKING:
    from perplc_ir.fgg import FGG
    from perplc_ir.plan import Plan

TRACED, TRACED_VALUE = "traced", "traced value"


def traced_grammar(program: CompiledProgram, name: str) -> FGG:
    from perplc.queries.calls.source import source_of

    grammar = program.compilation.fgg if program.origin.fgg else source_of(program).grammar
    if name == TRACED_VALUE:
        return conditioning.observed(grammar)
    return conditioning.summed(grammar) if grammar.unfolds else grammar


def maker(name: str) -> PlanMaker:
    def make(program: CompiledProgram) -> Plan:
        from perplc.planner.traced import traced_plan
        from perplc_ir.plan_check import verify

        grammar, optimize = traced_grammar(program, name), program.origin.optimize
        return program.compilation.run("trace", verify, lambda: traced_plan(grammar, optimize, program.per_row))

    return make


def build(program: CompiledProgram) -> None:
    """Make the plans and the native code of `best`, `top` and `sample`."""
    for name in [TRACED, TRACED_VALUE][: 1 + conditioning.is_needed(program.interface)]:
        if program.plan(name, maker(name)).sweeps:
            program.code(name, "max")
            program.code(name, "sum")
