"""The planner's equations for a program whose list input is a path through an unknown automaton.

The plan has no sweep. Step k is only there for its `cells`, which list the Ints and the positions in other inputs at
which equation k applies.
"""

from __future__ import annotations

from dataclasses import replace

from perplc import planner
from perplc.engine.program import Program
from perplc.planner.equations import groups
from perplc.planner.nests import write_nests
from perplc.planner.terms import bindings
from perplc.planner.zones import symbol_tests, term_zone
from perplc.rewrites.conditioning import summed
from perplc.rewrites.soft_inputs import soften
from perplc.rewrites.stream_inputs import ARC, FIRST, LAST, as_path
from perplc_ir import fgg
from perplc_ir.affine import Affine
from perplc_ir.plan import Plan, Solve, Step, Term, returned_tensors
from perplc_runtime.values.types import Chain


def path_plan(program: Program, name: str, chain: Chain) -> Plan:
    compilation = program.original.compilation.reading_once([name, *program.soft])

    def rewrite() -> fgg.FGG:
        grammar = soften(compilation.fgg, program.soft) if program.soft else compilation.fgg
        return as_path(summed(grammar), name, chain)

    def plan() -> Plan:
        found = planner.to_equations(grammar, per_row=program.per_row | {FIRST, ARC, LAST})
        static = [
            Solve(tuple(group.tensors), tuple(group.terms))
            for group in groups(found.equations, returned_tensors(found))
            if group.terms and found.tensors[group.tensors[0]].stage != "input"
        ]
        return replace(found, groups=tuple(static), steps=tuple(_points(term, found) for term in found.equations))

    grammar = compilation.run("stream", fgg.verify, rewrite)
    return compilation.run("plan", None, plan)


def _points(term: Term, plan: Plan) -> Step:
    symbols = dict(term.symbols).keys()
    tests = [test for test in symbol_tests(term) if symbols.isdisjoint(test.value.names)]
    cells, sums = write_nests(term_zone(term, plan.tensors), Affine(), (), bindings(term), tests, as_given=True)
    return Step(term.head, (), (), cells + sums, (), span=term.span)
