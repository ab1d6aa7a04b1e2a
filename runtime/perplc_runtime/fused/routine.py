"""One variant's code, loaded and given its tables, and how it is called for some groups of calls."""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc_runtime.fused import protocol
from perplc_runtime.fused.protocol import Job, Variant
from perplc_runtime.fused.tables import PlainTables
from perplc_runtime.fused.threads import in_threads, together
from perplc_runtime.fused.traces import Traces
from perplc_runtime.inputs.routines import address_of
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

    `ceilings` is as in the protocol. Only code that `may_mask` needs it.
    """

    mantissas: Floats
    exponents: Integers
    lost: Integers
    ceilings: Floats | None


class Part(NamedTuple):
    """A result, and where its entries are in a row of the answers."""

    tensor: int
    shape: tuple[int, ...]
    entries: slice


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
    return whole[-address_of(whole) % 64 // 8 :][:count]


def _views(
    region: Floats, packings: Sequence[Any], shapes: Callable[[int], Sequence[int]]
) -> Iterator[tuple[int, Floats]]:
    """Each packed tensor of a region, with its axes in their own order, and then one for its lanes."""
    for tensor, order, multiple, lanes, is_reversed, offset in packings:
        shape = [shapes(tensor)[axis] for axis in order]
        padded = [*shape[:-1], *(-(-size // multiple) * multiple for size in shape[-1:]), lanes]
        packed = region[offset : offset + math.prod(padded)].reshape(padded)[tuple(map(slice, shape))]
        packed = packed[..., ::-1, :] if is_reversed else packed
        yield tensor, packed.transpose([*map(order.index, range(len(order))), len(order)])


class Routine:
    """`largest_arena` is in bytes."""

    def __init__(self, code: NativeCode, variant: Variant, tables: PlainTables) -> None:
        self.variant, self.unit = variant, int(code.metadata["unit"])
        self.largest_arena = LARGEST_WITHOUT_CHECKPOINTS if code.metadata["could_use_checkpoints"] else math.inf
        self.results = tuple((number, tuple(shape)) for number, shape in code.metadata["results"])
        self.parts, self.entries = list[Part](), 0
        for number, shape in self.results:
            self.parts.append(Part(number, shape, slice(self.entries, self.entries + math.prod(shape))))
            self.entries += math.prod(shape)
        self.may_mask, self._is_checked = bool(variant.logs or variant.has_masks), checked_mode()
        self._entry = _Entry(load_object(code.image, [protocol.ENTRY])[protocol.ENTRY])
        packings, size = code.metadata["tables"]
        self._tables = aligned(size, np.zeros)
        for tensor, view in _views(self._tables, packings, lambda tensor: tables.weights[tensor].shape):
            view[..., 0] = tables.weights[tensor]
        self._sums, self.size_of_sums = code.metadata["sums"]
        self._blank = _Job()
        self._blank[protocol.TABLES] = address_of(self._tables)
        for field, number in ((protocol.LARGEST, tables.largest), (protocol.MASK, tables.mask)):
            self._blank[field] = int(np.float64(number).view(np.int64))

    def run(self, work: Work, answers: Answers) -> Floats | None:
        """Gives the packed sums, if the code has any. The shares' are added in order, whatever thread made them."""
        count, job = len(work.groups) // self.unit, _Job.from_buffer_copy(self._blank)
        for field, array in zip(_ARRAYS, (work.groups, work.rows, *answers, work.selected)):
            if array is not None:
                job[field] = address_of(array)
        starts = range(0, count, -(-count // work.shares))
        sums = [aligned(self.size_of_sums, np.zeros) for _ in starts] if self.size_of_sums else []
        take_shares = functools.partial(self._take_shares, work, iter(starts), starts, sums)
        if work.threads is None or self.variant.in_threads:
            take_shares(job)
        else:
            in_threads(take_shares, [_Job.from_buffer_copy(job) for _ in range(min(work.threads, len(starts)))])
        for part in sums[1:]:
            sums[0] += part
        return sums[0] if sums else None

    def _take_shares(self, work: Work, left: Iterator[int], starts: range, sums: Sequence[Floats], job: Job) -> None:
        """`left` has the first groups of the shares that no thread has taken."""
        for start in left:
            share, end = start // starts.step, min(start + starts.step, starts.stop)
            job[protocol.NEXT], job[protocol.END] = start, end
            if sums:
                job[protocol.SUMS] = address_of(sums[share])
            if work.traces:
                work.traces.start(job, share, work.groups[start * self.unit : end * self.unit])
            self._call(job, work)
            if work.traces:
                work.traces.finish(job)

    def unpacked(self, sums: Floats, shapes: Callable[[int], Sequence[int]]) -> Iterator[tuple[int, Floats]]:
        """A tensor may come in several parts."""
        for tensor, view in _views(sums, self._sums, shapes):
            yield tensor, view[..., 0] if view.shape[-1] == 1 else np.asarray(view.sum(axis=-1))

    def _call(self, job: Job, work: Work) -> None:
        is_checked = self._is_checked
        try:
            # Checked mode fills the whole arena, so it makes one that just fits.
            arena, address = (_NO_ARENA, 0) if is_checked else _arenas.pop()
        except IndexError:
            arena, address = _NO_ARENA, 0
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
            address = address_of(arena)
        if status == protocol.BAD_INDEX:
            raise CheckFailed("specialised code used an index that is out of range")
        if arena.nbytes <= KEPT_BYTES and not (self.variant.checkpoints or is_checked):
            _arenas.append((arena, address))
        if status == protocol.SUMS_LOST:
            raise SumsLost
