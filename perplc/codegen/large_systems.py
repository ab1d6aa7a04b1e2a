"""Solve the large systems of the compile and bind stages with the compiled copy of the solver."""

from __future__ import annotations

import ctypes
import threading
from typing import Any

import numpy as np

from perplc_runtime import solver
from perplc_runtime.support.errors import NativeUnavailable

WORTH_COMPILING = 150_000
"""The interpreter takes about as long over this many monomials as compiling the solver does, once for each machine."""


def solve(variables: int, monomials: int, *arguments: Any) -> int:
    """`solver.scalar.solve`, for `solver.using`."""
    if monomials < WORTH_COMPILING:
        return solver.interpret(variables, monomials, *arguments)
    from perplc.codegen.build import solver_address

    try:
        address = solver_address()
    except NativeUnavailable:
        return solver.interpret(variables, monomials, *arguments)
    *rest, integers, floats = arguments
    scratch = max(len(integers), len(floats))
    arguments = (variables, monomials, *rest, np.empty(scratch, np.int64), np.empty(scratch), scratch)
    function = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * len(arguments))(address)
    statuses: list[int] = []

    def call() -> None:
        statuses.append(
            function(*(each.ctypes.data if isinstance(each, np.ndarray) else int(each) for each in arguments))
        )

    # The solver does not look up from its work, so Ctrl-C must find this thread waiting.
    (thread := threading.Thread(target=call, daemon=True)).start()
    thread.join()
    return statuses[0]
