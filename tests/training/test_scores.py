"""A soft input is the weighted sum over every list of its length."""

import itertools
import math
import pickle
from collections import Counter

import numpy as np
import pytest

import perplc
from perplc import Scores
from small_models import SMALL
from training_samples import random_hmm

MATRIX = np.array([[0.2, 1.5], [0.7, 0.0], [0.4, 0.3]])


def lists(matrix):
    """Each list of element indices, with its weight."""
    for indices in itertools.product(range(matrix.shape[1]), repeat=len(matrix)):
        yield np.array(indices, int), math.prod(matrix[row, index] for row, index in enumerate(indices))


def summed(model, name, matrix, **others):
    total = Counter()
    for indices, score in lists(matrix):
        total.update({value: score * weight for value, weight in model(**{name: indices}, **others).items()})
    return dict(+total)


@pytest.mark.parametrize("length", [0, 1, 3])
@pytest.mark.parametrize("name", ["cfg", "hmm", "pda", "next_word", "align"])
def test_weights(name, length):
    model, (first, *rest) = SMALL[name].model(), SMALL[name].inputs.items()
    found = model(**{first[0]: Scores(MATRIX[:length])}, **dict(rest))
    assert dict(found.items()) == pytest.approx(summed(model, first[0], MATRIX[:length], **dict(rest)), rel=1e-12)


def test_two_soft_inputs():
    model, other = SMALL["align"].model(), MATRIX[::-2] + 0.1
    expected = sum(score * model(x=Scores(MATRIX), y=y).weight() for y, score in lists(other))
    assert model(y=Scores(other), x=Scores(MATRIX)).weight() == pytest.approx(expected)


