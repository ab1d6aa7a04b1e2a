"""Show that leaving out masked entries has changed no answer.

A mask such as a logarithm of -1e9 is too far below its neighbours to share their exponent, so the fast tier takes it
for 0. Each such entry is at least `Run.gap` bits below the largest of its table. So all the derivations that use one
weigh at most 2 ** -gap times what the plan would give if every entry of every table were as large as the largest.

That is bounded as the call runs. Each level of a tensor has a *ceiling*: the base-2 logarithm of a bound on its
entries. Slots that a window reuses keep their old ceilings, which can only make the bound larger.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.numbers import binary_exponent, power, unmarked
from perplc.codegen.primitives import truncate
from perplc_runtime.native.records import CELL, CELL_BITS, LOST, NOTHING, Run, Step, Store

EMPTY = -1e30
"""The ceiling of a level that has no derivation."""


@routine
def open_ceilings(run: Run, margin: int) -> None:
    """The row tables have theirs already."""
    if run.gap <= margin and not run.status:
        run.status = LOST
    for number in range(run.table_count, run.store_count):
        store = run.stores[number]
        store.highest = EMPTY
        store.ceilings[0] = EMPTY
        for slot in range(store.slots):
            store.ceilings[slot] = EMPTY


@inlined
def log_add(a: float, b: float) -> float:
    """At least log2(2 ** a + 2 ** b)."""
    high = a if a > b else b
    distance = high - (b if a > b else a)
    return high + (1.0 if distance < 1 else 1.5 * power(-truncate(distance if distance < 64 else 64.0)))


@inlined
def slot_of(store: Store, word: int) -> int:
    return (word >> CELL_BITS if store.depth else word & CELL) & store.ceiling_mask


@inlined
def add_ceiling(store: Store, slot: int, ceiling: float) -> None:
    ceiling = log_add(store.ceilings[slot], ceiling)
    store.ceilings[slot] = ceiling
    store.highest = ceiling if ceiling > store.highest else store.highest


@routine
def raise_ceilings(step: Step, count: int) -> None:
    """For a run. Where a level is one cell, the run goes across levels."""
    top = EMPTY
    for number in range(count):
        point = step.points + number * step.width
        ceiling = step.ceiling
        for which in range(step.operand_count):
            operand = step.operands[which]
            store = operand.store
            if operand.move and not store.depth:
                ceiling += store.highest
            elif not store.static:
                ceiling += store.ceilings[slot_of(store, point[operand.slot])]
        top = ceiling if ceiling > top else top
    top += binary_exponent(2.0 * count - 1)
    head = step.head.store
    for t in range(1 if head.depth else step.cells):
        add_ceiling(head, slot_of(head, step.first_word + t), top)


@inlined
def check_answer(run: Run, ceiling: float, exponent: int, margin: int) -> None:
    """The answer is at least 2 ** exponent."""
    if ceiling > EMPTY / 2 and (exponent < NOTHING or ceiling - run.gap + margin > exponent):
        run.status = LOST


@routine
def check_results(run: Run, margin: int) -> None:
    """Every entry of a result is an answer."""
    for number in range(run.output_count):
        store = run.outputs[number]
        if store.is_result and store.cell_count:
            for at in range(store.size):
                exponent = unmarked(store.exponents[0])
                if exponent > NOTHING:
                    exponent = exponent + binary_exponent(store.weights[at]) if store.weights[at] else 2 * NOTHING
                check_answer(run, store.highest, exponent, margin)
