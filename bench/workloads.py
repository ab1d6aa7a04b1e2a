"""Each workload twice: as a program with its tables and inputs, and as calls of a C loop. All data is seeded."""

from __future__ import annotations

import functools
import graphlib
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator, default_rng
from numpy.typing import NDArray

import perplc
from bench.c_loops import c_call
from bench.rows import Row, Skipped
from bench.settings import PROGRAMS

WORDS = 20

Array = NDArray[Any]
Rules = dict[tuple[str, tuple[str, ...]], float]


@dataclass(frozen=True)
class Workload:
    program: Path
    bindings: dict[str, Any]
    inputs: list[dict[str, Any]]
    c_calls: Callable[[], list[Callable[[], float]]]
    """Makes one call for each input. Until then nothing is compiled, and the loop's chart takes no memory."""
    value: tuple[Any, ...] = ()
    """The result value whose log weight the C loop computes, if it is not the total."""
    flops: float = 0

    def model(self) -> perplc.Kernel:
        return kernel(self.program).bind(**self.bindings).build()

    def columns(self) -> dict[str, list[Any]]:
        return {name: [inputs[name] for inputs in self.inputs] for name in self.inputs[0]}

    def in_perplc(self, threads: int = 1) -> Callable[[], Array]:
        model, columns = self.model(), self.columns()
        return lambda: model.batch(columns, threads=threads).log_weight(*self.value)

    def in_c(self) -> Callable[[], list[float]]:
        calls = self.c_calls()
        return lambda: [call() for call in calls]

    def repeated(self, count: int) -> Workload:
        return replace(
            self, inputs=self.inputs * count, c_calls=lambda: self.c_calls() * count, flops=self.flops * count
        )


@functools.cache
def kernel(program: Path) -> perplc.Kernel:
    return perplc.load_kernel(program)


def usual(data: Path) -> dict[str, Callable[[], Workload]]:
    """The workloads that several sections measure, at their usual sizes."""
    return {
        "paper": paper,
        "scalar": scalar,
        "dense": dense,
        "pda": pda,
        "commandtalk": functools.partial(commandtalk, data),
        "hmm": hmm,
        "epda": epda,
        "align": align,
    }


def paper(n: int = 600) -> Workload:
    def c_calls() -> list[Callable[[], float]]:
        # The loop has no rescaling, so each of its words weighs 1 / 0.36 times as much, which keeps it in range.
        call = c_call("cyk_scalar", 1, n, 0.1, 0.9 / 0.36, np.zeros((n + 1) ** 2), np.zeros((n + 1) ** 2))
        return [lambda: call() + n * math.log(0.36)]

    return Workload(PROGRAMS / "paper_cyk.ppl", {}, [{"w": np.zeros(n, int)}], c_calls, (True,), n**3 / 3)


def scalar(n: int = 600) -> Workload:
    rule = {(0, ("Binary", 0, 0)): 0.1, (0, ("Lexical", 0)): 0.9}
    bindings = {"Symbol": 1, "Word": 1, "start": {0: 1.0}, "rule": rule}
    return replace(paper(n), program=PROGRAMS / "cfg.ppl", bindings=bindings, value=())


def paper_log_weight(n: int) -> float:
    """The closed form: a Catalan number of trees, each with n - 1 binary rules and n words."""
    trees = math.comb(2 * n - 2, n - 1) // n
    return float(Decimal(trees * 9**n).ln() - (2 * n - 1) * Decimal(10).ln())


def dense(n: int = 40, m: int = 64, boost: float = 1) -> Workload:
    """The C loop multiplies each word's weight by `boost`, so that one near `WORDS` keeps a long sentence in range."""
    rng = default_rng(0)
    lexical, binary = 0.6 * stochastic(rng, m, WORDS), 0.4 * stochastic(rng, m, m * m)
    w = rng.integers(WORDS, size=n)
    rule = np.hstack([np.zeros((m, 1)), lexical, np.zeros((m, m)), binary])

    def c_calls() -> list[Callable[[], float]]:
        call = c_call("cyk_dense", m, n, w, boost * lexical.T, binary, np.zeros((n + 1) ** 2 * m))
        return [call if boost == 1 else lambda: call() - n * math.log(boost)]

    bindings = {"Symbol": m, "Word": WORDS, "start": np.eye(m)[0], "rule": rule}
    flops = n * (n - 1) * m**3 + (n**3 - n) / 3 * m**2
    return Workload(PROGRAMS / "cfg.ppl", bindings, [{"w": w}], c_calls, flops=flops)


