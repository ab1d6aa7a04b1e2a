"""A hidden Markov model with a corpus, which the tests of training share."""

import numpy as np

from small_models import kernel


def random_hmm(states=3, words=4, seed=0, backend="numpy"):
    random = np.random.default_rng(seed)
    return kernel("hmm").bind(
        start=random.dirichlet(np.ones(states)),
        step=random.dirichlet(np.ones(states), states),
        emit=random.dirichlet(np.ones(words), states),
        backend=backend,
    )


def sequences(count, words=4, longest=6, seed=1):
    random = np.random.default_rng(seed)
    return [random.integers(words, size=random.integers(1, longest + 1)) for _ in range(count)]


def assert_identical(one, other):
    """Two runs of `fit` gave the same bits."""
    assert one.log_likelihoods == other.log_likelihoods
    np.testing.assert_equal(one.tables, other.tables)
