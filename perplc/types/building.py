"""Build core terms from their parts, with the folds and unfolds that their types call for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from perplc.support.diagnostics import beyond, error
from perplc.types import tree
from perplc.types.instances import Ground, unfolding
from perplc.types.model import INT, TUPLE, Constructor
from perplc_ir import core
from perplc_ir.domains import BOOL
from perplc_ir.integers import LARGEST
from perplc_ir.source import Span
from perplc_runtime.support.limits import NUMERAL

Saturated = Callable[[tuple[core.Term, ...], Ground], core.Term]
"""Builds a call from all its arguments and its result's type."""


def construct(case: int, fields: Sequence[core.Term], type: Ground, span: Span) -> core.Term:
    """For an Int, `case` is the number."""
    if type.head is INT:
        return core.Primitive(core.Numeral(_within_64_bits(case, span)), (), type.core, span)
    if type.head == TUPLE:
        return core.Tuple(tuple(fields), type.core, span)
    if not type.is_recursive:
        return core.Construct(case, tuple(fields), type.core, span)
    return core.Fold(core.Construct(case, tuple(fields), unfolding(type), span), type.core, span)


def _within_64_bits(number: int, span: Span) -> int:
    if abs(number) > LARGEST:
        raise error("this number overflows the 64 bits of an `Int`", span)
    return number


def select(value: core.Term, type: Ground, branches: Sequence[core.Branch], result: core.Type, span: Span) -> core.Term:
    """A `case` on a value of a datatype."""
    if not type.is_recursive:
        return core.Case(value, tuple(branches), result, span)
    unfolded = core.Local(value.local.name if isinstance(value, core.Use) else "unfolded", unfolding(type), value.span)
    return core.Unfold(
        unfolded, value, core.Case(core.Use(unfolded, span), tuple(branches), result, span), result, span
    )


def conditional(condition: core.Term, then: core.Term, otherwise: core.Term, span: Span) -> core.Term:
    return core.Case(condition, (core.Branch((), otherwise), core.Branch((), then)), then.type, span)


def let(bindings: Sequence[core.Binding], body: core.Term, span: Span) -> core.Term:
    return core.Let(tuple(bindings), body, body.type, span) if bindings else body


def named(value: core.Term, name: str, bindings: list[core.Binding]) -> core.Use:
    """A local that has the value, for which a binding is added unless the value is a local already."""
    if isinstance(value, core.Use):
        return value
    local = core.Local(name, value.type, value.span)
    bindings.append(core.Binding(local, value))
    return core.Use(local, value.span)


def extreme(comparison: core.Word, operands: Sequence[core.Term], span: Span) -> core.Term:
    """The first of two Ints if the comparison holds, and otherwise the second."""
    bindings: list[core.Binding] = []
    first, second = [named(operand, "", bindings) for operand in operands]
    return let(
        bindings, conditional(core.Primitive(comparison, (first, second), BOOL, span), first, second, span), span
    )


def call(build: Saturated, arity: int, type: Ground, arguments: Sequence[core.Term], span: Span) -> core.Term:
    """Apply something of this type that takes `arity` arguments at once to any number of them.

    If there are too few, those that are there still run now, and only the call waits for the others.
    """
    bindings: list[core.Binding] = []
    parameters: list[tuple[core.Local, Ground]] = []
    given = list(arguments[:arity])
    if len(given) < arity:
        given = [named(argument, "argument", bindings) for argument in given]
    for i in range(arity):
        if i >= len(arguments):
            parameters.append((core.Local("argument", type.arguments[0].core, span), type))
            given.append(core.Use(parameters[-1][0], span))
        type = type.arguments[1]
    term = build(tuple(given), type)
    for parameter, function in reversed(parameters):
        term = core.Lambda(parameter, term, function.core, span)
    for argument in arguments[arity:]:
        type = type.arguments[1]
        term = core.Apply(term, argument, type.core, span)
    return let(bindings, term, span)


def convert(value: core.Term, source: Ground, target: Ground) -> core.Term:
    """Between a finite type of a table, which may hold `Fin` types, and the same type with `Int` for each of those."""
    span = value.span
    if source is target:
        return value
    if source.head is not target.head:
        return core.Primitive("index", (value,), target.core, span)
    branches = []
    for case, (sources, targets) in enumerate(zip(source.cases, target.cases)):
        fields = tuple([core.Local("", field.core, span) for field in sources])
        parts = [convert(core.Use(field, span), *types) for field, *types in zip(fields, sources, targets)]
        branches.append(core.Branch(fields, construct(case, parts, target, span)))
    if source.head == TUPLE:
        return let([core.Binding(branches[0].fields, value)], branches[0].body, span)
    return select(value, source, branches, target.core, span)


def constant(items: Sequence[tree.Item], type: Ground, span: Span) -> core.Term:
    """A flat `Literal` if the value has a fold in it, and otherwise plain constructors."""
    cases: list[int] = []
    waiting, has_fold = [type], False
    for head, place in items:
        part = waiting.pop()
        has_fold = has_fold or part.is_recursive
        if isinstance(head, tree.Numeral) and part.head is INT:
            cases.append(_within_64_bits(head.value, place))
        elif isinstance(head, tree.Numeral):
            if head.value > NUMERAL.value:
                raise beyond(
                    NUMERAL, "this numeral stands for", place, ["it is a `Nat`, since nothing makes it an `Int`"]
                )
            cases += [1] * head.value + [0]
        else:
            cases.append(head.number if isinstance(head, Constructor) else 0)
            waiting += part.cases[cases[-1]][::-1]
    return core.Literal(tuple(cases), type.core, span) if has_fold else _nested(iter(cases), type, span)


def _nested(cases: Iterator[int], type: Ground, span: Span) -> core.Term:
    case = next(cases)
    fields = () if type.head is INT else type.cases[case]
    return construct(case, [_nested(cases, field, span) for field in fields], type, span)
