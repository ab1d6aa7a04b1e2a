"""Iterate a large sparse system in plain doubles, for when elimination would fill in: a game on a board, say.

The answer is taken only once a block of rounds has changed no variable by more than rounding, relative to that
variable. The rounds that it took to get there bound how slowly the rest of the series can fall, and so its sum.
"""

from __future__ import annotations

import math

import numpy as np

from perplc_runtime.solver.system import Monomials
from perplc_runtime.weights.table import Floats

BLOCK = 32
CONVERGED = 2.0**-46
"""The relative change over a block at which iterating stops."""
FEWEST_VARIABLES, LONGEST_ROWS = 2000, 64
"""Elimination is quick on fewer variables, and the sums of longer rows are rounded too often."""


def suits(system: Monomials) -> bool:
    is_sparse = system.variables >= FEWEST_VARIABLES and np.bincount(system.heads).max(initial=0) <= LONGEST_ROWS
    return bool(is_sparse and np.abs(system.exponents).max() < 1000 and np.isfinite(system.mantissas).all())


def iterate(system: Monomials, rounds: int) -> Floats | None:
    """The least solution of a sum; None as soon as it leaves the range of doubles or is seen to need more rounds."""
    try:
        with np.errstate(all="raise"):
            return _iterate(system, rounds // BLOCK)
    except FloatingPointError:
        return None


def _iterate(system: Monomials, blocks: int) -> Floats | None:
    count, heads, starts, factors, mantissas, exponents = system
    coefficients, varies = np.ldexp(mantissas, exponents.astype(np.int32)), np.diff(starts) > 0
    values = base = np.bincount(heads[~varies], coefficients[~varies], count).astype(np.float64)
    heads, starts, coefficients = heads[varies], starts[:-1][varies], coefficients[varies]
    last_change = math.inf
    for left in reversed(range(blocks)):
        before = values
        for _ in range(BLOCK):
            products = values[factors] if len(factors) == len(heads) else np.multiply.reduceat(values[factors], starts)
            values = base + np.bincount(heads, products * coefficients, count)
        if not np.isfinite(values).all():
            return None
        filled = before > 0
        if appeared := np.count_nonzero(values) - np.count_nonzero(filled):
            # At this pace most variables would still be 0 at the end: a long chain, which elimination follows quickly.
            if left < blocks - 2 and appeared * left < count // 64:
                return None
            continue
        change = float(np.max(values[filled] / before[filled], initial=1.0)) - 1.0
        if change <= CONVERGED:
            return values
        if change < 1 and change * min(change / last_change, 1.0) ** left > CONVERGED:
            return None
        last_change = change
    return None
