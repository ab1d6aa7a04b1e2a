"""Steps whose head and operands are single numbers. The vectors run along the cells of a level.

Where each level has one exponent, a product of two rows is summed in registers with no exponent at all. Otherwise each
point is a few passes over the row, with an exponent for each cell.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.numbers import add_one, add_product_row, add_row, power
from perplc.codegen.library.terms import cell_of, looked_up, resolve
from perplc.codegen.primitives import address, as_words, greatest, least, least_unsigned
from perplc_runtime.native.records import NOTHING, SPAN, ZERO, Floats, Ints, Lookup, Memo, Operand, Run, Step, Worker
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
            for number in range(kept):
                term = worker.terms[number]
                term.weight *= power(term.exponent - worker.top)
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
    """`step.tiles[v]` is v whole vectors wide. Levels go opposite ways in turn, starting with what is in the cache."""
    sums = worker.mantissas
    for t in range(cells):
        sums[t] = 0.0
    a = step.operands[0].store.weights + moved
    b = step.operands[1].store.weights + moved
    tile = worker.tile
    lanes = step.tiles[1].tail
    blocks = (cells + WIDEST * lanes - 1) // (WIDEST * lanes)
    for block in range(blocks):
        t = (blocks - 1 - block if step.run.level & 1 else block) * WIDEST * lanes
        width = least(cells - t, WIDEST * lanes)
        vectors = (width + lanes - 1) // lanes
        tile.tail = width - (vectors - 1) * lanes
        step.tiles[vectors].kernels[1](tile, tile.rows, worker.terms, count, a + t, b + t, sums + t, 1.0)
    store = step.head.store
    shift = worker.top + step.exponent
    add_row(store.weights + head, store.exponents + head, cells, sums, worker.zeros, step.weight, shift)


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
    """The product so far is `weight * 2 ** shift` times two rows, which start as ones."""
    weight = step.weight
    shift = step.exponent
    row = gathered = worker.ones
    exponents = worker.zeros
    spare = 0
    row_is_free = gathered_is_free = True
    for which in range(step.operand_count):
        operand = step.operands[which]
        store = operand.store
        cell = cell_of(operand, point, begin)
        if not operand.move and not operand.gathers:
            shift += store.exponents[cell] & -2
            if shift < NOTHING:
                return
            weight *= store.weights[cell * store.pitch + operand.offset + looked_up(step.run, operand, point, begin)]
        elif gathered_is_free and operand.memoized and has_memos(operand):
            shift += store.exponents[0]
            gathered = recall(step.run, worker, operand, point, begin, cells)
            gathered_is_free = False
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
    add_product_row(store.weights + head, store.exponents + head, cells, row, gathered, exponents, weight, shift)


@routine
def fill_memo(run: Run, memo: Memo) -> None:
    column = run.columns[memo.column]
    table = memo.table.weights
    last = memo.store.last
    memo.valid = 1
    for at in range(last + 1):
        index = column[at if memo.move > 0 else last - at]
        if least_unsigned(index, memo.size - 1) != index:
            memo.valid = 0
            return
        memo.store.exponents[at] = index * memo.stride
        memo.store.weights[at] = table[index * memo.stride]


@inlined
def has_memos(operand: Operand) -> int:
    return operand.lookups[0].memo.valid & operand.lookups[operand.gathers - 1].memo.valid


@inlined
def memo_place(run: Run, lookup: Lookup, point: Ints, t: int) -> int:
    position = (point[lookup.slot] - address(run.columns[lookup.memo.column])) >> 2
    return t + (position if lookup.move > 0 else lookup.memo.store.last - position)


@routine
def recall(run: Run, worker: Worker, operand: Operand, point: Ints, begin: int, cells: int) -> Floats:
    """A row of a static table's weights. The lookups that move come first, and there are one or two."""
    first = operand.lookups[0]
    place = memo_place(run, first, point, begin)
    if operand.lookup_count == 1:
        return first.memo.store.weights + place
    offsets = first.memo.store.exponents + place
    others = worker.zeros
    if operand.gathers == 2:
        others = operand.lookups[1].memo.store.exponents + memo_place(run, operand.lookups[1], point, begin)
    table = operand.store.weights + (looked_up(run, operand, point, begin) - offsets[0] - others[0])
    gather(as_words(worker.gathered), as_words(table), offsets, others, cells)
    return worker.gathered


@routine
def gather(found: Ints, table: Ints, offsets: Ints, others: Ints, cells: int) -> None:
    """Moving words one by one is quicker than the gather instructions of many processors."""
    for four in range(cells >> 2):
        t = 4 * four
        found[t] = table[offsets[t] + others[t]]
        found[t + 1] = table[offsets[t + 1] + others[t + 1]]
        found[t + 2] = table[offsets[t + 2] + others[t + 2]]
        found[t + 3] = table[offsets[t + 3] + others[t + 3]]
    for t in range(cells & -4, cells):
        found[t] = table[offsets[t] + others[t]]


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
            product_exponents[t] = greatest((exponents[t] & -2) + store.exponents[first + t * move], ZERO)
        return
    for t in range(cells):
        cell = first + t * move
        at = cell * store.pitch + operand.offset + looked_up(step.run, operand, point, begin + t)
        products[t] = row[t] * (store.weights[at] if store.exponents[cell] > NOTHING else 0.0)
        product_exponents[t] = greatest((exponents[t] & -2) + store.exponents[cell], ZERO)
