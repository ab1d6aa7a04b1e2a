"""Get an object from the cache, or else from numba and LLVM, which are imported only then and may be unusable."""

from __future__ import annotations

import contextlib
import functools
import importlib.metadata
import json
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import perplc_runtime.native
from perplc_runtime.native.code import Target, layout_version
from perplc_runtime.support import cache
from perplc_runtime.support.errors import NativeUnavailable, PerplError
from perplc_runtime.weights import exponents

TESTED = {"numba": ((0, 61), (0, 68)), "llvmlite": ((0, 44), (0, 50))}
"""The oldest and the newest series that are known to work. Others are tried, and are blamed if that fails."""


class Object(NamedTuple):
    image: bytes
    symbols: list[str]


def cached(kind: str, target: Target, parts: list[str], make: Callable[[Any], Any]) -> Object:
    """`make` is given the module `modules`. The object depends on nothing but the generator, `target` and `parts`."""
    name = cache.key(kind, compiler_version(), *target, *parts)
    if (found := cache.get(name)) is not None:
        symbols, _, image = found.partition(b"\n")
        return Object(image, json.loads(symbols))
    with compiler() as (modules, objects):
        made = make(modules)
        built = Object(objects.target_machine(target).emit_object(made.module), made.symbols)
        objects.check_imports(made.module)
    cache.put(name, json.dumps(built.symbols).encode() + b"\n" + built.image)
    return built


@contextlib.contextmanager
def compiler() -> Iterator[tuple[Any, Any]]:
    """The modules that use numba's internals. With versions that are tested, a failure in them is perplc's own."""
    _import("numba")
    try:
        from perplc.codegen import modules, objects

        yield modules, objects
    except (PerplError, MemoryError):
        raise
    except Exception as error:
        if all(first <= _series(name) <= last for name, (first, last) in TESTED.items()):
            raise
        installed = " and ".join(f"{name} {_version(name)}" for name in TESTED)
        wanted = " ".join(f"'{name}=={major}.{minor}.*'" for name, (_, (major, minor)) in TESTED.items())
        complaint = str(error).strip().partition("\n")[0]
        raise NativeUnavailable(
            f"this perplc has not been tested with {installed}, which fail ({type(error).__name__}: {complaint}). "
            f"Upgrade perplc, or run: pip install {wanted}"
        ) from error


def _import(name: str) -> Any:
    """numba refuses to start with a NumPy that is newer than it knows, or where memory cannot be executed."""
    try:
        return importlib.import_module(name)
    except Exception as error:
        raise NativeUnavailable(f"{name} cannot be imported ({error})") from error


def _version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:  # A bundled application may have the package without its record.
        return str(_import(name).__version__)


def _series(name: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", _version(name))[:2]))


@functools.cache
def compiler_version() -> str:
    """Covers the generator, and what its routines take from the runtime. The specialising generator has its own."""
    runtime = os.path.dirname(perplc_runtime.native.__file__)
    shared = [os.path.join(runtime, name) for name in ("shapes.py", "views.py", "walk_records.py")]
    ours = cache.code_version(os.path.dirname(__file__), *shared, exponents.__file__, without=("fused",))
    return " ".join([ours, layout_version(), *map(_version, TESTED)])
