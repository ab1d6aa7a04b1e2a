"""The native executor: a call tries the fast tier, and runs again in the wide one if a weight may have been lost."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator, Sequence

from perplc_ir.source import require
from perplc_runtime.binding.bound import BoundPlan, Encoded
from perplc_runtime.inputs.stacks import FEWEST_CALLS, TableStack, lengths_of
from perplc_runtime.native.batches import Batch, packing_of
from perplc_runtime.native.charts import read_chart
from perplc_runtime.native.code import NativeCode
from perplc_runtime.native.program import Program, make_program
from perplc_runtime.native.records import DONE, TOO_LARGE
from perplc_runtime.native.views import TooWide
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.weights.table import Table

KEPT_BYTES = 256 << 20
"""An arena larger than this is given back after its call."""
WORTH_THREADS = 32
"""A batch with fewer positions than this, in all, is over before a thread could start."""

Tables = dict[int, Table]


class Tier:
    """A program and its idle workspaces. Taking one from the list is atomic, so there is no lock to leave held."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._packing = packing_of(program)
        self._idle: list[Workspace] = []

    def take(self) -> Workspace:
        try:
            return self._idle.pop()
        except IndexError:
            return Workspace(self.program)

    def give_back(self, workspace: Workspace) -> None:
        if workspace.run.capacity > KEPT_BYTES:
            workspace.resize_arena(0)
        self._idle.append(workspace)

    def run_in(self, workspace: Workspace, calls: Sequence[Encoded], threads: int) -> Batch:
        """One call after another, with the threads sharing their levels."""
        batch = Batch(self.program, self._packing, calls)
        if workspace.run.threads != threads:
            workspace.set_threads(threads)
        batch.drive(workspace)
        return batch

    def run(self, calls: Sequence[Encoded], threads: int) -> Sequence[Tables | None]:
        """None for a call that is lost to this tier. A workspace in which a call raised is not used again."""
        if self.program.charts and len(calls) > 1:
            return [self.run([call], threads)[0] for call in calls]
        if 1 < threads <= len(calls) and sum(map(sum, lengths_of(calls))) >= WORTH_THREADS:
            return self._run_side_by_side(calls, threads)
        workspace = self.take()
        batch = self.run_in(workspace, calls, threads)
        if self._is_stacked(batch):
            self.give_back(workspace)
            return batch.stack()
        found = [None if batch.statuses[call] else batch.tables(call) for call in range(batch.count)]
        if self.program.charts and found[0] is not None:
            found[0] |= {number: read_chart(workspace, number, calls[0].lengths) for number in self.program.charts}
        self.give_back(workspace)
        return found

    def _is_stacked(self, batch: Batch) -> bool:
        return batch.count >= FEWEST_CALLS and not self.program.wide and not batch.statuses.any()

    def _run_side_by_side(self, calls: Sequence[Encoded], threads: int) -> Sequence[Tables | None]:
        batch = Batch(self.program, self._packing, calls)
        errors: list[BaseException] = []

        def work() -> None:
            try:
                workspace = self.take()
                workspace.set_threads(1)
                batch.drive(workspace, threads)
                self.give_back(workspace)
            except BaseException as error:
                errors.append(error)
                batch.cancel()

        helpers = []
        try:
            with contextlib.suppress(RuntimeError):  # the system may refuse more threads
                for _ in range(threads - 1):
                    (helper := threading.Thread(target=work)).start()
                    helpers.append(helper)
            work()
            for helper in helpers:
                helper.join()
        finally:
            batch.cancel()
        if errors:
            raise errors[0]
        if self._is_stacked(batch):
            return batch.stack()
        return [
            batch.tables(call)
            if status == DONE
            else self.run([calls[call]], threads)[0]
            if status == TOO_LARGE
            else None
            for call, status in enumerate(batch.statuses.tolist())
        ]


class NativeExecutor:
    """Implements `bound.Executor`. `reruns` counts the calls that the fast tier lost."""

    def __init__(self, code: NativeCode, bound: BoundPlan) -> None:
        require(code.metadata["semiring"] == bound.semiring, "the code was compiled for another semiring")
        require(len(code.metadata["steps"]) == len(bound.plan.steps), "the code was compiled from another plan")
        self._code, self._bound = code, bound
        self._fast: Tier | None = None
        self._wide: Tier | None = None
        self.reruns = 0
        if bound.live:
            with contextlib.suppress(TooWide):
                self._fast = Tier(make_program(code, bound, wide=False))

    def run(self, calls: Sequence[Encoded], threads: int) -> Sequence[Tables]:
        if not self._bound.live or not calls:
            return [{} for _ in calls]
        first = self._fast.run(calls, threads) if self._fast else [None] * len(calls)
        if isinstance(first, TableStack):
            return first
        found = list(first)
        if None in found:
            lost = [number for number, tables in enumerate(found) if tables is None]
            self.reruns += len(lost) * (self._fast is not None)
            for number, tables in zip(lost, self._wide_tier().run([calls[number] for number in lost], threads)):
                found[number] = tables
        return found  # type: ignore[return-value]

    @contextlib.contextmanager
    def finished(self, call: Encoded, threads: int = 1) -> Iterator[tuple[Workspace, Tables]]:
        """Run one call, and keep its stores as they are for other native code to read. The plan must have a live step.

        Gives the workspace, and the returned tensors that have no position axis.
        """
        for tier in (self._fast, None):
            tier = tier or self._wide_tier()
            workspace = tier.take()
            batch = tier.run_in(workspace, [call], threads)
            done = batch.statuses[0] == DONE
            if done:
                yield workspace, batch.tables(0)
            tier.give_back(workspace)
            if done:
                return

    def _wide_tier(self) -> Tier:
        """Threads that race here each make one, and all but the last are dropped."""
        if self._wide is None:
            self._wide = Tier(make_program(self._code, self._bound, wide=True))
        return self._wide
