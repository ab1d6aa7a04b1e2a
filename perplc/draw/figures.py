"""What the pictures that matplotlib draws have in common."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import Any

from perplc.support.dot import printable
from perplc.support.extras import require
from perplc.support.picture import Picture
from perplc_runtime.support.errors import DataError

MOST_LABELS = 40
"""An axis with more places than this is numbered, not labelled."""
LONGEST_LABEL = 18
MEASURE = "expected number of calls"


def figure_picture(size: tuple[float, float], draw: Callable[[Any, Any], None]) -> Picture:
    """`draw` is given a figure of this size in inches, and its one pair of axes."""

    def render(file_format: str) -> bytes:
        if file_format == "dot":
            raise DataError("a chart is no graph, so it has no DOT form; ask for SVG, PNG or PDF")
        matplotlib = require("matplotlib", "draw", "drawing a chart")
        # Without this a name with two dollar signs would be typeset as a formula.
        settings = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none", "svg.hashsalt": "perplc"}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure = require("matplotlib.figure", "draw", "drawing a chart").Figure(figsize=size)
            draw(figure, figure.subplots())
            file, metadata = io.BytesIO(), {"Date": None} if file_format == "svg" else None
            figure.savefig(file, format=file_format, bbox_inches="tight", dpi=120, metadata=metadata)
        return file.getvalue()

    return Picture(render)


def shade(figure: Any, axes: Any, counts: Any, measure: str = MEASURE, **placement: Any) -> None:
    """A heat map of expected numbers of calls, with its scale."""
    image = axes.imshow(counts, cmap="Blues", vmin=0, vmax=1, interpolation="nearest", **placement)
    figure.colorbar(image, label=measure, shrink=0.6, extend="max" if counts.max() > 1 + 1e-6 else "neither")
    axes.xaxis.tick_top()
    axes.xaxis.set_label_position("top")


def short(name: object, length: int = LONGEST_LABEL) -> str:
    text = str(name)
    return printable(text if len(text) <= length else text[: length - 1] + "…")
