"""What the parts of the solver share: statuses, the system's layout, and arithmetic on one wide number.

A wide number is a pair `(mantissa, exponent)`. It is *normal* when the exponent is a multiple of 256 and the mantissa
is 0, infinite, or in [2^-128, 2^128). Numbers of like size then share an exponent, and rescaling is one exact product.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

Array = Any
"""One dimension of int64 or float64: an array in compiled code, and a memoryview, which is quicker, in Python."""

SOLVED, NEED_MORE, INACCURATE, OUT_OF_RANGE, DIVERGED = range(5)
"""`DIVERGED` is only ever the status of one component."""

INFINITY = math.inf
STEP = 256
UP, DOWN = 2.0**STEP, 2.0**-STEP
LARGE, SMALL = 2.0 ** (STEP // 2), 2.0 ** -(STEP // 2)
LARGEST_EXPONENT = 2**48


class System(NamedTuple):
    """Variable v is the sum of monomials `rows[v]` to `rows[v + 1]`, none of which is zero.

    Monomial k is its coefficient times the variables `factors[starts[k] : starts[k + 1]]`. `values` and `powers` hold
    a positive lower bound for each variable that is not zero, and in the end the solution. All numbers are normal.
    """

    rows: Array
    starts: Array
    factors: Array
    mantissas: Array
    exponents: Array
    values: Array
    powers: Array


def normal(mantissa: float, exponent: int) -> tuple[float, int]:
    """The normal form of a number whose exponent is already a multiple of 256."""
    if mantissa == 0.0 or not abs(mantissa) < INFINITY:
        return mantissa, 0
    while abs(mantissa) >= LARGE:
        mantissa *= DOWN
        exponent += STEP
    while abs(mantissa) < SMALL:
        mantissa *= UP
        exponent -= STEP
    return mantissa, exponent


def normal_from_any(mantissa: float, exponent: int) -> tuple[float, int]:
    rest = exponent & (STEP - 1)
    mantissa, exponent = normal(mantissa, exponent - rest)
    if rest == 0:
        return mantissa, exponent
    for _ in range(rest >> 5):
        mantissa *= 2.0**32
    return normal(mantissa * float(1 << (rest & 31)), exponent)


def shift(difference: int) -> float:
    """2 ** difference for a difference of exponents, or a lower bound for it when it is above 512 or below -768."""
    if difference == 0:
        return 1.0
    if difference > 0:
        return UP if difference == STEP else UP * UP
    if difference >= -2 * STEP:
        return DOWN if difference == -STEP else DOWN * DOWN
    return DOWN * DOWN * DOWN if difference == -3 * STEP else 0.0


def add(left: float, left_power: int, right: float, right_power: int) -> tuple[float, int]:
    """The normal form of a sum of two finite numbers, of either sign."""
    if left_power == right_power:
        return normal(left + right, left_power)
    left, left_power = normal(left, left_power)
    right, right_power = normal(right, right_power)
    if left == 0.0 or (right != 0.0 and right_power > left_power):
        left, left_power, right, right_power = right, right_power, left, left_power
    return normal(left + right * shift(right_power - left_power), left_power)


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


def leading_half(value: Any) -> Any:
    """The first 26 bits, so that products of halves are exact (Veltkamp)."""
    scaled = value * (2.0**27 + 1.0)
    return scaled - (scaled - value)


def product_error(left: Any, right: Any, product: Any) -> Any:
    """What rounding took from `product = left * right` (Dekker). Like `sum_error`, it also works on arrays."""
    a, c = leading_half(left), leading_half(right)
    b, d = left - a, right - c
    return ((a * c - product) + a * d + b * c) + b * d


def sum_error(left: Any, right: Any, total: Any) -> Any:
    """What rounding took from `total = left + right` (Knuth)."""
    part = total - left
    return (left - (total - part)) + (right - part)
