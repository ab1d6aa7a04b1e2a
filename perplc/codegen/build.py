"""Assemble a kernel's objects: the library, the solver if the plan has a knot, and the plan's own nests.

The first two depend on no program, so they are compiled once for each target and cached.
"""

from __future__ import annotations

import functools
import os
from typing import Literal

import perplc_runtime.solver
import perplc_runtime.weights
from perplc.codegen.nests import Nests, generate
from perplc.codegen.toolchain import Object, cached, compiler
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
    with compiler() as (modules, objects):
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
    return cached("library", target, [semiring], lambda modules: modules.library(target, semiring))


@functools.cache
def _solver(target: Target) -> Object:
    packages = perplc_runtime.solver, perplc_runtime.weights
    version = cache.code_version(*(os.path.dirname(package.__file__ or "") for package in packages))
    return cached("solver", target, [version], lambda modules: modules.solver(target))


@functools.cache
def _walker(target: Target) -> Object:
    """For a traced plan."""
    return cached("walker", target, [], lambda modules: modules.walker(target))


def _nests(nests: Nests, target: Target, checked: bool) -> Object:
    """Programs that differ only in names, tables and lines have the same nests."""
    shapes = repr([(function.name, function.body) for function in nests.functions])
    return cached("nests", target, [shapes, str(checked)], lambda made: made.nests(nests.source(), target, checked))
