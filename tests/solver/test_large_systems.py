"""Large systems: the compiled solver, and iterating where elimination would fill in."""

import itertools

import numpy as np
import pytest

import perplc
from perplc.codegen import large_systems
from perplc_runtime import solver
from perplc_runtime.solver import graph, iteration

BRANCHING = """
extern data Kind;
extern children : Kind -> Maybe (Kind, Kind);
extern first : Kind;
define dies k = case children k of Nothing -> () | Just (a, b) -> let () = dies a in dies b;
dies first
"""


def test_a_critical_branching_process_dies_out(monkeypatch):
    monkeypatch.setattr(large_systems, "WORTH_COMPILING", 1)
    monkeypatch.setattr(solver, "interpret", None)
    children = np.hstack([np.full((4, 1), 1 / 2), np.full((4, 16), 1 / 32)])
    model = perplc.compile(BRANCHING).bind(Kind=4, children=children, first={0: 1.0})
    assert model().weight() == pytest.approx(1, rel=1e-12)


RACE = """
extern data Square;
extern origin : Square;
extern move : Square -> Maybe Square;
define wins mine yours = case move mine of Nothing -> True | Just next -> not (wins yours next);
wins origin origin
"""


def test_a_race_of_two_players_is_iterated_and_not_eliminated(monkeypatch):
    squares, snakes = 60, {17: 4, 33: 9, 41: 20, 58: 12}
    steps = np.zeros((squares, 1 + squares))
    for square, roll in itertools.product(range(squares), range(1, 5)):
        steps[square, 0 if square + roll >= squares else 1 + snakes.get(square + roll, square + roll)] += 1 / 4
    monkeypatch.setattr(large_systems, "solve", None)
    found = perplc.compile(RACE).bind(Square=squares, move=steps, origin={0: 1.0})()
    # The players move independently, so the first wins unless the second has finished in fewer moves.
    place, first = np.eye(squares)[0], 0.0
    for _ in range(5000):
        first, place = first + (place @ steps[:, 0]) * place.sum(), place @ steps[:, 1:]
    assert dict(found.items()) == pytest.approx({True: first, False: 1 - first}, rel=1e-11)


def random_system(seed, degree, gain):
    """Each variable is a constant plus three monomials. With constants of `1 - gain`, 1 everywhere is a solution."""
    rng, count = np.random.default_rng(seed), iteration.FEWEST_VARIABLES
    heads = np.tile(np.arange(count), 4)
    starts = np.concatenate([np.zeros(count, np.int64), np.arange(3 * count + 1) * degree])
    weights = np.concatenate([np.full(count, abs(1 - gain)), np.full(3 * count, gain / 3)])
    factors = (np.repeat(heads[count:], degree) + rng.integers(-3, 4, 3 * count * degree)) % count
    return solver.Monomials(count, heads, starts, factors, weights, np.zeros(4 * count, np.int64))


@pytest.mark.parametrize(("degree", "gain"), [(1, 0.5), (1, 0.99), (2, 0.4), (2, 0.49)])
def test_iterating_reaches_the_least_solution(degree, gain):
    system = random_system(degree, degree, gain)
    assert iteration.suits(system)
    assert iteration.iterate(system, 4000) == pytest.approx(np.ones(system.variables), rel=1e-12)


@pytest.mark.parametrize(("degree", "gain"), [(1, 1 - 1e-9), (1, 1.001), (1, 3), (2, 0.5), (2, 1.5)])
def test_iterating_gives_up_on_what_is_critical_or_divergent(degree, gain):
    assert iteration.iterate(random_system(degree, degree, gain), 4000) is None


def test_iterating_gives_up_rather_than_lose_a_faint_weight():
    count = iteration.FEWEST_VARIABLES
    chain = np.arange(count), np.append(0, np.arange(count)), np.arange(count - 1), np.full(count, 1e-30)
    system = solver.Monomials(count, *chain, np.zeros(count, np.int64))
    assert iteration.iterate(system, 4000) is None
    mantissas, exponents = solver.least_solution(system)
    assert np.log10(mantissas[-1]) + exponents[-1] * np.log10(2) == pytest.approx(-30 * count, rel=1e-12)


def test_a_thick_ring_is_eliminated_along_its_length(monkeypatch):
    envelope, fills = graph.envelope, []
    monkeypatch.setattr(graph, "envelope", lambda *arguments: fills.append(envelope(*arguments)) or fills[-1])
    length, width = 40, 6
    heads = np.repeat(np.arange(size := length * width), width)
    factors = (heads // width + 1) % length * width + np.tile(np.arange(width), size)
    weights = np.random.default_rng(0).random(len(heads)) * 1.9 / width
    starts = np.append(np.arange(len(heads) + 1), len(heads))
    system = solver.Monomials(size, np.append(heads, 0), starts, factors, np.append(weights, 1), starts[1:] * 0)
    matrix = np.eye(size)
    matrix[heads, factors] -= weights
    assert np.ldexp(*solver.least_solution(system)) == pytest.approx(np.linalg.inv(matrix)[:, 0], rel=1e-10)
    depth_first, breadth_first = fills
    assert breadth_first < 2 * width * size < depth_first / graph.WORTH_REORDERING
