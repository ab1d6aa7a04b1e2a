"""Costs as polynomials in the inputs' lengths, the open types' sizes and the sparse tables' numbers of entries."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Literal

from perplc_ir.nodes import NamedTuple


class Quantity(NamedTuple):
    """The length of an input (by number), the size of an open type (by name), or the entries of a tensor."""

    kind: Literal["length", "size", "entries"]
    of: int | str


class Monomial(NamedTuple):
    """A quantity occurs in `factors` once for each power."""

    coefficient: float
    factors: tuple[Quantity, ...]


Polynomial = tuple[Monomial, ...]


def total(monomials: Iterable[Monomial]) -> Polynomial:
    """Collect like terms, those of highest degree in the lengths first."""
    sums: dict[tuple[Quantity, ...], float] = {}
    for coefficient, factors in monomials:
        key = tuple(sorted(factors))
        sums[key] = sums.get(key, 0.0) + coefficient
    order = sorted(sums, key=lambda key: (-degree((Monomial(1, key),)), -len(key), key))
    return tuple(Monomial(sums[key], key) for key in order)


def degree(polynomial: Polynomial, input_number: int | None = None) -> int:
    """The degree in one input's length, or in all the lengths together."""
    return max(
        (sum(kind == "length" and input_number in (None, of) for kind, of in factors) for _, factors in polynomial),
        default=0,
    )


def evaluate(polynomial: Polynomial, value: Callable[[Quantity], float]) -> float:
    return sum(coefficient * math.prod(map(value, factors)) for coefficient, factors in polynomial)
