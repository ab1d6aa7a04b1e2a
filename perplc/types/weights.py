"""Evaluate numbers: numerals, and the constant expressions that are weights, exactly."""

from __future__ import annotations

import functools
import math
import operator
import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction

from perplc.support.diagnostics import beyond, error
from perplc.syntax.tokens import NATURAL
from perplc_ir import ast
from perplc_ir.fgg import Weight
from perplc_runtime.support.limits import NUMERAL

MOST_DIGITS = 4000
"""Of a weight's numerator or denominator. Python refuses to print an integer that is much longer."""

ARITHMETIC: dict[str, Callable[[Fraction, Fraction], Fraction]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}
_NATURAL = re.compile(NATURAL)


def is_natural(number: ast.Number) -> bool:
    return _NATURAL.fullmatch(number.text) is not None


def natural(number: ast.Number) -> int:
    if not is_natural(number):
        raise error(
            f"`{number.text}` is a weight, not a value",
            number.span,
            notes=["the only numbers that a program computes with are the natural numbers, of type `Nat`"],
            help="a weight goes after `factor` or `bernoulli`",
        )
    value = _read(number.text)
    if value is None or value > NUMERAL.value:
        raise beyond(NUMERAL, "this numeral stands for", number.span)
    return int(value)


def evaluate(term: ast.Term, lookup: Callable[[ast.Name], Weight]) -> Weight:
    value = _evaluate(term, lookup)
    if value < 0:
        raise error(f"a weight cannot be negative, but this is {value}", term.span)
    return value


def _evaluate(term: ast.Term, lookup: Callable[[ast.Name], Weight]) -> Weight:
    chain = []
    while isinstance(term, ast.Operation) and term.operator in ARITHMETIC:
        chain.append(term)
        term = term.left
    if isinstance(term, ast.Number):
        value = _bounded(_read(term.text), term)
    elif isinstance(term, ast.Name):
        value = lookup(term)
    else:
        raise error(
            "a weight must be a constant",
            term.span,
            notes=["it is made of numbers and named weights, with `+`, `-`, `*`, `/` and parentheses"],
            help="to let a weight depend on a value, put a `factor` in each branch of a `case`",
        )
    for operation in reversed(chain):
        value = _bounded(_combine(operation, value, _evaluate(operation.right, lookup)), operation)
    return value


def _combine(operation: ast.Operation, left: Weight, right: Weight) -> Weight:
    sign = operation.operator
    if sign == "/" and right == 0:
        raise error("this weight divides by zero", operation.span)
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
