"""The weights of the edges that compute with Ints, as patterned tables over the ranges that their nodes can take."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, assert_never

import numpy as np

from perplc.formats.fgg_json.integer_ranges import IntegerLabel
from perplc.formats.fgg_json.patterned import Axis, Slice
from perplc_ir.affine import HOLDS
from perplc_ir.fgg import Arithmetic, Index, Length, Linear, Number, Weigh
from perplc_ir.formulas import formula_value, show_formula
from perplc_ir.integers import calculate
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import MEMORY

BYTES_PER_WEIGHT = 64


class Window(NamedTuple):
    """The numbers that a node can take. They come after `before` other values in its domain of `size` values."""

    numbers: range
    before: int
    size: int

    @property
    def width(self) -> int:
        return max(self.numbers.stop - self.numbers.start, 0)

    def axis(self, physical: int, numbers: range | None = None) -> Axis:
        """Where a physical axis over these numbers, by default all, goes in the domain."""
        numbers = self.numbers if numbers is None else numbers
        before = self.before + numbers.start - self.numbers.start
        return Slice(before, physical, self.size - before - (numbers.stop - numbers.start))


class IntegerTable(NamedTuple):
    """The parts of patterned weights. `has_faults` says that a negative or undefined weight was written as 0."""

    physical: Any
    expand: list[int]
    axes: list[Axis]
    has_faults: bool = False


def label_name(label: IntegerLabel) -> str:
    match label:
        case Linear(coefficients, constant, relation):
            terms = " + ".join(f"{coefficient} x{k}" for k, coefficient in enumerate(coefficients))
            return f"Int[{terms} + {constant} {relation} 0]".replace("+ -", "- ").replace(" 1 x", " x")
        case Arithmetic(operator):
            return f"Int[x0 {operator} x1 == x2]"
        case Length(name):
            return f"Length[{name}]"
        case Number(name):
            return f"Number[{name}]"
        case Index():
            return "Index"
        case Weigh(formula):
            return f"Weight[{show_formula(formula)}]"
        case _:
            assert_never(label)


def integer_table(label: IntegerLabel, windows: Sequence[Window], value: int) -> IntegerTable:
    """`value` is the length for a `Length`."""
    match label:
        case Length():
            return _linear(Linear((1,), -value, "=="), windows)
        case Number() | Index():
            return _linear(Linear((1, -1), 0, "=="), windows)
        case Linear():
            return _linear(label, windows)
        case Arithmetic(operator):
            table = _zeros(label, windows)
            for (i, left), (j, right) in itertools.product(*(enumerate(each.numbers) for each in windows[:2])):
                if (right or operator == "*") and (result := calculate(operator, left, right)) in windows[2].numbers:
                    table[i, j, result - windows[2].numbers.start] = 1
            return _whole(table, windows)
        case Weigh(formula):
            table = _zeros(label, windows)
            weights = [formula_value(formula, each) for each in itertools.product(*(w.numbers for w in windows))]
            if any(weight and not 2.0**-1022 <= abs(weight) < 2.0**1023 for weight in weights):
                raise DataError(f"the weight {show_formula(formula)} leaves the range of doubles, which FGG JSON holds")
            table.reshape(-1)[:] = [float(max(weight or 0, 0)) for weight in weights]
            return _whole(table, windows)._replace(has_faults=any(each is None or each < 0 for each in weights))
        case _:
            assert_never(label)


def _linear(label: Linear, windows: Sequence[Window]) -> IntegerTable:
    """An equation such as `j == i + 1` is a diagonal, and takes no space."""
    free = [k for k, window in enumerate(windows) if window.width != 1]
    if label.relation == "==" and len(free) == 2 and sorted(label.coefficients[k] for k in free) == [-1, 1]:
        low, high = sorted(free, key=lambda k: -label.coefficients[k])
        fixed = (c * window.numbers.start for c, window in zip(label.coefficients, windows) if window.width == 1)
        shift, (first, second) = label.constant + sum(fixed), (windows[low].numbers, windows[high].numbers)
        start, stop = max(first.start, second.start - shift), min(first.stop, second.stop - shift)
        if start < stop:
            parts = {low: range(start, stop), high: range(start + shift, stop + shift)}
            axes = [
                window.axis(0, parts[k]) if k in parts else Slice(window.before, (), window.size - window.before - 1)
                for k, window in enumerate(windows)
            ]
            return IntegerTable(1.0, [stop - start], axes)
    table = _zeros(label, windows)
    # Python's integers cannot overflow.
    grids = np.ix_(*(np.array(window.numbers, object) for window in windows))
    total = sum(
        (coefficient * grid for coefficient, grid in zip(label.coefficients, grids)), np.array(label.constant, object)
    )
    table[...] = HOLDS[label.relation](total, 0)
    return _whole(table, windows)


def _zeros(label: IntegerLabel, windows: Sequence[Window]) -> np.ndarray:
    shape = [window.width for window in windows]
    MEMORY.check(
        math.prod(shape) * BYTES_PER_WEIGHT, f"FGG JSON has no arithmetic, so the table {label_name(label)} needs"
    )
    return np.zeros(shape)


def _whole(table: np.ndarray, windows: Sequence[Window]) -> IntegerTable:
    return IntegerTable(table.tolist(), [], [window.axis(k) for k, window in enumerate(windows)])
