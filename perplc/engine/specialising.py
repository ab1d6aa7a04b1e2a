"""The native executor, which moves from generic code to specialised code once that pays for compiling it.

Specialised code depends on the sizes of a model's types and the zeros of its small tables, and is cached by those. It
is compiled when the time that generic code has taken on the plan, and is about to take, passes what compiling takes; or
at first need, after `Kernel.build`. A small job never imports the generator.
"""

from __future__ import annotations

import functools
import json
import math
import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

import perplc_runtime
from perplc.engine.program import PLAN_FAULTS, CompiledProgram, compiling
from perplc.versions import host_version
from perplc_ir import cost, plan_json
from perplc_ir.affine import Loop
from perplc_ir.nodes import dataclass
from perplc_runtime.binding.bound import Accumulated, Accumulation, BadWeight, BoundPlan, Effort, Encoded
from perplc_runtime.inputs import routines
from perplc_runtime.inputs.stacks import CallStack
from perplc_runtime.native import NativeCode, NativeExecutor, checked_mode, host_target
from perplc_runtime.native.code import load_object
from perplc_runtime.native.questions import static_weight
from perplc_runtime.support import cache
from perplc_runtime.weights.table import Table

if TYPE_CHECKING:
    from perplc_runtime.fused.executor import FusedExecutor, Walked
    from perplc_runtime.fused.protocol import Sizes, Variant, Walk
    from perplc_runtime.fused.traces import Draws

T = TypeVar("T")

COMPILE_SECONDS = 0.5
LOOKUP_SECONDS = COMPILE_SECONDS / 20
"""Looking for code in the cache takes this long, with its imports."""
SECONDS_PER_PRODUCT, SECONDS_PER_POSITION = 1e-10, 1e-7
SECONDS_PER_SPLIT, SECONDS_PER_CELL, SECONDS_PER_SOLVED_CELL = 1e-9, 8e-9, 3e-8
"""What generic code takes, roughly. A point of a step's loops is a split point in a chart, and otherwise a cell."""
SHORT_SECONDS, LONG_SECONDS = 3e-5, 1e-2
"""Work that generic code does in less than the first is left to it. More than the second is worth starting threads."""
ALIKE = 2
"""If no call is this many times as long as the average, the average stands for them all."""
USUAL_PASSES = 50
WALK_OVER_WEIGHT = 2
MOST_REMEMBERED = 4096


@dataclass
class _History:
    """What all the models of one plan share. `seconds` is the generic time that has not been spent on compiling."""

    seconds: float = 0.0
    is_started: bool = False
    codes: dict[tuple[str, Variant], NativeCode | None] = field(default_factory=dict)


