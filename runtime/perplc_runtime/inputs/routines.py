"""Native code for the loops over a batch's rows. It is loaded with the first specialised code; until then NumPy serves.

The routines take Python objects, and read the C structure of an array, whose layout is part of NumPy's binary
interface. That layout is checked on a sample first. Each returns 0, or 1 if its input is not as it should be.

    headers(list, out)           the address, shape and strides of each array, which must all be of the first's kind
    ints(list, out)              each item, which must be a plain int of 64 bits
    join(headers, out, limit)    the arrays of int64 end to end as int32, each with a 0 after it. None may reach `limit`
    join32(headers, out, limit)  the same for arrays of int32
    map(fields, terms, rows, summary)   see `row_maps`
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_ir.nodes import NamedTuple

WORD = 8
TYPE, DATA, AXES, SHAPE, STRIDES, _, DTYPE, FLAGS = range(start := object.__basicsize__ // WORD - 1, start + 8)
"""The words of a `PyArrayObject`."""
ALIGNED = 0x100
PREFIX = "perplc_"


class Routines(NamedTuple):
    headers: Callable[..., int]
    ints: Callable[..., int]
    join: Callable[..., int]
    join32: Callable[..., int]
    map: Callable[..., int]


loaded: Routines | None = None


def install(addresses: dict[str, int]) -> None:
    global loaded

    def routine(name: str, objects: int, numbers: int = 0) -> Callable[..., int]:
        kinds: list[Any] = [*[ctypes.py_object] * objects, *[ctypes.c_int64] * numbers]
        return ctypes.PYFUNCTYPE(ctypes.c_int64, *kinds)(addresses[PREFIX + name])

    joins = routine("join", 2, 1), routine("join32", 2, 1)
    loaded = Routines(routine("headers", 2), routine("ints", 2), *joins, routine("map", 4))


_word = ctypes.c_int64.from_address


def _has_usual_layout() -> bool:
    """Each pointer is compared with what it should be before any other is followed."""
    if (sys.implementation.name, sys.byteorder, sys.maxsize) != ("cpython", "little", 2**63 - 1):
        return False
    sample = np.zeros((3, 5))[1:, ::2]
    words = [_word(id(sample) + WORD * place).value for place in range(FLAGS + 1)]
    expected = {TYPE: id(np.ndarray), DATA: sample.__array_interface__["data"][0], DTYPE: id(sample.dtype)}
    if any(words[place] != value for place, value in expected.items()) or words[AXES] & 0xFFFFFFFF != sample.ndim:
        return False
    found = [_word(words[place] + WORD * axis).value for place in (SHAPE, STRIDES) for axis in range(sample.ndim)]
    return found == [*sample.shape, *sample.strides] and bool(words[FLAGS] & ALIGNED)


HAS_USUAL_LAYOUT = _has_usual_layout()


def address_of(array: NDArray[Any]) -> int:
    """Many times as fast as `array.ctypes.data`."""
    return _word(id(array) + WORD * DATA).value if HAS_USUAL_LAYOUT else array.ctypes.data


def addresses_of(arrays: Iterable[NDArray[Any]]) -> list[int]:
    """With the usual layout, no Python runs for each."""
    if not HAS_USUAL_LAYOUT:
        return [*map(address_of, arrays)]
    return [*map(attrgetter("value"), map(_word, map((WORD * DATA).__add__, map(id, arrays))))]
