"""Conversions and rescaling for arrays of mantissas and binary exponents.

A library in the same process may have set the processor to flush subnormal numbers to 0, as PyTorch can. So whatever
may be subnormal is examined here by its bits, and never compared or multiplied.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_runtime.support import errors
from perplc_runtime.weights.exponents import (
    LARGEST_EXPONENT,
    LEAST_LOG,
    LOG_2,
    LOG_2_REST,
    PLAIN_EXPONENT,
    ZERO_EXPONENT,
)
from perplc_runtime.weights.scalar import product_error

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_LEAST_PLAIN_BITS, _GREATEST_PLAIN_BITS = (1023 - PLAIN_EXPONENT) << 52, (1023 + PLAIN_EXPONENT) << 52


def from_logs(logs: NDArray[np.floating[Any]]) -> tuple[Floats, Integers | int]:
    """The weights with these natural logarithms, each right to the last digit or two. NaN stays NaN.

    The exponent is the number 0 if all the weights are plain. A logarithm below `LEAST_LOG` gives 0.
    """
    logs = np.asarray(logs, np.promote_types(logs.dtype, np.float64))
    logs = np.where(logs < LEAST_LOG, -np.inf, logs)
    finite = np.where(np.isfinite(logs), logs, 0.0)
    extreme = np.abs(finite).max(initial=0.0)
    if extreme < (PLAIN_EXPONENT - 1) * LOG_2:
        return np.asarray(np.exp(logs), np.float64), 0
    if extreme >= LARGEST_EXPONENT * LOG_2:
        raise errors.NumericError(errors.OUT_OF_RANGE)
    # `powers * log 2` nearly cancels the logarithm, so it is formed in twice the precision.
    powers = np.rint(finite / LOG_2).astype(np.float64)
    whole = powers * LOG_2
    rest = (logs - whole) - product_error(powers, LOG_2, whole) - powers * LOG_2_REST
    return np.asarray(np.exp(rest), np.float64), np.asarray(powers, np.int64)


def to_logs(mantissas: Floats, exponents: Integers | int) -> Floats:
    if (
        type(mantissas) is np.ndarray
        and mantissas.ndim
        and np.minimum.reduce(mantissas, None, initial=1.0) > 2.0**-1000
    ):
        if not np.count_nonzero(exponents):
            return np.log(mantissas)
        # The same steps as below. Without zeros and subnormal numbers they need no guards.
        mantissas, shifts = np.frexp(mantissas)
        near = np.minimum(np.maximum(total := np.add(shifts, exponents, dtype=np.int64), -1000), 1000)
        return np.asarray(np.log(np.ldexp(mantissas, near.astype(np.int32))) + (total - near) * LOG_2)
    mantissas, exponents = normalize(mantissas, exponents)
    # Near 1 the logarithms of the two parts would cancel, so as much of the exponent as fits goes into the mantissa.
    near = np.minimum(np.maximum(exponents, -1000), 1000)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(scale(mantissas, near)) + (exponents - near) * LOG_2)


def from_floats(numbers: NDArray[np.floating[Any]]) -> tuple[Floats, Integers | int]:
    """Floats of any width as doubles, none of them subnormal. Signs, infinities and NaN are kept.

    The exponent is the number 0 unless an entry is subnormal or beyond the doubles. Doubles are then not copied.
    """
    numbers = np.asarray(numbers, numbers.dtype.newbyteorder("="))
    if numbers.itemsize > 8:
        fractions, powers = np.frexp(numbers)
        if np.abs(powers).max(initial=0) < 1000:
            return numbers.astype(np.float64), 0
        return np.asarray(fractions, np.float64), np.asarray(powers, np.int64)
    form, bits = np.finfo(numbers.dtype), numbers.view(f"u{numbers.itemsize}")
    doubles = np.asarray(numbers, np.float64)
    # The shift drops the sign, and the subtraction wraps 0 round to the largest value.
    subnormal = np.subtract(bits << 1, 1) < (2 << form.nmant) - 1
    if not subnormal.any():
        return doubles, 0
    units = np.copysign((bits & ((1 << form.nmant) - 1)).astype(np.float64), doubles)
    if numbers.itemsize < 8:
        return np.where(subnormal, units * 2.0 ** (form.minexp - form.nmant), doubles), 0
    return np.where(subnormal, units, doubles), np.where(subnormal, np.int64(form.minexp - form.nmant), 0)


def is_plain(weights: Floats) -> bool:
    """Whether each of these doubles is 0 or within `PLAIN_EXPONENT`. Weights are ordered as their bits are."""
    bits = weights.view(np.uint64)
    if bits.size == 1:
        return bool((word := bits.item()) == 0 or _LEAST_PLAIN_BITS <= word <= _GREATEST_PLAIN_BITS)
    if bits.max(initial=0) > _GREATEST_PLAIN_BITS:
        return False
    return bool(
        bits.min(initial=_LEAST_PLAIN_BITS) >= _LEAST_PLAIN_BITS
        or np.count_nonzero(bits >= _LEAST_PLAIN_BITS) == np.count_nonzero(bits)
    )


def normalize(mantissas: Floats, exponents: Integers | int = 0) -> tuple[Floats, Integers]:
    """Mantissas in [1/2, 1) and an exponent for each; 0 and infinity have the exponent 0."""
    if _flushes_subnormals():
        mantissas, lifts = from_floats(np.asarray(mantissas, np.float64))
        exponents = exponents + lifts
    fractions, shifts = np.frexp(mantissas)
    ordinary = (fractions > 0) & (fractions < 1)
    return np.asarray(fractions), np.where(ordinary, shifts.astype(np.int64) + exponents, 0)


def _flushes_subnormals(least_normal: float = 2.0**-1022) -> bool:
    return least_normal / 2 * 2 != least_normal


def scale(mantissas: Floats, exponents: Integers | int) -> Floats:
    """The nearest doubles to `mantissas * 2 ** exponents`, which may be 0 or infinite."""
    with np.errstate(over="ignore", under="ignore"):
        if isinstance(exponents, int) and abs(exponents) < 1000:
            return np.asarray(mantissas * 2.0**exponents)
        return np.asarray(np.ldexp(mantissas, np.minimum(np.maximum(exponents, -4096), 4096).astype(np.int32)))


def align(mantissas: Floats, exponents: Integers, axes: tuple[int, ...] | None = None) -> tuple[Floats, Integers]:
    """Bring normalized weights to the largest exponent along some axes, or all. Those have length 1 in it."""
    top = np.where(mantissas > 0, exponents, ZERO_EXPONENT).max(axes, keepdims=True, initial=ZERO_EXPONENT)
    return scale(mantissas, exponents - top), top


def check_range(exponents: Integers) -> int:
    """The largest magnitude among the exponents, unless it is beyond the limit."""
    extreme = int(max(-exponents.min(initial=0), exponents.max(initial=0)))
    if extreme > LARGEST_EXPONENT:
        raise errors.NumericError(errors.OUT_OF_RANGE)
    return extreme
