"""Memory that native code holds addresses into, kept alive for as long as its owner is."""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from perplc_runtime.native.records import Record

LINE = 64
HUGE_PAGE = 2 << 20


def address_of(array: NDArray[Any]) -> int:
    return int(array.__array_interface__["data"][0])


@functools.cache
def dtype_of(kind: Any) -> np.dtype[Any]:
    """NumPy is slow to work out a record's."""
    return np.dtype(kind)  # type: ignore[no-any-return]


def aligned(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """An array that is not initialized, and that has its cache lines to itself."""
    kind = dtype_of(dtype)  # type: ignore[arg-type]
    size = count * kind.itemsize
    raw = np.empty(size + 2 * LINE, np.uint8)
    start = -address_of(raw) % LINE
    return raw[start : start + size].view(kind)


def huge_pages(size: int) -> NDArray[np.uint8]:
    """Bytes that start a huge page. NumPy asks the system for those when an array is at least two of them long."""
    raw = np.empty(size + 2 * HUGE_PAGE, np.uint8)
    start = -address_of(raw) % HUGE_PAGE
    return raw[start : start + size]


def set_fields(record: Record, **fields: int) -> None:
    """To Python every field but a float is an integer, whatever its annotation says that it points to."""
    for name, value in fields.items():
        setattr(record, name, value)


Made = dict[Hashable, tuple[object, "Heap", int]]


class Heap:
    """Each method that makes something gives its address."""

    def __init__(self, made: Made | None = None) -> None:
        """Heaps that are given one `made` share what they make `once`."""
        self._kept: list[object] = []
        self.made = made

    def once(self, subject: object, purpose: Hashable, make: Callable[[Heap], int]) -> int:
        """`make` is given a heap of its own. The subject is known by its identity."""
        made, key = {} if self.made is None else self.made, (id(subject), purpose)
        if key not in made:
            made[key] = subject, (own := Heap()), make(own)
        self.hold(made[key][1])
        return made[key][2]

    def keep(self, array: NDArray[Any]) -> int:
        self._kept.append(array)
        return address_of(array)

    def hold(self, other: Heap) -> None:
        self._kept.append(other)

    def empty(self, count: int, dtype: DTypeLike = np.int64) -> int:
        return self.keep(aligned(count, dtype))

    def copy(self, values: NDArray[Any]) -> int:
        """In row-major order. Nothing that the caller does to `values` later can reach native code."""
        own = aligned(math.prod(values.shape), values.dtype)
        own.reshape(values.shape)[...] = values
        return self.keep(own)

    def words(self, values: Sequence[int]) -> int:
        self._kept.append(own := (ctypes.c_int64 * max(1, len(values)))(*values))
        return ctypes.addressof(own)

    def record(self, record: Record) -> int:
        self._kept.append(record)
        return ctypes.addressof(record)

    def records(self, records: Sequence[Record]) -> int:
        """A copy of the records, end to end."""
        if not records:
            return 0
        self._kept.append(own := (type(records[0]) * len(records))(*records))
        return ctypes.addressof(own)

    def columns(self, kind: type[Record], count: int, **fields: Any) -> int:
        """Records given field by field. The other fields are 0."""
        own = aligned(count, kind)
        own.view(np.uint8)[:] = 0
        for name, values in fields.items():
            own[name] = values
        return self.keep(own)
