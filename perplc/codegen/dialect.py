"""Teach numba the small language that kernels are written in: integers, doubles, pointers and the runtime's records.

A `routine` is a fully annotated function in that language, with the C calling convention. Nothing in it allocates,
raises or counts references, so the object code needs neither numba nor the interpreter.
"""

from __future__ import annotations

import ctypes
import functools
import operator
import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

from llvmlite import ir
from numba import types
from numba.core.typing import signature, templates
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from perplc_runtime.native.records import Record

F = TypeVar("F", bound=Callable[..., Any])
I8, I32, I64, DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()


class RecordType(types.Type):  # type: ignore[misc]
    """The address of a record."""

    def __init__(self, kind: type[Record]) -> None:
        self.kind = kind
        super().__init__(kind.__name__)


class PointerType(types.Type):  # type: ignore[misc]
    """The address of an array. If it is `inline` its items are records, not their addresses."""

    def __init__(self, item: Any, inline: bool = False) -> None:
        self.item, self.inline = item, inline
        super().__init__(f"{'Records' if inline else 'Pointer'}[{item}]")

    @property
    def item_bytes(self) -> int:
        return ctypes.sizeof(self.item.kind) if self.inline else 4 if self.item == types.int32 else 8


register_model(RecordType)(models.OpaqueModel)
register_model(PointerType)(models.OpaqueModel)


def numba_type(annotation: Any) -> Any:
    if annotation in (int, float, None, type(None)):
        return {int: types.int64, float: types.float64}.get(annotation, types.none)
    if isinstance(annotation, type) and issubclass(annotation, Record):
        return RecordType(annotation)
    arguments = get_args(annotation)
    if get_origin(annotation) is Annotated:
        return types.int32 if arguments[1] == 32 else numba_type(arguments[0])
    if get_origin(annotation) in (Callable, typing.Callable):
        return types.ExternalFunctionPointer(signature(numba_type(arguments[1]), *map(numba_type, arguments[0])), id)
    item = numba_type(arguments[0])
    return PointerType(item, isinstance(item, RecordType) and get_origin(arguments[0]) is not Annotated)


def signature_of(function: Callable[..., Any]) -> Any:
    hints = get_type_hints(function, include_extras=True)
    return signature(numba_type(hints.pop("return")), *map(numba_type, hints.values()))


class Routine:
    """A function that native code calls by its name. One that is `foreign` is defined elsewhere."""

    def __init__(self, function: Callable[..., Any], *, inline: bool | None = None, foreign: bool = False) -> None:
        self.function, self.inline, self.foreign = function, inline, foreign
        self.name = function.__name__ if foreign else f"perplc_{function.__name__}"

    @functools.cached_property
    def _numba_type_(self) -> Any:
        return types.ExternalFunction(self.name, signature_of(self.function))


def routine(function: F) -> F:
    return cast(F, Routine(function, inline=False))


def inlined(function: F) -> F:
    return cast(F, Routine(function, inline=True))


def foreign(function: F) -> F:
    return cast(F, Routine(function, foreign=True))


def primitive(emit: Callable[..., Any]) -> Callable[[F], F]:
    """Give an annotated stub its meaning: `emit(builder, *arguments)` writes the instructions."""

    def define(stub: F) -> F:
        typed = signature_of(stub)
        templates.infer_global(stub, types.Function(templates.make_concrete_template(stub.__name__, stub, [typed])))

        def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            result = emit(builder, *arguments)
            return context.get_dummy_value() if typed.return_type == types.none else result

        lower_builtin(stub, *typed.args)(lower)
        return stub

    return define


def variadic(emit: Callable[..., Any]) -> Callable[[F], F]:
    """A `primitive` whose last parameter is `*integers`."""

    def define(stub: F) -> F:
        typed = signature_of(stub)
        fixed = typed.args[:-1]

        class Template(templates.AbstractTemplate):  # type: ignore[misc]
            key = staticmethod(stub)

            def generic(self, arguments: Any, _: Any) -> Any:
                return signature(typed.return_type, *fixed, *[types.int64] * (len(arguments) - len(fixed)))

        templates.infer_global(stub, types.Function(Template))
        lower_builtin(stub, types.VarArg(types.Any))(lambda _, builder, __, arguments: emit(builder, *arguments))
        return stub

    return define