class SpecialisingExecutor(NativeExecutor):
    """Once specialised code has had no answer, generic code runs for `_wait` seconds before it is asked again."""

    def __init__(self, program: CompiledProgram, name: str, bound: BoundPlan) -> None:
        super().__init__(program.code(name, bound.semiring), bound)
        self._owner, self._history = program, program.cached(("specialised", name, bound.semiring), _History)
        self._wait, self._cost = 0.0, _generic_cost(bound)
        self._seconds: dict[tuple[int, ...], float] = {}

    def _expected(self, calls: Sequence[Encoded]) -> float:
        if len(calls) != 1:
            return _generic_seconds(self._cost, calls)
        if (seconds := self._seconds.get(lengths := calls[0].lengths)) is None:
            self._seconds = self._seconds if len(self._seconds) < MOST_REMEMBERED else {}
            seconds = self._seconds[lengths] = _generic_seconds(self._cost, calls)
        return seconds

    def run(self, calls: Sequence[Encoded], threads: int) -> Sequence[dict[int, Table]]:
        expected = self._expected(calls)
        if expected < SHORT_SECONDS:
            self._history.seconds += SHORT_SECONDS
            return super().run(calls, threads)
        if self.bound.semiring != "sum" or not self._is_worth_trying(expected) or self.fused is None:
            return self._timed(super().run, calls, threads)
        found, left = self.fused.run(calls, threads, self._effort(expected))
        if found is None:
            self._wait = LOOKUP_SECONDS
            return self._timed(super().run, calls, threads)
        if not len(left):
            return found
        rows = left.tolist()
        rest = calls.take(left) if isinstance(calls, CallStack) else [calls[row] for row in rows]
        try:
            others = dict(zip(rows, self._timed(super().run, rest, threads)))
        except BadWeight as error:
            raise BadWeight(rows[error.row], error.tensor) from None
        return [others[row] if row in others else found[row] for row in range(len(calls))]

    def accumulate(self, calls: Sequence[Encoded], threads: int, how: Accumulation) -> Accumulated:
        expected, is_pinned = self._expected(calls), how.specialised is not None
        is_wanted = calls and how.specialised if is_pinned else self._is_worth_trying(expected)
        if is_wanted and self.fused is not None and not static_weight(self.bound, how.place)[0]:
            if (found := self.fused.accumulate(calls, threads, how, self._effort(expected, is_pinned))) is not None:
                return found
            self._wait = LOOKUP_SECONDS
        return self._timed(super().accumulate, calls, threads, how)

    def walk(
        self,
        calls: Sequence[Encoded],
        threads: int,
        walk: Callable[[], Walk | None],
        root: tuple[int, ...],
        draws: Draws | None,
    ) -> Walked | None:
        """The derivations, or None if they are for generic code. The time that that will take is counted now."""
        expected, found = WALK_OVER_WEIGHT * self._expected(calls), None
        if self._is_worth_trying(expected) and self.fused is not None and (searches := walk()) is not None:
            found = self.fused.walk(calls, threads, searches, root, draws, self._effort(expected))
            self._wait = 0.0 if found else LOOKUP_SECONDS
        if found is None:
            self._history.seconds += expected
            self._wait -= expected
        return found

    @functools.cached_property
    def fused(self) -> FusedExecutor | None:
        from perplc_runtime.fused.executor import FusedExecutor
        from perplc_runtime.fused.tables import Unsuitable

        self._history.is_started = True
        try:
            is_suitable = self.bound.live and not self._owner.is_suspect
            return FusedExecutor(self.bound, self._code_for) if is_suitable else None
        except Unsuitable:
            return None

    def _is_worth_trying(self, expected: float) -> bool:
        if expected < SHORT_SECONDS or expected < self._wait:
            return False
        return self._history.is_started or self._owner.is_eager or self._history.seconds + expected > LOOKUP_SECONDS

    def _effort(self, expected: float, is_pinned: bool = False) -> Effort:
        may_compile = is_pinned or self._owner.is_eager or self._history.seconds + expected > COMPILE_SECONDS
        return Effort(expected / LONG_SECONDS, may_compile, is_pinned)

    def _timed(self, run: Callable[..., T], *arguments: object) -> T:
        start = time.perf_counter()
        found = run(*arguments)
        seconds = time.perf_counter() - start
        self._history.seconds += seconds
        self._wait -= seconds
        return found

    def _code_for(self, sizes: Sizes, variant: Variant, may_compile: bool) -> NativeCode | None:
        codes, key = self._history.codes, (sizes.key(), variant)
        if codes.get(key) or (key in codes and not may_compile):
            return codes[key]
        with compiling:
            name = cache.key("fused", _generator_version(), self._plan_text, repr(key))
            if (stored := cache.get(name)) is not None:
                metadata, _, image = stored.partition(b"\n")
                codes[key] = NativeCode(image, host_target(), json.loads(metadata))
            elif may_compile:
                codes[key] = self._compiled(sizes, variant, name)
            if codes.get(key):
                load_batch_routines(may_compile)
        return codes.setdefault(key)

    def _compiled(self, sizes: Sizes, variant: Variant, name: str) -> NativeCode:
        """A fault of the generator need not end a long job, since generic code gives the same answers."""
        from perplc.codegen.fused.build import compile_fused

        try:
            code = compile_fused(self.bound.plan, sizes, variant, host_target(), checked_mode())
        except (*PLAN_FAULTS, RuntimeError) as error:
            if checked_mode():
                raise
            warnings.warn(
                f"running on slower code, because of a fault in perplc's code generator: {error!r}", stacklevel=1
            )
            return NativeCode(b"", host_target(), {})
        cache.put(name, json.dumps(code.metadata).encode() + b"\n" + code.image)
        self._history.seconds = max(0.0, self._history.seconds - COMPILE_SECONDS * bool(code.image))
        return code

    @functools.cached_property
    def _plan_text(self) -> str:
        return plan_json.dumps(self.bound.plan)


