"""The least solution of a polynomial system in rationals, when each strongly connected component of it is linear."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

from perplc_runtime.solver import Monomials
from perplc_runtime.solver.graph import find_components, find_productive
from perplc_runtime.solver.system import System


class Infinite:
    """Infinity, as it is in [0, inf]: unlike a float's, its product with 0 is 0."""

    def __add__(self, other: object) -> Infinite:
        return self

    def __mul__(self, other: object) -> Infinite | int:
        return self if other else 0

    __radd__, __rmul__ = __add__, __mul__


INFINITE = Infinite()

Number = Any
"""An int, a Fraction or `INFINITE`."""

Spend = Callable[[Sequence[Number]], None]
"""Told of the numbers that are computed, so that it can stop the work by raising."""


class Nonlinear(Exception):
    """The argument is a variable, or its tensor, that is multiplied by a weight that depends on it."""


def least_rationals(system: Monomials, spend: Spend) -> list[Number]:
    count = system.variables
    heads, starts, factors, coefficients = (array.tolist() for array in system[1:5])
    missing = [0] * len(heads)
    scratch = [[0] * size for size in (count, count, count, len(factors), len(factors))]
    find_productive(heads, starts, factors, coefficients, missing, *scratch)
    equations: list[list[tuple[Number, list[int]]]] = [[] for _ in range(count)]
    for k, head in enumerate(heads):
        if not missing[k]:
            equations[head].append((coefficients[k], factors[starts[k] : starts[k + 1]]))

    values: list[Number] = [0] * count
    for members in _components(equations):
        local = {variable: number for number, variable in enumerate(members)}
        rows = [_row(equations[variable], local, values) for variable in members]
        for variable, value in zip(members, _eliminate(rows, spend)):
            values[variable] = value
    return values


def _components(equations: Sequence[Sequence[tuple[Number, list[int]]]]) -> list[list[int]]:
    """To the search, each equation is one monomial with all its variables."""
    rows, starts, factors = [0], [0], list[int]()
    for equation in equations:
        factors += [variable for _, variables in equation for variable in variables]
        starts += [len(factors)] * bool(equation)
        rows.append(len(starts) - 1)
    order, ends, *scratch = ([0] * len(equations) for _ in range(7))
    found = find_components(System(rows, starts, factors, (), (), (), ()), order, ends, *scratch)
    return [order[start:end] for start, end in zip([0, *ends], ends[:found])]


def _row(
    equation: Sequence[tuple[Number, list[int]]], local: dict[int, int], values: list[Number]
) -> dict[int, Number]:
    """The coefficient of each member of the component. The constant is in the column after the last."""
    row: dict[int, Number] = {}
    for coefficient, variables in equation:
        inside = [variable for variable in variables if variable in local]
        if len(inside) > 1:
            raise Nonlinear(inside[0])
        column = local[inside[0]] if inside else len(local)
        known = math.prod([values[variable] for variable in variables if variable not in local], start=coefficient)
        row[column] = row.get(column, 0) + known
    return row


def _eliminate(rows: list[dict[int, Number]], spend: Spend) -> list[Number]:
    """Gaussian elimination. No member is zero and each reads all the others, so if one is infinite then all are."""
    size = len(rows)
    if any(entry is INFINITE for row in rows for entry in row.values()):
        return [INFINITE] * size
    for i, row in enumerate(rows):
        earlier = sorted(column for column in row if column < i)
        while earlier:
            k = heapq.heappop(earlier)
            multiple = row.pop(k)
            for column, entry in rows[k].items():
                if column < i and column not in row:
                    heapq.heappush(earlier, column)
                row[column] = row.get(column, 0) + multiple * entry
            spend([row[column] for column in rows[k]])
        pivot = Fraction(1 - row.pop(i, 0))
        if pivot <= 0:
            return [INFINITE] * size
        rows[i] = {column: entry / pivot for column, entry in row.items()}
    values: list[Number] = [0] * size + [1]
    for i in reversed(range(size)):
        values[i] = sum(entry * values[column] for column, entry in rows[i].items())
        spend([values[i]])
    return values[:size]
