"""Time and memory at a usual size and a much larger one, beside the growth that the plan's cost predicts.

Each size runs once, in a process of its own, so that its peak memory is its own.
"""

from __future__ import annotations

import itertools
import math
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import perplc
from bench import small_cells, sources, workloads
from bench.markup import Block, amount, duration, in_group, number, table, verdict
from bench.rows import Case, Row, Skipped, require_close
from bench.settings import PROGRAMS, Settings
from bench.timing import best_times, in_new_process, timed
from bench.workloads import Workload
from perplc.api.kernel import model_of
from perplc_ir import cost

TITLE = "Memory and growth"
SLACK = 1.5
ALLOWANCE = 32e6
HMM_PEAK = 400e6
QUERY_BYTES = 200e6
WEIGHT_BYTES = 8
FORMS = ("text", "64-bit integers")
METHOD = f"""
Each size runs in a new process. Memory is the rise in peak resident size during the work. The expected growth is that
of the polynomials that `perplc explain` prints, or linear for rules and source. Growth meets its target if it is at
most {SLACK} times what is expected, which leaves room for a chart that outgrows the CPU's caches; memory is allowed
{amount(ALLOWANCE)} more, for the input and the allocator. Answers beyond the C loop's range are checked against the
closed form (`paper`, `scalar`), the loop with rescaled words (`dense`, `pda`), or the reversed sequences (`align`).
"""

T = TypeVar("T")
Measure = Callable[[int, Settings], Row]


