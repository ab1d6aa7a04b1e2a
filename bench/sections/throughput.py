"""Each workload beside its C loop."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from bench import c_loops, indexed, plots, small_cells, workloads
from bench.markup import Block, at_most, both_times, ratio, table
from bench.rows import Case, Row, require_close
from bench.settings import Settings
from bench.timing import best_times
from bench.workloads import Workload

TITLE = "Beside C"
TARGETS = {
    "paper": (0.4, "S → S S \\| a, 600 words"),
    "scalar": (0.4, "the same grammar as a table for `cfg.ppl`"),
    "long": (0.25, "the same, 2,000 words"),
    "short": (0.8, "3,000 sentences of 3 to 12 words, 4 symbols"),
    "dense": (0.3, "every rule over 64 symbols, 40 words"),
    "commandtalk": (0.32, "32,541 rules over 8,450 symbols, 155 sentences"),
    "pda": (0.65, "pushdown automaton, 16 symbols, 60 words"),
    "epda": (0.65, "embedded pushdown automaton, 4 symbols, 32 words"),
    "rna": (0.5, "the Knudsen-Hein grammar, 800 bases"),
    "hmm": (0.9, "64 states, 100,000 words"),
    "genome": (0.6, "3 states, 1,000,000 words"),
    "one_way": (1.5, "a left-to-right HMM, 32 states, 50,000 words"),
    "align": (0.7, "edit distance, two sequences of 2,000 letters"),
    "banded": (0.9, "a band of 40, two sequences of 100,000 letters"),
    "pair": (0.7, "an affine pair HMM, two sequences of 1,000 bases"),
    "reads": (0.45, "the same, 1,000 pairs of 120 bases"),
    "profile": (0.5, "a profile HMM of 200 columns, 200 sequences of up to 300"),
    "columns": (1.0, "a tree of 100 taxa, 10,000 columns"),
    "crf": (1.0, "32 tags, 256 sentences of up to 60 words"),
    "segments": (1.0, "a semi-Markov CRF, 16 labels, 64 sentences of up to 200"),
    "spans": (1.0, "span scores, 4 labels, 128 sentences of up to 60 words"),
    "arcs": (0.8, "projective dependencies, 128 sentences of up to 60 words"),
    "ctc": (1.0, "32 labels, 32 utterances of up to 600 frames"),
}
GEOMETRIC_MEAN = 0.55
METHOD = """
Each workload is a program in `bench/programs` or `examples/models`, and a special-purpose loop in `bench/loops` whose
number of symbols is fixed at compile time. The time is that of `batch` on one thread, after `bind` and `build`. It
includes checking and encoding the inputs. perplc keeps every weight in range, where the loops either drop small terms
or are given inputs that cannot underflow. The peak is a loop of independent fused multiply-adds on this core, and the
share counts the operations of the textbook algorithm.
"""


def all_workloads(settings: Settings) -> dict[str, Callable[[], Workload]]:
    everything = workloads.usual(settings.data) | small_cells.WORKLOADS | indexed.WORKLOADS
    return {name: everything[name] for name in TARGETS}


def cases(settings: Settings) -> Iterator[Case]:
    for name, make in all_workloads(settings).items():
        yield Case("throughput", name, partial(_beside_c, make, settings))


def warm(settings: Settings) -> Iterator[Case]:
    for name, make in all_workloads(settings).items():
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
        mean, peak = statistics.geometric_mean(map(ratio, measured)), max(row["peak"] for row in measured) / 1e9
        yield f"The geometric mean is {mean:.2f}, and its target is {GEOMETRIC_MEAN}. The peak is {peak:.1f} GFLOP/s."
        yield _plot(measured, pictures / "throughput.svg")


def _plot(rows: list[Row], path: Path) -> str:
    names, targets = [row["name"] for row in rows], [TARGETS[row["name"]][0] for row in rows]
    with plots.panels(path, height=1.2 + 0.2 * len(rows)) as (axes,):
        colours = [plots.COLOURS[0] if ratio(row) <= target else plots.ALARM for row, target in zip(rows, targets)]
        axes.barh(names, [*map(ratio, rows)], color=colours, height=0.6)
        axes.plot(targets, names, "k|", markersize=15, markeredgewidth=2, label="target (a red bar misses it)")
        axes.axvline(1, color="grey", linestyle=":", label="as fast as C")
        axes.set(xlabel="perplc's time over the C loop's (shorter is faster)")
        axes.invert_yaxis()
        axes.figure.legend(loc="outside upper right", ncols=2)
    return plots.image(path, "perplc's time over the C loop's for each workload")
