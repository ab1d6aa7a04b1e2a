"""Types as inference sees them.

    type = Variable | Applied(head, type..., tag...)        head = a Datatype, FUNCTION, TUPLE, ADDITIVE or UNKNOWN

Variables and tags are cells that unification links. Variables that share a `Shape` stand for types that are the same
except for their tags, as the operands of `==` are. A numeral's type is a variable with a *numeric* shape, which can
become only `Nat` or `Int`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from perplc.support.diagnostics import Label
from perplc_ir.interface import Extent
from perplc_ir.source import NOWHERE, Span
from perplc_runtime.support.limits import TYPE_SIZE

FUNCTION, TUPLE, ADDITIVE = "->", "()", "<>"
UNKNOWN = "?"
"""The type of something whose error has been reported. It fits everywhere, so that no error causes another."""


class Tag:
    __slots__ = ("link",)

    def __init__(self) -> None:
        self.link: Tag | None = None


class Shape:
    """`marks` are what its types must allow. `rigid` has its name in each definition whose signature mentions it.

    `numeric` is the place of a numeral or a `+` that has one of its types, if there is any.
    """

    __slots__ = ("marks", "members", "numeric", "rigid")

    def __init__(self, numeric: Span | None = None) -> None:
        self.numeric = numeric
        self.members: list[Variable] = []
        self.marks: dict[str, Demand] = {}
        self.rigid: dict[Span, tuple[str, Span]] = {}


class Variable:
    __slots__ = ("link", "shape")

    def __init__(self, shape: Shape | None = None) -> None:
        self.link: Type | None = None
        self.shape = shape
        if shape:
            shape.members.append(self)

    def shaped(self) -> Shape:
        if not self.shape:
            self.shape = Shape()
            self.shape.members.append(self)
        return self.shape


class Applied:
    """`origin` is the place in the source that gave rise to it."""

    __slots__ = ("arguments", "head", "origin", "tags")

    def __init__(self, head: Head, arguments: tuple[Type, ...], tags: tuple[Tag, ...], origin: Span) -> None:
        self.head, self.arguments, self.tags, self.origin = head, arguments, tags, origin


class Datatype:
    """A declared type. Its constructors' fields are written in terms of `parameters` and `tags`.

    `used` are the parameters that its values can contain. Whatever its arguments are, it contains the function or
    additive tuple `opaque` and the recursive type `recursive`, if those are set, and an `Int` if it `has_ints`.
    A `Fin e` is an open type with an `extent`.
    """

    def __init__(self, name: str, arity: int, span: Span, is_open: bool = False) -> None:
        self.name, self.span, self.is_open = name, span, is_open
        self.parameters = tuple([Variable() for _ in range(arity)])
        self.tags: tuple[Tag, ...] = ()
        self.constructors: list[Constructor] = []
        self.used: set[int] = set()
        self.opaque: Applied | None = None
        self.recursive: Datatype | None = None
        self.has_ints = False
        self.extent: Extent | None = None

    def fresh(self, origin: Span) -> Applied:
        arguments = tuple([Variable() for _ in self.parameters])
        return Applied(self, arguments, tuple([Tag() for _ in self.tags]), origin)


class Constructor:
    __slots__ = ("datatype", "fields", "name", "number", "span")

    def __init__(self, name: str, datatype: Datatype, span: Span) -> None:
        self.name, self.datatype, self.span = name, datatype, span
        self.number = len(datatype.constructors)
        self.fields: tuple[Type, ...] = ()
        datatype.constructors.append(self)


Type = Variable | Applied
Head = Datatype | str
Cell = Variable | Tag
Need = Literal["copy", "compare"]


class Demand(NamedTuple):
    """The type must meet the need, or this is the error. `message` has `{}` where the type goes."""

    need: Need
    type: Type
    message: str
    place: Label
    related: tuple[Label, ...] = ()
    help: str = ""


def _builtins() -> tuple[Datatype, Datatype]:
    boolean, natural = Datatype("Bool", 0, NOWHERE), Datatype("Nat", 0, NOWHERE)
    for name, datatype in (("False", boolean), ("True", boolean), ("Zero", natural), ("Succ", natural)):
        Constructor(name, datatype, NOWHERE)
    natural.tags, natural.recursive = (Tag(),), natural
    natural.constructors[1].fields = (Applied(natural, (), natural.tags, NOWHERE),)
    return boolean, natural


BOOL, NAT = _builtins()
FALSE, TRUE = BOOL.constructors
ZERO, SUCC = NAT.constructors
INT = Datatype("Int", 0, NOWHERE)
INT.has_ints = True


class TooLarge(Exception):
    """A type is beyond the limit on size. Whoever knows the place turns this into a diagnostic."""


def function(argument: Type, result: Type, origin: Span) -> Applied:
    return Applied(FUNCTION, (argument, result), (), origin)


def unknown() -> Applied:
    return Applied(UNKNOWN, (), (), NOWHERE)


def resolve(type: Type) -> Type:
    """What a type stands for now: an `Applied`, or a variable with no link."""
    end = type
    while isinstance(end, Variable) and end.link:
        end = end.link
    while isinstance(type, Variable) and type.link:
        type.link, type = end, type.link
    return end


def is_numeric(type: Type) -> bool:
    """Whether it is a number that could still be a `Nat` or an `Int`."""
    type = resolve(type)
    return isinstance(type, Variable) and type.shape is not None and type.shape.numeric is not None


def is_int(type: Type) -> bool:
    type = resolve(type)
    return isinstance(type, Applied) and type.head is INT


def resolve_tag(tag: Tag) -> Tag:
    end = tag
    while end.link:
        end = end.link
    while tag.link:
        tag.link, tag = end, tag.link
    return end


def check_size(size: int) -> None:
    # Reading the limit is slow, and nearly all types are tiny.
    if size % 32 == 0 and size > TYPE_SIZE.value:
        raise TooLarge


def parts(type: Type) -> Iterator[Type]:
    """The type and all the types written in it, resolved."""
    return _walk(type, lambda part: part.arguments[::-1])


def contents(type: Type) -> Iterator[Type]:
    """Like `parts`, without the arguments that a datatype does not use."""

    def used(part: Applied) -> Sequence[Type]:
        return part.arguments if isinstance(part.head, str) else [part.arguments[i] for i in sorted(part.head.used)]

    return _walk(type, used)


def _walk(type: Type, children: Callable[[Applied], Sequence[Type]]) -> Iterator[Type]:
    waiting, size = [type], 0
    while waiting:
        part = resolve(waiting.pop())
        size += 1
        check_size(size)
        yield part
        if isinstance(part, Applied) and part.arguments:
            waiting += children(part)


def measured(type: Type) -> Type:
    """The same type, known to be within the limit on size."""
    for _ in parts(type):
        pass
    return type


def substitute(type: Type, types: Mapping[Variable, Type], tags: Mapping[Tag, Tag], origin: Span | None = None) -> Type:
    type = resolve(type)
    if isinstance(type, Variable):
        return types[type]
    if not (type.arguments or type.tags or origin):
        return type
    arguments = tuple([substitute(argument, types, tags, origin) for argument in type.arguments])
    return Applied(type.head, arguments, tuple([tags[resolve_tag(tag)] for tag in type.tags]), origin or type.origin)


def field_types(constructor: Constructor, instance: Applied) -> tuple[Type, ...]:
    datatype = constructor.datatype
    if not constructor.fields or not (datatype.parameters or datatype.tags):
        return constructor.fields
    types, tags = dict(zip(datatype.parameters, instance.arguments)), dict(zip(datatype.tags, instance.tags))
    return tuple([substitute(field, types, tags) for field in constructor.fields])


def retag(type: Type) -> Type:
    """A type that is like this one, now and after any unification, but has tags of its own."""

    def copy(part: Type) -> Type:
        part = resolve(part)
        if isinstance(part, Variable):
            return Variable(part.shaped())
        tags = () if isinstance(part.head, str) else tuple([Tag() for _ in part.head.tags])
        return Applied(part.head, tuple([copy(argument) for argument in part.arguments]), tags, part.origin)

    return copy(measured(type))
