"""Read a call's row tables from the caller's arrays into stores, check them, and give their cells exponents.

Entries are taken apart by their bits, so a subnormal one is right even where the processor is set to take it for 0.
Logarithms are split into a power of two and a small rest before any `exp`, so they may have any size.
"""

from __future__ import annotations

import math

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.arena import edge_value
from perplc.codegen.library.ceilings import EMPTY
from perplc.codegen.library.levels import SPREAD, check_range
from perplc.codegen.library.numbers import BIAS, FRACTION, coarse, power
from perplc.codegen.primitives import (
    bits,
    floats_at,
    from_bits,
    from_single_bits,
    fused,
    greatest,
    int32s_at,
    least,
    multiply_add,
)
from perplc_runtime.native.records import (
    BAD_SHAPE,
    BAD_WEIGHT,
    DATA,
    FAR,
    INFINITE,
    IS_LOG,
    IS_SINGLE,
    KIND,
    LARGEST_EXPONENT,
    LOST,
    NOTHING,
    SHAPE,
    WIDEST_TABLE,
    ZERO,
    Floats,
    Ints,
    RowArray,
    Run,
    Store,
)
from perplc_runtime.weights.exponents import LEAST_LOG, LOG_2, LOG_2_REST

INFINITY = math.inf
MOST_LOG = (LARGEST_EXPONENT - 2.0**42) * LOG_2
LOG2_E = 1 / LOG_2
TWO_TO_52, LEAST_SINGLE = 2.0**52, 2.0**-149
ROUNDER = TWO_TO_52 + 2.0**41
"""Adding this rounds the base-2 logarithm of a weight that is in range to an integer, in its low bits."""
UNSIGNED, INFINITE_BITS = (1 << 63) - 1, 0x7FF << 52
BAD = FAR
"""The magnitude of NaN and of a negative weight."""
MASK_GAP = 4096
"""An entry this many bits below the largest of its table is taken for a mask."""


@routine
def read_row_tables(run: Run) -> None:
    for number in range(run.array_count):
        array = run.arrays[number]
        words = run.tables + array.place
        for axis in range(array.rank if number < run.table_count or words[DATA] else 0):
            if words[SHAPE + axis] != greatest(0, edge_value(run, array.extents[axis])):
                run.status = BAD_SHAPE
                return
    for number in range(run.table_count):
        if run.status < BAD_WEIGHT:
            read_table(run, run.arrays[number], run.tables + run.arrays[number].place)


@inlined
def read_table(run: Run, array: RowArray, words: Ints) -> None:
    store = array.store
    weights = store.weights
    if array.is_padded:
        zero = -INFINITY if words[KIND] & IS_LOG else 0.0
        for at in range(store.cell_count * store.pitch):
            weights[at] = zero
    if array.rank:
        copy_axis(array, words, 0, words[DATA], weights)
    else:
        copy_line(words[KIND], words[DATA], 0, weights, 0, 1)
    if words[KIND] & IS_LOG:
        convert(run, store, 1)
    else:
        convert(run, store, 0)


@routine
def copy_axis(array: RowArray, words: Ints, axis: int, source: int, target: Floats) -> None:
    stride = words[SHAPE + array.rank + axis]
    step = array.cell_steps[axis] * array.store.pitch + array.offsets[axis]
    if axis == array.rank - 1:
        copy_line(words[KIND], source, stride, target, step, array.counts[axis])
    else:
        for index in range(array.counts[axis]):
            copy_axis(array, words, axis + 1, source + index * stride, target + index * step)


@inlined
def copy_line(kind: int, source: int, stride: int, target: Floats, step: int, count: int) -> None:
    if kind & IS_SINGLE and stride == 4 and step == 1:
        for at in range(count):
            target[at] = widened(int32s_at(source)[at])
    elif kind & IS_SINGLE:
        for at in range(count):
            target[at * step] = widened(int32s_at(source + at * stride)[0])
    else:
        for at in range(count):
            target[at * step] = floats_at(source + at * stride)[0]


@inlined
def as_integer(word: int) -> float:
    """For a word below 2 ** 52."""
    return from_bits(word | bits(TWO_TO_52)) - TWO_TO_52


@inlined
def widened(word: int) -> float:
    """The float32 that has these bits."""
    subnormal = from_bits(bits(as_integer(word & 0x7FFFFF) * LEAST_SINGLE) | word & ~UNSIGNED)
    return from_single_bits(word) if word & 0x7F800000 else subnormal


@inlined
def clamped(log: float) -> float:
    log = log if log > LEAST_LOG else LEAST_LOG
    return log if log < MOST_LOG else MOST_LOG


@inlined
def normal_bits(value: float) -> int:
    """The bits of a weight; or if it is subnormal, of 2 ** 1074 times it."""
    word = bits(value) & UNSIGNED
    return word if word >> 52 else bits(as_integer(word))


