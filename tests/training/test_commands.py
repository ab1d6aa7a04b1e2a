"""`perplc counts` and `perplc fit`."""

import math

import numpy as np
import pytest

import perplc
from api_programs import BAG, RULES_TSV, command, write
from small_models import PROGRAMS, kernel
from training_samples import random_hmm

NUMPY = ("--backend", "numpy")


@pytest.fixture
def cfg(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "rules.tsv", RULES_TSV + "S\tLexical never\t0\n")
    write(tmp_path / "corpus.txt", "a a café\na\n")
    return [PROGRAMS / "cfg.ppl", "--param", "rule=rules.tsv", "--param", "start=S", *NUMPY]


def numbers(entries, field):
    return {(each["parameter"], each["entry"]): each[field] for each in entries}


def test_counts_for_people(cfg):
    done = command("counts", *cfg, "--input", "w=a a a")
    assert [line.split("  ")[-1].strip() for line in done.out.splitlines()[1:]] == ["count", "1", "2", "3"]
    assert "(S, Binary S S)" in done.out


def test_every_expectation_as_json(cfg):
    asked = ["--counts", "--grad", "--entropy", "--marginals", "gen", "--json"]
    (found,) = command("counts", *cfg, "--input", "w=a a a", *asked).objects
    assert found["log_weight"] == pytest.approx(math.log(2 * 0.1**2 * 0.6**3))
    assert found["entropy"] == pytest.approx(math.log(2))
    assert numbers(found["counts"], "count")["rule", "(S, Lexical a)"] == pytest.approx(3)
    assert numbers(found["grad"], "derivative")["rule", "(S, Lexical a)"] == pytest.approx(5)
    spans = {tuple(each["span"]): each["count"] for each in found["marginals"]}
    assert spans == pytest.approx({(0, 1): 1, (1, 2): 1, (2, 3): 1, (0, 2): 0.5, (1, 3): 0.5, (0, 3): 1})


def test_counts_of_a_dense_table_given_a_value(tmp_path):
    program, table = write(tmp_path / "p.ppl", "extern flip : Bool; (flip, flip)"), write(tmp_path / "t.json", "[1, 3]")
    for value, expected in [([], {"False": 0.5, "True": 1.5}), (["--value", "(True, True)"], {"True": 2})]:
        (found,) = command("counts", program, "--param", f"flip={table}", *value, "--json").objects
        assert {each["entry"]: each["count"] for each in found["counts"]} == pytest.approx(expected)


def test_a_corpus_line_with_no_answer_leaves_the_rest(cfg):
    lines = b"a\nzebra\nnever\na a\n"
    done = command("counts", *cfg, "--corpus", "w=-", "--json", stdin=lines)
    assert (done.status, ["error" in each for each in done.objects]) == (1, [False, True, True, False])
    done = command("counts", *cfg, "--corpus", "w=-", "--json", "--total", stdin=lines)
    (total,) = done.objects
    assert (done.status, total["inputs"], total["skipped"]) == (1, 3, 1)
    assert numbers(total["counts"], "count")["rule", "(S, Lexical a)"] == pytest.approx(3)
    assert "zebra" in done.err
    assert "1 of 3 inputs had weight 0" in done.err


def test_a_fitted_table_reads_back(cfg):
    arguments = [*cfg, "--corpus", "w=corpus.txt", "--learn", "rule", "--json"]
    done = command("fit", *arguments, "-n", 2, "-o", "rule=fitted.tsv", "-o", "fitted.kernel")
    model = kernel("cfg").bind(rule="rules.tsv", start="S")
    fitted = perplc.fit(model, {"w": ["a a café", "a"]}, 2, ["rule"])
    assert [each["log_likelihood"] for each in done.objects[:-1]] == fitted.log_likelihoods
    assert model.bind(rule="fitted.tsv").tables == perplc.load_kernel("fitted.kernel").tables == fitted.tables
    printed = numbers(command("fit", *arguments, "-n", 2).objects[-1]["weights"], "weight")
    assert printed["rule", "(S, Lexical a)"] == fitted.tables["rule"]["S", ("Lexical", "a")]


def test_a_folder_holds_dense_tables_and_their_names(tmp_path):
    model = random_hmm(words=2).bind(Word=["x y", "z"])
    model.save(path := tmp_path / "hmm.kernel")
    assert command("fit", path, "--input", 'w=["x y", z, z]', "-n", 1, "-o", f"{tmp_path}/out/", *NUMPY).status == 0
    again = kernel("hmm").bind(**{file.stem: file for file in (tmp_path / "out").iterdir()})
    assert again.open_types == model.open_types
    np.testing.assert_equal(again.tables, perplc.fit(model, {"w": [[0, 1, 1]]}, 1).tables)


def test_a_checkpoint_is_resumed(cfg):
    arguments = ["fit", *cfg, "--corpus", "w=corpus.txt", "--smoothing", "0.1"]
    command(*arguments, "-n", 1, "--checkpoint", "run")
    resumed = command(*arguments, "--tolerance", "1e-6", "--checkpoint", "run")
    assert resumed == command(*arguments, "--tolerance", "1e-6")
    assert "converged" in resumed.out


def test_observed_results(tmp_path):
    program, table = write(tmp_path / "p.ppl", "extern flip : Bool; not flip"), write(tmp_path / "t.json", "[1, 1]")
    arguments = ["fit", program, "--param", f"flip={table}", "--json"]
    done = command(*arguments, "--values", write(tmp_path / "seen", "True\nFalse\nTrue\nTrue\n"))
    assert numbers(done.objects[-1]["weights"], "weight") == {("flip", "False"): 0.75, ("flip", "True"): 0.25}
    assert command(*arguments).status == 2
    assert "seen:2" in command(*arguments, "--values", write(tmp_path / "seen", "True\nPerhaps\n")).err


def test_inputs_of_weight_zero_are_pointed_at(tmp_path):
    arguments = [write(tmp_path / "bag.ppl", BAG), "--param", "emit=a"]
    corpus = write(tmp_path / "corpus.txt", "a\nb\n")
    done = command("fit", *arguments, "--type", f"Word={corpus}", "--corpus", f"w={corpus}", *NUMPY)
    assert done.status == 0
    assert f"1 of 2 inputs had weight 0 and were left out ({corpus}:2)" in done.err


@pytest.mark.parametrize(
    ("more", "status", "complaint"),
    [
        (["-o", "both.tsv"], 2, "say which table"),
        (["-o", "rules=out.tsv"], 1, "did you mean `rule`"),
        (["-o", "rule=out.xlsx"], 1, "format of out.xlsx"),
        (["-o", "rule=nowhere/out.tsv"], 1, "folder nowhere"),
        (["--learn", "rule,strat"], 1, "no parameter `strat`"),
        (["--smoothing", "-1"], 2, "not negative"),
    ],
)
def test_faults_are_found_before_training(cfg, more, status, complaint):
    done = command("fit", *cfg, "--corpus", "w=corpus.txt", *more)
    assert (done.status, done.out) == (status, "")
    assert complaint in done.err
