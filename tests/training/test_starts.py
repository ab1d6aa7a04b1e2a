"""`fit` from random tables and a bare corpus, with tables in the rows or in logarithms, and its checkpoints."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import perplc
from api_programs import command, write
from perplc import Log
from perplc.api.kernel import model_of
from perplc.engine.batch import Batch
from perplc.training import vocabulary
from small_models import PROGRAMS, SMALL, kernel
from training_samples import CRF, assert_identical, crf, random_hmm, sequences

RELEASE = Path(__file__).parents[1] / "api" / "release1"
TABLES = ["start", "step", "emit"]
TEXT = ["the cat sat", "the dog sat", "a cat"]


def bare(corpus=TEXT, iterations=2, **settings):
    return perplc.fit(kernel("hmm").bind(State=2), {"w": corpus}, iterations, **{"random": TABLES} | settings)


@pytest.mark.parametrize(
    ("corpus", "words"),
    [
        (TEXT, ("the", "cat", "sat", "dog", "a")),
        ([["x y"], ["z", "x y"]], ("x y", "z")),
        (["GATT\nACA", b"TAG"], ("G", "A", "T", "C")),
        ([np.array([4, 0]), [2]], 5),
    ],
)
def test_the_vocabulary_comes_from_the_corpus(corpus, words):
    fitted = bare(corpus)
    assert fitted.model.open_types["Word"] == words
    assert fitted.tables["emit"].sum(axis=1) == pytest.approx(1)
    assert fitted.log_likelihoods[0] < fitted.log_likelihoods[1] < 0


def test_a_seed_repeats_and_the_best_restart_is_kept():
    assert_identical(bare(seed=3), bare(seed=3))
    assert bare(seed=3).log_likelihoods != bare(seed=4).log_likelihoods
    last = {}
    fitted = bare(restarts=3, callback=lambda each: last.update({each.restart: each.log_likelihoods[-1]}))
    assert len(set(last.values())) == 3
    assert (fitted.restart, fitted.log_likelihoods[-1]) == (max(last, key=last.get), max(last.values()))


def test_a_sparse_table_keeps_its_entries():
    model = SMALL["cfg"].model()
    start = perplc.fit(model, {"w": ["a b"]}, 0, random="rule").tables
    assert list(start["rule"]) == list(model.tables["rule"])
    assert sum(start["rule"].values()) == pytest.approx(2)
    assert start["start"] == model.tables["start"]


def test_restarts_resume_to_the_same_bits(tmp_path):
    def stop(fitted):
        if fitted.restart == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bare(restarts=2, checkpoint=tmp_path / "run", callback=stop)
    assert_identical(bare(iterations=3, restarts=3, checkpoint=tmp_path / "run"), bare(iterations=3, restarts=3))
    with pytest.raises(perplc.DataError, match="another run"):
        bare(iterations=3, restarts=3, seed=1, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"random": ["emits"]}, "did you mean `emit`"),
        ({"random": ["emit"]}, "`start` .* not given"),
        ({"random": None, "restarts": 2}, "every restart would be the same"),
        ({"restarts": 0}, "at least 1"),
        ({"seed": -1}, "seed"),
        ({"corpus": [["a", 1]]}, "both names and integers"),
        ({"corpus": [3]}, "expected a sequence"),
        ({"corpus": []}, "no value of it"),
    ],
)
def test_faults_are_named(settings, complaint):
    with pytest.raises(perplc.DataError, match=complaint):
        bare(**settings)


def test_a_hidden_type_needs_a_size():
    with pytest.raises(perplc.DataError, match=r"bind\(State=10\)"):
        perplc.fit(kernel("hmm"), {"w": TEXT}, random=TABLES)


@pytest.mark.parametrize(
    ("text", "flags", "corpus"),
    [
        ("\n".join(TEXT), [], TEXT),
        ("GAT\nTAC", ["--chars"], ["GAT", "TAC"]),
        (">x\nGA\nT\n>y\nTAC", [], ["GAT", "TAC"]),
    ],
)
def test_one_command_trains_from_a_bare_corpus(tmp_path, text, flags, corpus):
    arguments = ["--type", "State=2", "--random", ",".join(TABLES), "--seed", 5, "--restarts", 2, "-n", 2, *flags]
    files = ["--corpus", f"w={write(tmp_path / 'corpus', text)}", "-o", tmp_path / "hmm.kernel"]
    done = command("fit", PROGRAMS / "hmm.ppl", *arguments, *files, "--json", "--backend", "numpy")
    expected = bare(corpus, seed=5, restarts=2)
    assert [each["restart"] for each in done.objects] == [1, 1, 2, 2, expected.restart + 1]
    assert done.objects[-1]["log_likelihoods"] == expected.log_likelihoods
    assert perplc.load_kernel(tmp_path / "hmm.kernel").open_types == expected.model.open_types


def test_tables_in_the_rows(tmp_path):
    random = np.random.default_rng(0)
    lengths, emit, model = random.integers(1, 4, 40), random.random((40, 3, 2)), crf(step=[[0.5, 0.5], [0.1, 0.9]])
    emit[np.arange(3) >= lengths[:, None]] = np.nan
    fitted = perplc.fit(model, {"n": lengths, "emit": emit}, 1, checkpoint=tmp_path / "run")
    counts = sum(model.counts(n=n, emit=row)["step"] for n, row in zip(lengths, emit))
    assert fitted.learned == ("start", "step")
    assert fitted.tables["step"] == pytest.approx(counts / counts.sum(axis=1, keepdims=True))
    # The same data, spelled in another way, is the same run.
    listed = {"emit": [row[:n] for n, row in zip(lengths, emit)]}
    with ThreadPoolExecutor(2) as pool:
        resumed = perplc.fit(model, listed, 2, executor=pool, checkpoint=tmp_path / "run")
    assert_identical(resumed, perplc.fit(model, {"n": lengths, "emit": emit}, 2))
    with pytest.raises(perplc.DataError, match="another run"):
        perplc.fit(model, {"n": lengths, "emit": emit / 2}, 2, checkpoint=tmp_path / "run")
    with pytest.raises(perplc.DataError, match="comes with each row"):
        perplc.fit(model, listed, learn=["emit"])


def test_the_command_takes_a_corpus_of_tables_and_a_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("emit.npy", emit := np.random.default_rng(0).random((3, 2, 2)))
    np.save("step.npy", step := np.array([[-900.0, -901], [-902, -900]]))
    write(tmp_path / "start.json", "[1, 2]")
    tables = ["--corpus", "emit=emit.npy", "--param", "step=step.npy", "--log", "step", "--param", "start=start.json"]
    done = command("fit", write(tmp_path / "crf.ppl", CRF), *tables, "-n", 1, "-o", "out/", "--backend", "numpy")
    expected = perplc.fit(crf(step=Log(step)), {"emit": emit}, 1).tables["step"].table
    assert done.status == 0 and "`step` without --log" in done.err
    assert crf(step="out/step.tsv")(emit=emit[0]).weight() == pytest.approx(
        crf(step=Log(expected))(emit=emit[0]).weight()
    )
    done = command("fit", "crf.ppl", *tables, "--learn", "start", "-o", "out/", "--backend", "numpy")
    found, expected = (crf(step=each)(emit=emit[0]).log_weight() for each in ("out/step.tsv", Log(step)))
    assert (done.status, found) == (0, pytest.approx(expected, rel=1e-14))


@pytest.mark.parametrize("smoothing", [0, 0.5])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_log_is_trained_in_logarithms(is_sparse, smoothing):
    model, corpus = random_hmm(), {"w": sequences(3)}
    logs = np.log(model.tables["emit"]) - 2000
    given = {index: logs[index] for index in np.ndindex(logs.shape)} if is_sparse else logs
    found = perplc.fit(model.bind(emit=Log(given)), corpus, 2, smoothing=smoothing).tables["emit"].table
    expected = perplc.fit(model, corpus, 2, smoothing=smoothing).tables["emit"]
    assert np.exp([found[index] for index in np.ndindex(logs.shape)]) == pytest.approx(expected.ravel())


def test_a_tiny_count_of_a_log_is_kept():
    model = perplc.compile("extern c : Bool; let _ = c in ()", "numpy").bind(c=Log([0, -5000]))
    assert perplc.fit(model, {}, 1, values=[()]).tables["c"].table == pytest.approx([0, -5000])


@pytest.mark.parametrize(("program", "smoothing"), [("hmm", 0), ("cfg", 0.1), ("next_word", 0)])
def test_words_that_the_corpus_lacks_are_left_out(program, smoothing, monkeypatch):
    corpus, empty = {"w": [[7, 3], [3, 299]]}, kernel(program)
    sizes = {name: 300 if name == "Word" else 2 for name in model_of(empty).interface.open_types}
    model = perplc.fit(empty.bind(**sizes), corpus, 0, random=model_of(empty).parameters).model
    words = vocabulary.restricted(Batch.of(model_of(model), corpus)).batch.model.open_types["Word"]
    assert words == (300 if program == "next_word" else 4)  # Word 0 marks the end of a list.
    found = perplc.fit(model, corpus, 2, smoothing=smoothing)
    monkeypatch.setattr(vocabulary, "FEWEST_WORDS", 1000)
    expected = perplc.fit(model, corpus, 2, smoothing=smoothing)
    assert found.log_likelihoods == pytest.approx(expected.log_likelihoods)
    for name, table in expected.tables.items():
        assert found.tables[name] == pytest.approx(table)


@pytest.mark.filterwarnings("ignore::perplc.ZeroWeightWarning")
@pytest.mark.parametrize("name", ["hmm", "smoothed", "scores", "grammar"])
def test_a_checkpoint_of_format_1_is_for_its_own_run_alone(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(RELEASE.parent)
    from release1_cases import runs

    model, corpus, settings = runs(perplc.load_kernel(RELEASE / "english.pcfg", backend="numpy"))[name]
    model = model.bind(backend="native") if name == "hmm" else model
    path = Path(shutil.copy(RELEASE / f"{name}.checkpoint", tmp_path))
    stored, iterations = path.read_bytes(), []
    others = [
        (model, {"w": corpus["w"][1:]}, settings),
        (model, corpus, settings | {"smoothing": 0.25}),
        (model, corpus, settings | {"learn": ["start"]}),
        (perplc.fit(model, corpus, 1).model, corpus, settings),
    ]
    for other, inputs, options in others:
        with pytest.raises(perplc.DataError, match="another run"):
            perplc.fit(other, inputs, 4, checkpoint=path, **options)
    assert path.read_bytes() == stored
    fitted = perplc.fit(model, corpus, 4, checkpoint=path, callback=iterations.append, **settings)
    assert fitted.log_likelihoods == pytest.approx(json.loads((RELEASE / "expected.json").read_text())[name])
    assert len(iterations) == 2
    assert_identical(perplc.fit(model, corpus, 4, checkpoint=path, **settings), fitted)
