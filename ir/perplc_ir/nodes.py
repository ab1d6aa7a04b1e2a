"""`dataclass` and `NamedTuple`, as in the standard library, except that each method is made when it is first used.

The standard ones compile up to six methods as a class is defined, and `NamedTuple` compiles each annotation too. Over
some hundreds of classes that takes longer than running a small program, which calls few of them. The classes are true
dataclasses and tuples, so `fields`, `replace`, `_replace`, `match` and pickling work as ever. Type checkers see the
standard ones.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import types
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

Method = Callable[..., Any]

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
        methods: dict[str, Any] = {"__init__": _Deferred(kind, "__init__", _initializer)}
        compared = (name for name in COMPARISONS if (eq if name == "__eq__" else order))
        methods |= {name: _Deferred(kind, name, _comparison) for name in compared}
        if eq:
            methods["__hash__"] = _Deferred(kind, "__hash__", _hash) if frozen else None
        if repr:
            methods["__repr__"] = _repr
        if frozen:
            methods |= {"__setattr__": _refuse, "__delattr__": _refuse, "__setstate__": _set_state}
        for name, method in methods.items():
            if name not in own:
                setattr(kind, name, method)
        return kind

    return decorate(kind) if kind else decorate


class _TupleMaker(type):
    """Makes a class statement give a direct subclass of `tuple`, as `typing.NamedTuple` does."""

    def __new__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> Any:
        if not bases:
            return super().__new__(cls, name, bases, body)
        if len(bases) > 1 or "__annotations__" not in body:
            raise TypeError(f"{name} needs fields, no other base, and `from __future__ import annotations`")
        fields = tuple(body["__annotations__"])
        defaults = {field: body[field] for field in fields if field in body}
        if tuple(defaults) != fields[len(fields) - len(defaults) :]:
            raise TypeError(f"in {name}, a field with no default follows one that has a default")
        members = {"__slots__": (), "_fields": fields, "__match_args__": fields, "_field_defaults": defaults}
        getters = {field: _Getter(place, None) for place, field in enumerate(fields)}
        kind: Any = type(name, (tuple,), _TUPLE_METHODS | body | members | getters)
        kind.__new__ = _Deferred(kind, "__new__", _constructor)
        return kind


if TYPE_CHECKING:
    from dataclasses import dataclass as dataclass
    from typing import NamedTuple as NamedTuple
else:
    dataclass, NamedTuple = _dataclass, _TupleMaker("NamedTuple", (), {})


class _Deferred:
    """Stands in a class for a method, and puts the real one in its place when it is looked up."""

    def __init__(self, kind: type, name: str, make: Callable[[Any, str], Method]) -> None:
        self.kind, self.name, self.make = kind, name, make

    def __get__(self, instance: Any, owner: type) -> Any:
        function = self.make(self.kind, self.name)
        function.__name__, function.__qualname__ = self.name, f"{self.kind.__qualname__}.{self.name}"
        method = staticmethod(function) if self.name == "__new__" else function
        setattr(self.kind, self.name, method)
        return method.__get__(instance, owner)


def _method(source: str, fields: Sequence[str], scope: dict[str, Any], defaults: Iterable[Any] = ()) -> Method:
    """The function that `source` defines, where `_0`, `_1`... stand for the fields. Equal sources compile once."""
    code, names = _compiled(source), {f"_{place}": field for place, field in enumerate(fields)}
    variables, attributes = (tuple(map(names.get, each, each)) for each in (code.co_varnames, code.co_names))
    return types.FunctionType(code.replace(co_varnames=variables, co_names=attributes), scope, None, tuple(defaults))


@functools.cache
def _compiled(source: str) -> types.CodeType:
    return next(each for each in compile(source, "<string>", "exec").co_consts if isinstance(each, types.CodeType))


def _listed(count: int, prefix: str = "") -> str:
    return "".join([f"{prefix}_{place}, " for place in range(count)])


def _initializer(kind: Any, name: str) -> Method:
    fields = dataclasses.fields(kind)
    is_frozen = vars(kind).get("__setattr__") is _refuse
    scope: dict[str, Any] = {"_fields": fields, "_MISSING": dataclasses.MISSING}
    parameters, defaults, body = [], [], ["pass"]
    for place, each in enumerate(fields):
        has_default, has_factory = (given is not dataclasses.MISSING for given in (each.default, each.default_factory))
        value = default = f"_fields[{place}].default" + "_factory()" * has_factory
        if each.init:
            parameters.append(f"_{place}")
            if has_default or has_factory:
                defaults.append(each.default)
            elif defaults:
                raise TypeError(f"in {kind.__name__}, a field with no default follows one that has a default")
            value = f"{default} if _{place} is _MISSING else _{place}" if has_factory else f"_{place}"
        if each.init or has_default or has_factory:
            scope[f"_set_{place}"] = _setter(kind, each.name)
            body.append(f"_set_{place}(self, {value})" if is_frozen else f"self._{place} = {value}")
    body += ["self.__post_init__()"] * hasattr(kind, "__post_init__")
    source = f"def {name}(self, {', '.join(parameters)}): {'; '.join(body)}"
    return _method(source, [each.name for each in fields], scope, defaults)


def _setter(kind: type, name: str) -> Callable[[Any, Any], None]:
    """Sets a field of a frozen instance. A slot's own way is much the faster."""
    if isinstance(slot := getattr(kind, name, None), types.MemberDescriptorType):
        return slot.__set__
    return lambda self, value: object.__setattr__(self, name, value)


def _comparison(kind: Any, name: str) -> Method:
    fields = [each.name for each in dataclasses.fields(kind) if each.compare]
    test = f"({_listed(len(fields), 'self.')}) {COMPARISONS[name]} ({_listed(len(fields), 'other.')})"
    source = f"def {name}(self, other): return {test} if other.__class__ is self.__class__ else NotImplemented"
    return _method(source, fields, {})


def _hash(kind: Any, name: str) -> Method:
    fields = [each.name for each in dataclasses.fields(kind) if each.compare]
    return _method(f"def {name}(self): return hash(({_listed(len(fields), 'self.')}))", fields, {})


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


def _constructor(kind: Any, name: str) -> Method:
    listed = _listed(len(kind._fields))
    source = f"def {name}(_cls, {listed}): return _new(_cls, ({listed}))"
    return _method(source, kind._fields, {"_new": tuple.__new__}, kind._field_defaults.values())


def _make(kind: Any, items: Iterable[Any]) -> Any:
    made = tuple.__new__(kind, items)
    if len(made) != len(kind._fields):
        raise TypeError(f"{kind.__name__} has {len(kind._fields)} fields, not {len(made)}")
    return made


def _replace(self: Any, /, **changes: Any) -> Any:
    made = tuple.__new__(type(self), map(changes.pop, self._fields, self))
    if changes:
        raise ValueError(f"{type(self).__name__} has no field {next(iter(changes))!r}")
    return made


def _tuple_repr(self: Any) -> str:
    return f"{type(self).__name__}({', '.join(f'{field}={value!r}' for field, value in zip(self._fields, self))})"


_TUPLE_METHODS: dict[str, Any] = {
    "_make": classmethod(_make),
    "_replace": _replace,
    "__replace__": _replace,
    "_asdict": lambda self: dict(zip(self._fields, self)),
    "__getnewargs__": lambda self: tuple(self),
    "__repr__": _tuple_repr,
}

_Getter = type(vars(collections.namedtuple("_Single", "field"))["field"])
"""The descriptor with which a named tuple reads a field. It is faster than a property, and has no public name."""
