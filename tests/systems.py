"""Polynomial systems for tests, as lists of `(head, coefficient, variable, ...)`."""

import math
from fractions import Fraction

import numpy as np

from perplc_runtime import solver
from perplc_runtime.static.arithmetic import SUM


def monomials(system):
    mantissas, exponents = SUM.numbers([row[1] for row in system])
    return solver.Monomials(
        1 + max(variable for head, _, *factors in system for variable in (head, *factors)),
        np.array([row[0] for row in system]),
        np.cumsum([0] + [len(row) - 2 for row in system]),
        np.array([variable for row in system for variable in row[2:]], np.int64),
        mantissas,
        np.zeros(len(system), np.int64) + exponents,
    )


def exactly(mantissas, exponents):
    """Wide weights as a flat list of fractions and infinities."""
    pairs = zip(np.ravel(mantissas).tolist(), np.broadcast_to(exponents, np.shape(mantissas)).ravel().tolist())
    return [m if m == math.inf else Fraction(m) * Fraction(2) ** e for m, e in pairs]


def solve(system, maximize=False):
    return exactly(*solver.least_solution(monomials(system), maximize))


def assert_close(found, expected, tolerance=1e-11):
    assert len(found) == len(expected)
    for value, wanted in zip(found, expected):
        if wanted in (0, math.inf) or value == math.inf:
            assert value == wanted
        else:
            error = float(min(abs(value / wanted - 1), 1))
            assert error <= tolerance
