"""A fold that puts back what was taken from an input is that input's position, at the cost of a form that has none."""

import itertools
import math
from operator import getitem

import numpy as np
import pytest

import perplc
from lowering import LIST, Given, Runs, affine, linear, mufree_programs
from lowering import grammar_of as grammar
from perplc import lower
from perplc.pipeline import Compilation, Options
from perplc.queries.calls.call import walk
from perplc.support.diagnostics import CompileError

W = "extern w : List Letter\n"
TWO = "extern v : List Letter\nextern w : List Letter\n"
REST = "define rest xs = case xs of [] => () | _ :: more => factor 2 in rest more\n"
ALIGN = (
    TWO
    + REST
    + """define align xs ys = case (xs, ys) of
  ([], ys) => rest ys
  (xs, []) => rest xs
  (x :: xs, y :: ys) => amb (if x == y then align xs ys else factor 3 in align xs ys)
                            (factor 5 in align xs (y :: ys)) (factor 7 in align (x :: xs) ys)
align v w"""
)
PEEK = "define peek xs = case xs of [] => (False, []) | a :: more => (a == A, a :: more)\n"
SKIP = (
    W
    + """define skip xs = case xs of [] => False | A :: more => skip more | B :: more => ends (B :: more)
define ends xs = case xs of [] => True | A :: _ => False | B :: more => factor 2 in ends more
"""
)
LONG = "[" + ", ".join("ABAAB" * 3) + "]"
WORDS = {"v": ["A", "B", "B"], "w": ["A", "B", "A"]}

REREAD = {
    "two inputs": ALIGN,
    "lookahead": W + PEEK + REST + "let (b, xs) = peek w in let () = rest xs in b",
    "dropped afterwards": W + PEEK + "(peek w).1",
    "a variable after a nested pattern": W
    + "define last xs = case xs of [] => fail | [a] => a | _ :: r => last r\nlast w",
    "two cells": W + "define f xs = case xs of a :: b :: r => amb (a :: b :: r) (factor 2 in f (b :: r)) | r => r\nf w",
    "a constructor that was matched": W
    + "define f xs = case xs of A :: B :: r => factor 2 in f (B :: r) | B :: r => factor 3 in f r | r => r\nf w",
    "a large branch that is reached in several ways": TWO
    + """define f xs ys = case (xs, ys) of
  (A :: B :: _, B :: _) => True
  (xs, y :: ys) => amb (factor 2 in f (tail xs) (y :: ys)) (factor 3 in f xs ys) (factor 5 in not (f (tail xs) ys))
                       (factor 7 in y == A && null ys)
  _ => False
f v w""",
    "the last cell": W + REST + "define f xs = case xs of [a] => rest [a] | xs => f (tail xs)\nf w",
    "through a let": W + "case w of [] => [] | a :: more => let b = a in let others = more in b :: others",
    "under a function": W + r"case w of [] => [] | a :: more => let f = \u. factor 2 in a :: more in amb [] (f ())",
    "beside a stack": W + "define run s xs = case xs of [] => s == [A] | a :: r => (case s of"
    " [] => run [a] r | b :: s => amb (run (a :: b :: s) r) (factor 2 in run s (a :: r)))\nrun [] w",
    "compared": W + PEEK + "define gen r = amb r (factor 2 in amb A B :: r)\n(peek w).2 == gen (gen (gen []))",
    "with a marker in front": W + PEEK + "let x = amb A (factor 2 in B) in peek (x :: w)",
    "a short literal": PEEK + "peek (amb [A, B] (factor 2 in [B]) [])",
    "a long literal": PEEK + f"peek {LONG}",
}
NESTED = {
    "pairs": ("List (Letter, Bool)", "(a, b) :: r => amb ((a, b) :: r) (factor 2 in f r)", [("A", True), ("B", False)]),
    "lists": ("List (List Letter)", "(a :: s) :: r => amb ((a :: s) :: r) (factor 2 in f r)", [["A"], ["B", "A"], []]),
}
LEFT_ALONE = {
    "another element": W + "case w of [] => False | a :: more => (amb a B :: more) == [B, B, A]",
    "a weighted element": W + "case w of [] => False | a :: more => ((factor 2 in a) :: more) == [A, B, A]",
    "swapped": W + "case w of a :: b :: r => (b :: a :: r) == [B, A, A] | _ => False",
    "another branch's constructor": W + "case w of A :: r => (B :: r) == [B, B, A] | _ => False",
    "a list with choices in it": "case [amb A (factor 2 in B)] of [] => False | a :: more => (a :: more) == [a]",
    "a list with weights in it": W + "case amb w [factor 2 in A] of [] => False | a :: more => (a :: more) == [A]",
}


