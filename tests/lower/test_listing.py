"""A result that is built with an accumulator is listed, whatever inputs and tables it depends on."""

import json
from fractions import Fraction

import numpy as np
import pytest

import perplc
from api_programs import command

REVERSE = "extern data Word\nextern w : List Word\nreverse w"
NOISY = """extern data Word
extern noise : Word -> Word
extern w : List Word
define onto done xs = case xs of [] => done | x :: more => onto (noise x :: done) more
onto [] w"""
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
