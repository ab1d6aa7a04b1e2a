"""`Model`: a compiled program, what has been bound to it, and a runner for each plan that has been asked for.

Queries and batches take a model, and `Kernel` is its public face. A model never changes: `bind` makes a new one, which
shares the program's plans and object code. What it computes on first use is made under a lock, so threads can share it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from perplc.engine.program import WEIGHT, PlanMaker, Program, compiling, made_once
from perplc.engine.runner import Runner, check_backend
from perplc.engine.scores import Scores
from perplc_ir.domains import show_domain
from perplc_ir.interface import Interface
from perplc_ir.plan import Plan, Semiring
from perplc_runtime import kernel_file
from perplc_runtime.binding.bindings import Bindings, OpenType, Resolved, extend, resolve
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.stacks import lengths_of
from perplc_runtime.results.result import Result, Results
from perplc_runtime.support.errors import PerplError

if TYPE_CHECKING:
    from perplc_runtime.exact.results import ExactResult
    from perplc_runtime.weights.table import Floats

T = TypeVar("T")


class Model:
    """`resolved` has the bound types and each table's blocks, and `runner` gives any plan bound to them."""

    def __init__(self, program: Program, bindings: Bindings | Resolved, backend: str = "auto") -> None:
        self.program = program
        self.backend = check_backend(backend)
        self.resolved = bindings if isinstance(bindings, Resolved) else resolve(program.plan().interface, bindings)
        self._runners: dict[tuple[str, str], Runner] = {}
        self._prepared: dict[Hashable, object] = {}

    def bind(self, externs: Mapping[str, Any], backend: str | None = None) -> Model:
        return Model(self.program, extend(self.resolved, externs), self.backend if backend is None else backend)

    def weigh(self, inputs: dict[str, Any]) -> Result:
        """One call. `threads` and `backend` may be among the inputs."""
        model, inputs = self.for_call(inputs)
        runner = model.runner()
        threads, backend = runner.take_options(inputs, self.backend)
        call = runner.encode(inputs)
        (tables,) = runner.run([call], threads, backend)
        try:
            return Result(runner.outputs, tables, call.lengths)
        except PerplError as error:
            raise self._located(error) from None

    def weigh_encoded(
        self, calls: Sequence[Encoded], threads: int | None = None, backend: str | None = None
    ) -> Results:
        """Many calls, which `runner().encode` has checked."""
        runner = self.runner()
        tables = runner.run(calls, threads, backend or self.backend)
        try:
            return Results(runner.outputs, tables, lengths_of(calls))
        except PerplError as error:
            raise self._located(error) from None

    def weigh_exactly(self, inputs: dict[str, Any]) -> ExactResult:
        from perplc.engine.exact import ExactRunner

        model, inputs = self.for_call(inputs)
        runner = model.cached("exact", lambda: ExactRunner(model.program, model.resolved))
        try:
            return runner.run(runner.encode(inputs))
        except PerplError as error:
            raise self._located(error) from None

    def for_call(self, inputs: dict[str, Any]) -> tuple[Model, dict[str, Any]]:
        """The model that answers for these inputs, and what it is given. `Scores` are bound to it."""
        if Scores not in map(type, inputs.values()):
            return self, inputs
        from perplc.engine import soft

        matrices = soft.score_matrices(self.program, self.resolved, inputs)
        return self.with_scores(matrices), {**inputs, **soft.row_numbers(matrices)}

    def with_scores(self, matrices: Mapping[str, Floats]) -> Model:
        """The matrices are as `soft.score_matrices` gives them, or several of those end to end."""
        if not matrices:
            return self
        from perplc.engine.soft import bind_scores

        return Model(*bind_scores(self.program, self.resolved, matrices), self.backend)

    def _located(self, error: PerplError) -> PerplError:
        from perplc.support import diagnostics
        from perplc_runtime.results.listing import InfinitelyManyValues

        if not isinstance(error, InfinitelyManyValues):
            return error
        label = f"this has type {show_domain(self.interface.result_type)}"
        advice = "end the program with a finite question about the value, such as whether it equals a given one"
        located = diagnostics.error(str(error), self.interface.span, label, help=advice)
        return located.with_sources(self.program.origin.texts)

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """What a query has prepared for these tables, made on first use."""
        return made_once(self._prepared, key, make)

    def runner(self, name: str = WEIGHT, make: PlanMaker | None = None, semiring: Semiring = "sum") -> Runner:
        """A plan of this program (see `Program.plan`), bound to this model's tables."""
        if (name, semiring) not in self._runners:
            with compiling:
                if (name, semiring) not in self._runners:
                    self._runners[name, semiring] = self._new_runner(name, make, semiring)
        return self._runners[name, semiring]

    def _new_runner(self, name: str, make: PlanMaker | None, semiring: Semiring) -> Runner:
        if (name, semiring) != (WEIGHT, "sum") or not self.interface.unfolded:
            return Runner(self.program, self.resolved, name, make, semiring)
        from perplc.engine.candidates.runner import ListingRunner

        return ListingRunner(self.program, self.resolved)

    @property
    def plan(self) -> Plan:
        return self.program.plan()

    @property
    def interface(self) -> Interface:
        return self.resolved.interface

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(declared.name for declared in self.interface.inputs if declared.is_given)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the tables that the program uses, and of any others that have been bound."""
        bound = self.resolved.bindings.tables
        return tuple(each.name for each in self.interface.parameters if each.is_used or each.name in bound)

    @property
    def open_types(self) -> dict[str, OpenType]:
        return {name: names.given for name, names in self.resolved.types.open_types.items()}

    def packed(self) -> bytes:
        """The kernel file, without its seal."""
        return kernel_file.pack(replace(self.program.contents(), bindings=self.resolved.bindings))