def lexical_and_binary(rule: Array) -> tuple[Array, Array]:
    """The two parts of `dense`'s table that are not zero."""
    return rule[:, 1 : 1 + WORDS], rule[:, 1 + WORDS + len(rule) :]


def pda(n: int = 60, m: int = 16, boost: float = 1) -> Workload:
    grammar = dense(n, m, boost)
    bindings = dict(grammar.bindings)
    bindings["move"] = np.hstack(lexical_and_binary(bindings.pop("rule")))
    return replace(grammar, program=PROGRAMS / "pda.ppl", bindings=bindings)


def hmm(n: int = 100_000, m: int = 64) -> Workload:
    rng = default_rng(0)
    start, step, emit = stochastic(rng, m), stochastic(rng, m, m), stochastic(rng, m, WORDS)
    w = rng.integers(WORDS, size=n)
    return Workload(
        PROGRAMS / "hmm.ppl",
        {"State": m, "Word": WORDS, "start": start, "step": step, "emit": emit},
        [{"w": w}],
        lambda: [c_call("hmm", m, n, w, start, step, emit.T)],
        flops=2 * n * m**2,
    )


def epda(n: int = 32, m: int = 4) -> Workload:
    rng = default_rng(0)
    scan = 0.55 * stochastic(rng, m, WORDS)
    moves = [0.15 * stochastic(rng, m, m * m) for _ in range(3)]
    push, above, below = (move.reshape(m, m, m) for move in moves)
    w = rng.integers(WORDS, size=n)
    tables = scan.T, push.transpose(1, 2, 0), above.transpose(1, 2, 0), below.transpose(2, 1, 0)
    return Workload(
        PROGRAMS / "epda.ppl",
        {"Symbol": m, "Word": WORDS, "start": np.eye(m)[0], "move": np.hstack([np.zeros((m, 1)), scan, *moves])},
        [{"w": w}],
        lambda: [c_call("epda", m, n, w, *tables, np.zeros((n + 1) ** 4 * m), np.zeros((n + 1) ** 2 * m))],
    )


def align(n: int = 2000, m: int = 4) -> Workload:
    rng = default_rng(0)
    edits = [size * (0.5 + rng.random(shape)) for size, shape in [(0.3, m), (0.3, m), (0.4, m * m)]]
    x, y = rng.integers(m, size=(2, n))
    return Workload(
        PROGRAMS / "align.ppl",
        {"Letter": m, "edit": np.hstack(edits)},
        [{"x": x, "y": y}],
        lambda: [c_call("align", m, n, x, y, *edits, np.zeros(n + 1), np.zeros(n + 1))],
    )


def stochastic(rng: Generator, *shape: int) -> Array:
    table = rng.random(shape) + 0.05
    return np.asarray(table / table.sum(-1, keepdims=True))


def commandtalk(data: Path) -> Workload:
    return _treebank(data_set(data, "commandtalk"), "SIGMA")


def atis(data: Path) -> Workload:
    return _treebank(data_set(data, "atis_pcfg"), "TOP")


def data_set(data: Path, name: str) -> Path:
    if not (data / name).is_dir():
        raise Skipped(f"the data set {name} is absent")
    return data / name


def _treebank(folder: Path, start: str) -> Workload:
    def name(text: str) -> str:
        return str(json.loads(text)) if text.startswith('"') else text

    rows = (line.split("\t") for line in (folder / "rule.tsv").read_text(encoding="utf-8").splitlines())
    rules = {(name(x), tuple(map(name, rhs.split(" ")))): float(weight) for x, rhs, weight in rows}
    sentences = (folder / "sentences.txt").read_text(encoding="utf-8").splitlines()
    return sparse(rules, start, [line.split() for line in sentences])


