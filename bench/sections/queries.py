"""What expected counts and the best derivation cost, beside the C loop that computes only the weight."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench.markup import Block, at_most, duration, table
from bench.rows import Case, Row, WrongAnswer, require_close
from bench.sections.throughput import all_workloads
from bench.settings import Settings
from bench.timing import best_times
from bench.workloads import Workload

TITLE = "Queries"
COUNTS_TARGET, BEST_TARGET = 4, 3
STEP = 1e-6
METHOD = """
These are the workloads of [Beside C](#beside-c), whose loops compute only the weight. A gradient takes three times
that arithmetic. The times are those of `each(...).counts()` and `each(...).best()` on one thread. `best` finds each
derivation and its weight; its tree of calls is built when it is first read, which is not timed. A table's counts must
add up to the slope of the log weight as the table is scaled, and no derivation may outweigh its input.
"""


def cases(settings: Settings) -> Iterator[Case]:
    for name, make in all_workloads(settings).items():
        yield Case("queries", name, partial(_beside_c, make, settings))


def warm(settings: Settings) -> Iterator[Case]:
    def ask(make: Callable[[], Workload]) -> Row:
        for query in _queries(make()):
            query()
        return {}

    for name, make in all_workloads(settings).items():
        yield Case("queries", name, partial(ask, make))


def _queries(work: Workload) -> tuple[Callable[[], Any], Callable[[], Any]]:
    rows = partial(work.model().each, work.columns(), threads=1)
    return lambda: rows().counts(*work.value), lambda: rows().best(*work.value)


def _beside_c(make: Callable[[], Workload], settings: Settings) -> Row:
    work = make()
    (counts, best), weights = _queries(work), work.in_perplc()()
    _check_counts(work, counts(), weights)
    found = np.array([each.log_weight if each else -math.inf for each in best()])
    if (found > weights + 1e-9).any() or (np.isinf(found) != np.isinf(weights)).any():
        raise WrongAnswer("a best derivation is missing, or outweighs the total")
    times = best_times(settings, counts, best, work.in_c(), seconds=1, rounds=2)
    return dict(zip(("counts", "best", "theirs"), times))


def _check_counts(work: Workload, counts: Mapping[str, Any], weights: Any) -> None:
    for name in sorted(counts.keys() & work.bindings.keys())[:1]:
        given, factor = work.bindings[name], math.exp(STEP)
        scaled = {key: each * factor for key, each in given.items()} if isinstance(given, Mapping) else given * factor
        moved = work.model().bind(**{name: scaled}).batch(work.columns(), threads=1).log_weight(*work.value)
        total = math.fsum(counts[name].values()) if isinstance(given, Mapping) else counts[name].sum()
        is_finite = np.isfinite(weights)
        require_close(total, (moved[is_finite] - weights[is_finite]).sum() / STEP, rtol=1e-3)


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def cells(row: Row) -> list[str]:
        counts, best = (
            at_most(row["counts"] / row["theirs"], COUNTS_TARGET),
            at_most(row["best"] / row["theirs"], BEST_TARGET),
        )
        return [duration(row["theirs"]), *counts, *best]

    yield METHOD
    yield table(["workload", "C", "counts / C", "target", "", "best / C", "target", ""], rows, cells)
