"""Turn the numbers that users give into floats, and never lose one on the way.

A masked entry is weight 0. A weight beyond the range of a double is kept, where there is a form for it, or refused.
"""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote

Reals = NDArray[np.floating[Any]]

OUT_OF_RANGE = "is outside the range of a double; give logarithms, as in perplc.Log(table)"


class NotNumbers(DataError):
    """The value is not a rectangular array of real numbers."""


def real_array(given: Any, is_log: bool) -> Reals:
    """Aligned float32, float64 or long double. An array or a tensor that is one of those already is not copied."""
    try:
        if type(given) is not np.ndarray:
            given = _plain_array(given, is_log)
        array: NDArray[Any] = given
        if array.dtype.char in "fdg" and array.dtype.isnative and array.flags.aligned:
            return array
        if array.dtype.kind == "O":
            return _from_objects(array, is_log)
        if array.dtype.kind not in "biuf":
            raise TypeError
        return array.astype(np.promote_types(array.dtype, np.float64).newbyteorder("="))
    except (TypeError, ValueError, ArithmeticError, RuntimeError):
        raise NotNumbers(f"{quote(given)} is not a rectangular array of real numbers") from None


def _plain_array(given: Any, is_log: bool) -> NDArray[Any]:
    if hasattr(given, "detach"):
        tensor = given.detach().cpu()
        # NumPy has none of PyTorch's short floats but one.
        given = (tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor).numpy()
    # Whoever has a masked array has imported its module.
    masked = sys.modules.get("numpy.ma")
    if masked and _has_mask(given, masked.MaskedArray):
        given = masked.asarray(given) if isinstance(given, np.ndarray) else masked.stack(_masked_parts(given, masked))
        return np.where(masked.getmaskarray(given), -np.inf if is_log else 0.0, masked.getdata(given))
    return np.asarray(given)


def _has_mask(given: Any, kind: type, depth: int = 0) -> bool:
    if not isinstance(given, list | tuple) or depth > 64:
        return isinstance(given, kind)
    return not set(map(type, given)) <= {float, int} and any(_has_mask(part, kind, depth + 1) for part in given)


def _masked_parts(given: Any, masked: Any) -> list[Any]:
    return [masked.stack(_masked_parts(part, masked)) if isinstance(part, list | tuple) else part for part in given]


def _from_objects(array: NDArray[Any], is_log: bool) -> Reals:
    pairs = [wide_weight(number, is_log) for number in array.flat]
    mantissas = np.array([mantissa for mantissa, _ in pairs]).reshape(array.shape)
    if not any(exponent for _, exponent in pairs):
        return mantissas
    form = np.finfo(np.longdouble)
    for number, (_, exponent) in zip(array.flat, pairs):
        if not form.minexp < exponent < form.maxexp:
            raise DataError(f"the weight {quote(number)} {OUT_OF_RANGE}")
    exponents = np.array([exponent for _, exponent in pairs], np.int32).reshape(array.shape)
    return np.asarray(np.ldexp(mantissas.astype(np.longdouble), exponents))


def fits_doubles(array: Reals) -> bool:
    """Whether rounding these long doubles to doubles changes only their last digits."""
    exponents = np.frexp(array)[1]
    return bool(exponents.min(initial=0) > sys.float_info.min_exp and exponents.max(initial=0) < sys.float_info.max_exp)


def as_doubles(array: Reals) -> Reals:
    """A contiguous copy. A logarithm beyond the range of a double stays finite, and so too large or else weight 0."""
    if array.itemsize > 8:
        array = np.where(np.isfinite(array), np.clip(array, -sys.float_info.max, sys.float_info.max), array)
    return np.array(array, np.float64, order="C")


def first_fault(array: Reals, is_log: bool) -> tuple[tuple[int, ...], str] | None:
    """The index of the first entry that is no weight, and what is wrong with it."""
    least = -math.inf if is_log else 0
    if not array.size or array.min() >= least:
        return None
    index = tuple(np.argwhere(~(array >= least))[0].tolist())
    return index, _fault(array[index], is_log)


def _fault(weight: Any, is_log: bool) -> str:
    if weight != weight:
        return f"the {'logarithm' if is_log else 'weight'} is NaN"
    return f"the weight {weight} is negative; logarithms go in perplc.Log(table), or come with --log"


def wide_weight(weight: Any, is_log: bool = False) -> tuple[float, int]:
    """Any real number as a float and a power of two. The power is 0 if the float alone will do, or with `is_log`."""
    try:
        if isinstance(weight, str | bytes | complex | np.complexfloating):
            raise TypeError
        if (masked := sys.modules.get("numpy.ma")) and weight is masked.masked:
            return -math.inf if is_log else 0.0, 0
        number = float(weight)
    except OverflowError:
        number = math.inf if weight > 0 else -math.inf
    except (TypeError, ValueError, RuntimeError):
        raise DataError(f"a weight must be a number, not {quote(weight)}") from None
    if sys.float_info.min <= abs(number) < math.inf or math.isnan(number) or weight == number:
        return number + 0.0, 0
    if is_log:
        return math.copysign(sys.float_info.max, number) if math.isinf(number) else number, 0
    return _beyond_doubles(weight)


def _beyond_doubles(weight: Any) -> tuple[float, int]:
    if hasattr(weight, "adjusted"):
        from perplc_runtime.support.decimals import from_decimal

        return from_decimal(weight)
    if not hasattr(weight, "as_integer_ratio"):
        raise DataError(f"the weight {quote(weight)} {OUT_OF_RANGE}")
    numerator, denominator = weight.as_integer_ratio()
    exponent = numerator.bit_length() - denominator.bit_length()
    return (numerator << max(-exponent, 0)) / (denominator << max(exponent, 0)), exponent


def checked_wide_weight(weight: Any, is_log: bool = False) -> tuple[float, int]:
    """`wide_weight`, for a number that is neither NaN nor a negative weight."""
    number, exponent = wide_weight(weight, is_log)
    if not number >= (-math.inf if is_log else 0):
        raise DataError(_fault(weight if exponent else number, is_log))
    return number, exponent


def checked_weight(weight: Any, is_log: bool = False) -> float:
    """For a reader that has no place for an exponent."""
    number, exponent = checked_wide_weight(weight, is_log)
    if exponent:
        raise DataError(f"the weight {quote(weight)} is outside the range of a double")
    return number
