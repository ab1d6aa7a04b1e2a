"""Weights, derivatives and walks on specialised code. What no variant answers is left to the generic executor."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_ir.plan import row_tables
from perplc_runtime.binding.bound import Accumulated, Accumulation, BoundPlan, Effort, Encoded
from perplc_runtime.fused.calls import described
from perplc_runtime.fused.protocol import Walk
from perplc_runtime.fused.routine import MOST_SHARES, Answers, NeedsCheckpoints, Part, Routine, SumsLost, Work
from perplc_runtime.fused.tables import Unsuitable, with_tables
from perplc_runtime.fused.traces import Draws, Rows, Traces
from perplc_runtime.fused.variants import CodeFor, Variants
from perplc_runtime.inputs.stacks import TableStack, row_array
from perplc_runtime.native.batches import CheckFailed
from perplc_runtime.native.code import checked_mode
from perplc_runtime.native.masks import DERIVATIVE_MARGIN, WEIGHT_MARGIN
from perplc_runtime.support.errors import LimitError
from perplc_runtime.weights.table import Floats, Integers, Table

ENTRIES_AS_WORK = 100_000

Walked = tuple[Floats, Integers, Rows, Integers]
"""Each call's mantissa and exponent, all the traces, and the start and stop of each call's among them."""


class FusedExecutor:
    def __init__(self, bound: BoundPlan, code_for: CodeFor) -> None:
        self.bound, self.variants = bound, Variants(bound, code_for)
        self._row_tables, self._is_checked = tuple(row_tables(bound.plan)), checked_mode()
        self._walks: dict[Walk, bool] = {}

    def run(self, given: Sequence[Encoded], threads: int, effort: Effort) -> tuple[TableStack | None, Integers]:
        """The answers, if there are any, and which calls they lack."""
        lost, answers, parts = _all_lost(len(given)), None, list[Part]()
        if (calls := described(given, self._row_tables, None)) is None:
            return None, lost.nonzero()[0]

        def attempt(routine: Routine, work: Work) -> None:
            nonlocal answers, parts
            answers, parts = answers or _blank(lost, routine.entries, routine.may_mask), routine.parts
            routine.run(work, answers)

        try:
            left = self.variants.try_each(calls, lost, threads, effort, attempt)
        except LimitError:
            # The generic executor packs its charts more tightly, and names the call.
            left = lost.nonzero()[0]
        if answers is not None and answers.ceilings is not None:
            left = (lost | _may_need_masks(answers, WEIGHT_MARGIN)).nonzero()[0]
        if answers is None or len(left) == len(lost):
            return None, left
        self._check_written(answers.mantissas)
        return _stacked(answers, parts), left

    def accumulate(
        self, given: Sequence[Encoded], threads: int, how: Accumulation, effort: Effort
    ) -> Accumulated | None:
        """All the calls, or none. They are cut into shares by their own size, and not by the number of threads."""
        answers, sums = _blank(_all_lost(len(given)), 1, True), dict[int, Floats]()
        if (calls := described(given, self._row_tables, how)) is None:
            return None

        def attempt(routine: Routine, work: Work) -> None:
            shares = max(1, min(MOST_SHARES, int(effort.work / (1 + routine.size_of_sums / ENTRIES_AS_WORK))))
            selected = _selected(routine.results, how.place)
            try:
                packed = routine.run(Work(work.rows, work.groups, shares, work.threads, selected), answers)
            except (SumsLost, LimitError, NeedsCheckpoints) as error:
                answers.lost[:] = 1
                _clear(how)
                if isinstance(error, NeedsCheckpoints):
                    raise
                return
            for number, part in routine.unpacked(packed, self._shape) if packed is not None else ():
                sums[number] = sums[number] + part if number in sums else part

        left = self.variants.try_each(calls, answers.lost, threads, effort, attempt)
        if len(left) or np.count_nonzero(_may_need_masks(answers, DERIVATIVE_MARGIN)):
            _clear(how)
            return None
        self._check_written(answers.mantissas, *sums.values())
        tables = {number: Table(part.shape, part) for number, part in sums.items()}
        return Accumulated(answers.mantissas[:, 0], answers.exponents[:, 0], tables)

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
        calls = calls._replace(variant=calls.variant._replace(walk=walk))
        traces = Traces(walk, calls.rows.matrix[:, : calls.inputs], root, draws)
        answers = _blank(_all_lost(len(given)), math.prod(shape), True)

        def attempt(routine: Routine, work: Work) -> None:
            traces.next_attempt()
            try:
                routine.run(work._replace(traces=traces), answers)
            except NeedsCheckpoints:
                answers.lost[work.groups] = 1
                traces.drop_attempt()
                raise

        try:
            if len(self.variants.try_each(calls, answers.lost, threads, effort, attempt)):
                return None
        except LimitError:
            return None
        at_root: Any = (slice(None), *root)
        mantissas, exponents = (each.reshape(-1, *shape)[at_root] for each in answers[:2])
        own = answers._replace(mantissas=mantissas[:, None], exponents=exponents[:, None])
        if np.count_nonzero(_may_need_masks(own, WEIGHT_MARGIN)):
            return None
        self._check_written(mantissas)
        return mantissas, exponents, *traces.joined()

    def _has_tables_of(self, walk: Walk) -> bool:
        """A search may read a table that every step reads only in a product with others."""
        if walk not in self._walks:
            read, known = {tensor for search in walk.searches for tensor, _ in search.operands}, self.variants.tables
            try:
                self.variants.tables = with_tables(known, self.bound, read - known.weights.keys())
                self._walks[walk] = True
            except Unsuitable:
                self._walks[walk] = False
        return self._walks[walk]

    def _shape(self, tensor: int) -> list[int]:
        return [*map(self.bound.size, self.bound.plan.tensors[tensor].sizes)]

    def _check_written(self, *arrays: Floats) -> None:
        if self._is_checked and any(np.isnan(each).any() for each in arrays):
            raise CheckFailed("specialised code read memory that it had not written")


def _all_lost(count: int) -> Integers:
    (lost := np.empty(count, np.int64)).fill(1)
    return lost


def _blank(lost: Integers, width: int, may_mask: bool) -> Answers:
    if (ceilings := np.empty(len(lost)) if may_mask else None) is not None:
        ceilings.fill(-math.inf)
    return Answers(np.zeros((len(lost), width)), np.zeros((len(lost), width), np.int64), lost, ceilings)


@functools.lru_cache(64)
def _selected(results: tuple[tuple[int, tuple[int, ...]], ...], place: object) -> Integers:
    """Whether each entry of the results counts towards the weight."""
    return np.array([place in (None, (number, at)) for number, shape in results for at in np.ndindex(*shape)], np.int64)


def _may_need_masks(answers: Answers, margin: int) -> NDArray[np.bool_]:
    """The calls in which what was taken for 0 may be less than `margin` bits below some entry of a result."""
    assert answers.ceilings is not None
    if not np.count_nonzero(is_masked := answers.ceilings > -math.inf):
        return is_masked
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log2(answers.mantissas) + answers.exponents
    return is_masked & ~(logs >= answers.ceilings[:, None] + margin).all(axis=1)


def _clear(how: Accumulation) -> None:
    for into in how.into.values():
        for row in range(len(into.addresses)):
            row_array(into, row)[...] = 0


def _stacked(answers: Answers, parts: Sequence[Part]) -> TableStack:
    mantissas, exponents, vectors = answers.mantissas, answers.exponents, {}

    def tables(row: int) -> dict[int, Table]:
        return {
            number: Table(shape, mantissas[row, part].reshape(shape), exponents[row, part].reshape(shape))
            for number, shape, part in parts
        }

    for number, shape, part in parts:
        if part.stop == part.start + 1 and len(shape) <= 1:
            vectors[number] = mantissas[:, part], exponents[:, part.start]
        elif len(shape) == 1 and (common := _common_exponent(mantissas[:, part], exponents[:, part])) is not None:
            vectors[number] = mantissas[:, part], common
    return TableStack(len(mantissas), tables, vectors)


def _common_exponent(mantissas: Floats, exponents: Integers) -> Integers | None:
    """For each row, if all its weights but the zeros have the same. A zero's is 0."""
    common = exponents.min(axis=1, initial=0) + exponents.max(axis=1, initial=0)
    return common if ((exponents == common[:, None]) | (mantissas == 0)).all() else None
