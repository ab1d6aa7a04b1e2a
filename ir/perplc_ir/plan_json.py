"""A plan as JSON, and back.

A tuple is a list, a mapping is `{"$": "dict", "items": [...]}`, a fraction is `{"$": "n/d"}` in hexadecimal, and a node
is an object with its class under "$" and the fields that differ from their defaults. So a field that is added with a
default leaves older files readable. Reading can only make the classes that it is given, and runs no other code.
"""

from __future__ import annotations

import dataclasses
import functools
import json
import types
import typing
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from perplc_ir import affine, cost, domains, formulas, interface, plan, source
from perplc_ir.plan import Plan
from perplc_ir.source import InvalidIR, require

Classes = Mapping[str, type]


def node_classes(*modules: types.ModuleType) -> dict[str, type]:
    return {
        name: kind
        for module in modules
        for name, kind in vars(module).items()
        if isinstance(kind, type) and kind.__module__ == module.__name__
        if dataclasses.is_dataclass(kind) or issubclass(kind, tuple)
    }


PLAN_CLASSES = node_classes(affine, cost, domains, formulas, interface, plan, source)


def dumps(node: Any) -> str:
    """A plan, or any other tree of dataclasses and named tuples."""
    return json.dumps(_encode(node), separators=(",", ":"))


def loads(text: str | bytes) -> Plan:
    found = loads_node(text, PLAN_CLASSES)
    require(isinstance(found, Plan), "the JSON is not a plan")
    return typing.cast(Plan, found)


def loads_node(text: str | bytes, classes: Classes) -> Any:
    """Raises `InvalidIR` for what `dumps` cannot have written. The fields' types are left to `check_types`."""

    def decode(fields: dict[str, Any]) -> Any:
        kind = fields.pop("$")
        for name, value in fields.items():
            if type(value) is list:
                fields[name] = _tuples(value)
        if kind in classes:
            return classes[kind](**fields)
        if kind == "dict":
            return dict(fields["items"])
        numerator, denominator = kind.split("/")
        return Fraction(int(numerator, 16), int(denominator, 16))

    try:
        return json.loads(text, object_hook=decode)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, ZeroDivisionError) as error:
        raise InvalidIR(f"the JSON is not a plan: {error}") from None


def _tuples(items: list[Any]) -> tuple[Any, ...]:
    return tuple([_tuples(item) if type(item) is list else item for item in items])


def _encode(node: Any) -> Any:
    if node is None or isinstance(node, str | int | float):
        return node
    if type(node) in (tuple, list):
        return [item if type(item) is int else _encode(item) for item in node]
    if isinstance(node, Fraction):
        return {"$": f"{node.numerator:x}/{node.denominator:x}"}
    if isinstance(node, Mapping):
        return {"$": "dict", "items": [[_encode(key), _encode(value)] for key, value in node.items()]}
    encoded = {"$": type(node).__name__}
    for name, default in _defaults(type(node)).items():  # type: ignore[arg-type]
        value = getattr(node, name)
        if type(value) is not type(default) or value != default:
            encoded[name] = _encode(value)
    return encoded


@functools.cache
def _defaults(kind: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(kind):
        return {field.name: field.default for field in dataclasses.fields(kind)}
    return {name: kind._field_defaults.get(name, dataclasses.MISSING) for name in kind._fields}


def check_types(node: Any, expected: Any = Plan) -> None:
    """Raise `InvalidIR` unless every field, all the way down, has the type that its class declares."""
    require(_has_type(node, expected), "a field has the wrong type")


def _has_type(node: Any, expected: Any) -> bool:
    origin, arguments = typing.get_origin(expected), typing.get_args(expected)
    if origin in (typing.Union, types.UnionType):
        return any(_has_type(node, option) for option in arguments)
    if origin is typing.Literal:
        return node in arguments
    if origin is tuple:
        if type(node) is not tuple:
            return False
        parts = arguments[:1] * len(node) if arguments[-1] is ... else arguments
        return len(parts) == len(node) and all(map(_has_type, node, parts))
    if origin is not None:
        return type(node) is dict and all(_has_type(item, tuple[arguments]) for item in node.items())  # type: ignore[valid-type]
    fields = _field_types(expected)
    if type(node) is not expected:
        return expected is float and type(node) is int
    return all(_has_type(getattr(node, name), part) for name, part in fields.items())


@functools.cache
def _field_types(kind: Any) -> dict[str, Any]:
    """A base class may annotate what is no field."""
    if not (dataclasses.is_dataclass(kind) or issubclass(kind, tuple)):
        return {}
    hints = typing.get_type_hints(kind)
    return {name: hints[name] for name in _defaults(kind)}
