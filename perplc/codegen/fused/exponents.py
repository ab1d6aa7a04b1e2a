"""Keep mantissas within the range of a double, by moving powers of two into exponents. That never rounds.

An exponent is a whole number held in a double, since every vector unit has the maximum of doubles. A sum takes the
largest exponent of its terms. A term that is over 2^700 smaller counts as just that much smaller. This is harmless if
the sum is far larger than such terms, which `Range` checks at the end. Every other loss raises the processor's
underflow or overflow flag.
"""

from __future__ import annotations

from collections.abc import Sequence

from perplc.codegen.fused.ir import Builder, Value, balanced
from perplc_runtime.fused.protocol import LARGEST_EXPONENT

OF_ZERO = -(2.0**49)
"""The exponent of a sum with no term, and the least of any."""
CLAMP = -700
LARGEST_GAP = 900
SMALL, LARGE = 2.0**-96, 2.0**64
"""A mantissa that is not zero is brought back to 1 when it leaves this range."""
HARMLESS = CLAMP + 3 * 64 + 40 + 60
"""A clamped term has at most three mantissas, there are at most 2^40 of them, and they must be 2^60 below the sum."""
MOST_MANTISSAS = 3

BIAS, FRACTION_BITS = 1023, 52
EXPONENT_FIELD = 0x7FF << FRACTION_BITS
INTEGER = 2.0**FRACTION_BITS
"""Adding this to a whole number leaves that number in the double's low bits."""


def power_of_two(exponent: Value, unit: Value) -> Value:
    """2 ** (exponent - unit), for a unit that is no less than the exponent."""
    biased = (exponent - (unit - (INTEGER + BIAS))).max(INTEGER + BIAS + CLAMP)
    return (biased.bits() << FRACTION_BITS).bits()


def exact_power(exponent: Value) -> Value:
    """2 ** exponent, which must be in the range of a double."""
    return ((exponent + (INTEGER + BIAS)).bits() << FRACTION_BITS).bits()


def plain_power(exponent: Value) -> Value:
    """2 ** exponent as a double. It is 0 if that is too small, and raises the overflow flag if it is too large."""
    biased = (exponent + (INTEGER + BIAS - 1)).max(INTEGER).min(INTEGER + 2 * BIAS)
    return (biased.bits() << FRACTION_BITS).bits() * 2.0


def normalizer(largest: Value) -> tuple[Value, Value]:
    """The power of two that brings a mantissa into [1, 2), and what its exponent gains. A zero's loses 1023."""
    field = largest.bits() & EXPONENT_FIELD
    scale = (largest.builder.const(2 * BIAS << FRACTION_BITS) - field).bits()
    shift = (field.builder.binary("lshr", field, FRACTION_BITS) | largest.builder.const(INTEGER).bits()).bits()
    return scale, shift - (INTEGER + BIAS)


def is_extreme(largest: Value) -> Value:
    return (largest < SMALL) | (largest > LARGE)


def least_nonzero(start: Value, mantissas: Sequence[Value]) -> Value:
    """Nearly so. One less than the bits of zero is a NaN, which `min` passes over."""
    for mantissa in mantissas:
        start = start.min((mantissa.bits() - 1).bits())
    return start


def largest_of(values: Sequence[Value]) -> Value:
    return balanced(Value.max, values)


class Range:
    """Notes, over a whole call, what could make its answer wrong."""

    def __init__(self, builder: Builder, width: int) -> None:
        self.least = {lanes: builder.variable(1e300, lanes) for lanes in (1, width)}
        self.greatest = {lanes: builder.variable(0.0, lanes) for lanes in (1, width)}
        self.lost = builder.variable(False)

    def note_sums(self, mantissas: Sequence[Value]) -> None:
        """These sums may have a clamped term."""
        least = self.least[mantissas[0].type.lanes]
        # Each minimum has to wait for the last, so a cell of several entries finds its own first.
        if len(mantissas) > 1:
            least.set(least.get().min(least_nonzero(least.builder.const(1e300), mantissas)))
        else:
            least.set(least_nonzero(least.get(), mantissas))

    def note_exponent(self, exponent: Value) -> None:
        """This one may have doubled. It must not pass `LARGEST_EXPONENT`."""
        greatest = self.greatest[exponent.type.lanes]
        greatest.set(greatest.get().max(exponent))

    def note_loss(self, test: Value) -> None:
        self.lost.set(self.lost.get() | test.any())

    def checked_power(self, exponent: Value) -> Value:
        """2 ** exponent, for a factor that nothing clamps."""
        self.note_loss((exponent > LARGEST_GAP) | (exponent < -LARGEST_GAP))
        return exact_power(exponent.max(-LARGEST_GAP).min(LARGEST_GAP))

    def is_lost(self, smallest_sum: Value) -> Value:
        tests = [(each.get() < smallest_sum).any() for each in self.least.values()]
        tests += [(each.get() > LARGEST_EXPONENT).any() for each in self.greatest.values()]
        return balanced(Value.__or__, [self.lost.get(), *tests])


class SharedUnit:
    """The largest of some terms' exponents, for sums that nothing checks. So no term may be clamped."""

    def __init__(self, builder: Builder, lanes: int) -> None:
        self.greatest, self.least = builder.variable(OF_ZERO, lanes), builder.variable(-OF_ZERO, lanes)

    def add(self, exponent: Value) -> None:
        self.greatest.set(self.greatest.get().max(exponent))
        self.least.set(self.least.get().min((exponent > OF_ZERO / 2).select(exponent, -OF_ZERO)))

    def finish(self, range_: Range) -> Value:
        range_.note_loss(self.least.get() - self.greatest.get() < CLAMP)
        range_.note_exponent(self.greatest.get())
        return self.greatest.get()
