"""Lowering keeps a program's meaning, under every order: the FGG's weights are those of running the source."""

import contextlib
import re
from fractions import Fraction

import pytest

from brute_force import BruteForce
from lowering import LIST, Given, Runs, affine, grammar_of, linear, mufree_programs
from perplc.support.diagnostics import CompileError
from perplc_ir.domains import Product, domain_size
from random_programs import EXTERNS, random_program

SHORT = "define short = amb (factor 2 in Nil) (factor 3 in Cons (amb A B) (amb Nil (factor 5 in Cons A Nil)));\n"
TREE = "data Tree = Leaf Letter | Fork Tree Bool Tree;\n"
LONG = "(Cons A " * 7 + "(Cons B " * 7 + "Nil" + ")" * 14
LETS = "".join(f"let x{k} = coin in " for k in range(6))
ONTO = "define onto done xs = case xs of Nil -> done | Cons x more -> onto (Cons x done) more;\n"
COIN = "define coin = amb (factor 2 in True) (factor 3 in False);\n"

PROGRAMS = {
    "dropped list": SHORT + "let xs = short in ()",
    "dropped in one branch": SHORT + "let xs = short in if amb True False then xs == Nil else False",
    "dropped inside data": SHORT + "data Box a = None | Box a Bool; let b = amb None (Box (short, 2) True) in ()",
    "dropped closure of a closure": SHORT
    + r"let xs = short in let f = \b. factor 7 in xs == b in let g = \u : (). f Nil in amb True (g ())",
    "dropped additive tuple": SHORT
    + "let xs = short in let m = <factor 7 in xs == Nil, fail : ()> in amb True (let <b, _> = m in b)",
    "list of functions": r"let fs = Cons (\b. factor 2 in b) (Cons (factor 3 in \b. b == False) Nil) in "
    "case fs of Nil -> False | Cons f rest -> f True",
    "function in a recursive type": r"data Lazy = End | More (() -> Lazy); "
    r"define n = amb End (More (\u. factor 2 in amb End (More (\v. factor 9 in End)))); "
    "case n of End -> False | More k -> (case k () of End -> False | More j -> True)",
    "never unfolded": "define grow xs = amb (Cons A xs) xs; if True then () else (let y = grow Nil in fail)",
    "never folded": "define f xs : List Letter -> Bool = case xs of Nil -> True | Cons _ _ -> False; amb True (f fail)",
    "equal lists": SHORT + "short == short",
    "three equal lists": SHORT + "short == short == short",
    "lists that must be equal": SHORT + "if short == short == short then A else fail",
    "equal trees": TREE + "define t = amb (Leaf A) (factor 2 in Fork (Leaf (amb A B)) (amb True False) (Leaf B));"
    "t == t",
    "equal wrappers": SHORT
    + "data Two a = One a | Two Bool a a; define t = amb (One short) (Two True short Nil); t == t",
    "equal but for unused parameters": "data P a = P | Q; define p xs : List Letter -> P (List Letter) = amb P Q; "
    "p Nil == p Nil",
    "long literal": f"define same xs = case xs of Nil -> Nil | Cons x r -> Cons x (same r);"
    f"same {LONG} == amb {LONG} Nil",
    "long literal in a tuple": f"let (b, xs, n) = (True, {LONG}, 3) in (b, xs == {LONG}, n == 3)",
    "long numeral": "define two n = case n of Zero -> Zero | Succ m -> Succ (Succ (two m));(two 7 == 13, two 7 == 14)",
    "long literal as the result": f"amb {LONG} (factor 2 in Nil)",
    "recursive parts in the result": SHORT + "data Maybe a = Nothing | Just a; (amb Nothing (Just short), Cons 2 Nil)",
    "reversed literal as the result": ONTO + f"onto Nil {LONG}",
    "reversed choice as the result": ONTO
    + SHORT
    + r"let f = \xs. <onto (Cons B Nil) xs> in let <r> = f short in (r, 2)",
    "choice after a long prefix": COIN + LETS + "if x0 then amb x1 x2 x3 x4 else if x5 then x1 else x2",
    "few choices after a long prefix": COIN + LETS + "if x0 then (x1, x2, x3) else (x4, x5, x0)",
    "long scrutinee": COIN
    + "data Five = V | W | X | Y | Z; define pick t = let (a, b) = t in if a then V else amb W X Y Z; "
    + "case pick (coin, ("
    + ", ".join(["()"] * 30)
    + ")) of V -> A | W -> B | X -> A | Y -> B | Z -> factor 3 in B",
    "known constructor": "let t = (A, True) in let (x, b) = t in "
    "(case x of A -> b | B -> fail, case x of B -> A | A -> B)",
    "failing global": "define no = fail; define never x = let y = no in x; amb (never 1 == 1) False",
}

