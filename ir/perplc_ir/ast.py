"""The syntax tree: a program as it was written, with a span on every node.

    declaration = Define(name, pattern..., type?, term) | Data(name, name..., Constructor(name, type...)...)
                | Alias(name, name..., type) | Extern(name, type) | ExternData(name) | Import(path)
    term        = Name | Number | Apply(term, term...) | Lambda(pattern..., term) | Fix(name, term)
                | Block(step..., term) | If(term, term, term) | Case(term, Branch(pattern, term)...)
                | Amb(term...) | Tuple(term...) | AdditiveTuple(term...) | Project(term, number) | List(term..., term?)
                | Equal(term...) | Operation(operator, term, term) | Typed(term, type)
    step        = Let(pattern, term) | Factor(term) | Observe(term)
    pattern     = NamePattern(name, pattern...) | Number | TuplePattern(pattern...) | AdditivePattern(pattern...)
                | ListPattern(pattern..., pattern?) | TypedPattern(pattern, type)
    type        = NamedType(name, type...) | TupleType(type...) | AdditiveType(type...) | FunctionType(type, type)
                | Number | SumType(operator, type, type)

No name is resolved yet: a `Name` may be a local, a global, a constructor, or one of the words that mean something only
when nothing else has their name (`true`, `bernoulli`, `fold`). Grouping parentheses leave no node, `-x` is `0 - x`,
and `fail` is an `Amb` of nothing. Chains of steps and of list elements are flat, but `Cons a (Cons b ...)` nests as
deeply as it was written, so whatever walks this tree must not recurse along arguments.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import assert_never, get_args

from perplc_ir.nodes import dataclass
from perplc_ir.source import InvalidIR, Span

OPERATORS = ("||", "&&", "!=", "+", "-", "*", "/", "<", "<=", ">", ">=")


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Name:
    text: str
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Number:
    """A numeral or a weight, as it was spelled. Only in a pattern can it have a minus sign."""

    text: str
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class NamedType:
    name: Name
    arguments: tuple[Type, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class TupleType:
    fields: tuple[Type, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class AdditiveType:
    """The type of an additive tuple."""

    components: tuple[Type, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class FunctionType:
    argument: Type
    result: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class SumType:
    """`n + 1` or `n - 1`. Like a `Number`, it has a meaning only as the extent of a `Fin`."""

    operator: str
    left: Type
    right: Type
    span: Span


Type = NamedType | TupleType | AdditiveType | FunctionType | Number | SumType


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class NamePattern:
    """A constructor with its fields; or, with none, perhaps a variable or `_`."""

    name: Name
    fields: tuple[Pattern, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class TuplePattern:
    fields: tuple[Pattern, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class AdditivePattern:
    components: tuple[Pattern, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class ListPattern:
    """`[a, b]`, or `a :: b :: rest`."""

    elements: tuple[Pattern, ...]
    rest: Pattern | None
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class TypedPattern:
    pattern: Pattern
    type: Type
    span: Span


Pattern = NamePattern | Number | TuplePattern | AdditivePattern | ListPattern | TypedPattern


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Apply:
    function: Term
    arguments: tuple[Term, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Lambda:
    parameters: tuple[Pattern, ...]
    body: Term
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Fix:
    name: Name
    body: Term
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Let:
    pattern: Pattern
    value: Term
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Factor:
    weight: Term
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Observe:
    condition: Term
    span: Span


Step = Let | Factor | Observe


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Block:
    steps: tuple[Step, ...]
    body: Term
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class If:
    condition: Term
    then: Term
    otherwise: Term
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Branch:
    """`arrow` is `->` or `=>`. Only with `->` can a name that is a field hide a constructor."""

    pattern: Pattern
    arrow: str
    body: Term
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Case:
    scrutinee: Term
    branches: tuple[Branch, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Amb:
    alternatives: tuple[Term, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Tuple:
    fields: tuple[Term, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class AdditiveTuple:
    components: tuple[Term, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Project:
    """`component` counts from 1."""

    value: Term
    component: Number
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class List:
    """`[a, b]`, or `a :: b :: rest`."""

    elements: tuple[Term, ...]
    rest: Term | None
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Equal:
    operands: tuple[Term, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Operation:
    operator: str
    left: Term
    right: Term
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Typed:
    term: Term
    type: Type
    span: Span


Term = (
    Name
    | Number
    | Apply
    | Lambda
    | Fix
    | Block
    | If
    | Case
    | Amb
    | Tuple
    | AdditiveTuple
    | Project
    | List
    | Equal
    | Operation
    | Typed
)


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Define:
    """`type` is the result's if some parameter has a type of its own, and otherwise the whole global's."""

    name: Name
    parameters: tuple[Pattern, ...]
    type: Type | None
    body: Term
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Constructor:
    name: Name
    fields: tuple[Type, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Data:
    name: Name
    parameters: tuple[Name, ...]
    constructors: tuple[Constructor, ...]
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Alias:
    name: Name
    parameters: tuple[Name, ...]
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Extern:
    name: Name
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class ExternData:
    name: Name
    span: Span


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Import:
    path: str
    span: Span


Declaration = Define | Data | Alias | Extern | ExternData
Node = Declaration | Import | Constructor | Term | Step | Branch | Pattern | Type


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class ParsedProgram:
    """Each import has been replaced by the declarations of its file. `sources` has every file read, the main first."""

    declarations: tuple[Declaration, ...]
    main: Term
    sources: Mapping[str, str]


def walk(*roots: Node) -> Iterator[Node]:
    """Every node under the roots, parents first and in the order written."""
    waiting = list(reversed(roots))
    while waiting:
        node = waiting.pop()
        yield node
        for name in _BRANCHING_FIELDS[type(node)]:
            if type(field := getattr(node, name)) is tuple:
                waiting += field[::-1]
            elif field is not None:
                waiting.append(field)


_BRANCHING_FIELDS = {
    kind: [field.name for field in reversed(dataclasses.fields(kind)) if field.type not in ("Span", "str")]
    for kind in get_args(Node)
}
"""For each kind of node, the fields that hold nodes, last first."""


def verify(program: ParsedProgram) -> None:
    for node in walk(*program.declarations, program.main):
        file, line, column, end_line, _ = node.span
        if file not in program.sources or not 0 < line <= end_line:
            raise InvalidIR("a node is not in any source file")
        if type(node) is not Name and not _is_whole(node):
            raise InvalidIR(f"a malformed {type(node).__name__} at {file}:{line}:{column}")


def _is_whole(node: Node) -> bool:
    match node:
        case Number() | NamePattern() | Constructor():
            return True
        case Apply(_, parts) | Lambda(parts) | Block(parts) | Case(_, parts):
            return len(parts) > 0
        case Tuple(fields) | TuplePattern(fields) | TupleType(fields):
            return len(fields) != 1
        case List(elements, rest) | ListPattern(elements, rest):
            return rest is None or len(elements) > 0
        case Equal(operands):
            return len(operands) > 1
        case Operation(operator):
            return operator in OPERATORS
        case Branch(_, arrow):
            return arrow in ("->", "=>")
        case _:
            return not isinstance(node, Import)


def show(program: ParsedProgram) -> str:
    """The program as source text that does not depend on layout."""
    return "".join(f"{show_node(node)};\n" for node in (*program.declarations, program.main))


def show_node(node: Node) -> str:
    text: list[str] = []
    waiting: list[str | Node] = [node]
    while waiting:
        piece = waiting.pop()
        if isinstance(piece, str):
            text.append(piece)
        else:
            waiting += reversed(_pieces(piece))
    return "".join(text)


_Pieces = list[str | Node]


def _pieces(node: Node) -> _Pieces:
    match node:
        case Name(text) | Number(text):
            return [text]
        case Apply(head, parts) | NamedType(head, parts) | NamePattern(head, parts) | Constructor(head, parts):
            return [*_atom(head), *_arguments(parts)]
        case Tuple(fields) | TuplePattern(fields) | TupleType(fields):
            return ["(", *_joined(", ", fields), ")"]
        case AdditiveTuple(components) | AdditivePattern(components) | AdditiveType(components):
            return ["<", *_joined(", ", components), ">"]
        case List(elements, rest) | ListPattern(elements, rest):
            return ["[", *_joined(", ", elements), "]"] if rest is None else _infix("::", [*elements, rest])
        case Typed(subject, annotation) | TypedPattern(subject, annotation):
            return ["(", *_operand(subject), " : ", annotation, ")"]
        case FunctionType(argument, result):
            return [*_operand(argument), " -> ", result]
        case Lambda(parameters, body):
            return ["\\", *_arguments(parameters)[1:], ". ", body]
        case Fix(name, body):
            return ["fix ", name, ". ", body]
        case Block(steps, body):
            return _joined(" in ", [*steps, body])
        case Let(pattern, value):
            return ["let ", pattern, " = ", value]
        case Factor(weight):
            return ["factor ", weight]
        case Observe(condition):
            return ["observe ", condition]
        case If(condition, then, otherwise):
            return ["if ", condition, " then ", then, " else ", otherwise]
        case Case(scrutinee, branches):
            return ["case ", scrutinee, " of ", *_joined(" | ", branches)]
        case Branch(pattern, arrow, body):
            return [pattern, f" {arrow} ", *_operand(body)]
        case Amb(alternatives):
            return ["amb", *_arguments(alternatives)] if alternatives else ["fail"]
        case Project(value, component):
            return [*(["(", value, ")"] if isinstance(value, Number) else _atom(value)), ".", component]
        case Equal(operands):
            return _infix("==", operands)
        case Operation(operator, left, right) | SumType(operator, left, right):
            return _infix(operator, [left, right])
        case Define(name, parameters, signature, body):
            return ["define ", name, *_arguments(parameters), *([" : ", signature] if signature else []), " = ", body]
        case Data(name, names, constructors):
            return ["data ", name, *_arguments(names), " = " if constructors else "", *_joined(" | ", constructors)]
        case Alias(name, names, meaning):
            return ["type ", name, *_arguments(names), " = ", meaning]
        case Extern(name, annotation):
            return ["extern ", name, " : ", annotation]
        case ExternData(name):
            return ["extern data ", name]
        case Import(path):
            return [f"import {json.dumps(path)}"]
        case _:
            assert_never(node)


def _joined(separator: str, nodes: Sequence[Node]) -> _Pieces:
    return [piece for node in nodes for piece in (separator, node)][1:]


def _arguments(nodes: Sequence[Node]) -> _Pieces:
    return [piece for node in nodes for piece in (" ", *_atom(node))]


def _infix(operator: str, nodes: Sequence[Node]) -> _Pieces:
    return [piece for node in nodes for piece in (f" {operator} ", *_operand(node))][1:]


def _operand(node: Node) -> _Pieces:
    return [node] if isinstance(node, Apply | Amb | NamedType | NamePattern) else _atom(node)


def _atom(node: Node) -> _Pieces:
    match node:
        case Number(text) if text.startswith("-"):
            return ["(", node, ")"]
        case Name() | Number() | Project() | Typed() | TypedPattern() | Amb(()) | NamedType(_, ()) | NamePattern(_, ()):
            return [node]
        case Tuple() | TuplePattern() | TupleType() | AdditiveTuple() | AdditivePattern() | AdditiveType():
            return [node]
        case List(_, None) | ListPattern(_, None):
            return [node]
        case _:
            return ["(", node, ")"]
