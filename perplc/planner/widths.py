"""Estimate the number of points in a polyhedron, as a product of its widths in independent directions.

A band |i - j| <= b has the widths n and 2b, where its bounding box has n and m. So the narrowest directions are taken
first. Which length is the smaller is not known: one that limits a difference, as b does, is taken to be.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from perplc.planner.cones import Vector, combine
from perplc.planner.polyhedra import REMEMBERED, Polyhedron, named
from perplc_ir.affine import Affine, Bound

LIMIT, LENGTH = 1e3, 1e6
"""The sizes that are assumed of a length that limits a difference, and of any other."""
LARGEST = 10**18


class Width(NamedTuple):
    """A sum of multiples of lengths; or, with none, a constant."""

    lengths: tuple[tuple[str, float], ...] = ()
    constant: float = 1.0
    typical: float = 1.0


def widths(region: Polyhedron, variables: Collection[str], fixed: Iterable[Affine] = ()) -> list[Width]:
    """One for each of the variables. The forms that are `fixed` count as having one value each."""
    options = [(form, Width()) for form in fixed]
    options += [option for option in _directions(region) if all(name in variables for name in option[0].names)]
    found: list[Width] = []
    basis: list[tuple[int, Vector]] = []
    for form, width in options:
        row = region.row(form)
        for k, pivot in basis:
            row = combine(pivot[k], row, -row[k], pivot)
        if any(row):
            basis.append((next(k for k, c in enumerate(row) if c), row))
            found.append(width)
    return found


def typical_volume(region: Polyhedron) -> float:
    """Infinite if the region is unbounded."""
    found = widths(region, region.inputs)
    return math.prod(width.typical for width in found) if len(found) == len(region.inputs) else math.inf


@functools.lru_cache(REMEMBERED)
def _directions(region: Polyhedron) -> list[tuple[Affine, Width]]:
    """Each variable, each difference of two and each facet's normal, with its width; the narrowest first."""
    variables = list(map(Affine.of, region.inputs))
    normals = [Affine(tuple(t for t in value.terms if t[0] in region.inputs)) for value in region.constraints]
    limits = {
        name
        for value, normal in zip(region.constraints, normals)
        if len(value.terms) == 3 and sorted(c for _, c in normal.terms) == [-1, 1]
        for name in value.names
    }
    # Two lengths that a limit keeps close go by the name of the first.
    renamed = {
        v: Affine.of(u)
        for (u, v), limit in itertools.product(itertools.combinations(region.lengths, 2), limits - region.inputs.keys())
        if limit not in (u, v)
        and all(region.maximum((named(u) - named(v)) * sign - named(limit)) < math.inf for sign in (1, -1))
    }
    forms = [*variables, *(u - v for u, v in itertools.combinations(variables, 2)), *normals]
    forms = list(dict.fromkeys(form if form.terms[0][1] > 0 else -form for form in forms if form.terms))
    options = {
        form: [
            _width(above, below, renamed) for above in region.upper_bounds(form) for below in region.upper_bounds(-form)
        ]
        for form in forms
    }
    # A length that bounds few of the forms was put there to bound just those.
    uses = Counter(name for each in options.values() for name in {n for width in each for n, _ in width.lengths})

    def size(width: Width) -> float:
        sizes = [c * ((LIMIT if name in limits else LENGTH) + uses[name]) for name, c in width.lengths]
        return sum(sizes) or width.constant

    narrowest = [(form, min(each, key=size)) for form, each in options.items() if each]
    return sorted(((form, w._replace(typical=size(w))) for form, w in narrowest), key=lambda option: option[1].typical)


def _width(above: Bound, below: Bound, renamed: Mapping[str, Affine]) -> Width:
    total, divisor = above.value * below.divisor + below.value * above.divisor, above.divisor * below.divisor
    lengths = tuple((name, min(c, LARGEST * divisor) / divisor) for name, c in total.substitute(renamed).terms if c > 0)
    return Width(lengths, float(min(max(total.constant // divisor + 1, 1), LARGEST)))
