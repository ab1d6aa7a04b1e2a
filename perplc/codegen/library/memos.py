"""Rows of a static table's weights, picked by the symbols of an input. See `records.Memo`."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.terms import looked_up
from perplc.codegen.primitives import (
    address,
    as_words,
    least_unsigned,
    permute,
)
from perplc_runtime.native.records import (
    Floats,
    Ints,
    Lookup,
    Memo,
    Operand,
    Run,
    Worker,
)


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
    store = operand.store
    if operand.gathers == operand.lookup_count and permute(
        worker.gathered, store.weights, offsets, others, store.size, cells
    ):
        return worker.gathered
    table = store.weights + (looked_up(run, operand, point, begin) - offsets[0] - others[0])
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
