"""Arithmetic on arrays of weights in [0, inf], with 0 * inf = 0 and no overflow or underflow.

Every operation takes and gives *settled* weights, which are of two kinds. *Plain* ones have the exponent 0, and pass
`arrays.is_plain`. The others have a normalized mantissa and an exponent each. Scaling is by powers of two, so whole
numbers up to 2^53 stay exact.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_ir.nodes import NamedTuple
from perplc_ir.plan import Semiring, Weight
from perplc_runtime import solver
from perplc_runtime.weights.arrays import Floats, Integers, align, check_range, is_plain, normalize, scale
from perplc_runtime.weights.exponents import PLAIN_EXPONENT, ZERO_EXPONENT

BLOCK = 1 << 20
"""How many products are formed at once where BLAS cannot be used."""


class Weights(NamedTuple):
    """`exponents` is 0, or has the shape of `mantissas`."""

    mantissas: NDArray[Any]
    exponents: Integers | int = 0

    def moved(self, move: Callable[[NDArray[Any]], Any]) -> Weights:
        """The weights after a function that only selects, repeats or rearranges."""
        exponents = self.exponents if isinstance(self.exponents, int) else np.asarray(move(self.exponents))
        return Weights(np.asarray(move(self.mantissas), self.mantissas.dtype), exponents)

    def take(self, index: Any) -> Weights:
        return self.moved(lambda array: array[index])

    def reshape(self, shape: Sequence[int]) -> Weights:
        return self.moved(lambda array: array.reshape(shape))


def concatenate(parts: Sequence[Weights]) -> Weights:
    if all(isinstance(part.exponents, int) for part in parts):
        return Weights(np.concatenate([part.mantissas for part in parts]))
    mantissas, exponents = zip(*map(widen, parts))
    return Weights(np.concatenate(mantissas), np.concatenate(exponents))


def widen(weights: Weights) -> tuple[Floats, Integers]:
    """Settled weights as normalized mantissas with an exponent each."""
    if not isinstance(weights.exponents, int):
        return weights.mantissas, weights.exponents
    mantissas, exponents = np.frexp(weights.mantissas)
    return np.asarray(mantissas), np.asarray(exponents, np.int64)


class Arithmetic:
    """Floating-point weights, added with `plus`: `np.add` or `np.maximum`."""

    dtype: np.dtype[Any] = np.dtype(np.float64)
    rounds = True
    """Whether iterating can reach a fixed point that takes infinitely many steps in theory."""

    def __init__(self, plus: np.ufunc) -> None:
        self.plus = plus
        self.uses_blas = plus is np.add and self.dtype == np.float64

    def numbers(self, weights: Sequence[Weight], exponents: Sequence[int] = ()) -> Weights:
        """Weights that are written in a plan."""
        pairs = [_split(weight) for weight in weights]
        shifts = np.array([shift for _, shift in pairs], np.int64) + (np.array(exponents) if exponents else 0)
        return self.settle(np.array([mantissa for mantissa, _ in pairs], np.float64), shifts if shifts.any() else 0)

    def ones(self, shape: int | Sequence[int]) -> Weights:
        return Weights(np.ones(shape, self.dtype))

    def indicator(self, truths: Any) -> Weights:
        return Weights(np.asarray(truths, np.int8).astype(self.dtype))

    def settle(self, mantissas: Any, exponents: Integers | int = 0) -> Weights:
        mantissas = np.asarray(mantissas, np.float64)
        if not mantissas.size or (isinstance(exponents, int) and exponents == 0 and is_plain(mantissas)):
            return Weights(mantissas)
        if isinstance(exponents, int) and 0 < abs(exponents) < PLAIN_EXPONENT and is_plain(mantissas):
            return self.settle(mantissas * 2.0**exponents)
        mantissas, exponents = normalize(mantissas, exponents)
        if check_range(exponents) < PLAIN_EXPONENT and mantissas.max() < math.inf:
            return Weights(scale(mantissas, exponents))
        return Weights(mantissas, exponents)

    def multiply(self, left: Weights, right: Weights) -> Weights:
        """With broadcasting."""
        if isinstance(left.exponents, int) and isinstance(right.exponents, int):
            return self.settle(left.mantissas * right.mantissas)
        with np.errstate(invalid="ignore"):
            # fmax turns the NaN of 0 * inf into 0.
            return self.settle(np.fmax(left.mantissas * right.mantissas, 0.0), left.exponents + right.exponents)

    def add(self, left: Weights, right: Weights) -> Weights:
        if isinstance(left.exponents, int) and isinstance(right.exponents, int):
            return self.settle(self.plus(left.mantissas, right.mantissas))
        (a, i), (b, j) = widen(left), widen(right)
        top = np.maximum(np.where(a > 0, i, ZERO_EXPONENT), np.where(b > 0, j, ZERO_EXPONENT))
        return self.settle(self.plus(scale(a, i - top), scale(b, j - top)), top)

    def surplus(self, left: Weights, right: Weights) -> Weights:
        """How much `left` is above `right`: 0 where it is not, or where both are infinite."""
        (a, i), (b, j) = widen(left), widen(right)
        with np.errstate(invalid="ignore", over="ignore"):
            return self.settle(np.fmax(a - scale(b, j - i), 0.0), i)

    def reduce(self, weights: Weights, axes: tuple[int, ...]) -> Weights:
        mantissas, exponents = weights
        if isinstance(exponents, int):
            return self.settle(self.plus.reduce(mantissas, axes, initial=0))
        scaled, top = align(mantissas, exponents, axes)
        return self.settle(self.plus.reduce(scaled, axes, initial=0), top.squeeze(axes))

    def scatter(self, weights: Weights, places: Integers, count: int) -> Weights:
        """Add up `count` totals; entry e goes to total `places[e]`."""
        mantissas, exponents = weights
        if not isinstance(exponents, int):
            top = np.full(count, ZERO_EXPONENT)
            np.maximum.at(top, places, np.where(mantissas > 0, exponents, ZERO_EXPONENT))
            mantissas, exponents = scale(mantissas, exponents - top[places]), top
        totals = np.zeros(count, self.dtype)
        self.plus.at(totals, places, mantissas)
        return self.settle(totals, exponents)

    def matmul(self, left: Weights, right: Weights) -> Weights:
        """The product of two stacks of matrices."""
        if self.plus is not np.add:
            return self._matmul_in_blocks(left, right)
        if isinstance(left.exponents, int) and isinstance(right.exponents, int):
            return self.settle(left.mantissas @ right.mantissas)
        (rows, row_tops, row_infinities), (columns, column_tops, column_infinities) = _lines(left, 2), _lines(right, 1)
        with np.errstate(under="ignore"):
            mantissas = rows @ columns
        exponents = np.zeros(mantissas.shape, np.int64) + row_tops + column_tops
        if row_infinities is not None:
            mantissas[_meet(row_infinities, right.mantissas > 0)] = math.inf
        if column_infinities is not None:
            mantissas[_meet(left.mantissas > 0, column_infinities)] = math.inf
        # Underflow took less than 2^-542 from each product. Where that could matter, add them up one by one.
        tiny = mantissas < 2.0**-470
        if tiny.any() and len(places := np.argwhere(tiny & _meet(left.mantissas > 0, right.mantissas > 0))):
            stride = max(BLOCK // rows.shape[2], 1)
            for start in range(0, len(places), stride):
                k, m, n = places[start : start + stride].T
                products = self.multiply(left.take(np.s_[k, m]), right.take(np.s_[k, :, n]))
                mantissas[k, m, n], exponents[k, m, n] = self.reduce(products, (1,))
        return self.settle(mantissas, exponents)

    def _matmul_in_blocks(self, left: Weights, right: Weights) -> Weights:
        count, rows, inner = left.mantissas.shape
        stride = max(BLOCK // (count * rows * right.mantissas.shape[2]), 1)
        total = Weights(np.zeros((count, rows, right.mantissas.shape[2])))
        for start in range(0, inner, stride):
            block = slice(start, start + stride)
            products = self.multiply(left.take(np.s_[:, :, block, None]), right.take(np.s_[:, None, block]))
            total = self.add(total, self.reduce(products, (2,)))
        return total

    def growth(self, old: Weights, new: Weights) -> float:
        """The largest relative increase from one array of positive weights to another; always finite."""
        (a, i), (b, j) = widen(old), widen(new)
        with np.errstate(invalid="ignore", over="ignore"):
            ratios = scale(b / a, j - i)
        return float(np.fmax.reduce(ratios, axis=None, initial=1.0).clip(max=1e300)) - 1.0

    def solve(self, system: solver.Monomials, owners: Integers) -> Weights:
        """The least solution. `owners` has the tensor that each variable is an entry of."""
        return self.settle(*solver.least_solution(system, self.plus is np.maximum))


SUM, MAX = Arithmetic(np.add), Arithmetic(np.maximum)
SEMIRINGS: dict[Semiring, Arithmetic] = {"sum": SUM, "max": MAX}


def _lines(weights: Weights, axis: int) -> tuple[Floats, Integers | int, NDArray[np.bool_] | None]:
    """The finite weights as doubles, with an exponent for each line along an axis; and the infinite ones, if any."""
    mantissas, exponents = weights
    if isinstance(exponents, int):
        return mantissas, 0, None
    infinite = mantissas == math.inf
    if not infinite.any():
        return *align(mantissas, exponents, (axis,)), None
    return *align(np.where(infinite, 0.0, mantissas), exponents, (axis,)), infinite


def _meet(left: NDArray[np.bool_], right: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The Boolean matrix product, by BLAS."""
    return np.asarray(left.astype(np.float32) @ right.astype(np.float32) > 0)


def _split(weight: Weight) -> tuple[float, int]:
    """A mantissa and an exponent, also for a rational that no double is near."""
    if isinstance(weight, float):
        return weight, 0
    numerator, denominator = weight.numerator, weight.denominator
    shift = numerator.bit_length() - denominator.bit_length()
    if abs(shift) < PLAIN_EXPONENT:
        return numerator / denominator, 0
    return (numerator << max(-shift, 0)) / (denominator << max(shift, 0)), shift
