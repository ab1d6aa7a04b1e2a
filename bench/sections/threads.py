"""What a second core gains, on a corpus and on one large input."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from bench import small_cells, workloads
from bench.markup import Block, at_least, duration, table
from bench.rows import Case, Row, Skipped, require_close
from bench.settings import Settings
from bench.timing import best_times
from bench.workloads import Workload

TITLE = "Threads"
METHOD = """\
These are always wall-clock times. The answers on one and on two threads must be the same to the last bit. The machine's
limit is the speed-up of two separate one-thread runs at once, which share no work and never wait for each other."""
CORPUS_TARGET, INPUT_TARGET = 1.8, 1.6


def cases(settings: Settings) -> Iterator[Case]:
    for group, name, make in _workloads(settings):
        yield Case(group, name, partial(_on_two_cores, make, replace(settings, cpu_time=False)))


def warm(settings: Settings) -> Iterator[Case]:
    for group, name, make in _workloads(settings):
        yield Case(group, name, partial(workloads.warm, make))


def _workloads(settings: Settings) -> Iterator[tuple[str, str, Callable[[], Workload]]]:
    yield "corpus", "`batch`: `commandtalk`", partial(workloads.commandtalk, settings.data)
    yield "corpus", "`batch`: `dense`, 40 sentences of 20 words", lambda: workloads.dense(20).repeated(40)
    yield "corpus", "`batch`: `reads`, 1,000 pairs of 400 bases", partial(small_cells.pair, 400, 1000)
    yield "input", "one input: `dense`, 100 words", partial(workloads.dense, 100)
    yield "input", "one input: `rna`, 2,000 bases", partial(small_cells.rna, 2000)
    yield "input", "one input: `pair`, 10,000 bases", partial(small_cells.pair, 10_000)


def _on_two_cores(make: Callable[[], Workload], settings: Settings) -> Row:
    if (os.cpu_count() or 1) < 2:
        raise Skipped("there is only one core")
    work = make()
    alone, together = work.in_perplc(1), work.in_perplc(2)
    require_close(together(), alone(), rtol=0, atol=0)
    with ThreadPoolExecutor(2) as pool:
        one, two, both = best_times(settings, alone, together, lambda: [*pool.map(lambda run: run(), [alone] * 2)])
    return {"one": one, "two": two, "both": both}


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def cells(row: Row) -> list[str]:
        target = CORPUS_TARGET if row["group"] == "corpus" else INPUT_TARGET
        limit = f"{2 * row['one'] / row['both']:.2f}"
        return [duration(row["one"]), duration(row["two"]), limit, *at_least(row["one"] / row["two"], target)]

    yield METHOD
    yield table(["work", "one thread", "two threads", "the machine's limit", "speed-up", "target", ""], rows, cells)
