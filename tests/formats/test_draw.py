import json
import shutil
import sys
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import perplc
from api_programs import CFG, COIN, RULES_TSV, command, write
from fgg_oracle import document
from perplc.api.kernel import model_of
from perplc.draw import draw_dependence, draw_matrix, draw_rules, draw_track

needs_dot = pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")

NAMES = ['<b>&amp;"', "\\N\\", "$x^$"]
GRAMMAR = "S -> A A\nA -> " + " | ".join(f"'{name}'" for name in NAMES) + "\nA -> A A"
INPUT = ("--input", f"w={' '.join(NAMES)}", "--backend=numpy")


def texts(svg):
    return [node.text for node in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]


def test_rules_and_plans_as_dot():
    write(Path("cfg.ppl"), CFG)
    rules = command("draw", "cfg.ppl", "--only", "gen", "--format", "dot").out
    assert rules.count("subgraph") == 4 and "Binary(v3, v4)" in rules
    assert "did you mean `gen`" in command("draw", "rules", "cfg.ppl", "--only", "genn", "--format", "dot").err
    assert command("draw", "plan", "cfg.ppl", "-o", "plan.dot").status == 0
    assert "|w| × |w| × Symbol" in Path("plan.dot").read_text(encoding="utf-8")


@needs_dot
def test_names_in_rules_stay_text():
    content = document(
        {"<i>": 2},
        {name: (["<i>"], [1, 2]) for name in NAMES},
        {"S": []},
        [("S", ["<i>"], [], *((name, 0) for name in NAMES))],
    )
    write(Path("odd.json"), json.dumps(content))
    for subject in ("rules", "plan"):
        assert set(NAMES) <= set(texts(command("draw", subject, "odd.json").out))


@needs_dot
def test_a_derivation():
    write(Path("g.cfg"), GRAMMAR)
    assert {"S", "0:3", *(f"'{name}'" for name in NAMES)} <= set(
        texts(command("draw", "derivation", "g.cfg", *INPUT).out)
    )
    assert command("draw", "derivation", "g.cfg", *INPUT, "-o", "tree.PNG").status == 0
    assert Path("tree.PNG").read_bytes().startswith(b"\x89PNG")
    assert "draw_nodes" in command("draw", "derivation", "g.cfg", *INPUT, "--limit", "draw_nodes=3").err


def test_a_derivation_with_no_calls_is_not_drawn_as_a_blank():
    assert "nothing to draw" in command("draw", "derivation", write(Path("coin.ppl"), COIN)).err


def test_span_marginals():
    pytest.importorskip("matplotlib")
    write(Path("g.cfg"), GRAMMAR)
    found = texts(command("draw", "spans", "g.cfg", *INPUT).out)
    assert set(NAMES) <= set(found) and list(pairwise(found)).count(("A", "0.50")) == 2
    flags = [
        "--param",
        f"rule={write(Path('r.tsv'), RULES_TSV)}",
        "--param=start=S",
        "--input=w=a a",
        "--backend=numpy",
    ]
    assert command("draw", "spans", write(Path("cfg.ppl"), CFG), *flags).status == 2
    assert texts(command("draw", "spans", "cfg.ppl", "--call", "gen", *flags).out).count("S") == 3


def test_what_is_missing_comes_with_the_way_to_get_it(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "apt-get install graphviz" in command("draw", write(Path("coin.ppl"), COIN), "-o", "coin.svg").err
    assert "perplc[draw]" in command("draw", "spans", write(Path("g.cfg"), GRAMMAR), *INPUT).err
    assert ".svg" in command("draw", "coin.ppl", "-o", "coin.jpg").err


def test_a_kernel_stands_for_its_rules_and_its_plan():
    kernel = perplc.compile("define flip = amb True False; flip == flip")
    assert (
        b"flip"
        in draw_rules(kernel).render("dot")
        == draw_rules(model_of(kernel).program.compilation.fgg).render("dot")
    )
    assert draw_dependence(kernel).render("dot") == draw_dependence(model_of(kernel).plan).render("dot")


def test_tracks_and_matrices_of_a_posterior():
    pytest.importorskip("matplotlib")
    flags = [
        f"--param=rule={write(Path('r.tsv'), RULES_TSV)}",
        "--param=start=S",
        "--input=w=a café",
        "--backend=numpy",
    ]
    flags.insert(0, write(Path("cfg.ppl"), CFG))
    assert {"a", "café", "S", "w.start"} <= set(
        texts(command("draw", "track", *flags, "--posterior=gen:w.start,x").out)
    )
    assert texts(command("draw", "matrix", *flags, "--posterior=gen:w.start,w.end").out).count("café") == 2
    assert "two axes" in command("draw", "matrix", *flags, "--posterior=gen:x").err


def test_long_posteriors_are_summarized_and_wrong_ones_refused():
    pytest.importorskip("matplotlib")
    found = texts(draw_track(np.tile(np.arange(30.0) / 30, (10_000, 1)), [f"_s{k}" for k in range(30)]).render("svg"))
    assert {"position (means of 5)", "20 of 30", "_s29"} <= set(found) and "_s9" not in found
    for wrong in (np.ones(3), [[np.nan]], "text", np.ones((0, 2))):
        with pytest.raises(perplc.DataError):
            draw_matrix(wrong)
    with pytest.raises(perplc.DataError, match="1 labels for 3 rows"):
        draw_matrix(np.ones((3, 3)), ["a"])
