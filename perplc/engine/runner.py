"""One plan of a program, bound to a model's tables and ready to run on either executor.

With the backend "auto", stored object code is used at once. Otherwise NumPy runs until the time that it has taken, and
is about to take, would pay for compiling. That is never much worse than the better choice in hindsight. Where
there can be no native code, it warns once and stays with NumPy.
"""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, cast, get_args

from perplc.engine.depth import on_deep_stack
from perplc.engine.encoding import make_encoder
from perplc.engine.program import WEIGHT, CompiledProgram, PlanMaker, compiling
from perplc.engine.threads import thread_count
from perplc_ir import affine, cost
from perplc_ir.plan import Given, Plan, Semiring, row_tables
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.bound import Accumulated, Accumulation, Accumulator, BadWeight, BoundPlan, Encoded
from perplc_runtime.binding.choose import TYPICAL_LENGTH, live_steps, numbered_sizes
from perplc_runtime.binding.numbers import first_fault
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.results.outputs import Outputs
from perplc_runtime.support.errors import ClosureTooLarge, DataError, NativeUnavailable
from perplc_runtime.values.names import LARGEST_SIZE, quote
from perplc_runtime.weights.table import Table

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    from perplc_runtime.native import NativeExecutor
    from perplc_runtime.native.workspace import Workspace

Backend = Literal["auto", "native", "numpy"]

COMPILE_SECONDS = 4.0
SECONDS_PER_STEP = 2e-4
"""What the NumPy executor spends on a step at one level, however little work that is."""
SECONDS_PER_PRODUCT, SECONDS_PER_SOLVED_PRODUCT = 1e-9, 3e-7
SECONDS_PER_POINT = 5e-8
SECONDS_PER_LISTED_PRODUCT = 1.5e-6
"""The same for each product of a sweep with many thin levels, which it adds up in a plain loop."""