def cases(settings: Settings) -> Iterator[Case]:
    states, letters = settings.pick((10**7, 50_000), (10**5, 5000))
    yield Case("peak", f"`hmm`, {states:,} words", partial(in_new_process, partial(_call, "hmm", states, settings)))
    long = {
        f"`pair`, {letters // 5:,} bases": partial(small_cells.pair, letters // 5),
        f"`hmm`, 8 states, {states:,} words": partial(workloads.hmm, states, 8),
    }
    for (name, make), query in itertools.product(long.items(), ("best", "counts")):
        yield Case("query", f"`{query}` on {name}", partial(in_new_process, partial(_query, make, query, settings)))
    for form in FORMS:
        name = f"`best` and its `array` of states on `hmm`, 3 states, {states:,} bases as {form}, beyond the array"
        yield Case("query", name, partial(in_new_process, partial(_path, states, form, settings)))
    factor = settings.pick(10, 2)
    sizes = {"paper": 600, "scalar": 600, "dense": 40, "pda": 60, "hmm": 100_000, "align": 2000}
    grown: list[tuple[str, str, Measure, int, int]] = [
        *((f"`{name}`", "length", partial(_call, name), n, factor * n) for name, n in sizes.items()),
        ("`epda`", "length", partial(_call, "epda"), 32, settings.pick(64, 40)),
        ("`commandtalk`", "copies of the corpus", partial(_call, "commandtalk"), 1, factor),
        ("`bind` and a first call", "rules", _bind, 30_000, factor * 30_000),
        ("compile and run", "definitions", _definitions, 300, factor * 300),
        ("compile and run", "elements of a literal", _literal, 10_000, factor * 10_000),
    ]
    for name, unit, measure, small, large in grown:
        yield Case("growth", f"{name}, {unit} {small:,} → {large:,}", partial(_both, measure, small, large, settings))


def warm(settings: Settings) -> Iterator[Case]:
    for name, make in workloads.usual(settings.data).items():
        yield Case("growth", name, partial(workloads.warm, make))


def _both(measure: Measure, small: int, large: int, settings: Settings) -> Row:
    return {key: in_new_process(partial(measure, size, settings)) for key, size in (("small", small), ("large", large))}


def _call(name: str, size: int, settings: Settings) -> Row:
    work = _sized(name, size, settings)
    model = work.model()
    model(**{key: value[:2] for key, value in work.inputs[0].items()})  # This loads the generic code.
    columns = work.columns()
    found, row = _watched(settings, lambda: model.batch(columns, threads=1).log_weight(*work.value))
    # The first call may have compiled specialised code.
    if row["seconds"] < 5:
        (row["seconds"],) = best_times(settings, lambda: model.batch(columns, threads=1), seconds=0.2, rounds=1)
    require_close(found, _expected(name, size, work))
    lengths = [[len(inputs[key]) for key in model.inputs] for inputs in work.inputs]
    row["expected_time"] = sum(_evaluate(model, model_of(model).plan.time, each) for each in lengths)
    row["expected_bytes"] = WEIGHT_BYTES * max(_evaluate(model, model_of(model).plan.memory, each) for each in lengths)
    return row


def _query(make: Callable[[], Workload], query: str, settings: Settings) -> Row:
    """The first call compiles the code."""
    work = make()
    ask = partial(getattr(work.model(), query), **work.inputs[0], threads=1)
    ask()
    return _watched(settings, ask)[1]


def _path(length: int, form: str, settings: Settings) -> Row:
    rng = np.random.default_rng(0)
    start, step, emit = (workloads.stochastic(rng, *shape) for shape in ((3,), (3, 3), (3, 4)))
    model = workloads.kernel(PROGRAMS / "hmm.ppl").bind(Word=list("ACGT"), start=start, step=step, emit=emit)
    bases = rng.integers(4, size=length)
    w = np.frombuffer(b"ACGT", np.uint8)[bases].tobytes().decode() if form == "text" else bases

    def decode() -> tuple[float, Any]:
        best = model.best(w=w, threads=1)
        return best.log_weight, best.array("leave", "state")[:, 0]

    decode()  # This compiles the code.
    (log_weight, path), row = _watched(settings, decode)
    weights = start[path[:1]], step[path[:-1], path[1:]], emit[path, bases]
    require_close(log_weight, sum(np.log(each).sum() for each in weights))
    return {**row, "bytes": row["bytes"] - path.nbytes}


def _sized(name: str, size: int, settings: Settings) -> Workload:
    if name == "commandtalk":
        return workloads.commandtalk(settings.data).repeated(size)
    make: Callable[..., Workload] = workloads.usual(settings.data)[name]
    return make(size, boost=workloads.WORDS) if name in ("dense", "pda") else make(size)


def _expected(name: str, size: int, work: Workload) -> list[float]:
    if name in ("paper", "scalar"):
        return [workloads.paper_log_weight(size)]
    if name == "align":
        return list(replace(work, inputs=[{key: value[::-1] for key, value in work.inputs[0].items()}]).in_perplc()())
    return work.in_c()()


def _evaluate(model: perplc.Kernel, polynomial: cost.Polynomial, lengths: list[int]) -> float:
    bound = model_of(model).runner().bound

    def quantity(wanted: cost.Quantity) -> float:
        if isinstance(wanted.of, str):
            return bound.sizes[wanted.of]
        return lengths[wanted.of] if wanted.kind == "length" else bound.tables[wanted.of].count_nonzero()

    return cost.evaluate(polynomial, quantity)


def _bind(rules: int, settings: Settings) -> Row:
    workloads.dense(2, 2).in_perplc()()  # This loads the code.
    work = workloads.random_sparse(rules // 10, 10, 3, n=3, sentences=1)
    found, row = _watched(settings, lambda: work.in_perplc()())
    require_close(found, work.in_c()())
    return {**row, "expected_time": rules}


def _definitions(count: int, settings: Settings) -> Row:
    return _compile_and_run(sources.chain(count), count, count * math.log1p(0.001), settings)


def _literal(length: int, settings: Settings) -> Row:
    return _compile_and_run(sources.long_literal(length), length, length * math.log(0.5), settings)


def _compile_and_run(source: str, size: int, log_weight: float, settings: Settings) -> Row:
    with tempfile.TemporaryDirectory() as empty:
        os.environ["PERPLC_CACHE"] = empty
        perplc.compile(sources.TWO_LINES)()  # The compiler's imports are no part of the growth.
        found, row = _watched(settings, lambda: perplc.compile(source, "numpy")().log_weight())
    require_close(found, log_weight)
    return {**row, "expected_time": size}


def _watched(settings: Settings, action: Callable[[], T]) -> tuple[T, Row]:
    if not Path("/proc/self/clear_refs").exists():
        raise Skipped("peak memory is read from Linux's /proc")
    earlier_peak = _peak_bytes()
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts again from the present size.
    before = _peak_bytes()
    found, seconds = timed(settings, action)
    peak = _peak_bytes()
    return found, {"seconds": seconds, "bytes": peak - before, "peak": max(peak, earlier_peak)}


def _peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0])


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def peak(row: Row) -> list[str]:
        return [duration(row["seconds"]), amount(row["peak"]), f"< {amount(HMM_PEAK)}", verdict(row["peak"] < HMM_PEAK)]

    def query(row: Row) -> list[str]:
        target = [f"< {amount(QUERY_BYTES)}", verdict(row["bytes"] < QUERY_BYTES)]
        return [duration(row["seconds"]), amount(row["bytes"]), *target]

    yield METHOD
    yield table(["query", "time", "memory", "target", ""], in_group(rows, "query"), query)
    yield table(["work", "time", "peak of the whole process", "target", ""], in_group(rows, "peak"), peak)
    headings = ["work", "time", "growth", "expected", "target", "", "memory", "expected growth", "target", ""]
    yield table(headings, in_group(rows, "growth"), _growth_cells)


def _growth_cells(row: Row) -> list[str]:
    small, large = row["small"], row["large"]
    slower, expected = large["seconds"] / small["seconds"], large["expected_time"] / small["expected_time"]
    bigger = large["expected_bytes"] / small["expected_bytes"] if "expected_bytes" in small else expected
    # A small call can fit in pages that the process already has, and so seem to need nothing.
    most = SLACK * bigger * max(small["bytes"], small.get("expected_bytes", 0)) + ALLOWANCE
    return [
        f"{duration(small['seconds'])} → {duration(large['seconds'])}",
        *(f"× {number(slower)}", f"× {number(expected)}"),
        *(f"≤ × {number(SLACK * expected)}", verdict(slower <= SLACK * expected)),
        f"{amount(small['bytes'])} → {amount(large['bytes'])}",
        *(f"× {number(bigger)}", f"≤ {amount(most)}", verdict(large["bytes"] <= most)),
    ]
