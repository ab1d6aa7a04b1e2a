"""Assemble a kernel's objects: the library, the solver if the plan has a knot, and the plan's own nests.

The first two depend on no program, so they are compiled once for each target and cached. numba is imported only when
something has to be compiled.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.metadata
import json
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import perplc_runtime.native
import perplc_runtime.solver
from perplc.codegen.nests import Nests, generate
from perplc_ir.plan import Plan, Semiring
from perplc_runtime.native.code import (
    NativeCode,
    Target,
    check_platform,
    checked_mode,
    host_target,
    layout_version,
    load_object,
)
from perplc_runtime.support import cache
from perplc_runtime.support.errors import NativeUnavailable, PerplError

TESTED = {"numba": ((0, 61), (0, 68)), "llvmlite": ((0, 44), (0, 50))}
"""The oldest and the newest series that are known to work. Others are tried, and are blamed if that fails."""


class Object(NamedTuple):
    image: bytes
    symbols: list[str]


def compile_plan(
    plan: Plan, semiring: Semiring = "sum", target: Target | None = None, checked: bool | None = None
) -> NativeCode:
    """`checked` code tests its bounds and poisons its scratch. By default that follows `PERPLC_CHECKED`."""
    check_platform()
    target = target or host_target()
    checked = checked_mode() if checked is None else checked
    nests = generate(plan)
    objects = [_library(target, semiring)] if plan.sweeps else []
    if any(stage.knot for sweep in plan.sweeps for stage in sweep.stages):
        objects.append(_solver(target))
    if plan.sweeps and any(operand.path is not None for term in plan.equations for operand in term.operands):
        objects.append(_walker(target))
    if nests.functions:
        objects.append(_nests(nests, target, checked))
    metadata = {
        "layout": layout_version(),
        "semiring": semiring,
        "checked": checked,
        "objects": [[len(image), symbols] for image, symbols in objects],
        "steps": nests.steps,
        "layouts": nests.layouts,
    }
    return NativeCode(b"".join(image for image, _ in objects), target, metadata)


def emit(plan: Plan, stage: Literal["numba", "llvm", "asm"], semiring: Semiring = "sum") -> str:
    """The plan's own functions; and in LLVM and assembly, after them, the library with its microkernels."""
    nests = generate(plan)
    if stage == "numba":
        return nests.source()
    with _compiler() as (modules, objects):
        target = host_target()
        parts = modules.nests(nests.source(), target, checked_mode()), modules.library(target, semiring)
        show = str if stage == "llvm" else objects.target_machine(target).emit_assembly
        return "\n".join(show(part.module) for part in parts)


def solver_address() -> int:
    """The compiled solver, loaded into this process."""
    check_platform()
    return load_object(*_solver(host_target()))["perplc_solve"]


@functools.cache
def _library(target: Target, semiring: Semiring) -> Object:
    return _cached("library", target, [semiring], lambda modules: modules.library(target, semiring))


@functools.cache
def _solver(target: Target) -> Object:
    version = cache.code_version(os.path.dirname(perplc_runtime.solver.__file__))
    return _cached("solver", target, [version], lambda modules: modules.solver(target))


@functools.cache
def _walker(target: Target) -> Object:
    """For a traced plan."""
    records = os.path.join(os.path.dirname(perplc_runtime.native.__file__), "walk_records.py")
    return _cached("walker", target, [cache.code_version(records)], lambda modules: modules.walker(target))


def _nests(nests: Nests, target: Target, checked: bool) -> Object:
    """Programs that differ only in names, tables and lines have the same nests."""
    shapes = repr([(function.name, function.body) for function in nests.functions])
    return _cached("nests", target, [shapes, str(checked)], lambda made: made.nests(nests.source(), target, checked))


def _cached(kind: str, target: Target, parts: list[str], make: Callable[[Any], Any]) -> Object:
    name = cache.key(kind, _compiler_version(), *target, *parts)
    if (found := cache.get(name)) is not None:
        symbols, _, image = found.partition(b"\n")
        return Object(image, json.loads(symbols))
    with _compiler() as (modules, objects):
        made = make(modules)
        built = Object(objects.target_machine(target).emit_object(made.module), made.symbols)
        objects.check_imports(made.module)
    cache.put(name, json.dumps(built.symbols).encode() + b"\n" + built.image)
    return built


@contextlib.contextmanager
def _compiler() -> Iterator[tuple[Any, Any]]:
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
def _compiler_version() -> str:
    shared = (os.path.join(os.path.dirname(perplc_runtime.native.__file__), name) for name in ("shapes.py", "views.py"))
    ours = cache.code_version(os.path.dirname(__file__), *shared)
    return " ".join([ours, layout_version(), *map(_version, TESTED)])
