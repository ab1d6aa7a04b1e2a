"""The models in tests/programs, worked out directly: textbook recurrences, iterated until they stop changing."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

PROGRAMS = Path(__file__).parent / "programs"
BASES = "ACGT"


def least(update, shape):
    value = np.zeros(shape)
    while not np.allclose(following := update(value), value, rtol=1e-15, atol=0):
        value = following
    return following


def one_hot(w, words):
    """scan[a, i, j] is 1 where the span from i to j is the word a."""
    scan = np.zeros((words, len(w) + 1, len(w) + 1))
    scan[w, range(len(w)), range(1, len(w) + 1)] = 1
    return scan


def grammar(rule, words):
    m = len(rule)
    empty, lexical, unary, binary = np.split(rule, [1, 1 + words, 1 + words + m], axis=1)
    return empty[:, 0], lexical, unary, binary.reshape(m, m, m)


def inside(empty, lexical, unary, binary, w):
    base = np.multiply.outer(empty, np.eye(len(w) + 1)) + np.tensordot(lexical, one_hot(w, lexical.shape[1]), 1)
    return least(lambda g: base + np.tensordot(unary, g, 1) + np.einsum("xyz,yij,zjk->xik", binary, g, g), base.shape)


def cfg(Symbol, Word, start, rule, w):
    return start @ inside(*grammar(rule, Word), w)[:, 0, -1]


def next_word(Symbol, Word, start, rule, w):
    empty, lexical, unary, binary = grammar(rule, Word)
    g = inside(empty, lexical, unary, binary, w)
    z = least(lambda z: empty + lexical.sum(1) + unary @ z + binary @ z @ z, Symbol)
    base = np.einsum("xa,i->xia", lexical, np.eye(len(w) + 1)[-1])
    left = unary + binary @ z
    h = least(lambda h: base + np.tensordot(left, h, 1) + np.einsum("xyz,yij,zja->xia", binary, g, h), base.shape)
    return start @ h[:, 0]


def pda(Symbol, Word, start, move, w):
    push = move[:, Word:].reshape(Symbol, Symbol, Symbol)
    return start @ inside(np.zeros(Symbol), move[:, :Word], np.zeros((Symbol, Symbol)), push, w)[:, 0, -1]


def epda(Symbol, Word, start, move, w):
    """f[z, c, d, a, b]: z takes the span from c to d, and leaves the span from a to b to the rest of its stack."""
    push, above, below = (part.reshape((Symbol,) * 3) for part in np.split(move[:, 1 + Word :], 3, axis=1))
    same = np.eye(len(w) + 1)
    first = np.multiply.outer(move[:, 0], same) + np.tensordot(move[:, 1 : 1 + Word], one_hot(w, Word), 1)
    base = np.einsum("zca,db->zcdab", first, same)

    def update(f):
        g = np.einsum("zcdaa->zcd", f)
        return (
            base
            + np.einsum("zxy,xcdef,yefab->zcdab", push, f, f, optimize=True)
            + np.einsum("zxy,xce,yedab->zcdab", above, g, f, optimize=True)
            + np.einsum("zxy,xceab,yed->zcdab", below, f, g, optimize=True)
        )

    return start @ np.einsum("zaa->z", least(update, base.shape)[:, 0, -1])


def hmm(State, Word, start, step, emit, w):
    forward = start
    for t, word in enumerate(w):
        forward = (forward @ step if t else forward) * emit[:, word]
    return forward.sum()


def align(Letter, edit, x, y):
    delete, insert, replace = np.split(edit, [Letter, 2 * Letter])
    table = np.zeros((len(x) + 1, len(y) + 1))
    table[0, 0] = 1
    for i, j in np.ndindex(table.shape):
        table[i, j] += table[i - 1, j] * delete[x[i - 1]] if i else 0
        table[i, j] += table[i, j - 1] * insert[y[j - 1]] if j else 0
        table[i, j] += table[i - 1, j - 1] * replace[x[i - 1] * Letter + y[j - 1]] if i and j else 0
    return table[-1, -1]


def phylogeny(root, mutate, tree):
    def below(node):
        return (
            np.eye(4)[BASES.index(node[1])]
            if node[0] == "Leaf"
            else mutate @ below(node[1]) * (mutate @ below(node[2]))
        )

    return root @ below(tree)


class Sample(NamedTuple):
    """Random tables for a model, with empty rules, unary cycles and pops, and inputs from the empty one up."""

    loop: Any
    bindings: dict
    inputs: list

    @property
    def path(self):
        return PROGRAMS / f"{self.loop.__name__}.ppl"


def sample(name, m=3, words=2, seed=0):
    rng = np.random.default_rng(seed)

    def rows(*shape, total=0.8):
        table = rng.random(shape) + 0.1
        return total * table / table.sum(-1, keepdims=True)

    def sentence(n):
        return rng.integers(words, size=n).tolist()

    def tree(leaves):
        left = rng.integers(1, max(leaves, 2))
        return ("Leaf", BASES[rng.integers(4)]) if leaves == 1 else ("Fork", tree(left), tree(leaves - left))

    sentences = [{"w": sentence(n)} for n in (0, 1, 2, 3, 5)]
    symbols = {"Symbol": m, "Word": words, "start": rows(m)}
    return {
        "cfg": lambda: Sample(cfg, symbols | {"rule": rows(m, 1 + words + m + m * m)}, sentences),
        "next_word": lambda: Sample(next_word, symbols | {"rule": rows(m, 1 + words + m + m * m)}, sentences),
        "pda": lambda: Sample(pda, symbols | {"move": rows(m, words + m * m)}, sentences),
        "epda": lambda: Sample(epda, symbols | {"move": rows(m, 1 + words + 3 * m * m)}, sentences),
        "hmm": lambda: Sample(
            hmm, {"State": m, "Word": words, "start": rows(m), "step": rows(m, m), "emit": rows(m, words)}, sentences
        ),
        "align": lambda: Sample(
            align,
            {"Letter": words, "edit": rows(2 * words + words**2)},
            [{"x": sentence(i), "y": sentence(j)} for i, j in ((0, 0), (0, 2), (3, 0), (1, 1), (4, 6))],
        ),
        "phylogeny": lambda: Sample(
            phylogeny, {"root": rows(4), "mutate": rows(4, 4)}, [{"tree": tree(n)} for n in (1, 2, 3, 9)]
        ),
    }[name]()


MODELS = ["cfg", "next_word", "pda", "epda", "hmm", "align", "phylogeny"]
