"""Which programs have a type, and the core that they become."""

import re
from fractions import Fraction
from pathlib import Path

import pytest

from perplc_ir import core, core_show
from perplc_ir.core_walk import all_terms, bodies
from source_programs import elaborated, rejection

ACCEPTED = [
    "data T a b = L | N (T b a); case (N L : T Bool ()) of L -> () | N _ -> ()",
    "data T a b = L a | N (T Bool b); case N (L True) of L () => () | N _ => ()",
    "data R = E | R (Maybe R); R Nothing == E",
    "data P a = P; let p = (P : P (Nat -> Nat)) in (p, p == p)",
    "data P a = P; data R = R (P R); let r = R P in (r, r)",
    "data P a = P; extern e : P Nat; define f (_: P a) (x: a) : a = x; (f e 1, f e 2)",
    "data T Bool' Bool' = T Bool'; (T () : T Nat ())",
    "data T Nat = T Nat; let t = T True in (t, t)",
    "define _ = True; define _ = (); let _ = () in let (_, _) = (1, 2) in ()",
    "let f = \\x. x in <f True, f False>.1",
    "let f = \\x. x in if amb True False then f True else amb (f False) (f True)",
    "define eq a b = a == b; (eq 1 2, eq [()] [], eq True True)",
    "define eq : a -> a -> Bool = \\a b. a == b; eq 1 2",
    "define lonely x = x == fail; lonely [1]",
    "define f : a -> a = \\x. g x; define g : b -> b = \\y. f y; (f (), g True)",
    "define f x = let y = fail in g x y; define g x y = f x; (f () : Bool)",
    "(\\x : a. x) True",
    "define first (p: () & ()) = p.1; ()",
    "(\\p. p.2) <(), True>",
    "fail",
    "Nothing",
    "fix x. (fix y. amb x y ())",
    "let b = True in fix f. if b then fix g. amb f g else ()",
    "data List a = Empty | More a (List a); (More () Empty, [()])",
    "extern f : Bool -> Bool -> (); let g = f True in g False",
]

REJECTED = {
    "data T a b = L | N (T (a, a) b); ()": "keep changing",
    "data T a = A (T Bool) | B (T ()); ()": "keep changing",
    "data T f = T (f Bool); ()": "cannot take arguments",
    "data T = T List; ()": "takes 1 argument",
    "data T = T a; ()": "no type called `a`",
    "extern e : a; ()": "no type called `a`",
    "data Nat = N; ()": "built in",
    "define True = (); ()": "built in",
    "data T; extern data T; ()": "declared twice",
    "extern f : (); define f = (); ()": "declared twice",
    "type A = B; type B = (A, A); ()": "in terms of itself",
    "let _ = () in _": "cannot be read",
    "let f = \\x. x in (f True, f ())": "expected `Bool`",
    "define f : a -> b = \\x. x; ()": "every type",
    "define f (x: a) : Bool = x; ()": "every type",
    "define f x = x == [x]; ()": "infinite type",
    "define unused = True True; ()": "takes no arguments",
    "define eq a b = a == b; eq not not": "`eq` compares",
    "define twice x = (x, x); define f y = twice y; f 1": "`f` copies",
    "data S = S (() -> S); fail == (fail : S)": "cannot be compared",
    "data T a = L | N (T Bool); let t = (L : T ()) in (t, t)": "used twice",
    "let n = 1 in let f = \\_. n in n": "used twice",
    "let n = 1 in case n of 0 => 0 | _ => n": "used twice",
    "let n = 1 in n == n": "used twice",
    "let n = 1 in fix x. n": "captures `n`",
    "define f y = fix x. y; f 1": "`f` copies",
    "extern f : Nat -> Bool; ()": "is a function",
    "extern f : (Bool -> Bool) -> Bool; ()": "cannot take or give",
    "let <a, b> = <(), ()> in a": "exactly one",
    "let <a, _> = <(), (), ()> in a": "expected",
    "((), ()).3": "no component 3",
    "<()>.0": "numbered",
    "let Just x = Just () in x": "`Nothing`",
    "case 1 of 0 => () | 1 => ()": r"`Succ \(Succ _\)`",
    "case [1] of [] => () | [0] => () | _ :: _ :: _ => ()": r"`Cons \(Succ _\) Nil`",
    "case Just True of Just True -> () | Nothing -> ()": "`Just False`",
    "case True of Tru -> () | False -> ()": "did you mean `True`",
    "factor 1/0 in ()": "divides by zero",
    "factor 1/3 - 1/2 in ()": "negative",
    "factor Infinity - Infinity in ()": "no answer",
    "factor 1e99999999999 in ()": "digits",
    "bernoulli 1.5": "more than 1",
    "let b = True in factor b in ()": "constant",
    "define p = 1 - p; factor p in ()": "in terms of itself",
    "define p = 0.5; p": "is a weight",
    "2.5": "is a weight",
    "4 / 2": "works on weights",
}


