"""Sums of products of two rows of scalars, where each level has one exponent: the inner loop then has none."""

from __future__ import annotations

from perplc.codegen.dialect import routine
from perplc.codegen.library.numbers import (
    add_row,
    power,
)
from perplc.codegen.library.terms import cell_of, exponent_of
from perplc.codegen.primitives import (
    add_product,
    add_strands,
)
from perplc_runtime.native.records import (
    NOTHING,
    STRANDS,
    ZERO,
    Step,
    Worker,
)

UNEVEN = -ZERO
CLOSE = 256
"""How far apart the exponents of terms that are summed in registers may be."""


@routine
def list_strands(step: Step, worker: Worker, count: int) -> int:
    """Weigh the points against one exponent and give that; or `UNEVEN`, if they cannot be summed under one.

    Points as far from opposite ends of a sum tend to read the same two levels, so they go side by side.
    """
    a = step.operands[0]
    b = step.operands[1]
    reference = ZERO
    own = 0
    far = 0
    for place in range(count):
        point = step.points + (count - 1 - (place >> 1) if place & 1 else place >> 1) * step.width
        strand = worker.strands[place]
        strand.a = cell_of(a, point, 0)
        strand.b = cell_of(b, point, 0)
        a_exponent = exponent_of(a, point, 0)
        b_exponent = exponent_of(b, point, 0)
        own |= a_exponent | b_exponent
        exponent = (a_exponent & -2) + (b_exponent & -2)
        strand.weight = 0.0
        if exponent > NOTHING:
            reference = exponent if reference == ZERO else reference
            far |= exponent - reference + CLOSE | reference + CLOSE - exponent
            strand.weight = power(exponent - reference)
    for place in range(count, count + STRANDS):
        strand = worker.strands[place]
        strand.a = worker.strands[0].a
        strand.b = worker.strands[0].b
        strand.weight = 0.0
    return reference if far >= 0 and (step.steady & ~own or step.cells == 1) else UNEVEN


@routine
def stream(step: Step, worker: Worker, head: int, count: int, start: int, cells: int, exponent: int) -> None:
    """Levels take their strands in opposite orders, so that each begins with what the last left in the cache."""
    sums = worker.mantissas
    for t in range(cells):
        sums[t] = 0.0
    a = step.operands[0].store.weights + start
    b = step.operands[1].store.weights + start
    if step.cells == 1:
        for number in range(count):
            strand = worker.strands[number]
            sums[0] = add_product(sums[0], a[strand.a] * strand.weight, b[strand.b])
    else:
        bundles = (count + STRANDS - 1) // STRANDS
        for bundle in range(bundles):
            add_strands(
                worker.strands + STRANDS * (bundles - 1 - bundle if step.run.level & 1 else bundle), a, b, sums, cells
            )
    store = step.head.store
    head += start
    add_row(
        store.weights + head, store.exponents + head, cells, sums, worker.zeros, step.weight, exponent + step.exponent
    )
