"""The register tiles that a target's library has. Code generation builds them, and bind picks among them.

With r over a tile's rows, n over its lanes and k over its depth, and summing over a list of terms:

    outer      head[r, n] += a[r, k] * b[k, n]
    lanewise   head[r, n] += a[r, k, n] * b[k, n]
    dot        head[r]    += a[r, k, n] * b[k, n]
"""

from __future__ import annotations

from typing import Literal

from perplc_ir.nodes import NamedTuple
from perplc_runtime.native.code import Target

Family = Literal["outer", "lanewise", "dot"]
TALLEST = 6
WIDEST = 8


class Shape(NamedTuple):
    family: Family
    lanes: int
    vectors: int

    def symbol(self, height: int) -> str:
        return f"perplc_{self.family}_{height}x{self.vectors}x{self.lanes}"


def tile_heights(target: Target) -> dict[Shape, int]:
    """Each shape, and the most rows that it has a kernel for. Narrow vectors serve only axes that short."""
    heights: dict[Shape, int] = {}
    for vectors in range(1, WIDEST + 1):
        fits = TALLEST * vectors + vectors + 1 <= target.registers
        heights[Shape("outer", target.lanes, vectors)] = TALLEST if fits else 1
        heights[Shape("lanewise", target.lanes, vectors)] = 1
    for lanes in (1, 2, 4, 8):
        if lanes <= target.lanes:
            heights[Shape("outer", lanes, 1)] = TALLEST
        if 1 < lanes <= target.lanes:
            heights[Shape("lanewise", lanes, 1)] = 1
            heights[Shape("dot", lanes, 1)] = 4
    return heights
