"""Drop terms that are too far below a cell's exponent to be added to it, where that can be shown to change nothing.

A term is dropped only if all that it could add is below 2 ** DROPPED, which is found from its operands' largest
mantissas. That is harmless once every entry of the cell is above 2 ** TRUSTED. If it is not so at once, the tensor
needs an underflow check when its cells are finished, and a call that fails the check runs again in the wide tier.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.numbers import BIAS, binary_exponent
from perplc.codegen.primitives import bits, greatest
from perplc_runtime.native.records import FACTORS, LOST, NOTHING, Step, Store, Worker

FAR_BELOW = -640
"""Terms nearer than this are simply added."""
DROPPED = -520
TRUSTED = -440
TABLE = 65
"""The most that a packed table's or a step's own weight is above 1, in bits."""
SUMMANDS = 40


@routine
def peak_exponent(store: Store, at: int) -> int:
    """An upper bound on the mantissas of the cell that has entry `at`, in bits."""
    if store.static:
        return TABLE
    weights = store.weights + (at if store.pitch == 1 else at // store.pitch * store.pitch)
    peak = 0
    for place in range(store.size):
        peak = greatest(peak, bits(weights[place]))
    return (peak >> 52) - BIAS + 1


@routine
def is_dropped(step: Step, a: int, b: int, distance: int) -> int:
    """Of the product of the factors at `a` and `b`, times 2 ** distance. The caller must `note_drop`."""
    magnitude = distance + 2 * TABLE + SUMMANDS
    if magnitude + 2 * (BIAS + 1) >= DROPPED:
        magnitude += peak_exponent(step.operands[0].store, a) + peak_exponent(step.operands[1].store, b)
    return 1 if magnitude < DROPPED else 0


@routine
def drop_negligible(step: Step, worker: Worker, count: int, cell: int, top: int) -> int:
    """Gives how many terms are left. `top` is the exponent that their cell will have, without the step's own.

    If some are left and `worker.has_dropped`, whoever adds them must then `note_drop`.
    """
    kept = 0
    worker.shared = 0
    for number in range(count):
        term = worker.terms[number]
        distance = term.exponent - top
        if distance < FAR_BELOW:
            if step.operand_count >= FACTORS:
                distance += peak_exponent(step.operands[2].store, term.c) + binary_exponent(term.weight) + 1
            if is_dropped(step, term.a, term.b, distance):
                continue
        place = worker.terms[kept]
        place.a = term.a
        place.b = term.b
        place.c = term.c
        place.head = term.head
        place.key = term.key
        place.point = term.point
        place.weight = term.weight
        place.exponent = term.exponent
        kept += 1
    worker.has_dropped = 1 if 0 < kept < count else 0
    if not kept:
        note_drop(step.head.store, cell)
    return kept


@inlined
def is_trusted(store: Store, cell: int) -> int:
    for at in range(cell * store.pitch, cell * store.pitch + store.size):
        if bits(store.weights[at]) >> 52 < BIAS + TRUSTED:
            return 0
    return 1


@routine
def note_drop(store: Store, cell: int) -> None:
    """Later terms can only make the cell's entries larger beside what was dropped."""
    if not store.needs_check and not is_trusted(store, cell):
        store.needs_check = 1


@routine
def check_underflow(store: Store, begin: int, end: int) -> None:
    for cell in range(begin, end):
        if store.exponents[cell] > NOTHING and not is_trusted(store, cell):
            store.run.status = LOST
