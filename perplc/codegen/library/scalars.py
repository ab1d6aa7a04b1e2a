"""Steps whose head and operands are single numbers. Each point takes a few passes along the cells of a level."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.numbers import (
    add_one,
    add_product_row,
    binary_exponent,
    fraction_of,
    set_product_row,
    unmarked,
)
from perplc.codegen.library.terms import cell_of, looked_up, passes
from perplc.codegen.primitives import (
    greatest,
    least,
)
from perplc_runtime.native.records import (
    NOTHING,
    SPAN,
    ZERO,
    Floats,
    Ints,
    Operand,
    Step,
    Worker,
)

SHORT = 4
"""A run shorter than this is not worth setting up vectors for."""


@routine
def scalars(step: Step, worker: Worker, head: int, count: int, begin: int, end: int) -> None:
    fresh = step.head.store.fresh
    for number in range(count):
        point = step.points + number * step.width
        if step.cells < SHORT or step.guard_count:
            for t in range(begin, end):
                if passes(step, point, t):
                    add_point(step, head + t, point, t)
        else:
            for start in range(begin, end, SPAN):
                add_points(step, worker, head + start, point, start, least(end - start, SPAN), fresh)
        fresh = 0


@inlined
def add_point(step: Step, head: int, point: Ints, t: int) -> None:
    weight = step.weight
    exponent = step.exponent
    for which in range(step.operand_count):
        operand = step.operands[which]
        cell = cell_of(operand, point, t)
        exponent += unmarked(operand.store.exponents[cell])
        if exponent < NOTHING:
            return
        at = cell * operand.store.pitch + operand.offset + looked_up(step.run, operand, point, t)
        weight *= operand.store.weights[at]
    looked_up(step.run, step.head, point, t)
    add_one(step.head.store.weights, step.head.store.exponents, head, weight, exponent)


@routine
def add_points(step: Step, worker: Worker, head: int, point: Ints, begin: int, cells: int, fresh: int) -> None:
    """The product so far is `weight * 2 ** shift` times a row, which starts as ones. A `fresh` head is zero."""
    weight = step.weight
    shift = step.exponent
    row = worker.ones
    exponents = worker.zeros
    spare = 0
    row_is_free = True
    for which in range(step.operand_count):
        operand = step.operands[which]
        store = operand.store
        cell = cell_of(operand, point, begin)
        if not operand.move and not operand.gathers:
            shift += unmarked(store.exponents[cell])
            if shift < NOTHING:
                return
            weight *= store.weights[cell * store.pitch + operand.offset + looked_up(step.run, operand, point, begin)]
        elif row_is_free and operand.move == 1 and store.pitch == 1 and not operand.lookup_count:
            row = store.weights + cell
            exponents = store.exponents + cell
            row_is_free = False
        else:
            products = worker.exponents + spare
            multiply_moving(step, operand, point, begin, cells, worker.mantissas + spare, products, row, exponents)
            row = worker.mantissas + spare
            exponents = products
            spare = SPAN - spare
            row_is_free = False
    store = step.head.store
    if weight != 0.0:
        shift += binary_exponent(weight)
        weights = store.weights + head
        if fresh:
            set_product_row(weights, store.exponents + head, cells, row, exponents, fraction_of(weight), shift)
        else:
            add_product_row(weights, store.exponents + head, cells, row, exponents, fraction_of(weight), shift)


@routine
def multiply_moving(
    step: Step,
    operand: Operand,
    point: Ints,
    begin: int,
    cells: int,
    products: Floats,
    product_exponents: Ints,
    row: Floats,
    exponents: Ints,
) -> None:
    store = operand.store
    first = cell_of(operand, point, begin)
    move = operand.move
    if store.pitch == 1 and not operand.lookup_count:
        for t in range(cells):
            products[t] = row[t] * store.weights[first + t * move]
            product_exponents[t] = greatest(unmarked(exponents[t]) + store.exponents[first + t * move], ZERO)
        return
    for t in range(cells):
        cell = first + t * move
        at = cell * store.pitch + operand.offset + looked_up(step.run, operand, point, begin + t)
        products[t] = row[t] * (store.weights[at] if store.exponents[cell] > NOTHING else 0.0)
        product_exponents[t] = greatest(unmarked(exponents[t]) + store.exponents[cell], ZERO)
