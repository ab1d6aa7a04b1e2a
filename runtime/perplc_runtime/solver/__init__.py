"""The one general solver, for polynomial systems over single weights. `scalar.solve` is its code.

`least_solution` runs it from Python, and `compiled` gives it to a compiler. Most programs never need it, so it is
imported on first use.
"""

from __future__ import annotations

import contextlib
import contextvars
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from perplc_runtime.solver.system import INACCURATE, NEED_MORE, OUT_OF_RANGE
from perplc_runtime.solver.system import Monomials as Monomials
from perplc_runtime.support import errors
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Floats, Integers

Function = Callable[..., Any]

ROUNDS = (4_000, 100_000)


def least_solution(system: Monomials, maximize: bool = False) -> tuple[Floats, Integers]:
    """Each variable's mantissa and exponent."""
    from perplc_runtime.solver import iteration, scalar

    variables, *arrays = system
    counts = variables, len(system.heads), len(system.factors)
    values, powers = np.empty(variables), np.empty(variables, np.int64)
    fill = min(variables * variables // 2, 1 << 22)
    # Each try of elimination with more room for fill-in comes after a longer try of iterating.
    tries = iter(ROUNDS if not maximize and iteration.suits(system) else ())
    status = NEED_MORE
    while status == NEED_MORE:
        if (rounds := next(tries, 0)) and (found := iteration.iterate(system, rounds)) is not None:
            return found, np.zeros(variables, np.int64)
        integers, floats = scalar.integers_needed(*counts) + 2 * fill, scalar.floats_needed(*counts) + fill
        check_memory(8 * (integers + floats), f"solving {variables:,} equations")
        scratch = np.empty(integers, np.int64), np.empty(floats)
        status = _solve.get()(*counts[:2], *map(np.ascontiguousarray, arrays), maximize, values, powers, *scratch)
        fill = 4 * fill + 16
    check(status)
    return values, powers


def check(status: int) -> None:
    """Raise the error that a status of `scalar.solve` stands for, if any."""
    if status == INACCURATE:
        raise errors.NumericError(errors.UNSOLVED)
    if status == OUT_OF_RANGE:
        raise errors.NumericError(errors.OUT_OF_RANGE)


def interpret(*arguments: Any) -> int:
    """`scalar.solve` as plain Python."""
    from perplc_runtime.solver import scalar

    views: list[Any] = [argument.data if isinstance(argument, np.ndarray) else argument for argument in arguments]
    return scalar.solve(*views)


_solve: contextvars.ContextVar[Callable[..., int]] = contextvars.ContextVar("solve", default=interpret)


@contextlib.contextmanager
def using(solve: Callable[..., int]) -> Iterator[None]:
    """In this context, call a compiled copy of `scalar.solve`, with NumPy arrays."""
    token = _solve.set(solve)
    try:
        yield
    finally:
        _solve.reset(token)


def compiled(function: Function, jit: Callable[[Function], Function]) -> Function:
    """`jit` of one of the solver's functions, calling `jit` of the others. It must not reassociate sums."""
    done: dict[Function, Function] = {}

    def visit(source: Function) -> Function:
        if source not in done:
            scope = dict(source.__globals__)
            for name in source.__code__.co_names:
                if isinstance(scope.get(name), types.FunctionType):
                    scope[name] = visit(getattr(scope[name], "__wrapped__", scope[name]))
            done[source] = jit(types.FunctionType(source.__code__, scope, source.__name__))
        return done[source]

    return visit(function)
