"""One tier of a bound plan: its program, its idle workspaces, and the threads that share a batch."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Sequence

from perplc_runtime.binding.bound import BadWeight, Encoded
from perplc_runtime.inputs.stacks import FEWEST_CALLS, CallStack
from perplc_runtime.native.batches import Batch, Question
from perplc_runtime.native.masks import margin_of_outputs
from perplc_runtime.native.packing import packing_of
from perplc_runtime.native.program import TierProgram
from perplc_runtime.native.records import DONE, TOO_LARGE
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.weights.table import Table

KEPT_BYTES = 256 << 20
"""An arena larger than this is given back after its call."""
WORTH_THREADS = 32
"""A batch with fewer positions than this, in all, is over before a thread could start."""

Tables = dict[int, Table]


class Tier:
    """A program and its idle workspaces. Taking one from the list is atomic, so there is no lock to leave held."""

    def __init__(self, program: TierProgram) -> None:
        self.program = program
        self._packing = packing_of(program)
        self._margin = margin_of_outputs(program.bound.plan)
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

    def run_in(self, workspace: Workspace, batch: Batch, threads: int) -> None:
        """One call after another, with the threads sharing their levels."""
        if workspace.run.threads != threads:
            workspace.set_threads(threads)
        batch.drive(workspace)
        batch.check_weights()

    def batch(self, calls: Sequence[Encoded], margin: int, question: Question | None = None) -> Batch:
        return Batch(self.program, self._packing, calls, margin, question)

    def answer(self, calls: Sequence[Encoded], threads: int, ask: Callable[[], Question]) -> Batch:
        """Put a question to each call. If the batch has to start again, `ask` is called again."""
        if _is_worth_threads(calls, threads):
            self._share(batch := self.batch(calls, 0, ask()), threads)
            if not batch.is_crowded:
                return batch
        workspace = self.take()
        self.run_in(workspace, batch := self.batch(calls, 0, ask()), threads)
        self.give_back(workspace)
        return batch

    def run(self, calls: Sequence[Encoded], threads: int) -> Sequence[Tables | None]:
        """None for a call that is lost to this tier. A workspace in which a call raised is not used again."""
        if self.program.charts and len(calls) > 1:
            return [self._run_alone(calls, row, threads) for row in range(len(calls))]
        if _is_worth_threads(calls, threads):
            return self._run_side_by_side(calls, threads)
        workspace = self.take()
        self.run_in(workspace, batch := Batch(self.program, self._packing, calls, self._margin), threads)
        if self._is_stacked(batch):
            self.give_back(workspace)
            return batch.stack()
        found = [None if batch.statuses[call] else batch.tables(call) for call in range(batch.count)]
        if self.program.charts and found[0] is not None:
            from perplc_runtime.native.charts import read_chart

            found[0] |= {number: read_chart(workspace, number, calls[0].lengths) for number in self.program.charts}
        self.give_back(workspace)
        return found

    def _is_stacked(self, batch: Batch) -> bool:
        return batch.count >= FEWEST_CALLS and not self.program.wide and not batch.statuses.any()

    def _run_alone(self, calls: Sequence[Encoded], row: int, threads: int) -> Tables | None:
        try:
            return self.run([calls[row]], threads)[0]
        except BadWeight as error:
            raise BadWeight(row, error.tensor) from None

    def _share(self, batch: Batch, threads: int) -> None:
        """Each thread takes whole calls."""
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
        if not batch.is_crowded:
            batch.check_weights()

    def _run_side_by_side(self, calls: Sequence[Encoded], threads: int) -> Sequence[Tables | None]:
        self._share(batch := self.batch(calls, self._margin), threads)
        if self._is_stacked(batch):
            return batch.stack()
        return [
            batch.tables(call)
            if status == DONE
            else self._run_alone(calls, call, threads)
            if status == TOO_LARGE
            else None
            for call, status in enumerate(batch.statuses.tolist())
        ]


def _is_worth_threads(calls: Sequence[Encoded], threads: int) -> bool:
    """Whether each thread should take whole calls."""
    if not 1 < threads <= len(calls):
        return False
    if isinstance(calls, CallStack):
        return bool(abs(calls.lengths).sum(dtype=float) >= WORTH_THREADS)
    return sum(abs(length) for call in calls for length in call.lengths) >= WORTH_THREADS
