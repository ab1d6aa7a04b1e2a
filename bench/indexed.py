"""The workloads that have `Int`s. Most have a table for each row."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator, default_rng

from bench.c_loops import c_call, filling
from bench.settings import MODELS
from bench.workloads import Array, Workload, stochastic

Prepared = Callable[[], Callable[[], float]]


def _workload(name: str, bindings: dict[str, Any], inputs: list[dict[str, Any]], calls: list[Prepared]) -> Workload:
    return Workload(MODELS / f"{name}.ppl", bindings, inputs, lambda: [call() for call in calls])


def _loop(name: str, symbols: int) -> Callable[..., Prepared]:
    return partial(partial, c_call, name, symbols)


def _scores(rng: Generator, *shape: int) -> Array:
    return np.exp(rng.normal(size=shape))


def _lengths(rng: Generator, rows: int, longest: int) -> list[int]:
    return rng.integers(max(longest // 3, 1), longest + 1, size=rows).tolist()


def crf(rows: int = 256, longest: int = 60, m: int = 32) -> Workload:
    rng = default_rng(0)
    start, step, prepare = _scores(rng, m), _scores(rng, m, m), _loop("crf", m)
    inputs = [{"n": n, "emit": _scores(rng, n, m)} for n in _lengths(rng, rows, longest)]
    calls = [prepare(row["n"], start, step, row["emit"]) for row in inputs]
    return _workload("crf", {"Tag": m, "start": start, "step": step}, inputs, calls)


def spans(rows: int = 128, longest: int = 60, m: int = 4) -> Workload:
    rng = default_rng(0)
    prepare, charts = _loop("spans", m), np.zeros((2, (longest + 1) ** 2))
    inputs = [{"n": n, "score": _scores(rng, n + 1, n + 1, m) / m} for n in _lengths(rng, rows, longest)]
    return _workload("spans", {"Label": m}, inputs, [prepare(row["n"], row["score"], *charts) for row in inputs])


def arcs(rows: int = 128, longest: int = 60) -> Workload:
    rng = default_rng(0)
    prepare, charts = _loop("arcs", 1), np.zeros((3, (longest + 1) ** 2))
    inputs = [{"n": n, "arc": _scores(rng, n + 1, n + 1)} for n in _lengths(rng, rows, longest)]
    return _workload("arcs", {}, inputs, [prepare(row["n"], row["arc"], *charts) for row in inputs])


def segments(rows: int = 64, longest: int = 200, m: int = 16, width: int = 8) -> Workload:
    rng = default_rng(0)
    start, step = stochastic(rng, m), stochastic(rng, m, m)
    prepare, chart = _loop("segments", m), np.zeros((longest + 1) * m)
    inputs = [{"n": n, "score": _scores(rng, n, width, m) / width} for n in _lengths(rng, rows, longest)]
    calls = [prepare(row["n"], width, start, step, row["score"], chart) for row in inputs]
    return _workload("segments", {"Label": m, "start": start, "step": step, "longest": width}, inputs, calls)


def ctc(rows: int = 32, longest: int = 600, m: int = 32) -> Workload:
    rng = default_rng(0)
    prepare, charts = _loop("ctc", m), np.zeros((2, 2 * longest + 2))
    inputs = [
        {"frames": n, "emit": stochastic(rng, n, m), "target": rng.integers(1, m, size=n // 4)}
        for n in _lengths(rng, rows, longest)
    ]
    calls = [prepare(row["frames"], len(row["target"]), row["target"], row["emit"], *charts) for row in inputs]
    return _workload("ctc", {"Label": m, "blank": np.eye(m)[0]}, inputs, calls)


def profile(rows: int = 200, longest: int = 300, m: int = 200) -> Workload:
    rng = default_rng(0)
    move = np.array([[0.92, 0.04, 0.04], [0.5, 0.45, 0.05], [0.5, 0.05, 0.45]]) * (0.5 + rng.random((m + 1, 3, 3)))
    move /= move.sum(-1, keepdims=True)
    column, background = rng.dirichlet(np.full(20, 0.5), m) * 0.98 + 0.001, stochastic(rng, 20)
    prepare, charts = _loop("profile", 20), np.zeros((2, 3 * m + 3))
    inputs = [{"w": rng.integers(20, size=n)} for n in _lengths(rng, rows, longest)]
    tables = np.ascontiguousarray(move.transpose(1, 2, 0)), np.ascontiguousarray(column.T), background
    calls = [prepare(len(row["w"]), m, row["w"], *tables, *charts) for row in inputs]
    bindings = {"Residue": 20, "m": m, "move": move, "column": column, "background": background}
    return _workload("profile", bindings, inputs, calls)


def banded(n: int = 100_000, band: int = 40, m: int = 4) -> Workload:
    rng = default_rng(0)
    delete, insert, replace = 0.02 * stochastic(rng, m), 0.02 * stochastic(rng, m), 0.005 + 0.22 * np.eye(m)
    x = rng.integers(m, size=n)
    y = np.where(rng.random(n) < 0.1, rng.integers(m, size=n), x)
    call = partial(c_call, "banded", m, n, band, x, y, delete, insert, replace, *np.zeros((2, n + 3)))
    bindings = {"Letter": m, "band": band, "delete": delete, "insert": insert, "replace": replace}
    return _workload("banded", bindings, [{"x": x, "y": y}], [call])


def columns(rows: int = 10_000, taxa: int = 100) -> Workload:
    rng = default_rng(0)
    children = [(-1, taxon) for taxon in range(taxa)]
    loose: list[Any] = [("Leaf", taxon, taxon) for taxon in range(taxa)]
    while len(loose) > 1:
        left, right = (loose.pop(rng.integers(len(loose))) for _ in range(2))
        loose.append(("Fork", len(children), left, right))
        children.append((left[1], right[1]))
    root, change = stochastic(rng, 4), 0.8 * np.eye(4) + 0.2 * stochastic(rng, len(children), 4, 4)
    bases, logs = rng.integers(4, size=(rows, taxa)), np.zeros(rows)
    arrays = *np.array(children).T, root, change.transpose(0, 2, 1), np.zeros(len(children) * 4), logs
    call = partial(c_call, "columns", 4, rows, taxa, bases, *arrays)
    bindings = {"branches": len(children), "root": root, "change": change, "tree": loose[0]}
    return Workload(
        MODELS / "columns.ppl", bindings, [{"column": row} for row in bases], lambda: [filling(call(), logs)]
    )


WORKLOADS: dict[str, Callable[[], Workload]] = {
    make.__name__: make for make in (crf, spans, arcs, segments, ctc, profile, banded, columns)
}
