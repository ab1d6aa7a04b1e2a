"""A sparse table over 200,000 symbols is never made dense, however a step reads it."""

import pytest

import perplc
from plain_loops import PROGRAMS

SIZE = 200_000
BIGRAMS = """
extern data Word;
extern follows : Word -> Word;
extern w : List Word;
define after a words = case words of Nil -> () | Cons b more -> if follows a == b then after b more else fail;
case w of Nil -> () | Cons a more -> after a more
"""

pytestmark = pytest.mark.parametrize("backend", ["numpy", "native"])


def test_two_tables_in_one_product(backend):
    step = {(0, 7): 0.5, (7, 7): 0.25, (7, 0): 0.5}
    emit = {(0, 1): 0.5, (7, 2): 0.125, (7, 1): 0.25}
    model = perplc.load_kernel(PROGRAMS / "hmm.ppl", backend=backend)
    model = model.bind(State=SIZE, Word=SIZE, start={0: 1.0}, step=step, emit=emit)
    assert model(w=[1, 2, 1]).weight() == 0.5 * 0.5 * 0.125 * (0.25 * 0.25 + 0.5 * 0.5)
    assert model.counts(w=[1, 2, 1])["step"] == pytest.approx({(0, 7): 1, (7, 7): 0.2, (7, 0): 0.8})


def test_a_table_that_is_only_looked_up(backend):
    follows = {(3, 5): 0.5, (5, 3): 0.25, (5, 5): 0.125}
    model = perplc.compile(BIGRAMS, backend=backend).bind(Word=SIZE, follows=follows)
    assert model(w=[3, 5, 5, 3, 5]).weight() == 0.5 * 0.125 * 0.25 * 0.5
    assert model(w=[3, 3, 5]).weight() == 0
    assert model.counts(w=[3, 5, 5, 3, 5])["follows"] == pytest.approx({(3, 5): 2, (5, 3): 1, (5, 5): 1})
