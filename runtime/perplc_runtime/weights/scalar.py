"""Arithmetic on one mantissa and exponent, in the subset of Python that is also compiled into native code.

A pair is *normal* when the exponent is a multiple of 256 and the mantissa is 0, infinite, or in [2^-128, 2^128).
Numbers of like size then share an exponent, and rescaling is one exact product. No step gives a subnormal number.
"""

from __future__ import annotations

import math
from typing import Any

INFINITY = math.inf
STEP = 256
UP, DOWN = 2.0**STEP, 2.0**-STEP
LARGE, SMALL = 2.0 ** (STEP // 2), 2.0 ** -(STEP // 2)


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
