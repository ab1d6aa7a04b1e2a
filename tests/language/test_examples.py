"""The example models that take inputs agree with enumerating their structures, and cost what they say."""

import itertools
import math
import random
from functools import cache
from pathlib import Path

import pytest

import perplc
from perplc.queries.calls.call import walk

EXAMPLES = Path(__file__).parents[2] / "examples"


def load(name):
    return perplc.load_kernel(EXAMPLES / name, backend="numpy")


def test_rna():
    sequence = "GGGAAAUCCC"
    bases = {"A": 0.36, "C": 0.15, "G": 0.21, "U": 0.28}
    pairs = {"AU": 0.17, "UA": 0.17, "GC": 0.27, "CG": 0.27, "GU": 0.06, "UG": 0.06}

    @cache
    def parts(text):
        return sum(part(text[:k]) * loop(text[k:]) for k in range(1, len(text)))

    def loop(text):
        return 0.13 * part(text) + 0.87 * parts(text)

    def part(text):
        return 0.9 * bases[text] if len(text) == 1 else 0.1 * paired(text)

    def paired(text):
        return len(text) >= 4 and pairs.get(text[0] + text[-1], 0) * (
            0.79 * paired(text[1:-1]) + 0.21 * parts(text[1:-1])
        )

    model = load("rna.ppl")
    assert model(w=sequence).weight() == pytest.approx(loop(sequence), rel=1e-10, abs=0)
    spans = [call.span for _, call in walk(model.best(w=sequence).calls) if call.name == "paired"]
    assert spans[:3] == [(0, 10), (1, 9), (2, 8)]
    assert "time: n³\n" in model.explain()


def projective_trees(length):
    """The head of each word, with -1 for the root."""
    for heads in itertools.product(range(-1, length), repeat=length):

        def governs(head, word, heads=heads):
            chain = [word]
            while chain[-1] >= 0 and len(chain) <= length:
                chain.append(heads[chain[-1]])
            return head in chain

        covered = [(head, k) for word, head in enumerate(heads) for k in range(min(head, word) + 1, max(head, word))]
        if heads.count(-1) == 1 and all(governs(*pair) for pair in [*covered, *((-1, k) for k in range(length))]):
            yield heads


def test_eisner():
    draw, words = random.Random(0).random, "abcab"
    root = {word: draw() for word in "abc"}
    left, right = ({(*pair, ()): draw() for pair in itertools.product("abc", repeat=2)} for _ in range(2))
    weights = [
        math.prod(
            root[words[k]] if head < 0 else (left if k < head else right)[words[head], words[k], ()]
            for k, head in enumerate(heads)
        )
        for heads in projective_trees(len(words))
    ]
    model = load("eisner.ppl").bind(root=root, left=left, right=right)
    assert model(w=words).weight() == pytest.approx(sum(weights))
    assert [each.weight for each in model.top(200, w=words)] == pytest.approx(sorted(weights, reverse=True))
    assert "time: n³\n" in model.explain()
    assert "Word|" not in model.explain()


def test_spans_pass_through_a_transducer():
    text = """data Letter = A | B
extern w : List Letter
define gen rest = amb (factor 0.5 in A :: rest) (factor 0.1 in B :: gen (gen rest))
define swap xs = case xs of [] => [] | x :: more => (if x == A then B else A) :: swap more
observe swap (gen []) == w in ()"""
    best = perplc.compile(text, backend="numpy", forced={"List/inst0": "R"}).best(w="A B B")
    assert [call.span for _, call in walk(best.calls) if call.name == "gen"] == [(0, 3), (1, 2), (2, 3)]
    assert [call.span for _, call in walk(best.calls) if call.name == "swap"] == [(k, 3) for k in range(4)]
