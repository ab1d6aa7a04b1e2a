"""`Scores`: a list whose elements are uncertain."""

from __future__ import annotations

from typing import Any


class WeightedLists:
    """What stands for many lists, each with a weight: `Scores`, or a lattice."""

    __slots__ = ()


class Scores(WeightedLists):
    """In place of a list: `matrix[i, k]` weighs the k-th value, in canonical order, as the list's element i.

    The matrix may be a `Log`, or have a mapping from values to weights for each row. Each mention of the input draws a
    list of its own, of that length, weighted by the product of its elements' scores. A run that never mentions the
    input has no score.
    """

    __slots__ = ("matrix",)

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def __repr__(self) -> str:
        shape = getattr(self.matrix, "shape", None)
        return f"<Scores{'' if shape is None else f' of shape {tuple(shape)}'}>"
