"""Span marginals as a triangular chart: the cell in row i and column j is the span from word i to word j."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perplc.draw.figures import MOST_LABELS, figure_picture, shade, short
from perplc.queries.calls.call import Call
from perplc.support.picture import Picture
from perplc_runtime.support.errors import DataError, QueryError
from perplc_runtime.support.limits import MEMORY

LEAST_LABELLED = 0.05
LONGEST_IN_CELL = 9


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
            likeliest[start, end - 1] = f"{short(label, LONGEST_IN_CELL)}\n{count:.2f}"
    if not likeliest:
        raise QueryError("there is nothing to draw: no such call spans a part of the input")
    is_labelled = size <= MOST_LABELS
    side = max(3.0, 0.6 * size) if is_labelled else 9.0

    def draw(figure: Any, axes: Any) -> None:
        shade(figure, axes, totals)
        axes.set(xlabel="last word", ylabel="first word")
        axes.spines[:].set_visible(False)
        if is_labelled:
            axes.set_xticks(range(size), list(map(short, words)), rotation=45, ha="left")
            axes.set_yticks(range(size), list(map(short, words)))
            for (row, column), label in likeliest.items():
                if (total := totals[row, column]) >= LEAST_LABELLED:
                    colour = "white" if total > 0.5 else "black"
                    axes.text(column, row, label, ha="center", va="center", fontsize=7, color=colour)

    return figure_picture((side + 1, side), draw)
