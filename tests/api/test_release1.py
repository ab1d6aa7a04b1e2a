"""Everything that commit d087885 stored still opens, and gives the values that it gave then.

Never write the files in `release1/` again. For a new format, add a folder.
"""

import json
import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import perplc
from api.release1_cases import SENTENCE, TABLES, WORDS, hmm, runs
from perplc.derivations.calls import walk

STORED = Path(__file__).parent / "release1"
EXPECTED = json.loads((STORED / "expected.json").read_text())
EMIT = np.array([[0.9, 0.1], [0.3, 0.7]])
LOW, HIGH = 0.5 * 0.6 * 0.2 * 0.3 * 0.3, 0.5 * 0.4 * 0.6 * 0.3 * 0.3
"""The weights of the two parses of `SENTENCE`."""
ATTACH_TO_VERB = perplc.Production("VP", ("VP", perplc.Word("with"), "NP"))


def unpickled(name):
    return pickle.loads((STORED / name).read_bytes())


def forward(words, start=TABLES["start"], step=TABLES["step"], emit=EMIT):
    for word in words:
        start = (start * emit[:, "ab".index(word)]) @ step
    return start.sum()


def check_hmm(model):
    assert (model.inputs, set(model.parameters)) == (("w",), set(TABLES))
    assert model.open_types == {"State": 2, "Word": ("a", "b")}
    assert model.tables["emit"] == TABLES["emit"] and np.array_equal(model.tables["step"], TABLES["step"])
    assert model(w=WORDS).weight() == pytest.approx(forward(WORDS))
    assert model.batch({"w": [WORDS, ["b"]]}).weight() == pytest.approx([forward(WORDS), forward("b")])
    assert model.bind(start=[0, 1])(w=WORDS).weight() == pytest.approx(forward(WORDS, np.array([0, 1])))


def check_best_path(best):
    assert best.weight == pytest.approx(0.6 * 0.9 * 0.3 * 0.7 * 0.8 * 0.7 * 0.8 * 0.3 * 0.8)
    assert [call.args[0] for _, call in walk(best.calls)] == [0, 1, 1, 1, 1]
    assert best.used["emit"] == {(0, "a"): 1, (1, "b"): 2, (1, "a"): 1}
    assert best.counts["step"].tolist() == [[0, 1], [0, 3]]


def check_best_parse(best):
    assert best.weight == pytest.approx(HIGH)
    assert best.bracketed() == "(S (NP she) (VP (VP saw (NP stars)) with (NP stars)))"


def check_grammar(model):
    assert model(w=SENTENCE).weight() == pytest.approx(LOW + HIGH)
    assert model.tables["rule"][ATTACH_TO_VERB] == 0.4
    assert model.counts(w=SENTENCE)["rule"][ATTACH_TO_VERB] == pytest.approx(HIGH / (LOW + HIGH))
    check_best_parse(model.best(w=SENTENCE))


@pytest.fixture(scope="module")
def grammar():
    return perplc.load_kernel(STORED / "english.pcfg", "numpy")


@pytest.fixture(scope="module")
def fitted():
    return unpickled("fitted.pickle")


@pytest.mark.parametrize("plan_only", [False, True])
@pytest.mark.parametrize("name", ["plain.kernel", "native.kernel"])
def test_a_kernel_file(name, plan_only):
    model = perplc.load_kernel(STORED / name, "numpy", plan_only=plan_only)
    check_hmm(model)
    check_best_path(model.best(w=WORDS))
    assert sum(model.counts(w=WORDS)["emit"].values()) == pytest.approx(len(WORDS))


def test_a_kernel_file_with_native_code_runs_natively():
    check_hmm(perplc.load_kernel(STORED / "native.kernel", "native"))


@pytest.mark.parametrize("plan_only", [False, True])
def test_the_kernel_files_of_imported_models(plan_only):
    check_grammar(perplc.load_kernel(STORED / "grammar.kernel", "numpy", plan_only=plan_only))
    network = perplc.load_kernel(STORED / "network.kernel", "numpy", plan_only=plan_only)
    assert network.bind(b=[1, 0])().weight() == pytest.approx(0.41)


@pytest.mark.parametrize("name", ["network.kernel", "two.bif"])
def test_a_network(name):
    assert perplc.load_network(STORED / name).query("b") == pytest.approx({"yes": 0.41, "no": 0.59})


def test_pickled_kernels():
    check_hmm(unpickled("kernel.pickle"))
    check_grammar(unpickled("grammar.pickle"))


def test_pickled_answers():
    path, parse, counts, scores = unpickled("answers.pickle")
    check_best_path(path)
    check_best_parse(parse)
    assert counts["rule"][ATTACH_TO_VERB] == pytest.approx(HIGH / (LOW + HIGH))
    assert hmm()(w=scores).weight() == pytest.approx(0.5 * forward("a") + 0.25 * forward("b"))


def test_a_pickled_result_of_fit(fitted):
    assert fitted.log_likelihoods == pytest.approx(EXPECTED["hmm"][:2])
    assert (set(fitted.learned), fitted.converged, len(fitted.skipped)) == (set(TABLES), False, 0)
    corpus = runs(None)["hmm"][1]
    assert fitted.model.batch(corpus).log_weight().sum() == pytest.approx(EXPECTED["hmm"][2])


@pytest.mark.parametrize("name", ["emit.tsv", "emit.csv", "emit.json", "step.npy", "step.tsv", "start.json"])
def test_a_saved_table(fitted, name):
    parameter = name.partition(".")[0]
    model = fitted.model.bind(**{parameter: STORED / name})
    assert model(w=WORDS).weight() == pytest.approx(fitted.model(w=WORDS).weight(), rel=1e-14)
    assert sorted(weights_of(model.tables[parameter])) == sorted(weights_of(fitted.tables[parameter]))


def weights_of(table):
    return table.values() if isinstance(table, dict) else table.flat


def test_a_saved_grammar():
    model = perplc.load_kernel(STORED / "fitted.pcfg", "numpy")
    assert model(w=SENTENCE).weight() == pytest.approx(math.exp(EXPECTED["fitted.pcfg"]))


@pytest.mark.filterwarnings("ignore::perplc.ZeroWeightWarning")
@pytest.mark.parametrize("name", ["hmm", "smoothed", "scores", "grammar"])
def test_training_resumes_from_a_checkpoint(grammar, tmp_path, name):
    """The checkpoint was written after two of the four iterations."""
    model, corpus, settings = runs(grammar)[name]
    checkpoint, seen = shutil.copy(STORED / f"{name}.checkpoint", tmp_path), []
    resumed = perplc.fit(model, corpus, 4, checkpoint=checkpoint, callback=seen.append, **settings)
    assert resumed.log_likelihoods == pytest.approx(EXPECTED[name], rel=1e-12)
    assert len(seen) == 2
