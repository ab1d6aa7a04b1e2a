"""`dataclass`, as in the standard library, except that each method is compiled when it is first used.

The standard decorator compiles up to six methods as a class is defined. Over the IRs' hundred-odd classes that takes
longer than compiling and running a small program, which calls few of them. The classes are true dataclasses, so
`fields`, `replace` and `match` work as ever.
"""

from __future__ import annotations

import dataclasses
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

COMPARISONS = {"__eq__": "==", "__lt__": "<", "__le__": "<=", "__gt__": ">", "__ge__": ">="}


def _dataclass(
    kind: type | None = None,
    /,
    *,
    frozen: bool = False,
    slots: bool = False,
    eq: bool = True,
    order: bool = False,
    repr: bool = True,
) -> Any:
    def decorate(kind: type) -> type:
        own = {name for name, value in vars(kind).items() if value is not None}
        kind.__doc__ = kind.__doc__ or kind.__name__  # Otherwise one is made from the signature, slowly.
        kind = dataclasses.dataclass(init=False, repr=False, eq=False, slots=slots)(kind)
        methods: dict[str, Any] = {"__init__": _Deferred(kind, "__init__")}
        methods |= {name: _Deferred(kind, name) for name in COMPARISONS if (eq if name == "__eq__" else order)}
        if eq:
            methods["__hash__"] = _Deferred(kind, "__hash__") if frozen else None
        if repr:
            methods["__repr__"] = _repr
        if frozen:
            methods |= {"__setattr__": _refuse, "__delattr__": _refuse, "__setstate__": _set_state}
        for name, method in methods.items():
            if name not in own:
                setattr(kind, name, method)
        return kind

    return decorate(kind) if kind else decorate


if TYPE_CHECKING:
    from dataclasses import dataclass as dataclass
else:
    dataclass = _dataclass


class _Deferred:
    """Stands in a class for a method, and puts the real one in its place when it is looked up."""

    def __init__(self, kind: type, name: str) -> None:
        self.kind, self.name = kind, name

    def __get__(self, instance: Any, owner: type) -> Any:
        method = _compile(self.kind, self.name)
        setattr(self.kind, self.name, method)
        return method.__get__(instance, owner)


def _compile(kind: type, name: str) -> Callable[..., Any]:
    fields = dataclasses.fields(kind)
    own, others = ("".join(f"{of}.{each.name}, " for each in fields if each.compare) for of in ("self", "other"))
    if name == "__init__":
        source = _initializer(kind)
    elif name == "__hash__":
        source = f"def __hash__(self): return hash(({own}))"
    else:
        comparison = f"({own}) {COMPARISONS[name]} ({others})"
        source = (
            f"def {name}(self, other): return {comparison} if other.__class__ is self.__class__ else NotImplemented"
        )
    scope: dict[str, Any] = {"_fields": fields, "_MISSING": dataclasses.MISSING}
    scope |= {f"_set_{each.name}": _setter(kind, each.name) for each in fields}
    exec(source, scope)
    method: Callable[..., Any] = scope[name]
    method.__qualname__ = f"{kind.__qualname__}.{name}"
    return method


def _setter(kind: type, name: str) -> Callable[[Any, Any], None]:
    """Sets a field of a frozen instance. A slot's own way is much the faster."""
    if isinstance(slot := getattr(kind, name, None), types.MemberDescriptorType):
        return slot.__set__
    return lambda self, value: object.__setattr__(self, name, value)


def _initializer(kind: type) -> str:
    parameters, body = [], ["pass"]
    is_frozen = vars(kind).get("__setattr__") is _refuse
    for number, each in enumerate(dataclasses.fields(kind)):
        has_default, has_factory = (given is not dataclasses.MISSING for given in (each.default, each.default_factory))
        default = f"_fields[{number}].default" + "_factory()" * has_factory
        value = default
        if each.init:
            parameters.append(each.name + f"=_fields[{number}].default" * (has_default or has_factory))
            value = f"{default} if {each.name} is _MISSING else {each.name}" if has_factory else each.name
        if each.init or has_default or has_factory:
            body.append(f"_set_{each.name}(self, {value})" if is_frozen else f"self.{each.name} = {value}")
    body += ["self.__post_init__()"] * hasattr(kind, "__post_init__")
    return f"def __init__(self, {', '.join(parameters)}): {'; '.join(body)}"


def _repr(self: Any) -> str:
    shown = (f"{each.name}={getattr(self, each.name)!r}" for each in dataclasses.fields(self) if each.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"


def _refuse(self: Any, name: str, *value: Any) -> None:
    raise dataclasses.FrozenInstanceError(f"cannot change the field {name!r}")


def _set_state(self: Any, state: Any) -> None:
    """Unpickling and copying give the instance's dictionary, or a pair of that and its slots."""
    for part in state if isinstance(state, tuple) else [state]:
        for name, value in (part or {}).items():
            object.__setattr__(self, name, value)
