"""Resolve patterns, and bind their variables.

A name in a pattern is a constructor if there is one of that name, except where the core syntax already gives it a
meaning. There, in a binder or a `case` with no nesting, it is a variable that hides the constructor.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import assert_never

from perplc.support.diagnostics import CompileError, Label, error, warning
from perplc.support.wording import counted, suggestion
from perplc.types import weights
from perplc.types.model import Constructor
from perplc.types.names import Names
from perplc.types.tree import Numeral, Pattern
from perplc_ir import ast
from perplc_ir.source import Span


def is_name(pattern: ast.Pattern) -> bool:
    return isinstance(pattern, ast.NamePattern) and not pattern.fields


def is_core_case(branches: Sequence[ast.Branch], names: Names) -> bool:
    """Whether there is exactly one branch `C x y -> ...` for each constructor of a datatype not from the prelude."""
    heads = set()
    for each in branches:
        pattern = each.pattern
        if each.arrow != "->" or not isinstance(pattern, ast.NamePattern) or not all(map(is_name, pattern.fields)):
            return False
        head = names.scope.values.get(pattern.name.text)
        if not isinstance(head, Constructor):
            return False
        heads.add(head)
    return len(heads) == len(branches) and heads == set(next(iter(heads)).datatype.constructors)


def core_branch(syntax: ast.Pattern, names: Names) -> Pattern:
    assert isinstance(syntax, ast.NamePattern)
    head = names.scope.values[syntax.name.text]
    assert isinstance(head, Constructor)
    return _constructor(head, _variables(syntax.fields, names), syntax.span)


def branch(syntax: ast.Pattern, names: Names) -> Pattern:
    # Taking a misspelt constructor for a variable would let it match everything.
    if (
        isinstance(syntax, ast.NamePattern)
        and syntax.name.text[0].isupper()
        and not names.find_constructor(syntax.name)
    ):
        raise _no_constructor(syntax.name, names)
    return _nested(syntax, names, {})


def binder(syntax: ast.Pattern, names: Names) -> Pattern:
    """The pattern of a `let` or a parameter."""
    match syntax:
        case ast.NamePattern(name, ()):
            return _variable(name, names, {})
        case ast.TuplePattern(fields, span) if all(map(is_name, fields)):
            return Pattern(span, len(fields), _variables(fields, names))
        case ast.TypedPattern(inner, annotation):
            pattern = binder(inner, names) if not isinstance(inner, ast.TypedPattern) else _nested(inner, names, {})
            pattern.annotations += (names.annotation(annotation),)
            return pattern
        case _:
            return _nested(syntax, names, {})


def _variables(fields: Sequence[ast.Pattern], names: Names) -> list[Pattern]:
    seen: dict[str, Span] = {}
    patterns = []
    for field in fields:
        assert isinstance(field, ast.NamePattern)
        if isinstance(names.scope.values.get(field.name.text), Constructor) or field.name.text in ("true", "false"):
            message = f"`{field.name.text}` is a new variable here, which matches anything and hides the constructor"
            advice = "rename it; to match the constructor, use a `case` with `=>` or with a branch for the other values"
            names.scope.report.warnings.append(warning(message, field.span, help=advice))
        patterns.append(_variable(field.name, names, seen))
    return patterns


def _variable(name: ast.Name, names: Names, seen: dict[str, Span]) -> Pattern:
    local = names.new_local(name.text, name.span)
    if name.text != "_":
        names.bind(name.text, local)
        if name.text in seen:
            message = f"`{name.text}` is bound twice in this pattern, and only the second counts"
            advice = "to require that two parts are equal, name them apart and compare them with `==`"
            related = [Label(seen[name.text], "hidden")]
            names.scope.report.warnings.append(warning(message, name.span, related=related, help=advice))
        seen[name.text] = name.span
    return Pattern(name.span, None, local=local)


def _nested(syntax: ast.Pattern, names: Names, seen: dict[str, Span]) -> Pattern:
    span = syntax.span
    levels = 1 + (len(syntax.elements) if isinstance(syntax, ast.ListPattern) else 0)
    names.descend(span, levels)
    match syntax:
        case ast.NamePattern(name, fields):
            head = names.find_constructor(name) if name.text != "_" else None
            if head:
                pattern = _constructor(head, [_nested(field, names, seen) for field in fields], span)
            elif fields:
                raise _no_constructor(name, names)
            else:
                pattern = _variable(name, names, seen)
                _check_spelling(name, names)
        case ast.Number(text):
            magnitude = weights.natural(ast.Number(text.removeprefix("-"), span))
            pattern = Pattern(span, Numeral(-magnitude if text.startswith("-") else magnitude))
        case ast.TuplePattern(fields):
            pattern = Pattern(span, len(fields), [_nested(field, names, seen) for field in fields])
        case ast.ListPattern(elements, rest):
            heads = [_nested(element, names, seen) for element in elements]
            pattern = _nested(rest, names, seen) if rest else _constructor(_in_scope("Nil", span, names), [], span)
            for element in reversed(heads):
                pattern = _constructor(_in_scope("Cons", span, names), [element, pattern], span)
        case ast.TypedPattern(inner, annotation):
            pattern = _nested(inner, names, seen)
            pattern.annotations += (names.annotation(annotation),)
        case ast.AdditivePattern():
            advice = "bind it to a name, then take a component with `let <x, _> = name in` or with `name.1`"
            raise error("an additive tuple can be taken apart only by a whole binder", span, help=advice)
        case _:
            assert_never(syntax)
    names.levels_left += levels
    return pattern


def _constructor(head: Constructor, fields: Sequence[Pattern], span: Span) -> Pattern:
    if len(fields) != len(head.fields):
        raise error(
            f"`{head.name}` has {counted(len(head.fields), 'field')}, but this pattern has {len(fields) or 'none'}",
            span,
            related=[Label(head.span, "declared here")],
            help="write `_` for a field that you do not need" if len(fields) < len(head.fields) else "",
        )
    return Pattern(span, head, fields)


def _in_scope(name: str, span: Span, names: Names) -> Constructor:
    found = names.find_constructor(ast.Name(name, span))
    if not found:
        raise error(f"a list pattern needs `{name}` to be a constructor", span)
    return found


def _no_constructor(name: ast.Name, names: Names) -> CompileError:
    advice = suggestion(name.text, names.scope.constructor_names())
    return error(f"there is no constructor called `{name.text}`", name.span, help=advice)


def _check_spelling(name: ast.Name, names: Names) -> None:
    if name.text[0].isupper() and len(name.text) > 2 and len(names.scope.report.warnings) < 20:
        message = f"`{name.text}` is not a constructor, so it is a variable that matches anything"
        if advice := suggestion(name.text, names.scope.constructor_names()):
            names.scope.report.warnings.append(warning(message, name.span, help=advice))
