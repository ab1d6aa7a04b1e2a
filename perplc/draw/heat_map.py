"""Span marginals as a triangular chart: the cell in row i and column j is the span from word i to word j."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perplc.queries.calls.call import Call
from perplc.support.dot import printable
from perplc.support.extras import require
from perplc.support.picture import Picture
from perplc_runtime.support.errors import DataError, QueryError
from perplc_runtime.support.limits import MEMORY

MOST_WORDS_LABELLED = 40
LEAST_LABELLED = 0.05
LONGEST_LABEL = 9


def draw_spans(marginals: Mapping[Call, float], words: Sequence[Any]) -> Picture:
    """`marginals` is what `Kernel.marginals` gives. A cell is shaded by its calls' total, and names the likeliest."""
    size = len(words)
    MEMORY.check(size * size * 64, "a heat map of this input needs")
    totals = np.where(np.tri(size, k=-1, dtype=bool), np.nan, 0.0)
    likeliest: dict[tuple[int, int], str] = {}
    for call, count in sorted(marginals.items(), key=lambda pair: pair[1]):
        if call.span is not None and call.span[0] < call.span[1]:
            start, end = call.span
            if end > size:
                raise DataError(f"a call spans {start}:{end}, but there are only {size} words")
            totals[start, end - 1] += count
            label = call.label.removeprefix(f"{call.name} ").removesuffix(" _")
            likeliest[start, end - 1] = f"{_short(label, LONGEST_LABEL)}\n{count:.2f}"
    if not likeliest:
        raise QueryError("there is nothing to draw: no such call spans a part of the input")
    return Picture(lambda file_format: _render(totals, likeliest, words, file_format))


def _render(totals: Any, labels: Mapping[tuple[int, int], str], words: Sequence[Any], file_format: str) -> bytes:
    if file_format == "dot":
        raise DataError("a heat map is no graph, so it has no DOT form; ask for SVG, PNG or PDF")
    matplotlib = require("matplotlib", "draw", "drawing a heat map")
    # Without this a name with two dollar signs would be typeset as a formula.
    settings = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none", "svg.hashsalt": "perplc"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        file = io.BytesIO()
        metadata = {"Date": None} if file_format == "svg" else None
        _figure(totals, labels, words).savefig(
            file, format=file_format, bbox_inches="tight", dpi=120, metadata=metadata
        )
    return file.getvalue()


def _figure(totals: Any, labels: Mapping[tuple[int, int], str], words: Sequence[Any]) -> Any:
    is_labelled = len(words) <= MOST_WORDS_LABELLED
    side = max(3.0, 0.6 * len(words)) if is_labelled else 9.0
    figure = require("matplotlib.figure", "draw", "drawing a heat map").Figure(figsize=(side + 1, side))
    axes = figure.subplots()
    image = axes.imshow(totals, cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    figure.colorbar(image, label="expected number of calls", shrink=0.6, extend="max")
    axes.xaxis.tick_top()
    axes.xaxis.set_label_position("top")
    axes.set(xlabel="last word", ylabel="first word")
    axes.spines[:].set_visible(False)
    if is_labelled:
        names = [_short(str(word), 2 * LONGEST_LABEL) for word in words]
        axes.set_xticks(range(len(words)), names, rotation=45, ha="left")
        axes.set_yticks(range(len(words)), names)
        for (row, column), label in labels.items():
            if (total := totals[row, column]) >= LEAST_LABELLED:
                colour = "white" if total > 0.5 else "black"
                axes.text(column, row, label, ha="center", va="center", fontsize=7, color=colour)
    return figure


def _short(name: str, length: int) -> str:
    return printable(name if len(name) <= length else name[: length - 1] + "…")
