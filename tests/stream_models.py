"""Small models with a list input `w`, of each kind that a stream must handle."""

import functools
import string
from pathlib import Path

import numpy as np

import perplc
from api_programs import CFG

ROOT = Path(__file__).resolve().parents[1]
AB = ["a", "b"]

COUNTER = """
data Bracket = Open | Close
extern deepest : Int
extern w : List Bracket
define run depth words = case words of
  [] => observe depth == 0 in factor 0.25 in ()
  | Open :: more => observe depth < deepest in factor (1 / (depth + 2)) in run (depth + 1) more
  | Close :: more => observe depth > 0 in factor 0.25 in run (depth - 1) more
run 0 w
"""
TAGGER = """
data Letter = A | B
extern w : List Letter
define tag words = case words of
  [] => factor 0.2 in []
  | a :: more => amb (factor 0.3 in (a == A) :: tag more) (observe a == B in factor 0.1 in True :: tag more)
tag w
"""
COPY = """
data Letter = A | B
extern w : List Letter
define twice k = amb
  (factor 0.5 in k (\\x. x) (\\x. x))
  (let a = amb (factor 0.2 in A) (factor 0.3 in B) in twice (\\f. \\g. k (\\x. a :: f x) (\\x. a :: g x)))
observe twice (\\f. \\g. f (g [])) == w in ()
"""
"""The copy language, which is not context-free."""


@functools.cache
def kernel(source):
    return perplc.compile((ROOT / source).read_text() if source.endswith(".ppl") else source, "numpy")


def table(seed, *shape, total=0.9, zeros=0.0):
    """Each row adds up to `total`."""
    rng = np.random.default_rng(seed)
    weights = (rng.random(shape) + 0.05) * (rng.random(shape) >= zeros)
    weights[..., 0] += 0.01
    return total * weights / weights.sum(-1, keepdims=True)


def cfg(symbols, zeros=0.0, seed=0):
    """It has empty rules, unary cycles and left recursion."""
    rule = np.hstack(
        [table(seed, symbols, 3, total=0.5), table(seed, symbols, symbols + symbols**2, total=0.4, zeros=zeros)]
    )
    return kernel(CFG).bind(Symbol=symbols, Word=AB, start=np.ones(symbols), rule=rule)


def hmm(states=9):
    tables = {"start": np.ones(states), "step": table(1, states, states), "emit": table(2, states, 2, total=1)}
    return kernel("bench/programs/hmm.ppl").bind(State=states, Word=AB, **tables)


def pda():
    return kernel("bench/programs/pda.ppl").bind(Symbol=3, Word=AB, start=np.ones(3), move=table(3, 3, 11, zeros=0.3))


def epda():
    return kernel("bench/programs/epda.ppl").bind(Symbol=2, Word=AB, start=np.ones(2), move=table(4, 2, 15, total=0.7))


def profile():
    tables = {"background": [0.5, 0.5], "column": table(5, 3, 2), "move": table(6, 4, 3, 3)}
    return kernel("examples/models/profile.ppl").bind(Residue=AB, **tables)


def rna():
    return kernel("examples/models/rna.ppl").bind(Base=AB, base=[0.3, 0.7], pair=table(7, 2, 2, total=0.5))


def grammar(folder, text):
    (path := folder / "grammar.cfg").write_text(text, encoding="utf-8")
    return perplc.load_kernel(path, "numpy")


def json_grammar():
    """Over printable ASCII, with no weights."""

    def any_of(letters):
        return " | ".join(f'"{letter}"' if letter == "'" else f"'{letter}'" for letter in letters)

    plain = [
        letter for letter in string.ascii_letters + string.digits + string.punctuation + " " if letter not in '"\\'
    ]
    return f"""
value -> '{{' members '}}' | '{{' '}}' | '[' values ']' | '[' ']' | string | number | 't' 'r' 'u' 'e'
members -> string ':' value | string ':' value ',' members
values -> value | value ',' values
string -> '"' letters '"'
letters -> letter letters |
letter -> {any_of(plain)}
number -> '0' | start digits
digits -> digit digits |
digit -> '0' | start
start -> {any_of("123456789")}
"""
