"""Choose the variants of specialised code that some calls are tried on: the fastest first, and then wider ones.

Scaling by powers of two does not round, so a variant's range decides whether it answers and not what it answers. Which
scaling was needed is remembered for calls of each size.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from perplc_ir.plan import read_columns
from perplc_runtime.binding.bound import BoundPlan, Effort
from perplc_runtime.fused.calls import Calls, in_order, shared_inputs
from perplc_runtime.fused.protocol import SCALINGS, Sizes, Variant
from perplc_runtime.fused.routine import MOST_SHARES, NeedsCheckpoints, Routine, Work
from perplc_runtime.fused.tables import PlainTables, Unsuitable, with_tables
from perplc_runtime.native.code import NativeCode, host_target
from perplc_runtime.weights.table import Integers

MOST_STEPS, MOST_PRODUCTS = 160, 1 << 14
LARGEST_WITH_ZEROS = 4096
LONGEST_UNSCALED = 1024
"""A call whose lengths add up to more is not tried without exponents."""
WORTH_TRYING = 4
"""A scaling that loses more than one call in this many is skipped for later calls of their size."""
UNINTERRUPTED_WORK = 400
"""Nobody would interrupt less, so the caller's own thread may do it."""
SHARED_WORK, SHARED_WORK_PER_POSITION = 5, 4e-3
"""What one call must have in all, and for each thread at each position, for threads to share it."""

CodeFor = Callable[[Sizes, Variant, bool], NativeCode | None]
"""Gives None if it has no such code, and has been told not to compile."""


class Variants:
    """Those of one bound plan. `used` counts the calls that each has answered."""

    def __init__(self, bound: BoundPlan, code_for: CodeFor) -> None:
        _check_steps(bound)
        read = {each.tensor for step in bound.live for each in bound.plan.steps[step].operands}
        self.tables, self._code_for = with_tables(PlainTables({}), bound, read), code_for
        small = {n: table != 0 for n, table in self.tables.weights.items() if table.size <= LARGEST_WITH_ZEROS}
        self.sizes = Sizes(bound.live, bound.sizes, {n: mask for n, mask in small.items() if not mask.all()})
        self._columns, self._width = read_columns(bound.plan), host_target().lanes
        self._routines: dict[Variant, Routine | None] = {}
        self._first_scaling: dict[int, int] = {}
        self.used: dict[Variant, int] = {}

    def try_each(
        self, calls: Calls, lost: Integers, threads: int, effort: Effort, attempt: Callable[[Routine, Work], None]
    ) -> Integers:
        """Attempt the calls that are still `lost`, as all are at first, on ever wider code. Give those left."""
        (matrix, least, most, _), left, size = calls.rows, np.arange(len(lost)), 0
        for place in range(calls.inputs):
            size += max(most[place], -least[place])
        memory = {} if effort.is_repeatable else self._first_scaling
        shares = max(1, min(MOST_SHARES, int(effort.work))) if threads > 1 else 1
        count = threads if shares > 1 or effort.work > UNINTERRUPTED_WORK else None
        sharers = min(threads, int(effort.work / len(lost) / (SHARED_WORK_PER_POSITION * max(size, 1))))
        base, is_shared = calls.variant, len(lost) < sharers and effort.work > SHARED_WORK * len(lost)
        if is_shared or self.tables.mask > -math.inf:
            base = base._replace(has_masks=self.tables.mask > -math.inf, in_threads=is_shared)
        for place in range(memory.get(size.bit_length(), int(size > LONGEST_UNSCALED)), len(SCALINGS)):
            while found := self._routine_for(calls, _with(base, scaling=SCALINGS[place]), left, effort):
                routine, groups = found
                try:
                    attempt(routine, Work(matrix, groups, shares, sharers if routine.variant.in_threads else count))
                    break
                except NeedsCheckpoints:
                    base, effort = base._replace(checkpoints=True, in_threads=False), effort._replace(may_compile=True)
            if not found:
                continue
            before, left = len(left), lost.nonzero()[0]
            self.used[routine.variant] = self.used.get(routine.variant, 0) + max(0, before - len(left))
            if not len(left):
                return left
            if WORTH_TRYING * len(left) > len(lost) and place + 1 < len(SCALINGS):
                memory[size.bit_length()] = place + 1
        # Calls that no scaling suits may be at fault themselves, which says nothing of the next ones.
        memory.pop(size.bit_length(), None)
        return left

    def _routine_for(
        self, calls: Calls, variant: Variant, left: Integers, effort: Effort
    ) -> tuple[Routine, Integers] | None:
        """The code for one scaling, and the calls in its groups."""
        width, groups = self._width, None
        if len(left) >= width and not variant.checkpoints:
            shared = shared_inputs(calls, variant.walk.columns if variant.walk else self._columns)
            across = _with(variant, across_rows=True, shared=shared, in_threads=False)
            if (may_cross := self._routines.get(across, True)) or effort.work > 1 or effort.is_repeatable:
                left, groups = in_order(calls, left, width)
            if may_cross and groups is not None and (routine := self._routine(across, effort)):
                return routine, groups
        routine = self._routine(variant, effort) or self._routine(_with(variant, in_threads=False), effort)
        return None if routine is None else (routine, left)

    def _routine(self, variant: Variant, effort: Effort) -> Routine | None:
        if variant not in self._routines:
            if (code := self._code_for(self.sizes, variant, effort.may_compile)) is None:
                return None
            self._routines[variant] = Routine(code, variant, self.tables) if code.image else None
        return self._routines[variant]


_with = functools.lru_cache(256)(Variant._replace)


def _check_steps(bound: BoundPlan) -> None:
    """These are known before any table is made dense."""
    if len(bound.live) > MOST_STEPS:
        raise Unsuitable("it has too many steps")
    if not all(stage.scan for stage in bound.live_knots()):
        raise Unsuitable("a stage needs the solver")
    if any(math.prod(bound.size(size) for _, size in bound.plan.steps[k].symbols) > MOST_PRODUCTS for k in bound.live):
        raise Unsuitable("a step has too many products")
