"""`Int` and `Fin`: how they are read, what type a numeral gets, and the errors."""

import re

import numpy as np
import pytest

import perplc
from perplc.pipeline import Compilation
from perplc_ir import fgg
from source_programs import rejection, weights


def compiled(text):
    return perplc.compile(text, backend="numpy")


PICK = "define pick options other = let <x, _> = options in x && other\n"

MEANINGS = {
    "(-3, 2 - -3, -2 * 4, - div 7 2, div (-7) 2, mod 7 (-2))": {(-3, 5, -8, -3, -4, -1): 1},
    "amb (div 1 0) (let k = range 0 2 in mod 5 k)": {0: 1},
    "let i = range 0 3 in (i<1, i<=1, i>1, i>=1)": {
        (True, True, False, False): 1,
        (False, True, False, True): 1,
        (False, False, True, True): 1,
    },
    "let i = range 0 4 in if i < 3 && i > 1 then i else fail": {2: 1},
    "let i = range 0 2 in (i < 1, i > -1)": {(True, True): 1, (False, True): 1},
    "let i = range 0 2 in let <x, _> = <i > 0, i < 1> in x": {False: 1, True: 1},
    PICK + "let i = range 0 2 in (pick <i < 1, False> True, pick < i == 1 , False > (i >= 0))": {
        (True, False): 1,
        (False, True): 1,
    },
    r"let f = \m b. let <x> = m in x && b in f < True && True > True": {True: 1},
    r"let f = \m. let <x, _>= m in x in f <True, False>== True": {True: 1},
    "define inc x = x + 1\n(inc (-5), Succ (inc 2))": {(-4, 4): 1},
    "define total xs = case xs of [] => 0 | x :: more => x + total more\ntotal [1, -5, 2]": {-2: 1},
    "define size = 2 * 3\nlet less = size - 8 in factor size in range less (-1)": {-2: 6},
    "let k = range 1 3 in let p = k / 4 in factor p * p in observe bernoulli p in k": {1: 1 / 64, 2: 1 / 8},
    "define die = range 1 3\ndefine share = 1 / die\nfactor share in factor share in ()": {(): 2.25},
    "let k = range 0 3 in bernoulli k / 2": {True: 1.5, False: 1.5},
    r"let from = range 1 in let pick = uniform in (from 2, pick 0 2)": {(1, 0): 0.5, (1, 1): 0.5},
    "case range (-1) 3 of\n  -1 => 10\n  0 => 20\n  k => k * k": {10: 1, 20: 1, 1: 1, 4: 1},
    "case range 0 14 of " + "".join(f"{k} => 0 | " for k in (1, 2, 3, 4, 5, 6, 7, 9, 11, 12)) + "k => k + 1": {
        0: 10,
        1: 1,
        9: 1,
        11: 1,
        14: 1,
    },
    "let i = range 0 3 in Just (i, True) == Just (1, i > 0)": {True: 1, False: 2},
    "let i = range 0 3 in i == 1 == 2 - i": {True: 1, False: 2},
    "[range 0 2, -1] == [1, -1]": {True: 1, False: 1},
    "count (-1) [" + "-1, 5, " * 10 + "]": {10: 1},
    "elem (range 2 9) [" + ", ".join(map(str, range(0, 60, 3))) + "]": {True: 2, False: 5},
    "define upto (i: Int) = if i == 3 then [] else amb (i :: upto (i + 1)) (factor 2 in [])\nupto 1": {
        (): 2,
        (1,): 2,
        (1, 2): 1,
    },
    "let i = range (-2) 1 in (min i (-1), max i (-1), abs i, Succ (max 2 3))": {
        (-2, -1, 2, 4): 1,
        (-1, -1, 1, 4): 1,
        (-1, 0, 0, 4): 1,
    },
    "define clamp x = max 1 (min x 3)\n(clamp (-5), pred (clamp 7))": {(1, 2): 1},
    "data Unused = Unused\ndefine p = 1\n-3": {-3: 1},
    "define p = 1\n-0.5\nfactor p in ()": {(): 0.5},
    "9223372036854775807 - 7": {9223372036854775800: 1},
}


