"""Weights that mention Ints, as in `factor (k / n)`. The core, the FGG and the plan share them.

formula = a fraction | infinity | Argument(k) | Operation(operator, formula, formula)
"""

from __future__ import annotations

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


def show_formula(formula: Formula) -> str:
    if isinstance(formula, Operation):
        return f"({show_formula(formula.left)} {formula.operator} {show_formula(formula.right)})"
    return f"x{formula.number}" if isinstance(formula, Argument) else str(formula)