def check(text, externs):
    given = Given(linear(text).interface, **externs)
    expected = Runs(affine(text), given, depth=24).weights()
    assert expected
    assert given.solve(grammar(next(mufree_programs(text)))).result() == pytest.approx(expected)


@pytest.mark.parametrize("name", REREAD)
def test_what_is_put_back_is_read_again(name):
    program = linear(LIST + REREAD[name])
    assert lower.rereadable_types(program)
    assert all(step.method == "D" for step in next(lower.orders(program)).steps if step.inputs)
    check(LIST + REREAD[name], WORDS)


@pytest.mark.parametrize("name", NESTED)
def test_structured_elements(name):
    type, branch, value = NESTED[name]
    text = f"{LIST}extern w : {type}\ndefine f xs = case xs of {branch} | r => r\nf w"
    assert lower.rereadable_types(linear(text))
    check(text, {"w": value})


def test_a_tree():
    text = f"""{LIST}data T = Leaf Letter | Fork T T
extern t : T
define f t = case t of Fork (Leaf a) r => amb (Fork (Leaf a) r) (factor 2 in f r) | Fork l _ => f l | t => t
f t"""
    assert lower.rereadable_types(linear(text))
    check(text, {"t": ("Fork", ("Leaf", "A"), ("Fork", ("Fork", ("Leaf", "B"), ("Leaf", "A")), ("Leaf", "B")))})


@pytest.mark.parametrize("name", LEFT_ALONE)
def test_anything_else_is_a_new_value(name):
    assert not lower.rereadable_types(linear(LIST + LEFT_ALONE[name]))
    check(LIST + LEFT_ALONE[name], WORDS)


def test_alignment_has_the_usual_cost_and_its_spans():
    model = perplc.compile(LIST + ALIGN, backend="numpy")
    assert "time: n·m\n" in model.explain()
    assert "memory: n + m\n" in model.explain()
    best = model.best(v="A B", w="B")
    assert [(call.name, call.span) for _, call in walk(best.calls)] == [
        ("align", (0, 2)),
        ("align", (1, 2)),
        ("align", (1, 2)),
        ("rest", (1, 2)),
        ("rest", (2, 2)),
    ]
    assert best.weight == pytest.approx(70)


def test_a_type_can_still_be_refunctionalized_on_request():
    compilation = Compilation(LIST + SKIP + "skip w", options=Options(forced={"List": "R"}))
    assert {step.method for step in compilation.order.steps} == {"R"}


def test_scores_are_weighed_once_or_refused():
    compilation = Compilation(LIST + "extern v : List Letter\n" + SKIP + "(skip w, v == [A])")
    assert compilation.reading_once(["v"]) is compilation
    assert not lower.rereadable_types(compilation.reading_once(["w"]).linear)

    model, scores = perplc.compile(LIST + SKIP + "skip w", backend="numpy"), [[2.0, 3.0], [5.0, 7.0], [11.0, 13.0]]
    lists = list(itertools.product(range(2), repeat=3))
    weights = [math.prod(map(getitem, scores, each)) * model(w=np.array(each)).weight(True) for each in lists]
    assert model(w=perplc.Scores(scores)).weight(True) == pytest.approx(sum(weights))
    assert sum(weights)

    with pytest.raises(
        CompileError, match="puts back what it has read, so it cannot take scores or a lattice for `v` and `w`"
    ):
        perplc.compile(LIST + ALIGN, backend="numpy")(v=perplc.Scores(scores), w=perplc.Scores(scores))
