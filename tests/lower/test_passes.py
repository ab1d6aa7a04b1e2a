"""The shape of what each lowering pass gives, and what it rejects."""

import itertools
import math

import pytest

from lowering import LIST, first_grammar, grammar_of, linear, mufree_programs
from perplc import lower
from perplc.support.diagnostics import CompileError
from perplc_ir import core, core_show, fgg
from perplc_ir.core_walk import all_terms, bodies

GEN = "define gen rest = amb (factor 0.1 in gen (gen rest)) (factor 0.9 in Cons A rest);\n"
PARSER = LIST + "extern w : List Letter;\n" + GEN
ODD = (
    "define sample = amb (factor 0.5 in Succ sample) Zero;\n"
    "define odd n = case n of Zero -> False | Succ m -> odd m == False;\n"
)
TWO_STACKS = """\
data Stack = Empty | Push Bool Stack;
define run left right = amb
  (run (Push True left) (Push False right))
  (case left of
    | Empty -> ()
    | Push x left -> case right of Empty -> () | Push y right -> run left right);
run Empty Empty
"""


def methods(text, forced=None):
    return [{step.instance: step.method for step in order.steps} for order in lower.orders(linear(text), forced)]


def rejection(text, forced=None):
    with pytest.raises(CompileError) as caught:
        methods(text, forced)
    return str(caught.value.with_sources({"test.ppl": text})) + "\n"


def generated(text):
    return sorted(name.partition("[")[0] for name, each in linear(text).definitions.items() if not each.source)


def test_dumps(golden):
    text = PARSER + "if gen Nil == w then () else fail"
    mufree = next(mufree_programs(text))
    golden("lower/parser.linear", core_show.show(linear(text)))
    golden("lower/parser.mufree", core_show.show(mufree))
    golden("lower/parser.fgg", fgg.show(grammar_of(mufree)))


def test_a_failing_branch_has_no_discard():
    assert generated(ODD + "case sample of Zero -> True | Succ m -> let b = (True, fail : ()) in False") == []
    assert generated(ODD + "define no = factor 0 in True; case sample of Zero -> True | Succ m -> no") == []
    assert generated(ODD + "case sample of Zero -> True | Succ m -> False") == ["discard"]


def test_a_comparison_that_must_hold_has_no_discard():
    assert generated(PARSER + "if gen Nil == w then () else fail") == ["match", "read"]
    assert generated(PARSER + "gen Nil == w") == ["discard", "discard", "equal", "read"]


def test_only_a_dropped_function_type_gets_a_discard_component():
    program = linear(LIST + r"let f = \b : Bool. b in let g = \x : Letter. x in g A")
    menus = [term.type for term in all_terms(bodies(program)) if isinstance(term, core.AdditiveTuple)]
    assert list(map(core_show.show_type, menus)) == ["<Bool -> Bool, ()>"]


@pytest.mark.parametrize("test", ["gen Nil == w", "w == gen Nil"])
def test_the_generated_operand_has_one_method_whichever_side_it_is_on(test):
    mufree = next(mufree_programs(PARSER + f"if {test} then () else fail"))
    (name,) = [name for name, folded in mufree.folded.items() if not folded.defunctionalized]
    (methods,) = mufree.datatypes[name].constructors[0].fields
    assert len(methods.components) == 1


def test_only_a_long_literal_is_a_known_input():
    assert linear(ODD + "odd 5").interface.inputs == ()
    (known,) = linear(ODD + "(odd 20000, odd 20000)").interface.inputs
    assert known.known == (*((1, position + 1) for position in range(20000)), (0,))


def test_literals_share_their_ends():
    mufree = next(mufree_programs(ODD + "odd (amb 3 5 4)"))
    assert max(len(mufree.datatypes[name].constructors) for name in mufree.folded) == 6


def test_every_legal_order_comes_once_and_defunctionalizing_first():
    found = [
        tuple(method for _, method in sorted(order.items()))
        for order in methods(ODD + "(odd sample, odd sample, odd 3)")
    ]
    assert sorted(found) == list(itertools.product("DR", repeat=len(found[0])))
    assert [order.count("R") for order in found] == sorted(order.count("R") for order in found)


def test_a_type_that_captures_itself_is_refunctionalized():
    (order,) = lower.orders(linear(PARSER + "gen Nil == w"))
    assert [(step.untagged, step.method, step.inputs) for step in order.steps] == [
        ("List Letter", "D", ("w",)),
        ("List Letter", "R", ()),
    ]
    assert "input `w`" in order.describe()[0]
    assert "built on lines 4, 5" in order.describe()[1]


def test_forcing_a_method():
    (instance,) = methods(ODD + "odd sample")[0]
    assert (
        methods(ODD + "odd sample", {instance: "R"}) == methods(ODD + "odd sample", {"Nat": "R"}) == [{instance: "R"}]
    )
    assert "no recursive type `Tree`" in rejection(ODD + "odd sample", {"Tree": "D"})
    assert "part of the result" in rejection("amb 1 2", {"Nat": "R"})


def test_rejections(golden, monkeypatch):
    monkeypatch.setenv("PERPLC_LIMIT_LISTING_STEPS", "5000")
    golden("lower/two_stacks.txt", rejection(TWO_STACKS))
    golden("lower/endless_result.txt", rejection(LIST + GEN + "gen Nil"))
    golden("lower/forced.txt", rejection(PARSER + "gen Nil == w", {"List": "D"}))


def test_a_literal_grammar_is_one_nonterminal_with_rules_of_one_shape():
    symbols = [f"N{k}" for k in range(20)]
    branches = [
        f"| {x} -> amb (Cons A rest) " + " ".join(f"(factor 0.5 in gen {y} (gen {x} rest))" for y in symbols)
        for x in symbols
    ]
    grammar = first_grammar(
        f"{LIST} data N = {' | '.join(symbols)}; extern w : List Letter;"
        f"define gen x rest = case x of {' '.join(branches)}; gen N0 Nil == w"
    )
    (gen,) = [name for name, each in grammar.nonterminals.items() if each.definition == "gen"]
    binary = [rule for rule in grammar.rules if rule.lhs == gen and len(rule.edges) == 2]
    assert len(binary) == 400
    assert len({(rule.arguments[1:], *(edge.arguments[1:] for edge in rule.edges)) for rule in binary}) == 1


@pytest.mark.parametrize(
    "body",
    [
        "".join(f"let x{k} = coin in " for k in range(60)) + "amb " + " ".join(f"x{k}" for k in range(60)),
        "if coin then True else " * 60 + "False",
        "(" + ", ".join(["amb coin coin"] * 60) + ")",
    ],
    ids=["long prefix", "long chain", "many choices"],
)
def test_the_grammar_is_linear_in_the_program(body):
    grammar = first_grammar("define coin = amb True False;" + body)
    assert sum(1 + len(rule.edges) for rule in grammar.rules) < 8 * 60


def test_weights_along_a_path_multiply_exactly():
    (rule,) = first_grammar("factor 0.1 in factor 30 in ()").rules
    assert rule.weight == 3
    (rule,) = first_grammar("factor 1e300 in factor 1e300 in factor Infinity in ()").rules
    assert rule.weight == math.inf
