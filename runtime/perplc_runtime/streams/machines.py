"""The two ways to run the parser's routines: as native code on arrays, and as Python on lists."""

from __future__ import annotations

import ctypes
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_runtime.native.records import Record
from perplc_runtime.streams import columns, walks

ENTRY_POINTS: tuple[Callable[..., Any], ...] = (
    columns.first_column,
    columns.push,
    columns.release,
    columns.log_weight_of,
    columns.log_weight_after,
    columns.log_next,
    walks.advance,
    walks.walk,
    walks.forget,
)


def symbol_of(function: Callable[..., Any]) -> str:
    return f"perplc_{function.__name__}"


class Interpreted:
    """`functions` has the entry points by name. They take the `handle` of each array and record."""

    is_native = False

    def __init__(self) -> None:
        self.functions = {function.__name__: function for function in ENTRY_POINTS}

    def array(self, values: NDArray[Any]) -> Any:
        """An array of doubles or of 64-bit words. It and all records must be kept for as long as they are used."""
        return values.tolist()

    def record(self, kind: type[Record]) -> Any:
        return types.SimpleNamespace(**dict.fromkeys(kind.__annotations__, 0))

    def handle(self, made: Any) -> Any:
        return made


class Native(Interpreted):
    """Every call holds the interpreter's lock but `advance`, whose columns must therefore be one thread's own."""

    is_native = True

    def __init__(self, addresses: Mapping[str, int]) -> None:
        self.functions = {}
        for function in ENTRY_POINTS:
            *arguments, result = function.__annotations__.values()
            returned = {"None": None, "float": ctypes.c_double}.get(result, ctypes.c_void_p)
            prototype = ctypes.CFUNCTYPE if function is walks.advance else ctypes.PYFUNCTYPE
            typed = prototype(ctypes.c_int64 if result == "int" else returned, *[ctypes.c_void_p] * len(arguments))
            self.functions[function.__name__] = typed(addresses[symbol_of(function)])

    def array(self, values: NDArray[Any]) -> Any:
        return np.ascontiguousarray(values)

    def record(self, kind: type[Record]) -> Any:
        return kind()

    def handle(self, made: Any) -> Any:
        return made.ctypes.data if isinstance(made, np.ndarray) else ctypes.addressof(made)
