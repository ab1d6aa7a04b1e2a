"""The native executor, which moves from generic code to specialised code once that pays for compiling it.

Specialised code depends on the sizes of a model's types and the zeros of its small tables, and is cached by those. It
is compiled when the time that generic code has taken on the plan, and is about to take, passes what compiling takes; or
at first need, after `Kernel.build`. A small job never imports the generator.
"""

from __future__ import annotations

import functools
import json
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

import perplc_runtime
from perplc.engine.program import Program, compiling
from perplc.versions import host_version
from perplc_ir import cost, plan_json
from perplc_runtime.binding.bound import BadWeight, BoundPlan, Encoded
from perplc_runtime.inputs.stacks import CallStack
from perplc_runtime.native import NativeCode, NativeExecutor, checked_mode, host_target
from perplc_runtime.support import cache
from perplc_runtime.weights.table import Table

if TYPE_CHECKING:
    from perplc_runtime.fused.executor import FusedExecutor
    from perplc_runtime.fused.protocol import Sizes, Variant

COMPILE_SECONDS = 0.5
SECONDS_PER_POINT, SECONDS_PER_PRODUCT, SECONDS_PER_POSITION = 1e-9, 1e-10, 5e-8
"""What generic code takes, roughly."""
LONG_SECONDS = 2e-3
"""Work that generic code would take this long over is worth starting threads for."""
SHORT_CALL = 32


@dataclass
class _History:
    """What all the models of one plan share. `seconds` is the generic time that has not been spent on compiling."""

    seconds: float = 0.0
    is_started: bool = False
    codes: dict[tuple[str, Variant], NativeCode] = field(default_factory=dict)


class SpecialisingExecutor(NativeExecutor):
    def __init__(self, program: Program, name: str, bound: BoundPlan) -> None:
        super().__init__(program.code(name, bound.semiring), bound)
        self._owner, self._model = program, bound
        self._history = program.cached(("specialised", name, bound.semiring), _History)
        self._expected = 0.0

    def run(self, calls: Sequence[Encoded], threads: int) -> Sequence[dict[int, Table]]:
        self._expected = expected = generic_seconds(self._model, calls)
        if not (self._is_due() or self._history.is_started) or self.fused is None or not calls:
            return self._on_generic(calls, threads)
        found, left = self.fused.run(calls, threads, expected > LONG_SECONDS)
        if found is None:
            return self._on_generic(calls, threads)
        if not len(left):
            return found
        rows = left.tolist()
        try:
            rest = self._on_generic(
                calls.take(left) if isinstance(calls, CallStack) else [calls[k] for k in rows], threads
            )
        except BadWeight as error:
            raise BadWeight(rows[error.row], error.tensor) from None
        others = dict(zip(rows, rest))
        return [others[row] if row in others else found[row] for row in range(len(calls))]

    @functools.cached_property
    def fused(self) -> FusedExecutor | None:
        from perplc_runtime.fused.executor import FusedExecutor, Unsuitable

        self._history.is_started = True
        try:
            is_suitable = self._model.semiring == "sum" and self._model.live and not self._owner.is_suspect
            return FusedExecutor(self._model, self._code_for) if is_suitable else None
        except Unsuitable:
            return None

    def _on_generic(self, calls: Sequence[Encoded], threads: int) -> Sequence[dict[int, Table]]:
        start = time.perf_counter()
        found = super().run(calls, threads)
        self._history.seconds += time.perf_counter() - start
        return found

    def _is_due(self, share: float = 0.05) -> bool:
        """Whether the work is worth this share of a compilation. Looking in the cache takes about a twentieth."""
        return (
            getattr(self._owner, "is_eager", False) or self._history.seconds + self._expected > share * COMPILE_SECONDS
        )

    def _code_for(self, sizes: Sizes, variant: Variant) -> NativeCode | None:
        codes, key = self._history.codes, (sizes.key(), variant)
        if key in codes:
            return codes[key]
        with compiling:
            name = cache.key("fused", _generator_version(), self._plan_text, repr(key))
            if (stored := cache.get(name)) is not None:
                metadata, _, image = stored.partition(b"\n")
                codes[key] = NativeCode(image, host_target(), json.loads(metadata))
            elif self._is_due(1.0):
                from perplc.codegen.fused.build import compile_fused

                codes[key] = code = compile_fused(self._model.plan, sizes, variant, host_target(), checked_mode())
                cache.put(name, json.dumps(code.metadata).encode() + b"\n" + code.image)
                self._history.seconds = max(0.0, self._history.seconds - COMPILE_SECONDS * bool(code.image))
        return codes.get(key)

    @functools.cached_property
    def _plan_text(self) -> str:
        return plan_json.dumps(self._model.plan)


def generic_seconds(bound: BoundPlan, calls: Sequence[Encoded]) -> float:
    """A rough estimate, from the plan's cost. One short call counts as nothing, which spares it the arithmetic."""
    if not calls or (len(calls) == 1 and sum(map(abs, calls[0].lengths)) <= SHORT_CALL):
        return 0.0
    lengths = np.abs(calls.lengths if isinstance(calls, CallStack) else np.array([each.lengths for each in calls]))
    columns, seconds = lengths.T.astype(float), SECONDS_PER_POSITION * float(lengths.sum())
    for coefficient, factors in bound.plan.time:
        points, products = np.full(len(lengths), coefficient), 1.0
        for factor in factors:
            if factor.kind == "length":
                points = points * columns[int(factor.of)]
            else:
                products *= _size(bound, factor)
        seconds += float(points.sum()) * (SECONDS_PER_POINT + SECONDS_PER_PRODUCT * products)
    return seconds


def _size(bound: BoundPlan, quantity: cost.Quantity) -> int:
    return bound.sizes.get(quantity.of, 1) if isinstance(quantity.of, str) else 1


@functools.cache
def _generator_version() -> str:
    here, runtime = os.path.dirname(os.path.dirname(__file__)), os.path.dirname(perplc_runtime.__file__)
    return host_version() + cache.code_version(os.path.join(here, "codegen", "fused"), os.path.join(runtime, "fused"))
