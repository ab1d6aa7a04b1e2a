"""Steps whose head and operands are single numbers. The vectors run along the cells of a level.

Where each level has one exponent, a product of two rows is summed in registers with no exponent at all. Otherwise each
point is a few passes over the row, with an exponent for each cell.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.numbers import (
    add_one,
    add_product_row,
    add_row,
    fraction_of,
    height_of,
    power,
    set_product_row,
)
from perplc.codegen.library.terms import cell_of, exponent_of, holds, looked_up, passes
from perplc.codegen.primitives import (
    add_product,
    add_strands,
    address,
    as_words,
    bits,
    from_bits,
    greatest,
    int32s_at,
    least,
    least_unsigned,
)
from perplc_runtime.native.records import (
    NOTHING,
    SPAN,
    STRANDS,
    ZERO,
    Floats,
    Guard,
    Ints,
    Lookup,
    Memo,
    Operand,
    Run,
    Step,
    Worker,
)

SHORT = 4
"""A run shorter than this is not worth setting up vectors for."""
UNEVEN = -ZERO
CLOSE = 256
"""How far apart the exponents of terms that are summed in registers may be."""


@routine
def scalars(step: Step, worker: Worker, head: int, count: int, begin: int, end: int) -> None:
    if step.streams and count > 1:
        reference = list_strands(step, worker, count)
        if reference < UNEVEN:
            for start in range(begin, end, SPAN):
                stream(step, worker, head, count, start, least(end - start, SPAN), reference)
            return
    fresh = step.head.store.fresh
    for number in range(count):
        point = step.points + number * step.width
        if step.cells < SHORT or (step.guard_count and not can_mask(step)):
            for t in range(begin, end):
                if passes(step, point, t):
                    add_point(step, head + t, point, t)
        else:
            for start in range(begin, end, SPAN):
                add_points(step, worker, head + start, point, start, least(end - start, SPAN), fresh)
        fresh = 0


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
def add_points(step: Step, worker: Worker, head: int, point: Ints, begin: int, cells: int, fresh: int) -> None:
    """The product so far is `weight * 2 ** shift` times two rows, which start as ones. A `fresh` head is zero."""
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
    for number in range(step.guard_count):
        mask_row(step.guards[number], point, begin, cells, gathered, worker.gathered)
        gathered = worker.gathered
    if weight != 0.0:
        shift += height_of(weight)
        weights = store.weights + head
        if fresh:
            set_product_row(
                weights, store.exponents + head, cells, row, gathered, exponents, fraction_of(weight), shift
            )
        else:
            add_product_row(
                weights, store.exponents + head, cells, row, gathered, exponents, fraction_of(weight), shift
            )


@routine
def can_mask(step: Step) -> int:
    """Whether every lookup is in range even at cells that fail a guard, whose node may be of another kind."""
    for which in range(step.operand_count):
        operand = step.operands[which]
        if operand.lookup_count and not (
            operand.memoized and has_memos(operand) and operand.gathers == operand.lookup_count
        ):
            return 0
    return 1


@routine
def mask_row(guard: Guard, point: Ints, begin: int, cells: int, row: Floats, masked: Floats) -> None:
    a = int32s_at(point[guard.a_slot]) + begin * guard.a_move
    b = int32s_at(point[guard.b_slot]) + begin * guard.b_move
    for t in range(cells):
        masked[t] = from_bits(bits(row[t]) & -holds(guard, a, b, t))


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
