"""Small models of each shape that specialised code treats differently, with batches of any lengths."""

import functools
from pathlib import Path

import numpy as np

import perplc
from perplc.api.kernel import model_of
from perplc.engine.batch import Batch

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("tests/programs", "examples/models")


@functools.cache
def kernel(name):
    path = next(path for folder in FOLDERS if (path := ROOT / folder / f"{name}.ppl").exists())
    return perplc.load_kernel(path, "numpy")


@functools.cache
def compiled(source):
    return perplc.compile(source, "numpy")


def hmm(weights, words, n, states=3):
    tables = {"start": weights(states), "step": weights(states, states), "emit": weights(states, 4)}
    return kernel("hmm").bind(**tables), {"w": words(n)}


def cfg(weights, words, n, symbols=1):
    empty, unary = np.zeros((symbols, 1)), np.zeros((symbols, symbols))
    rule = np.hstack([empty, weights(symbols, 4), unary, weights(symbols, symbols**2)])
    return kernel("cfg").bind(Symbol=symbols, Word=4, start=weights(symbols), rule=rule), {"w": words(n)}


def rna(weights, words, n):
    return kernel("rna").bind(Base=4, base=weights(4), pair=weights(16)), {"w": words(n)}


def pair(weights, words, n):
    step = weights(3, 3) * [[1, 1, 1], [1, 1, 0], [1, 0, 1]]
    model = kernel("pair_hmm").bind(step=step, both=weights(4, 4, 1), alone=weights(4, 1))
    return model, {"x": words(n), "y": words(n * 2 // 3)}


THREE_FUNCTIONS = """
extern data Letter; data State = Match | GapX | GapY; extern x : List Letter; extern y : List Letter
extern step : State -> State; extern both : Letter -> Letter -> (); extern alone : Letter -> ()
define first xs = case xs of [] => fail | a :: more => (a, more)
define done xs ys = observe null xs && null ys in ()
define toM xs ys = let (a, xs) = first xs in let (b, ys) = first ys in let () = both a b in m xs ys
define toX xs ys = let (a, xs) = first xs in let () = alone a in gx xs ys
define toY xs ys = let (b, ys) = first ys in let () = alone b in gy xs ys
define m xs ys = amb (done xs ys) (case step Match of Match => toM xs ys | GapX => toX xs ys | GapY => toY xs ys)
define gx xs ys = amb (done xs ys) (case step GapX of Match => toM xs ys | GapX => toX xs ys | GapY => toY xs ys)
define gy xs ys = amb (done xs ys) (case step GapY of Match => toM xs ys | GapX => toX xs ys | GapY => toY xs ys)
m x y
"""


def three(weights, words, n):
    """A pair HMM with a function for each state."""
    step = weights(3, 3) * [[1, 1, 1], [1, 1, 0], [1, 0, 1]]
    model = compiled(THREE_FUNCTIONS).bind(step=step, both=weights(4, 4, 1), alone=weights(4, 1))
    return model, {"x": words(n), "y": words(n * 3 // 4)}


def banded(weights, words, n):
    model = kernel("banded").bind(band=6, delete=weights(4), insert=weights(4), replace=weights(4, 4))
    return model, {"x": words(n), "y": words(n + 2)}


def profile(weights, words, n):
    return kernel("profile").bind(m=9, move=weights(10, 3, 3), column=weights(9, 4), background=weights(4)), {
        "w": words(n)
    }


LOCAL = """
extern m : Int; extern emit : Fin m -> Bool -> (); extern skip : Fin m -> (); extern w : List Bool
define outside i = if i == len w then () else amb (factor 1/4 in outside (i + 1)) (matching i (range 0 m))
define matching i k = let () = emit k (at w i) in amb (outside (i + 1)) (matching (i + 1) (k + 1)) (skipping (i + 1) k)
define skipping i k = let () = skip (k + 1) in amb (outside i) (matching i (k + 2)) (skipping i (k + 1))
outside 0
"""


def local(weights, words, n):
    """Its skips are a scan."""
    return compiled(LOCAL).bind(emit=weights(11, 2), skip=weights(11)), {"w": words(n) % 2}


def crf(weights, words, n, tags=17):
    return kernel("crf").bind(start=weights(tags), step=weights(tags, tags)), {"n": n + 1, "emit": weights(n + 1, tags)}


def spans(weights, words, n):
    return kernel("spans").bind(Label=3), {"n": n, "score": weights(n + 1, n + 1, 3)}


def ctc(weights, words, n, labels=4):
    model = kernel("ctc").bind(blank=np.eye(labels)[0])
    return model, {"frames": n, "emit": weights(n, labels), "target": words(n // 2)}


def columns(weights, words, n):
    tree = ("Fork", 0, ("Fork", 1, ("Leaf", 2, 0), ("Leaf", 3, 2)), ("Leaf", 4, 1))
    return kernel("columns").bind(root=weights(4), change=weights(5, 4, 4), tree=tree), {"column": words(3)}


def batch_of(make, lengths, scale=1.0, convert=lambda table: table, **sizes):
    """Every weight is near `scale`. `convert` is applied to each table that comes with a row."""
    rng = np.random.default_rng(0)
    made = [
        make(lambda *shape: scale * rng.uniform(0.1, 0.5, shape), lambda n: rng.integers(4, size=n), n, **sizes)
        for n in lengths
    ]
    rows = [{name: convert(each) if np.ndim(each) > 1 else each for name, each in row.items()} for _, row in made]
    return Batch.of(model_of(made[0][0]), {name: [row[name] for row in rows] for name in rows[0]})
