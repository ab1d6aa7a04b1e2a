"""`perplc best`, `perplc sample` and `perplc build --queries`."""

import math

import pytest

import perplc
from api_programs import CFG, COIN, RULES_TSV, command, python, write


@pytest.fixture
def parser(tmp_path):
    rules = write(tmp_path / "rules.tsv", RULES_TSV)
    return write(tmp_path / "cfg.ppl", CFG), "--param", f"rule={rules}", "--param", "start=S", "--backend", "numpy"


def test_best_prints_a_tree(parser):
    assert command("best", *parser, "--input", "w=a café").out.splitlines() == [
        f"weight 0.018, log weight {math.log(0.018):.12g}",
        "  gen S _  [0:2]",
        "    gen S _  [0:1]  a",
        "    gen S _  [1:2]  café",
    ]


def test_best_as_json(parser):
    (found,) = command("best", *parser, "--input", "w=a café", "--json").objects
    assert (found["value"], found["weight"]) == ("()", pytest.approx(0.018))
    assert [(call["args"][0], call["span"], call["parent"]) for call in found["calls"]] == [
        ("S", [0, 2], None),
        ("S", [0, 1], 0),
        ("S", [1, 2], 0),
    ]


def test_a_line_with_no_answer_leaves_the_others(parser, tmp_path):
    corpus = write(tmp_path / "corpus.jsonl", '["a", "a", "a"]\n[]\n["zebra"]\n["a"]\n')
    done = command("best", *parser, "--corpus", f"w={corpus}", "--top", 5, "--json")
    assert done.status == 1
    assert [len(line.get("derivations", ())) for line in done.objects] == [2, 0, 0, 1]
    assert "no derivation" in done.objects[1]["error"]
    assert "zebra" in done.objects[2]["error"]


def test_values(tmp_path):
    coin = write(tmp_path / "coin.ppl", COIN)
    lines = command("best", coin, "-k", 3).out.splitlines()
    assert [line.split(", log")[0] for line in lines] == ["1. value False, weight 0.5", "2. value True, weight 0.25"]
    assert command("best", coin, "--value", "True", "--json").objects[0]["weight"] == pytest.approx(0.25)
    done = command("best", coin, "--value", "Maybe")
    assert (done.status, "--value" in done.err) == (1, True)
    assert command("best", coin, "-k", 0).status == 2


def test_table_entries_stand_in_for_calls(tmp_path):
    program = write(tmp_path / "draw.ppl", "extern p : Bool -> Bool; p True")
    table = write(tmp_path / "p.json", "[[1, 2], [4, 3]]")
    (found,) = command("best", program, "--param", f"p={table}", "--json").objects
    assert found["counts"] == [{"parameter": "p", "entry": "(True, False)", "count": 1}]


def test_sample_draws_as_python_does(tmp_path):
    coin = write(tmp_path / "coin.ppl", COIN)
    (found,) = command("sample", coin, "-n", 30, "--seed", 5, "--json").objects
    drawn = perplc.compile(COIN).sample(30, seed=5)
    assert [each["value"] for each in found["derivations"]] == [each.value_text for each in drawn]
    assert command("sample", coin, "--seed", "x").status == 2


def test_a_kernel_built_with_queries_compiles_nothing(parser, tmp_path, monkeypatch):
    built = tmp_path / "cfg.kernel"
    assert command("build", *parser[:5], "--queries", "-o", built).status == 0
    monkeypatch.setenv("PERPLC_CACHE", str(tmp_path / "empty"))
    code = "import sys, perplc; m = perplc.load_kernel(sys.argv[1]); w = ['a'] * 2\n"
    code += "print(round(m.best(w=w).weight, 9), len(m.sample(2, w=w)), {'numba', 'perplc.pipeline'} & {*sys.modules})"
    assert python(code, built) == "0.036 2 set()"
