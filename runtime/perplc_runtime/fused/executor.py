"""Run calls on specialised code: the fastest variant first, and a wider one for the calls that it loses.

Scaling by powers of two does not round, so a variant's range decides whether it answers and not what it answers. The
executor remembers which scaling was needed for calls of each size. The calls that no variant answers are returned to
the caller, for the generic executor.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc_ir.plan import read_columns, row_tables
from perplc_runtime.binding.bound import Accumulated, Accumulation, BoundPlan, Encoded
from perplc_runtime.fused.calls import Calls, described, in_order, shared_inputs
from perplc_runtime.fused.protocol import LARGEST_EXPONENT, SCALINGS, Sizes, Variant, Walk
from perplc_runtime.fused.routine import MOST_SHARES, Answers, NeedsCheckpoints, Routine, SumsLost, Work
from perplc_runtime.fused.tables import PlainTables, Unsuitable, with_tables
from perplc_runtime.fused.traces import Draws, Rows, Traces
from perplc_runtime.inputs.stacks import TableStack, row_array
from perplc_runtime.native.batches import CheckFailed
from perplc_runtime.native.code import NativeCode, checked_mode, host_target
from perplc_runtime.native.masks import DERIVATIVE_MARGIN, WEIGHT_MARGIN
from perplc_runtime.support.errors import LimitError
from perplc_runtime.weights.table import Floats, Integers, Table

MOST_STEPS, MOST_PRODUCTS = 160, 1 << 14
LARGEST_WITH_ZEROS = 4096
LONGEST_UNSCALED = 1024
"""A call whose lengths add up to more is not tried without exponents."""
WORTH_TRYING = 4
"""A scaling that loses more than one call in this many is skipped for later calls of their size."""
UNINTERRUPTED_WORK = 400
SHARED_WORK, SHARED_WORK_PER_POSITION = 5, 4e-3
"""What one call must have in all, and for each thread at each position, for threads to share it."""
ENTRIES_AS_WORK = 100_000

Walked = tuple[Floats, Integers, Rows, Integers]
"""Each call's mantissa and exponent, all the traces, and the start and stop of each call's among them."""

CodeFor = Callable[[Sizes, Variant, bool], NativeCode | None]
"""Gives None if it has no such code, and has been told not to compile."""


class Effort(NamedTuple):
    """`work` counts the times that the calls are worth a thread's while.

    If they must be `is_repeatable`, the order of additions does not depend on what has been run before.
    """

    work: float
    may_compile: bool = True
    is_repeatable: bool = False


class FusedExecutor:
    """`used` counts the calls that each variant has answered."""

    def __init__(self, bound: BoundPlan, code_for: CodeFor) -> None:
        _check_steps(bound)
        self.bound, self._code_for = bound, code_for
        read = {each.tensor for step in bound.live for each in bound.plan.steps[step].operands}
        self._tables = with_tables(PlainTables({}), bound, read)
        small = {n: table != 0 for n, table in self._tables.weights.items() if table.size <= LARGEST_WITH_ZEROS}
        self.sizes = Sizes(bound.live, bound.sizes, {n: mask for n, mask in small.items() if not mask.all()})
        self._columns, self._width = read_columns(bound.plan), host_target().lanes
        self._row_tables = row_tables(bound.plan)
        self._routines: dict[Variant, Routine | None] = {}
        self._walks: dict[Walk, bool] = {}
        self._first_scaling: dict[int, int] = {}
        self.used: dict[Variant, int] = {}

    def _routine(self, variant: Variant, effort: Effort) -> Routine | None:
        if variant not in self._routines:
            if (code := self._code_for(self.sizes, variant, effort.may_compile)) is None:
                return None
            self._routines[variant] = Routine(code, variant, self._tables) if code.image else None
        return self._routines[variant]

    def run(self, given: Sequence[Encoded], threads: int, effort: Effort) -> tuple[TableStack | None, Integers]:
        """The answers, if there are any, and which calls they lack."""
        lost, answers, results = np.ones(len(given), np.int64), None, []
        if (calls := described(given, self._row_tables, None)) is None:
            return None, lost.nonzero()[0]

        def attempt(routine: Routine, work: Work) -> None:
            nonlocal answers, results
            results = routine.results
            answers = answers or _blank(lost, sum(math.prod(shape) for _, shape in results))
            routine.run(work, answers)

        # At the limit on memory the generic executor takes over. It packs its charts more tightly, and names the call.
        with contextlib.suppress(LimitError):
            self._try_variants(calls, lost, threads, effort, attempt)
        if answers is None:
            return None, np.arange(len(given))
        lost |= _may_need_masks(answers, WEIGHT_MARGIN)
        return (None, np.arange(len(given))) if np.count_nonzero(lost) == len(lost) else _stacked(answers, results)

    def accumulate(
        self, given: Sequence[Encoded], threads: int, how: Accumulation, effort: Effort
    ) -> Accumulated | None:
        """All the calls, or none. They are cut into shares by their own size, and not by the number of threads."""
        answers, sums = _blank(np.ones(len(given), np.int64), 1), dict[int, Floats]()
        if (calls := described(given, self._row_tables, how)) is None:
            return None

        def attempt(routine: Routine, work: Work) -> None:
            entries = [(number, at) for number, shape in routine.results for at in np.ndindex(*shape)]
            selected = np.array([how.place in (None, entry) for entry in entries], np.int64)
            shares = max(1, min(MOST_SHARES, int(effort.work / (1 + routine.size_of_sums / ENTRIES_AS_WORK))))
            try:
                packed = routine.run(work._replace(shares=shares, selected=selected), answers)
            except (SumsLost, LimitError, NeedsCheckpoints) as error:
                answers.lost[:] = 1
                _clear(how)
                if isinstance(error, NeedsCheckpoints):
                    raise
                return
            for number, part in routine.unpacked(packed, self._shape) if packed is not None else ():
                sums[number] = sums[number] + part if number in sums else part

        self._try_variants(calls, answers.lost, threads, effort, attempt)
        if answers.lost.any() or _may_need_masks(answers, DERIVATIVE_MARGIN).any():
            _clear(how)
            return None
        _check_written(answers.mantissas, *sums.values())
        tables = {number: Table(part.shape, part) for number, part in sums.items()}
        return Accumulated(answers.mantissas[:, 0], answers.exponents[:, 0].astype(np.int64), tables)

    def walk(
        self,
        given: Sequence[Encoded],
        threads: int,
        walk: Walk,
        root: tuple[int, ...],
        draws: Draws | None,
        effort: Effort,
    ) -> Walked | None:
        """The best derivation or some samples of the root's entry at these indices, for all the calls or for none."""
        shape = self._shape(walk.root)
        if (calls := described(given, self._row_tables, None)) is None or not self._has_tables_of(walk):
            return None
        calls, traces = (
            calls._replace(variant=calls.variant._replace(walk=walk)),
            Traces(walk, calls.lengths, root, draws),
        )
        answers = _blank(np.ones(len(given), np.int64), math.prod(shape))

        def attempt(routine: Routine, work: Work) -> None:
            traces.next_attempt()
            try:
                routine.run(work._replace(traces=traces), answers)
            except NeedsCheckpoints:
                answers.lost[work.groups] = 1
                traces.drop_attempt()
                raise

        with contextlib.suppress(LimitError):
            self._try_variants(calls, answers.lost, threads, effort, attempt)
        at_root: Any = (slice(None), *root)
        mantissas, exponents = (each.reshape(-1, *shape)[at_root] for each in answers[:2])
        own = answers._replace(mantissas=mantissas[:, None], exponents=exponents[:, None])
        if answers.lost.any() or _may_need_masks(own, WEIGHT_MARGIN).any():
            return None
        _check_written(mantissas)
        if (np.abs(exponents := np.where(mantissas > 0, exponents, 0)) > LARGEST_EXPONENT).any():
            return None
        return mantissas, exponents.astype(np.int64), *traces.joined()

    def _has_tables_of(self, walk: Walk) -> bool:
        """A search may read a table that every step reads only in a product with others."""
        if walk not in self._walks:
            read = {tensor for search in walk.searches for tensor, _ in search.operands}
            try:
                self._tables = with_tables(self._tables, self.bound, read - self._tables.weights.keys())
                self._walks[walk] = True
            except Unsuitable:
                self._walks[walk] = False
        return self._walks[walk]

    def _shape(self, tensor: int) -> list[int]:
        return [*map(self.bound.size, self.bound.plan.tensors[tensor].sizes)]

    def _try_variants(
        self, calls: Calls, lost: Integers, threads: int, effort: Effort, attempt: Callable[[Routine, Work], None]
    ) -> None:
        """Attempt the calls that are still `lost` on ever wider code."""
        size, left = sum(int(np.maximum.reduce(np.abs(each))) for each in calls.lengths.T), lost.nonzero()[0]
        memory = {} if effort.is_repeatable else self._first_scaling
        first = memory.get(size.bit_length(), int(size > LONGEST_UNSCALED))
        shares = max(1, min(MOST_SHARES, int(effort.work))) if threads > 1 else 1
        sharers = min(threads, int(effort.work / len(lost) / (SHARED_WORK_PER_POSITION * max(size, 1))))
        is_shared = len(lost) < sharers and effort.work > SHARED_WORK * len(lost)
        base = calls.variant._replace(has_masks=self._tables.mask > -math.inf, in_threads=is_shared)
        for place in range(first, len(SCALINGS)):
            while found := self._routine_for(calls, base._replace(scaling=SCALINGS[place]), left, effort):
                routine, groups = found
                count = sharers if routine.variant.in_threads else _threads(threads, shares, effort)
                try:
                    attempt(routine, Work(calls.rows, groups, shares, count))
                    break
                except NeedsCheckpoints:
                    base, effort = base._replace(checkpoints=True, in_threads=False), effort._replace(may_compile=True)
            if not found:
                continue
            before, left = len(left), lost.nonzero()[0]
            self.used[routine.variant] = self.used.get(routine.variant, 0) + max(0, before - len(left))
            if not len(left):
                return
            if WORTH_TRYING * len(left) > len(lost) and place + 1 < len(SCALINGS):
                memory[size.bit_length()] = place + 1
        # Calls that no scaling suits may be at fault themselves, which says nothing of the next ones.
        memory.pop(size.bit_length(), None)

    def _routine_for(
        self, calls: Calls, variant: Variant, left: Integers, effort: Effort
    ) -> tuple[Routine, Integers] | None:
        """The code for one scaling, and the calls in its groups."""
        width, groups = self._width, None
        if len(left) >= width and not variant.checkpoints:
            columns = variant.walk.columns if variant.walk else self._columns
            shared = shared_inputs(calls, [number for number, _ in columns])
            across = variant._replace(across_rows=True, shared=shared, in_threads=False)
            if (may_cross := self._routines.get(across, True)) or effort.work > 1 or effort.is_repeatable:
                left, groups = in_order(calls, left, width)
            if may_cross and groups is not None and (routine := self._routine(across, effort)):
                return routine, groups
        routine = self._routine(variant, effort) or self._routine(variant._replace(in_threads=False), effort)
        return None if routine is None else (routine, left)


