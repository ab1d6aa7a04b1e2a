"""A linear component that elimination would fill in is iterated, and the answers are the same."""

import numpy as np
import pytest

from perplc_runtime import solver
from perplc_runtime.solver import gauss_seidel, scalar

SIZE = 900


def random_system(radius, exponent=0):
    """x = M x + b, where each row of M has two entries that add up to `radius`."""
    rng, rows = np.random.default_rng(0), np.arange(SIZE)
    heads, columns = np.tile(rows, 2), np.concatenate([rng.permutation(SIZE), rng.permutation(SIZE)])
    matrix, base = np.zeros((SIZE, SIZE)), rng.random(3)
    np.add.at(matrix, (heads, columns), radius / 2)
    starts = np.concatenate([np.arange(2 * SIZE + 1), [2 * SIZE] * 3])
    weights = np.concatenate([[radius / 2] * 2 * SIZE, base])
    exponents = np.concatenate([[0] * 2 * SIZE, [exponent] * 3])
    system = solver.Monomials(SIZE, np.concatenate([heads, rows[:3]]), starts, columns, weights, exponents)
    return system, matrix, np.concatenate([base, np.zeros(SIZE - 3)])


@pytest.fixture
def no_elimination(monkeypatch):
    monkeypatch.setattr(scalar, "solve_sum", None)


@pytest.mark.parametrize(("radius", "exponent"), [(1e-9, 0), (0.1, -5000), (0.7, 0)])
def test_a_convergent_component(radius, exponent, no_elimination):
    system, matrix, base = random_system(radius, exponent)
    values, powers = solver.least_solution(system)
    expected = base
    for _ in range(300):
        expected = base + matrix @ expected
    np.testing.assert_allclose(np.ldexp(values, (powers - exponent).astype(np.int32)), expected, rtol=1e-13)


def test_a_slow_component_is_extrapolated(no_elimination, monkeypatch):
    monkeypatch.setattr(gauss_seidel, "PATIENCE", 1)
    system, matrix, base = random_system(0.99995)
    values, powers = solver.least_solution(system)
    expected = np.linalg.solve(np.eye(SIZE) - matrix, base)
    np.testing.assert_allclose(np.ldexp(values, powers.astype(np.int32)), expected, rtol=1e-10)


def test_a_divergent_component(no_elimination):
    assert np.isinf(solver.least_solution(random_system(2.0)[0])[0]).all()


def test_a_nearly_divergent_component_is_left_to_elimination(monkeypatch):
    monkeypatch.setattr(scalar, "solve_sum", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        solver.least_solution(random_system(1 - 1e-7)[0])