@pytest.mark.parametrize("text", ACCEPTED)
def test_accepted(text):
    assert isinstance(elaborated(text), core.Program)


@pytest.mark.parametrize("text", REJECTED)
def test_rejected(text):
    fault = rejection(text)
    assert re.search(REJECTED[text], str(fault))
    assert len(fault.diagnostics) == 1


def nodes(text, kind):
    return [term for term in all_terms(bodies(elaborated(text))) if isinstance(term, kind)]


@pytest.mark.parametrize(
    ("text", "weight"),
    [
        ("0.7 + 0.2 + 0.1", 1),
        ("1 - 1/3 * 2", Fraction(1, 3)),
        ("25E-2", Fraction(1, 4)),
        ("0x1F + 0o17 + 007", 53),
        ("(1 - 2) * (1 - 3)", 2),
        ("half * three", Fraction(3, 2)),
        ("0 * Infinity + 1 / Infinity", 0),
        ("2 * Infinity", float("inf")),
        ("0e99999999999", 0),
    ],
)
def test_weights_are_exact(text, weight):
    (factor,) = nodes(f"define half = 1/2; define three = 3; factor {text} in ()", core.Factor)
    assert factor.weight == weight


def test_the_operands_of_equality_keep_their_own_tags():
    for text in ("[()] == []", "define eq a b = a == b; eq [()] []", "define eq (a: t) (b: t) = a == b; eq 1 2"):
        (test,) = nodes(text, core.Equal)
        assert test.operands[0].type != test.operands[1].type


def test_a_global_is_copied_for_each_type_and_tag_that_is_reached():
    program = elaborated("define same x = x; define unused = same (); (same True, same False, same 1, same 2)")
    assert [definition.source for definition in program.definitions.values()] == ["same"] * 3


def test_only_the_preludes_definitions_that_are_used_appear():
    program = elaborated("not True")
    assert [(name, each.hidden) for name, each in program.definitions.items()] == [("not", True)]
    assert set(program.datatypes) == {"Bool"}


def test_a_datatype_is_recursive_if_it_contains_that_very_instance():
    text = "data Box a = Box a; data R = E | R (Box R); (Box (Box ()), case R (Box E) of E => () | R _ => ())"
    program = elaborated(text)
    types = {part for each in program.datatypes.values() for case in each.constructors for part in case.fields}
    recursive = {program.datatypes[part.name].untagged for part in types if isinstance(part, core.Recursive)}
    assert recursive == {"R", "Box R"}


def test_nested_patterns_become_the_cases_that_one_would_write():
    header = "extern w : List Bool; extern v : List Bool\n"
    nested = "case (w, v) of ([], _) => 0 | (True :: _, []) => 1 | (True :: _, _ :: _) => 2 | (False :: _, _) => 3"
    by_hand = """let a = w in let b = v in case a of Nil -> 0 | Cons x _ -> case x of
        False -> 3 | True -> case b of Nil -> 1 | Cons _ _ -> 2"""
    shapes = [[type(term) for term in nodes(header + text, object)] for text in (nested, by_hand)]
    assert shapes[0] == shapes[1]


def test_a_value_that_some_branch_wants_whole_is_tested_last():
    text = (
        "define f xs b = case (xs, b) of ([], True) => 0 | (_ :: _, True) => 1 | (ys, False) => f ys True; f [()] False"
    )
    assert not nodes(text, core.Fold)
    assert len(nodes(text, core.Unfold)) == 1


def test_golden_core(golden):
    text = (Path(__file__).parents[2] / "examples" / "pda.ppl").read_text()
    golden("language/pda.affine", core_show.show(elaborated(text)))
