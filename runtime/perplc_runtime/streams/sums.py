"""Add weights into `Sums`, and take them out. Terms of about one size cost what plain doubles do."""

from __future__ import annotations

import math

from perplc_runtime.native.records import Floats
from perplc_runtime.streams.bits import flip_bits, set_bits
from perplc_runtime.streams.primitives import add_matrix, add_multiple, logarithm, quanta_of, scale
from perplc_runtime.streams.records import (
    COUNT,
    EXPONENT,
    FINITE,
    FIRST,
    INFINITE,
    LARGE,
    OFFSET,
    QUANTUM,
    RUN,
    SMALL,
    UNSET,
    WINDOW,
    Matrix,
    Sums,
)

INFINITY = math.inf
LOG_QUANTUM = QUANTUM * math.log(2)


def add(sums: Sums, node: int, mantissa: float, exponent: int) -> None:
    """The mantissa is a product of at most two that could be stored."""
    sums.touched[node >> 6] |= 1 << (node & 63)
    gap = exponent - sums.base
    if gap >= -WINDOW and gap <= WINDOW:
        sums.plain[node] += mantissa * scale(gap)
    else:
        add_far(sums, node, mantissa, exponent)


def add_far(sums: Sums, node: int, mantissa: float, exponent: int) -> None:
    shift = quanta_of(mantissa)
    mantissa *= scale(-shift)
    exponent = INFINITE if exponent > FINITE else exponent + shift
    if sums.base == UNSET or sums.base == exponent:
        sums.base = exponent
        sums.plain[node] += mantissa
    else:
        sums.has_far = 1
        merge(sums, node, mantissa, exponent)


def merge(sums: Sums, node: int, mantissa: float, exponent: int) -> None:
    """Add a weight to `far`. Both mantissas are within about half a quantum of 1."""
    gap = exponent - sums.powers[node]
    if sums.far[node] == 0.0 or gap > 2:
        sums.far[node] = mantissa
        sums.powers[node] = exponent
    elif gap > 0:
        sums.far[node] = mantissa + sums.far[node] * scale(-gap)
        sums.powers[node] = exponent
    elif gap >= -2:
        sums.far[node] += mantissa * scale(gap)


def add_run(sums: Sums, first: int, count: int, values: Floats, offset: int, mantissa: float, exponent: int) -> None:
    """Add a multiple of some values, which may be 0, to consecutive nodes."""
    gap = gap_of(sums, mantissa, exponent)
    if gap < -WINDOW or gap > WINDOW:
        add_far_run(sums, first, count, values, offset, mantissa, exponent)
        return
    add_multiple(sums.plain, first, count, values, offset, mantissa * scale(gap))
    set_bits(sums.touched, first, count)


def add_products(
    sums: Sums, first: int, count: int, a: Floats, a_offset: int, b: Floats, b_offset: int, exponent: int
) -> None:
    """Add the products of two runs of mantissas, none of them 0, to consecutive nodes."""
    gap = gap_of(sums, a[a_offset] * b[b_offset], exponent)
    if gap < -WINDOW or gap > WINDOW:
        for k in range(count):
            add(sums, first + k, a[a_offset + k] * b[b_offset + k], exponent)
        return
    plain, factor = sums.plain, scale(gap)
    for k in range(count):
        plain[first + k] += a[a_offset + k] * b[b_offset + k] * factor
    set_bits(sums.touched, first, count)


def gap_of(sums: Sums, mantissa: float, exponent: int) -> int:
    """How far an exponent is from the base, which the first term decides."""
    if sums.base == UNSET:
        sums.base = INFINITE if exponent > FINITE else exponent + quanta_of(mantissa)
    return exponent - sums.base


def is_plain(sums: Sums, first: int, count: int) -> int:
    """Whether some nodes' weights are all in `plain`, and can be stored as they are. So none is 0."""
    plain, faults = sums.plain, sums.has_far
    for k in range(count):
        faults |= (plain[first + k] < SMALL) | (plain[first + k] > LARGE)
    return 1 if faults == 0 else 0


def clear(sums: Sums, first: int, count: int) -> None:
    """Take some plain weights all at once. They have all been touched."""
    plain = sums.plain
    for k in range(count):
        plain[first + k] = 0.0
    flip_bits(sums.touched, first, count)


def add_far_run(
    sums: Sums, first: int, count: int, values: Floats, offset: int, mantissa: float, exponent: int
) -> None:
    for k in range(count):
        if values[offset + k] != 0.0:
            add(sums, first + k, mantissa * values[offset + k], exponent)


def add_row(sums: Sums, matrix: Matrix, row: int, mantissa: float, exponent: int) -> None:
    runs, run, end = matrix.runs, matrix.starts[row], matrix.starts[row + 1]
    while run < end:
        first, count, offset, power = runs[run + FIRST], runs[run + COUNT], runs[run + OFFSET], runs[run + EXPONENT]
        if count == 1:
            add(sums, first, mantissa * matrix.mantissas[offset], exponent + power)
        else:
            add_run(sums, first, count, matrix.mantissas, offset, mantissa, exponent + power)
        run += RUN


def add_block(sums: Sums, matrix: Matrix, row: int, rows: int, vector: Floats, source: int) -> None:
    """`add_row` for two or more rows of a block, with mantissas from `source` on whose exponent is the base."""
    runs, start, end = matrix.runs, matrix.starts[row], matrix.starts[row + 1]
    for run in range(start, end, RUN):
        first, count, offset = runs[run + FIRST], runs[run + COUNT], runs[run + OFFSET]
        if runs[end + FIRST] == runs[start + FIRST]:
            pitch = runs[end + OFFSET] - runs[start + OFFSET]
            add_matrix(sums.plain, first, count, matrix.mantissas, offset, pitch, vector, source, rows)
            set_bits(sums.touched, first, count)
        else:
            add_products(sums, first, rows, vector, source, matrix.mantissas, offset, sums.base)


def take(sums: Sums, node: int) -> float:
    """A node's mantissa, which may be 0 and otherwise can be stored. Its weight becomes 0, but its bit stays."""
    mantissa = sums.plain[node]
    sums.plain[node] = 0.0
    sums.exponent = sums.base
    if sums.has_far != 0 or mantissa < SMALL or mantissa > LARGE:
        return take_far(sums, node, mantissa)
    return mantissa


def take_far(sums: Sums, node: int, mantissa: float) -> float:
    if mantissa != 0.0:
        shift = quanta_of(mantissa)
        merge(sums, node, mantissa * scale(-shift), sums.base + shift)
    mantissa = sums.far[node]
    sums.far[node] = 0.0
    sums.exponent = sums.powers[node]
    return mantissa


def reset(sums: Sums) -> None:
    """Get ready for other weights, once all have been taken."""
    sums.base = UNSET
    sums.has_far = 0


def log_of(mantissa: float, exponent: int) -> float:
    if mantissa == 0.0:
        return -INFINITY
    if exponent > FINITE:
        return INFINITY
    if exponent >= -WINDOW and exponent <= WINDOW:
        # Near 1 the logarithms of the two parts would cancel.
        return logarithm(mantissa * scale(exponent))
    return logarithm(mantissa) + exponent * LOG_QUANTUM
