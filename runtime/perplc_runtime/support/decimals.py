"""Convert between decimal numbers of any size and weights held as `mantissa * 2 ** exponent`.

Seventeen digits tell any two mantissas apart, and the arithmetic has far more, so a weight that is written reads back.
"""

from __future__ import annotations

import math
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal

_ARITHMETIC = Context(prec=60, Emin=MIN_EMIN, Emax=MAX_EMAX)
_BITS_PER_DIGIT = math.log2(10)


def from_decimal(number: Decimal) -> tuple[float, int]:
    """The nearest weight, with a mantissa in [1/2, 1). 0, infinity and NaN have the exponent 0."""
    if not number.is_finite() or not number:
        return float(number), 0
    rough = int(number.adjusted() * _BITS_PER_DIGIT)
    mantissa, rest = math.frexp(float(_ARITHMETIC.multiply(number, _ARITHMETIC.power(2, -rough))))
    return mantissa, rough + rest


def decimal_text(mantissa: float, exponent: int) -> str:
    """The shortest decimal that reads back as this weight. In the normal range of a double that is its `repr`."""
    mantissa, shift = math.frexp(mantissa)
    exponent += shift
    if not mantissa or not math.isfinite(mantissa):
        return repr(mantissa)
    if -1021 <= exponent <= 1024:
        return repr(math.ldexp(mantissa, exponent))
    exact = _ARITHMETIC.multiply(Decimal(mantissa), _ARITHMETIC.power(2, exponent))
    texts = (f"{exact:.{digits}e}" for digits in range(18))
    return next(text for text in texts if from_decimal(Decimal(text)) == (mantissa, exponent))