@inlined
def magnitude_of(value: float, is_log: int) -> int:
    """An entry's weight is `mantissa_of` it, times 2 to this power; or this is `ZERO`, `INFINITE` or `BAD`."""
    word = bits(value) & UNSIGNED
    if is_log:
        magnitude = bits(clamped(value) * LOG2_E + ROUNDER) - bits(ROUNDER) if value >= LEAST_LOG else ZERO
        magnitude = LARGEST_EXPONENT + 1 if value >= MOST_LOG else magnitude
    else:
        magnitude = (normal_bits(value) >> 52) - (BIAS if word >> 52 else BIAS + 1074)
        magnitude = BAD if bits(value) < 0 else magnitude
        magnitude = magnitude if word else ZERO
    magnitude = INFINITE if bits(value) == INFINITE_BITS else magnitude
    return BAD if word > INFINITE_BITS else magnitude


@inlined
def mantissa_of(value: float, is_log: int) -> float:
    if not is_log:
        return from_bits(normal_bits(value) & FRACTION | BIAS << 52)
    log = clamped(value)
    halvings = ROUNDER - (log * LOG2_E + ROUNDER)
    return small_exp(multiply_add(halvings, LOG_2_REST, fused(halvings, LOG_2, log)))


@inlined
def small_exp(x: float) -> float:
    """Taylor's series, which is within rounding of exp(x) up to ln(2) / 2."""
    square = x * x
    even = multiply_add(square, 1 / 479001600, 1 / 3628800)
    odd = multiply_add(square, 1 / 6227020800, 1 / 39916800)
    even = multiply_add(square, even, 1 / 40320)
    odd = multiply_add(square, odd, 1 / 362880)
    even = multiply_add(square, even, 1 / 720)
    odd = multiply_add(square, odd, 1 / 5040)
    even = multiply_add(square, even, 1 / 24)
    odd = multiply_add(square, odd, 1 / 120)
    even = multiply_add(square, even, 1 / 2)
    odd = multiply_add(square, odd, 1 / 6)
    return 1.0 + multiply_add(square, multiply_add(x, odd, even), x)


@inlined
def convert(run: Run, store: Store, is_log: int) -> None:
    """The store holds the entries as they were given."""
    weights = store.weights
    count = store.cell_count * store.pitch
    top = ZERO
    low = FAR
    for at in range(count):
        magnitude = magnitude_of(weights[at], is_log)
        top = greatest(top, magnitude)
        low = least(low, magnitude if magnitude > NOTHING else FAR)
    store.highest = store.ceilings[0] = top + 1.0 if top > NOTHING else EMPTY
    if top == BAD:
        run.status = BAD_WEIGHT + store.tensor
    elif store.wide:
        convert_wide(store, is_log)
    elif top == INFINITE:
        run.status = LOST
    else:
        check_range(store, 0, top)
        floor = top - MASK_GAP
        if low < floor:
            low = least_kept(run, weights, count, floor, top, is_log)
        if top - low <= SPREAD:
            shared = coarse((top + low) >> 1) if top > NOTHING else ZERO
            scale_entries(weights, count, greatest(floor, NOTHING), shared, is_log)
            for cell in range(store.cell_count):
                store.exponents[cell] = shared
        else:
            convert_cells(run, store, top, is_log)


@inlined
def scale_entries(weights: Floats, count: int, floor: int, exponent: int, is_log: int) -> None:
    """Give the entries one exponent, and make those below the floor 0."""
    for at in range(count):
        magnitude = magnitude_of(weights[at], is_log)
        weight = mantissa_of(weights[at], is_log) * power(greatest(magnitude, floor) - exponent)
        weights[at] = weight if magnitude >= floor else 0.0


@inlined
def least_kept(run: Run, weights: Floats, count: int, floor: int, top: int, is_log: int) -> int:
    """The least magnitude from the floor up. The run's gap comes to cover the others."""
    low = top
    masked = ZERO
    for at in range(count):
        magnitude = magnitude_of(weights[at], is_log)
        low = least(low, magnitude if magnitude >= floor else top)
        masked = greatest(masked, magnitude if magnitude < floor else ZERO)
    if masked > NOTHING:
        run.gap = least(run.gap, top - masked)
    return low


@routine
def convert_cells(run: Run, store: Store, top: int, is_log: int) -> None:
    """Each cell gets its own exponent, which is marked as such by being odd."""
    for cell in range(store.cell_count):
        weights = store.weights + cell * store.pitch
        peak = ZERO
        for at in range(store.pitch):
            peak = greatest(peak, magnitude_of(weights[at], is_log))
        floor = greatest(peak - WIDEST_TABLE, top - MASK_GAP)
        least_kept(run, weights, store.pitch, floor, top, is_log)
        scale_entries(weights, store.pitch, floor, coarse(greatest(peak, floor)), is_log)
        store.exponents[cell] = (coarse(peak) if peak >= floor else ZERO) + 1


@routine
def convert_wide(store: Store, is_log: int) -> None:
    for at in range(store.cell_count * store.pitch):
        magnitude = magnitude_of(store.weights[at], is_log)
        if NOTHING < magnitude < INFINITE:
            check_range(store, magnitude, magnitude)
            store.weights[at] = mantissa_of(store.weights[at], is_log)
        else:
            store.weights[at] = 1.0 if magnitude == INFINITE else 0.0
        store.exponents[at] = magnitude
