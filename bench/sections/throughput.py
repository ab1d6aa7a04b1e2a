"""The eight workloads beside their C loops."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from bench import c_loops, plots, workloads
from bench.markup import Block, at_most, both_times, ratio, table
from bench.rows import Case, Row, require_close
from bench.settings import Settings
from bench.timing import best_times
from bench.workloads import Workload

TITLE = "Beside C"
TARGETS = {
    "paper": (1.5, "S → S S \\| a, 600 words"),
    "scalar": (1.0, "the same grammar as a table for `cfg.ppl`"),
    "dense": (0.35, "every rule over 64 symbols, 40 words"),
    "pda": (0.8, "pushdown automaton, 16 symbols, 60 words"),
    "commandtalk": (0.8, "32,541 rules over 8,450 symbols, 155 sentences"),
    "hmm": (1.0, "64 states, 100,000 words"),
    "epda": (0.7, "embedded pushdown automaton, 4 symbols, 32 words"),
    "align": (2.5, "two sequences of 2,000 letters"),
}
METHOD = """
Each workload is a program in `bench/programs` and a special-purpose loop in `bench/loops`, which has its number of
symbols fixed at compile time. perplc's kernel takes any size, and keeps weights in range where the loops (but for
`hmm`) would underflow. The time is that of `batch` on one thread, after `bind`. The peak is a loop of independent
fused multiply-adds on this core, and the share counts the operations of the textbook algorithm.
"""


def cases(settings: Settings) -> Iterator[Case]:
    for name, make in workloads.usual(settings.data).items():
        yield Case("throughput", name, partial(_beside_c, make, settings))


def warm(settings: Settings) -> Iterator[Case]:
    for name, make in workloads.usual(settings.data).items():
        yield Case("throughput", name, partial(workloads.warm, make))


def _beside_c(make: Callable[[], Workload], settings: Settings) -> Row:
    work = make()
    in_perplc, in_c = work.in_perplc(), work.in_c()
    require_close(in_perplc(), in_c())
    ours, theirs, peak = best_times(settings, in_perplc, in_c, c_loops.fma_peak())
    return {"ours": ours, "theirs": theirs, "flops": work.flops, "peak": c_loops.PEAK_FLOPS / peak}


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def cells(row: Row) -> list[str]:
        target, description = TARGETS[row["name"]]
        share = f"{row['flops'] / row['ours'] / row['peak']:.0%}" if row["flops"] else ""
        return [description, *both_times(row), share, *at_most(ratio(row), target)]

    yield METHOD
    yield table(["workload", "size", "perplc", "C", "share of peak", "perplc / C", "target", ""], rows, cells)
    if measured := [row for row in rows if "problem" not in row]:
        yield f"The peak is {max(row['peak'] for row in measured) / 1e9:.1f} GFLOP/s."
        yield _plot(measured, pictures / "throughput.svg")


def _plot(rows: list[Row], path: Path) -> str:
    names, targets = [row["name"] for row in rows], [TARGETS[row["name"]][0] for row in rows]
    with plots.panels(path, height=2.8) as (axes,):
        colours = [plots.COLOURS[0] if ratio(row) <= target else plots.ALARM for row, target in zip(rows, targets)]
        axes.barh(names, [*map(ratio, rows)], color=colours, height=0.6)
        axes.plot(targets, names, "k|", markersize=15, markeredgewidth=2, label="target (a red bar misses it)")
        axes.axvline(1, color="grey", linestyle=":", label="as fast as C")
        axes.set(xlabel="perplc's time over the C loop's (shorter is faster)")
        axes.invert_yaxis()
        axes.figure.legend(loc="outside upper right", ncols=2)
    return plots.image(path, "perplc's time over the C loop's for each workload")
