"""Run calls on specialised code: the fastest variant first, and a wider one for the calls that it loses.

Scaling by powers of two does not round, so a variant's range decides whether it answers and not what it answers. The
executor remembers which scaling was needed for calls of each size. The calls that no variant answers are returned to
the caller, for the generic executor.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from perplc_ir.plan import read_columns, row_tables
from perplc_runtime.binding.bound import Accumulated, Accumulation, BoundPlan, Encoded
from perplc_runtime.fused import protocol
from perplc_runtime.fused.calls import Calls, described, in_order, shared_inputs
from perplc_runtime.fused.protocol import SCALINGS, Sizes, Variant, Walk
from perplc_runtime.fused.routine import MOST_SHARES, Answers, Routine, SumsLost, Work
from perplc_runtime.fused.traces import Rows, Traces
from perplc_runtime.inputs.stacks import TableStack, row_array
from perplc_runtime.native.batches import CheckFailed
from perplc_runtime.native.code import NativeCode, checked_mode, host_target
from perplc_runtime.support.errors import LimitError
from perplc_runtime.weights.table import Floats, Integers, Table

LARGEST_TABLE = 1 << 24
LARGEST_MASK = 4096
LONGEST_UNSCALED = 1024
"""A call whose lengths add up to more is not tried without exponents."""
UNINTERRUPTED_WORK = 50
ENTRIES_AS_WORK = 100_000
LARGEST_EXPONENT = 2.0**47

Walked = tuple[Floats, Integers, Rows, Integers]
"""Each call's mantissa and exponent, all the traces, and each call's start and stop among them."""

CodeFor = Callable[[Sizes, Variant, bool], NativeCode | None]
"""Gives None if it has no such code, and has been told not to compile."""


class Effort(NamedTuple):
    """`work` counts the times that the calls are worth a thread's while.

    If they must be `is_repeatable`, the order of additions does not depend on what has been run before.
    """

    work: float
    may_compile: bool = True
    is_repeatable: bool = False


class Unsuitable(Exception):
    """A table is too large, or holds a weight that specialised code cannot take."""


class FusedExecutor:
    """`used` counts the calls that each variant has answered."""

    def __init__(self, bound: BoundPlan, code_for: CodeFor) -> None:
        self.bound, self._code_for = bound, code_for
        self._tables = _plain_tables(
            bound, {each.tensor for step in bound.live for each in bound.plan.steps[step].operands}
        )
        self._largest = max([1.0, *(float(table.max(initial=0)) for table in self._tables.values())])
        small = {number: table != 0 for number, table in self._tables.items() if table.size <= LARGEST_MASK}
        self.sizes = Sizes(bound.live, bound.sizes, {n: mask for n, mask in small.items() if not mask.all()})
        self._columns = read_columns(bound.plan)
        self._row_tables = row_tables(bound.plan)
        self._routines: dict[Variant, Routine | None] = {}
        self._walks: dict[Walk, bool] = {}
        self._first_scaling: dict[int, int] = {}
        self.used: dict[Variant, int] = {}

    def _routine(self, variant: Variant, effort: Effort) -> Routine | None:
        if variant not in self._routines:
            if (code := self._code_for(self.sizes, variant, effort.may_compile)) is None:
                return None
            self._routines[variant] = Routine(code, self._tables, self._largest) if code.image else None
        return self._routines[variant]

    def run(self, given: Sequence[Encoded], threads: int, effort: Effort) -> tuple[TableStack | None, Integers]:
        """The answers, if there are any, and which calls they lack."""
        lost, answers, results = np.ones(len(given), np.int64), None, []
        if (calls := described(given, self._row_tables, None)) is None:
            return None, lost.nonzero()[0]
        shares = max(1, min(MOST_SHARES, int(effort.work))) if threads > 1 else 1
        for routine, groups in self._attempts(calls, lost, effort):
            results = routine.results
            answers = answers or _blank(lost, sum(math.prod(shape) for _, shape in results))
            try:
                routine.run(Work(calls.rows, groups, shares, _threads(threads, shares, effort)), answers)
            except LimitError:  # The generic executor packs its charts more tightly, and names the call at fault.
                break
        return (None, np.arange(len(given))) if answers is None or lost.all() else _stacked(answers, results)

    def accumulate(
        self, given: Sequence[Encoded], threads: int, how: Accumulation, effort: Effort
    ) -> Accumulated | None:
        """All the calls, or none. They are cut into shares by their own size, and not by the number of threads."""
        answers, sums = _blank(np.ones(len(given), np.int64), 1), dict[int, Floats]()
        if (calls := described(given, self._row_tables, how)) is None:
            return None
        for routine, groups in self._attempts(calls, answers.lost, effort):
            entries = [(number, at) for number, shape in routine.results for at in np.ndindex(*shape)]
            selected = np.array([how.place in (None, entry) for entry in entries], np.int64)
            shares = max(1, min(MOST_SHARES, int(effort.work / (1 + routine.size_of_sums / ENTRIES_AS_WORK))))
            try:
                packed = routine.run(
                    Work(calls.rows, groups, shares, _threads(threads, shares, effort), selected), answers
                )
            except (SumsLost, LimitError):
                answers.lost[:] = 1
                _clear(how)
                continue
            for number, part in routine.unpacked(packed, self._shape) if packed is not None else ():
                sums[number] = sums[number] + part if number in sums else part
        if answers.lost.any():
            return None
        _check_written(answers.mantissas, *sums.values())
        tables = {number: Table(part.shape, part) for number, part in sums.items()}
        return Accumulated(answers.mantissas[:, 0], answers.exponents[:, 0].astype(np.int64), tables)

    def walk(
        self, given: Sequence[Encoded], threads: int, walk: Walk, root: tuple[int, ...], effort: Effort
    ) -> Walked | None:
        """The best derivation of the root's entry at these indices, for all the calls or for none."""
        lost, answers, shape = np.ones(len(given), np.int64), None, self._shape(walk.root)
        if (calls := described(given, self._row_tables, None)) is None or not self._has_tables_of(walk):
            return None
        calls, traces = calls._replace(variant=calls.variant._replace(walk=walk)), Traces(walk, calls.lengths, root)
        shares = max(1, min(MOST_SHARES, int(effort.work))) if threads > 1 else 1
        for routine, groups in self._attempts(calls, lost, effort):
            answers = answers or _blank(lost, math.prod(shape))
            traces.next_attempt()
            try:
                routine.run(Work(calls.rows, groups, shares, _threads(threads, shares, effort), None, traces), answers)
            except LimitError:
                return None
        if answers is None or lost.any():
            return None
        mantissas, exponents = (each.reshape(-1, *shape)[(slice(None), *root)] for each in answers[:2])
        _check_written(mantissas)
        if (np.abs(exponents := np.where(mantissas > 0, exponents, 0)) > LARGEST_EXPONENT).any():
            return None
        rows, spans = traces.joined()
        return mantissas, exponents.astype(np.int64), rows, spans[:, None]

    def _has_tables_of(self, walk: Walk) -> bool:
        """A search may read a table that every step reads only in a product with others."""
        if walk not in self._walks:
            read = {tensor for search in walk.searches for tensor, _ in search.operands}
            try:
                self._tables = self._tables | _plain_tables(self.bound, read - self._tables.keys())
                self._walks[walk] = True
            except Unsuitable:
                self._walks[walk] = False
        return self._walks[walk]

    def _shape(self, tensor: int) -> list[int]:
        return [*map(self.bound.size, self.bound.plan.tensors[tensor].sizes)]

    def _attempts(self, calls: Calls, lost: Integers, effort: Effort) -> Iterator[tuple[Routine, Integers]]:
        """Ever wider code, with the groups of the calls that are still `lost`."""
        size, width, left = int(np.abs(calls.lengths).sum(axis=1).max()), host_target().lanes, lost.nonzero()[0]
        columns = calls.variant.walk.columns if calls.variant.walk else self._columns
        memory = {} if effort.is_repeatable else self._first_scaling
        for place in range(memory.get(size.bit_length(), int(size > LONGEST_UNSCALED)), len(SCALINGS)):
            variant = calls.variant._replace(scaling=SCALINGS[place])
            order, groups = in_order(calls, left, width)
            if groups is not None:
                across = variant._replace(
                    across_rows=True, shared=shared_inputs(calls, [number for number, _ in columns])
                )
                variant, order = (across, groups) if self._routine(across, effort) else (variant, order)
            if (routine := self._routine(variant, effort)) is None:
                continue
            yield routine, order
            before, left = len(left), lost.nonzero()[0]
            self.used[variant] = self.used.get(variant, 0) + max(0, before - len(left))
            if not len(left):
                return
            if 2 * len(left) > len(lost) and place + 1 < len(SCALINGS):
                memory[size.bit_length()] = place + 1
        # Calls that no scaling suits may be at fault themselves, which says nothing of the next ones.
        memory.pop(size.bit_length(), None)


