"""The PERPL paper's figure, time against the length of the string for S → S S | a, carried on to 5,000 symbols."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench import plots, workloads
from bench.markup import Block, duration, table
from bench.rows import Case, Row, require_close
from bench.settings import Settings
from bench.timing import best_times, timed

TITLE = "The paper's benchmark"
LENGTHS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)
PAPER_LONGEST, DICE_FAILS, WEBPPL_LONGEST = 100, 22, 19
METHOD = f"""
The PERPL paper parses strings of 1 to {PAPER_LONGEST} symbols with S → S S (0.1) | a (0.9). It reports that Dice runs
out of memory at length {DICE_FAILS}, and that all of WebPPL's estimates are 0 past length {WEBPPL_LONGEST}. Those are
the paper's results; neither system is run here.

The time is that of one call of the compiled `paper_cyk.ppl` on one thread. The closed form is the Catalan number
C(n − 1) × 0.1ⁿ⁻¹ × 0.9ⁿ. The error is the difference of the logarithms, which is the weight's relative error, and it
cannot be seen below the rounding of the logarithm itself.
"""


def cases(settings: Settings) -> Iterator[Case]:
    for n in settings.pick(LENGTHS, LENGTHS[:-2]):
        yield Case("paper", f"{n:,}", partial(_parse, n, settings))


def warm(settings: Settings) -> Iterator[Case]:
    yield Case("paper", "paper", partial(workloads.warm, workloads.paper))


def _parse(n: int, settings: Settings) -> Row:
    work = workloads.paper(n)
    call = partial(work.model(), **work.inputs[0], threads=1)
    result, seconds = timed(settings, call)
    found, expected = result.log_weight(True), workloads.paper_log_weight(n)
    require_close(found, expected)
    if seconds < 2:
        (seconds,) = best_times(settings, call, seconds=0.2)
    return {"length": n, "seconds": seconds, "log_weight": found, "error": abs(found - expected)}


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def cells(row: Row) -> list[str]:
        return [duration(row["seconds"]), f"{row['log_weight']:,.6f}", f"{row['error']:.1e}" if row["error"] else "0"]

    yield METHOD
    if measured := [row for row in rows if "problem" not in row]:
        yield _plot(measured, pictures / "paper.svg")
    yield table(["symbols", "time", "log weight", "error"], rows, cells)


def _plot(rows: list[Row], path: Path) -> str:
    lengths = [row["length"] for row in rows]
    with plots.panels(path, 2) as (time, error):
        time.plot(lengths, [row["seconds"] for row in rows], marker="o", color=plots.COLOURS[0], label="perplc")
        time.axvspan(1, PAPER_LONGEST, color="#eeeeee", label="the paper's lengths")
        time.axvline(WEBPPL_LONGEST, color=plots.COLOURS[2], linestyle=":", label="paper: WebPPL gives 0 beyond")
        time.axvline(DICE_FAILS, color=plots.COLOURS[1], linestyle="--", label="paper: Dice is out of memory")
        time.set(yscale="log", ylabel="seconds")
        time.figure.legend(loc="outside upper center", ncols=4)
        rounding = [abs(row["log_weight"]) * sys.float_info.epsilon for row in rows]
        error.plot(lengths, rounding, color="grey", linestyle=":", label="rounding of the logarithm")
        error.plot(lengths, [row["error"] for row in rows], "o", color=plots.COLOURS[0], clip_on=False, label="perplc")
        error.set_yscale("symlog", linthresh=1e-16, linscale=0.5)
        error.set(ylabel="error against the closed form", ylim=(0, None))
        error.legend(loc="upper left")
        for axes in (time, error):
            axes.set(xscale="log", xlabel="symbols")
            plots.plain_ticks(axes.xaxis)
    return plots.image(path, "Time and error against the length of the string")