WITH_INPUTS = {
    "list": ("extern w : List Letter;" + SHORT + "w == short", {"w": ["B", "A"]}),
    "empty list": ("extern w : List Letter;" + SHORT + "short == w", {"w": []}),
    "two mentions": ("extern w : List Letter; (w == w, case w of Nil -> A | Cons x _ -> x)", {"w": ["B", "A"]}),
    "two inputs in one type": (
        "extern v : List Letter; extern w : List Letter; amb v (factor 2 in w) == amb w (Cons A Nil)",
        {"v": ["A"], "w": ["B", "A"]},
    ),
    "natural": (
        "extern n : Nat; define odd m = case m of Zero -> False | Succ k -> factor 2 in odd k == False; odd n",
        {"n": 5},
    ),
    "tree": (
        TREE + "extern t : Tree; define last s = case s of Leaf x -> x"
        " | Fork l b r -> amb (last r) (if b then last l else fail);"
        "last t",
        {"t": ("Fork", ("Fork", ("Leaf", "A"), False, ("Leaf", "B")), True, ("Leaf", "A"))},
    ),
    "wrapper": (
        "data Maybe a = Nothing | Just a; extern p : (Bool, Maybe (List (Maybe Nat)));"
        "let (b, m) = p in (b, m == Just (Cons (Just (amb 1 2)) (Cons Nothing Nil)))",
        {"p": (True, ("Just", [("Just", 2), "Nothing"]))},
    ),
    "mutually recursive": (
        "data Rose = Node Letter (List Rose); extern t : Rose;"
        "define any r = case r of Node x kids -> amb x (among kids);"
        "define among rs = case rs of Nil -> fail | Cons r more -> amb (any r) (factor 2 in among more); any t",
        {"t": ("Node", "A", [("Node", "B", []), ("Node", "A", [("Node", "B", [])])])},
    ),
    "as the result": ("extern w : List Letter; case w of Nil -> Nil | Cons _ rest -> rest", {"w": ["A", "B", "B"]}),
    "open type and table": (
        "extern data S; extern next : S -> S; extern w : List S;"
        "define go s xs = case xs of Nil -> s | Cons x r -> if next s == x then go x r else fail;"
        "case w of Nil -> fail | Cons s r -> go s r",
        {"S": ["p", "q"], "next": {("p", "q"): 2.0, ("q", "q"): 3.0, ("q", "p"): 5.0}, "w": ["p", "q", "q", "p"]},
    ),
}


def grammars(text, sizes):
    """The first order's, and those of the next few that are small enough to write out."""
    for index, grammar in enumerate(map(grammar_of, mufree_programs(text))):
        datatypes, known = grammar.interface.datatypes, grammar.interface.inputs
        sizes |= {each.name: len(each.known) for each in known if each.known}
        entries = sum(domain_size(Product(each.domains), datatypes, sizes) for each in grammar.nonterminals.values())
        if not index or entries < 5000:
            yield grammar


def check(text, externs):
    given = Given(linear(text).interface, **externs)
    expected = Runs(affine(text), given, depth=24).weights()
    for grammar in grammars(text, {**given.types.sizes, **{name: len(rows) for name, rows in given.rows.items()}}):
        assert given.solve(grammar).result() == pytest.approx(expected)


@pytest.mark.parametrize("name", PROGRAMS)
def test_closed_program(name):
    check(LIST + PROGRAMS[name], {})


@pytest.mark.parametrize("name", WITH_INPUTS)
def test_program_with_inputs(name):
    text, externs = WITH_INPUTS[name]
    check(LIST + text, externs)


def test_random_programs():
    accepted = 0
    for seed in range(25):
        with contextlib.suppress(CompileError):
            check(random_program(seed), EXTERNS)
            accepted += 1
    assert accepted > 20


def test_reference_programs(shared):
    beyond_plain_iteration = re.compile(
        "long_literal|rare_exit|pcfg_critical|infinite_beside|reject_|result_|three_levels"
    )
    paths = [
        path for path in sorted(shared.glob("conformance/core/*.ppl")) if not beyond_plain_iteration.search(path.name)
    ]
    assert paths
    for path in paths:
        text = path.read_text(encoding="utf-8")
        lines = re.findall(r"^-- expect: (.*) = (\S+)$", text, re.MULTILINE)
        expected = {value: float(Fraction(weight) if "/" in weight else weight) for value, weight in lines}
        for grammar in grammars(text, {}):
            found = {value: weight for value, weight in BruteForce(grammar).result().items() if weight}
            assert found == pytest.approx(expected, rel=1e-7), path.name
