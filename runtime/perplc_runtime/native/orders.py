"""Choose the order of each stored tensor's symbol axes, so that the steps that use it find their vectors contiguous.

Tensors are taken one at a time, and each gets the order for which its dense steps are estimated to be quickest.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from perplc_ir.affine import Loop
from perplc_runtime.native.steps import Context, dense_cycles, is_driven
from perplc_runtime.native.stores import Cells

POINTS_PER_LOOP = 8
WORTH_CHANGING = 0.9


def choose_orders(context: Context, described: Sequence[Mapping[str, Any]]) -> dict[int, Cells]:
    cells = dict(context.cells)
    context = context._replace(cells=cells)
    steps = context.bound.plan.steps
    users: dict[int, list[int]] = {}
    for number in sorted(context.bound.live):
        if not is_driven(context.bound, steps[number]):
            for tensor in {access.tensor for access in (steps[number].head, *steps[number].operands)} & cells.keys():
                users.setdefault(tensor, []).append(number)

    def cycles(tensor: int, candidate: Cells) -> float:
        cells[tensor] = candidate
        total = 0.0
        for number in users[tensor]:
            loops = sum(isinstance(item, Loop) for item in steps[number].cells + steps[number].sums)
            total += POINTS_PER_LOOP**loops * dense_cycles(context, steps[number], described[number])
        return total

    for tensor in sorted(users):
        best = cells[tensor]
        if best.entries is None and sum(size > 1 for size in best.shape) > 1 and best.size:
            least = cycles(tensor, best)
            for candidate in map(best.reordered, _other_orders(best.order)):
                if (estimate := cycles(tensor, candidate)) < WORTH_CHANGING * least:
                    best, least = candidate, estimate
            cells[tensor] = best
    return cells


def _other_orders(order: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Only the two innermost axes matter much, and of many axes only the last few are tried."""
    for inner in itertools.permutations(order[-4:], 2):
        if inner != order[-2:]:
            yield (*(axis for axis in order if axis not in inner), *inner)