def _check_steps(bound: BoundPlan) -> None:
    """These are known before any table is made dense."""
    if len(bound.live) > MOST_STEPS:
        raise Unsuitable("it has too many steps")
    if any(
        stage.knot and not stage.scan and bound.live.intersection(stage.steps)
        for sweep in bound.plan.sweeps
        for stage in sweep.stages
    ):
        raise Unsuitable("a stage needs the solver")
    if any(math.prod(bound.size(size) for _, size in bound.plan.steps[k].symbols) > MOST_PRODUCTS for k in bound.live):
        raise Unsuitable("a step has too many products")


def _threads(threads: int, shares: int, effort: Effort) -> int | None:
    """None for work that the caller's own thread does, since nobody would interrupt it."""
    return threads if (threads > 1 and shares > 1) or effort.work > UNINTERRUPTED_WORK else None


def _may_need_masks(answers: Answers, margin: int) -> NDArray[np.bool_]:
    """The calls in which what was taken for 0 may be less than `margin` bits below some entry of a result."""
    if not np.count_nonzero(is_masked := answers.ceilings > -math.inf):
        return is_masked
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log2(answers.mantissas) + answers.exponents
    return is_masked & ~(logs >= answers.ceilings[:, None] + margin).all(axis=1)


def _blank(lost: Integers, width: int) -> Answers:
    return Answers(np.zeros((len(lost), width)), np.zeros((len(lost), width)), lost, np.full(len(lost), -math.inf))


