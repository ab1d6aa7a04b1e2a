"""Syntax tree to affine core.

scope, datatypes, externs        what the declarations declare
resolve, names, patterns         names resolved and sugar removed, giving the nodes of `tree`
infer, unify, affine, marks      types, tags, and what may be copied or compared
matching                         nested patterns to decision trees
monomorphize, instances          a copy of each definition and datatype for each use, written as core
"""

from __future__ import annotations

from collections.abc import Callable

from perplc.support.deep import run_deep
from perplc.support.diagnostics import CompileError, Diagnostic
from perplc.syntax import prelude
from perplc.types.check import check_program
from perplc.types.monomorphize import monomorphize
from perplc.types.report import Report
from perplc_ir import ast, core

__all__ = ["elaborate"]


def elaborate(program: ast.ParsedProgram, warn: Callable[[Diagnostic], object] = lambda warning: None) -> core.Program:
    """Check a program and make it monomorphic. `warn` is given each warning about a program that is accepted."""
    try:
        result, report = run_deep(_elaborate, program)
    except CompileError as fault:
        fault.with_sources({prelude.FILE: prelude.TEXT, **program.sources})
        raise
    for warning in sorted(report.warnings, key=lambda warning: warning.span):
        warn(warning)
    return result


def _elaborate(program: ast.ParsedProgram) -> tuple[core.Program, Report]:
    report = Report()
    main, scope = check_program(program, report)
    return monomorphize(main, scope.externs, scope.open_types, scope.extents.declared), report
