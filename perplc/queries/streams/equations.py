"""The planner's equations for a program whose list input is a path through an unknown automaton.

The plan has no sweep. Step k is only there for its `cells`, which list the Ints and the positions in other inputs at
which equation k applies.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

from perplc import lower, planner
from perplc.engine.program import CompiledProgram
from perplc.pipeline import Compilation
from perplc.planner.equations import groups
from perplc.planner.nests import write_nests
from perplc.planner.terms import bindings
from perplc.planner.zones import symbol_tests, term_zone
from perplc.rewrites.conditioning import summed
from perplc.rewrites.stream_inputs import ARC, FIRST, LAST, as_path
from perplc.support.diagnostics import CompileError
from perplc_ir import core, core_verify, fgg
from perplc_ir.affine import Affine
from perplc_ir.interface import CANDIDATES
from perplc_ir.plan import Plan, Solve, Step, Term, returned_tensors
from perplc_runtime.values.types import Chain


def path_plan(program: CompiledProgram, name: str, chain: Chain) -> Plan:
    compilation = _reading_once(program, name)

    def rewrite() -> fgg.FGG:
        grammar = program.rewritten(compilation.fgg)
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
    try:
        return compilation.run("plan", None, plan)
    except CompileError as error:
        note = f"a prefix has lists of every length, so in a stream the length of `{name}` bounds nothing"
        noted = [
            replace(each, notes=(*each.notes, note)) if "no finite range" in each.message else each
            for each in error.diagnostics
        ]
        raise type(error)(*noted).with_sources(error.sources) from None


def _without_result(compilation: Compilation, names: frozenset[str]) -> Compilation:
    """The values of some results are found from the whole input, but their total weight needs no such search."""
    affine, span = compilation.affine, compilation.affine.main.span
    dropped = core.Binding(core.Local("", affine.main.type, span), affine.main)
    main = core.Let((dropped,), core.Tuple((), core.UNIT, span), core.UNIT, span)
    options = replace(compilation.options, read_once=names)
    other = Compilation(compilation.text, compilation.file, options, compilation.sources.texts)
    other.affine = compilation.run("discard", core_verify.verify_affine, lambda: replace(affine, main=main))
    other.run("order", None, lambda: lower.require_order(other.linear, names))
    return other


def _reading_once(program: CompiledProgram, name: str) -> Compilation:
    compilation, names = program.original.compilation, frozenset([name, *program.soft, *program.lattices])
    if all(each.name != CANDIDATES for each in program.interface.inputs):
        with contextlib.suppress(CompileError):
            return compilation.reading_once(names)
    try:
        return _without_result(compilation, names)
    except CompileError as error:
        cause = "this program puts back what it has read"
        message = f"{cause}, so it cannot have a stream of `{name}`"
        advice = "pass the element that was read as a separate argument"
        reworded = [
            replace(each, message=message, help=advice) if each.message.startswith(cause) else each
            for each in error.diagnostics
        ]
        raise type(error)(*reworded).with_sources(error.sources) from None


def _points(term: Term, plan: Plan) -> Step:
    symbols = dict(term.symbols).keys()
    tests = [test for test in symbol_tests(term) if symbols.isdisjoint(test.value.names)]
    cells, sums = write_nests(term_zone(term, plan.tensors), Affine(), (), bindings(term), tests, as_given=True)
    return Step(term.head, (), (), cells + sums, (), span=term.span)