def load_batch_routines(may_compile: bool) -> None:
    if routines.loaded or not routines.HAS_USUAL_LAYOUT:
        return
    name = cache.key("routines", _generator_version(), str(routines.DATA))
    if (image := cache.get(name)) is None and may_compile:
        from perplc.codegen.fused.build import compile_batch_routines

        cache.put(name, image := compile_batch_routines(host_target()))
    if image:
        routines.install(load_object(image, [routines.PREFIX + each for each in routines.Routines._fields]))


def is_worth_specialising(bound: BoundPlan, calls: Sequence[Encoded]) -> bool:
    """For work that runs these calls again and again. The answer depends on nothing else, so runs can be repeated."""
    return USUAL_PASSES * _generic_seconds(_generic_cost(bound), calls) > COMPILE_SECONDS


def _generic_cost(bound: BoundPlan) -> cost.Polynomial:
    """A rough estimate of a call's seconds on generic code, in terms of its lengths."""
    inputs, per_point = range(len(bound.plan.interface.inputs)), _seconds_per_point(bound)
    monomials = [cost.Monomial(SECONDS_PER_POSITION, (cost.Quantity("length", number),)) for number in inputs]
    for points, factors in bound.plan.time:
        products = math.prod(bound.sizes.get(str(of), 1) for kind, of in factors if kind == "size")
        lengths = tuple(each for each in factors if each.kind == "length")
        monomials.append(cost.Monomial(points * (per_point + SECONDS_PER_PRODUCT * products), lengths))
    return cost.total(monomials)


def _generic_seconds(seconds: cost.Polynomial, calls: Sequence[Encoded]) -> float:
    def at(lengths: Sequence[Any]) -> float:
        return cost.evaluate(seconds, lambda wanted: lengths[int(wanted.of)])

    if len(calls) <= 1:
        return sum(at([abs(float(each)) for each in call.lengths]) for call in calls)
    if isinstance(calls, CallStack):
        (_, least, most, total), lengths, means = calls.rows, calls.lengths, []
        for place in range(lengths.shape[1]):
            means.append(abs(total[place]) / len(lengths))
            if max(most[place], -least[place]) > ALIKE * means[-1]:
                break
        else:
            return len(lengths) * at(means)
    else:
        lengths = np.array([call.lengths for call in calls])
    return float(np.sum(at([*np.abs(np.ascontiguousarray(lengths.T, float))]) * np.ones(len(lengths))))


def _seconds_per_point(bound: BoundPlan) -> float:
    if bound.live_knots():
        return SECONDS_PER_SOLVED_CELL
    nests = ((step.cells, step.sums) for step in map(bound.plan.steps.__getitem__, bound.live) if step.sums)
    return (
        SECONDS_PER_SPLIT if any(all(Loop in map(type, nest) for nest in both) for both in nests) else SECONDS_PER_CELL
    )


@functools.cache
def _generator_version() -> str:
    here, runtime = os.path.dirname(os.path.dirname(__file__)), os.path.dirname(perplc_runtime.__file__)
    return host_version() + cache.code_version(os.path.join(here, "codegen", "fused"), os.path.join(runtime, "fused"))
