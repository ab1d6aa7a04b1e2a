"""A grammar read off bracketed trees."""

import shlex
from pathlib import Path

import pytest

import perplc
from api_programs import command, write
from format_samples import TREES
from perplc.formats.grammars.nltk_grammar import read_nltk
from perplc.formats.grammars.treebank import read_treebank


def test_the_rules_are_those_that_nltk_induces_from_the_cleaned_trees():
    nltk = pytest.importorskip("nltk")
    cleaned = [
        "(ROOT (S (NP (PRP I)) (VP (VBD saw) (NP (DT the) (NN café))) (. .)))",
        "(ROOT (S (VP (VBD saw) (NP (DT the) (NN fog)) (-LRB- -LRB-)) (. .)))",
    ]
    rules = [rule for text in cleaned for rule in nltk.Tree.fromstring(text).productions()]
    assert read_treebank(TREES, "t") == read_nltk(nltk.induce_pcfg(nltk.Nonterminal("ROOT"), rules))


def test_trees_with_different_roots_get_one_start():
    model = perplc.load_kernel(write(Path("t.mrg"), "(S a) (S a)\n# one more\n(S a) (NP\n(# #))"), "numpy")
    assert model(w=["a"]).weight() == 0.75 and model.best(w=["#"]).bracketed() == "(ROOT (NP (# #)))"


def test_rare_words_become_unknown_and_the_printed_command_runs():
    done = command("import", write(Path("trees.mrg"), TREES), "--min-count", "2")
    assert "NN -> '<unk>' [1.0]" in Path("trees/trees.pcfg").read_text(encoding="utf-8")
    words = shlex.split(done.out.replace("TEXT", "'You saw the sea .'"))[1:]
    assert command(*words, "--json", "--backend=numpy").totals == pytest.approx([1 / 2 * 1 / 3 * 1 / 2 * 2 / 3])


def test_the_trees_and_the_threshold_in_python():
    path = write(Path("t.mrg"), "( (S (NP-1 (NP I)) (VP left (NP (-NONE- *)))) )\n(S (NP I) (VP ran))")
    assert perplc.read_trees(path) == [("ROOT", ("S", ("NP", "I"), ("VP", "left"))), ("S", ("NP", "I"), ("VP", "ran"))]
    assert perplc.load_kernel(path, "numpy", min_count=2).reading(unknown="<unk>")(w="I swam").weight() > 0
    with pytest.raises(perplc.DataError, match="whole number from 1"):
        perplc.load_kernel(path, min_count="2")


def test_a_deep_tree():
    assert len(read_treebank("(A (B " * 5000 + "x" + "))" * 5000, "t").rules) == 3


@pytest.mark.parametrize(
    ("text", "place", "complaint"),
    [
        ("", "1:1", "no tree"),
        ("(S a)\n(S (NP b)", "2:1", "never closed"),
        ("( (S a)\n( (S b))", "2:1", "lacks a `)`"),
        ("(S a))", "1:6", "closes nothing"),
        ("(S a)\nwords", "2:1", "expected `(`"),
    ],
)
def test_a_fault_is_located(text, place, complaint):
    done = command("import", write(Path("bad.mrg"), text))
    assert done.status == 1 and done.err.startswith(f"bad.mrg:{place}:") and complaint in done.err
