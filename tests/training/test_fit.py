"""EM against other implementations and closed forms, and its settings."""

import io
import json
import math
import pickle
import sys
from collections import Counter

import numpy as np
import pytest

import perplc
from api_programs import BAG
from perplc.api.kernel import model_of
from perplc.support import progress
from small_models import SMALL, kernel
from training_samples import assert_identical, random_hmm, sequences

GRAMMAR = "S -> S 'and' S [0.2] | 'a' 'b' 'c' [0.3] | 'a' [0.4] | T [0.1]\nT -> 'z' [1.0]\n"


@pytest.fixture(scope="module")
def bag():
    return perplc.compile(BAG, backend="numpy").bind(emit={"a": 0.5, "b": 0.25, "c": 0.25, "never": 0.0})


@pytest.mark.parametrize("as_grammar", [False, True])
def test_five_iterations_on_atis(shared, as_grammar):
    folder = shared / "data" / "atis_pcfg"
    if as_grammar:
        model = perplc.load_kernel(folder / "atis.pcfg", backend="numpy")
    else:
        model = kernel("cfg").bind(rule=folder / "rule.tsv", start="TOP", backend="native")
    corpus = [line.split() for line in (folder / "sentences.txt").read_text().splitlines()]
    expected = json.loads((folder / "expected.json").read_text())["em_log_likelihood"][: 2 if as_grammar else 5]
    fitted = perplc.fit(model, {"w": corpus}, iterations=len(expected), learn=["rule"])
    assert fitted.log_likelihoods == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_posteriors_and_a_baum_welch_step_agree_with_hmmlearn(backend):
    hmm = pytest.importorskip("hmmlearn.hmm")
    model, corpus = random_hmm(backend=backend), sequences(40, longest=9)
    theirs = hmm.CategoricalHMM(3, n_features=4, n_iter=1, init_params="")
    theirs.startprob_, theirs.transmat_, theirs.emissionprob_ = (model.tables[k] for k in ("start", "step", "emit"))

    words = np.concatenate(corpus[:3])
    posteriors = np.zeros((len(words), 3))
    for call, count in model.marginals("leave", w=words, backend="numpy").items():
        posteriors[call.span[0] - 1, call.args[0]] = count
    assert posteriors == pytest.approx(theirs.predict_proba(words[:, None]), rel=1e-10)

    fitted = perplc.fit(model, {"w": corpus}, iterations=1)
    theirs.fit(np.concatenate(corpus)[:, None], [len(each) for each in corpus])
    assert fitted.log_likelihoods == pytest.approx(list(theirs.monitor_.history), rel=1e-12)
    for name, table in [("start", theirs.startprob_), ("step", theirs.transmat_), ("emit", theirs.emissionprob_)]:
        assert fitted.tables[name] == pytest.approx(table, rel=1e-10)


@pytest.mark.parametrize("name", ["cfg", "align", "phylogeny"])
def test_a_step_normalizes_the_counts_and_likelihood_rises(name):
    model, inputs = SMALL[name].model(), SMALL[name].inputs
    corpus = {key: [value] for key, value in inputs.items()}
    step = perplc.fit(model, corpus, iterations=1).tables
    for parameter, counts in model.counts(**inputs).items():
        has_argument = len(model_of(model).resolved.parameter(parameter).domains) > 1
        totals = Counter()
        for key, count in counts.items():
            totals[has_argument and key[0]] += count
        assert list(step[parameter]) == list(counts)
        assert step[parameter] == pytest.approx({k: n / totals[has_argument and k[0]] for k, n in counts.items()})
    history = perplc.fit(model, corpus, iterations=4).log_likelihoods
    assert history[0] == pytest.approx(model(**inputs).log_weight())
    assert history == sorted(history)


