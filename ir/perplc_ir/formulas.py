"""Weights that mention Ints, as in `factor (k / n)`. The core, the FGG and the plan share them.

formula = a fraction | infinity | Argument(k) | Operation(operator, formula, formula)
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Literal

from perplc_ir.nodes import dataclass


@dataclass(frozen=True, slots=True)
class Argument:
    """One of the Ints that the formula is applied to, counted from 0."""

    number: int


@dataclass(frozen=True, slots=True)
class Operation:
    """On rationals. Division by 0 is undefined."""

    operator: Literal["+", "-", "*", "/"]
    left: Formula
    right: Formula


Formula = Fraction | float | Argument | Operation

ARITHMETIC: dict[str, Callable[[Fraction, Fraction], Fraction]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}


def formula_value(formula: Formula, arguments: Sequence[int]) -> Fraction | None:
    """None if it is undefined. The formula has no infinity."""
    if not isinstance(formula, Operation):
        return Fraction(arguments[formula.number] if isinstance(formula, Argument) else formula)
    left, right = formula_value(formula.left, arguments), formula_value(formula.right, arguments)
    if left is None or right is None or (formula.operator == "/" and not right):
        return None
    return ARITHMETIC[formula.operator](left, right)


def show_formula(formula: Formula) -> str:
    if isinstance(formula, Operation):
        return f"({show_formula(formula.left)} {formula.operator} {show_formula(formula.right)})"
    return f"x{formula.number}" if isinstance(formula, Argument) else str(formula)
