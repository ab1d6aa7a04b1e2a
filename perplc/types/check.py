"""Check every declaration of a program, used or not, and report the errors of all that are independent."""

from __future__ import annotations

from collections.abc import Sequence

from perplc.support.diagnostics import Label, error
from perplc.types import datatypes, externs, marks, matching, model
from perplc.types.annotations import Alias
from perplc.types.infer import infer_group
from perplc.types.report import Report
from perplc.types.resolve import resolve_definition
from perplc.types.scope import Scope
from perplc.types.tree import Definition, Let
from perplc_ir import ast
from perplc_ir.graphs import components


def check_program(program: ast.ParsedProgram, report: Report) -> tuple[Definition, Scope]:
    """The final term, as a definition with no name, and the scope that has all the others."""
    scope = Scope(program.declarations, report)
    for alias in scope.types.values():
        if isinstance(alias, Alias):
            with report.isolated(alias.span):
                scope.reader.expand(alias)
    datatypes.complete(scope.data, scope.reader, report)
    for extern in scope.externs:
        with report.isolated(extern.span):
            extern.type = model.unknown()
            externs.check_extern(extern, scope.reader.read_with_extents(extern.syntax.type, {}), scope.extents)
    for mention in scope.extents.mentions:
        with report.isolated(mention.span):
            externs.check_mention(mention)

    span = program.main.span
    main = Definition(ast.Define(ast.Name("", span), (), None, program.main, span))
    scope.definitions.append(main)
    for definition in scope.definitions:
        with report.isolated(definition.span):
            resolve_definition(definition, scope)
    for group in components(scope.definitions, lambda definition: definition.mentions if definition.body else ()):
        _check_group(group, report)
    with report.isolated(span):
        _check_result(main)
    report.stop_if_failed()
    return main, scope


def _check_group(group: Sequence[Definition], report: Report) -> None:
    before, demands = len(report.errors), None
    group = sorted(group, key=lambda definition: definition.span)
    if group[0].body:
        with report.isolated(group[0].span):
            demands = infer_group(group)
    if demands is None:
        for definition in group:
            definition.type, definition.group = model.unknown(), None
    else:
        for demand in demands:
            with report.isolated(demand.place.span):
                marks.meet(demand)
        for case in [case for definition in group for case in definition.cases]:
            with report.isolated(case.span):
                report.warnings += matching.decide(case)
    if group[0].first_use and len(report.errors) > before:
        del report.errors[before:]
        report.add(
            error(
                f"the prelude's `{group[0].name}` does not fit the datatypes that this program declares",
                group[0].first_use,
                "it is needed here",
                notes=["the prelude's functions use the program's own `Nil` and `Cons`, or `Just` and `Nothing`"],
                help=f"define `{group[0].name}` yourself, or leave out the datatype and use the prelude's",
            )
        )


def _check_result(main: Definition) -> None:
    if term := main.body:
        while isinstance(term, Let):
            term = term.body
        message = "the program's result has type {}, whose values cannot be listed"
        advice = "apply a function to its arguments, and take one component of an additive tuple"
        related = (Label(term.span, "this is the result"),) if term.span.line != main.span.line else ()
        marks.meet(model.Demand("compare", main.type, message, Label(main.span), related, advice))
