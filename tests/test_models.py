"""Whole models on both executors, against plain loops, closed forms and published results."""

import json
import math

import numpy as np
import pytest

import perplc
from api_programs import command
from perplc.api.kernel import model_of
from plain_loops import MODELS, PROGRAMS, sample

BACKENDS = ["numpy", "native"]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_a_plain_loop(name, backend):
    loop, bindings, inputs = case = sample(name)
    model = perplc.load_kernel(case.path, backend=backend).bind(**bindings)
    for given in inputs:
        result = model(**given)
        found = [result.weight(word) for word in range(2)] if name == "next_word" else result.weight()
        assert found == pytest.approx(loop(**bindings, **given), rel=1e-11, abs=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_sparse_grammar_agrees_with_a_plain_loop(backend):
    loop, bindings, inputs = case = sample("cfg", m=24)
    keep = np.random.default_rng(1).random(bindings["rule"].shape) < np.r_[[0.5] * 3, [0.05] * 24, [0.004] * 576]
    bindings["rule"] *= 40 * keep
    model = perplc.load_kernel(case.path, backend=backend).bind(**bindings)
    runner = model_of(model).runner()
    assert any(runner.plan.steps[step].form == "sparse" for step in runner.bound.live)
    for given in inputs:
        assert model(**given).weight() == pytest.approx(loop(**bindings, **given), rel=1e-11, abs=0)


def test_the_benchmark_far_below_the_range_of_a_double():
    n = 2500
    catalan = math.lgamma(2 * n - 1) - math.lgamma(n + 1) - math.lgamma(n)
    result = perplc.load_kernel(PROGRAMS / "paper_cyk.ppl")(w=np.zeros(n, int))
    assert result.log_weight(True) == pytest.approx(catalan + (n - 1) * math.log(0.1) + n * math.log(0.9), rel=1e-12)
    assert result.weight(False) == pytest.approx(1)


def test_commandtalk_parse_counts(shared, tmp_path):
    folder, kernel = shared / "data" / "commandtalk", tmp_path / "cfg.kernel"
    assert command("build", PROGRAMS / "cfg.ppl", "-o", kernel).status == 0
    flags = ["--param", f"rule={folder / 'rule.tsv'}", "--param", "start=SIGMA", "--json"]
    done = command("run", kernel, *flags, "--corpus", f"w={folder / 'sentences.txt'}")
    assert done.totals == [int(count) for count in (folder / "parses.txt").read_text().split()]


def test_atis_sentences_and_next_word(shared):
    folder = shared / "data" / "atis_pcfg"
    expected = json.loads((folder / "expected.json").read_text())
    bindings = {"rule": folder / "rule.tsv", "start": {expected["start"]: 1.0}}
    sentences = [line.split() for line in (folder / "sentences.txt").read_text().splitlines()]
    found = perplc.load_kernel(PROGRAMS / "cfg.ppl").bind(**bindings).batch({"w": sentences}).log_weight()
    assert found == pytest.approx(expected["log_weight"], rel=1e-9)
    following = perplc.load_kernel(PROGRAMS / "next_word.ppl").bind(**bindings)(w=expected["next_word"]["prefix"])
    assert dict(following.items()) == pytest.approx(expected["next_word"]["weights"], rel=1e-9, abs=0)
