"""Steps whose head and operands are single numbers. The vectors run along the cells of a level.

Where each level has one exponent, a product of two rows is summed in registers with no exponent at all. Otherwise each
point is a few passes over the row, with an exponent for each cell.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.numbers import add_one, add_row, power
from perplc.codegen.library.terms import cell_of, looked_up, next_group, resolve
from perplc.codegen.primitives import greatest, int32s_at, least, least_unsigned
from perplc_runtime.native.records import BAD_INDEX, NOTHING, SPAN, ZERO, Floats, Ints, Operand, Step, Worker
from perplc_runtime.native.shapes import WIDEST

SHORT = 4
"""A run shorter than this is not worth setting up vectors for."""
CLOSE = 256
"""How far apart the exponents of terms that are summed in registers may be."""


@routine
def scalars(step: Step, worker: Worker, head: int, count: int, begin: int, end: int) -> None:
    if step.streams and count > 1:
        kept = resolve(step, worker, count, begin)
        if (worker.shared or step.cells == 1) and worker.top - worker.low <= CLOSE:
            if kept:
                for start in range(begin, end, SPAN):
                    stream(step, worker, head + start, kept, start - begin, least(end - start, SPAN))
            return
    for number in range(count):
        point = step.points + number * step.width
        if step.cells < SHORT:
            for t in range(begin, end):
                add_point(step, head + t, point, t)
        else:
            for start in range(begin, end, SPAN):
                add_points(step, worker, head + start, point, start, least(end - start, SPAN))


@routine
def stream(step: Step, worker: Worker, head: int, count: int, moved: int, cells: int) -> None:
    """`step.tiles[v]` is v whole vectors wide."""
    sums = worker.mantissas
    for t in range(cells):
        sums[t] = 0.0
    a = step.operands[0].store.weights + moved
    b = step.operands[1].store.weights + moved
    tile = worker.tile
    lanes = step.tiles[1].tail
    start = 0
    while start < count:
        stop = next_group(step, worker, start, count)
        terms = worker.terms + start
        scale = terms[0].weight * power(terms[0].exponent - worker.top)
        for t in range(0, cells, WIDEST * lanes):
            width = least(cells - t, WIDEST * lanes)
            vectors = (width + lanes - 1) // lanes
            tile.tail = width - (vectors - 1) * lanes
            kernel = step.tiles[vectors].kernels[1]
            kernel(tile, tile.rows, terms, stop - start, a + t, b + t, sums + t, scale)
        start = stop
    store = step.head.store
    shift = worker.top + step.exponent
    add_row(store.weights + head, store.exponents + head, cells, sums, worker.zeros, 0, step.weight, shift)


@inlined
def add_point(step: Step, head: int, point: Ints, t: int) -> None:
    weight = step.weight
    exponent = step.exponent
    for which in range(step.operand_count):
        operand = step.operands[which]
        cell = cell_of(operand, point, t)
        exponent += operand.store.exponents[cell] & -2
        if exponent < NOTHING:
            return
        at = cell * operand.store.pitch + operand.offset + looked_up(step.run, operand, point, t)
        weight *= operand.store.weights[at]
    looked_up(step.run, step.head, point, t)
    add_one(step.head.store.weights, step.head.store.exponents, head, weight, exponent)


@routine
def add_points(step: Step, worker: Worker, head: int, point: Ints, begin: int, cells: int) -> None:
    """The product so far is `weight * 2 ** shift` times a row, which starts as ones."""
    weight = step.weight
    shift = step.exponent
    row = worker.ones
    exponents = worker.zeros
    spare = 0
    spare_exponents = 0
    fresh = True
    for which in range(step.operand_count):
        operand = step.operands[which]
        store = operand.store
        cell = cell_of(operand, point, begin)
        if operand.move == 0:
            shift += store.exponents[cell] & -2
            if shift < NOTHING:
                return
            weights = store.weights + (cell * store.pitch + operand.offset)
            if not operand.gathers:
                weight *= weights[looked_up(step.run, operand, point, begin)]
                continue
            gather(step, operand, point, begin, cells, worker.offsets)
            multiply_gathered(worker.mantissas + spare, row, weights, worker.offsets, cells)
        elif fresh and operand.move == 1 and store.pitch == 1:
            row = store.weights + cell
            exponents = store.exponents + cell
            fresh = False
            continue
        else:
            products = worker.exponents + spare_exponents
            multiply_moving(step, operand, point, begin, cells, worker.mantissas + spare, products, row, exponents)
            exponents = products
            spare_exponents = SPAN - spare_exponents
        row = worker.mantissas + spare
        spare = SPAN - spare
        fresh = False
    store = step.head.store
    add_row(store.weights + head, store.exponents + head, cells, row, exponents, -2, weight, shift)


@routine
def gather(step: Step, operand: Operand, point: Ints, begin: int, cells: int, offsets: Ints) -> None:
    """`terms.looked_up`, for a row of cells."""
    for number in range(operand.lookup_count):
        lookup = operand.lookups[number]
        move = lookup.move
        indices = int32s_at(point[lookup.slot]) + begin * move
        last = lookup.size - 1
        stride = lookup.stride
        earlier = -1 if number else 0
        beyond = 0
        if move == -1:
            for t in range(cells):
                beyond |= indices[-t] | last - indices[-t]
                offsets[t] = (offsets[t] & earlier) + least_unsigned(indices[-t], last) * stride
        else:
            for t in range(cells):
                beyond |= indices[t * move] | last - indices[t * move]
                offsets[t] = (offsets[t] & earlier) + least_unsigned(indices[t * move], last) * stride
        if beyond < 0:
            step.run.status = BAD_INDEX


@routine
def multiply_gathered(products: Floats, row: Floats, table: Floats, offsets: Ints, cells: int) -> None:
    for t in range(cells):
        products[t] = row[t] * table[offsets[t]]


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
    if store.pitch == 1:
        for t in range(cells):
            products[t] = row[t] * store.weights[first + t * move]
            product_exponents[t] = greatest((exponents[t] & -2) + store.exponents[first + t * move], ZERO)
        return
    for t in range(cells):
        cell = first + t * move
        at = cell * store.pitch + operand.offset + looked_up(step.run, operand, point, begin + t)
        products[t] = row[t] * (store.weights[at] if store.exponents[cell] > NOTHING else 0.0)
        product_exponents[t] = greatest((exponents[t] & -2) + store.exponents[cell], ZERO)
