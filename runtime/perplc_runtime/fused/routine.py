"""One variant's code, loaded and given its tables, and how it is called for some groups of calls."""

from __future__ import annotations

import contextlib
import ctypes
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc_runtime.fused import protocol
from perplc_runtime.fused.protocol import Job, Variant
from perplc_runtime.fused.tables import PlainTables
from perplc_runtime.fused.threads import in_threads, together
from perplc_runtime.fused.traces import Traces
from perplc_runtime.native.batches import CheckFailed
from perplc_runtime.native.code import NativeCode, checked_mode, load_object
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import MOST_AXES, Floats, Integers

KEPT_BYTES = 256 << 20
"""An arena larger than this is given back after its call."""
LARGEST_WITHOUT_CHECKPOINTS = 128 << 20
MOST_SHARES = 16

_Entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_Job = ctypes.c_int64 * (protocol.FIELDS + MOST_AXES)
_ARRAYS = (
    protocol.GROUPS,
    protocol.ROWS,
    protocol.MANTISSAS,
    protocol.EXPONENTS,
    protocol.LOST,
    protocol.CEILINGS,
    protocol.SELECTED,
)

_NO_ARENA = np.empty(0)
_arenas: list[tuple[Floats, int]] = []
"""Those that no call is using, with their addresses. All models share them."""


class SumsLost(Exception):
    """One call of a derivative is out of range. All go to wider code, so that the order of their sum stays the same."""


class NeedsCheckpoints(Exception):
    """A call's charts are large, and another variant can do without most of them."""


class Answers(NamedTuple):
    """A row for each call: the entries of its results end to end, and whether it is still to be computed.

    `ceilings` is as in the protocol.
    """

    mantissas: Floats
    exponents: Floats
    lost: Integers
    ceilings: Floats


class Work(NamedTuple):
    """The groups are cut into `shares`, each with its own sums. With `threads`, the caller's thread only waits.

    The threads take whole shares, unless the code is for threads that share each call.
    """

    rows: Integers
    groups: Integers
    shares: int
    threads: int | None
    selected: Integers | None = None
    traces: Traces | None = None


def aligned(count: int, make: Callable[[int], Floats] = np.empty) -> Floats:
    """Doubles that start a cache line."""
    whole = make(count + 8)
    return whole[-whole.ctypes.data % 64 // 8 :][:count]


def _views(
    region: Floats, packings: Sequence[Any], shapes: Callable[[int], Sequence[int]]
) -> Iterator[tuple[int, Floats]]:
    """Each packed tensor of a region, with its axes in their own order, and then one for its lanes."""
    for tensor, order, multiple, lanes, is_reversed, offset in packings:
        shape = [shapes(tensor)[axis] for axis in order]
        padded = [*shape[:-1], *(-(-size // multiple) * multiple for size in shape[-1:]), lanes]
        packed = region[offset : offset + math.prod(padded)].reshape(padded)[tuple(map(slice, shape))]
        packed = packed[..., ::-1, :] if is_reversed else packed
        yield tensor, packed.transpose([*np.argsort(order), len(order)])


class Routine:
    """`largest_arena` is in bytes."""

    def __init__(self, code: NativeCode, variant: Variant, tables: PlainTables) -> None:
        self.variant, self.unit = variant, int(code.metadata["unit"])
        self.largest_arena = LARGEST_WITHOUT_CHECKPOINTS if code.metadata["could_use_checkpoints"] else math.inf
        self.results = [(number, tuple(shape)) for number, shape in code.metadata["results"]]
        self._entry = _Entry(load_object(code.image, [protocol.ENTRY])[protocol.ENTRY])
        packings, size = code.metadata["tables"]
        self._tables = aligned(size, np.zeros)
        for tensor, view in _views(self._tables, packings, lambda tensor: tables.weights[tensor].shape):
            view[..., 0] = tables.weights[tensor]
        self._sums, self.size_of_sums = code.metadata["sums"]
        self._blank = _Job()
        self._blank[protocol.TABLES] = self._tables.ctypes.data
        for field, number in ((protocol.LARGEST, tables.largest), (protocol.MASK, tables.mask)):
            self._blank[field] = int(np.float64(number).view(np.int64))

    def run(self, work: Work, answers: Answers) -> Floats | None:
        """Gives the packed sums, if the code has any. The shares' are added in order, whatever thread made them."""
        count, job = len(work.groups) // self.unit, _Job.from_buffer_copy(self._blank)
        for field, array in zip(_ARRAYS, (work.groups, work.rows, *answers, work.selected)):
            job[field] = 0 if array is None else array.ctypes.data
        size = -(-count // work.shares)
        sums = [aligned(self.size_of_sums, np.zeros) for _ in range(0, count, size) if self.size_of_sums]
        starts = iter(range(0, count, size))

        def take_shares(own: Job) -> None:
            for start in starts:
                own[protocol.NEXT], own[protocol.END] = start, min(start + size, count)
                own[protocol.SUMS] = sums[start // size].ctypes.data if sums else 0
                if work.traces:
                    work.traces.start(own, start // size, work.groups[start * self.unit : (start + size) * self.unit])
                self._call(own, work)
                if work.traces:
                    work.traces.finish(own)

        if work.threads is None or self.variant.in_threads:
            take_shares(job)
        else:
            in_threads(take_shares, [_Job.from_buffer_copy(job) for _ in range(min(work.threads, -(-count // size)))])
        for part in sums[1:]:
            sums[0] += part
        return sums[0] if sums else None

    def unpacked(self, sums: Floats, shapes: Callable[[int], Sequence[int]]) -> Iterator[tuple[int, Floats]]:
        """A tensor may come in several parts."""
        for tensor, view in _views(sums, self._sums, shapes):
            yield tensor, view[..., 0] if view.shape[-1] == 1 else np.asarray(view.sum(axis=-1))

    def _call(self, job: Job, work: Work) -> None:
        arena, address, is_checked = _NO_ARENA, 0, checked_mode()
        # Checked mode fills the whole arena, so it makes one that just fits.
        with contextlib.suppress(IndexError):
            arena, address = (arena, address) if is_checked else _arenas.pop()
        while True:
            if is_checked:
                arena.fill(math.nan)
            job[protocol.ARENA], job[protocol.CAPACITY] = address, int(min(len(arena), self.largest_arena / 8))
            status = together(self._entry, job, work.threads or 1) if self.variant.in_threads else self._entry(job)
            if status == protocol.NEEDS_ROOM and work.traces:
                work.traces.grow(job)
                continue
            if status != protocol.NEEDS_MEMORY:
                break
            if 8 * job[protocol.NEEDED] > self.largest_arena:
                raise NeedsCheckpoints
            check_memory(8 * job[protocol.NEEDED], "this call")
            del arena
            arena = aligned(job[protocol.NEEDED])
            address = arena.ctypes.data
        if status == protocol.BAD_INDEX:
            raise CheckFailed("specialised code used an index that is out of range")
        if arena.nbytes <= KEPT_BYTES and not (self.variant.checkpoints or is_checked):
            _arenas.append((arena, address))
        if status == protocol.SUMS_LOST:
            raise SumsLost
