"""Divide a derivative's kept tensors by the call's weight, and hand them over.

The adjoint of a row table is written to the caller's array. Any other is added to a sum that all calls share. Calls
add to the sums one at a time and in the batch's order, so the rounding is the same for any number of threads.
"""

from __future__ import annotations

import math

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.numbers import BIAS, add_one, binary_exponent, fraction_of, power
from perplc.codegen.library.polling import check_signals
from perplc.codegen.library.queries import final_exponent
from perplc.codegen.library.threads import PATIENCE
from perplc.codegen.primitives import (
    atomic_load,
    atomic_store,
    bits,
    floats_at,
    greatest,
    int32s_at,
    least,
    sched_yield,
    single_bits,
    usleep,
)
from perplc_runtime.native.records import (
    DATA,
    DONE,
    FAR,
    INFINITE,
    IS_LOG,
    IS_SINGLE,
    KIND,
    NOTHING,
    SHAPE,
    STOPPED,
    ZERO,
    Batch,
    Floats,
    Ints,
    RowArray,
    Run,
    Store,
    Sum,
)

INFINITY = math.inf
RANGE = 900
"""A number that is within this many bits of 1 can be added up, or scaled a little, as a plain double."""
SMALL, LARGE = 2.0**-RANGE, 2.0**RANGE


@routine
def add_call(run: Run, batch: Batch) -> int:
    """A query's `finish`."""
    query = batch.query
    scale = query.scales[run.call]
    counts = run.status == DONE and scale > 0 and NOTHING < batch.exponents[run.call] < INFINITE // 2
    fraction = fraction_of(scale) / batch.weights[run.call] if counts else 0.0
    shift = binary_exponent(scale) - batch.exponents[run.call] if counts else 0
    for number in range(run.table_count, run.array_count if counts else 0):
        words = run.tables + run.arrays[number].place
        if words[DATA]:
            write_axis(run.arrays[number], words, 0, words[DATA], 0, 0, 0, 0, fraction, shift)
    if run.sum_count:
        if not wait_for_turn(run, query.turn):
            return STOPPED
        for number in range(run.sum_count if counts else 0):
            store = run.sums[number]
            for place in range(store.touched_count if store.on_demand else store.cell_count):
                add_cell(query.sums[number], store, store.touched[place] if store.on_demand else place, fraction, shift)
        atomic_store(query.turn, run.turn + 1)
    return DONE


@inlined
def wait_for_turn(run: Run, turn: Ints) -> int:
    """Gives 0 if the batch is stopped first."""
    idle = 0
    while atomic_load(turn) != run.turn:
        idle += 1
        if idle > PATIENCE:
            usleep(100)
            check_signals(run)
        else:
            sched_yield()
        if atomic_load(run.stop):
            return 0
    return 1


@routine
def add_cell(total: Sum, store: Store, cell: int, fraction: float, shift: int) -> None:
    weights = store.weights + cell * store.pitch
    totals = total.totals + cell * store.size
    if not store.wide:
        exponent = final_exponent(store, cell, 0) + shift
        if exponent < NOTHING:
            return
        top = 0
        low = FAR
        for at in range(store.size):
            word = bits(weights[at])
            top = greatest(top, word)
            low = least(low, word if word else FAR)
        if greatest(exponent, exponent + (top >> 52) - BIAS) < RANGE > -least(exponent, exponent + (low >> 52) - BIAS):
            factor = fraction * power(exponent)
            for at in range(store.size):
                totals[at] += weights[at] * factor
            return
    for at in range(store.size):
        exponent = final_exponent(store, cell, cell * store.pitch + at) + shift
        if exponent > NOTHING and weights[at] != 0.0:
            exponent += binary_exponent(weights[at])
            add_entry(total, cell * store.size + at, fraction_of(weights[at]) * fraction, exponent)


@inlined
def add_entry(total: Sum, at: int, mantissa: float, exponent: int) -> None:
    if exponent >= INFINITE // 2:
        total.totals[at] = INFINITY
    elif -RANGE < exponent < RANGE:
        total.totals[at] += mantissa * power(exponent)
    else:
        if not total.has_spilled:
            total.has_spilled = 1
            for place in range(total.count):
                total.spilled[place] = 0.0
                total.exponents[place] = ZERO
        add_one(total.spilled, total.exponents, at, mantissa, exponent)