class Runner:
    """`encode` takes a call's inputs by name, `run` computes, and `outputs` reads values off what it returns."""

    def __init__(
        self,
        program: CompiledProgram,
        resolved: Resolved,
        name: str = WEIGHT,
        make: PlanMaker | None = None,
        semiring: Semiring = "sum",
    ) -> None:
        resolved.require_all()
        self.program, self.name = program, name
        self.plan = plan = program.plan(name, make)
        self.sizes = sizes = sizes_for(plan, resolved)
        with program.blaming_its_file():
            self.encode = make_encoder(program, plan, resolved, self._run_again)
            try:
                tables = self.static_tables(resolved, semiring)
            except ClosureTooLarge:
                self.name = f"{name} with knots"
                self.plan = plan = program.plan(self.name, lambda _: _with_knots(self.plan))
                tables = self.static_tables(resolved, semiring)
            self.sizes = sizes = sizes | numbered_sizes(plan, tables)
            self.bound = BoundPlan(plan, sizes, tables, live_steps(plan, sizes, tables), semiring)
            self.outputs = Outputs(plan, tables, resolved.types, on_deep_stack)
        self._executors: dict[str, Accumulator] = {}

    def static_tables(self, resolved: Resolved, semiring: Semiring) -> dict[int, Table]:
        return self.program.static_tables(self.plan, self.sizes, given_tables(self.plan, resolved), semiring)

    def run(
        self, calls: Sequence[Encoded], threads: int | None = None, backend: str = "auto"
    ) -> Sequence[dict[int, Table]]:
        """For each call, the returned tensors of the input stage. The static ones are in `bound.tables`."""
        if type(threads) is not int or threads < 1:
            threads = thread_count(threads)
        try:
            if type(backend) is str and (executor := self._executors.get(backend)):
                return executor.run(calls, threads)
            check_backend(backend)
            if not calls or not self.bound.live:
                self._check_weights(calls)
                return [{} for _ in calls]
            with self._choosing(calls, backend) as executor:
                return executor.run(calls, threads)
        except BadWeight as bad:
            raise self._in_users_words(bad, calls) from None

    def _run_again(self, call: Encoded) -> dict[int, Table]:
        """The encoder does not know the backend, so it uses native code only if some call has."""
        return self.run([call], 1, "native" if "native" in self._executors else "numpy")[0]

    def accumulate(self, calls: Sequence[Encoded], threads: int | None, backend: str, how: Accumulation) -> Accumulated:
        """Add up a derivative plan's kept tensors over the calls."""
        threads, backend = thread_count(threads), check_backend(backend)
        with self.locating(calls), self._choosing(calls, backend if calls and self.bound.live else "numpy") as executor:
            return executor.accumulate(calls, threads, how)

    @contextlib.contextmanager
    def _choosing(self, calls: Sequence[Encoded], backend: str) -> Iterator[Accumulator]:
        if backend != "auto":
            yield self.executor(backend)
        elif self._is_worth_native(calls):
            yield self._executors.setdefault("auto", self.executor("native"))
        else:
            start = time.perf_counter()
            yield self.executor("numpy")
            self.program.numpy_seconds[self.name, self.bound.semiring] += time.perf_counter() - start

    @contextlib.contextmanager
    def locating(self, calls: Sequence[Encoded]) -> Iterator[None]:
        """Say which entry an executor's `BadWeight` is."""
        try:
            yield
        except BadWeight as bad:
            raise self._in_users_words(bad, calls) from None

    def _check_weights(self, calls: Sequence[Encoded]) -> None:
        """What an executor would have done, if there were a step to run."""
        for row, call in enumerate(calls if row_tables(self.plan) else ()):
            for tensor, table in zip(row_tables(self.plan), call.tables):
                if first_fault(*table):
                    raise BadWeight(row, tensor)

    def _in_users_words(self, bad: BadWeight, calls: Sequence[Encoded]) -> BadRow:
        source, table = self.plan.tensors[bad.tensor].source, row_tables(self.plan).index(bad.tensor)
        assert isinstance(source, Given)
        index, fault = first_fault(*calls[bad.row].tables[table]) or ((), "the table changed while it was being read")
        place = self.encode.tables[source.parameter].place_of(source.variant, index) if index else []
        name = source.parameter
        where = f"in the input `{name}`: in its scores" if name in self.program.soft else f"in the table for `{name}`"
        where += f", at {place}" * bool(place)
        return BadRow(bad.row, DataError(f"{where}: {fault}"))

    def settle(self, calls: Sequence[Encoded], backend: str, passes: int = 1) -> str:
        """One executor for all of some calls, since the two round differently. Native code is made now, for workers."""
        if check_backend(backend) == "numpy" or not self.is_native(calls, backend, passes):
            return "numpy"
        self.program.code(self.name, self.bound.semiring)
        return "native"

    def take_options(self, inputs: dict[str, Any], backend: str) -> tuple[int | None, str]:
        """Take `threads` and `backend` out of a call's keywords, unless the program has inputs of those names."""
        names = self.encode.names
        threads = None if "threads" in names else inputs.pop("threads", None)
        return threads, backend if "backend" in names else inputs.pop("backend", backend)

    def is_native(self, calls: Sequence[Encoded], backend: str, passes: int = 1) -> bool:
        """Whether these calls are for native code, if they are to be run so many times."""
        if not self.bound.live:
            return False
        return backend == "native" or (backend == "auto" and self._is_worth_native(calls, passes))

    def finished(
        self, call: Encoded, threads: int | None
    ) -> AbstractContextManager[tuple[Workspace, dict[int, Table]]]:
        """Run one call natively, and hold on to its stores."""
        return cast("NativeExecutor", self.executor("native")).finished(call, thread_count(threads))

    def executor(self, backend: str) -> Accumulator:
        with compiling:
            if backend in self._executors:
                return self._executors[backend]
            if backend == "native":
                from perplc.engine.specialising import SpecialisingExecutor

                self._executors[backend] = SpecialisingExecutor(self.program, self.name, self.bound)
            else:
                self._executors[backend] = _OnNumpy(self.program, self.bound)
            return self._executors[backend]

    def _is_worth_native(self, calls: Sequence[Encoded], passes: int = 1) -> bool:
        if "native" in self._executors:
            return True
        if self.program.lacks_native:
            return False
        try:
            if self.program.stored_code(self.name, self.bound.semiring) or self._pays_for_compiling(calls, passes):
                self.executor("native")
        except NativeUnavailable as error:
            self.program.lacks_native = True
            warnings.warn(f"running on NumPy, since native code is not available: {error.args[0]}", stacklevel=2)
        return "native" in self._executors

    def _pays_for_compiling(self, calls: Sequence[Encoded], passes: int) -> bool:
        seconds = self.program.numpy_seconds[self.name, self.bound.semiring]
        for call in calls:
            if seconds <= COMPILE_SECONDS:
                seconds += passes * numpy_seconds(self.bound, call.lengths)
        return seconds > COMPILE_SECONDS


