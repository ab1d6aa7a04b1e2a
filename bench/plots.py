"""The frame and colours that all the plots share. Equal data gives equal files."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31", "#555555")
MARKERS = "osD^vPX"
ALARM = "#d52b00"
STYLE: Any = {
    "svg.hashsalt": "perplc",
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.markersize": 3.5,
    "lines.linewidth": 1.2,
}


@contextlib.contextmanager
def panels(path: Path, count: int = 1, height: float = 3.4) -> Iterator[list[Any]]:
    """Axes side by side, which are saved at the end."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(8.5, height), layout="constrained")
        yield list(figure.subplots(1, count, squeeze=False)[0])
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def image(path: Path, description: str) -> str:
    return f"![{description}]({path.parent.name}/{path.name})"


def plain_ticks(axis: Any) -> None:
    """Label a logarithmic axis with 0.1, 1 and 10 in place of powers."""
    axis.set_major_formatter(lambda value, _: f"{value:,g}" if value < 1e6 else f"{value:,.0f}")
    axis.set_minor_formatter("")
