"""Gradients against finite differences, and counts, entropy and marginals against what they must equal."""

import math

import numpy as np
import pytest

import perplc
from plain_loops import MODELS, PROGRAMS, sample
from training_samples import crf

COIN = "extern coin : Bool;\n"
BRANCHING = COIN + "define gen : () = if coin then let () = gen in gen else ();\ngen"


def tables(bindings):
    return {name: table for name, table in bindings.items() if isinstance(table, np.ndarray)}


@pytest.mark.parametrize("backend", ["numpy", "native"])
@pytest.mark.parametrize("name", MODELS)
def test_gradient_matches_differences_of_a_plain_loop(name, backend):
    loop, bindings, inputs = case = sample(name, m=2)
    rng = np.random.default_rng(2)
    for table in tables(bindings).values():
        if table.ndim == 2:
            table[0, -1] = 0
    model = perplc.load_kernel(case.path, backend=backend).bind(**bindings)
    for given in (inputs[1], inputs[3]):
        gradient = model.grad(**given)
        for parameter, table in tables(bindings).items():
            step = 1e-6 * rng.standard_normal(table.shape)
            up, down = (np.log(np.sum(loop(**bindings | {parameter: table + s}, **given))) for s in (step, -step))
            assert (gradient[parameter] * step).sum() == pytest.approx((up - down) / 2, rel=1e-6)


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_a_sparse_table_has_a_sparse_gradient_that_is_right_at_zeros(backend):
    rule = {
        ("S", ("Binary", "S", "T")): 0.3,
        ("S", ("Lexical", "a")): 0.5,
        ("T", ("Lexical", "a")): 0.4,
        ("T", ("Unary", "S")): 0.0,
        ("T", "Empty"): 0.0,
        ("S", ("Binary", "T", "T")): 0.0,
    }
    kernel = perplc.load_kernel(PROGRAMS / "cfg.ppl", backend=backend)
    kernel = kernel.bind(Symbol=["S", "T", *map(str, range(3000))], Word=["a"], start={"S": 1.0})
    model, w = kernel.bind(rule=rule), ["a"] * 3
    gradient = model.grad(w=w)["rule"]
    assert gradient.keys() == rule.keys()
    for key, weight in rule.items():
        moved = kernel.bind(rule=rule | {key: weight + 1e-8})(w=w).log_weight()
        assert gradient[key] == pytest.approx((moved - model(w=w).log_weight()) / 1e-8, rel=1e-5)
    assert model.counts(w=w)["rule"] == pytest.approx({key: gradient[key] * weight for key, weight in rule.items()})


def test_counts_of_a_long_input_add_up():
    _, bindings, _ = case = sample("hmm")
    counts = perplc.load_kernel(case.path).bind(**bindings).counts(w=np.arange(5000) % 2)
    assert [counts[name].sum() for name in ("start", "step", "emit")] == pytest.approx([1, 4999, 5000])


def test_a_nonlinear_knot_is_differentiated_implicitly():
    # The expected size of a subcritical branching process.
    counts = perplc.compile(BRANCHING).bind(coin=[0.7, 0.3]).counts()["coin"]
    assert counts == pytest.approx([0.7 / 0.4, 0.3 / 0.4])


@pytest.mark.parametrize(
    ("coin", "reason"), [([0.5, 0.5], "critical point"), ([1.0, 1.0], "infinite"), ([0.0, 0.5], "no derivation")]
)
def test_a_derivative_that_does_not_exist_says_why(coin, reason):
    with pytest.raises(perplc.QueryError, match=reason):
        perplc.compile(BRANCHING).bind(coin=coin).grad()


def test_conditioning_on_a_value():
    model = perplc.compile(COIN + "(coin, coin == True)").bind(coin=[0.2, 0.6])
    assert model.counts((True, False))["coin"] == pytest.approx([1, 1])
    assert model.counts((True, True))["coin"] == pytest.approx([0, 2])
    assert model.counts()["coin"] == pytest.approx([0.5, 1.5])


def test_conditioning_on_a_value_of_recursive_type():
    model = perplc.compile(COIN + "if coin then [coin] else []").bind(coin=[0.25, 0.75])
    assert model.counts([False])["coin"] == pytest.approx([1, 1])
    assert model.counts()["coin"] == pytest.approx([0.25 + 0.75 * 0.25, 0.75 + 0.75 * 0.75])


def test_entropy_counts_equal_branches_apart():
    model = perplc.compile("amb (factor 2 in True) (factor 2 in True) (factor 4 in False)")
    assert model.entropy() == pytest.approx(1.5 * math.log(2))
    assert model.entropy(True) == pytest.approx(math.log(2))


