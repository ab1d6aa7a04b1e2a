"""NumPy forms of elimination's two inner loops, which the interpreter uses on long rows. Compiled code has the loops.

Each takes what its loop takes and has the same effect up to rounding, or gives None if the loop should run instead.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from perplc_runtime.solver.system import Array, Row, System
from perplc_runtime.weights.scalar import STEP, product_error, sum_error

LONG = 48
MOST_FACTORS = 512
"""A product of this many normalized mantissas cannot underflow."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def unless(
    quicker: Callable[Arguments, Result | None],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    def decorate(loop: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(loop)
        def either(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            found = quicker(*arguments, **keywords)
            return loop(*arguments, **keywords) if found is None else found

        return either

    return decorate


def add_row(columns: Array, mantissas: Array, exponents: Array, multiple: float, power: int, row: Row) -> int | None:
    if len(columns) < LONG:
        return None
    columns, exponents = np.asarray(columns), np.asarray(exponents) + power
    row_mantissas, row_exponents, fresh = map(np.asarray, row)
    before = row_mantissas[columns]
    filled = before != 0
    if (filled & (row_exponents[columns] != exponents)).any():
        return None
    row_mantissas[columns], row_exponents[columns] = before + multiple * np.asarray(mantissas), exponents
    new = columns[~filled]
    fresh[: len(new)] = new
    return len(new)


def load_row(system: System, variable: int, local: Array, row: Row) -> tuple[float, int, int] | None:
    first, last = system.rows[variable], system.rows[variable + 1]
    if last - first < LONG:
        return None
    _, starts, factors, mantissas, exponents, values, powers = map(np.asarray, system)
    starts = starts[first : last + 1]
    degrees = np.diff(starts)
    if degrees.max() > MOST_FACTORS:
        return None
    high, low, shifts = mantissas[first:last], np.zeros(last - first), exponents[first:last] - powers[variable]
    for place in range(degrees.max()):
        present = degrees > place
        chosen = factors[np.where(present, starts[:-1] + place, starts[0])]
        factor, shift = np.frexp(np.where(present, values[chosen], 1.0))
        product = high * factor
        high, low = product, low * factor + product_error(high, factor, product)
        shifts += shift + powers[chosen] * present
    sizes = shifts + np.frexp(high)[1]
    if sizes.max() > STEP or sizes.min() < -2 * STEP:
        return None
    high, low = np.ldexp(high, shifts.astype(np.int32)), np.ldexp(low, shifts.astype(np.int32))

    value = system.values[variable]
    columns = np.asarray(local)[factors[starts[0] : starts[-1]]]
    inside = columns >= 0
    order = np.argsort(columns[inside], kind="stable")
    columns, shares = columns[inside][order], np.repeat(high, degrees)[inside][order]
    firsts = np.flatnonzero(np.diff(columns, prepend=-1))
    row_mantissas, row_exponents, fresh = map(np.asarray, row)
    entries, sizes = np.frexp(np.add.reduceat(shares, firsts) / value)
    steps = (sizes + STEP // 2) // STEP * STEP
    fresh[: len(firsts)] = columns = columns[firsts]
    row_mantissas[columns], row_exponents[columns] = np.ldexp(entries, sizes - steps), steps

    totals = np.cumsum(np.concatenate([[-value], high]))
    lost = low.sum() + sum_error(totals[:-1], high, totals[1:]).sum()
    return float(totals[-1] + lost) / value, 0, len(firsts)