@pytest.mark.parametrize("smoothing", [0, 0.5])
@pytest.mark.parametrize("is_dense", [False, True])
def test_a_row_with_no_count_stays_as_it_was(is_dense, smoothing):
    emit = np.array([[0.5, 0.5], [3.0, 4.0]])
    given = emit if is_dense else {index: emit[index] for index in np.ndindex(2, 2)}
    model = kernel("hmm").bind(start=[1, 0], step=[[0.5, 0], [0, 7]], emit=given)
    tables = perplc.fit(model, {"w": [[0, 0, 1]]}, 1, ["emit"], smoothing=smoothing).tables
    first = [(count + smoothing) / (3 + 2 * smoothing) for count in (2, 1)]
    assert [tables["emit"][index] for index in np.ndindex(2, 2)] == pytest.approx([*first, 3, 4])
    assert tables["step"].tolist() == [[0.5, 0], [0, 7]]
    assert model.tables["emit"][0, 0] == 0.5


def test_inputs_of_weight_zero_are_reported_and_left_out(bag):
    with pytest.warns(perplc.ZeroWeightWarning, match="2 of 4 inputs"):
        fitted = perplc.fit(bag, {"w": [["a"], ["never"], ["a", "b"], ["c", "never"]]}, iterations=2)
    assert fitted.skipped == (1, 3)
    assert fitted.tables["emit"] == pytest.approx({"a": 2 / 3, "b": 1 / 3, "c": 0, "never": 0})
    assert fitted.log_likelihoods == pytest.approx([math.log(1 / 16), math.log(4 / 27)])


def test_tolerance_stops_early(bag):
    fitted = perplc.fit(bag, {"w": ["a b b"]}, iterations=50, tolerance=1e-9)
    assert (len(fitted.log_likelihoods), fitted.converged) == (3, True)
    assert not perplc.fit(bag, {"w": ["a b b"]}, iterations=4).converged


def test_observed_results():
    coin = perplc.compile("extern flip : Bool; (flip, flip)").bind(flip=[0.5, 0.5])
    fitted = perplc.fit(coin, {}, 1, values=[(True, True), "(True, False)", (True, True), (False, True)])
    assert fitted.tables["flip"] == pytest.approx([0.25, 0.75])
    source = "extern go : Bool; data N = Z | S N; define count = if go then S count else Z; count"
    geometric = perplc.compile(source, backend="numpy").bind(go=[0.5, 0.5])
    assert perplc.fit(geometric, {}, 1, values=[0, 4, 2]).tables["go"] == pytest.approx([1 / 3, 2 / 3])


def test_threads_do_not_change_a_bit():
    model, corpus = random_hmm(backend="native"), {"w": sequences(150, longest=30)}
    assert_identical(perplc.fit(model, corpus, 3, threads=1), perplc.fit(model, corpus, 3, threads=3))


@pytest.mark.parametrize("suffix", [".tsv", ".csv", ".json", ".npy"])
def test_fitted_tables_read_back_exactly(tmp_path, suffix):
    model = perplc.fit(SMALL["cfg"].model(), {"w": ["a b", "b"]}, 2).model
    model.save_table("rule", path := tmp_path / f"rule{suffix}")
    for again in (model.bind(rule=path), kernel("cfg").bind(**model.tables), pickle.loads(pickle.dumps(model))):
        again.save_table("rule", copy := tmp_path / f"copy{suffix}")
        assert copy.read_bytes() == path.read_bytes()
        assert again(w="b a").weight() == pytest.approx(model(w="b a").weight(), rel=1e-14)


def test_a_grammar_comes_back_in_its_own_rules(tmp_path):
    (path := tmp_path / "g.pcfg").write_text(GRAMMAR)
    fitted = perplc.fit(perplc.load_kernel(path, backend="numpy"), {"w": ["a and a b c", "a"]}, 1)
    rules = {str(rule): weight for rule, weight in fitted.tables["rule"].items()}
    expected = {"S -> S 'and' S": 0.25, "S -> 'a' 'b' 'c'": 0.25, "S -> 'a'": 0.5, "S -> T": 0, "T -> 'z'": 1}
    assert rules == pytest.approx(expected)
    fitted.model.save_table("rule", path)
    assert perplc.load_kernel(path, backend="numpy").tables == fitted.tables