def _threads(threads: int, shares: int, effort: Effort) -> int | None:
    """None for work that the caller's own thread does, since nobody would interrupt it."""
    return threads if (threads > 1 and shares > 1) or effort.work > UNINTERRUPTED_WORK else None


def _blank(lost: Integers, width: int) -> Answers:
    return Answers(np.zeros((len(lost), width)), np.zeros((len(lost), width)), lost)


def _clear(how: Accumulation) -> None:
    for into in how.into.values():
        for row in range(len(into.addresses)):
            row_array(into, row)[...] = 0


def _check_written(*arrays: Floats) -> None:
    if checked_mode() and any(np.isnan(each).any() for each in arrays):
        raise CheckFailed("specialised code read memory that it had not written")


def _plain_tables(bound: BoundPlan, numbers: Iterable[int]) -> dict[int, Floats]:
    tables = {}
    for number in numbers:
        if (table := bound.tables.get(number)) is None or bound.plan.tensors[number].stage == "input":
            continue
        if math.prod(table.shape) > LARGEST_TABLE:
            raise Unsuitable
        dense = table.dense()
        tables[number] = weights = dense.floats()
        # As ints, which a processor that flushes denormals still tells from zero.
        nonzero = weights[np.asarray(dense.mantissas).view(np.int64) != 0]
        if nonzero.size and not protocol.SMALLEST_WEIGHT <= nonzero.min() <= nonzero.max() <= protocol.LARGEST_WEIGHT:
            raise Unsuitable
    return tables


def _stacked(answers: Answers, results: Sequence[tuple[int, tuple[int, ...]]]) -> tuple[TableStack, Integers]:
    mantissas, lost = answers.mantissas, answers.lost != 0
    _check_written(mantissas)
    if is_scaled := bool(answers.exponents.any()):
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
