"""The solver on systems whose least solution is known in closed form."""

import math
from fractions import Fraction

import pytest

from perplc_runtime import solver
from perplc_runtime.solver import scalar
from perplc_runtime.support.errors import NumericError
from systems import assert_close, exactly, monomials, solve

INF = math.inf
HUGE = Fraction(10) ** 5000

CASES = {
    "substitution": ([(0, 3, 1, 2), (1, 2), (2, 5, 1), (2, 1)], [66, 2, 11]),
    "no derivation": ([(0, 1, 0), (1, 2, 0), (1, 3)], [0, 3]),
    "zero times infinity": ([(0, 1, 1, 2), (0, 0, 1), (1, INF), (2, 1, 2)], [0, INF, 0]),
    "loop": ([(0, 0.5, 0), (0, 1)], [2]),
    "rare exit": ([(0, 1 - 2**-30, 0), (0, 2**-30)], [1]),
    "rare exit from a cycle": ([(0, 0.25, 0), (0, 0.75, 1), (1, 1 - 2**-30, 0), (1, 2**-30)], [1, 1]),
    "loop of weight one": ([(0, 1, 0), (0, 1e-300), (1, 1)], [INF, 1]),
    "loop of weight one, rounded": ([(0, 0.7 + 0.2 + 0.1, 0), (0, 1)], [INF]),
    "growing loop": ([(0, 2, 1), (1, 0.6, 0), (1, 1), (2, 1, 0)], [INF, INF, INF]),
    "infinite coefficient": ([(0, INF, 1), (1, 0.1, 0), (1, 1)], [INF, INF]),
    "quadratic": ([(0, 0.75, 0, 0), (0, 0.25)], [Fraction(1, 3)]),
    "divergent quadratic": ([(0, 1, 0, 0), (0, 1)], [INF]),
    "quadratic that lands on its fold": ([(0, 1, 0, 0), (0, 0.5)], [INF]),
    "barely divergent": ([(0, 0.5, 0, 0), (0, 0.5 + 1e-12)], [INF]),
    "critical": ([(0, 0.5, 0, 0), (0, 0.5)], [1]),
    "critical cubic": ([(0, 1 / 3, 0, 0, 0), (0, 2 / 3)], [1]),
    "critical at a third": ([(0, 1.5, 0, 0), (0, 1 / 6)], [Fraction(1, 3)]),
    "critical pair": ([(0, 0.5, 1, 1), (0, 0.5), (1, 0.1, 0, 1), (1, 0.8, 0), (1, 0.1)], [1, 1]),
    "critical tower": ([(0, 1)] + [m for v in range(1, 9) for m in [(v, 0.5, v, v), (v, 0.5, v - 1)]], [1] * 9),
    "loop weighed by a critical total": ([(0, 0.5, 0, 0), (0, 0.5), (1, 1, 0, 1), (1, 1)], [1, INF]),
    "many squares of a loop": ([(0, 0.5, 0), (0, 0.5)] + [(v + 1, 1, v, v) for v in range(70)], [1] * 71),
    "long cycle of squares": (
        [(v, 1, (v + 1) % 70, (v + 1) % 70) for v in range(70)] + [(v, 2) for v in range(70)],
        [INF] * 70,
    ),
    "wide cycle": ([(0, HUGE, 1), (1, 1 / HUGE / 2, 0), (1, 1)], [2 * HUGE, 2]),
    "wide critical": ([(0, HUGE / 2, 0, 0), (0, 1 / HUGE / 2)], [1 / HUGE]),
    "wide divergence": ([(0, HUGE, 1), (1, 2 / HUGE, 0), (1, 1 / HUGE)], [INF, INF]),
    "a first derivation that is far from the best": (
        [(v, 1 / HUGE) for v in range(9)] + [(v, 0.5, (v + 1) % 9) for v in range(9)] + [(4, 511, 9), (9, 1)],
        [512 >> (4 - v) % 9 for v in range(9)] + [1],
    ),
}

MAX_CASES = {
    "best of two": ([(0, 3, 1), (0, 5), (1, 2)], [6, 2]),
    "cycle of weight one": ([(0, 10, 1), (1, 0.1, 0), (1, 3)], [30, 3]),
    "cycle that gains": ([(0, 10, 1), (1, 0.1000001, 0), (1, 3), (2, 1)], [INF, INF, 1]),
    "square that loses": ([(0, 1, 0, 0), (0, 1)], [1]),
    "square that gains": ([(0, 1, 0, 0), (0, 1.5)], [INF]),
    "long cycle of squares": ([(v, 1, (v + 1) % 20, (v + 1) % 20) for v in range(20)] + [(0, 2)], [INF] * 20),
    "wide": ([(0, HUGE, 1), (1, 1 / HUGE, 0), (1, 1 / HUGE), (0, 0.5)], [1, 1 / HUGE]),
}


@pytest.mark.parametrize("name", CASES)
def test_sum(name):
    assert_close(solve(CASES[name][0]), CASES[name][1], 1e-14)


@pytest.mark.parametrize("name", MAX_CASES)
def test_max(name):
    assert_close(solve(MAX_CASES[name][0], maximize=True), MAX_CASES[name][1], 1e-14)


def test_a_long_walk_is_solved_without_recursion_or_fill_in():
    n = 5000
    walk = [(v, 0.5, w) for v in range(1, n) for w in (v - 1, v + 1)] + [(n, 1)]
    assert_close(solve(walk), [Fraction(v, n) for v in range(n + 1)], 1e-14)


def test_more_paths_than_a_double_can_count():
    n = 1200
    ladder = [(v, 1, v + 1) for v in range(n)] * 2 + [(n, 1), (n, Fraction(1, 2 ** (n + 1)), 0)]
    assert_close(solve(ladder), [2 ** (n + 1 - v) for v in range(n + 1)], 1e-14)


def test_a_weight_beyond_the_exponents_is_an_error():
    with pytest.raises(NumericError, match="out of range"):
        solve([(0, 0.5)] + [(v + 1, 1, v, v) for v in range(70)])


def test_the_compiled_solver_agrees():
    import numba

    with solver.using(solver.compiled(scalar.solve, numba.njit(error_model="numpy", _nrt=False))):
        for maximize, cases in ((False, CASES), (True, MAX_CASES)):
            for system, expected in cases.values():
                assert_close(exactly(*solver.least_solution(monomials(system), maximize)), expected, 1e-14)