@routine
def write_axis(
    array: RowArray,
    words: Ints,
    axis: int,
    target: int,
    cell: int,
    offset: int,
    table_cell: int,
    table_offset: int,
    fraction: float,
    shift: int,
) -> None:
    """Write the entries whose earlier axes lead to these places in the caller's array, the adjoint and the table."""
    table = array.table
    stride = words[SHAPE + array.rank + axis] if array.rank else 0
    cell_step, step = array.cell_steps[axis], array.offsets[axis]
    table_cell_step, table_step = table.cell_steps[axis], table.offsets[axis]
    is_last = axis >= array.rank - 1
    kind = words[KIND]
    if (
        is_last
        and step == 1
        and stride == (4 if kind & IS_SINGLE else 8)
        and not (array.store.wide or table.store.wide)
    ):
        exponent = final_exponent(array.store, cell, 0) + shift
        weights = array.store.weights + (cell * array.store.pitch + offset)
        others = weights
        if kind & IS_LOG:
            exponent += final_exponent(table.store, table_cell, 0)
            others = table.store.weights + (table_cell * table.store.pitch + table_offset)
        if exponent < NOTHING:
            return
        is_plain = -RANGE < exponent < RANGE and (table_step == 1 or not kind & IS_LOG)
        if is_plain and write_line(kind, target, weights, others, array.counts[axis], fraction * power(exponent)):
            return
    for _ in range(array.counts[axis]):
        if is_last:
            write_entry(kind, target, array.store, cell, offset, table.store, table_cell, table_offset, fraction, shift)
        else:
            write_axis(array, words, axis + 1, target, cell, offset, table_cell, table_offset, fraction, shift)
        target += stride
        cell += cell_step
        offset += step
        table_cell += table_cell_step
        table_offset += table_step


@routine
def write_line(kind: int, target: int, weights: Floats, others: Floats, count: int, factor: float) -> int:
    """Entries that are side by side and share an exponent. Gives 0, and writes nothing, unless doubles will do."""
    if kind & IS_LOG:
        unsafe = 0
        for at in range(count):
            is_zero = least(bits(weights[at]), bits(others[at])) == 0
            product = weights[at] * others[at]
            unsafe |= 0 if is_zero | ((product > SMALL) & (product < LARGE)) else 1
        if unsafe:
            return 0
    for at in range(count if kind & IS_SINGLE else 0):
        int32s_at(target)[at] = single_bits(weights[at] * (others[at] if kind & IS_LOG else 1.0) * factor)
    for at in range(0 if kind & IS_SINGLE else count):
        floats_at(target)[at] = weights[at] * (others[at] if kind & IS_LOG else 1.0) * factor
    return 1


@inlined
def write_entry(
    kind: int,
    target: int,
    store: Store,
    cell: int,
    offset: int,
    table: Store,
    table_cell: int,
    table_offset: int,
    fraction: float,
    shift: int,
) -> None:
    """A zero is left out, since the caller's array starts as zeros."""
    at = cell * store.pitch + offset
    exponent = final_exponent(store, cell, at)
    if exponent < NOTHING or store.weights[at] == 0.0:
        return
    weight = 1.0
    if kind & IS_LOG:
        table_at = table_cell * table.pitch + table_offset
        weight = table.weights[table_at]
        exponent += final_exponent(table, table_cell, table_at)
        if weight == 0.0:
            return
    exponent += shift
    value = store.weights[at] * weight
    if SMALL < value < LARGE and -RANGE < exponent < RANGE:
        value *= fraction * power(exponent)
    else:
        value = nearest_double(store.weights[at], weight, fraction, exponent)
    if kind & IS_SINGLE:
        int32s_at(target)[0] = single_bits(value)
    else:
        floats_at(target)[0] = value


@routine
def nearest_double(a: float, b: float, fraction: float, exponent: int) -> float:
    """Of `a * b * fraction * 2 ** exponent`."""
    exponent = greatest(-2 * RANGE, least(exponent + binary_exponent(a) + binary_exponent(b), 2 * RANGE))
    return fraction_of(a) * fraction_of(b) * fraction * power(exponent >> 1) * power(exponent - (exponent >> 1))
