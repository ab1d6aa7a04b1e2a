"""Fill the table of a weight that mentions Ints.

The formula is evaluated in rationals, on arrays of numerators and denominators, and rounded once. So `1 - k / n` is
exactly 0 at k = n, and rounding never makes a weight negative.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc_ir.affine import axis
from perplc_ir.formulas import Argument, Formula, Operation, formula_value
from perplc_ir.plan import Computed
from perplc_runtime.binding.bound import RowTable
from perplc_runtime.weights.table import Integers

EXACT_IN_DOUBLES = 1 << 53
WITHIN_DOUBLES = 1 << 1000

_Ratios = tuple[NDArray[Any], NDArray[Any]]
"""Numerators, and denominators that are not negative. An undefined value is 0/0."""


class Filled(NamedTuple):
    """`faults` has the flat places of the negative and undefined entries, where the table has 0."""

    table: RowTable
    faults: Integers
    source: Computed
    lengths: Mapping[str, int]

    def describe(self, place: int) -> tuple[str, str]:
        """What is wrong with an entry: in a word or two, and in full."""
        indices = np.unravel_index(place, self.table.values.shape)
        names = {**self.lengths, **{axis(k): int(index) for k, index in enumerate(indices)}}
        arguments = [value.evaluate(names) for value in self.source.arguments]
        value = formula_value(self.source.formula, arguments)
        where = f"where its Int{' is' if len(arguments) == 1 else 's are'} {', '.join(map(str, arguments))}"
        return (
            ("an undefined", f"this is undefined {where}")
            if value is None
            else ("a negative", f"this is {value} {where}")
        )


def fill(source: Computed, shape: tuple[int, ...], lengths: Mapping[str, int], exact: bool) -> Filled:
    names = {**lengths, **{axis(k): grid for k, grid in enumerate(np.indices(shape, sparse=True))}}
    inside = np.ones(shape, bool)
    for value in source.region:
        inside &= value.evaluate(names) >= 0
    places = np.flatnonzero(inside)
    arguments = [np.broadcast_to(value.evaluate(names), shape).reshape(-1)[places] for value in source.arguments]
    above, below = (np.broadcast_to(part, places.shape) for part in _ratios(source.formula, arguments))
    is_fault = np.asarray((above < 0) | (below == 0), bool)
    is_positive = np.asarray(above > 0, bool)
    above, below = above[is_positive], below[is_positive]
    is_log = not exact and not source.log_sign and max(_largest(above), _largest(below)) > WITHIN_DOUBLES
    values = np.full(shape, -math.inf if is_log else 0, object if exact else np.float64)
    found: Any
    if exact:
        found = [Fraction(a, b) for a, b in zip(above.tolist(), below.tolist())]
    elif is_log:
        found = [math.log(a) - math.log(b) for a, b in zip(above.tolist(), below.tolist())]
    else:
        found = (above / below).astype(np.float64)
    if source.log_sign:
        logs = source.log_sign * np.log(found)
        found = np.where(logs > 0, found, 0) * np.maximum(logs, 0)
    values.reshape(-1)[places[is_positive]] = found
    return Filled(RowTable(values, is_log), places[is_fault], source, lengths)


def _largest(numbers: NDArray[Any]) -> int:
    return max(int(numbers.max(initial=0)), -int(numbers.min(initial=0)))


def _ratios(formula: Formula, arguments: Sequence[NDArray[Any]]) -> _Ratios:
    if isinstance(formula, Argument):
        return arguments[formula.number], np.ones(1, np.int64)
    if not isinstance(formula, Operation):
        above, below = (
            np.array([n], np.int64 if abs(n) < EXACT_IN_DOUBLES else object) for n in formula.as_integer_ratio()
        )
        return above, below
    parts = [*_ratios(formula.left, arguments), *_ratios(formula.right, arguments)]
    is_small = 2 * max(map(_largest, parts[:2])) * max(map(_largest, parts[2:])) < EXACT_IN_DOUBLES
    a, b, c, d = parts if is_small else (part.astype(object) for part in parts)
    if formula.operator == "/":
        return a * d * np.sign(c), b * c * np.sign(c)
    return a * c if formula.operator == "*" else a * d + c * b if formula.operator == "+" else a * d - c * b, b * d
