"""Random polynomial systems at and near criticality, against known fractions and Newton's method in mpmath."""

import math
import random
from fractions import Fraction

import mpmath
import pytest

from perplc_runtime.solver import long_rows
from perplc_runtime.support.errors import NumericError
from systems import assert_close, exactly, monomials, solve

SEEDS = range(15)


def critical_block(pick, variables, lower=()):
    """A branching process with one child on average, so its total weights are 1 and form a double root.

    Its leaves may be weighed by variables in `lower`, which are also 1.
    """
    system = []
    for place, variable in enumerate(variables):
        shares = [Fraction(pick.randint(1, 1000)) for _ in range(pick.randint(1, 4))]
        for number, share in enumerate(shares):
            degree = pick.randint(1, 4) if place or number else pick.randint(2, 4)
            children = [variables[place - 1], *pick.choices(variables, k=degree - 1)]
            weight = share / sum(shares)
            system.append((variable, weight / degree, *children))
            system.append((variable, weight - weight / degree, *pick.sample(lower, min(len(lower), 1))))
    return system


def rescaled(pick, system, decades):
    """The same system in other units, and those units."""
    units = [Fraction(10) ** pick.randint(-decades, decades) for _ in range(1 + max(row[0] for row in system))]
    return [(h, c * units[h] / math.prod(units[v] for v in factors), *factors) for h, c, *factors in system], units


def times(system, scale):
    return [(head, weight * scale, *factors) for head, weight, *factors in system]


def as_mpf(fraction):
    return mpmath.mpf(fraction.numerator) / fraction.denominator


def reference(system, units):
    """The least solution for the coefficients as the solver gets them, rounded."""
    rounded = monomials(system)
    count = len(units)
    with mpmath.workprec(200):
        rows = [
            (head, as_mpf(weight * math.prod(units[v] for v in factors) / units[head]), factors)
            for (head, _, *factors), weight in zip(system, exactly(rounded.mantissas, rounded.exponents))
        ]
        x = mpmath.zeros(count, 1)
        for _ in range(100):
            residual, matrix = -x, mpmath.eye(count)
            for head, weight, factors in rows:
                residual[head] += weight * math.prod(x[v] for v in factors)
                for k, variable in enumerate(factors):
                    matrix[head, variable] -= weight * math.prod(x[v] for v in factors[:k] + factors[k + 1 :])
            step = mpmath.lu_solve(matrix, residual)
            x += step
            if mpmath.norm(step) < 1e-25:
                return [Fraction(int(value * 2**150), 2**150) * unit for value, unit in zip(x, units)]
    raise AssertionError("the reference did not converge")


def random_critical(seed, decades):
    pick = random.Random(seed)
    return rescaled(pick, critical_block(pick, range(pick.randint(1, 6))), decades)


@pytest.mark.parametrize("decades", [0, 300, 5000])
def test_critical(decades):
    for seed in SEEDS:
        system, units = random_critical(seed, decades)
        assert_close(solve(system), units, 1e-13)


@pytest.mark.parametrize("decades", [0, 300])
def test_critical_systems_that_feed_each_other(decades):
    for seed in SEEDS:
        pick, system = random.Random(seed), []
        for start in range(0, 15, 3):
            system += critical_block(pick, range(start, start + 3), range(start))
        system, units = rescaled(pick, system, decades)
        assert_close(solve(system), units, 1e-13)


@pytest.mark.parametrize(("gap", "tolerance"), [(1, 1e-14), (5, 1e-14), (9, 1e-14), (13, 1e-13), (15, 1e-7)])
def test_just_below_critical(gap, tolerance):
    for seed in SEEDS[:8]:
        system, units = random_critical(seed, 300)
        system = times(system, 1 - Fraction(1, 10**gap))
        assert_close(solve(system), reference(system, units), tolerance)


@pytest.mark.parametrize("gap", [0, 3, 8, 13])
def test_just_above_critical(gap):
    for seed in SEEDS:
        system, units = random_critical(seed, 300)
        assert solve(times(system, 1 + Fraction(1, 10**gap))) == [math.inf] * len(units)


@pytest.mark.parametrize("gap", [2, 10, 30])
def test_critical_systems_that_barely_touch(gap):
    for seed in SEEDS:
        pick, leak = random.Random(seed), Fraction(1, 10**gap)
        blocks = critical_block(pick, range(2)) + critical_block(pick, range(2, 4))
        system, units = rescaled(pick, times(blocks, 1 - leak) + [(v, leak, 3 - v) for v in range(4)], 30)
        assert_close(solve(system), units, 1e-7)


def test_a_fold_that_rounding_hides_is_an_error_and_not_infinity():
    system, units = random_critical(0, 0)
    rate = Fraction(1, 10**12)
    with pytest.raises(NumericError, match="too close to diverging"):
        solve(times(system, rate) + [(v, 1 - rate, v) for v in range(len(units))])


def test_the_numpy_forms_of_the_inner_loops(monkeypatch):
    monkeypatch.setattr(long_rows, "LONG", 1)
    for seed in SEEDS[:8]:
        system, units = random_critical(seed, 300)
        assert_close(solve(system), units, 1e-13)
        system = times(system, 1 - Fraction(1, 10**9))
        assert_close(solve(system), reference(system, units), 1e-14)


def random_chain(seed, count):
    """A Markov chain that is never left, and a constant."""
    pick, system = random.Random(seed), [(0, Fraction(1))]
    for state in range(count):
        shares = {target: pick.randint(1, 1000) for target in [(state + 1) % count, *pick.choices(range(count), k=3)]}
        system += [(state, Fraction(share, sum(shares.values())), target) for target, share in shares.items()]
    return rescaled(pick, system, 300)


@pytest.mark.parametrize("count", [1, 3, 40])
def test_a_chain_that_is_never_left_diverges_however_it_is_rounded(count):
    for seed in SEEDS:
        assert solve(random_chain(seed, count)[0]) == [math.inf] * count


@pytest.mark.parametrize("gap", [1, 9, 14])
def test_a_chain_that_is_rarely_left(gap):
    for seed in SEEDS:
        system, units = random_chain(seed, 5)
        system = times(system, 1 - Fraction(1, 10**gap))
        assert_close(solve(system), reference(system, units), 1e-14)
