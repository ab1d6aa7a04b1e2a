"""The grammar's actions. Each takes the span of an alternative and its parts, and gives the node for it."""

from __future__ import annotations

import functools
import json
from collections.abc import Sequence
from typing import TypeVar

from perplc.support.diagnostics import error
from perplc.syntax.tokens import Token
from perplc_ir import ast
from perplc_ir.source import Span

T = TypeVar("T")


def nothing(span: Span) -> None:
    return None


def sequence(span: Span, *parts: T) -> list[T]:
    return list(parts)


def append(span: Span, parts: list[T], part: T) -> list[T]:
    parts.append(part)
    return parts


def _name(token: Token) -> ast.Name:
    return ast.Name(token.text, token.span)


def define(
    span: Span, head: Token, parameters: list[ast.Pattern], signature: ast.Type | None, body: ast.Term
) -> ast.Define:
    return ast.Define(_name(head), tuple(parameters), signature, body, span)


def data(span: Span, head: Token, parameters: list[Token], constructors: Sequence[ast.Constructor] = ()) -> ast.Data:
    return ast.Data(_name(head), tuple(map(_name, parameters)), tuple(constructors), span)


def constructor(span: Span, head: Token, fields: list[ast.Type]) -> ast.Constructor:
    return ast.Constructor(_name(head), tuple(fields), span)


def alias(span: Span, head: Token, parameters: list[Token], meaning: ast.Type) -> ast.Alias:
    return ast.Alias(_name(head), tuple(map(_name, parameters)), meaning, span)


def extern(span: Span, head: Token, annotation: ast.Type) -> ast.Extern:
    return ast.Extern(_name(head), annotation, span)


def extern_data(span: Span, head: Token) -> ast.ExternData:
    return ast.ExternData(_name(head), span)


def import_file(span: Span, path: Token) -> ast.Import:
    try:
        return ast.Import(json.loads(path.text), span)
    except ValueError:
        raise error("this path has an invalid escape", path.span, help="separate folders with `/`") from None


def _operation(operator: str, span: Span, left: ast.Term, right: ast.Term) -> ast.Operation:
    return ast.Operation(operator, left, right, span)


either = functools.partial(_operation, "||")
both = functools.partial(_operation, "&&")
unequal = functools.partial(_operation, "!=")
add = functools.partial(_operation, "+")
subtract = functools.partial(_operation, "-")
multiply = functools.partial(_operation, "*")
divide = functools.partial(_operation, "/")


def order(span: Span, left: ast.Term, operator: Token, right: ast.Term) -> ast.Operation:
    return ast.Operation(operator.text, left, right, span)


def negate(span: Span, operand: ast.Term) -> ast.Operation:
    sign = span._replace(end_line=span.line, end_column=span.column + 1)
    return ast.Operation("-", ast.Number("0", sign), operand, span)


def equal(span: Span, operands: list[ast.Term]) -> ast.Equal:
    return ast.Equal(tuple(operands), span)


def cons(span: Span, parts: list[ast.Term]) -> ast.List:
    return ast.List(tuple(parts[:-1]), parts[-1], span)


def apply(span: Span, head: ast.Term, arguments: list[ast.Term]) -> ast.Apply:
    return ast.Apply(head, tuple(arguments), span)


def amb(span: Span, alternatives: Sequence[ast.Term] = ()) -> ast.Amb:
    return ast.Amb(tuple(alternatives), span)


def typed_fail(span: Span, annotation: ast.Type) -> ast.Typed:
    return ast.Typed(ast.Amb((), span), annotation, span)


def function(span: Span, first: ast.Pattern, others: list[ast.Pattern], body: ast.Term) -> ast.Lambda:
    return ast.Lambda((first, *others), body, span)


def typed_function(span: Span, parameter: ast.Pattern, annotation: ast.Type, body: ast.Term) -> ast.Lambda:
    return ast.Lambda((ast.TypedPattern(parameter, annotation, parameter.span),), body, span)


def fix(span: Span, head: Token, body: ast.Term) -> ast.Fix:
    return ast.Fix(_name(head), body, span)


def block(span: Span, steps: list[ast.Step], body: ast.Term) -> ast.Block:
    return ast.Block(tuple(steps), body, span)


