"""Arithmetic on a mantissa and an exponent, without branches so that loops over it vectorize."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.primitives import add_product, bits, from_bits, greatest
from perplc_runtime.native.records import LOST, QUANTUM, ZERO, Floats, Ints, Run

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


@inlined
def coarse(exponent: int) -> int:
    """The nearest multiple of `QUANTUM`."""
    return (exponent + QUANTUM // 2) & -QUANTUM


@inlined
def shrink(run: Run, exponent: int) -> float:
    """2 ** exponent, to bring weights to a cell's exponent. If that is too far the call is lost to this tier."""
    if exponent < NEGLIGIBLE:
        run.status = LOST
    return power(greatest(exponent, NEGLIGIBLE))


@inlined
def accumulate(weights: Floats, exponents: Ints, at: int, mantissa: float, exponent: int) -> None:
    """Add to an entry that has its own exponent and a mantissa that is 0 or at least 1. It stays so.

    The smaller of the two is overstated by at most 2 ** NEGLIGIBLE of the sum, which rounds away.
    """
    word = bits(mantissa * LIFTED)
    exponent = exponent + (word >> 52) - (BIAS + LIFT) if word else ZERO
    mantissa = from_bits(word & FRACTION | BIAS << 52 if word else 0)
    old = exponents[at]
    top = greatest(old, exponent)
    kept = weights[at] * power(greatest(old - top, NEGLIGIBLE))
    weights[at] = add_product(kept, mantissa, power(greatest(exponent - top, NEGLIGIBLE)))
    exponents[at] = top


@routine
def add_one(weights: Floats, exponents: Ints, at: int, mantissa: float, exponent: int) -> None:
    accumulate(weights, exponents, at, mantissa, exponent)


@routine
def add_row(
    weights: Floats, exponents: Ints, count: int, row: Floats, row_exponents: Ints, weight: float, shift: int
) -> None:
    """Add `weight * 2 ** shift` times a row."""
    for at in range(count):
        accumulate(weights, exponents, at, weight * row[at], shift + row_exponents[at])


@routine
def add_product_row(
    weights: Floats, exponents: Ints, count: int, a: Floats, b: Floats, finals: Ints, weight: float, shift: int
) -> None:
    """Add `weight * 2 ** shift` times two rows, given exponents in the form that final cells have."""
    for at in range(count):
        accumulate(weights, exponents, at, weight * a[at] * b[at], shift + (finals[at] & -2))


@inlined
def normalize(weights: Floats, exponents: Ints, at: int) -> None:
    """Give an entry a mantissa in [1, 2), or make it a proper zero."""
    mantissa = weights[at]
    exponent = exponents[at]
    weights[at] = 0.0
    exponents[at] = ZERO
    add_one(weights, exponents, at, mantissa, exponent)
