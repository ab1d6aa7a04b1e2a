"""Pictures of what `Kernel.posterior` gives: tracks along a sequence, and a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from perplc.draw.figures import MEASURE, MOST_LABELS, figure_picture, shade, short
from perplc.support.picture import Picture
from perplc_runtime.support.errors import DataError
from perplc_runtime.weights.table import Floats

MOST_POINTS = 2000
MOST_CELLS = 600
MOST_TRACKS = 20


def draw_track(
    posterior: Any,
    names: Sequence[Any] | None = None,
    words: Sequence[Any] | None = None,
    *,
    label: str = "position",
    measure: str = MEASURE,
) -> Picture:
    """A line for each column of `posterior`, whose rows are positions. `names` label the lines and `words` the rows.

    `label` names the horizontal axis, and `measure` the vertical one. A long sequence is drawn as the means of
    windows. Of many columns, those with the largest totals are drawn.
    """
    counts = _checked(posterior, (1, 2), "a track needs a row for each position")
    counts = counts.reshape(len(counts), -1)
    _check_labels(names, counts.shape[1], "names", "columns")
    _check_labels(words, len(counts), "words", "rows")
    starts = _windows(len(counts), MOST_POINTS)
    edges = np.append(starts, len(counts))
    means = np.add.reduceat(counts, starts) / np.diff(edges)[:, None]
    shown = np.sort(np.argsort(-counts.sum(axis=0), kind="stable")[:MOST_TRACKS]).tolist()

    def draw(figure: Any, axes: Any) -> None:
        for number, column in enumerate(shown):
            style = {"color": f"C{number % 10}", "linestyle": "-" if number < 10 else "--", "baseline": None}
            axes.stairs(means[:, column], edges - 0.5, label=_name(names, column), **style)
        windows = f" (means of {edges[1]:,})" * (len(starts) < len(counts))
        axes.set(xlabel=_title(label) + windows, ylabel=_title(measure), xlim=(-0.5, len(counts) - 0.5))
        axes.set_ylim(-0.02, 1.02 * max(1.0, means.max()))
        axes.spines[["top", "right"]].set_visible(False)
        _label(axes.xaxis, words)
        if names is not None or len(shown) > 1:
            title = f"{len(shown)} of {counts.shape[1]:,}" if len(shown) < counts.shape[1] else None
            lines = axes.patches[: len(shown)]
            axes.legend(
                lines, [line.get_label() for line in lines], title=title, loc="upper left", bbox_to_anchor=(1, 1)
            )

    return figure_picture((10.0, 3.0), draw)


def draw_matrix(
    posterior: Any,
    rows: Sequence[Any] | None = None,
    columns: Sequence[Any] | None = None,
    *,
    labels: tuple[str, str] = ("", ""),
    measure: str = MEASURE,
) -> Picture:
    """A heat map. `rows` and `columns` name the places on its two axes, `labels` the axes, and `measure` the scale.

    In a large matrix a cell shows the greatest entry of a block, so that a single likely pair stays visible.
    """
    counts = _checked(posterior, (2,), "a matrix needs two axes")
    height, width = counts.shape
    _check_labels(rows, height, "labels", "rows")
    _check_labels(columns, width, "labels", "columns")
    cells = np.maximum.reduceat(counts, _windows(height, MOST_CELLS))
    cells = np.maximum.reduceat(cells, _windows(width, MOST_CELLS), axis=1)

    def draw(figure: Any, axes: Any) -> None:
        aspect = "equal" if max(height, width) <= 4 * min(height, width) else "auto"
        shade(figure, axes, cells, _title(measure), extent=(-0.5, width - 0.5, height - 0.5, -0.5), aspect=aspect)
        axes.set(ylabel=_title(labels[0]), xlabel=_title(labels[1]))
        _label(axes.yaxis, rows)
        _label(axes.xaxis, columns)

    return figure_picture((8.0, 7.0), draw)


def _checked(posterior: Any, ranks: tuple[int, ...], need: str) -> Floats:
    try:
        counts = np.asarray(
            posterior.detach().cpu().double() if hasattr(posterior, "detach") else posterior, np.float64
        )
    except (TypeError, ValueError):
        raise DataError(f"{need}, but this is no array of numbers") from None
    if counts.ndim not in ranks or not counts.size:
        raise DataError(f"{need}, but this array has shape {counts.shape}")
    if not np.isfinite(counts).all():
        raise DataError("this array has an entry that is not finite, so it is no posterior")
    return counts


def _check_labels(labels: Sequence[Any] | None, size: int, what: str, places: str) -> None:
    """An axis of positions has one more place than its list has elements."""
    if labels is not None and len(labels) not in (size, size - 1):
        raise DataError(f"there are {len(labels):,} {what} for {size:,} {places}")


def _windows(size: int, most: int) -> Any:
    return np.arange(0, size, -(-size // most))


def _title(text: str) -> str:
    return short(text, 60)


def _name(names: Sequence[Any] | None, number: int) -> str:
    return short(number if names is None or number >= len(names) else names[number])


def _label(axis: Any, names: Sequence[Any] | None) -> None:
    if names is None or len(names) > MOST_LABELS:
        axis.get_major_locator().set_params(integer=True)
        return
    texts = list(map(short, names))
    is_turned = axis.axis_name == "x" and max(map(len, texts), default=0) > 2
    axis.set_ticks(range(len(texts)), texts, rotation=90 * is_turned)
