"""Both executors on weights far beyond a double's range, against plain loops in mpmath, which has no such range."""

import functools
import itertools

import mpmath
import numpy as np
import pytest

import perplc

LIST = "extern data S;\ndata Word = A | B;\ndata List a = Nil | Cons a (List a);\nextern w : List Word;\n"

CHAIN = """
extern move : S -> Word -> S;
extern start : S;
define walk s xs = case xs of Nil -> s | Cons a more -> walk (move s a) more;
walk start w
"""

PARSER = """
data Rhs = Lexical Word | Binary S S;
extern rule : S -> Rhs;
extern start : S;
define gen x rest = case rule x of Lexical a -> Cons a rest | Binary y z -> gen y (gen z rest);
let x = start in if gen x Nil == w then x else fail
"""

pytestmark = pytest.mark.parametrize("backend", ["numpy", "native"])


@functools.cache
def kernel(text):
    return perplc.compile(LIST + text)


def assert_weights(result, expected):
    for value, wanted in enumerate(expected):
        found = mpmath.ldexp(*result.wide_weight(value))
        assert abs(found - wanted) <= 1e-11 * wanted


def wild(rng, shape, density):
    return 10.0 ** rng.uniform(-300, 300, shape) * (rng.random(shape) < density)


def walked(move, words):
    weights = [mpmath.mpf(1)] * len(move)
    for word in words:
        weights = [mpmath.fdot(weights, move[:, word, target].tolist()) for target in range(len(move))]
    return weights


@pytest.mark.parametrize("density", [0.3, 1])
def test_a_table_from_1e_minus_300_to_1e300(backend, density):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        move, words = wild(rng, (5, 2, 5), density), rng.integers(2, size=60)
        model = kernel(CHAIN).bind(move=move, start=np.ones(5), backend=backend)
        assert_weights(model(w=words), walked(move, words))


def test_a_state_that_falls_thousands_of_orders_behind_and_then_wins(backend):
    move = np.stack([np.diag([0.9, 1e-5]), np.diag([1e-9, 0.7])], axis=1)
    words = np.repeat([0, 1], 900)
    model = kernel(CHAIN).bind(move=move, start=np.ones(2), backend=backend)
    assert_weights(model(w=words), walked(move, words))


def test_cells_of_one_level_that_differ_by_thousands_of_orders(backend):
    m, words = 3, np.repeat([0, 1], 8)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        lexical, binary = rng.random((m, 2)) * [1e-300, 1e300], wild(rng, (m, m, m), 0.4)
        chart = {(i, i + 1): [*map(mpmath.mpf, lexical[:, word])] for i, word in enumerate(words)}
        for i, k in sorted(itertools.combinations(range(len(words) + 1), 2), key=lambda span: span[1] - span[0]):
            pairs = [sum(chart[i, j][y] * chart[j, k][z] for j in range(i + 1, k)) for y, z in np.ndindex(m, m)]
            chart.setdefault((i, k), [mpmath.fdot(pairs, row.ravel().tolist()) for row in binary])
        rule = np.hstack([lexical, binary.reshape(m, -1)])
        model = kernel(PARSER).bind(rule=rule, start=np.ones(m), S=m, backend=backend)
        assert_weights(model(w=words), chart[0, len(words)])
