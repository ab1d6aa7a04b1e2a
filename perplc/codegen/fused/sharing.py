"""Let several threads compute one call. All run the same function, and each takes a part of every level's cells.

They wait for each other after each stage. A cell is computed in the same way whichever thread has it, so the answer
does not depend on their number. A thread that has returned is marked as gone, and then the others give up too.
"""

from __future__ import annotations

import contextlib

from perplc.codegen.fused.ir import Builder, Memory, Value
from perplc_runtime.fused import protocol
from perplc_runtime.fused.protocol import ARRIVED, CROWDED_UNTIL, GONE, LAST_SLOW, PER_THREAD, PUBLISHED

WAIT = "wait"
SPINS = 30_000
"""A thread that has waited for this many turns starts to yield its processor."""
CROWDED_WAITS = 256
"""If that happens twice running, the threads probably share a processor. So for this many waits it yields at once."""


class Sharing:
    """With no `job`, there is one thread, and nothing is emitted."""

    def __init__(self, builder: Builder, job: Memory | None = None) -> None:
        self.builder, self.is_shared = builder, job is not None
        fields = (protocol.THREAD, protocol.THREADS, protocol.BOARD)
        self.thread, self.count, self._board = (job.load(k) if job else builder.const(0) for k in fields)

    def first_only(self) -> contextlib.AbstractContextManager[None]:
        return self.builder.when(self.thread.equals(0)) if self.is_shared else contextlib.nullcontext()

    def part(self, first: Value, last: Value, multiple: int) -> tuple[Value, Value]:
        """This thread's part of a range. All but the last have a multiple of this length, and an empty one has 0."""
        if not self.is_shared:
            return first, last
        end = first.max(last + 1)
        size = (end - first + self.count * multiple - 1) // (self.count * multiple) * multiple
        start = (first + size * self.thread).min(end)
        return start, (start + size).min(end) - 1

    def has_failed(self) -> Value:
        """Wait for the other threads, and tell whether one has gone instead."""
        if not self.is_shared:
            return self.builder.const(False)
        return self.builder.call(WAIT, "int", self._board, self.thread, self.count).differs(0)

    def wait(self) -> None:
        if self.is_shared:
            with self.builder.when(self.has_failed(), is_rare=True):
                self.builder.leave(protocol.OUT_OF_RANGE)

    def largest(self, own: Value) -> Value:
        """Of all the threads' numbers. They must wait again before they ask for another."""
        if not self.is_shared:
            return own
        board, found = self.builder.array_at(self._board, "float"), self.builder.variable(own)
        board.store(self.thread * PER_THREAD + PUBLISHED, own)
        self.wait()
        with self.builder.loop(0, self.count - 1) as other:
            found.set(found.get().max(board.load(other * PER_THREAD + PUBLISHED)))
        return found.get()


def wait_function() -> Builder:
    """A barrier. Each thread counts how often it has arrived."""
    builder = Builder(WAIT)
    address, thread, count = (builder.parameter() for _ in range(3))
    board = builder.array_at(address, "int")
    arrivals = board.load(thread * PER_THREAD + ARRIVED) + 1
    board.release(thread * PER_THREAD + ARRIVED, arrivals)
    slow, crowded = thread * PER_THREAD + LAST_SLOW, thread * PER_THREAD + CROWDED_UNTIL
    spins = (arrivals < board.load(crowded)).select(builder.const(0), SPINS)
    with builder.loop(0, count - 1) as other, builder.labelled() as arrived, builder.loop(0, 1 << 62) as turn:
        is_gone = board.acquire(other * PER_THREAD + GONE).differs(0)
        with builder.when(board.acquire(other * PER_THREAD + ARRIVED) >= arrivals):
            builder.jump(arrived)
        with builder.when(is_gone, is_rare=True):
            builder.leave(1)
        with builder.when(turn >= spins, is_rare=True):
            with builder.when(turn.equals(SPINS) & spins.equals(SPINS)):
                # Of two threads on one processor, each is the first at every other barrier.
                board.store(crowded, (arrivals - board.load(slow) <= 2).select(arrivals + CROWDED_WAITS, 0))
                board.store(slow, arrivals)
            builder.call("sched_yield", "int32")
    return builder