PROGRAMS = {
    "the rest is dropped": ("extern w : List Bool; case w of Nil -> False | Cons a more -> a", 2),
    "all is dropped": ("extern w : List Bool; let unused = w in ()", 2),
    "the list is the result": ("extern w : List Bool; case w of Nil -> Nil | Cons a more -> more", 2),
    "compared with a literal": ("extern w : List Bool; w == [True, False]", 2),
    "put back": (
        """extern w : List Bool;
        define last xs = case xs of Nil -> False | Cons a more -> (case more of Nil -> a | Cons b r -> last (Cons b r));
        last w""",
        2,
    ),
    "elements with fields": (
        """data Colour = Red | Green | Blue; data Mark = Blank | Dot Colour | Pair Bool Bool; extern w : List Mark;
        define last m xs = case xs of Nil -> m | Cons a more -> (case a of Blank -> last m more | _ -> last a more);
        last Blank w""",
        8,
    ),
    "several fields around the rest": (
        """data Colour = Red | Green | Blue; data Row = More Bool Row Colour | Done; extern w : Row;
        define find r = case r of Done -> Red | More b rest c -> if b then c else find rest;
        find w""",
        6,
    ),
    "one element": ("extern w : List (); define odd xs = case xs of Nil -> False | Cons a r -> not (odd r); odd w", 1),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_shapes_of_list_and_ways_to_read_one(name):
    source, width = PROGRAMS[name]
    model, matrix = perplc.compile(source, backend="numpy"), np.random.default_rng(0).uniform(0.1, 2, (2, width))
    assert dict(model(w=Scores(matrix)).items()) == pytest.approx(summed(model, "w", matrix))
    assert model.counts(w=Scores(matrix))["w"] == pytest.approx(matrix / matrix.sum(axis=1, keepdims=True))
    best = model.best(w=Scores(matrix))
    assert best.counts["w"].argmax(axis=1).tolist() == matrix.argmax(axis=1).tolist()
    hard = model.best(w=matrix.argmax(axis=1))
    assert best.value == hard.value
    assert [(call.name, call.args, call.result) for call in best.calls] == [
        (c.name, c.args, c.result) for c in hard.calls
    ]


def test_each_mention_draws_again():
    model = perplc.compile("extern w : List Bool; w == w", backend="numpy")
    assert dict(model.exact(w=Scores([[0.25, 0.75]])).items()) == {True: 0.625, False: 0.375}


@pytest.mark.parametrize(("name", "backend"), [("cfg", "numpy"), ("hmm", "numpy"), ("hmm", "native")])
def test_gradients(name, backend):
    """The weight is linear in each score, so a difference is exact. That includes the score that is 0."""
    model = SMALL[name].model(backend)
    total, found = model(w=Scores(MATRIX)).weight(), model.grad(w=Scores(MATRIX))
    for index in np.ndindex(MATRIX.shape):
        raised = MATRIX.copy()
        raised[index] += 1
        assert found["w"][index] == pytest.approx(model(w=Scores(raised)).weight() / total - 1)
    expected = Counter()
    for words, score in lists(MATRIX):
        share = score * model(w=words, backend="numpy").weight() / total
        expected.update({key: share * n for key, n in model.counts(w=words, backend="numpy")["start"].items()})
    assert model.counts(w=Scores(MATRIX))["start"] == pytest.approx(dict(expected))


@pytest.mark.parametrize(("name", "called"), [("cfg", "gen"), ("hmm", "leave")])
def test_marginals_entropy_and_derivations(name, called):
    model, soft = SMALL[name].model(), Scores(MATRIX[:2])
    choices = [(words, score) for words, score in lists(MATRIX[:2]) if score]
    total, marginals, entropy = model(w=soft).weight(), Counter(), 0.0
    for words, score in choices:
        share = score * model(w=words).weight() / total
        marginals.update({call: share * count for call, count in model.marginals(called, w=words).items()})
        entropy += share * (model.entropy(w=words) - math.log(share))
    assert model.marginals(called, w=soft) == pytest.approx(dict(marginals))
    assert model.entropy(w=soft) == pytest.approx(entropy)

    ranked = [(each.log_weight + math.log(score), each) for words, score in choices for each in model.top(3, w=words)]
    ranked.sort(key=lambda pair: -pair[0])
    assert [each.log_weight for each in model.top(3, w=soft)] == pytest.approx([log for log, _ in ranked[:3]])
    assert model.best(w=soft).bracketed() == ranked[0][1].bracketed()
    assert pickle.loads(pickle.dumps(model.best(w=soft))).calls == ranked[0][1].calls
    mean = np.mean([each.counts["w"] for each in model.sample(400, w=soft, seed=0)], axis=0)
    assert mean == pytest.approx(model.counts(w=soft)["w"], abs=0.08)


def test_a_batch_mixes_scores_and_lists():
    model, random = random_hmm(backend="native"), np.random.default_rng(0)
    column = [Scores(random.uniform(size=(row % 5, 4))) if row % 7 else [row % 4] for row in range(90)]
    results = model.batch({"w": iter(column)})
    assert results.log_weight() == pytest.approx([model(w=each).log_weight() for each in column], rel=1e-12)
    assert results[3:5].weight(()).tolist() == [results[3].weight(), results[4].weight()]


def test_models_of_one_program_take_turns():
    """What is kept from the last call must not outlive the tables, the sizes or the value that it was for."""
    first = SMALL["next_word"].model()
    second = first.bind(rule={key: weight / 2 for key, weight in first.tables["rule"].items()})
    for model, length in [(first, 2), (first, 2), (second, 2), (second, 1), (first, 1), (first.bind(start="T"), 1)]:
        soft = Scores(MATRIX[:length])
        assert dict(model(w=soft).items()) == pytest.approx(summed(model, "w", MATRIX[:length]))
        for value, weight in model(w=soft).items():
            share = sum(score * model(w=w).weight(value) for w, score in lists(MATRIX[:length]) if w[0] == 0) / weight
            assert model.counts(value, w=soft)["w"][0, 0] == pytest.approx(share)


def test_a_sparse_table_stays_sparse():
    size = 100_000
    rule = {(0, ("Binary", 1, size - 1)): 1.0, (1, ("Lexical", 5)): 0.5, (size - 1, ("Lexical", size - 1)): 0.25}
    model = SMALL["cfg"].model().bind(Symbol=size, Word=size, start={0: 1.0}, rule=rule)
    soft = Scores(np.full((2, size), 2.0))
    assert model(w=soft).weight() == pytest.approx(0.5)
    assert np.argwhere(model.grad(w=soft)["w"]).tolist() == [[0, 5], [1, size - 1]]


def test_one_hot_scores_train_like_their_lists():
    model, corpus = random_hmm(), [[0, 1, 3], [2], [3, 3]]
    soft = perplc.fit(model, {"w": [Scores(np.eye(4)[corpus[0]]), corpus[1], Scores(np.eye(4)[corpus[2]])]}, 2)
    hard = perplc.fit(model, {"w": corpus}, 2)
    assert soft.log_likelihoods == pytest.approx(hard.log_likelihoods)
    assert soft.tables["emit"] == pytest.approx(hard.tables["emit"])


def test_a_long_input_is_far_outside_the_range_of_a_double():
    model = random_hmm(backend="native")
    soft = Scores(np.full((20_000, 4), 1e-200))
    assert model(w=soft).log_weight() == pytest.approx(20_000 * math.log(1e-200), rel=1e-12)
    assert model.counts(w=soft)["w"].sum(axis=1) == pytest.approx(np.ones(20_000))


@pytest.mark.parametrize(
    ("matrix", "complaint"),
    [
        (np.ones((2, 3)), r"each of the 4 values of Word, but these have shape \(2, 3\)"),
        (np.ones(4), "a row for each element"),
        ([[1, 2, 3, 4], [1]], "a row for each element"),
        (None, "a row for each element"),
        ([["a"] * 4], "real numbers"),
        ([[1, -1, 1, 1]], r"at \[0, 1\]: the weight -1.0 is negative"),
        ([[1, 1, math.nan, 1]], "NaN"),
    ],
)
def test_a_bad_matrix(matrix, complaint):
    with pytest.raises(perplc.DataError, match=f"at index 1 of the batch, in the input `w`: .*{complaint}"):
        random_hmm().batch({"w": [[0], Scores(matrix)]})


@pytest.mark.parametrize("declared", ["data T = L | F T T", "data T = Z | S T", "data T = E | C (List Bool) T"])
def test_only_a_list_of_finite_values_can_be_soft(declared):
    model = perplc.compile(f"{declared}; extern w : T; let unused = w in ()", backend="numpy")
    with pytest.raises(perplc.DataError, match="a list of values of a finite type"):
        model(w=Scores(MATRIX))
