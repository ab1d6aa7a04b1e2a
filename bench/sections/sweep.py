"""Look for cliffs: the workloads at other sizes, other sparse grammars, and the same models written other ways."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from bench import plots, workloads
from bench.markup import (
    MET,
    MISSED,
    PROBLEMS,
    Block,
    Table,
    at_most,
    both_times,
    in_group,
    number,
    problem,
    ratio,
    table,
    verdict,
)
from bench.rows import Case, Row, require_close
from bench.settings import PROGRAMS, ROOT, Settings
from bench.timing import best_times, timed
from bench.workloads import Workload

TITLE = "Other sizes and other programs"
TARGET = 1.5
BATCH_SECONDS = 1e-3
LARGEST_BATCH = 200

Maker = Callable[..., Workload]

SYMBOLS: dict[str, tuple[Maker, tuple[int, ...]]] = {
    "dense": (workloads.dense, (1, 2, 3, 4, 5, 7, 8, 9, 13, 16, 17, 24, 31, 33, 50, 65, 100, 127, 200)),
    "pda": (workloads.pda, (1, 2, 3, 5, 8, 17, 33, 64)),
    "hmm": (workloads.hmm, (1, 2, 3, 4, 5, 7, 8, 9, 13, 16, 17, 24, 31, 33, 50, 65, 100, 127, 200)),
    "epda": (partial(workloads.epda, n=24), (1, 2, 3, 5, 8, 9, 16)),
    "align": (partial(workloads.align, n=1000), (1, 2, 5, 20, 200)),
}
LENGTHS: dict[str, tuple[Maker, tuple[int, ...]]] = {
    "paper": (workloads.paper, (5, 20, 50, 101, 255, 450, 650)),
    "scalar": (workloads.scalar, (5, 20, 50, 101, 255, 450, 650)),
    "dense": (workloads.dense, (2, 5, 10, 21, 80, 150)),
    "pda": (workloads.pda, (2, 5, 10, 21, 120, 200)),
    "hmm": (workloads.hmm, (5, 30, 100, 1000, 10_000, 500_000)),
    "epda": (workloads.epda, (3, 6, 11, 20, 40)),
    "align": (workloads.align, (5, 30, 101, 500, 4000)),
}
RANDOM_GRAMMARS = (
    (30, 5, 3),
    (100, 3, 5),
    (100, 100, 20),
    (200, 20, 10),
    (1000, 5, 10),
    (1000, 30, 100),
    (5000, 4, 50),
)
PLANNER_TESTS = ROOT / "tests" / "planner" / "programs"
LANGUAGE_TESTS = ROOT / "tests" / "language" / "programs"
GRAMMARS = [
    *(
        PLANNER_TESTS / f"cfg_{way}.ppl"
        for way in ("agenda", "by_trees", "continuations", "difference_lists", "helpers", "recognizer")
    ),
    LANGUAGE_TESTS / "cfg.ppl",
]
CHAINS = [PLANNER_TESTS / f"hmm_{way}.ppl" for way in ("filter", "fold", "generator", "states_first")]
AUTOMATA = {name: LANGUAGE_TESTS / f"{name}.ppl" for name in ("pda", "epda")}
METHOD = f"""
The target everywhere is at most {TARGET} times the C loop, which is compiled anew for each number of symbols. A
workload keeps its usual size but for the one that is varied (`epda` has 24 words and `align` 1,000 letters as symbols
vary). An input that C finishes in under a millisecond is repeated in one batch, up to {LARGEST_BATCH} times, and C is
called from Python once for each. Lengths stop where the C loop would underflow.
"""


def cases(settings: Settings) -> Iterator[Case]:
    for group, name, make in _workloads(settings):
        yield Case(group, name, partial(_beside_c, make, settings))


def warm(settings: Settings) -> Iterator[Case]:
    for group, name, make in _workloads(settings):
        yield Case(group, name, partial(workloads.warm, make))


def _workloads(settings: Settings) -> Iterator[tuple[str, str, Callable[[], Workload]]]:
    some = slice(None, None, settings.pick(1, 5))
    for name, (make, sizes) in SYMBOLS.items():
        yield from ((f"symbols {name}", str(m), partial(make, m=m)) for m in sizes[some])
    for name, (make, sizes) in LENGTHS.items():
        yield from ((f"length {name}", str(n), partial(make, n=n)) for n in sizes[some])
    yield "sparse", "ATIS, 40 sentences", partial(workloads.atis, settings.data)
    for m, rules, tags in list(RANDOM_GRAMMARS)[some]:
        name = f"{m:,} symbols, {rules} rules each, {tags} symbols a word"
        yield "sparse", name, partial(workloads.random_sparse, m, rules, tags)
    yield from (("rewritten", name, make) for name, make in list(_rewritten(settings))[some])


def _rewritten(settings: Settings) -> Iterator[tuple[str, Callable[[], Workload]]]:
    def written_as(program: Path, name: str) -> Workload:
        return replace(workloads.usual(settings.data)[name](), program=program)

    others = {
        "dense": GRAMMARS,
        "commandtalk": GRAMMARS,
        "hmm": CHAINS,
        **{name: [path] for name, path in AUTOMATA.items()},
    }
    for name, programs in others.items():
        yield from ((f"`{name}` as `{path.relative_to(ROOT)}`", partial(written_as, path, name)) for path in programs)
    yield "`dense` as `bench/programs/cfg_two_tables.ppl`", _cfg_two_tables
    yield "`align` as `bench/programs/align_three_tables.ppl`", _align_three_tables


def _cfg_two_tables() -> Workload:
    work = workloads.dense()
    bindings = dict(work.bindings)
    bindings["lexical"], bindings["binary"] = workloads.lexical_and_binary(bindings.pop("rule"))
    return replace(work, program=PROGRAMS / "cfg_two_tables.ppl", bindings=bindings)


def _align_three_tables() -> Workload:
    work = workloads.align()
    m, edit = work.bindings["Letter"], work.bindings["edit"]
    bindings = {"Letter": m, "delete": edit[:m], "insert": edit[m : 2 * m], "replace": edit[2 * m :].reshape(m, m)}
    return replace(work, program=PROGRAMS / "align_three_tables.ppl", bindings=bindings)


def _beside_c(make: Callable[[], Workload], settings: Settings) -> Row:
    work = make()
    in_c = work.in_c()
    expected, once = timed(settings, in_c)
    if once < 0.1:
        (once,) = best_times(settings, in_c, seconds=0.002, rounds=1)
    count = min(LARGEST_BATCH, math.ceil(BATCH_SECONDS / once))
    work = work.repeated(count)
    in_perplc = work.in_perplc()
    require_close(in_perplc(), expected * count)
    ours, theirs = best_times(settings, in_perplc, work.in_c(), seconds=0.25, rounds=2 if once > 0.2 else 3)
    return {"ours": ours / count, "theirs": theirs / count, "batch": count}


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def cells(row: Row) -> list[str]:
        return [*both_times(row), *at_most(ratio(row), TARGET)]

    yield METHOD
    yield _plot([row for row in rows if "problem" not in row], pictures / "sweep.svg")
    yield _series(rows, "symbols", list(SYMBOLS))
    yield _series(rows, "length", list(LENGTHS))
    headings = ["perplc", "C", "perplc / C", "target", ""]
    yield table(["sparse grammar (random ones on 5 sentences of 20 words)", *headings], in_group(rows, "sparse"), cells)
    yield table(["the same model written another way", *headings], in_group(rows, "rewritten"), cells)


def _series(rows: list[Row], varied: str, names: list[str]) -> Table:
    """One line for each workload, with all its sizes."""

    def point(row: Row) -> str:
        text = f"{int(row['name']):,}: {problem(row) if 'problem' in row else number(ratio(row))}"
        return f"**{text}**" if judge(row) == MISSED else text

    def judge(row: Row) -> str:
        return PROBLEMS[row["problem"]] if "problem" in row else verdict(ratio(row) <= TARGET)

    lines, verdicts = [], []
    for name in names:
        if series := in_group(rows, f"{varied} {name}"):
            found = [*map(judge, series)]
            others = [f"{each} at {found.count(each)} of {len(found)}" for each in sorted(set(found) - {MET})]
            summary = ", ".join(others) or MET
            lines.append([name, " · ".join(map(point, series)), f"≤ {TARGET}", summary])
            verdicts += found
    return Table(["workload", f"{varied}: perplc / C (misses in bold)", "target", ""], lines, verdicts)


def _plot(rows: list[Row], path: Path) -> str:
    with plots.panels(path, 2) as both:
        both[1].sharey(both[0])
        for axes, varied, label in zip(both, ("symbols", "length"), ("symbols", "length of the input")):
            for name, colour, marker in zip(LENGTHS, plots.COLOURS, plots.MARKERS):
                series = in_group(rows, f"{varied} {name}")
                sizes = [int(row["name"]) for row in series]
                axes.plot(sizes, [*map(ratio, series)], color=colour, marker=marker, label=name)
            axes.axhline(TARGET, color=plots.ALARM, linestyle="--", label="target")
            axes.axhline(1, color="grey", linestyle=":", label="C")
            axes.set(xscale="log", yscale="log", xlabel=label, xlim=(0.9, None))
            axes.set_yticks([0.2, 0.5, 1, 2, 5, 10])
            plots.plain_ticks(axes.xaxis)
            plots.plain_ticks(axes.yaxis)
        both[0].set(ylabel="perplc's time over the C loop's")
        both[0].figure.legend(*both[0].get_legend_handles_labels(), loc="outside upper center", ncols=9)
    return plots.image(path, "perplc's time over the C loop's, by number of symbols and by length")
