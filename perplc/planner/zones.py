"""Zones: sets of positions described by bounds on differences, such as i < k, j = i + 1 and k <= n.

Zones are quick, and are all that a program without Ints needs. Whatever is no zone is a `Polyhedron`.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from perplc.planner.polyhedra import REMEMBERED, ZERO, Polyhedron, named, polyhedron_of
from perplc.planner.relaxation import tighten
from perplc_ir.affine import INTEGER, Affine, Test, axis, length
from perplc_ir.plan import Access, Tensor, Term

LARGEST_CONSTANT = 1 << 40
"""A zone adds its bounds as floats."""

Bounds = dict[tuple[str, str], float]
"""An upper bound on u - v for each pair of names (u, v). The name `ZERO` stands for 0."""


class Zone:
    """The tightest bounds that some difference constraints imply. Every position lies between 0 and its length.

    A zone never changes, and `zone_of` shares it among all who ask for the same one.
    """

    def __init__(self, positions: Iterable[tuple[str, int]], inputs: Iterable[int], constraints: Iterable[Affine]):
        self.inputs = dict(positions)
        self.lengths = [length(number) for number in sorted({*inputs, *self.inputs.values()})]
        self.natural = frozenset(self.lengths)
        edges = [(ZERO, name, 0) for name in [*self.lengths, *self.inputs]]
        edges += [(name, length(number), 0) for name, number in self.inputs.items()]
        for constraint in constraints:
            assert is_difference(constraint), constraint
            signs = {c: name for name, c in constraint.terms}
            edges.append((signs.get(-1, ZERO), signs.get(1, ZERO), constraint.constant))
        # A constraint may mention the length of an input that no position here is in. It may be an Int's.
        others = sorted({name for edge in edges for name in edge[:2]}.difference([ZERO], self.lengths, self.inputs))
        self.lengths += others
        self.names = [ZERO, *self.lengths, *self.inputs]
        self._number = {name: number for number, name in enumerate(self.names)}
        self._rows = rows = [[0.0 if u == v else math.inf for v in self.names] for u in self.names]
        for u, v, bound in edges:
            rows[self._number[u]][self._number[v]] = min(bound, self.bound(u, v))
        for k in range(len(rows)):
            through = rows[k]
            for place, row in enumerate(rows):
                if (first := row[k]) < math.inf:
                    rows[place] = [old if old <= first + rest else first + rest for old, rest in zip(row, through)]
        self._maxima: dict[tuple[tuple[str, int], ...], float] = {}
        self.is_empty = any(row[u] < 0 for u, row in enumerate(rows))

    def bound(self, u: str, v: str) -> float:
        """The largest value of u - v. A length that the zone does not mention is any number."""
        if u in self._number and v in self._number:
            return self._rows[self._number[u]][self._number[v]]
        return math.inf

    def maximum(self, value: Affine) -> float:
        """The largest value of any affine form: by duality, the cheapest way to pair its terms into differences."""
        if (most := self._maxima.get(value.terms)) is None:
            most = self._maxima[value.terms] = self._pair_terms(value)
        return most + value.constant

    def _pair_terms(self, value: Affine) -> float:
        plus = [name for name, c in value.terms for _ in range(c)]
        minus = [name for name, c in value.terms for _ in range(-c)]
        plus, minus = plus + [ZERO] * (len(minus) - len(plus)), minus + [ZERO] * (len(plus) - len(minus))
        best = {0: 0.0}
        for u in plus:
            following: dict[int, float] = {}
            for (taken, total), (k, v) in itertools.product(best.items(), enumerate(minus)):
                if not taken >> k & 1 and (more := total + self.bound(u, v)) < following.get(taken | 1 << k, math.inf):
                    following[taken | 1 << k] = more
            best = following
        return min(best.values(), default=math.inf)

    def implies(self, constraint: Affine) -> bool:
        return self.maximum(-constraint) <= 0

    def ascending(self, names: Sequence[str]) -> list[str]:
        """Positions by input, and within one in an order that the zone allows."""
        return sorted(names, key=lambda u: (self.inputs[u], sum(self.bound(v, u) <= 0 for v in names)))

    def are_tied(self, u: str, v: str) -> bool:
        """Whether u and v stay within a constant of each other."""
        return self.bound(u, v) + self.bound(v, u) < math.inf

    def project(self, positions: Sequence[Affine], inputs: Iterable[int]) -> Bounds:
        """The bounds on a tensor's axes and its inputs' lengths, when it is accessed at these positions."""
        places = {name: (name, 0) for name in [ZERO, *map(length, sorted(set(inputs)))]}
        places |= {axis(k): (next(iter(value.names), ZERO), value.constant) for k, value in enumerate(positions)}
        return {
            (u, v): self.bound(ours, theirs) + plus - minus
            for u, (ours, plus) in places.items()
            for v, (theirs, minus) in places.items()
            if u != v
        }

    @functools.cached_property
    def pinned(self) -> Mapping[str, Affine]:
        """The names that are at a fixed distance from 0, a length or an earlier position."""
        found: dict[str, Affine] = {}
        for number, name in enumerate(self.names):
            for other in self.names[:number]:
                if other not in found and self.bound(name, other) + self.bound(other, name) == 0:
                    found[name] = named(other) + int(self.bound(name, other))
                    break
        return found

    @functools.cached_property
    def constraints(self) -> tuple[Affine, ...]:
        """The fewest constraints (each `>= 0`) that describe the zone, given the lengths that are `natural`."""
        pinned = self.pinned
        found = [side for name, value in pinned.items() for side in (named(name) - value, value - named(name))]
        free = [name for name in self.names if name not in pinned]
        for u, v in itertools.permutations(free, 2):
            bound = self.bound(u, v)
            is_given = bound == math.inf or (u == ZERO and v in self.natural and bound == 0)
            if not is_given and all(self.bound(u, w) + self.bound(w, v) > bound for w in free if w not in (u, v)):
                found.append(named(v) - named(u) + int(bound))
        return tuple(sorted(found))


Region = Zone | Polyhedron


def is_difference(value: Affine) -> bool:
    return abs(value.constant) < LARGEST_CONSTANT and _is_pair(value.terms)


@functools.lru_cache(REMEMBERED)
def _is_pair(terms: tuple[tuple[str, int], ...]) -> bool:
    return [c for _, c in terms] in ([], [1], [-1], [1, -1], [-1, 1])


def zone_of(positions: Iterable[tuple[str, int]], inputs: Iterable[int], constraints: Iterable[Affine]) -> Region:
    return _shared_zone(tuple(positions), frozenset(inputs), frozenset(constraints))


@functools.lru_cache(REMEMBERED)
def _shared_zone(positions: tuple[tuple[str, int], ...], inputs: frozenset[int], given: frozenset[Affine]) -> Region:
    is_zone = INTEGER not in inputs and INTEGER not in dict(positions).values() and all(map(is_difference, given))
    return Zone(positions, inputs, given) if is_zone else polyhedron_of(positions, inputs, given)


def as_polyhedron(zone: Region) -> Polyhedron:
    if isinstance(zone, Polyhedron):
        return zone
    return polyhedron_of(zone.inputs.items(), (), [*zone.constraints, *map(Affine.of, zone.natural)])


def shadow(zone: Region, positions: Sequence[Affine], inputs: Iterable[int], level: Affine) -> Sequence[Affine]:
    """The constraints on the axes of a tensor that is accessed at some positions, and on the lengths that matter."""
    if isinstance(zone, Polyhedron):
        return zone.shadow(positions)
    lengths = [name for name in zone.lengths if name in level.names or name not in zone.natural]
    return as_constraints(zone.project(positions, [*inputs, *(int(name[1:]) for name in lengths)]))


def as_constraints(bounds: Bounds) -> list[Affine]:
    return [named(v) - named(u) + int(bound) for (u, v), bound in bounds.items() if bound < math.inf]


def at_access(value: Affine, access: Access) -> Affine:
    """Restate an expression over a tensor's axes in the variables of a term that accesses it."""
    return value.substitute({axis(k): position for k, position in enumerate(access.positions)})


