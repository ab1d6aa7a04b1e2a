"""Exact weights: rational constants, `Kernel.exact` and `--exact`."""

import json
import math
import random
from fractions import Fraction

import numpy as np
import pytest

import perplc
from perplc.cli.main import main
from perplc_runtime.exact.linear import least_rationals
from perplc_runtime.exact.rationals import weight_of
from systems import assert_close, monomials, solve

FAIR = """
define flip = amb (factor 0.3 in True) (factor 0.7 in False);
define fair = let x = flip in let y = flip in if x == y then fair else x;
amb fair (factor 1/3 in True)
"""

BRANCHING = """
define leaf = factor 1/2 in ();
define tree = amb leaf (factor 1/2 in let () = tree in tree);
tree
"""

PARSER = """
extern data Symbol;
data Word = A | B;
data List a = Nil | Cons a (List a);
data Rhs = Empty | Lexical Word | Unary Symbol | Binary Symbol Symbol;
extern rule : Symbol -> Rhs;
extern start : Symbol;
extern w : List Word;
define gen x rest = case rule x of
  | Empty -> rest | Lexical a -> Cons a rest | Unary y -> gen y rest | Binary y z -> gen y (gen z rest);
if gen start Nil == w then () else fail
"""

RULES = {("S", ("Binary", "S", "S")): 0.1, ("S", ("Unary", "S")): 0.3, ("S", ("Lexical", "A")): 0.6}


def loop(weights):
    return f"define loop = amb {' '.join(f'(factor {weight} in loop)' for weight in weights)} ();\nloop"


@pytest.mark.parametrize(
    ("weights", "total"),
    [
        (["0.7", "0.2", "0.1"], math.inf),
        (["1/3000"] * 3000, math.inf),
        (["0.999999999"], 1e9),
        (["1/2", "1/2 - 1e-30"], 1e30),
    ],
)
def test_constants_are_rational(weights, total):
    assert perplc.compile(loop(weights))().weight() == total


def test_constants_that_grow_too_long_go_over_to_floating_point():
    squares = "".join(f"define s{k + 1} = let () = s{k} in s{k};\n" for k in range(30))
    result = perplc.compile(f"define s0 = factor 1/3 in ();\n{squares}s30")()
    assert result.log_weight() == pytest.approx(-(2**30) * math.log(3), rel=1e-12)


def test_fractions():
    result = perplc.compile(FAIR).exact()
    assert result.items() == [(False, Fraction(1, 2)), (True, Fraction(5, 6))]
    assert (result.weight(), result[True]) == (Fraction(4, 3), Fraction(5, 6))
    assert result.log_weight(False) == pytest.approx(math.log(0.5))
    assert result.normalized().weight(False) == Fraction(3, 8)
    assert result.normalized().log_weight() == pytest.approx(0)
    assert repr(result) == "ExactResult({False: 1/2, True: 5/6})"


def test_infinity_beside_zero_and_a_fraction():
    text = """
    data T = A | B | C;
    define more = amb more ();
    define none = let () = more in none;
    amb (let () = more in A) (let () = none in B) (factor 1/7 in C)
    """
    result = perplc.compile(text.replace("\n    ", "\n")).exact()
    assert [result.weight(value) for value in "ABC"] == [math.inf, 0, Fraction(1, 7)]


def test_a_result_of_recursive_type():
    text = "data L = Nil | Cons Bool L;\nCons (amb (factor 1/3 in True) False) (factor 1/5 in Nil)"
    assert perplc.compile(text).exact().items() == [((False,), Fraction(1, 5)), ((True,), Fraction(1, 15))]


@pytest.mark.parametrize("n", [1, 2, 40])
def test_inputs_and_parameters_as_the_decimals_that_they_print_as(n):
    model = perplc.compile(PARSER).bind(rule=RULES, start="S")
    trees = math.comb(2 * n - 2, n - 1) // n
    assert model.exact(w=["A"] * n).weight() == trees * Fraction(1, 7) ** (n - 1) * Fraction(6, 7) ** n
    assert model.exact(w=["B"] * n).items() == []


def test_it_is_single_weights_that_must_be_linear():
    rules = {("S", ("Binary", "E", "S")): 0.5, ("S", ("Lexical", "A")): 1.0, ("E", "Empty"): 0.5}
    model = perplc.compile(PARSER).bind(rule=rules, start="S")
    assert model.exact(w=["A"]).weight() == Fraction(4, 3)
    with pytest.raises(perplc.PerplError, match="`gen` is not linear"):
        model.bind(rule=rules | {("E", ("Binary", "E", "E")): 0.1}).exact(w=["A"])


def test_dropping_a_random_tree_is_blamed_on_what_builds_it():
    text = "data T = Leaf | Fork T T;\ndefine tree = amb (factor 0.6 in Leaf) (factor 0.4 in Fork tree tree);\n"
    with pytest.raises(perplc.PerplError, match="values that `tree` builds is not linear"):
        perplc.compile(text + "case tree of Leaf -> True | Fork _ _ -> False").exact()


def test_too_many_digits(monkeypatch):
    monkeypatch.setenv("PERPLC_LIMIT_EXACT_DIGITS", "20")
    with pytest.raises(perplc.PerplError, match="more than 20 digits"):
        perplc.compile(PARSER).bind(rule=RULES, start="S").exact(w=["A"] * 30)


def test_random_linear_systems_agree_with_the_solver():
    for seed in range(100):
        pick = random.Random(seed)
        system = [
            (pick.randrange(8), Fraction(pick.randrange(6), 8), *pick.choices(range(8), k=pick.random() < 0.8))
            for _ in range(20)
        ]
        exact = monomials(system)._replace(mantissas=np.array([row[1] for row in system]))
        assert_close(solve(system), [*map(weight_of, least_rationals(exact, lambda numbers: None))], 1e-15)


def run(tmp_path, text, *flags):
    (tmp_path / "main.ppl").write_text(text)
    return main(["run", str(tmp_path / "main.ppl"), *flags])


def test_the_flag(tmp_path, capsys):
    assert run(tmp_path, FAIR, "--exact") == 0
    assert [line.split()[:2] for line in capsys.readouterr().out.splitlines()[1:]] == [
        ["False", "1/2"],
        ["True", "5/6"],
    ]
    assert run(tmp_path, "factor 1e-2500 in factor 1e-2500 in ()", "--exact", "--json") == 0
    (row,) = json.loads(capsys.readouterr().out)["weights"]
    assert (row["exact"], row["weight"]) == ("1/1" + "0" * 5000, 0)


def test_the_flag_names_a_definition_that_is_not_linear(tmp_path, capsys):
    assert run(tmp_path, BRANCHING, "--exact") == 1
    assert "main.ppl:3:8: error: the weights cannot be given as fractions, because `tree`" in capsys.readouterr().err
