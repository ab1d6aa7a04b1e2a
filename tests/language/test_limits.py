"""Long programs go through, flat; runaway ones are refused by a named limit."""

import functools
import operator
import sys
import threading

import pytest

from perplc.pipeline import Compilation, Options
from perplc.support.deep import run_deep
from perplc_ir import core
from perplc_runtime.support.errors import LimitError, PerplError
from source_programs import elaborated, weights


def chain(template, count):
    return "".join(template.format(i=i, j=i + 1) for i in range(count))


REFUSED = {
    "calls": ("nesting", "not (" * 11_000 + "True" + ")" * 11_000),
    "operators": ("nesting", "1 + " * 11_000 + "1"),
    "types": ("nesting", "fail : " + "() -> " * 11_000 + "()"),
    "pattern": ("nesting", "case 1 of 20000 => () | _ => ()"),
    "numeral": ("numeral", "1" * 30),
    "endless numeral": ("numeral", "1" * 100_000),
    "doubling lets": ("type_size", "let x0 = True in " + chain("let x{j} = (x{i}, x{i}) in ", 30) + "()"),
    "doubling globals": ("type_size", "define f0 x = (x, x);" + chain("define f{j} x = f{i} (f{i} x);", 30) + "()"),
    "doubling instances": ("type_size", "define f0 x = ();" + chain("define f{j} x = f{i} (x, x);", 30) + "f30 ()"),
    "doubling aliases": ("type_size", "type T0 = Bool;" + chain("type T{j} = (T{i}, T{i});", 30) + "()"),
    "doubling datatypes": ("type_size", "data T0 = A0;" + chain("data T{j} = A{j} T{i} T{i};", 30) + "fail : T30"),
    "doubling tags": ("type_size", "data T0 = A0 Nat;" + chain("data T{j} = A{j} T{i} T{i};", 30) + "()"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name):
    limit, text = REFUSED[name]
    with pytest.raises(LimitError, match=rf"^test.ppl:1:\d+: error: .*`{limit}`"):
        elaborated(text)


@pytest.mark.parametrize(
    ("limit", "text"),
    [
        ("source_size", "() -- " + "x" * 100),
        ("nesting", "not (" * 100 + "True" + ")" * 100),
        ("numeral", "100"),
        ("type_size", "(" + "(), " * 100 + "())"),
        ("instances", "define f0 x = x + 1;" + chain("define f{j} x = f{i} (f{i} x);", 7) + "f7 0"),
        ("program_size", "amb " + "() " * 100),
    ],
)
def test_the_user_sets_each_limit(limit, text, monkeypatch):
    monkeypatch.setenv(f"PERPLC_LIMIT_{limit.upper()}", "50")
    with pytest.raises(LimitError, match=f"^test.ppl:1:.*`{limit}`"):
        elaborated(text)
    monkeypatch.setenv(f"PERPLC_LIMIT_{limit.upper()}", "5000")
    elaborated(text)


def test_parentheses_are_not_nesting():
    assert isinstance(elaborated("(" * 50_000 + "True" + ")" * 50_000).main, core.Construct)


def test_nesting_up_to_the_limit_leaves_the_interpreter_as_it_was():
    before = sys.getrecursionlimit()
    assert isinstance(elaborated("not (" * 9_900 + "True" + ")" * 9_900).main, core.Call)
    assert sys.getrecursionlimit() == before


def test_chains_are_flat():
    steps = chain("let x{j} = not x{i} in factor 1/2 in observe x{j} in ", 4_000)
    assert len(elaborated(f"let x0 = True in {steps} ()").main.bindings) == 12_001


def test_many_definitions():
    assert len(elaborated(chain("define f{i} = f{j}\n", 4_000) + "define f4000 = ()\nf0").definitions) == 4_001


@pytest.mark.parametrize(
    "text", ["Cons () (" * 15_000 + "Nil" + ")" * 15_000, "() :: " * 15_000 + "[]"], ids=["nested", "infix"]
)
def test_literals_are_flat(text):
    assert len(elaborated(text).main.cases) == 30_001


def test_a_default_is_not_multiplied():
    """Each of these would be exponential if a shared branch were written out at every leaf."""
    names = [f"C{i}" for i in range(200)]
    data = f"data T = {' | '.join(names)}; extern t : T; extern m : Maybe Bool;"
    wide = elaborated(data + "case (t, t, t) of (C0, _, _) => 0 | (_, C0, _) => 1 | (_, _, C0) => 2 | _ => 3")
    deep = elaborated(data + "case m of Just True => () | _ => " * 40 + "()")
    assert not wide.definitions
    assert len(deep.definitions) < 40


def test_a_list_of_choices_is_not_nesting(monkeypatch):
    monkeypatch.setenv("PERPLC_LIMIT_NESTING", "100")
    assert elaborated("define c = amb True False\n[" + "c, " * 30_000 + "c] == []").definitions


def test_a_long_list_of_repeated_elements_is_compiled_once():
    def text(count):
        return "let a = bernoulli 1/4 in all [" + "a, factor 1.001 in not False, " * count + "bernoulli 1/2]"

    assert len(Compilation(text(500), options=Options(optimize=False)).fgg.rules) < 50
    assert weights(text(500)) == pytest.approx({True: 1.001**500 / 8, False: 1.001**500 * 7 / 8})
    with pytest.raises(PerplError, match="`f` is used twice in this list"):
        elaborated(r"let f = \x. x in [" + "f True, " * 1000 + "]")


def test_deep_values_can_be_compared_on_every_version_of_python():
    """Comparing tuples recurses in C, for which Python 3.12 and 3.13 have a limit of their own."""
    one, other = (functools.reduce(lambda inner, _: (inner,), range(20_000), ()) for _ in range(2))
    assert run_deep(operator.eq, one, other)


def test_a_stack_larger_than_the_system_allows_is_made_smaller(monkeypatch):
    real = threading.stack_size

    def as_on_windows(size=0):
        if size >= 1 << 28:
            raise ValueError(f"size not valid: {size} bytes")
        return real(size)

    def endless():
        return endless()

    monkeypatch.setattr(threading, "stack_size", as_on_windows)
    monkeypatch.setenv("PERPLC_LIMIT_NESTING", "1000000")
    assert isinstance(elaborated("not True").main, core.Call)
    with pytest.raises(LimitError, match="largest stack"):
        run_deep(endless)


def test_the_pieces_of_a_list_capture_what_they_use():
    elements = ", ".join(["a", "not a", "True"] * 12 + ["(fix c. b)", "head [" + "b, " * 40 + "a]", "f a"] + ["a"] * 30)
    text = rf"let a = True in let b = False in let f = \x. factor 2 in x in let rest = [b] in count a ([{elements}])"
    assert weights(text) == {55: 2}
    assert weights("let rest = amb [] [True] in length (" + "not True :: " * 70 + "rest)") == {70: 1, 71: 1}
    with pytest.raises(PerplError, match="`f` is used twice"):
        elaborated(r"let f = \x. x in [f True, " + "not True, " * 100 + "f True]")
