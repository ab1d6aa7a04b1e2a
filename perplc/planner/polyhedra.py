"""Convex polyhedra: sets of positions and Ints described by any affine constraints, such as i - j <= band.

They answer the questions that a `Zone` does. Only integer points count, so constraints and maxima are rounded inward.
Otherwise the reasoning is over the rationals, which can only overestimate a set.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence

from perplc.planner.cones import Cone, Vector, combine, cone_of, dot
from perplc_ir.affine import INTEGER, Affine, Bound, axis, length

ZERO = ""
REMEMBERED = 4096
"""How many answers to keep. The terms of a program differ in their symbols far more than in their positions."""

MANY_CORNERS = 64

NEVER = Affine((), -1)

Constraints = tuple[Affine, ...]
"""Each is `>= 0`."""


class Polyhedron:
    """A position in an input lies between 0 and its length. Any name that is no position counts as a length.

    Its points are the rays of a cone with one more coordinate, the first, which is 1 at a point and 0 for a direction.
    It never changes, and `polyhedron_of` shares it among all who ask for the same one.
    """

    def __init__(self, positions: Iterable[tuple[str, int]], inputs: Iterable[int], constraints: Iterable[Affine]):
        self.inputs = dict(positions)
        listed = {name: number for name, number in self.inputs.items() if number != INTEGER}
        given = {Affine.of(name) for name in [*listed, *(length(k) for k in inputs if k != INTEGER)]}
        given |= {Affine.of(length(number)) - Affine.of(name) for name, number in listed.items()}
        given |= set(map(tightened, constraints))
        self.lengths = sorted({name for value in given for name in value.names} - self.inputs.keys())
        self.names = [ZERO, *self.lengths, *self.inputs]
        self._number = {name: number for number, name in enumerate(self.names)}
        # Equations come first, since they keep the number of rays down.
        ordered = sorted(given, key=lambda value: (-value not in given, value))
        self._given = tuple(ordered)
        self.cone = cone_of(map(self.row, [Affine((), 1), *ordered]), len(self.names))
        self.is_empty = not any(ray[0] for ray in self.cone.rays)
        self._maxima: dict[tuple[tuple[str, int], ...], float] = {}

    def row(self, value: Affine) -> Vector:
        """A form's constant and coefficients, for the names that the polyhedron has."""
        row = [value.constant] + [0] * (len(self.names) - 1)
        for name, c in value.terms:
            if name in self._number:
                row[self._number[name]] = c
        return tuple(row)

    def maximum(self, value: Affine) -> float:
        """A whole number, or an infinity."""
        if (found := self._maxima.get(value.terms)) is None:
            found = self._maxima[value.terms] = self._maximum(Affine(value.terms))
        return found + value.constant if isinstance(found, int) else found

    def _maximum(self, value: Affine) -> float:
        if self.is_empty:
            return -math.inf
        row = self.row(value)
        if any(name not in self._number for name in value.names) or any(dot(row, line) for line in self.cone.lines):
            return math.inf
        if any(dot(row, ray) > 0 for ray in self.cone.rays if not ray[0]):
            return math.inf
        return max(dot(row, ray) // ray[0] for ray in self.cone.rays if ray[0])

    def bound(self, u: str, v: str) -> float:
        """The largest value of u - v."""
        return self.maximum(named(u) - named(v))

    def implies(self, constraint: Affine) -> bool:
        return self.maximum(-constraint) <= 0

    def upper_bounds(self, value: Affine) -> list[Bound]:
        """The bounds in terms of the lengths that a form never exceeds. The least of them is tight."""
        name = axis(0)
        sides = [(side, -side.coefficient(name)) for side in self.shadow([value])]
        return [Bound(side + Affine.of(name) * divisor, divisor) for side, divisor in sides if divisor > 0]

    @functools.cached_property
    def unbounded(self) -> list[str]:
        """The positions that have infinitely many values for some one choice of the lengths."""
        fixed = [Affine.of(name) * sign for name in self.lengths for sign in (1, -1)]
        directions = polyhedron_of(self.inputs.items(), (), [*(Affine(c.terms) for c in self.constraints), *fixed])
        loose = [name for name in self.inputs if directions.bound(name, ZERO) or directions.bound(ZERO, name)]
        return [] if self.is_empty else loose

    def ascending(self, names: Sequence[str]) -> list[str]:
        """Positions by input, with Ints last, and within one input in an order that the constraints allow."""
        kinds = {name: math.inf if number == INTEGER else number for name, number in self.inputs.items()}
        peers = {u: [v for v in names if kinds[v] == kinds[u]] for u in names}
        return sorted(names, key=lambda u: (kinds[u], sum(self.bound(v, u) <= 0 for v in peers[u])))

    def shadow(self, positions: Sequence[Affine]) -> Constraints:
        """The constraints on a tensor's axes and on the lengths, when it is accessed at these positions."""
        return hull(((self, tuple(positions)),))

    def meet(self, constraints: Iterable[Affine]) -> Polyhedron:
        return polyhedron_of(self.inputs.items(), (), [*self.description, *constraints])

    @property
    def description(self) -> Constraints:
        """Constraints that describe it. With many corners, finding the fewest takes longer than they would save."""
        return self.constraints if len(self.cone.rays) <= MANY_CORNERS else self._given

    @functools.cached_property
    def constraints(self) -> Constraints:
        """The fewest constraints that describe it. An equation is two of them."""
        return (NEVER,) if self.is_empty else _facets(self.cone, self.names)

    @functools.cached_property
    def pinned(self) -> Mapping[str, Affine]:
        """The names that are whole multiples and sums of the lengths and of earlier positions."""
        found: dict[str, Affine] = {}
        for value in self.constraints:
            if value.terms and -value in self.constraints:
                name = max(value.names, key=self._number.__getitem__)
                if value.coefficient(name) == 1:
                    found[name] = Affine.of(name) - value
        return {name: found[name] for name in self.names if name in found}


def polyhedron_of(
    positions: Iterable[tuple[str, int]], inputs: Iterable[int], constraints: Iterable[Affine]
) -> Polyhedron:
    return _shared_polyhedron(tuple(positions), frozenset(inputs), frozenset(constraints))


_shared_polyhedron = functools.lru_cache(REMEMBERED)(Polyhedron)


def named(name: str) -> Affine:
    return Affine() if name == ZERO else Affine.of(name)


def tightened(value: Affine) -> Affine:
    """The constraint in lowest terms, with the same integer points."""
    divisor = math.gcd(*(c for _, c in value.terms))
    if divisor < 2:
        return value
    return Affine(tuple((name, c // divisor) for name, c in value.terms), value.constant // divisor)


@functools.lru_cache(REMEMBERED)
def hull(images: tuple[tuple[Polyhedron, tuple[Affine, ...]], ...]) -> Constraints:
    """The convex hull of the cells that some accesses name, as constraints on the axes and the lengths."""
    images = tuple(image for image in images if not image[0].is_empty)
    if not images:
        return (NEVER,)
    mentioned = {name for part, _ in images for name in part.lengths}
    mentioned |= {name for part, values in images for v in values for name in v.names if name not in part.inputs}
    lengths = sorted(mentioned)
    whole = Cone([], [])
    for part, values in images:
        forms = [Affine((), 1), *map(Affine.of, lengths), *values]
        rows = list(map(part.row, forms))
        for ours, theirs in zip(whole, part.cone):
            ours += [tuple([dot(row, vector) for row in rows]) for vector in theirs]
        whole.lines.extend(tuple([form.coefficient(n) for form in forms]) for n in lengths if n not in part.lengths)
    return _facets(whole, [ZERO, *lengths, *map(axis, range(len(images[0][1])))])


def _facets(cone: Cone, names: Sequence[str]) -> Constraints:
    """Each equation is solved for its last name, which then occurs in no other constraint."""
    waiting, inequalities = cone_of(cone.rows(), len(names))
    equations: list[Vector] = []
    for k in reversed(range(1, len(names))):
        if having := [row for row in waiting if row[k]]:
            waiting.remove(pivot := min(having, key=lambda row: abs(row[k])))
            pivot = pivot if pivot[k] > 0 else tuple([-x for x in pivot])
            for rows in (waiting, inequalities, equations if pivot[k] == 1 else []):
                rows[:] = [combine(pivot[k], row, -row[k], pivot) if row[k] else row for row in rows]
            equations.append(pivot)
    rows = Cone(equations, inequalities).rows()
    return tuple(sorted({tightened(Affine.sum(zip(names[1:], row[1:]), row[0])) for row in rows if any(row[1:])}))
