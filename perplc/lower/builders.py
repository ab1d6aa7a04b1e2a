"""The few shapes of term that generated code is made of. Its locals have no name, so no message can show one."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence

from perplc_ir import core
from perplc_ir.core import Local, Term, Type
from perplc_ir.domains import Data, Integer
from perplc_ir.source import Span


def fresh_locals(types: Sequence[Type], span: Span) -> tuple[Local, ...]:
    return tuple([Local("", type, span) for type in types])


def uses(locals: Sequence[Local], span: Span) -> tuple[Term, ...]:
    return tuple([core.Use(local, span) for local in locals])


def unit(span: Span) -> Term:
    return core.Tuple((), core.UNIT, span)


def failure(type: Type, span: Span) -> Term:
    return core.Amb((), type, span)


def put_together(type: Type, case: int, fields: Sequence[Term], span: Span) -> Term:
    """A tuple, a constructor, a constructor under a fold, or the Int `case`, as the type demands."""
    if isinstance(type, Integer):
        return core.Primitive(core.Numeral(case), (), type, span)
    if isinstance(type, core.Tensor):
        return core.Tuple(tuple(fields), type, span)
    if isinstance(type, core.Recursive):
        return core.Fold(core.Construct(case, tuple(fields), Data(type.name), span), type, span)
    return core.Construct(case, tuple(fields), type, span)


def take_apart(
    value: Term,
    branch: Callable[[int, tuple[Local, ...]], Term],
    result: Type,
    datatypes: Mapping[str, core.Datatype],
) -> Term:
    """The inverse of `put_together`: `branch` is given each constructor's number, and locals for its fields."""
    type, span = value.type, value.span
    if isinstance(type, core.Tensor):
        fields = fresh_locals(type.fields, span)
        return core.Let((core.Binding(fields, value),), branch(0, fields), result, span)
    if isinstance(type, core.Recursive):
        unfolded = Local("", Data(type.name), span)
        return core.Unfold(
            unfolded, value, take_apart(core.Use(unfolded, span), branch, result, datatypes), result, span
        )
    assert isinstance(type, Data)
    rows = [fresh_locals(constructor.fields, span) for constructor in datatypes[type.name].constructors]
    branches = [core.Branch(fields, branch(case, fields)) for case, fields in enumerate(rows)]
    return core.Case(value, tuple(branches), result, span)


def unused_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "'"
    return name
