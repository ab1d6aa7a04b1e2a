"""Tighten a polyhedron by what is not convex: tests with `!=`, and products, quotients and remainders.

The result still holds every point that passes them, so a nest must go on to test and compute them.
"""

from __future__ import annotations

import functools
import itertools
import math

from perplc.planner.polyhedra import REMEMBERED, Polyhedron, hull
from perplc_ir.affine import Affine, Compute, axis


@functools.lru_cache(REMEMBERED)
def tighten(region: Polyhedron, nonzero: tuple[Affine, ...], computes: tuple[Compute, ...]) -> Polyhedron:
    """One operation's bounds can give another its own, in any order, so each gets as many turns as there are."""
    region = _narrow(region, nonzero)
    for _ in computes:
        before = region
        for compute in computes:
            region = _narrow(_relax(region, compute), nonzero)
        if region is before:
            break
    return region


def _narrow(region: Polyhedron, nonzero: tuple[Affine, ...]) -> Polyhedron:
    """What is at least 0, and is not 0, is at least 1."""
    while found := [side - 1 for value in nonzero for side in (value, -value) if region.maximum(-side) == 0]:
        region = region.meet(found)
    return region


def _relax(region: Polyhedron, compute: Compute) -> Polyhedron:
    if region.is_empty:
        return region
    left, right = compute.left, compute.right
    divisor = _range(region, right)
    if compute.operator == "*" and all(map(math.isfinite, (*_range(region, left), *divisor))):
        cases = [region]
    else:
        lefts = [left, -left - 1] if compute.operator == "*" or divisor[0] != divisor[1] else [Affine()]
        rights = [right - (compute.operator != "*"), -right - 1]
        cases = [case for signs in itertools.product(lefts, rights) if not (case := region.meet(signs)).is_empty]
    parts = [case.meet(_bounds(case, compute)) for case in cases]
    cell = (left, right, Affine.of(compute.name))
    names = {axis(k): value for k, value in enumerate(cell)}
    if len(cases) == 1:
        joined = [*cases[0].description, *_bounds(cases[0], compute)]
    else:
        # The hull of the cases has many facets. The simple ones, and the result's own range, are the useful ones.
        facets = hull(tuple((part, cell) for part in parts))
        joined = [value.substitute(names) for value in facets if len(value.terms) <= 2]
        ends = hull(tuple((part, cell[2:]) for part in parts))
        joined += [value.substitute({axis(0): cell[2]}) for value in ends if value.coefficient(axis(0))]
    if all(map(region.implies, joined)):
        return region
    return region.meet(joined)


def _range(region: Polyhedron, value: Affine) -> tuple[float, float]:
    return -region.maximum(-value), region.maximum(value)


def _bounds(region: Polyhedron, compute: Compute) -> list[Affine]:
    """Constraints on the result, in a region in which a divisor has one sign."""
    result, left, right = Affine.of(compute.name), compute.left, compute.right
    if compute.operator == "*":
        return _product_bounds(result, left, right, _range(region, left), _range(region, right))
    # Negating both sides of a division leaves its quotient as it is, and negates its remainder.
    sign = 1 if region.implies(right) else -1
    left, right = left * sign, right * sign
    least, greatest = _range(region, right)
    if compute.operator == "mod":
        return [result * sign, right - result * sign - 1, *[left - result * sign] * region.implies(left)]
    if least == greatest:
        return [left - result * int(least), result * int(least) - left + (int(least) - 1)]
    return [result, left - result * int(least)] if region.implies(left) else [result - left, -result]


def _product_bounds(
    result: Affine, left: Affine, right: Affine, ours: tuple[float, float], theirs: tuple[float, float]
) -> list[Affine]:
    if all(map(math.isfinite, (*ours, *theirs))):
        corners = [int(a) * int(b) for a in ours for b in theirs]
        return [result - min(corners), -result + max(corners)]
    # McCormick's envelope: left - a and right - b each have one sign, for any ends a and b of the two ranges.
    return [
        (result - left * int(b) - right * int(a) + int(a) * int(b)) * (first * second)
        for a, first in zip(ours, (1, -1))
        for b, second in zip(theirs, (1, -1))
        if math.isfinite(a) and math.isfinite(b)
    ]
