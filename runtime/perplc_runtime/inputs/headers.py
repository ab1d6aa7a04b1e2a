"""Read a whole column of a batch at once, if it is a list of arrays of one kind or a list of ints."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_ir.nodes import NamedTuple
from perplc_runtime.inputs import routines
from perplc_runtime.weights.table import Integers

_KIND, _SIZES = attrgetter("dtype", "ndim", "flags.aligned"), attrgetter("shape", "strides")


class Headers(NamedTuple):
    """`fields` has a column for each array: its address, its shape and its strides. All are aligned."""

    fields: Integers
    dtype: np.dtype[Any]


class _ReadList(list[Any]):
    """A list that nobody changes. A slice or a copy of it is a plain list."""

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ([*self],)


class ArrayList(_ReadList):
    headers: Headers


class IntList(_ReadList):
    numbers: Integers


def read_list(items: list[Any]) -> list[Any]:
    """An `ArrayList` or an `IntList`, or else the list itself."""
    if items and type(items[0]) is np.ndarray:
        arrays = ArrayList(items)
        if headers := _headers(arrays):
            arrays.headers = headers
            return arrays
    elif items and type(items[0]) is int and routines.loaded:
        ints = IntList(items)
        ints.numbers = np.empty(len(ints), np.int64)
        if not routines.loaded.ints(ints, ints.numbers):
            return ints
    return items


def headers_of(arrays: Sequence[Any]) -> Headers | None:
    """None unless there are some, and all are plain, aligned arrays with one dtype and one number of axes."""
    if type(arrays) is ArrayList:
        return arrays.headers
    return _headers(list(arrays)) if len(arrays) and type(arrays[0]) is np.ndarray else None


def _headers(arrays: list[Any]) -> Headers | None:
    first = arrays[0]
    fields = np.empty((1 + 2 * first.ndim, len(arrays)), np.int64)
    if routines.loaded and not routines.loaded.headers(arrays, fields):
        return Headers(fields, first.dtype)
    if set(map(type, arrays)) != {np.ndarray} or set(map(_KIND, arrays)) != {(first.dtype, first.ndim, True)}:
        return None
    fields[0] = routines.addresses_of(arrays)
    sizes = itertools.chain.from_iterable(itertools.chain.from_iterable(map(_SIZES, arrays)))
    fields[1:] = np.fromiter(sizes, np.int64, fields[1:].size).reshape(fields[1:].shape[::-1]).T
    return Headers(fields, first.dtype)


def matrix_headers(rows: NDArray[Any]) -> Headers:
    """Those of the arrays along the first axis."""
    fields = np.empty((2 * rows.ndim - 1, len(rows)), np.int64)
    fields.T[:] = routines.address_of(rows), *rows.shape[1:], *rows.strides[1:]
    fields[0] += np.arange(len(rows)) * rows.strides[0]
    return Headers(fields, rows.dtype)


class _Memory:
    """NumPy makes an array of this, and the array keeps the owner alive."""

    def __init__(self, interface: dict[str, Any], owner: object) -> None:
        self.__array_interface__, self.owner = interface, owner


def array_at(
    address: int, dtype: np.dtype[Any], shape: Sequence[int], strides: Sequence[int], owner: object
) -> NDArray[Any]:
    place = {"data": (address, False), "shape": tuple(shape), "strides": tuple(strides)}
    return np.asarray(_Memory({"version": 3, "typestr": dtype.str, **place}, owner))