@functools.lru_cache(REMEMBERED)
def _at_positions(support: tuple[Affine, ...], positions: tuple[Affine, ...]) -> tuple[Affine, ...]:
    return tuple(at_access(value, Access(0, positions)) for value in support)


def tensor_zone(tensor: Tensor, constraints: Iterable[Affine]) -> Region:
    return zone_of(((axis(k), number) for k, number in enumerate(tensor.positions)), (), constraints)


def _position_tests(term: Term) -> list[Test]:
    if not term.tests or not (term.symbols or term.reads):
        return list(term.tests)
    others = ({name for name, _ in term.symbols} | {read.name for read in term.reads}) - dict(term.positions).keys()
    return [test for test in term.tests if others.isdisjoint(test.value.names)]


def position_constraints(term: Term) -> list[Affine]:
    """The term's own tests on positions and lengths that are convex, each `>= 0`."""
    tests = [test for test in _position_tests(term) if test.relation != "!="]
    return [test.value for test in tests] + [-test.value for test in tests if test.relation == "=="]


def position_inequalities(term: Term) -> tuple[Affine, ...]:
    """The term's other tests on positions and lengths, each `!= 0`."""
    return tuple(test.value for test in _position_tests(term) if test.relation == "!=")


def symbol_tests(term: Term) -> list[Test]:
    """The tests that no zone or polyhedron can hold: those on symbols, and those with `!=`."""
    return [test for test in term.tests if not position_constraints(replace(term, tests=(test,)))]


def fits_zone(term: Term, tensors: Sequence[Tensor]) -> bool:
    """Whether the term has no Ints, and nothing else that takes a polyhedron."""
    if term.computes or any(read.input == INTEGER for read in term.reads) or INTEGER in dict(term.positions).values():
        return False
    for access in (term.head, *term.operands):
        if access.positions and INTEGER in tensors[access.tensor].positions:
            return False
        if any(value.terms and (len(value.terms) > 1 or value.terms[0][1] != 1) for value in access.positions):
            return False
    return all(test.relation != "!=" and is_difference(test.value) for test in _position_tests(term))


def _inputs(term: Term, tensors: Sequence[Tensor]) -> list[int]:
    return [number for access in (term.head, *term.operands) for number in tensors[access.tensor].positions]


def term_polyhedron(term: Term, tensors: Sequence[Tensor], constraints: Iterable[Affine]) -> Polyhedron:
    """Where a term's tests hold, and some other constraints."""
    region = polyhedron_of(term.positions, _inputs(term, tensors), [*position_constraints(term), *constraints])
    return tighten(region, position_inequalities(term), term.computes)


def term_zone(
    term: Term,
    tensors: Sequence[Tensor],
    supports: Mapping[int, Iterable[Affine]] | None = None,
    head_support: Iterable[Affine] | None = None,
) -> Region:
    """Where a term's tests hold and its accesses are in their supports: the tensors' own, unless others are given."""
    head = tensors[term.head.tensor]
    constraints = list(
        _at_positions(tuple(head.support if head_support is None else head_support), term.head.positions)
    )
    for operand in term.operands:
        support = tensors[operand.tensor].support if supports is None else supports[operand.tensor]
        constraints += _at_positions(tuple(support), operand.positions)
    if fits_zone(term, tensors):
        return zone_of(term.positions, _inputs(term, tensors), constraints + position_constraints(term))
    return term_polyhedron(term, tensors, constraints)
