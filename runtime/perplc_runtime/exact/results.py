"""The result of a call in exact arithmetic."""

from __future__ import annotations

import copy
import itertools
import math
import operator
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Any

from perplc_ir.plan import Weight
from perplc_runtime.exact.linear import Number
from perplc_runtime.exact.rationals import rounded_table, weight_of
from perplc_runtime.results.listing import list_values
from perplc_runtime.results.outputs import Outputs, Tables
from perplc_runtime.results.result import ALL, SHOWN, Result, Row, read_value, reading
from perplc_runtime.values.types import Code


class ExactResult(Result):
    """A `Result` whose `weight` and `items` give fractions, or `math.inf`."""

    __slots__ = ("_exact",)

    def __init__(self, outputs: Outputs, tables: Tables, lengths: tuple[int, ...]) -> None:
        """`tables` has every output that is not zero, in rationals."""
        super().__init__(outputs, {number: rounded_table(table) for number, table in tables.items()}, lengths)

        def entries(unfolds: str | None) -> list[Any]:
            return [(value, weight) for value, (weight, _) in outputs.entries(tables, lengths, unfolds)]

        unfoldings = {name: entries(name) for name in outputs.interface.unfolded}
        listed = list_values(outputs.interface, entries(None), unfoldings, operator.add, operator.mul)
        self._exact: dict[Code, Number] = dict(sorted(listed.items()))

    @reading
    def weight(self, value: Any = ALL) -> Weight:  # type: ignore[override]
        if value is ALL:
            return weight_of(sum(self._exact.values()))
        return weight_of(self._exact.get(read_value(value, self._outputs, self._code), 0))

    def items(self) -> list[tuple[Any, Weight]]:  # type: ignore[override]
        return [(value, weight_of(weight)) for value, weight in zip(self, self._exact.values())]

    def normalized(self) -> ExactResult:
        scaled, total = copy.copy(self), self.weight()
        scaled._divisor = super().normalized()._divisor
        scaled._exact = {code: weight / total for code, weight in self._exact.items()}
        return scaled

    def rows(self) -> Iterator[Row]:
        for row, weight in zip(super().rows(), self._exact.values()):
            yield row._replace(exact=show_fraction(weight_of(weight)))

    def __repr__(self) -> str:
        shown = [f"{row.text}: {row.exact}" for row in itertools.islice(self.rows(), SHOWN)]
        return f"ExactResult({{{', '.join(shown + ['...'] * (len(self) > SHOWN))}}})"


def show_fraction(weight: Weight) -> str:
    if weight == math.inf:
        return "inf"
    # Python refuses to print an int of more than 4,300 digits, but prints a Decimal.
    numerator, denominator = map(Decimal, Fraction(weight).as_integer_ratio())
    return f"{numerator:f}" if denominator == 1 else f"{numerator:f}/{denominator:f}"
