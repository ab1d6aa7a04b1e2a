"""Turn the points that a nest has listed into terms: drop those with a zero cell, and add up their exponents."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.negligible import FAR_BELOW, drop_negligible
from perplc.codegen.library.numbers import unmarked
from perplc.codegen.primitives import greatest, int32s_at, least, least_unsigned
from perplc_runtime.native.records import (
    BAD_INDEX,
    CELL_BITS,
    FAULT,
    NOTHING,
    ZERO,
    Guard,
    Int32s,
    Ints,
    Operand,
    Pointer,
    Run,
    Step,
    Term,
    Worker,
)


@inlined
def cell_of(operand: Operand, point: Ints, t: int) -> int:
    return (point[operand.slot] & operand.mask) + t * operand.move


@inlined
def exponent_of(operand: Operand, point: Ints, t: int) -> int:
    """As stored. The few summaries stay in the cache, where the cells' own exponents do not."""
    word = point[operand.slot] if operand.mask else 0
    summary = operand.store.summaries[word >> CELL_BITS]
    return operand.store.exponents[cell_of(operand, point, t)] if summary & 1 else summary


@inlined
def looked_up(run: Run, operand: Operand, point: Ints, t: int) -> int:
    """The offset that the nest's indices add to an operand's. An index that is out of range ends the call."""
    offset = 0
    for number in range(operand.lookup_count):
        lookup = operand.lookups[number]
        word = point[lookup.slot]
        index = word + t * lookup.move if lookup.direct else int32s_at(word)[t * lookup.move]
        if least_unsigned(index, lookup.size - 1) != index:
            run.status = FAULT if lookup.direct else BAD_INDEX
            index = 0
        offset += index * lookup.stride
    return offset


@inlined
def passes(step: Step, point: Ints, t: int) -> int:
    return passes_guards(step, point, t) if step.guard_count else 1


@routine
def passes_guards(step: Step, point: Ints, t: int) -> int:
    for number in range(step.guard_count):
        guard = step.guards[number]
        if not holds(guard, int32s_at(point[guard.a_slot]), int32s_at(point[guard.b_slot]), t):
            return 0
    return 1


@inlined
def holds(guard: Guard, a: Int32s, b: Int32s, t: int) -> int:
    return guard.unequal ^ (1 if a[t * guard.a_move] - (b[t * guard.b_move] & guard.b_mask) == guard.constant else 0)


@inlined
def resolve(step: Step, worker: Worker, count: int, t: int) -> int:
    """Fill `worker.terms` for place t of the run, and give their number.

    Their exponents are from `worker.low` to `worker.top`, without the step's own. If `worker.shared`, the same terms
    serve the rest of the run, with the first two factors moved along.
    """
    a = step.operands[0]
    b = step.operands[1]
    kept = 0
    top = ZERO
    low = -ZERO
    own = 0
    for number in range(count):
        point = step.points + number * step.width
        a_cell = cell_of(a, point, t)
        b_cell = cell_of(b, point, t)
        a_exponent = exponent_of(a, point, t)
        b_exponent = exponent_of(b, point, t)
        own |= (a_exponent if a.move else 0) | (b_exponent if b.move else 0)
        exponent = unmarked(a_exponent) + unmarked(b_exponent)
        if exponent > NOTHING:
            term = worker.terms[kept]
            term.a = a_cell * a.store.pitch + a.offset
            term.b = b_cell * b.store.pitch + b.offset
            term.exponent = exponent
            term.point = number
            kept += 1
            top = greatest(top, exponent)
            low = least(low, exponent)
    worker.top = top
    worker.low = low
    worker.shared = step.steady & ~own
    worker.has_dropped = 0
    if not step.plain:
        kept = resolve_rest(step, worker, kept, t)
    top = greatest(worker.top, step.head.store.exponents[step.first_cell + t] - step.exponent)
    return (
        drop_negligible(step, worker, kept, step.first_cell + t, top) if kept and worker.low - top < FAR_BELOW else kept
    )


@routine
def resolve_rest(step: Step, worker: Worker, count: int, t: int) -> int:
    """The third factor, the scalars and the lookups."""
    run = step.run
    kept = 0
    worker.top = ZERO
    worker.low = -ZERO
    for number in range(count):
        source = worker.terms[number]
        point = step.points + source.point * step.width
        if not passes(step, point, t):
            continue
        exponent = source.exponent
        weight = 1.0
        third = 0
        for which in range(2, step.operand_count):
            operand = step.operands[which]
            cell = cell_of(operand, point, t)
            exponent += unmarked(operand.store.exponents[cell])
            if exponent < NOTHING:
                break
            at = cell * operand.store.pitch + operand.offset + looked_up(run, operand, point, t)
            if which == 2:
                third = at
            else:
                weight *= operand.store.weights[at]
        if exponent > NOTHING and weight != 0.0:
            term = worker.terms[kept]
            term.a = source.a + looked_up(run, step.operands[0], point, t)
            term.b = source.b + looked_up(run, step.operands[1], point, t)
            term.c = third
            term.head = looked_up(run, step.head, point, t)
            term.key = looked_up(run, step.table, point, t)
            term.weight = weight
            term.point = source.point
            term.exponent = exponent
            kept += 1
            worker.top = greatest(worker.top, exponent)
            worker.low = least(worker.low, exponent)
    return kept


@inlined
def weight_of(step: Step, term: Term) -> float:
    """`resolve` leaves out what a plain step has no need of."""
    return 1.0 if step.plain else term.weight


@inlined
def head_offset(step: Step, term: Term) -> int:
    return step.head.offset + (0 if step.plain else term.head)


@inlined
def next_group(step: Step, worker: Worker, start: int, count: int) -> int:
    """The end of a stretch of terms, from `start`, that differ only in where their factors are."""
    if step.sorts and worker.low == worker.top:
        return count
    return gather_group(step, worker.terms, start, count)


@routine
def gather_group(step: Step, terms: Pointer[Term], start: int, count: int) -> int:
    first = terms[start]
    end = start + 1
    for number in range(end, count):
        term = terms[number]
        if term.exponent == first.exponent and (
            step.sorts or (term.weight == first.weight and term.head == first.head)
        ):
            other = terms[end]
            term.a, other.a = other.a, term.a
            term.b, other.b = other.b, term.b
            term.exponent, other.exponent = other.exponent, term.exponent
            end += 1
        elif not step.sorts:
            break
    return end
