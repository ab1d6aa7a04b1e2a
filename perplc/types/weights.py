"""Read numerals and weights. The constant parts of a weight are evaluated exactly, and the rest becomes a formula."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Literal, NamedTuple, TypeGuard, cast

from perplc.support.diagnostics import beyond, error
from perplc.syntax.tokens import NATURAL
from perplc_ir import ast
from perplc_ir.fgg import Weight
from perplc_ir.formulas import ARITHMETIC, Argument, Formula, Operation
from perplc_runtime.support.limits import NUMERAL

MOST_DIGITS = 4000
"""Of a weight's numerator or denominator. Python refuses to print an integer that is much longer."""

_NATURAL = re.compile(NATURAL)


class Arithmetic(NamedTuple):
    """What an expression of `+ - * /` is made of, the named weights in it included.

    It `is_whole` if it has no `/` and no fraction, and `is_sum` if it has only `+` too.
    """

    is_constant: bool
    is_whole: bool
    is_sum: bool

    @property
    def is_weight(self) -> bool:
        """Whether a name for it is a named weight. One that `is_whole` can be used as an Int as well."""
        return not self.is_whole or (self.is_constant and not self.is_sum)


def parts(term: ast.Term) -> Iterator[ast.Term]:
    """The operations of an arithmetic expression, and their operands."""
    waiting = [term]
    while waiting:
        yield (part := waiting.pop())
        if is_operation(part):
            waiting += [part.right, part.left]


def is_operation(term: ast.Term) -> TypeGuard[ast.Operation]:
    return isinstance(term, ast.Operation) and term.operator in ARITHMETIC


def is_natural(number: ast.Number) -> bool:
    return _NATURAL.fullmatch(number.text) is not None


def natural(number: ast.Number) -> int:
    if not is_natural(number):
        raise error(
            f"`{number.text}` is a weight, not a value",
            number.span,
            notes=["the only numbers that a program computes with are whole ones, of type `Nat` or `Int`"],
            help="a weight goes after `factor` or `bernoulli`",
        )
    value = _read(number.text)
    if value is None:
        raise beyond(NUMERAL, "this numeral stands for", number.span)
    return int(value)


def evaluate(term: ast.Term, operand: Callable[[ast.Term], Formula]) -> Formula:
    """`operand` gives the meaning of each part that is neither a number nor an operation."""
    chain = []
    while is_operation(term):
        chain.append(term)
        term = term.left
    value = _bounded(_read(term.text), term) if isinstance(term, ast.Number) else operand(term)
    for operation in reversed(chain):
        right = evaluate(operation.right, operand)
        if operation.operator == "/" and right == 0:
            raise error("this weight divides by zero", operation.span)
        if not isinstance(value, Argument | Operation) and not isinstance(right, Argument | Operation):
            value = _bounded(_combine(operation, value, right), operation)
        elif math.inf in (value, right):
            advice = "give it a `factor` of its own"
            raise error("`Infinity` cannot be part of a weight that mentions an `Int`", operation.span, help=advice)
        else:
            value = Operation(cast(Literal["+", "-", "*", "/"], operation.operator), value, right)
    return value


def _combine(operation: ast.Operation, left: Weight, right: Weight) -> Weight:
    sign = operation.operator
    if isinstance(left, Fraction) and isinstance(right, Fraction):
        return ARITHMETIC[sign](left, right)
    if min(left, right) < 0 or (right == math.inf and (sign == "-" or (sign == "/" and left == math.inf))):
        raise error("this arithmetic on `Infinity` has no answer that is a weight", operation.span)
    is_zero = (sign == "*" and min(left, right) == 0) or (sign == "/" and right == math.inf)
    return Fraction(0) if is_zero else math.inf


@functools.lru_cache(maxsize=1024)
def _read(text: str) -> Weight | None:
    """None if the number is too long to write out."""
    if text == "Infinity":
        return math.inf
    if text[:2].lower() in ("0x", "0o"):
        return Fraction(int(text, 0))
    digits, _, exponent = text.lower().partition("e")
    if not digits.strip("0."):
        return Fraction(0)
    if len(digits) > 2 * MOST_DIGITS or len(exponent.lstrip("+-0")) > len(str(MOST_DIGITS)):
        return None
    return Fraction(Decimal(text))


def _bounded(value: Weight | None, term: ast.Term) -> Weight:
    most_bits = MOST_DIGITS * math.log2(10)
    if value is None or (
        isinstance(value, Fraction) and (abs(value.numerator) | value.denominator).bit_length() > most_bits
    ):
        raise error(f"this weight needs more than {MOST_DIGITS:,} digits to write as a fraction", term.span)
    return value
