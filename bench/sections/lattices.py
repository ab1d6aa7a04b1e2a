"""What a lattice costs beside a string: one path, a genome with a few ambiguous letters, and a recogniser's lattice."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import default_rng

import perplc
from bench import workloads
from bench.markup import Block, at_most, both_times, in_group, number, ratio, table
from bench.rows import Case, Row, require_close
from bench.settings import PROGRAMS, Settings
from bench.timing import best_times
from bench.workloads import Workload

TITLE = "Lattices"
TARGET = 2
METHOD = """
Each side is one call on one thread, with its input already made. The lattice of one path spells the workload's longest
input. The genome is a string of random letters, of which 10 are `N`; the plain one has `A` there.
"""
RECOGNISER = """
A recogniser's lattice has two states for each word of the same input, or of its first 30. From each state about five
arcs lead up to four states on, with random words. Where it has empty arcs, they are a tenth of all. Its counts must
account for one path, and its best path must weigh what its own list does. There is no target.
"""
WORDS, AMBIGUOUS = 30, 10

Make = Callable[[], Workload]


def cases(settings: Settings) -> Iterator[Case]:
    for name, make in _workloads(settings).items():
        yield Case("strings", f"one path, {name}", partial(_one_path, make, settings))
    for states in (2, 8, 64):
        yield Case("strings", f"`N`s in a genome, {states} states", partial(_genome, states, settings))
    for name, make in _workloads(settings).items():
        yield Case("recogniser", name, partial(_recogniser, make, 0.0, settings))
        yield Case("recogniser", f"{name}, with empty arcs", partial(_recogniser, make, 0.1, settings))


def warm(settings: Settings) -> Iterator[Case]:
    return cases(Settings(settings.data, True, settings.cpu_time, settings.only, settings.limit))


def _workloads(settings: Settings) -> dict[str, Make]:
    return {
        "`dense`": partial(workloads.dense, WORDS, 32),
        "`commandtalk`": partial(workloads.commandtalk, settings.data),
        "`hmm`": partial(workloads.hmm, settings.pick(100_000, 1000)),
    }


def _longest(model: perplc.Kernel, work: Workload) -> Any:
    inputs = sorted((each["w"] for each in work.inputs), key=len, reverse=True)
    return next(w for w in inputs if model(w=w).log_weight() > -math.inf)


def _timed(model: perplc.Kernel, ours: Any, theirs: Any, settings: Settings) -> Row:
    sides = [partial(model, w=w, threads=1, backend="native") for w in (ours, theirs)]
    return dict(zip(("ours", "theirs"), best_times(settings, *sides)))


def _one_path(make: Make, settings: Settings) -> Row:
    work = make()
    w = _longest(model := work.model(), work)
    words = _vocabulary(model)
    lattice = perplc.Lattice([(k, k + 1, words[index], 0.5) for k, index in enumerate(w.tolist())])
    expected = model(w=w).log_weight() + len(w) * math.log(0.5)
    require_close(model(w=lattice, backend="native").log_weight(), expected, rtol=1e-9)
    return _timed(model, lattice, w, settings)


def _genome(states: int, settings: Settings) -> Row:
    rng, size = default_rng(0), settings.pick(1_000_000, 10_000)
    start, step, emit = (workloads.stochastic(rng, *shape) for shape in [(states,), (states, states), (states, 4)])
    kernel = workloads.kernel(PROGRAMS / "hmm.ppl").bind(State=states, start=start, step=step)
    model = kernel.bind(Word=list("ACGT"), emit=emit).build()
    letters = rng.choice(list("ACGT"), size)
    letters[rng.choice(size, AMBIGUOUS, replace=False)] = "N"
    genome, reader = "".join(letters), model.reading(ambiguous={"N": "ACGT"})
    summed = kernel.bind(Word=list("ACGTN"), emit=np.column_stack([emit, emit.sum(axis=1)]))
    require_close(reader(w=genome, backend="native").log_weight(), summed(w=genome).log_weight(), rtol=1e-9)
    plain = genome.replace("N", "A")
    sides = [partial(each, w=w, threads=1, backend="native") for each, w in ((reader, genome), (model, plain))]
    return dict(zip(("ours", "theirs"), best_times(settings, *sides)))


def _vocabulary(model: perplc.Kernel) -> Sequence[Any]:
    words = model.open_types["Word"]
    return range(words) if isinstance(words, int) else words


def recogniser_lattice(w: Sequence[int], words: Sequence[Any], empty: float) -> perplc.Lattice:
    rng, last = default_rng(0), 2 * len(w)
    arcs = [(2 * k, 2 * k + 2, words[index], 1.0) for k, index in enumerate(w)]
    for source in range(last):
        for jump in [1, *rng.integers(1, 5, size=4).tolist()]:
            word = None if rng.random() < empty else words[int(rng.integers(len(words)))]
            arcs.append((source, min(source + jump, last), word, rng.random() / 5))
    return perplc.Lattice(arcs)


def _recogniser(make: Make, empty: float, settings: Settings) -> Row:
    work = make()
    w = _longest(model := work.model(), work)[:WORDS]
    lattice = recogniser_lattice(w.tolist(), _vocabulary(model), empty)
    counts, best = model.counts(w=lattice, backend="native")["w"], model.best(w=lattice, backend="native")
    require_close(sum(count for count, arc in zip(counts, lattice.arcs) if arc[0] == 0), 1, rtol=1e-9)
    own = math.fsum(math.log(lattice.arcs[k][3]) for k in best.paths["w"][0])
    require_close(best.log_weight, own + model.best(w=best.inputs["w"]).log_weight, rtol=1e-9)
    return _timed(model, lattice, w, settings) | {"states": len(lattice.states), "arcs": len(counts)}


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    yield METHOD
    headings = ["input", "time", "the plain string", "ratio", "target", ""]
    yield table(headings, in_group(rows, "strings"), lambda row: [*both_times(row), *at_most(ratio(row), TARGET)])
    yield RECOGNISER
    yield table(
        ["a recogniser's lattice", "states", "arcs", "time", "the string", "ratio"],
        in_group(rows, "recogniser"),
        lambda row: [str(row["states"]), str(row["arcs"]), *both_times(row), number(ratio(row))],
    )
