"""A result of recursive type is listed, however it is built and whatever inputs and tables it depends on."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

import perplc
from api_programs import command
from perplc.api.kernel import model_of

REVERSE = "extern data Word\nextern w : List Word\nreverse w"
NOISY = """extern data Word
extern noise : Word -> Word
extern w : List Word
define onto done xs = case xs of [] => done | x :: more => onto (noise x :: done) more
onto [] w"""
TRANSLATE = NOISY.partition("define")[0] + "define go xs = case xs of [] => [] | x :: more => noise x :: go more\ngo w"
NOISE = {("a", "a"): 0.5, ("a", "b"): 0.25, ("b", "b"): 2.0}
GRAMMAR = """extern data Symbol
data Rhs = Word Symbol | Pair Symbol Symbol
extern rule : Symbol -> Rhs
extern start : Symbol
define gen x rest = case rule x of Word a => a :: rest | Pair y z => gen y (gen z rest)
gen start []"""
RULES = {("S", ("Pair", "T", "T")): 2.0, ("T", ("Word", "a")): 3.0, ("T", ("Word", "b")): 5.0}


@pytest.mark.parametrize("words", ["", "a", "a b b", "a b " * 100])
def test_reversal(words):
    model = perplc.compile(REVERSE, backend="numpy").bind(Word=["a", "b"])
    assert model.inputs == ("w",)
    assert "candidates" not in model.explain()
    assert list(model(w=words).items()) == [(tuple(reversed(words.split())), 1.0)]


def test_every_query():
    model = perplc.compile(NOISY, backend="numpy").bind(noise=NOISE)
    assert dict(model(w="a b").items()) == {("b", "a"): 1.0, ("b", "b"): 0.5}
    assert model.exact(w="a a").weight(["b", "a"]) == Fraction(1, 8)
    assert np.exp(model.batch({"w": ["a", "b b"]}).log_weight()) == pytest.approx([0.75, 4])
    assert model.counts(["b", "b"], w="a b")["noise"] == pytest.approx({("a", "a"): 0, ("a", "b"): 1, ("b", "b"): 1})
    assert [each.value for each in model.top(3, w="a b")] == [("b", "a"), ("b", "b")]
    assert {call.span: count for call, count in model.marginals("onto", w="a").items()} == pytest.approx(
        {(0, 1): 1, (1, 1): 1}
    )


def test_a_table_decides_whether_there_are_finitely_many():
    kernel = perplc.compile(GRAMMAR, backend="numpy")
    found = kernel.bind(rule=RULES, start="S")()
    assert dict(found.items()) == {("a", "a"): 18, ("a", "b"): 30, ("b", "a"): 30, ("b", "b"): 50}
    with pytest.raises(perplc.PerplError, match=r"on line 6 of .* cannot be listed.*listing_steps"):
        kernel.bind(rule=RULES | {("T", ("Pair", "T", "S")): 1.0}, start="S")()


def test_scores_are_refused():
    model = perplc.compile(REVERSE, backend="numpy").bind(Word=2)
    with pytest.raises(perplc.PerplError, match="no input can be scores"):
        model(w=perplc.Scores(np.ones((2, 2))))


def test_command_line(tmp_path):
    source, grammar = tmp_path / "reverse.ppl", tmp_path / "reverse.json"
    source.write_text("data Letter = A | B\nextern w : List Letter\n(reverse w, amb 1 2)")
    rows = json.loads(command("run", source, "--input", "w=A B B", "--json").out)["weights"]
    assert [(row["value"], row["weight"]) for row in rows] == [("([B, B, A], 1)", 1), ("([B, B, A], 2)", 1)]
    grammar.write_text(command(source, "--input", "w=A B").out)
    assert [weight for _, weight in perplc.load_kernel(grammar)().items()] == [1, 1]


MIRROR = """extern data Label
data Tree = Leaf Label | Node Label Tree Tree
extern relabel : Label -> Label
extern t : Tree
define mirror t = case t of Leaf a => Leaf (relabel a) | Node a l r => Node a (mirror r) (mirror l)
mirror t"""


def comb(depth, leaf, flipped=False):
    tree = leaf
    for label in range(depth):
        tree = ("Node", label, ("Leaf", 0), tree) if flipped else ("Node", label, tree, ("Leaf", 0))
    return tree


def test_a_large_result_needs_no_table_of_unfoldings():
    model = perplc.compile(MIRROR, backend="numpy").bind(Label=1000, relabel={(0, 0): 1, (1, 2): 3, (1, 4): 5})
    expected = [(comb(40, ("Leaf", label), flipped=True), weight) for label, weight in ((2, 3), (4, 5))]
    assert model(t=comb(40, ("Leaf", 1))).items() == expected
    assert model(t=comb(40, ("Leaf", 7))).items() == []
    call = pickle.loads(pickle.dumps(model_of(model).runner().encode({"t": comb(40, ("Leaf", 1))})))
    assert model_of(model).weigh_encoded([call])[0].items() == expected


@pytest.mark.parametrize("text", [NOISY, TRANSLATE], ids=["accumulator", "front to back"])
def test_weighing_values_one_by_one_changes_nothing(text, monkeypatch):
    model, words = perplc.compile(text, backend="numpy").bind(noise=NOISE), {"w": ["a b a", "", "a", "b a a b"]}
    expected = [result.items() for result in model.batch(words)]
    monkeypatch.setattr("perplc.engine.candidates.encoders.LARGEST_UNFOLDINGS", 30)
    kinds = {type(model_of(model).runner().encode({"w": each})) for each in words["w"]}
    assert len(kinds) == 2
    with ThreadPoolExecutor(2) as pool:
        for results in (model.batch(words), model.batch(words, executor=pool)):
            assert [result.items() for result in results] == expected


def test_the_table_is_used_if_the_search_does_not_end(monkeypatch):
    monkeypatch.setattr("perplc.engine.candidates.encoders.LARGEST_UNFOLDINGS", 0)
    monkeypatch.setenv("PERPLC_LIMIT_LISTING_STEPS", "1000")
    text = "extern w : List Bool\ndefine gen = amb [] (factor 2 in True :: gen)\nobserve gen == w in tail w"
    assert perplc.compile(text, backend="numpy")(w=[True, True]).items() == [((True,), 4)]
