"""A compiled program: where it came from, its plans, and their object code, each made once.

A plan or its code is looked for in memory (a kernel file's are there from the start), then in the cache, and only
then compiled. So this module imports the compiler only on a miss, and llvmlite only when native code is wanted.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar, cast

from perplc.codegen import large_systems
from perplc.engine.depth import at_any_depth
from perplc.versions import compiler_version, generator_version, host_version
from perplc_ir import plan_json
from perplc_ir.interface import Interface, Topology
from perplc_ir.plan import Plan, Semiring
from perplc_ir.source import InvalidIR
from perplc_runtime import kernel_file
from perplc_runtime.kernel_file import Contents, Library, Origin
from perplc_runtime.support import cache
from perplc_runtime.support.collector import importing
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.support.text import read_text

if TYPE_CHECKING:
    from perplc.pipeline import Compilation
    from perplc_ir.fgg import FGG
    from perplc_runtime.native import NativeCode
    from perplc_runtime.weights.table import Table

T = TypeVar("T")

WEIGHT = "weight"
"""The name of the plan that a call runs."""

PlanMaker = Callable[["CompiledProgram"], Plan]

compiling = threading.RLock()
"""Held while anything is made on first use. A fork waits for it, so a child never inherits half-made state."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=compiling.acquire, after_in_parent=compiling.release, after_in_child=compiling.release)


PLAN_FAULTS = (InvalidIR, LookupError, TypeError, AttributeError, ValueError, AssertionError, RecursionError)


def invalid_kernel(origin: Origin, error: Exception) -> DataError:
    return DataError(f"the kernel of {origin.main} is not valid ({error}). Build it again")


def made_once(made: dict[Hashable, Any], key: Hashable, make: Callable[[], T]) -> T:
    """`made[key]`, which the first caller makes under the lock and later ones read without it."""
    if key not in made:
        with compiling:
            if key not in made:
                made[key] = make()
    return cast("T", made[key])


class CompiledProgram:
    """Shared by a kernel and all the models bound from it.

    `numpy_seconds` has the time that the NumPy executor has spent on each plan and semiring, whatever the tables were.
    """

    soft: tuple[str, ...] = ()
    """The inputs that are given as `Scores` (see `engine.split`)."""

    lattices: Mapping[str, Topology] = MappingProxyType({})
    """The inputs that are given as lattices."""

    per_row: frozenset[str] = frozenset()
    """The parameters whose tables come with each call. Whatever makes a plan passes this on to the planner."""

    is_suspect = False
    """Whether the plan came from a file that is not trusted, so that a failure in running it is the file's."""

    lacks_native = False
    """Whether the backend "auto" has found that native code is not available."""

    is_eager = False
    """Whether code is specialised at first need, however small the job."""

    def __init__(self, contents: Contents, compilation: Compilation | None = None) -> None:
        self.origin = contents.origin
        self.compiler = contents.compiler
        self.warnings = contents.warnings
        self._texts = dict(contents.plans)
        self._plans: dict[str, Plan] = {}
        self._libraries = {(library.plan, library.semiring): library for library in contents.libraries}
        self._compilation = compilation
        self._prepared: dict[Hashable, Any] = {}
        self.numpy_seconds: defaultdict[tuple[str, str], float] = defaultdict(float)

    @property
    def original(self) -> CompiledProgram:
        """The program whose tables are all bound."""
        return self

    def rewritten(self, grammar: FGG) -> FGG:
        """A grammar of the source, as it must be for the inputs that are `Scores` or lattices."""
        return grammar

    @functools.cached_property
    def interface(self) -> Interface:
        return self.plan().interface

    @contextlib.contextmanager
    def blaming_its_file(self) -> Iterator[None]:
        """No check proves a stored plan's indices. A wrong one comes out in NumPy, as one of these errors."""
        try:
            yield
        except PLAN_FAULTS as error:
            if self.is_suspect:
                raise invalid_kernel(self.origin, error) from None
            raise

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """What a query has prepared for this program, made on first use."""
        return made_once(self._prepared, key, make)

    @property
    def compilation(self) -> Compilation:
        """The passes, run again on the stored source."""
        # A pass runs on a thread of its own while its caller holds the lock, and may ask again.
        if self._compilation is None:
            with compiling:
                self._compilation = self._compilation or start_compilation(self.origin)
        return self._compilation

    def plan(self, name: str = WEIGHT, make: PlanMaker | None = None) -> Plan:
        """The plan of this name, which `make` gives if it is not stored. The name must determine what `make` does."""
        with compiling:
            if name not in self._plans:
                self._plans[name] = self._stored_plan(name) or self._new_plan(name, make)
            return self._plans[name]

    def _stored_plan(self, name: str) -> Plan | None:
        if (text := self._texts.get(name) or cache.get(self._plan_key(name))) is None:
            return None
        try:
            plan = at_any_depth(plan_json.loads)(text)
        except InvalidIR as error:
            raise invalid_kernel(self.origin, error) from None
        self._texts[name] = text
        return plan

    def _new_plan(self, name: str, make: PlanMaker | None) -> Plan:
        assert make is not None, f"there is no plan called {name}"
        plan = make(self)
        self._texts[name] = at_any_depth(plan_json.dumps)(plan).encode()
        cache.put(self._plan_key(name), self._texts[name])
        return plan

    def _plan_key(self, name: str) -> str:
        return cache.key("plan", compiler_version(), name, self._texts.get(WEIGHT, b""), json.dumps(self.origin[:5]))

    def stored_code(self, name: str = WEIGHT, semiring: Semiring = "sum") -> NativeCode | None:
        """Object code that this process can load for a plan that has been made, if that takes no compiling."""
        if (name, semiring) not in self._libraries and not cache.has(self._code_key(name, semiring, "")):
            return None
        _import_native()
        from perplc_runtime.native import NativeCode, host_target

        version, target = generator_version(), host_target()
        with compiling:
            library = self._libraries.get((name, semiring))
            if library is None or (library.version, library.target) != (version, target):
                if (content := cache.get(self._code_key(name, semiring, host_version()))) is None:
                    return None
                (library,) = kernel_file.unpack(content, "a cache entry").libraries
                library = self._libraries[name, semiring] = library._replace(plan=name)
        return NativeCode(library.image, target, library.metadata)

    def code(self, name: str = WEIGHT, semiring: Semiring = "sum") -> NativeCode:
        with compiling:
            if code := self.stored_code(name, semiring):
                return code
            from perplc.codegen.build import compile_plan

            code = compile_plan(self.plan(name), semiring)
            library = Library(name, semiring, generator_version(), tuple(code.target), code.metadata, code.image)
            self._libraries[name, semiring] = library
            cache.put(
                self._code_key(name, semiring, host_version()),
                kernel_file.pack(Contents(Origin("", {}), "", {}, (library,))),
            )
            cache.put(self._code_key(name, semiring, ""), b"")
            return code

    def _code_key(self, name: str, semiring: str, host: str) -> str:
        """With no host, the key of an empty entry that says some host's code exists, which spares asking LLVM."""
        return cache.key("code", host, semiring, self._texts[name])

    def static_tables(
        self, plan: Plan, sizes: Mapping[str, int], given: Mapping[int, Table], semiring: Semiring = "sum"
    ) -> dict[int, Table]:
        """Every static tensor of one of the program's plans. Only what depends on a new table is computed again."""
        from perplc_runtime import solver, static

        # The evaluator holds the plan, so no other takes its id.
        evaluator = self.cached(("static", id(plan), semiring), lambda: static.Evaluator(plan, semiring))
        with solver.using(large_systems.solve):
            return evaluator.evaluate(sizes, given).tables()

    def contents(self) -> Contents:
        """Everything made so far."""
        with compiling:
            libraries = tuple(self._libraries.values())
            return Contents(self.origin, self.compiler, dict(self._texts), libraries, self.warnings)