def _as_array(_: Any, pointer: Any, count: Any) -> Any:
    """`numba.carray` in one dimension, which unlike that needs no reference counts."""
    kind = types.Array(pointer.dtype, 1, "C")

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=arguments[0], shape=arguments[1:], strides=[I64(8)], itemsize=I64(8), meminfo=None
        )
        return array._getvalue()

    return kind(pointer, types.int64), lower


as_array = intrinsic(_as_array)


@functools.cache
def _fields(kind: type[Record]) -> dict[str, Any]:
    return {name: numba_type(hint) for name, hint in get_type_hints(kind, include_extras=True).items()}


def _tag(builder: Any, access: Any, name: str) -> Any:
    """Tell LLVM that this access overlaps only those with the same name, as the types of a C program would."""
    module = builder.module
    scalar = module.add_metadata([name, module.add_metadata(["perplc"]), I64(0)])
    access.set_metadata("tbaa", module.add_metadata([scalar, scalar, I64(0)]))
    return access


def field_address(builder: Any, address: Any, kind: type[Record], name: str, llvm_type: Any) -> Any:
    return builder.bitcast(builder.gep(address, [I64(getattr(kind, name).offset)], True), llvm_type.as_pointer())


def item_address(builder: Any, address: Any, index: Any, llvm_type: Any) -> Any:
    return builder.gep(builder.bitcast(address, llvm_type.as_pointer()), [index], True)


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):  # type: ignore[misc]
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return _fields(record.kind).get(name)


def _load_field(context: Any, builder: Any, record: RecordType, value: Any, name: str) -> Any:
    address = field_address(builder, value, record.kind, name, context.get_value_type(_fields(record.kind)[name]))
    return _tag(builder, builder.load(address), f"{record}.{name}")


def _store_field(context: Any, builder: Any, typed: Any, arguments: Any, name: str) -> None:
    record = typed.args[0]
    value = context.cast(builder, arguments[1], typed.args[1], _fields(record.kind)[name])
    address = field_address(builder, arguments[0], record.kind, name, value.type)
    _tag(builder, builder.store(value, address), f"{record}.{name}")


def _type_operator(function: Any, result: Callable[[PointerType], Any]) -> None:
    class Template(templates.AbstractTemplate):  # type: ignore[misc]
        def generic(self, arguments: Any, _: Any) -> Any:
            pointer = arguments[0]
            if not isinstance(pointer, PointerType):
                return None
            return signature(result(pointer), pointer, types.int64, *[pointer.item] * (len(arguments) - 2))

    templates.infer_global(function)(Template)


def _advance(_: Any, builder: Any, typed: Any, arguments: Any) -> Any:
    items = item_address(builder, arguments[0], arguments[1], ir.ArrayType(I8, typed.args[0].item_bytes))
    return builder.bitcast(items, arguments[0].type)


def _load_item(context: Any, builder: Any, typed: Any, arguments: Any) -> Any:
    pointer = typed.args[0]
    if pointer.inline:
        return _advance(context, builder, typed, arguments)
    address = item_address(builder, arguments[0], arguments[1], context.get_value_type(pointer.item))
    value = _tag(builder, builder.load(address), _item_tag(pointer))
    return context.cast(builder, value, pointer.item, typed.return_type)


def _store_item(context: Any, builder: Any, typed: Any, arguments: Any) -> Any:
    address = item_address(builder, arguments[0], arguments[1], arguments[2].type)
    _tag(builder, builder.store(arguments[2], address), _item_tag(typed.args[0]))
    return context.get_dummy_value()


def _item_tag(pointer: PointerType) -> str:
    return str(pointer.item) if pointer.item in (types.float64, types.int32) else "word"


lower_getattr_generic(RecordType)(_load_field)
lower_setattr_generic(RecordType)(_store_field)
_type_operator(operator.add, lambda pointer: pointer)
_type_operator(operator.getitem, lambda pointer: types.int64 if pointer.item == types.int32 else pointer.item)
_type_operator(operator.setitem, lambda pointer: types.none)
lower_builtin(operator.add, PointerType, types.int64)(_advance)
lower_builtin(operator.getitem, PointerType, types.int64)(_load_item)
lower_builtin(operator.setitem, PointerType, types.int64, types.Any)(_store_item)
