"""Read a type as written: look up its names and expand its aliases. The result has no tags yet."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import assert_never

from perplc.support.diagnostics import Label, beyond, error
from perplc.support.wording import counted, suggestion
from perplc.types.model import (
    ADDITIVE,
    TUPLE,
    Applied,
    Datatype,
    Type,
    Variable,
    function,
    measured,
    parts,
    substitute,
    unknown,
)
from perplc_ir import ast
from perplc_ir.source import Span
from perplc_runtime.support.limits import NESTING


class Alias:
    def __init__(self, syntax: ast.Alias) -> None:
        self.syntax, self.name, self.span = syntax, syntax.name.text, syntax.name.span
        self.parameters = tuple([Variable() for _ in syntax.parameters])
        self.meaning: Type | None = None
        self.is_being_read = False


Invent = Callable[[ast.Name], Variable]
"""Makes the variable for a lower-case name that is not a type."""


def named(names: Sequence[ast.Name], variables: Sequence[Variable]) -> dict[str, Variable]:
    return {name.text: variable for name, variable in zip(names, variables)}


class Reader:
    """`finite` gives the type `Fin e` for the syntax of e."""

    def __init__(
        self,
        find: Callable[[str], Datatype | Alias | None],
        known: Callable[[], Iterable[str]],
        finite: Callable[[ast.Type, Span], Datatype] | None = None,
    ) -> None:
        self.find, self.known, self.finite = find, known, finite
        self.has_met_fin = False
        self.most_levels = NESTING.value

    def read(self, type: ast.Type, variables: Mapping[str, Variable], invent: Invent | None = None) -> Type:
        meaning = self.read_with_extents(type, variables, invent)
        for part in parts(meaning) if self.has_met_fin else ():
            if isinstance(part, Applied) and isinstance(part.head, Datatype) and part.head.extent:
                advice = "write `Int` here; a datatype in a table's type can take `Fin e` as an argument"
                raise error("`Fin` can stand only in the type of an extern", type.span, help=advice)
        return meaning

    def read_with_extents(
        self, type: ast.Type, variables: Mapping[str, Variable], invent: Invent | None = None
    ) -> Type:
        def part(syntax: ast.Type, depth: int) -> Type:
            if depth > self.most_levels:
                raise beyond(NESTING, "this type is nested", syntax.span)
            match syntax:
                case ast.NamedType(ast.Name("Fin"), arguments, span) if (
                    self.finite and "Fin" not in variables and not self.find("Fin")
                ):
                    if len(arguments) != 1:
                        raise error("`Fin` takes one extent, as in `Fin 4`, `Fin (n + 1)` or `Fin (len w)`", span)
                    self.has_met_fin = True
                    return self.finite(arguments[0], span).fresh(span)
                case ast.Number() | ast.SumType():
                    raise error(
                        "a number is not a type", syntax.span, help="write `Int`, or `Fin e` in an extern's type"
                    )
                case ast.NamedType(_, arguments):
                    return self._named(syntax, [part(each, depth + 1) for each in arguments], variables, invent)
                case ast.TupleType(fields, span):
                    return Applied(TUPLE, tuple([part(each, depth + 1) for each in fields]), (), span)
                case ast.AdditiveType(components, span):
                    return Applied(ADDITIVE, tuple([part(each, depth + 1) for each in components]), (), span)
                case ast.FunctionType(argument, result, span):
                    return function(part(argument, depth + 1), part(result, depth + 1), span)
                case _:
                    assert_never(syntax)

        return part(type, 0)

    def _named(
        self, syntax: ast.NamedType, arguments: list[Type], variables: Mapping[str, Variable], invent: Invent | None
    ) -> Type:
        name = syntax.name.text
        found = variables.get(name) or self.find(name)
        if not found and invent and name[0].islower() and not arguments:
            found = invent(syntax.name)
        if not found or name == "_":
            advice = suggestion(name, [*variables, *self.known()])
            if name[0].islower() and not arguments and not advice:
                advice = "a datatype lists its type variables after its name, and an extern cannot have any"
            raise error(f"there is no type called `{name}`", syntax.name.span, help=advice)
        if isinstance(found, Variable):
            if arguments:
                raise error(f"the type variable `{name}` cannot take arguments", syntax.span)
            return found
        if len(arguments) != len(found.parameters):
            raise error(
                f"the type `{name}` takes {counted(len(found.parameters), 'argument')}, but has {len(arguments)} here",
                syntax.span,
                related=[Label(found.span, "declared here")],
                help="put parentheses around a type with arguments when it is itself an argument or a field"
                if not arguments
                else "",
            )
        if isinstance(found, Datatype):
            return Applied(found, tuple(arguments), (), syntax.span)
        return measured(substitute(self.expand(found), dict(zip(found.parameters, arguments)), {}))

    def expand(self, alias: Alias) -> Type:
        if alias.meaning is None:
            if alias.is_being_read:
                advice = "only a datatype can be recursive: declare it with `data`"
                raise error(f"the alias `{alias.name}` is defined in terms of itself", alias.span, help=advice)
            alias.is_being_read = True
            try:
                alias.meaning = measured(
                    self.read_with_extents(alias.syntax.type, named(alias.syntax.parameters, alias.parameters))
                )
            finally:
                alias.meaning = alias.meaning or unknown()
        return alias.meaning