def random_sparse(m: int, per_symbol: int, tags: int, n: int = 20, sentences: int = 5) -> Workload:
    rng = default_rng(0)
    words = [f"w{k}" for k in rng.integers(WORDS, size=n * sentences)]
    return sparse(random_rules(m, per_symbol, tags), "N0", [words[k : k + n] for k in range(0, len(words), n)])


def random_rules(m: int, per_symbol: int, tags: int) -> Rules:
    """Each symbol has `per_symbol` binary rules and each word `tags` symbols. `N0` derives every sentence."""
    rng = default_rng(0)
    sides: list[tuple[int, tuple[str, ...]]] = [(0, ("Binary", "N0", "N0"))]
    for word in range(WORDS):
        sides += [(x, ("Lexical", f"w{word}")) for x in [0, *rng.integers(m, size=tags)]]
    children = rng.integers(m, size=(m * per_symbol, 2)).tolist()
    sides += [(k // per_symbol, ("Binary", f"N{y}", f"N{z}")) for k, (y, z) in enumerate(children)]
    sides += [(x, ("Unary", f"N{rng.integers(x + 1, m)}")) for x in range(0, m - 1, 10)]
    weights = (0.1 + rng.random(len(sides))) / per_symbol
    return {(f"N{x}", rhs): weight for (x, rhs), weight in zip(sides, weights.tolist())}


def sparse(rules: Rules, start: str, sentences: list[list[str]]) -> Workload:
    symbols: dict[str, int] = {}
    words: dict[str, int] = {}
    rows: dict[str, list[tuple[float, ...]]] = {"Lexical": [], "Unary": [], "Binary": []}
    for (x, (kind, *children)), weight in rules.items():
        names = words if kind == "Lexical" else symbols
        numbers = [names.setdefault(child, len(names)) for child in children]
        rows[kind].append((*numbers, symbols.setdefault(x, len(symbols)), weight))
    encoded = [np.array([words[word] for word in sentence]) for sentence in sentences]

    def c_calls() -> list[Callable[[], float]]:
        m, cells = len(symbols), (max(map(len, sentences)) + 1) ** 2
        shared = *_compressed(rows, len(words), m), np.zeros(cells * m), np.zeros(cells * (m + 1), np.int32)
        return [c_call("cyk_sparse", m, len(w), w, symbols[start], *shared) for w in encoded]

    bindings = {"Symbol": list(symbols), "Word": list(words), "start": {start: 1.0}, "rule": rules}
    return Workload(PROGRAMS / "cfg.ppl", bindings, [{"w": w} for w in encoded], c_calls)


def _compressed(rows: dict[str, list[tuple[float, ...]]], words: int, symbols: int) -> tuple[Any, ...]:
    """The grammar as `cyk_sparse` takes it, already in C's types so that all the calls share one copy."""
    below = graphlib.TopologicalSorter[float]()
    for y, x, _ in rows["Unary"]:
        below.add(x, y)
    order = {x: rank for rank, x in enumerate(below.static_order())}
    lex, two = np.array(sorted(rows["Lexical"])).T, np.array(sorted(rows["Binary"])).T
    one = np.array(sorted(rows["Unary"], key=lambda row: order[row[1]])).reshape(-1, 3).T

    def ints(column: Array) -> Array:
        return column.astype(np.int32)

    return (
        *(ints(np.searchsorted(lex[0], np.arange(words + 1))), ints(lex[1]), lex[2].copy()),
        *(ints(np.searchsorted(two[0], np.arange(symbols + 1))), ints(two[2]), ints(two[1]), two[3].copy()),
        *(one.shape[1], ints(one[1]), ints(one[0]), one[2].copy()),
    )


def warm(make: Callable[[], Workload]) -> Row:
    """Compile both sides of a workload, and run neither."""
    work = make()
    kernel(work.program).build()
    work.c_calls()
    return {}