@functools.cache
def _import_native() -> None:
    with importing():
        from perplc_runtime.native import host_target

        host_target()  # This imports llvmlite.


def restore(contents: Contents) -> CompiledProgram:
    """The program in a kernel file.

    Another version's plans may lack this one's corrections, and do not match what this one derives from the source
    for a query. So that source is compiled again, and the stored plan is used only if it no longer compiles.
    """
    if contents.compiler == compiler_version():
        return CompiledProgram(contents)
    try:
        fresh = compile_origin(contents.origin, from_disk=False).contents()
    except PerplError:
        return CompiledProgram(replace(contents, plans={WEIGHT: contents.plans[WEIGHT]}, libraries=()))
    is_same = fresh.plans[WEIGHT] == contents.plans[WEIGHT]
    return CompiledProgram(
        replace(fresh, libraries=tuple(each for each in contents.libraries if is_same and each.plan == WEIGHT))
    )


def compile_origin(origin: Origin, from_disk: bool = True) -> CompiledProgram:
    """Compile a program, or find it in the cache. If `from_disk`, imported files are read afresh either way."""
    key = cache.key("program", compiler_version(), json.dumps([*origin[:5], from_disk]))
    with compiling:
        if (content := cache.get(key)) is not None:
            contents = kernel_file.unpack(content, "a cache entry")
            if not from_disk or _imports_unchanged(contents.origin):
                return CompiledProgram(replace(contents, origin=contents.origin._replace(notes=origin.notes)))
        from perplc.support.diagnostics import render

        compilation = start_compilation(origin, from_disk)
        plan = compilation.plan
        if not origin.fgg:
            origin = origin._replace(texts=dict(compilation.sources.texts))
        warnings = "" if origin.fgg else render(compilation.warnings, origin.texts)
        text = at_any_depth(plan_json.dumps)(plan).encode()
        contents = Contents(origin, compiler_version(), {WEIGHT: text}, (), warnings)
        cache.put(key, kernel_file.pack(contents))
        program = CompiledProgram(contents, compilation)
        program._plans[WEIGHT] = plan
        return program


def start_compilation(origin: Origin, from_disk: bool = False) -> Compilation:
    """Imports come from the files if `from_disk`, and otherwise from the origin's own texts."""
    from perplc import pipeline

    if origin.fgg:
        from perplc_ir import fgg

        classes = {**plan_json.PLAN_CLASSES, **plan_json.node_classes(fgg)}
        return pipeline.Compilation.from_fgg(plan_json.loads_node(origin.fgg, classes))
    if origin.main not in origin.texts:
        raise DataError(f"the kernel does not have the source of {origin.main}; build it again")
    options = pipeline.Options(origin.optimize, dict(origin.forced))
    return pipeline.Compilation(origin.texts[origin.main], origin.main, options, None if from_disk else origin.texts)


def _imports_unchanged(origin: Origin) -> bool:
    """A name in angle brackets is no file: the prelude is part of the compiler."""
    imports = [name for name in origin.texts if name != origin.main and not name.startswith("<")]
    try:
        return all(read_text(name) == origin.texts[name] for name in imports)
    except PerplError:
        return False
