"""Count each tensor's cells for a call's lengths, and then give each its part of one block of memory."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.levels import POISON, align_cells, clear_cells, lay_out
from perplc.codegen.library.polling import check_signals
from perplc.codegen.primitives import floats_at, greatest, int32s_at, ints_at, least, truncate
from perplc_runtime.native.records import CELL, CELL_BITS, FAR, FAULT, SHAPE, Edge, Levels, RowArray, Run, Store

GUARD = 64
"""The bytes that nothing touches after each array."""
UNCOUNTED = 1e300
LEVELS_PER_POLL = 1 << 22


@routine
def edge_value(run: Run, edge: Edge) -> int:
    value = edge.constant
    for number in range(run.input_count):
        value += edge.coefficients[number] * run.lengths[number]
    if edge.divisor == 0:
        return FAR - 1 if value >= 0 else 1 - FAR
    return value if edge.divisor == 1 else value // edge.divisor


@routine
def measure(run: Run) -> float:
    """The bytes that the call needs; or `UNCOUNTED`, once they pass `run.limit` and are slow to count."""
    for number in range(run.sweep_count):
        levels = run.sweeps[number].levels
        levels.first = FAR - 1
        levels.last = 1 - FAR
        for edge in range(levels.lower):
            levels.first = least(levels.first, edge_value(run, levels.edges[edge]))
        for edge in range(levels.lower, levels.lower + levels.upper):
            levels.last = greatest(levels.last, edge_value(run, levels.edges[edge]))
    for number in range(run.array_count):
        count_indexed(run, run.arrays[number], 1 if number < run.table_count else 0)
    total = 0.0
    for number in range(run.store_count):
        store = run.stores[number]
        find_levels(run, store)
        total += 8.0 * run.may_mask * store.slots + 17 * GUARD
        if store.on_demand:
            continue
        cell_bytes = 8 * store.pitch + 8 * (store.pitch if store.wide else 1) + store.lists * 4 * (store.size + 1)
        store.most_cells = run.limit // cell_bytes
        if store.depth and not count_cells(run, store):
            return UNCOUNTED
        total += 1.0 * store.cell_count * cell_bytes + 24.0 * store.row_count
        total += 24.0 * store.slots if store.depth else 0.0
    return total


@routine
def count_indexed(run: Run, array: RowArray, is_table: int) -> None:
    """Number the cells in row-major order. An axis along which a row table is constant needs only one."""
    store = array.store
    strides = run.tables + (array.place + SHAPE + array.rank)
    cells = 1
    which = store.axes
    for back in range(array.rank):
        axis = array.rank - 1 - back
        array.counts[axis] = greatest(0, edge_value(run, array.extents[axis]))
        if array.is_fin[axis]:
            which -= 1
            store.sizes[which] = array.counts[axis]
            store.strides[which] = array.cell_steps[axis] = 0 if is_table and not strides[axis] else cells
            if not store.strides[which]:
                array.counts[axis] = least(1, array.counts[axis])
            cells = cells * array.counts[axis] if 1.0 * cells * array.counts[axis] < FAR else FAR
    store.cell_count = cells


@routine
def clip_levels(run: Run, levels: Levels, sweep: Levels) -> None:
    levels.first = sweep.first
    levels.last = sweep.last
    for edge in range(levels.lower):
        levels.first = greatest(levels.first, edge_value(run, levels.edges[edge]))
    for edge in range(levels.lower, levels.lower + levels.upper):
        levels.last = least(levels.last, edge_value(run, levels.edges[edge]))


@inlined
def find_levels(run: Run, store: Store) -> None:
    clip_levels(run, store.levels, store.sweep)
    store.first = store.levels.first
    store.last = store.levels.last
    store.slots = greatest(0, store.last - store.first + 1)
    if store.window:
        store.slots = least(store.slots, store.mask + 1)
    if not (store.indexed or store.on_demand):
        store.cell_count = store.slots
    store.row_count = 0
    store.unknown = -1
    store.needs_check = 0
    store.level = store.first - 1


@inlined
def count_cells(run: Run, store: Store) -> int:
    if 24.0 * store.slots > run.limit:
        return 0
    store.measuring = 1
    store.next_cell = store.next_row = store.cells_per_slot = store.rows_per_slot = 0
    for level in range(store.first, store.last + 1):
        align_cells(store)
        store.layout(run, store, level)
        if greatest(store.next_cell, store.next_row) > (store.most_cells if store.depth > 1 else CELL):
            return 0
        if (level - store.first) & (LEVELS_PER_POLL - 1) == LEVELS_PER_POLL - 1:
            check_signals(run)
            if run.status:
                return 0
        if store.window:
            store.cells_per_slot = greatest(store.cells_per_slot, store.next_cell)
            store.rows_per_slot = greatest(store.rows_per_slot, store.next_row)
            store.next_cell = store.next_row = 0
    if store.pitch < 8:
        store.cells_per_slot = (store.cells_per_slot + 7) & -8
    store.cell_count = store.next_cell + store.slots * store.cells_per_slot
    store.row_count = store.next_row + store.slots * (store.rows_per_slot + 1)
    store.measuring = 0
    return 1


@routine
def take(run: Run, at: int, size: int, checking: int) -> int:
    """The address after an array of `size` bytes and its guard."""
    end = at + ((size + GUARD - 1) & -GUARD)
    if checking:
        for word in range((size + 7) >> 3, (end + GUARD - at) >> 3):
            if ints_at(at)[word] != POISON:
                run.status = FAULT
    return end + GUARD


@routine
def divide_arena(run: Run, checking: int) -> None:
    """With `checking`, after a call, see that the guards are as they were."""
    at = run.arena
    for number in range(run.store_count):
        store = run.stores[number]
        store.ceilings = floats_at(at)
        at = take(run, at, 8 * run.may_mask * store.slots + 8, checking)
        if not store.on_demand:
            store.weights = floats_at(at)
            at = take(run, at, 8 * store.cell_count * store.pitch, checking)
            store.exponents = ints_at(at)
            at = take(run, at, 8 * store.cell_count * (store.pitch if store.wide else 1), checking)
            store.nonzero = int32s_at(at)
            at = take(run, at, store.lists * 4 * store.cell_count * (store.size + 1), checking)
        store.summary_mask = -1 if store.depth and not store.wide and store.slots < 1 << (63 - CELL_BITS) else 0
        store.summaries = ints_at(at)
        at = take(run, at, 8 * (store.slots & store.summary_mask) + 8, checking)
        if not checking:
            store.summaries[0] = 1
        if store.depth:
            store.rows = ints_at(at)
            at = take(run, at, 8 * store.row_count, checking)
            store.limits = ints_at(at)
            at = take(run, at, 16 * store.row_count, checking)
            store.extents = ints_at(at)
            at = take(run, at, 16 * store.slots, checking)


@routine
def open_stores(run: Run) -> None:
    """The row tables come first among the stores, and are filled afterwards."""
    if run.checked:
        for word in range(truncate(run.needed) >> 3):
            ints_at(run.arena)[word] = POISON
    divide_arena(run, 0)
    for number in range(run.moving_count):
        operand = run.moving[number]
        operand.move = 0
        for axis in range(operand.store.axes):
            operand.move += operand.shifts[axis] * operand.store.strides[axis]
    for number in range(run.table_count, run.store_count):
        store = run.stores[number]
        if store.on_demand:
            for place in range(store.touched_count):
                store.is_touched[store.touched[place]] = 0
            store.touched_count = 0
        elif not store.window:
            if store.depth:
                store.next_cell = 0
                store.next_row = store.slots
                for level in range(store.first, store.last + 1):
                    lay_out(store, level)
            clear_cells(store, 0, store.cell_count)
