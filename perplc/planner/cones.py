"""Convert between the two descriptions of a polyhedral cone, by the double description method, in exact integers.

A cone is all the vectors whose dot product with each of some rows is at least 0. It is also all the sums of multiples
of its *lines* and nonnegative multiples of its *rays*. The two are dual, so one function converts either way.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from perplc_runtime.support.errors import LimitError

FEW_RAYS, MOST_RAYS = 32, 1200

Vector = tuple[int, ...]


class TooManyRays(LimitError):
    """A box in k dimensions has 2^k corners."""

    def __str__(self) -> str:
        return "the program links too many Ints for their ranges to be found"


class Cone(NamedTuple):
    lines: list[Vector]
    rays: list[Vector]

    def rows(self) -> list[Vector]:
        """The rows of the dual cone."""
        return [*self.lines, *(tuple([-x for x in line]) for line in self.lines), *self.rays]


def dot(left: Sequence[int], right: Sequence[int]) -> int:
    return sum(map(operator.mul, left, right))


def combine(a: int, left: Sequence[int], b: int, right: Sequence[int]) -> Vector:
    """`a * left + b * right`, in lowest terms."""
    total = [a * x + b * y for x, y in zip(left, right)]
    divisor = math.gcd(*total) or 1
    return tuple([x // divisor for x in total])


def cone_of(rows: Iterable[Vector], size: int) -> Cone:
    """The fewest lines and rays that generate the cone of these rows."""
    lines: list[Vector] = [tuple([int(j == k) for j in range(size)]) for k in range(size)]
    rays: list[tuple[Vector, int]] = []  # Each has the bit set of the rows that it is orthogonal to.
    for number, row in enumerate(dict.fromkeys(rows)):
        bit = 1 << number
        pivot = next((line for line in lines if dot(row, line)), None)
        if pivot is None:
            rays = _cut(rays, row, bit, size - len(lines) - 2)
            continue
        lines.remove(pivot)
        if (scale := dot(row, pivot)) < 0:
            pivot, scale = tuple([-x for x in pivot]), -scale
        lines = [combine(scale, line, -side, pivot) if (side := dot(row, line)) else line for line in lines]
        rays = [(combine(scale, ray, -side, pivot) if (side := dot(row, ray)) else ray, on | bit) for ray, on in rays]
        rays.append((pivot, bit - 1))
    return Cone(lines, [ray for ray, _ in rays])


def _cut(rays: list[tuple[Vector, int]], row: Vector, bit: int, least_shared: int) -> list[tuple[Vector, int]]:
    """Keep the rays on the right side of a row, and add one wherever it cuts the edge between two."""
    sides = [(dot(row, ray), ray, on) for ray, on in rays]
    kept = [(ray, on if side else on | bit) for side, ray, on in sides if side >= 0]
    inside = [each for each in sides if each[0] > 0]
    lying_on: dict[int, int] = {}

    def is_edge(shared: int) -> bool:
        """Whether only two rays lie on all these rows. Each row gets the bit set of its rays when first needed."""
        if len(rays) <= FEW_RAYS:
            return sum([on & shared == shared for _, on in rays]) == 2
        common = (1 << len(rays)) - 1
        while shared and common.bit_count() > 2:
            shared ^= (lowest := shared & -shared)
            if lowest not in lying_on:
                lying_on[lowest] = sum([1 << k for k, (_, on) in enumerate(rays) if on & lowest])
            common &= lying_on[lowest]
        return common.bit_count() == 2

    for below, outer, theirs in (each for each in sides if each[0] < 0):
        for above, inner, ours in inside:
            shared = ours & theirs
            if shared.bit_count() >= least_shared and is_edge(shared):
                kept.append((combine(above, outer, -below, inner), shared | bit))
        if len(kept) > MOST_RAYS:
            raise TooManyRays
    return kept
