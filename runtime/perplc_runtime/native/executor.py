"""The native executor: a call tries the fast tier, and runs again in the wide one if a weight may have been lost."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from perplc_ir.source import require
from perplc_runtime.binding.bound import Accumulated, Accumulation, BoundPlan, Encoded
from perplc_runtime.inputs.stacks import TableStack
from perplc_runtime.native.batches import Question
from perplc_runtime.native.code import NativeCode
from perplc_runtime.native.masks import NO_MASKS
from perplc_runtime.native.program import TierProgram, make_program
from perplc_runtime.native.questions import static_weight
from perplc_runtime.native.records import DONE
from perplc_runtime.native.stores import from_wide
from perplc_runtime.native.tiers import Tables, Tier
from perplc_runtime.native.views import TooWide
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.weights.table import Floats, Integers, Table


class NativeExecutor:
    """Implements `bound.Accumulator`. `reruns` counts the calls that the fast tier lost."""

    def __init__(self, code: NativeCode, bound: BoundPlan) -> None:
        require(code.metadata["semiring"] == bound.semiring, "the code was compiled for another semiring")
        require(len(code.metadata["steps"]) == len(bound.plan.steps), "the code was compiled from another plan")
        self._code, self.bound = code, bound
        self._tiers: dict[tuple[bool, bool], Tier | None] = {}
        self.reruns = 0
        # A derivative is laid out in one way for `run` and in another for `accumulate`, so it waits for the first call.
        if bound.live and all(tensor.adjoint_of is None for tensor in bound.plan.tensors):
            self._fast_tier(summing=False)

    def run(self, calls: Sequence[Encoded], threads: int) -> Sequence[Tables]:
        if not self.bound.live or not calls:
            return [{} for _ in calls]
        fast = self._fast_tier(summing=False)
        first = fast.run(calls, threads) if fast else [None] * len(calls)
        if isinstance(first, TableStack):
            return first
        found = list(first)
        if None in found:
            lost = [number for number, tables in enumerate(found) if tables is None]
            self.reruns += len(lost) * (fast is not None)
            again = self._wide_tier(summing=False).run([calls[number] for number in lost], threads)
            for number, tables in zip(lost, again):
                found[number] = tables
        return found  # type: ignore[return-value]

    def accumulate(self, calls: Sequence[Encoded], threads: int, how: Accumulation) -> Accumulated:
        from perplc_runtime.native.sums import Sums

        static = static_weight(self.bound, how.place)
        if not self.bound.live or not calls:
            return Accumulated(np.full(len(calls), static[0]), np.full(len(calls), static[1]), {})
        made: dict[bool, Sums] = {}

        def ask(program: TierProgram, rows: Integers) -> Question:
            made[program.wide] = Sums(program, how, rows, static)
            return made[program.wide].question

        mantissas, exponents = self.answer(calls, threads, ask, summing=True)
        sums: dict[int, Table] = {}
        for number, table in (part for each in made.values() for part in each.parts()):
            sums[number] = _added(sums[number], table) if number in sums else table
        return Accumulated(mantissas, exponents, sums)

    def answer(
        self, calls: Sequence[Encoded], threads: int, ask: Callable[[TierProgram, Integers], Question], *, summing: bool
    ) -> tuple[Floats, Integers]:
        """Put a question to some calls, and give their weights. The plan must have a live step.

        `ask` makes the question for a tier's program and the calls that are to run there. If it is called twice for one
        program, the first question is void.
        """
        count = len(calls)
        rows, mantissas, exponents = np.arange(count), np.zeros(count), np.zeros(count, np.int64)
        if fast := self._fast_tier(summing=summing):
            batch = fast.answer(calls, threads, functools.partial(ask, fast.program, rows))
            (mantissas, exponents), rows = batch.answers(), np.flatnonzero(batch.statuses != DONE)
            self.reruns += len(rows)
        if len(rows):
            tier = self._wide_tier(summing=summing)
            lost = calls if len(rows) == count else [calls[row] for row in rows.tolist()]
            batch = tier.answer(lost, threads, functools.partial(ask, tier.program, rows))
            mantissas[rows], exponents[rows] = batch.answers()
        return from_wide(mantissas, exponents)

    @contextlib.contextmanager
    def finished(self, call: Encoded, threads: int = 1) -> Iterator[tuple[Workspace, Tables]]:
        """Run one call, and keep its stores as they are for other native code to read. The plan must have a live step.

        Gives the workspace, and the returned tensors that have no position axis.
        """
        for tier in (self._fast_tier(summing=False), None):
            tier = tier or self._wide_tier(summing=False)
            workspace = tier.take()
            tier.run_in(workspace, batch := tier.batch([call], NO_MASKS), threads)
            done = batch.statuses[0] == DONE
            if done:
                yield workspace, batch.tables(0)
            tier.give_back(workspace)
            if done:
                return

    def _fast_tier(self, *, summing: bool) -> Tier | None:
        """Threads that race here each make one, and all but the last are dropped."""
        if (False, summing) not in self._tiers:
            try:
                self._tiers[False, summing] = Tier(make_program(self._code, self.bound, wide=False, summing=summing))
            except TooWide:
                self._tiers[False, summing] = None
        return self._tiers[False, summing]

    def _wide_tier(self, *, summing: bool) -> Tier:
        if (tier := self._tiers.get((True, summing))) is None:
            tier = self._tiers[True, summing] = Tier(make_program(self._code, self.bound, wide=True, summing=summing))
        return tier


def _added(first: Table, second: Table) -> Table:
    from perplc_runtime.static import algebra
    from perplc_runtime.static.arithmetic import SUM

    return algebra.total(first.shape, [algebra.settle(first, SUM), algebra.settle(second, SUM)], SUM)
