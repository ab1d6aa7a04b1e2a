"""The workloads whose cells have only a few numbers, so that any fixed cost of a cell shows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator, default_rng

from bench.c_loops import c_call, filling
from bench.settings import MODELS, PROGRAMS
from bench.workloads import WORDS, Array, Workload, hmm, scalar, stochastic


def related(rng: Generator, x: Array, letters: int) -> Array:
    """A copy of x with about 8% of its letters changed, and a short insertion or deletion in every 50."""
    changed = np.where(rng.random(len(x)) < 0.1, rng.integers(letters, size=len(x)), x)
    for _ in range(len(x) // 50):
        place, size = rng.integers(len(changed)), rng.integers(1, 4)
        extra = rng.integers(letters, size=size * rng.integers(2))
        changed = np.concatenate([changed[:place], extra, changed[place + size - len(extra) :]])
    return changed


def pair(n: int = 1000, pairs: int = 1) -> Workload:
    """True probabilities, far outside the range of a double, on related sequences."""
    rng, step = default_rng(0), np.array([[0.96, 0.02, 0.02], [0.6, 0.4, 0], [0.6, 0, 0.4]])
    both, alone, rows = 0.005 + 0.23 * np.eye(4), np.full(4, 0.25), np.zeros((2, 6 * n + 3))
    inputs = [{"x": x, "y": related(rng, x, 4)} for x in rng.integers(4, size=(pairs, n))]

    def calls() -> list[Callable[[], float]]:
        return [c_call("pair_hmm", 4, n, len(row["y"]), *row.values(), step, both, alone, *rows) for row in inputs]

    return Workload(MODELS / "pair_hmm.ppl", {"Letter": 4, "step": step, "both": both, "alone": alone}, inputs, calls)


def rna(n: int = 800) -> Workload:
    """The C loop has no rescaling, so each of its bases weighs 4 times as much."""
    base, pairs = np.array([0.36, 0.15, 0.21, 0.28]), np.zeros((4, 4))
    pairs[[0, 3, 2, 1, 2, 3], [3, 0, 1, 2, 3, 2]] = 0.17, 0.17, 0.27, 0.27, 0.06, 0.06
    w = default_rng(0).integers(4, size=n)

    def calls() -> list[Callable[[], float]]:
        call = c_call("rna", 4, n, w, 4 * base, 16 * pairs, *np.zeros((3, (n + 1) ** 2)))
        return [lambda: call() - n * np.log(4)]

    return Workload(MODELS / "rna.ppl", {"Base": 4, "base": base, "pair": pairs.ravel()}, [{"w": w}], calls)


def one_way(n: int = 50_000, m: int = 32) -> Workload:
    """A left-to-right HMM on a sequence drawn from it. The states that it has left sink without bound."""
    rng, step = default_rng(0), (1 - m / n) * np.eye(m) + m / n * np.eye(m, k=1)
    step[-1, -1] = 1
    start, emit = np.eye(m)[0], rng.dirichlet(np.full(WORDS, 0.5), m) * 0.99 + 0.01 / WORDS
    w = np.concatenate([rng.choice(WORDS, size=n // m, p=row) for row in emit])
    bindings = {"State": m, "Word": WORDS, "start": start, "step": step, "emit": emit}
    return Workload(
        PROGRAMS / "hmm.ppl", bindings, [{"w": w}], lambda: [c_call("hmm", m, len(w), w, start, step, emit.T)]
    )


def short(sentences: int = 3000, m: int = 4, longest: int = 12) -> Workload:
    rng = default_rng(0)
    lexical, binary = 0.6 * stochastic(rng, m, WORDS), 0.4 * stochastic(rng, m, m * m)
    rows = [rng.integers(WORDS, size=n) for n in rng.integers(3, longest + 1, size=sentences)]

    def calls() -> list[Callable[[], Any]]:
        words, chart, logs = np.concatenate(rows), np.zeros((longest + 1) ** 2 * m), np.zeros(sentences)
        lengths = np.array([*map(len, rows)])
        return [filling(c_call("cyk_many", m, sentences, lengths, words, lexical.T, binary, chart, logs), logs)]

    rule = np.hstack([np.zeros((m, 1)), lexical, np.zeros((m, m)), binary])
    bindings = {"Symbol": m, "Word": WORDS, "start": np.eye(m)[0], "rule": rule}
    return Workload(PROGRAMS / "cfg.ppl", bindings, [{"w": row} for row in rows], calls)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "pair": pair,
    "reads": partial(pair, 120, 1000),
    "rna": rna,
    "genome": partial(hmm, 1_000_000, 3),
    "one_way": one_way,
    "short": short,
    "long": partial(scalar, 2000),
}
