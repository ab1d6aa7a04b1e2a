"""The pieces of the page: paragraphs, tables whose last column is a verdict, and figures written with their units."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from bench.rows import Row

MET, MISSED = "met", "**MISSED**"
PROBLEMS = {"skipped": "skipped", "wrong": "**WRONG ANSWER**", "failed": "**FAILED**", "slow": "**TOO SLOW**"}


class Table(NamedTuple):
    headings: Sequence[str]
    lines: list[list[str]]
    verdicts: list[str]
    """One for each target in the table, and one for each row with a problem."""


Block = str | Table


def table(headings: Sequence[str], rows: Iterable[Row], cells: Callable[[Row], Sequence[str]]) -> Table:
    """One line for each row: its name, then its `cells`, or else its problem."""
    lines, verdicts = [], []
    for row in rows:
        if "problem" in row:
            lines.append([row["name"], *[""] * (len(headings) - 2), problem(row)])
            verdicts.append(PROBLEMS[row["problem"]])
        else:
            lines.append([row["name"], *cells(row)])
            verdicts += [cell for cell in lines[-1] if cell in (MET, MISSED)]
    return Table(headings, lines, verdicts)


def problem(row: Row) -> str:
    return f"{PROBLEMS[row['problem']]}: {row['reason']}"


def render(block: Block) -> str:
    if isinstance(block, str):
        return block.strip()
    lines = [block.headings, ["---"] * len(block.headings), *block.lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if block.lines else ""


def in_group(rows: Iterable[Row], *groups: str) -> list[Row]:
    return [row for row in rows if row["group"] in groups]


def verdict(is_met: bool) -> str:
    return MET if is_met else MISSED


def at_most(value: float, target: float) -> list[str]:
    return [_unlike(value, target), f"≤ {number(target)}", verdict(value <= target)]


def at_least(value: float, target: float) -> list[str]:
    return [_unlike(value, target), f"≥ {number(target)}", verdict(value >= target)]


def _unlike(value: float, target: float) -> str:
    """A near miss gets more digits, so that it does not read as the target itself."""
    return f"{value:.4g}" if number(value) == number(target) else number(value)


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{number(seconds / size)} {unit}"


def amount(size: float) -> str:
    return f"{number(size / 1e6)} MB" if size >= 1e6 else f"{number(size / 1e3)} kB"


def both_times(row: Row) -> list[str]:
    return [duration(row["ours"]), duration(row["theirs"])]


def ratio(row: Row) -> float:
    return float(row["ours"] / row["theirs"])
