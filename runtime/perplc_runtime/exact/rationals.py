"""Rational arithmetic on arrays of Python numbers, in the form that static evaluation and the NumPy executor take."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from perplc_ir.plan import Weight
from perplc_runtime.exact.linear import INFINITE, Nonlinear, Number, least_rationals
from perplc_runtime.solver import Monomials
from perplc_runtime.static.arithmetic import SUM, Arithmetic, Weights
from perplc_runtime.weights.table import Integers, Table


class TooLarge(Exception):
    """The numbers have too many digits, or there are too many of them."""


class Rationals(Arithmetic):
    """No numerator or denominator may have more than `most_bits`, and each operation takes one from `allowance`."""

    dtype = np.dtype(object)
    rounds = False

    def __init__(self, most_bits: int, allowance: float = math.inf) -> None:
        super().__init__(np.add)
        self.most_bits, self.allowance = most_bits, allowance

    def numbers(self, weights: Sequence[Weight], exponents: Sequence[int] = ()) -> Weights:
        if max(map(abs, exponents), default=0) > self.most_bits:
            raise TooLarge
        numbers = [rational(weight) for weight in weights]
        return self.settle([number * Fraction(2) ** power for number, power in zip(numbers, exponents)] or numbers)

    def settle(self, mantissas: Any, exponents: Integers | int = 0) -> Weights:
        array = np.asarray(mantissas, object)
        self._check_sizes(array[array != 0].tolist())
        return Weights(array)

    def multiply(self, left: Weights, right: Weights) -> Weights:
        self.charge(np.broadcast(left.mantissas, right.mantissas).size)
        return super().multiply(left, right)

    def add(self, left: Weights, right: Weights) -> Weights:
        self.charge(left.mantissas.size)
        return super().add(left, right)

    def reduce(self, weights: Weights, axes: tuple[int, ...]) -> Weights:
        self.charge(weights.mantissas.size)
        return super().reduce(weights, axes)

    def scatter(self, weights: Weights, places: Integers, count: int) -> Weights:
        self.charge(len(places))
        return super().scatter(weights, places, count)

    def matmul(self, left: Weights, right: Weights) -> Weights:
        self.charge(left.mantissas.size * right.mantissas.shape[2])
        return super().matmul(left, right)

    def solve(self, system: Monomials, owners: Integers) -> Weights:
        self.charge(len(system.heads) + len(system.factors))
        try:
            return self.settle(least_rationals(system, self._spend))
        except Nonlinear as found:
            raise Nonlinear(int(owners[found.args[0]])) from None

    def charge(self, operations: int) -> None:
        """Work that is refused costs nothing."""
        if operations > self.allowance:
            raise TooLarge
        self.allowance -= operations

    def _spend(self, numbers: Sequence[Number]) -> None:
        self.charge(len(numbers))
        self._check_sizes(numbers)

    def _check_sizes(self, numbers: Sequence[Number]) -> None:
        for number in numbers:
            if number is not INFINITE and (number.numerator | number.denominator).bit_length() > self.most_bits:
                raise TooLarge


def rational(weight: Weight) -> Number:
    """A float counts as the decimal that it prints as. Whole numbers become ints, which are much quicker."""
    if isinstance(weight, float):
        if weight == math.inf:
            return INFINITE
        weight = Fraction(repr(weight))
    return weight.numerator if weight.denominator == 1 else weight


def weight_of(number: Number) -> Weight:
    return math.inf if number is INFINITE else Fraction(number)


def exact_table(table: Table, arithmetic: Rationals) -> Table:
    shape, mantissas, exponents, coordinates = table.sparse()
    powers = np.broadcast_to(exponents, mantissas.shape).tolist() if np.any(exponents) else ()
    return Table(shape, *arithmetic.numbers(mantissas.tolist(), powers), coordinates)


def rounded_table(table: Table) -> Table:
    shape, numbers, _, coordinates = table.sparse()
    return Table(shape, *SUM.numbers([math.inf if n is INFINITE else n for n in numbers.tolist()]), coordinates)