class Interrupt(Exception):
    pass


def test_an_interrupted_run_resumes_to_the_same_bits(tmp_path):
    model, corpus, path = SMALL["hmm"].model(), {"w": ["a b b", "b", "a a"]}, tmp_path / "run"
    seen = []

    def stop_after_two(fitted):
        seen.append(len(fitted.log_likelihoods))
        if seen[-1] == 2:
            raise Interrupt

    with pytest.raises(Interrupt):
        perplc.fit(model, corpus, 4, checkpoint=path, callback=stop_after_two)
    resumed = perplc.fit(model, corpus, 4, checkpoint=path, callback=stop_after_two)
    assert_identical(resumed, perplc.fit(model, corpus, 4))
    assert_identical(resumed, perplc.fit(model, corpus, 4, checkpoint=path, callback=stop_after_two))
    assert seen == [1, 2, 3, 4]
    assert list(tmp_path.iterdir()) == [path]


def test_only_the_same_run_resumes(tmp_path, bag):
    path, corpus = tmp_path / "run", {"w": ["a b"]}
    perplc.fit(bag, corpus, 2, checkpoint=path)
    saved = path.read_bytes()
    other = bag.bind(emit=bag.tables["emit"] | {"a": 0.4})
    for model, inputs, smoothing in [(other, corpus, 0), (bag, {"w": ["a c"]}, 0), (bag, corpus, 1)]:
        with pytest.raises(perplc.DataError, match="another run"):
            perplc.fit(model, inputs, 3, smoothing=smoothing, checkpoint=path)
    with pytest.raises(perplc.DataError, match="has 2 iterations"):
        perplc.fit(bag, corpus, 1, checkpoint=path)
    for content, complaint in [(saved[:-3], "cut short"), (b"my notes", "not a checkpoint")]:
        path.write_bytes(content)
        with pytest.raises(perplc.DataError, match=complaint):
            perplc.fit(bag, corpus, 3, checkpoint=path)
        assert path.read_bytes() == content


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_shows_on_a_terminal_only(monkeypatch, bag, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setenv("TERM", "xterm")
    perplc.fit(bag, {"w": ["a b"]}, 2)
    assert "iteration 1" in screen.getvalue() if is_terminal else not screen.getvalue()


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"learn": ["emits"]}, "no parameter `emits`"),
        ({"learn": []}, "nothing to learn"),
        ({"learn": 3}, "list of parameters"),
        ({"iterations": -1}, "whole number"),
        ({"iterations": 2.5}, "whole number"),
        ({"smoothing": math.nan}, "smoothing"),
        ({"tolerance": "small"}, "tolerance"),
        ({"executor": 4}, "an executor is"),
        ({"threads": 0}, "threads"),
        ({"values": [(), ()]}, "`values` has 2"),
        ({"value": True}, "result value"),
        ({"checkpoint": "no/such/folder/run"}, "cannot write"),
        ({"inputs": {"w": []}}, "corpus is empty"),
        ({"inputs": {"v": ["a"]}}, "no input `v`"),
        ({"inputs": ["a"]}, "maps each input"),
        ({"inputs": {"w": ["a", "a zebra"]}}, "at index 1"),
        ({"inputs": {"w": ["never"]}}, "every input has weight 0"),
    ],
)
def test_faults_are_named(bag, settings, complaint):
    with pytest.raises(perplc.PerplError, match=complaint):
        perplc.fit(bag, **{"inputs": {"w": ["a"]}} | settings)


def test_an_infinite_total_is_refused():
    model = kernel("cfg").bind(start="S", rule={("S", ("Unary", "S")): 1.5, ("S", ("Lexical", "a")): 1})
    with pytest.raises(perplc.QueryError, match="infinite"):
        perplc.fit(model, {"w": ["a"]})
