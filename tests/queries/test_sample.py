"""`sample` draws from the posterior, and a seed fixes the draws on either backend."""

import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import perplc
from small_models import SMALL, kernel

DRAWS = 4000


def within_chance(seen, share, draws=DRAWS):
    return abs(seen - draws * share) <= 4.5 * math.sqrt(draws * share * (1 - share)) + 1


@pytest.mark.parametrize("name", SMALL)
def test_derivations_come_in_proportion_to_their_weights(name):
    small = SMALL[name]
    model = small.model("native")
    total, drawn = model(**small.inputs).weight(), Counter(model.sample(DRAWS, **small.inputs, seed=1))
    assert drawn.total() == DRAWS
    heaviest = model.top(25, **small.inputs)
    for each in heaviest:
        assert within_chance(drawn[each], each.weight / total)
    assert within_chance(sum(drawn[each] for each in heaviest), min(1, sum(each.weight for each in heaviest) / total))
    weights = {each: each.log_weight for each in heaviest}
    assert all(each.log_weight == pytest.approx(weights[each]) for each in drawn if each in weights)


@pytest.mark.parametrize("name", [name for name in SMALL if SMALL[name].externs])
def test_mean_counts_are_the_expected_counts(name):
    small = SMALL[name]
    model = small.model()
    drawn = model.sample(600, **small.inputs, seed=2)
    for parameter, expected in model.counts(**small.inputs).items():
        counts = np.array([list(each.counts[parameter].values()) for each in drawn])
        assert (abs(counts.mean(0) - list(expected.values())) <= (5 * counts.std(0) + 0.3) / math.sqrt(600)).all()
    for each in drawn[:20]:
        logs = [n * math.log(small.externs[table][key]) for table, uses in each.used.items() for key, n in uses.items()]
        assert each.log_weight == pytest.approx(sum(logs))


@pytest.mark.parametrize("name", SMALL)
def test_a_seed_fixes_the_draws(name):
    small = SMALL[name]
    plain, native = small.model(), small.model("native")
    drawn = plain.sample(200, **small.inputs, seed=3)
    assert native.sample(200, **small.inputs, seed=3) == drawn
    assert native.sample(7, **small.inputs, seed=np.random.default_rng(3)) == drawn[:7]
    assert plain.sample(200, **small.inputs, seed=4) != drawn


def test_threads_share_a_model():
    small = SMALL["cfg"]
    model = small.model("native")

    def draw(length):
        return model.sample(20, w=["a", "b"] * length, seed=length), model.best(w=["a", "b"] * length)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(draw, range(12))) == list(map(draw, range(12)))


def test_conditioning_on_a_value():
    small = SMALL["paper_cyk"]
    drawn = small.model("native").sample(DRAWS, True, **small.inputs, seed=0)
    assert {each.value for each in drawn} == {True}
    assert all(within_chance(count, 1 / 5) for count in Counter(drawn).values())


def test_generating_values_of_recursive_type():
    model = perplc.compile("define count = amb (factor 0.5 in Zero) (factor 0.25 in Succ count); count")
    lengths = Counter(each.value for each in model.sample(DRAWS, seed=0))
    assert all(within_chance(lengths[length], 0.75 * 0.25**length) for length in range(5))
    assert [each.value for each in model.sample(3, 40, seed=0)] == [40] * 3


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_no_posterior(backend):
    rules = {("S", ("Lexical", "a")): 1.0, ("S", ("Unary", "S")): 1.0}
    model = kernel("cfg").bind(rule=rules, start={"S": 1.0}, backend=backend)
    with pytest.raises(perplc.QueryError, match="total weight is infinite"):
        model.sample(1, w=["a"])
    with pytest.raises(perplc.QueryError, match="no derivation"):
        model.sample(1, w=["a", "a"])


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_a_runaway_draw_meets_a_limit(backend, monkeypatch):
    monkeypatch.setenv("PERPLC_LIMIT_DERIVATION_SIZE", "5000")
    rules = {("S", ("Lexical", "a")): 1.0, ("S", ("Unary", "S")): 1 - 1e-9}
    with pytest.raises(perplc.LimitError, match="derivation_size"):
        kernel("cfg").bind(rule=rules, start={"S": 1.0}, backend=backend).sample(1, w=["a"], seed=0)


def test_bad_arguments():
    coin = perplc.compile("amb True False")
    assert coin.sample(0) == []
    with pytest.raises(perplc.DataError, match="seed"):
        coin.sample(1, seed=-1)
    with pytest.raises(perplc.LimitError, match="samples"):
        coin.sample(10**15)
