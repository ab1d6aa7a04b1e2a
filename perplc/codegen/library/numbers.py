"""Arithmetic on a mantissa and an exponent, without branches so that loops over it vectorize."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.primitives import add_product, bits, from_bits, greatest
from perplc_runtime.native import views
from perplc_runtime.native.records import LOST, MARK, ZERO, Floats, Ints, Run

BIAS = 1023
FRACTION = (1 << 52) - 1
LIFT = 64
LIFTED = 2.0**LIFT
"""Makes a subnormal number normal, so that its bits can be read like any other's."""
NEGLIGIBLE = -960


@inlined
def power(exponent: int) -> float:
    """2 ** exponent, which must be a normal double."""
    return from_bits((exponent + BIAS) << 52)


coarse = inlined(views.coarse)


@inlined
def unmarked(exponent: int) -> int:
    return exponent & ~MARK


@inlined
def shrink(run: Run, exponent: int) -> float:
    """2 ** exponent, to bring weights to a cell's exponent. If that is too far the call is lost to this tier."""
    if exponent < NEGLIGIBLE:
        run.status = LOST
    return power(greatest(exponent, NEGLIGIBLE))


@inlined
def fraction_of(value: float) -> float:
    """A positive number is its fraction, in [1, 2), times 2 to the power of its binary exponent."""
    return from_bits(bits(value * LIFTED) & FRACTION | BIAS << 52)


@inlined
def binary_exponent(value: float) -> int:
    return (bits(value * LIFTED) >> 52) - (BIAS + LIFT)


@inlined
def accumulate(weights: Floats, exponents: Ints, at: int, lifted: float, exponent: int) -> None:
    """Add `lifted / LIFTED * 2 ** exponent` to an entry whose mantissa is 0 or at least 1. It stays so.

    The smaller of the two is dropped if it is below 2 ** -1022 of the larger, where it would round away.
    """
    word = bits(lifted)
    exponent = exponent + (word >> 52) - (BIAS + LIFT) if word else ZERO - BIAS
    old = exponents[at]
    top = greatest(old, exponent)
    floor = top - BIAS
    kept = weights[at] * from_bits(greatest(old - floor, 0) << 52)
    fraction = from_bits(word & FRACTION | BIAS << 52)
    weights[at] = add_product(kept, fraction, from_bits(greatest(exponent - floor, 0) << 52))
    exponents[at] = top


@routine
def add_one(weights: Floats, exponents: Ints, at: int, mantissa: float, exponent: int) -> None:
    accumulate(weights, exponents, at, mantissa * LIFTED, exponent)


@routine
def add_row(
    weights: Floats, exponents: Ints, count: int, row: Floats, row_exponents: Ints, weight: float, shift: int
) -> None:
    """Add `weight * 2 ** shift` times a row."""
    for at in range(count):
        accumulate(weights, exponents, at, row[at] * weight * LIFTED, shift + row_exponents[at])


@routine
def add_plain_row(weights: Floats, exponents: Ints, count: int, row: Floats, weight: float, shift: int) -> None:
    """`add_row`, for a row that has no exponents of its own."""
    for at in range(count):
        accumulate(weights, exponents, at, row[at] * weight * LIFTED, shift)


@routine
def add_product_row(
    weights: Floats, exponents: Ints, count: int, row: Floats, finals: Ints, fraction: float, shift: int
) -> None:
    """Add `fraction * 2 ** shift` times a row, given exponents in the form that final cells have."""
    lifted = fraction * LIFTED
    for at in range(count):
        accumulate(weights, exponents, at, row[at] * lifted, shift + unmarked(finals[at]))


@routine
def set_product_row(
    weights: Floats, exponents: Ints, count: int, row: Floats, finals: Ints, fraction: float, shift: int
) -> None:
    """`add_product_row`, where the entries are known to be zero."""
    lifted = fraction * LIFTED
    for at in range(count):
        word = bits(row[at] * lifted)
        exponent = shift + unmarked(finals[at]) + (word >> 52) - (BIAS + LIFT)
        weights[at] = from_bits(word & FRACTION | BIAS << 52 if word else 0)
        exponents[at] = exponent if word else ZERO


@inlined
def normalize(weights: Floats, exponents: Ints, at: int) -> None:
    """Give an entry a mantissa in [1, 2), or make it a proper zero."""
    mantissa = weights[at]
    exponent = exponents[at]
    weights[at] = 0.0
    exponents[at] = ZERO
    add_one(weights, exponents, at, mantissa, exponent)
