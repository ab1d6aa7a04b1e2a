"""Polyhedra, their loops and their boxes, against listing every point."""

import itertools

import numpy as np
import pytest

from perplc.planner.nests import write_nests
from perplc.planner.polyhedra import Polyhedron, hull
from perplc.planner.relaxation import tighten
from perplc.planner.zones import Zone, zone_of
from perplc_ir import plan_walk, ranges
from perplc_ir.affine import INTEGER, LEVEL, OPERATIONS, Affine, Compute, axis
from perplc_ir.plan import Tensor

NAMES = [axis(k) for k in range(3)]
POSITIONS = [(name, INTEGER) for name in NAMES]
VALUES = range(-4, 5)


def random_form(rng, names, most=2):
    return Affine.sum(zip(names, rng.integers(-most, most + 1, size=len(names)).tolist()), int(rng.integers(-2, 6)))


def random_region(rng):
    """A part of a box that depends on a length, and its points for one value of that."""
    constraints = [Affine.of(name) * sign + 4 for name in NAMES for sign in (1, -1)]
    constraints += [random_form(rng, [*NAMES, "n0"]) for _ in range(rng.integers(1, 4))]
    constraints += [-constraints[-1]] * (rng.random() < 0.3)
    lengths = {"n0": int(rng.integers(-2, 3))}
    points = (lengths | dict(zip(NAMES, point)) for point in itertools.product(VALUES, repeat=3))
    return constraints, lengths, [point for point in points if holds(constraints, point)]


def holds(constraints, point):
    return all(value.evaluate(point) >= 0 for value in constraints)


@pytest.mark.parametrize("seed", range(40))
def test_nests_visit_each_point_once(seed):
    rng = np.random.default_rng(seed)
    constraints, lengths, inside = random_region(rng)
    level = Affine(random_form(rng, NAMES[:2], 1).terms)
    cells, sums = write_nests(Polyhedron(POSITIONS, (), constraints), level, NAMES[:2])
    found = [point for k in range(-9, 10) for point in plan_walk.points(cells + sums, {LEVEL: k, **lengths}, {})]
    assert all(level.evaluate(point) == point[LEVEL] for point in found)
    assert sorted([p[name] for name in NAMES] for p in found) == [[p[name] for name in NAMES] for p in inside]


@pytest.mark.parametrize("seed", range(40))
def test_maxima_hulls_and_boxes_hold_every_point(seed):
    rng = np.random.default_rng(seed)
    (ours, lengths, inside), (theirs, _, others) = random_region(rng), random_region(rng)
    regions = [Polyhedron(POSITIONS, (), each) for each in (ours, theirs)]
    joined = hull(tuple((region, tuple(map(Affine.of, NAMES))) for region in regions))
    assert all(holds(joined, point) for point in inside + others)
    form = random_form(rng, NAMES)
    stored = ranges.coordinates(Tensor("", (INTEGER,) * 3, (), support=tuple(ours)), lengths)
    for point in inside:
        assert form.evaluate(point) <= regions[0].maximum(form)
        assert all(form.evaluate(point) <= end.evaluate(point) // d for end, d in regions[0].upper_bounds(form))
        assert all(low <= each.evaluate(point) < low + size for each, low, size in stored)
    assert len({tuple(each.form.evaluate(point) for each in stored) for point in inside}) == len(inside)


@pytest.mark.parametrize("operator", OPERATIONS)
@pytest.mark.parametrize("seed", range(15))
def test_a_relaxed_operation_keeps_every_result(seed, operator):
    rng = np.random.default_rng(seed)
    ends = [random_form(rng, ["n0"], 1) for _ in range(4)]
    a, b, result = map(Affine.of, NAMES)
    constraints = [a + ends[0], ends[1] - a, b + ends[2], ends[3] - b]
    region = tighten(Polyhedron(POSITIONS, (), constraints), (a - 1,), (Compute(NAMES[2], operator, a, b),))
    for n, x, y in itertools.product(range(-3, 4), range(-8, 9), range(-8, 9)):
        point = {"n0": n, NAMES[0]: x, NAMES[1]: y}
        if holds(constraints, point) and x != 1 and (y or operator == "*"):
            assert holds(region.constraints, point | {result.names[0]: OPERATIONS[operator](x, y)})


def test_a_sum_of_three_positions_is_no_zone():
    i, j, k = map(Affine.of, "ijk")
    region = zone_of([(name, 0) for name in "ijk"], (), [i + j - k])
    assert not isinstance(region, Zone) and region.implies(i + j - k) and not region.implies(j - k)
