"""A hidden Markov model with a corpus, and a CRF, which the tests of training share."""

import functools

import numpy as np

import perplc
from small_models import kernel

CRF = """extern data Tag
extern start : Tag
extern step : Tag -> Tag
extern n : Int
extern emit : Fin n -> Tag -> ()
define label i tag = let () = emit i tag in if i + 1 == n then () else label (i + 1) (step tag)
label 0 start
"""


@functools.cache
def _crf():
    return perplc.compile(CRF, "numpy")


def crf(**externs):
    return _crf().bind(Tag=2, start=[0.25, 0.5], **externs)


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