def test_entropy_of_a_loop():
    model = perplc.compile("define wait = amb (factor 0.5 in wait) (factor 0.5 in ());\nwait")
    assert model.entropy() == pytest.approx(2 * math.log(2))


@pytest.mark.parametrize("name", ["pda", "hmm", "align", "phylogeny"])
def test_entropy_matches_a_list_of_all_derivations(name):
    _, bindings, inputs = case = sample(name, m=2)
    model, given = (
        perplc.load_kernel(case.path, backend="numpy").bind(**bindings),
        inputs[1 if name == "phylogeny" else 3],
    )
    logs = np.array([derivation.log_weight for derivation in model.top(10_000, **given)]) - model(**given).log_weight()
    assert np.exp(logs).sum() == pytest.approx(1)
    assert model.entropy(**given) == pytest.approx(-np.exp(logs) @ logs)


@pytest.mark.parametrize("name", ["cfg", "next_word", "epda"])
def test_entropy_with_cycles_is_a_derivative_of_the_tempered_weight(name):
    loop, bindings, inputs = case = sample(name, m=2)
    given = inputs[2]

    def tempered(power):
        return np.log(np.sum(loop(**bindings | {key: t**power for key, t in tables(bindings).items()}, **given)))

    found = perplc.load_kernel(case.path, backend="numpy").bind(**bindings).entropy(**given)
    assert found == pytest.approx(tempered(1) - (tempered(1 + 1e-5) - tempered(1 - 1e-5)) / 2e-5, rel=1e-7)


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_span_marginals(backend):
    rule = {("S", ("Binary", "S", "S")): 0.1, ("S", ("Lexical", "a")): 0.9}
    model = perplc.load_kernel(PROGRAMS / "cfg.ppl", backend=backend).bind(rule=rule, start={"S": 1.0})
    found = {call.span: count for call, count in model.marginals("gen", w=["a"] * 3).items()}
    assert found == pytest.approx({(0, 1): 1, (1, 2): 1, (2, 3): 1, (0, 2): 0.5, (1, 3): 0.5, (0, 3): 1})


def test_marginals_add_up_to_the_counts_of_the_table_that_each_call_draws_from():
    _, bindings, inputs = case = sample("cfg")
    model = perplc.load_kernel(case.path, backend="numpy").bind(**bindings)
    totals = np.zeros(3)
    for call, count in model.marginals("gen", **inputs[3]).items():
        totals[call.args[0]] += count
    assert totals == pytest.approx(model.counts(**inputs[3])["rule"].sum(1))


def test_a_result_that_is_an_int():
    model = perplc.compile("extern n : Int; extern p : Fin n; p", "numpy")
    assert model.counts(p=[1, 3])["p"] == pytest.approx([0.25, 0.75])
    assert model.counts(1, p=[1, 3])["p"] == pytest.approx([0, 1])
    assert model.entropy(p=[2, 2]) == pytest.approx(math.log(2))


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_a_batch_adds_up_what_its_rows_give(backend, monkeypatch):
    monkeypatch.setattr("perplc.batching.chunks.FEWEST_CALLS", 2)
    monkeypatch.setattr("perplc.batching.chunks.WORK_PER_ENTRY", 0)
    model, lengths = crf(step=perplc.Log([[-900, -901], [-902, -900]]), backend=backend), [2, 3, 1, 3, 2]
    emit = np.random.default_rng(0).random((5, 3, 2))
    emit[0, 2], emit[1, 0, 0], emit[4] = np.nan, 0, 0
    rows, calls = model.each({"n": lengths, "emit": emit}), [{"n": n, "emit": e} for n, e in zip(lengths, emit[:4])]
    for query in ("counts", "grad"):
        found, singly = getattr(rows, query)(), [getattr(model, query)(**call) for call in calls]
        assert found["emit"] == pytest.approx(np.array([*(each["emit"] for each in singly), np.zeros((3, 2))]))
        assert found["start"] == pytest.approx(sum(each["start"] for each in singly))
        assert found["step"].sum() == pytest.approx(5)
    assert found["emit"][1, 0, 0] > 0
    assert rows.entropy() == pytest.approx([*(model.entropy(**call) for call in calls), math.nan], nan_ok=True)
    emit[3, 1, 1] = -1
    with pytest.raises(perplc.DataError, match=r"at index 3 .*negative"):
        model.each({"n": lengths, "emit": emit}).counts()
