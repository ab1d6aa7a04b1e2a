"""One variant's code, loaded and given its tables, and how it is called for some groups of calls."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from perplc_runtime.fused import protocol
from perplc_runtime.native.batches import CheckFailed
from perplc_runtime.native.code import NativeCode, checked_mode, load_object
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Floats, Integers

KEPT_BYTES = 256 << 20
"""An arena larger than this is given back after its call."""
SHARES_PER_THREAD = 8

_Entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_Job = ctypes.c_int64 * protocol.FIELDS


class Answers(NamedTuple):
    """A row for each call: the entries of its results end to end, and whether it is still to be computed."""

    mantissas: Floats
    exponents: Floats
    lost: Integers


def aligned(count: int) -> Floats:
    """Doubles that start a cache line."""
    whole = np.empty(count + 8)
    return whole[-whole.ctypes.data % 64 // 8 :][:count]


class Routine:
    """`tables` has every bound table as plain doubles, and `largest` is their largest weight, or 1."""

    def __init__(self, code: NativeCode, tables: Mapping[int, Floats], largest: float) -> None:
        self.unit: int = code.metadata["unit"]
        self.results = [(number, tuple(shape)) for number, shape in code.metadata["results"]]
        self.width = sum(math.prod(shape) for _, shape in self.results)
        self._entry = _Entry(load_object(code.image, [protocol.ENTRY])[protocol.ENTRY])
        self._tables = aligned(code.metadata["packed_size"])
        for tensor, order, multiple, offset in code.metadata["packed"]:
            table = np.atleast_1d(tables[tensor].transpose(order))
            if padding := -table.shape[-1] % multiple:
                table = np.concatenate([table, np.zeros((*table.shape[:-1], padding))], axis=-1)
            self._tables[offset : offset + table.size].reshape(table.shape)[...] = table
        self._blank = _Job()
        self._blank[protocol.TABLES] = self._tables.ctypes.data
        self._blank[protocol.LARGEST] = int(np.float64(largest).view(np.int64))
        self._arenas: list[Floats] = []

    def run(self, rows: Integers, groups: Integers, answers: Answers, threads: int, is_long: bool) -> None:
        """A long run goes to other threads, since the caller's must be free to see Ctrl-C."""
        count, job = len(groups) // self.unit, _Job.from_buffer_copy(self._blank)
        arrays = groups, rows, *answers
        for field, array in zip(
            (protocol.GROUPS, protocol.ROWS, protocol.MANTISSAS, protocol.EXPONENTS, protocol.LOST), arrays
        ):
            job[field] = array.ctypes.data
        if not is_long:
            return self._work(job, 0, count)
        threads = min(threads, count)
        size = count if threads == 1 else -(-count // (SHARES_PER_THREAD * threads))
        starts, errors = iter(range(0, count, size)), list[BaseException]()
        jobs = [_Job.from_buffer_copy(job) for _ in range(threads)]

        def work(own: ctypes.Array[ctypes.c_int64], keep: object = arrays) -> None:
            try:
                for start in starts:
                    self._work(own, start, min(start + size, count))
            except BaseException as error:
                errors.append(error)

        try:
            _in_threads([threading.Thread(target=work, args=(own,)) for own in jobs])
        finally:
            for own in jobs:
                own[protocol.CANCEL] = 1
        if errors:
            raise errors[0]
        return None

    def _work(self, job: ctypes.Array[ctypes.c_int64], first: int, end: int) -> None:
        job[protocol.NEXT], job[protocol.END] = first, end
        try:
            arena = self._arenas.pop()
        except IndexError:
            arena = aligned(0)
        while True:
            if checked_mode():
                arena.fill(math.nan)
            job[protocol.ARENA], job[protocol.CAPACITY] = arena.ctypes.data, len(arena)
            if (status := self._entry(job)) != protocol.NEEDS_MEMORY:
                break
            check_memory(8 * job[protocol.NEEDED], "this call")
            arena = aligned(job[protocol.NEEDED])
        if status == protocol.BAD_INDEX:
            raise CheckFailed("specialised code used an index that is out of range")
        if arena.nbytes <= KEPT_BYTES:
            self._arenas.append(arena)


def _in_threads(threads: list[threading.Thread]) -> None:
    for thread in threads:
        try:
            thread.start()
        except RuntimeError:  # The system may refuse more threads.
            thread.run()
    for thread in threads:
        if thread.ident is not None:
            thread.join()
