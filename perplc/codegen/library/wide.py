"""Any step in the wide tier, where every entry has its own exponent and nothing can underflow.

A dense step is treated as a sparse one whose table has one entry. The fast tier also comes here, with its own operands,
for a head that has an exponent for each entry.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.numbers import add_one, add_plain_row, add_row, unmarked
from perplc.codegen.library.sparse import find_row
from perplc.codegen.library.terms import cell_of, looked_up, passes
from perplc_runtime.native.records import FACTORS, INFINITE, NOTHING, Ints, Operand, Run, Step, Store, Worker


@routine
def place_of(run: Run, operand: Operand, point: Ints, t: int) -> int:
    return cell_of(operand, point, t) * operand.store.pitch + operand.offset + looked_up(run, operand, point, t)


@inlined
def own_exponent(store: Store, at: int) -> int:
    return store.exponents[at] if store.wide else 0


@routine
def wide(step: Step, worker: Worker, head: int, count: int, begin: int, end: int) -> None:
    for t in range(begin, end):
        for number in range(count):
            if passes(step, step.points + number * step.width, t):
                add_wide_point(step, head, step.points + number * step.width, t)


@inlined
def add_wide_point(step: Step, head: int, point: Ints, t: int) -> None:
    run = step.run
    weight = step.weight
    exponent = step.exponent
    for which in range(step.operand_count):
        operand = step.operands[which]
        if not operand.store.wide:
            exponent += unmarked(operand.store.exponents[cell_of(operand, point, t)])
            if exponent < NOTHING:
                return
    for which in range(FACTORS, step.operand_count):
        scalar = step.operands[which]
        at = place_of(run, scalar, point, t)
        weight *= scalar.store.weights[at]
        exponent += own_exponent(scalar.store, at)
        if exponent < NOTHING:
            return
        if exponent >= INFINITE // 2:
            exponent = INFINITE
    base = head * step.head.store.pitch + place_of(run, step.head, point, t)
    a = place_of(run, step.operands[0], point, t)
    b = place_of(run, step.operands[1], point, t)
    c = place_of(run, step.operands[2], point, t)
    row = find_row(step, looked_up(run, step.table, point, t))
    for place in range(step.starts[row], step.starts[row + 1]):
        entry = step.entries[place]
        for number in range(step.outer_count):
            outer = step.outer[number]
            add_line(
                step,
                base + entry.head + outer.head,
                a + entry.a + outer.a,
                b + entry.b + outer.b,
                c + entry.c + outer.c,
                weight * entry.weight,
                exponent + entry.exponent,
            )


@inlined
def add_line(step: Step, head: int, a: int, b: int, c: int, weight: float, exponent: int) -> None:
    inner = step.inner
    store = step.head.store
    first = step.operands[0].store
    second = step.operands[1].store
    third = step.operands[2].store
    if inner.a == 0 and inner.c == 0 and inner.b == 1 and inner.head == 1:
        exponent += own_exponent(first, a) + own_exponent(third, c)
        if exponent > NOTHING:
            weight *= first.weights[a] * third.weights[c]
            row = second.weights + b
            count = step.inner_count
            sums = store.weights + head
            if second.wide:
                add_row(sums, store.exponents + head, count, row, second.exponents + b, weight, exponent)
            else:
                add_plain_row(sums, store.exponents + head, count, row, weight, exponent)
        return
    for _ in range(step.inner_count):
        total = exponent + own_exponent(first, a) + own_exponent(second, b) + own_exponent(third, c)
        if total > NOTHING:
            product = weight * first.weights[a] * second.weights[b] * third.weights[c]
            add_one(store.weights, store.exponents, head, product, total)
        head += inner.head
        a += inner.a
        b += inner.b
        c += inner.c
