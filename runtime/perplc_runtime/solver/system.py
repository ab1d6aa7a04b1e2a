"""What the parts of the solver share: statuses, the layout of a system of equations, and its right-hand sides."""

from __future__ import annotations

from typing import Any

from perplc_ir.nodes import NamedTuple
from perplc_runtime.weights.arrays import Floats, Integers
from perplc_runtime.weights.scalar import INFINITY, LARGE, SMALL, normal, shift

Array = Any
"""One dimension of int64 or float64: an array in compiled code, and a memoryview, which is quicker, in Python."""

SOLVED, NEED_MORE, INACCURATE, OUT_OF_RANGE, DIVERGED = range(5)
"""`DIVERGED` is only ever the status of one component."""


class Monomials(NamedTuple):
    """A system of equations, laid out as `scalar.solve` takes it."""

    variables: int
    heads: Integers
    starts: Integers
    factors: Integers
    mantissas: Floats
    exponents: Integers


class System(NamedTuple):
    """Variable v is the sum of monomials `rows[v]` to `rows[v + 1]`, none of which is zero.

    Monomial k is its coefficient times the variables `factors[starts[k] : starts[k + 1]]`. `values` and `powers` hold
    a positive lower bound for each variable that is not zero, and in the end the solution. All numbers are in the
    normal form of `weights.scalar`.
    """

    rows: Array
    starts: Array
    factors: Array
    mantissas: Array
    exponents: Array
    values: Array
    powers: Array


class Row(NamedTuple):
    """The row at hand, which is all 0 between rows. `fresh` lists the columns that the last addition to it filled."""

    mantissas: Array
    exponents: Array
    fresh: Array


def monomial_value(system: System, monomial: int) -> tuple[float, int]:
    mantissa, exponent = system.mantissas[monomial], system.exponents[monomial]
    for place in range(system.starts[monomial], system.starts[monomial + 1]):
        variable = system.factors[place]
        mantissa *= system.values[variable]
        exponent += system.powers[variable]
        if not SMALL <= mantissa < LARGE:
            mantissa, exponent = normal(mantissa, exponent)
    return mantissa, exponent


def row_value(system: System, variable: int, maximize: bool) -> tuple[float, int]:
    """The right-hand side of a variable's equation."""
    total, power = 0.0, 0
    for monomial in range(system.rows[variable], system.rows[variable + 1]):
        mantissa, exponent = monomial_value(system, monomial)
        if mantissa == INFINITY:
            return INFINITY, 0
        if total == 0.0 or exponent > power:
            total, power, mantissa, exponent = mantissa, exponent, total, power
        if exponent != power:
            mantissa *= shift(exponent - power)
        total = max(total, mantissa) if maximize else total + mantissa
    return normal(total, power)
