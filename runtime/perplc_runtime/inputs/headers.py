"""Find the address, shape and strides of every array in a list, with no Python for each array.

Asking one array for its address takes over a microsecond, which is longer than many calls take. So the fields are
gathered from the arrays' C structures, whose layout is part of NumPy's binary interface. That layout is first checked
on a sample, and the public attributes are used if it is not as expected.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_ir.nodes import NamedTuple
from perplc_runtime.weights.table import Integers

FEWEST_ARRAYS = 8
SHORT_ARRAY = 48
"""Arrays that are shorter on average are gathered an element at a time, which beats `np.concatenate`."""

WORD = 8
TYPE, DATA, AXES, SHAPE, STRIDES, _, DTYPE, FLAGS = range(8)
"""The words of a `PyArrayObject`, from the last of those that every object has."""
FIELDS = np.arange(8)[:, None] + (object.__basicsize__ // WORD - 2)
"""Where they are among all words, counted from the object's address."""
ALIGNED = 0x100
FORM = np.array([-1, 0, 0xFFFFFFFF, 0, 0, 0, -1, ALIGNED])[:, None]
"""The bits of those words in which the arrays of a list must agree."""


class Headers(NamedTuple):
    """Each has a row for each array, all of which are aligned and have this `dtype`."""

    addresses: Integers
    shapes: Integers
    strides: Integers
    dtype: np.dtype[Any]


class ArrayList(list[Any]):
    """A list that nobody changes, with its arrays' headers. A slice or a pickled copy of it is a plain list."""

    def __init__(self, arrays: Sequence[Any], headers: Headers) -> None:
        super().__init__(arrays)
        self.headers = headers

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ([*self],)


class _Memory:
    """NumPy makes an array of this, and the array keeps the owner alive."""

    def __init__(self, interface: dict[str, Any], owner: object) -> None:
        self.__array_interface__, self.owner = interface, owner


def array_at(
    address: int, dtype: np.dtype[Any], shape: Sequence[int], strides: Sequence[int], owner: object
) -> NDArray[Any]:
    place = {"data": (address, False), "shape": tuple(shape), "strides": tuple(strides)}
    return np.asarray(_Memory({"version": 3, "typestr": dtype.str, **place}, owner))


def headers_of(arrays: Sequence[Any]) -> Headers | None:
    """None unless there are some, and all are plain, aligned arrays with one dtype and one number of axes."""
    if type(arrays) is ArrayList:
        return arrays.headers
    if not len(arrays) or type(first := arrays[0]) is not np.ndarray:
        return None
    if len(arrays) >= FEWEST_ARRAYS and _has_usual_layout() and (found := _gathered(tuple(arrays))):
        return found
    form = first.dtype, first.ndim, True
    if any(type(each) is not np.ndarray or (each.dtype, each.ndim, each.flags.aligned) != form for each in arrays):
        return None
    fields = np.array([(each.ctypes.data, *each.shape, *each.strides) for each in arrays], np.int64)
    return Headers(fields[:, 0], fields[:, 1 : 1 + first.ndim], fields[:, 1 + first.ndim :], first.dtype)


def joined(arrays: Sequence[NDArray[Any]], headers: Headers) -> NDArray[Any]:
    """Arrays of one axis, end to end. If they are the rows of one matrix, it is a view of that."""
    (addresses, shapes, strides, dtype), size = headers, headers.dtype.itemsize
    lengths, step = shapes[:, 0], int(addresses[min(1, len(arrays) - 1)] - addresses[0])
    if not (strides == size).all() or not _has_usual_layout() or dtype.alignment != size:
        return np.concatenate(arrays)
    if lengths[0] and (lengths == lengths[0]).all() and (addresses[1:] - addresses[:-1] == step).all():
        return array_at(int(addresses[0]), dtype, (len(arrays), int(lengths[0])), (step, size), arrays)
    ends = lengths.cumsum()
    if ends[-1] > SHORT_ARRAY * len(arrays):
        return np.concatenate(arrays)
    places = (addresses // size - 1 - (ends - lengths)).repeat(lengths) + np.arange(ends[-1])
    return np.asarray(_all_memory(dtype).take(places))


@functools.cache
def _all_memory(dtype: np.dtype[Any]) -> NDArray[Any]:
    """Element k is at address (k + 1) times the size of one, since no array may start at 0."""
    return array_at(dtype.itemsize, dtype, [(1 << 62) // dtype.itemsize], [dtype.itemsize], None)


def _gathered(arrays: tuple[Any, ...]) -> Headers | None:
    words, first = _all_memory(np.dtype(np.int64)), arrays[0]
    items = (id(arrays) + tuple.__basicsize__) // WORD - 1
    starts = words[items : items + len(arrays)] >> 3
    if np.count_nonzero(words[FIELDS[TYPE, 0] :].take(starts) != id(np.ndarray)):
        return None
    fields = words.take(starts + FIELDS)
    if np.count_nonzero((fields ^ fields[:, :1]) & FORM) or not fields[FLAGS, 0] & ALIGNED:
        return None
    shapes, strides = words.take((fields[SHAPE : STRIDES + 1, :, None] >> 3) + np.arange(-1, first.ndim - 1))
    return Headers(fields[DATA], shapes, strides, first.dtype)


@functools.cache
def _has_usual_layout() -> bool:
    """Each pointer is compared with what it should be before any other is followed."""
    sample = np.zeros((3, 5))[1:, ::2]
    held = (sample,)
    if (sys.implementation.name, sys.byteorder, sys.maxsize) != ("cpython", "little", 2**63 - 1) or id(held) >> 61:
        return False
    words = _all_memory(np.dtype(np.int64))
    if words[(id(held) + tuple.__basicsize__) // WORD - 1] != id(sample):
        return False
    fields = words[id(sample) // WORD + FIELDS[:, 0]]
    if fields[[TYPE, DATA, DTYPE]].tolist() != [id(np.ndarray), sample.ctypes.data, id(sample.dtype)]:
        return False
    found = _gathered(held)
    return found is not None and [*found.shapes[0], *found.strides[0]] == [*sample.shape, *sample.strides]
