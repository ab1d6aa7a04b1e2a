"""Read the externs' types: tell inputs from tables, and give each `Fin e` an open type of its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from perplc.support.diagnostics import CompileError, Label, error
from perplc.types import marks, model, weights
from perplc.types.model import INT, Applied, Datatype, Type
from perplc.types.spelling import Speller
from perplc.types.tree import Extern
from perplc_ir import ast
from perplc_ir.integers import LARGEST
from perplc_ir.interface import Extent
from perplc_ir.source import Span


class _Mention(NamedTuple):
    """An extern that an extent names, by itself or after `len`."""

    extern: Extern
    is_length: bool
    span: Span


class Extents:
    """`declared` has the extent of each open type that stands for a `Fin e`."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self.values = values
        self.declared: dict[str, Extent] = {}
        self.mentions: list[_Mention] = []

    def finite(self, syntax: ast.Type, span: Span) -> Datatype:
        of, offset = None, 0
        waiting = [(syntax, 1)]
        while waiting:
            part, sign = waiting.pop()
            if isinstance(part, ast.SumType):
                waiting += [(part.right, sign if part.operator == "+" else -sign), (part.left, sign)]
            elif isinstance(part, ast.Number) and weights.is_natural(part):
                offset += sign * weights.natural(part)
            elif of is None and sign > 0:
                of = self._mention(part)
            else:
                raise _malformed(part.span)
        if of is None and offset < 0:
            raise error(f"an extent cannot be negative, but this is {offset}", syntax.span)
        if abs(offset) > LARGEST:
            raise error("this extent overflows the 64 bits of an `Int`", syntax.span)
        text = ast.show_node(syntax)
        datatype = Datatype(f"Fin ({text})" if " " in text else f"Fin {text}", 0, span, is_open=True)
        datatype.extent = Extent(of, offset)
        return datatype

    def _mention(self, syntax: ast.Type) -> str:
        match syntax:
            case ast.NamedType(ast.Name("len"), (ast.NamedType(name, ()),)):
                is_length = True
            case ast.NamedType(name, ()):
                is_length = False
            case _:
                raise _malformed(syntax.span)
        extern = self.values.get(name.text)
        if not isinstance(extern, Extern):
            advice = f"declare it, as in `extern {name.text} : {'List Word' if is_length else 'Int'}`"
            raise error(f"an extent can name only an extern, and `{name.text}` is not one", name.span, help=advice)
        self.mentions.append(_Mention(extern, is_length, name.span))
        return name.text

    def own_type(self, finite: Datatype) -> Datatype:
        assert finite.extent
        own = Datatype(f"{finite.name}#{len(self.declared)}", 0, finite.span, is_open=True)
        own.extent = self.declared[own.name] = finite.extent
        return own


def check_mention(mention: _Mention) -> None:
    extern, is_length, span = mention
    if is_length:
        element_type(extern, "len", span)
    elif not (model.is_int(extern.stored) or _is_unknown(extern.type)):
        raise error(
            f"an extent must be an `Int`, but `{extern.name}` is a {Speller()(extern.stored)}",
            span,
            related=[Label(extern.span, "declared here")],
            help=f"for a list's length, write `Fin (len {extern.name})`" if extern.is_input else "",
        )


def _malformed(span: Span) -> CompileError:
    return error("an extent is a numeral, an `Int` extern or `len w`, plus or minus a numeral", span)


def check_extern(extern: Extern, declared: Type, extents: Extents) -> None:
    type, axes = model.measured(declared), []
    extern.type = _replace_fins(declared, lambda _: INT)
    while isinstance(type, Applied) and type.head == model.FUNCTION:
        argument, type = type.arguments
        axes.append(argument)
    place = Label(extern.syntax.type.span)
    for axis in (*axes, type):
        marks.meet(model.Demand("compare", axis, f"the extern `{extern.name}` cannot take or give a {{}}", place))
    held = [
        (part, part.head)
        for part in model.contents(declared)
        if isinstance(part, Applied) and isinstance(part.head, Datatype)
    ]
    recursive = next((part for part, head in held if head.recursive), None)
    unbounded = next((part for part, head in held if head.has_ints), None)
    finite = next((part for part, head in held if head.extent), None)
    if infinite := recursive or unbounded:
        if axes:
            raise error(
                f"the extern `{extern.name}` is a function, so it cannot take or give a {Speller()(infinite)}",
                infinite.origin,
                notes=["an extern function is a table, which needs finitely many rows and columns"],
                help="" if recursive else "in place of `Int`, write `Fin n` for the numbers from 0 to n - 1",
            )
        if finite:
            message = f"the extern `{extern.name}` is an input, and `Fin` can stand only in the type of a table"
            raise error(message, finite.origin, help="write `Int` here")
    extern.is_input = infinite is not None
    extern.stored = _replace_fins(declared, extents.own_type)


def _replace_fins(type: Type, change: Callable[[Datatype], Datatype]) -> Type:
    assert isinstance(type, Applied)
    head = change(type.head) if isinstance(type.head, Datatype) and type.head.extent else type.head
    return Applied(head, tuple([_replace_fins(argument, change) for argument in type.arguments]), (), type.origin)


def element_type(extern: Extern, word: str, span: Span) -> Type:
    """The type of the elements of the input that `len` or `at` is given. Any datatype shaped like `List` will do."""
    type, related = model.retag(extern.type), [Label(extern.span, "declared here")]
    if _is_unknown(type):
        return type
    assert isinstance(type, Applied)
    constructors = type.head.constructors if isinstance(type.head, Datatype) else []
    match sorted([model.field_types(each, type) for each in constructors], key=len):
        case [(), (element, Applied() as rest)] if rest.head is type.head:
            heads = [part.head for part in model.contents(element) if isinstance(part, Applied)]
            if not any(isinstance(head, Datatype) and head.recursive for head in heads):
                return element
            message = f"`{word}` needs elements that can be copied, but those of `{extern.name}` are recursive"
            raise error(message, span, related=related, help="take the list apart with `case`")
    raise error(f"`{word}` needs a list input, but `{extern.name}` is a {Speller()(type)}", span, related=related)


def _is_unknown(type: Type) -> bool:
    return isinstance(type, Applied) and type.head == model.UNKNOWN
