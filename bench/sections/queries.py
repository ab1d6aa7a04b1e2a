"""What expected counts and the best derivation cost, as multiples of the plain weight."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import perplc
from bench import workloads
from bench.markup import Block, at_most, both_times, ratio, table
from bench.rows import Case, Row, WrongAnswer, require_close
from bench.settings import Settings
from bench.timing import best_times
from bench.workloads import Workload

TITLE = "Queries"
TARGET = 4
METHOD = """
Both sides make one call for each input that has a derivation, on one thread. `counts` includes making its tables, and
`best` finding the derivation and its weight; the tree of calls is built when it is first read, which is not timed. The
counts must account for every word of the input, and the best weight must be the product of the entries that it uses.
"""
CHECKED_INPUTS = 10


def cases(settings: Settings) -> Iterator[Case]:
    for name, make, query in _pairs(settings):
        yield Case("queries", name, partial(_beside_weight, make, query, settings))


def warm(settings: Settings) -> Iterator[Case]:
    def ask(make: Callable[[], Workload], query: str) -> Row:
        work = make()
        getattr(work.model(), query)(**work.inputs[0])
        return {}

    for name, make, query in _pairs(settings):
        yield Case("queries", name, partial(ask, make, query))


def _pairs(settings: Settings) -> Iterator[tuple[str, Callable[[], Workload], str]]:
    for name in ("dense", "commandtalk", "hmm"):
        for query in ("counts", "best"):
            yield f"`{query}` on `{name}`", workloads.usual(settings.data)[name], query


def _beside_weight(make: Callable[[], Workload], query: str, settings: Settings) -> Row:
    work = make()
    model = work.model()
    inputs = [each["w"] for each in work.inputs if model(**each).log_weight() > -math.inf]
    for w in inputs[:CHECKED_INPUTS]:
        if query == "counts":
            require_close(_words_counted(model.counts(w=w)), len(w), rtol=1e-9)
        else:
            _check_best(model, w, work.bindings)

    def ask() -> None:
        for w in inputs:
            _ = model.counts(w=w, threads=1) if query == "counts" else model.best(w=w, threads=1).log_weight

    ours, theirs = best_times(settings, ask, lambda: [model(w=w, threads=1).log_weight() for w in inputs], seconds=1.5)
    return {"ours": ours, "theirs": theirs}


def _words_counted(counts: Mapping[str, Any]) -> float:
    if "emit" in counts:
        return float(counts["emit"].sum())
    if isinstance(counts["rule"], Mapping):
        return math.fsum(count for (_, rhs), count in counts["rule"].items() if rhs[0] == "Lexical")
    return float(workloads.lexical_and_binary(counts["rule"])[0].sum())


def _check_best(model: perplc.Kernel, w: workloads.Array, tables: Mapping[str, Any]) -> None:
    best = model.best(w=w)
    terms = []
    for name, counts in best.counts.items():
        if isinstance(counts, Mapping):
            terms += [count * math.log(tables[name][key]) for key, count in counts.items() if count]
        else:
            terms.append(np.dot(counts[counts > 0], np.log(tables[name][counts > 0])))
    require_close(best.log_weight, math.fsum(terms))
    require_close(_words_counted(best.counts), len(w))
    if best.log_weight > model(w=w).log_weight() + 1e-9:
        raise WrongAnswer("the best derivation outweighs the total")


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    yield METHOD
    headings = ["query", "time", "the plain weight", "ratio", "target", ""]
    yield table(headings, rows, lambda row: [*both_times(row), *at_most(ratio(row), TARGET)])
