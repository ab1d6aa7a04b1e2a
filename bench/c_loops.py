"""Compile and call the loops in bench/loops: what an expert would write for a workload in place of using a compiler.

Each is one special-purpose loop nest with a good loop order, has its number of symbols `M` fixed at compile time, and
returns a log weight.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bench.rows import Skipped
from bench.settings import ROOT, SCRATCH
from perplc_runtime.native import host_target

FLAGS = (
    "-O3 -march=native"
    + " -mprefer-vector-width=512" * (platform.machine() == "x86_64")
    + " -ffp-contract=fast -fassociative-math -freciprocal-math -fno-signed-zeros -fno-trapping-math -fno-math-errno"
)
PEAK_ROUNDS = 1_000_000
PEAK_FLOPS = 192 * PEAK_ROUNDS


def c_call(name: str, symbols: int, *arguments: Any) -> Callable[[], float]:
    """A call of a loop with its arguments already converted."""
    function = getattr(_library(name, symbols), name)
    function.restype = ctypes.c_double
    return functools.partial(function, *map(_convert, arguments))


def filling(call: Callable[[], float], logs: Any) -> Callable[[], Any]:
    """For a loop that runs a whole batch, and leaves the answers in `logs`."""
    return lambda: (call(), logs)[1]


def fma_peak() -> Callable[[], float]:
    """A call that does `PEAK_FLOPS` operations as fast as this core can."""
    return c_call("fma_peak", 1, PEAK_ROUNDS, 0.999, 0.001)


@functools.cache
def compiler_version() -> str:
    if shutil.which("cc") is None:
        return "none"
    return subprocess.run(["cc", "--version"], check=True, capture_output=True, text=True).stdout.splitlines()[0]


@functools.cache
def _library(name: str, symbols: int) -> ctypes.CDLL:
    if shutil.which("cc") is None:
        raise Skipped("there is no C compiler")
    source = ROOT / "bench" / "loops" / f"{name}.c"
    key = hashlib.sha256(repr((source.read_text(), FLAGS, compiler_version(), host_target())).encode()).hexdigest()
    library = SCRATCH / "loops" / f"{name}-{symbols}-{key[:16]}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        partial = Path(f"{library}.{os.getpid()}")
        command = ["cc", *FLAGS.split(), "-shared", "-fPIC", f"-DM={symbols}", str(source), "-o", str(partial), "-lm"]
        subprocess.run(command, check=True)
        partial.replace(library)
    return ctypes.CDLL(str(library))


def _convert(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        array = np.ascontiguousarray(argument, np.int32 if argument.dtype.kind == "i" else np.float64)
        return array.ctypes.data_as(ctypes.c_void_p)  # This keeps the array alive.
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_int(argument)
