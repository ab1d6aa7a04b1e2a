"""Mantissas and exponents: conversions against exact arithmetic, with and without flushing of subnormal numbers."""

import contextlib
import decimal
import math
import random
from fractions import Fraction

import numpy as np
import pytest

from perplc_runtime.static.arithmetic import SUM
from perplc_runtime.support.errors import NumericError
from perplc_runtime.weights import arrays, wide
from perplc_runtime.weights.table import Table

PRECISE = decimal.Context(prec=60)


@contextlib.contextmanager
def flushing(wanted):
    if not wanted:
        yield
        return
    torch = pytest.importorskip("torch")
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush subnormal numbers")
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def exact(mantissa, exponent):
    return Fraction(float(mantissa)) * Fraction(2) ** int(exponent)


@pytest.mark.parametrize("size", [1, 300, 800, 1e4, 1e9, 1e12])
def test_logs_of_any_size_keep_every_digit(size):
    logs = np.random.default_rng(0).uniform(-size, size, 50)
    mantissas, exponents = arrays.from_logs(logs)
    for log, mantissa, exponent in zip(logs.tolist(), mantissas.tolist(), np.broadcast_to(exponents, 50).tolist()):
        found = PRECISE.fma(exponent, PRECISE.ln(2), PRECISE.ln(decimal.Decimal(mantissa)))
        assert abs(PRECISE.subtract(found, decimal.Decimal(log))) < 1e-15
    assert arrays.to_logs(mantissas, exponents) == pytest.approx(logs, rel=1e-15, abs=1e-15)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.longdouble])
def test_masks_infinities_and_nan_among_logs(dtype):
    logs = np.array([-np.inf, np.finfo(dtype).min, -2e12, np.inf, np.nan, 0, -800], dtype)
    found = arrays.to_logs(*arrays.from_logs(logs))
    np.testing.assert_allclose(found, [-np.inf, -np.inf, -np.inf, np.inf, np.nan, 0, -800], rtol=1e-15)
    assert arrays.to_logs(*arrays.from_logs(np.array(-800, dtype))) == pytest.approx(-800, rel=1e-15)
    with pytest.raises(NumericError, match="out of range"):
        arrays.from_logs(np.array([1e30], dtype))


def test_thousands_of_the_least_logs_multiply():
    weights = SUM.settle(*arrays.from_logs(np.array([-1e12])))
    for _ in range(11):
        weights = SUM.multiply(weights, weights)
    assert arrays.to_logs(*weights) == pytest.approx([-2048e12], rel=1e-15)
    with pytest.raises(NumericError, match="out of range"):
        SUM.multiply(weights, weights)


@pytest.mark.parametrize("flush", [False, True])
@pytest.mark.parametrize("dtype", ["<f2", "<f4", "<f8", ">f8", np.longdouble])
def test_floats_of_every_width_convert_exactly(dtype, flush):
    form = np.finfo(dtype)
    least = form.smallest_subnormal
    numbers = np.array(
        [0, least, 5 * least, -least, form.smallest_normal, 0.5, form.max / form.dtype.type(2 - form.eps)], dtype
    )
    expected = [Fraction(*number.as_integer_ratio()) for number in numbers]
    with flushing(flush):
        mantissas, exponents = arrays.from_floats(numbers)
        single = arrays.from_floats(numbers[1, ...])
        assert np.count_nonzero(mantissas) == 6
    assert list(map(exact, mantissas, np.broadcast_to(exponents, 7))) == expected
    assert exact(*single) == expected[1]


@pytest.mark.parametrize("flush", [False, True])
def test_static_arithmetic_sees_subnormal_weights(flush):
    given = np.array([1e-310, 0.0, 0.5])
    with flushing(flush):
        weights = SUM.settle(given)
        logs = Table((3,), *SUM.multiply(weights, weights)).logs()
    assert logs == pytest.approx([2 * math.log(1e-310), -math.inf, math.log(0.25)])


def test_single_weights_agree_with_rationals():
    rng = random.Random(0)
    for _ in range(300):
        a, b = ((rng.uniform(1, 2) * 2.0 ** rng.randint(-900, 900), rng.randint(-1200, 1200)) for _ in "ab")
        x, y = exact(*a), exact(*b)
        for operation, expected in [(wide.add, x + y), (wide.multiply, x * y), (wide.divide, x / y)]:
            assert abs(exact(*operation(a, b)) / expected - 1) < 2**-52
    assert wide.add((math.inf, 0), (1.0, 5000)) == (math.inf, 0)
    assert wide.multiply((math.inf, 0), wide.ZERO) == wide.ZERO