@pytest.mark.parametrize("text", MEANINGS)
def test_meaning(text):
    assert weights(text) == pytest.approx(MEANINGS[text])


REJECTED = {
    "define square n = n + n\nsquare 2": r"1:23: .*`n` is used twice.*make it an `Int`",
    "Succ (1 - 2)": "expected `Nat`, but found `Int`",
    "define one : a -> a = \\x. x + 1\n()": "must work for every type",
    "1 < 2 < 3": "join several with `&&`",
    "case range 0 3 of 0 => () | 2 => ()": "no branch for `1`, `3`",
    "9223372036854775808 - 1": "overflows the 64 bits",
    "let half = 1 / 2 in range 0 half": "`half` is a weight, not a value",
    "let k = range 0 3 in factor k * Infinity in ()": "`Infinity` cannot be part",
    "let k = range 0 3 in factor k / 0 in ()": "divides by zero",
    "len [True]": "needs the name of a list input",
    "extern n : Nat\nlen n": "`n` is a `Nat`",
    "extern w : List (List Bool)\nat w 0": "those of `w` are recursive",
    "extern t : Int -> Bool\nt 0": "write `Fin n`",
    "extern w : List (Fin 3)\n()": "`w` is an input",
    "define f (i: Fin 3) = i\n()": "only in the type of an extern",
    "data Move = Go (Fin 3)\n()": "only in the type of an extern",
    "extern t : Fin n\n()": "`n` is not one",
    "extern w : List Bool\nextern t : Fin w\n()": r"write `Fin \(len w\)`",
    "extern n : Int\nextern t : Fin (n + n)\n()": "plus or minus a numeral",
    "extern t : Fin (1 - 2)\n()": "cannot be negative",
    "extern t : 3\n()": "a number is not a type",
}


@pytest.mark.parametrize("text", REJECTED)
def test_rejected(text):
    assert re.search(REJECTED[text], str(rejection(text)), re.DOTALL)


def test_constants_that_overflow_are_located():
    with pytest.raises(perplc.CompileError, match=r":2:1: error: .*overflows the 64 bits"):
        compiled("let big = 4611686018427387904 in let k = range 0 2 in\nk * big * 2")


def test_inputs_hold_ints_and_are_read_by_index():
    model = compiled(
        "data Row = Done | More (Int, Bool) Row\nextern row : Row\nextern shift : (Int, Bool)\n"
        "let (k, flag) = at row (range (-1) (len row + 1)) in observe flag == shift.2 in k + shift.1"
    )
    row = [(-4, True), (7, False), (2, True)]
    assert dict(model(row=row, shift=(10, True)).items()) == {6: 1, 12: 1}


def test_fin_can_be_a_result_a_field_or_behind_an_alias():
    model = compiled(
        "extern n : Int\ntype Place = Fin n\nextern first : Place\nextern next : (Place, Bool) -> Maybe Place\n"
        "case next (first + 1, True) of Nothing => -1 | Just k => k"
    )
    table = {((1, True), "Nothing"): 2, ((1, True), ("Just", 1)): 3, ((1, False), ("Just", 0)): 5}
    assert dict(model.bind(n=2, first=np.array([1.0, 7.0]), next=table)().items()) == pytest.approx({-1: 2, 1: 3})


def test_a_condition_gives_plain_constraints():
    text = "extern n : Int\nlet i = range 0 9 in observe not (i < 2 || 2 * (i + 1) > n) && (i == 3 || i == 4) in i"
    rules = Compilation(text).fgg.rules
    assert len(rules) == 2
    assert {type(edge.label) for rule in rules for edge in rule.edges} == {fgg.Linear, fgg.Length}
    assert [[binder.name for _, binder in rule.binders] for rule in rules] == [["i", ""]] * 2


@pytest.mark.parametrize("step", ["observe i == {k} || j != {k} in ", "if i == {k} && j == {k} then () else "])
def test_conditions_do_not_multiply_the_rules(step):
    def rules(count):
        steps = "".join(step.format(k=k) for k in range(count))
        return len(Compilation(f"let i = range 0 99 in let j = range 0 99 in {steps} ()").fgg.rules)

    assert rules(80) - rules(40) < 10 * 40