class _OnNumpy:
    def __init__(self, program: CompiledProgram, bound: BoundPlan) -> None:
        from perplc_runtime.numpy_executor import NumpyExecutor

        with program.blaming_its_file():
            self._program, self._executor = program, NumpyExecutor(bound)

    def run(self, calls: Sequence[Encoded], threads: int) -> Sequence[dict[int, Table]]:
        with self._program.blaming_its_file():
            return self._executor.run(calls, threads)

    def accumulate(self, calls: Sequence[Encoded], threads: int, how: Accumulation) -> Accumulated:
        with self._program.blaming_its_file():
            return self._executor.accumulate(calls, threads, how)


def _with_knots(plan: Plan) -> Plan:
    from perplc.planner.rescheduling import with_knots

    return on_deep_stack(lambda: with_knots(plan))


def sizes_for(plan: Plan, resolved: Resolved) -> dict[str, int]:
    """The model's sizes. Any other `Fin` type is of a row table that the plan adds, so each call has its own."""
    return dict.fromkeys(plan.interface.extents, LARGEST_SIZE) | resolved.types.sizes


def given_tables(plan: Plan, resolved: Resolved) -> dict[int, Table]:
    return {
        number: resolved.blocks[tensor.source.parameter][tensor.source.variant]
        for number, tensor in enumerate(plan.tensors)
        if isinstance(tensor.source, Given) and tensor.stage != "input"
    }


def numpy_seconds(bound: BoundPlan, lengths: Sequence[int]) -> float:
    """A rough estimate of one call on the NumPy executor, from the plan's cost."""
    from perplc_runtime.numpy_executor import chains

    plan = bound.plan

    def quantity(wanted: cost.Quantity) -> float:
        if isinstance(wanted.of, str):
            return TYPICAL_LENGTH if (size := bound.sizes[wanted.of]) == LARGEST_SIZE else size
        if wanted.kind == "length":
            return abs(lengths[wanted.of])
        return bound.tables[wanted.of].count_nonzero() if wanted.of in bound.tables else TYPICAL_LENGTH

    # The plan's time takes the dense side of every choice.
    sides = [(cost.evaluate(dense, quantity), cost.evaluate(sparse, quantity)) for dense, sparse in plan.choices]
    products = max(0, cost.evaluate(plan.time, quantity) - sum(dense for dense, _ in sides)) + sum(map(min, sides))
    points = cost.evaluate(plan.time, lambda wanted: quantity(wanted) if wanted.kind == "length" else 1)
    names = {affine.length(number): length for number, length in enumerate(lengths)}
    steps, are_long = 0, True
    for sweep in plan.sweeps:
        ends = [end.value.evaluate(names) // end.divisor for end in sweep.first + sweep.last]
        levels = 1 + max(ends, default=0) - min(ends, default=1)
        steps += levels * sum(step in bound.live for stage in sweep.stages for step in stage.steps)
        are_long &= levels <= 2 or (levels >= chains.FEWEST_LEVELS and not any(stage.knot for stage in sweep.stages))
    if are_long and cost.evaluate(plan.time, quantity) <= chains.PRODUCTS_PER_STEP * steps:
        return (steps + products) * SECONDS_PER_LISTED_PRODUCT
    per_product = SECONDS_PER_SOLVED_PRODUCT if bound.live_knots() else SECONDS_PER_PRODUCT
    return steps * SECONDS_PER_STEP + points * SECONDS_PER_POINT + products * per_product


def check_backend(backend: str) -> str:
    if not isinstance(backend, str) or backend not in get_args(Backend):
        raise DataError(f"the backend must be auto, native or numpy, not {quote(backend)}")
    return backend
