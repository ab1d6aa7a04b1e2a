"""What the operators on Ints mean, for the passes that work them out before a plan runs."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping

LARGEST = (1 << 63) - 1
"""The largest magnitude of an Int."""

COMPARISONS = ("<", "<=", ">", ">=")
_MEANINGS: Mapping[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "div": operator.floordiv,
    "mod": operator.mod,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def calculate(name: str, left: int, right: int) -> int:
    """A comparison gives 0 or 1. `div` and `mod` raise `ZeroDivisionError` where the program fails."""
    return int(_MEANINGS[name](left, right))
