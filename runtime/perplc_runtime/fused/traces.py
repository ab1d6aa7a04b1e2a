"""The rows and the stack that specialised code writes while it walks the derivations of some calls."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_runtime.fused import protocol
from perplc_runtime.support.limits import DERIVATION_SIZE, check_memory
from perplc_runtime.weights.table import Integers

Rows = NDArray[np.signedinteger[Any]]
Draws = tuple[NDArray[np.uint64], int]
"""A seed for each call, and how many samples each is to have."""

FIRST_STACK = 1 << 14
ROWS_PER_POSITION, ROWS_PER_CALL = 4, 32


class Traces:
    """Each share of the work has rows of its own. `spans` has each trace's start and stop in them, and its share."""

    def __init__(self, walk: protocol.Walk, lengths: Integers, root: tuple[int, ...], draws: Draws | None) -> None:
        self.root, self._width, self._dtype = root, walk.width, np.int64 if walk.is_long else np.int32
        self._seeds, self.count = draws or (np.zeros(0, np.uint64), 1)
        self.spans = np.zeros((len(lengths) * self.count, 3), np.int64)
        self._expected = (ROWS_PER_POSITION * np.abs(lengths).sum(axis=1) + ROWS_PER_CALL) * self.count
        self._rows: dict[int, Rows] = {}
        self._stacks: dict[int, Integers] = {}
        self._base = 0

    def next_attempt(self) -> None:
        """Later shares get numbers of their own, so that the rows of the calls that are done stay."""
        self._base = max(self._rows, default=-1) + 1

    def drop_attempt(self) -> None:
        self._rows = {number: rows for number, rows in self._rows.items() if number < self._base}

    def start(self, job: protocol.Job, share: int, calls: Integers) -> None:
        """Rows that are never written take no memory."""
        job[protocol.SHARE], job[protocol.SPANS] = self._base + share, self.spans.ctypes.data
        job[protocol.TRACE_COUNT], job[protocol.SEEDS], job[protocol.DRAWS] = 0, self._seeds.ctypes.data, self.count
        job[protocol.FIELDS : protocol.FIELDS + len(self.root)] = list(self.root)
        count = min(int(self._expected[calls].sum()), 1 << 26)
        self._give(job, np.empty((count, self._width), self._dtype), np.empty(FIRST_STACK, np.int64))

    def grow(self, job: protocol.Job) -> None:
        """Either may be what was full. The call that needed more starts again."""
        old, count = self._rows[job[protocol.SHARE]], job[protocol.TRACE_COUNT]
        stack = len(self._stacks[job[protocol.SHARE]])
        if stack > FIRST_STACK:
            DERIVATION_SIZE.check(min((len(old) - count) // self.count, stack // 64), "a derivation has at least")
        check_memory(4 * old.nbytes + 32 * stack, "keeping these derivations")
        rows = np.empty((4 * len(old), self._width), self._dtype)
        rows[:count] = old[:count]
        self._give(job, rows, np.empty(4 * stack, np.int64))

    def _give(self, job: protocol.Job, rows: Rows, stack: Integers) -> None:
        self._rows[job[protocol.SHARE]], self._stacks[job[protocol.SHARE]] = rows, stack
        job[protocol.TRACE], job[protocol.TRACE_CAPACITY] = rows.ctypes.data, len(rows)
        job[protocol.STACK], job[protocol.STACK_CAPACITY] = stack.ctypes.data, len(stack)

    def finish(self, job: protocol.Job) -> None:
        self._rows[job[protocol.SHARE]].resize((job[protocol.TRACE_COUNT], self._width), refcheck=False)
        del self._stacks[job[protocol.SHARE]]

    def joined(self) -> tuple[Rows, Integers]:
        """All the traces in the order of the calls, and where each starts and stops."""
        numbers = sorted(self._rows)
        offsets = np.zeros(numbers[-1] + 1, np.int64)
        offsets[numbers] = np.cumsum([0, *(len(self._rows[number]) for number in numbers[:-1])])
        rows = np.concatenate([self._rows[number] for number in numbers]) if numbers[1:] else self._rows[numbers[0]]
        starts, sizes = self.spans[:, 0] + offsets[self.spans[:, 2]], self.spans[:, 1] - self.spans[:, 0]
        DERIVATION_SIZE.check(int(sizes.max()), "a derivation has at least")
        stops = np.cumsum(sizes)
        if stops[-1] != len(rows) or ((starts + sizes != stops) & (sizes > 0)).any():
            rows = rows.take(np.arange(stops[-1]) + np.repeat(starts + sizes - stops, sizes), axis=0)
        return rows, np.stack([stops - sizes, stops], axis=-1).reshape(-1, self.count, 2)