def let(span: Span, pattern: ast.Pattern, value: ast.Term) -> ast.Let:
    return ast.Let(pattern, value, span)


def factor(span: Span, weight: ast.Term) -> ast.Factor:
    return ast.Factor(weight, span)


def observe(span: Span, condition: ast.Term) -> ast.Observe:
    return ast.Observe(condition, span)


def conditional(span: Span, condition: ast.Term, then: ast.Term, otherwise: ast.Term) -> ast.If:
    return ast.If(condition, then, otherwise, span)


def case(span: Span, scrutinee: ast.Term, branches: list[ast.Branch]) -> ast.Case:
    return ast.Case(scrutinee, tuple(branches), span)


def branch(span: Span, pattern: ast.Pattern, arrow: Token, body: ast.Term) -> ast.Branch:
    return ast.Branch(pattern, arrow.text, body, span)


def name(span: Span, token: Token) -> ast.Name:
    return ast.Name(token.text, span)


def number(span: Span, token: Token) -> ast.Number:
    return ast.Number(token.text, span)


def tuple_term(span: Span, fields: Sequence[ast.Term] = ()) -> ast.Term:
    return fields[0] if len(fields) == 1 else ast.Tuple(tuple(fields), span)


def typed(span: Span, term: ast.Term, annotation: ast.Type) -> ast.Typed:
    return ast.Typed(term, annotation, span)


def additive(span: Span, components: Sequence[ast.Term] = ()) -> ast.AdditiveTuple:
    return ast.AdditiveTuple(tuple(components), span)


def list_term(span: Span, elements: Sequence[ast.Term] = ()) -> ast.List:
    return ast.List(tuple(elements), None, span)


def project(span: Span, value: ast.Term, component: Token) -> ast.Project:
    return ast.Project(value, ast.Number(component.text, component.span), span)


def typed_pattern(span: Span, pattern: ast.Pattern, annotation: ast.Type) -> ast.TypedPattern:
    return ast.TypedPattern(pattern, annotation, span)


def cons_pattern(span: Span, parts: list[ast.Pattern]) -> ast.ListPattern:
    return ast.ListPattern(tuple(parts[:-1]), parts[-1], span)


def constructor_pattern(span: Span, head: Token, first: ast.Pattern, others: list[ast.Pattern]) -> ast.NamePattern:
    return ast.NamePattern(_name(head), (first, *others), span)


def negative_pattern(span: Span, token: Token) -> ast.Number:
    return ast.Number(f"-{token.text}", span)


def name_pattern(span: Span, token: Token) -> ast.NamePattern:
    return ast.NamePattern(_name(token), (), span)


def tuple_pattern(span: Span, fields: Sequence[ast.Pattern] = ()) -> ast.Pattern:
    return fields[0] if len(fields) == 1 else ast.TuplePattern(tuple(fields), span)


def additive_pattern(span: Span, components: list[ast.Pattern]) -> ast.AdditivePattern:
    return ast.AdditivePattern(tuple(components), span)


def list_pattern(span: Span, elements: Sequence[ast.Pattern] = ()) -> ast.ListPattern:
    return ast.ListPattern(tuple(elements), None, span)


def add_type(span: Span, left: ast.Type, right: ast.Type) -> ast.SumType:
    return ast.SumType("+", left, right, span)


def subtract_type(span: Span, left: ast.Type, right: ast.Type) -> ast.SumType:
    return ast.SumType("-", left, right, span)


def function_type(span: Span, argument: ast.Type, result: ast.Type) -> ast.FunctionType:
    return ast.FunctionType(argument, result, span)


def additive_type(span: Span, components: Sequence[ast.Type] = ()) -> ast.AdditiveType:
    return ast.AdditiveType(tuple(components), span)


def applied_type(span: Span, head: Token, first: ast.Type, others: list[ast.Type]) -> ast.NamedType:
    return ast.NamedType(_name(head), (first, *others), span)


def named_type(span: Span, token: Token) -> ast.NamedType:
    return ast.NamedType(_name(token), (), span)


def bool_type(span: Span) -> ast.NamedType:
    return ast.NamedType(ast.Name("Bool", span), (), span)


def tuple_type(span: Span, fields: Sequence[ast.Type] = ()) -> ast.Type:
    return fields[0] if len(fields) == 1 else ast.TupleType(tuple(fields), span)
