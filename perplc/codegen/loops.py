"""The loop IR, and its printer. It has only integers: symbol loops and weights are the library's.

function   = name(parameter...): statement...
statement  = For | If | Assign | Do | Return
expression = Affine | Bound | Call | Compare | Arithmetic | a name with fields and constant subscripts
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import assert_never

from perplc_ir.affine import Affine, Bound, Operator


@dataclass(frozen=True, slots=True)
class Call:
    function: str
    arguments: tuple[Expression, ...]


@dataclass(frozen=True, slots=True)
class Compare:
    """`value relation 0`."""

    value: Affine
    relation: str


@dataclass(frozen=True, slots=True)
class Arithmetic:
    left: Affine
    operator: Operator
    right: Affine


Expression = Affine | Bound | Call | Compare | Arithmetic | str
_SIGNS = {"*": "*", "div": "//", "mod": "%"}


@dataclass(frozen=True, slots=True)
class For:
    """From `start` up to, but not including, `stop`."""

    name: str
    start: Expression
    stop: Expression
    body: Block


@dataclass(frozen=True, slots=True)
class If:
    condition: Expression
    body: Block


@dataclass(frozen=True, slots=True)
class Assign:
    name: str
    value: Expression


@dataclass(frozen=True, slots=True)
class Do:
    call: Call


@dataclass(frozen=True, slots=True)
class Return:
    pass


Statement = For | If | Assign | Do | Return
Block = tuple[Statement, ...]


@dataclass(frozen=True, slots=True)
class Function:
    name: str
    parameters: tuple[tuple[str, str], ...]
    comments: tuple[str, ...]
    body: Block


def call(function: str, *arguments: Expression) -> Call:
    return Call(function, arguments)


def extreme(function: str, bounds: Iterable[Bound], plus: int = 0) -> Expression:
    """The `min` or `max` of the bounds, plus a constant."""
    first, *others = (Bound(value + plus * divisor, divisor) for value, divisor in bounds)
    result: Expression = first
    for other in others:
        result = call(function, result, other)
    return result


def show_function(function: Function) -> str:
    """Python. Comments alone may have text from the user's program, so they are kept to one printable line each."""
    parameters = ", ".join(f"{name}: {kind}" for name, kind in function.parameters)
    comments = ["".join(c if c.isprintable() else "?" for c in comment) for comment in function.comments]
    body = [f"# {comment}" for comment in comments] + list(_show_block(function.body))
    return "\n".join(["@routine", f"def {function.name}({parameters}) -> None:", *(f"    {line}" for line in body)])


def _show_block(block: Block) -> Iterator[str]:
    for statement in block:
        match statement:
            case For(name, start, stop, body):
                yield f"for {name} in range({_show(start)}, {_show(stop)}):"
                yield from (f"    {line}" for line in _show_block(body))
            case If(condition, body):
                yield f"if {_show(condition)}:"
                yield from (f"    {line}" for line in _show_block(body))
            case Assign(name, value):
                yield f"{name} = {_show(value)}"
            case Do(inner):
                yield _show(inner)
            case Return():
                yield "return"
            case _:
                assert_never(statement)


def _show(expression: Expression) -> str:
    match expression:
        case Call(function, arguments):
            return f"{function}({', '.join(map(_show, arguments))})"
        case Compare(value, relation):
            left = Affine(tuple(term for term in value.terms if term[1] > 0))
            return f"{left} {relation} {left - value}"
        case Arithmetic(left, operator, right):
            return f"({left}) {_SIGNS[operator]} ({right})"
        case Affine() | Bound() | str():
            return str(expression)
        case _:
            assert_never(expression)
