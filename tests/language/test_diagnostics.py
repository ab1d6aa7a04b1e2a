"""One golden text for each kind of diagnostic."""

import io

import pytest

from api_programs import command
from perplc.support.diagnostics import render, wants_colour
from source_programs import elaborated, rejection

ERRORS = {
    "syntax_expected": "let x = True\nx\n",
    "syntax_unclosed": "define a = amb (True False\ndefine b = [a, a\n\nb\n",
    "syntax_no_else": "if True then ()\n",
    "syntax_argument": "not if True then False else True\n",
    "syntax_reserved": "define f data = ()\n()\n",
    "syntax_reserved_binder": "let of = () in ()\n",
    "syntax_no_semicolon": "define a = () define b = ();\nb\n",
    "syntax_lambda": "\\x -> x\n",
    "syntax_branch": "case True of True -> () False -> ()\n",
    "syntax_shared_branch": "case (True, True) of (True, _) | (_, True) => () | _ => fail\n",
    "used_twice_number": "define square n = (n == 3, n + 1)\nsquare 2\n",
    "syntax_character": "# a comment\n()\n",
    "syntax_comment": "() {- one {- two -}\n",
    "syntax_negative": "factor -1 in ()\n",
    "syntax_decimal": "factor .5 in ()\n",
    "syntax_declaration": "define = ()\ndata T = A |\nextern e Bool\n()\n",
    "syntax_no_final_term": "define a = ()\n  a\n",
    "syntax_after_final_term": "define a = not\nTrue\ndefine b = ()\nb\n",
    "unknown_name": "define weather = True\nlet wet = waether in wet\n",
    "unknown_type": "data Colour = Red\ndefine c : Color = Red\nc\n",
    "unknown_constructor": "data Light = Red | Green\ncase Red of Red => () | Gren => ()\n",
    "declared_twice": "data Fruit = Apple | Orange\ndata Colour = Orange\n()\n",
    "type_arguments": "data Tree = Node List Tree\n()\n",
    "irregular_datatype": "data Nest a = Nest (Nest (a, a))\n()\n",
    "mismatch_branches": "data Pet = Cat\nif True then Cat else ()\n",
    "mismatch_argument": "define negate (b: Bool) = not b\nlet n = 3 in\nnegate n\n",
    "mismatch_nested": "define flags : List Bool = [True]\ndefine units = [()]\nflags == units\n",
    "mismatch_missing_argument": "define both a b = a && b\nif both True then () else ()\n",
    "mismatch_hidden_type": "data List a = Empty\n(Empty : List ()) == []\n",
    "too_many_arguments": "define f b = not b\nf True False\n",
    "infinite_type": "define bury x = bury [x]\n()\n",
    "rigid_variable": "define pick : a -> b -> a = \\x y. y\n()\n",
    "signature_of_result": "define negate b : Bool = not b\n()\n",
    "projection": "define first p = p.1\n()\n",
    "used_twice_function": "let f = not in\n(f True, f False)\n",
    "used_twice_list": "let xs = [True] in (length xs, null xs)\n",
    "copied_by_callee": "define twin x = (x, x)\ntwin 3\n",
    "captured_by_fix": "let f = not in fix x. amb True (f x)\n",
    "compared_functions": "not == not\n",
    "result_function": "let b = True in\n(b, not)\n",
    "extern_function": "extern next : Nat -> Bool\n()\n",
    "pattern_arity": "data Point = Point Bool Bool\ncase Point True True of Point x => x\n",
    "missing_cases": "case ([True], 1) of\n  ([], _) => ()\n  (True :: _, 0) => ()\n",
    "refutable_binder": "let x :: _ = [()] in x\n",
    "looked_at_then_passed": "\ndefine skip xs = case xs of [] => True | _ :: more => all xs\nskip []",
    "looked_at_by_default": "define f xs n = case (n, xs) of (_, []) => True | _ => all xs\nf [True] ()",
    "weight_not_constant": "let p = True in factor p in ()",
    "weight_as_value": "define p = 1/2\nif p then () else ()\n",
    "prelude_does_not_fit": "data W = Nil | Cons Bool W\nzip [True] [True]\n",
    "independent_errors": "define a = ture\ndefine b = not ()\ndefine c (n: Nat) = (n, n)\n(a, b.1, c 1)\n",
    "long_line": "(" + "True, " * 60 + "ture, " + "True, " * 60 + "())\n",
    "wide_characters": "data 天気 = 雪;\n\t(雪, 雨)\n",
    "limit": "factor 2 in 123456789012345678901234567890\n",
}

WARNINGS = {
    "unreachable_branch": "case 1 of\n  _ => ()\n  0 => ()\n",
    "hidden_constructor": "data Box = Box Bool\ncase Box False of Box True -> ()\n",
    "misspelt_constructor": "case Just True of Just Ture => () | Nothing => ()\n",
    "repeated_variable": "case (1, 2) of (n, n) => n\n",
}


@pytest.mark.parametrize("kind", ERRORS)
def test_error(kind, golden):
    golden(f"diagnostics/{kind}.txt", f"{rejection(ERRORS[kind])}\n")


@pytest.mark.parametrize("kind", WARNINGS)
def test_warning(kind, golden):
    warnings = []
    elaborated(WARNINGS[kind], warnings)
    golden(f"diagnostics/{kind}.txt", render(warnings, {"test.ppl": WARNINGS[kind]}) + "\n")


def test_colour_is_for_terminals_that_want_it(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    assert wants_colour(Terminal()) and not wants_colour(io.StringIO())
    monkeypatch.setenv("NO_COLOR", "1")
    assert not wants_colour(Terminal())
    fault = rejection("ture")
    assert "\x1b[" in fault.render(colour=True) and "\x1b" not in str(fault)


def test_control_characters_in_the_source_are_not_echoed():
    assert "\x1b" not in str(rejection("ture -- \x1b[2J"))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_run_shows_warnings_in_colour_on_a_terminal(is_terminal, monkeypatch):
    monkeypatch.setattr("perplc.cli.arguments.wants_colour", lambda stream: is_terminal)
    for _ in ("compiled", "cached"):
        said = command("run", "-", stdin=b"case True of _ => () | True => ()").err
        assert "this branch is never taken" in said
        assert ("\x1b[1;33m" in said) == is_terminal
