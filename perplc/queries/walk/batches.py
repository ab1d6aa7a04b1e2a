"""Run a batch of calls and walk each one's derivations, all in native code.

Each thread writes traces into rows of its own, which are put in the order of the calls at the end. A sample depends
only on its call's seed, so nothing depends on the number of threads.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc.queries.walk.native import FIRST_ROWS, ROWS_AT_A_TIME, Machine
from perplc.queries.walk.searches import Searches
from perplc.queries.walk.specialised import walk_specialised
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.native import NativeExecutor, walk_records
from perplc_runtime.native.batches import Question
from perplc_runtime.native.heap import Heap, address_of, set_fields
from perplc_runtime.native.masks import WEIGHT_MARGIN
from perplc_runtime.native.program import TierProgram
from perplc_runtime.native.questions import Place, make_query, static_weight
from perplc_runtime.native.workspace import Workspace
from perplc_runtime.support.limits import DERIVATION_SIZE, check_memory
from perplc_runtime.weights.table import Floats, Integers

Rows = NDArray[np.signedinteger[Any]]
Seeds = NDArray[np.uint64]

_machines: weakref.WeakKeyDictionary[Workspace, Machine] = weakref.WeakKeyDictionary()


class Walked(NamedTuple):
    """Each call's weight, and all the traces end to end. `spans[call, draw]` has the start and the stop of one.

    The spans are empty for a call whose weight is 0 or infinite, and for one whose ties lead round a cycle.
    """

    mantissas: Floats
    exponents: Integers
    rows: Rows
    spans: Integers


class Stream:
    """The numbers that the native walker draws from a seed, for walking in the same way without it."""

    def __init__(self, seed: int) -> None:
        self._seed, self._count = np.uint64(seed), 0

    def random(self, size: int | None = None) -> Any:
        start, self._count = self._count, self._count + (1 if size is None else size)
        states = self._seed + np.arange(start + 1, self._count + 1, dtype=np.uint64) * walk_records.SPLIT_MIX_STEP
        for shift, multiplier in walk_records.SPLIT_MIX_ROUNDS:
            states = (states ^ states >> shift) * multiplier
        numbers = (states >> 11) / walk_records.WHOLE
        return numbers.item() if size is None else numbers


def walk_batch(
    executor: NativeExecutor,
    searches: Searches,
    calls: Sequence[Encoded],
    threads: int,
    place: Place,
    seeds: Seeds | None = None,
    count: int = 1,
) -> Walked:
    """The best derivation of the entry at `place` for each call; or with `seeds`, `count` samples for each.

    The calls have all of `searches.columns`. The plan must have a live step.
    """
    check_memory(16 * len(calls) * count, "keeping these derivations")
    draws = None if seeds is None else (np.ascontiguousarray(seeds, np.uint64), count)
    if calls and count and (found := walk_specialised(executor, searches, calls, threads, place, draws)) is not None:
        return Walked(*found)
    walks: dict[bool, _Walk] = {}

    def ask(program: TierProgram, numbers: Integers) -> Question:
        walks[program.wide] = _Walk(searches, program, numbers, place, seeds, count)
        return walks[program.wide].question

    weights = executor.answer(calls, threads, ask, summing=False) if calls else (np.zeros(0), np.zeros(0, np.int64))
    parts: list[Rows] = []
    spans = np.zeros((len(calls), count, 2), np.int64)
    for walk in walks.values():
        own = walk.parts()
        starts = sum(map(len, parts)) + np.cumsum([0, *map(len, own)])
        spans[walk.numbers] = walk.spans + starts[walk.owners, None, None]
        parts += own
    sizes = spans[..., 1] - spans[..., 0]
    DERIVATION_SIZE.check(int(sizes.max(initial=0)), "a derivation has at least")
    parts = [part for part in parts if len(part)] or [np.zeros((0, searches.width), searches.dtype)]
    rows = np.concatenate(parts) if parts[1:] else parts[0]
    stops = np.cumsum(sizes).reshape(sizes.shape)
    if ((stops != spans[..., 1]) & (sizes > 0)).any():
        rows = rows.take(np.arange(len(rows)) + np.repeat(spans[..., 1] - stops, sizes.reshape(-1)), axis=0)
    return Walked(*weights, rows, np.stack([stops - sizes, stops], axis=-1))


class _Walk:
    """The calls of these `numbers` in one tier. `owners` says which thread's rows each one's `spans` are in."""

    def __init__(
        self, searches: Searches, program: TierProgram, numbers: Integers, place: Place, seeds: Seeds | None, count: int
    ) -> None:
        self.numbers, self._searches, self._place, self._count = numbers, searches, place, count
        self.spans, self.owners = np.zeros((len(numbers), count, 2), np.int64), np.zeros(len(numbers), np.int64)
        self._seeds = None if seeds is None else np.asarray(seeds, np.uint64)[numbers]
        self._heap, self._next_owner = Heap(), itertools.count()
        self._writers: dict[int, _Writer] = {}
        query = make_query(program, "perplc_walk_call", place, static_weight(program.bound, place))
        column_inputs = [number for number, _ in searches.columns]
        self.question = Question(self._heap.record(query), WEIGHT_MARGIN, self._enter, column_inputs)

    def parts(self) -> list[Rows]:
        return [self._writers[owner].written() for owner in sorted(self._writers)]

    def _enter(self, workspace: Workspace) -> Callable[[], None]:
        if workspace not in _machines:
            _machines[workspace] = Machine(self._searches, workspace)
        machine, owner = _machines[workspace], next(self._next_owner)
        machine.reserve(1)
        # The workspace may go to another query as soon as it is given back, so the counts are kept in a copy.
        walk = walk_records.Walk.from_buffer_copy(machine.walk)
        root = [0] * walk_records.TENSOR + [self._place[0], *self._place[1]]
        set_fields(
            walk,
            root=self._heap.words(root + [0] * (walk.frame - len(root))),
            count=self._count,
            sampling=walk_records.BEST if self._seeds is None else walk_records.SEEDED_DRAWS,
            seeds=0 if self._seeds is None else address_of(self._seeds),
            spans=address_of(self.spans),
            owners=address_of(self.owners),
            owner=owner,
            wanted=0,
            row_count=0,
            row_capacity=0,
        )
        workspace.run.context = self._heap.record(walk)
        self._writers[owner] = writer = _Writer(machine, walk, self._searches)
        writer.make_room()
        return writer.make_room


class _Writer:
    """One thread's rows. Native code comes back for more after each part, which lets an interrupt through."""

    def __init__(self, machine: Machine, walk: walk_records.Walk, searches: Searches) -> None:
        self._machine, self._walk = machine, walk
        self._rows = np.empty((FIRST_ROWS, walk.width), searches.dtype)

    def make_room(self) -> None:
        machine, walk, rows = self._machine, self._walk, self._rows
        if walk.row_count:
            DERIVATION_SIZE.check(walk.steps, "a derivation has at least")
            if walk.depth + walk.most_children > walk.stack_capacity:
                machine.reserve(2 * walk.depth)
        if walk.row_count == len(rows):
            check_memory(3 * rows.nbytes, "keeping these derivations")
            rows.resize(
                (len(rows) + min(3 * len(rows), max(ROWS_AT_A_TIME, len(rows) // 4)), walk.width), refcheck=False
            )
        set_fields(
            walk,
            rows=address_of(rows),
            row_capacity=min(len(rows), walk.row_count + ROWS_AT_A_TIME),
            stack=address_of(machine.stack),
            stack_capacity=len(machine.stack),
        )

    def written(self) -> Rows:
        self._rows.resize((self._walk.row_count, self._walk.width), refcheck=False)
        return self._rows
