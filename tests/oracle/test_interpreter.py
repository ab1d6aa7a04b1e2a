"""The interpreter itself, against answers that were worked out without it."""

import math
import re
from fractions import Fraction

import pytest

from oracle.interpreter import FALSE, TRUE, UNIT, Interpreter, OutOfSteps
from perplc import syntax
from perplc.support.deep import run_deep


def interpreter(source, **options):
    return Interpreter(syntax.parse(source, "test"), **options)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("let f = factor 2 in \\x. factor 3 in x in ()", {UNIT: 2}),
        ("let xs = [amb () (), factor 3 in ()] in ()", {UNIT: 6}),
        ("let m = <factor 2 in True, factor 3 in False> in let <_, x> = m in x", {FALSE: 3}),
        ("define g x y = factor 5 in x; let f = g (factor 2 in ()) in ()", {UNIT: 2}),
        ("define coin = amb True False; coin == coin", {TRUE: 2, FALSE: 2}),
        ("let coin = amb True False in coin == coin", {TRUE: 2}),
        ("factor Infinity in factor 0 in ()", {}),
        ("case [1, 2] of [] => 0 | [_] => 1 | x :: y :: _ => x + y", {3: 1}),
        (
            "let k = uniform (-1) 3 in factor k * k in (div k 2, k < 1)",
            {("", -1, TRUE): 0.25, ("", 0, FALSE): 0.25, ("", 1, FALSE): 1},
        ),
        ("let k = range 0 3 in factor 2 / k in observe k > 0 in mod 5 k", {0: 2, 1: 1}),
    ],
)
def test_a_program_that_ends_is_exact_in_one_round(source, expected):
    machine = interpreter(source)
    assert machine.next_round() == expected
    assert not machine.was_cut and not machine.was_cyclic


def test_rounds_rise_to_the_least_solution():
    machine = interpreter("define z = amb (factor 2/3 in let () = z in z) (factor 1/3 in ()); z")
    bounds = [machine.next_round()[UNIT] for _ in range(100)]
    assert bounds == sorted(bounds) and bounds[0] == 1 / 3 and bounds[-1] == pytest.approx(0.5, rel=1e-14)
    assert machine.is_steady()


def test_a_large_value_is_cut_off():
    machine = interpreter("define count n = amb n (factor 1/2 in count (Succ n)); even (count 0)", largest=2)
    assert machine.next_round() == {TRUE: 1.25, FALSE: 0.5}
    assert machine.was_cut


def test_the_reference_programs(shared):
    """Every total is a lower bound, and is the expected one whenever the interpreter says that it is exact."""
    exact = 0
    for path in sorted([*shared.glob("conformance/*/*.ppl"), *shared.glob("indexed/conformance/*.ppl")]):
        text = path.read_text(encoding="utf-8")
        weights = re.findall(r"^-- expect: .* = (\S+)$", text, re.MULTILINE)
        if not weights:
            continue
        total = sum(math.inf if weight == "inf" else float(Fraction(weight)) for weight in weights)
        machine = interpreter(text)
        try:
            found = sum(run_deep(machine.next_round).values())
        except OutOfSteps:
            continue
        assert found <= total * (1 + 1e-7), path.name
        if not machine.was_cut and not machine.was_cyclic:
            assert found == pytest.approx(total, rel=1e-7), path.name
            exact += 1
    assert exact >= 25
