"""Open a level of a tensor, make room in its cells as terms arrive, and make it final.

Finishing keeps mantissas near 1, which is only a precaution: it is the processor's underflow and overflow flags, read
at the end of the call, that vouch for the fast tier. Exponents are coarse, so that most cells agree and most terms
need no scaling.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.negligible import DROPPED, FAR_BELOW, check_underflow, peak_exponent
from perplc.codegen.library.numbers import BIAS, NEGLIGIBLE, coarse, normalize, power, shrink
from perplc.codegen.primitives import bits, clear_block, from_bits, greatest, least, lowest_bit, nonzero_bits, peak_bits
from perplc_runtime.native.records import EAGER_PITCH, INFINITE, LARGEST_EXPONENT, NOTHING, OUT_OF_RANGE, ZERO, Store

POISON = 0x7FF4DEAD7FF4DEAD
"""A signalling NaN: arithmetic on it raises the invalid flag."""
DRIFT = 96
"""How far a cell's largest mantissa may be from 1, in bits."""
SPREAD = 192
"""How far a cell may be from the exponent that it shares with its level."""


@inlined
def clear_cells(store: Store, begin: int, end: int) -> None:
    weights = store.weights
    exponents = store.exponents
    each = store.pitch if store.wide else 1
    for at in range(begin * each, end * each):
        exponents[at] = ZERO
    if store.eager:
        for at in range(begin * store.pitch, end * store.pitch):
            weights[at] = 0.0


@inlined
def align_cells(store: Store) -> None:
    """Rows of scalars are read as vectors, so each level of them starts a cache line."""
    if store.pitch == 1:
        store.next_cell = (store.next_cell + 7) & -8


@routine
def lay_out(store: Store, level: int) -> None:
    """Number a level's cells, from `next_cell` on."""
    slot = (level - store.first) & store.mask
    align_cells(store)
    store.limits[2 * slot] = 1
    store.limits[2 * slot + 1] = 0
    store.extents[2 * slot] = store.next_cell
    store.layout(store.run, store, level)
    store.extents[2 * slot + 1] = store.next_cell


@routine
def poison(store: Store) -> None:
    for at in range(store.begin * store.pitch, store.end * store.pitch):
        store.weights[at] = from_bits(POISON)


@inlined
def open_level(store: Store, level: int) -> None:
    """A tensor with no window was laid out and cleared when the call began, since steps may scatter into it."""
    slot = (level - store.first) & store.mask
    store.level = level
    store.fresh = 1 - store.scattered
    store.summaries[slot & store.summary_mask] = 1
    store.begin = slot
    store.end = store.cell_count if store.indexed else slot + 1
    if store.depth:
        if store.window:
            store.next_cell = slot * store.cells_per_slot
            store.next_row = store.slots + slot * store.rows_per_slot
            lay_out(store, level)
        store.begin = store.extents[2 * slot]
        store.end = store.extents[2 * slot + 1]
    if store.window:
        if store.run.checked:
            poison(store)
        clear_cells(store, store.begin, store.end)


@routine
def rescale(store: Store, cell: int, factor: float) -> None:
    weights = store.weights + cell * store.pitch
    for at in range(store.pitch):
        weights[at] *= factor


@routine
def clear_cell(store: Store, cell: int) -> None:
    weights = store.weights + cell * store.pitch
    for at in range(store.pitch):
        weights[at] = 0.0


@routine
def lower_cell(store: Store, cell: int, shift: int) -> None:
    if shift < FAR_BELOW and shift + peak_exponent(store, cell * store.pitch) < DROPPED:
        store.needs_check = 1
        clear_cell(store, cell)
    else:
        rescale(store, cell, shrink(store.run, shift))


@inlined
def make_room(store: Store, cell: int, top: int) -> int:
    """Raise a cell's exponent to at least `top`, and give it."""
    exponent = store.exponents[cell]
    if exponent >= top:
        return exponent
    if exponent > NOTHING:
        lower_cell(store, cell, exponent - top)
    elif not store.eager:
        clear_cell(store, cell)
    store.exponents[cell] = top
    return top


@routine
def settle_scalars(store: Store, begin: int, end: int) -> None:
    """Scalar cells that are not final are kept as `numbers.accumulate` wants them."""
    if store.needs_check:
        check_underflow(store, begin, end)
    for cell in range(begin, end):
        normalize(store.weights, store.exponents, cell)


@inlined
def finish_level(store: Store) -> None:
    if store.wide:
        finish_entries(store)
    elif store.pitch == 1:
        finish_scalars(store)
    else:
        if store.needs_check:
            check_underflow(store, store.begin, store.end)
        finish_cells(store)
    store.needs_check &= store.scattered
    if store.summary_mask and store.begin < store.end:
        store.summaries[(store.level - store.first) & store.mask] = store.exponents[store.begin]


@inlined
def check_range(store: Store, low: int, top: int) -> None:
    if (top > LARGEST_EXPONENT or low < -LARGEST_EXPONENT) and not store.run.status:
        store.run.status = OUT_OF_RANGE