def _clear(how: Accumulation) -> None:
    for into in how.into.values():
        for row in range(len(into.addresses)):
            row_array(into, row)[...] = 0


def _check_written(*arrays: Floats) -> None:
    if checked_mode() and any(np.isnan(each).any() for each in arrays):
        raise CheckFailed("specialised code read memory that it had not written")


def _stacked(answers: Answers, results: Sequence[tuple[int, tuple[int, ...]]]) -> tuple[TableStack, Integers]:
    mantissas, lost = answers.mantissas, answers.lost != 0
    _check_written(mantissas)
    if is_scaled := bool(np.count_nonzero(answers.exponents)):
        powers = np.where((mantissas > 0) & ~lost[:, None], answers.exponents, 0)
        exponents, lost = powers.astype(np.int64), lost | (np.abs(powers) > LARGEST_EXPONENT).any(axis=1)
    else:
        exponents = answers.exponents.view(np.int64)
    parts, start = {}, 0
    for number, shape in results:
        parts[number] = shape, slice(start, start := start + math.prod(shape))

    def tables(row: int) -> dict[int, Table]:
        return {
            number: Table(shape, mantissas[row, part].reshape(shape), exponents[row, part].reshape(shape))
            for number, (shape, part) in parts.items()
        }

    vectors = {}
    for number, (shape, part) in parts.items():
        if len(shape) <= 1 and part.stop > part.start and (not is_scaled or part.stop == part.start + 1):
            vectors[number] = mantissas[:, part], exponents[:, part.start]
            continue
        common = np.where(mantissas[:, part] > 0, exponents[:, part], -(1 << 62)).max(axis=1, initial=-(1 << 62))
        if len(shape) <= 1 and ((exponents[:, part] == common[:, None]) | (mantissas[:, part] == 0)).all():
            vectors[number] = mantissas[:, part], np.where(common > -(1 << 62), common, 0)
    return TableStack(len(mantissas), tables, vectors), lost.nonzero()[0]