@routine
def finish_entries(store: Store) -> None:
    for at in range(store.begin * store.pitch, store.end * store.pitch):
        exponent = store.exponents[at]
        if exponent >= INFINITE // 2:
            store.weights[at] = 1.0
            store.exponents[at] = INFINITE
        elif exponent > NOTHING:
            normalize(store.weights, store.exponents, at)
            check_range(store, exponent, exponent)


@routine
def finish_scalars(store: Store) -> None:
    weights = store.weights + store.begin
    exponents = store.exponents + store.begin
    count = store.end - store.begin
    top = ZERO
    low = -ZERO
    for cell in range(count):
        exponent = exponents[cell]
        top = greatest(top, exponent)
        low = least(low, exponent if exponent > NOTHING else -ZERO)
    check_range(store, low, top)
    if top < NOTHING:
        return
    if top - low <= 2 * SPREAD - 128:
        shared = coarse((top + low) >> 1)
        for cell in range(count):
            weights[cell] *= power(greatest(exponents[cell] - shared, NEGLIGIBLE))
            exponents[cell] = shared
    else:
        for cell in range(count):
            own = coarse(exponents[cell])
            weights[cell] *= power(exponents[cell] - own)
            exponents[cell] = own + 1


@routine
def list_nonzero(store: Store, cell: int) -> int:
    """Gives the bits of the largest entry. A cell that is listed has a pitch that is a multiple of 8."""
    weights = store.weights + cell * store.pitch
    places = store.nonzero + cell * (store.size + 1)
    count = 0
    peak = 0
    for block in range(store.pitch >> 3):
        found = nonzero_bits(weights + 8 * block)
        while found:
            at = 8 * block + lowest_bit(found)
            found &= found - 1
            count += 1
            places[count] = at
            peak = greatest(peak, bits(weights[at]))
    places[0] = count
    return peak


@inlined
def largest_bits(store: Store, cell: int) -> int:
    weights = store.weights + cell * store.pitch
    if store.pitch >= 8:
        return peak_bits(weights, store.pitch >> 3)
    peak = 0
    for at in range(store.pitch):
        peak = greatest(peak, bits(weights[at]))
    return peak


@routine
def recentre(store: Store, cell: int, magnitude: int) -> int:
    """Bring a cell whose largest mantissa is about 2 ** magnitude near 1. Gives what its exponent must gain."""
    shift = greatest(-896, least(coarse(magnitude), 896))
    rescale(store, cell, power(-shift))
    return shift


@routine
def check_open(store: Store, level: int) -> None:
    store.level = level
    if store.window:
        cell = (level - store.first) & store.mask
        for at in range(cell * store.pitch, (cell + 1) * store.pitch):
            store.weights[at] = from_bits(POISON)


@inlined
def open_lone_cell(store: Store, level: int) -> int:
    """`open_level` where a level is one cell, as in a chain or a tree: there little else is done for each."""
    cell = (level - store.first) & store.mask
    if store.run.checked:
        check_open(store, level)
    if store.window:
        store.exponents[cell] = ZERO
        if store.pitch == 8:
            clear_block(store.weights + 8 * cell)
        elif store.eager:
            clear_block(store.weights + EAGER_PITCH * cell)
            clear_block(store.weights + (EAGER_PITCH * cell + 8))
    return cell


@inlined
def finish_lone_cell(store: Store, cell: int) -> None:
    if store.needs_check:
        check_underflow(store, cell, cell + 1)
        store.needs_check = store.scattered
    if store.scans and store.exponents[cell] > NOTHING:
        peak = peak_bits(store.weights + cell * store.pitch, store.pitch >> 3)
        magnitude = (peak >> 52) - BIAS
        if magnitude < -DRIFT or magnitude >= DRIFT:
            store.exponents[cell] = store.exponents[cell] + recentre(store, cell, magnitude) if peak else ZERO
    if store.exponents[cell] > NOTHING:
        check_range(store, store.exponents[cell], store.exponents[cell])


@routine
def finish_cells(store: Store) -> None:
    top = ZERO
    low = -ZERO
    smallest = -ZERO if store.scans else ZERO
    zeros = 0
    for cell in range(store.begin, store.end):
        exponent = store.exponents[cell]
        if exponent > NOTHING and store.scans:
            peak = list_nonzero(store, cell) if store.lists else largest_bits(store, cell)
            magnitude = (peak >> 52) - BIAS
            if peak == 0:
                exponent = ZERO
            else:
                smallest = least(smallest, exponent + magnitude)
                if magnitude < -DRIFT or magnitude >= DRIFT:
                    exponent += recentre(store, cell, magnitude)
            store.exponents[cell] = exponent
        if exponent > NOTHING:
            top = greatest(top, exponent)
            low = least(low, exponent)
        else:
            zeros = 1
    check_range(store, low, top)
    if top > NOTHING and (zeros or low != top):
        close = low == top or smallest >= top - SPREAD
        share_exponent(store, top, close and (not zeros or (store.eager > 0 and not store.lists)))


@routine
def share_exponent(store: Store, top: int, possible: int) -> None:
    """Give the level's cells one exponent, or else mark each as having its own."""
    for cell in range(store.begin, store.end):
        exponent = store.exponents[cell]
        if possible and NOTHING < exponent < top:
            rescale(store, cell, shrink(store.run, exponent - top))
        store.exponents[cell] = top if possible else exponent + 1
