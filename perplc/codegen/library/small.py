"""Dense steps with only a few products in each cell of a run, where calling a tile would cost more than they do."""

from __future__ import annotations

from perplc.codegen.dialect import routine
from perplc.codegen.library.levels import make_room
from perplc.codegen.library.negligible import FAR_BELOW, is_dropped, note_drop
from perplc.codegen.library.numbers import shrink, unmarked
from perplc.codegen.library.terms import cell_of, looked_up, passes
from perplc.codegen.primitives import add_product
from perplc_runtime.native.records import NOTHING, Step, Worker


@routine
def small(step: Step, worker: Worker, head: int, count: int, begin: int, end: int) -> None:
    """The step has two factors, and `outer` lists the products."""
    run = step.run
    store = step.head.store
    a, b = step.operands[0], step.operands[1]
    a_exponents, b_exponents, exponents = a.store.exponents, b.store.exponents, store.exponents
    a_weights, b_weights = a.store.weights + a.offset, b.store.weights + b.offset
    a_pitch, b_pitch, pitch = a.store.pitch, b.store.pitch, store.pitch
    a_move, b_move = a.move, b.move
    weights = store.weights + step.head.offset
    products, product_count = step.outer, step.outer_count
    shift, weight, is_plain = step.exponent, step.weight, step.plain
    for number in range(count):
        point = step.points + number * step.width
        a_first, b_first = cell_of(a, point, 0), cell_of(b, point, 0)
        for t in range(begin, end):
            a_cell, b_cell, cell = a_first + t * a_move, b_first + t * b_move, head + t
            exponent = unmarked(a_exponents[a_cell]) + unmarked(b_exponents[b_cell]) + shift
            if exponent < NOTHING or not (is_plain or passes(step, point, t)):
                continue
            a_at, b_at, at = a_cell * a_pitch, b_cell * b_pitch, cell * pitch
            scale = weight
            distance = exponent - exponents[cell]
            if distance:
                if distance < FAR_BELOW and is_dropped(step, a_at, b_at, distance):
                    note_drop(store, cell)
                    continue
                scale *= shrink(run, exponent - make_room(store, cell, exponent))
            if not is_plain:
                a_at += looked_up(run, a, point, t)
                b_at += looked_up(run, b, point, t)
                at += looked_up(run, step.head, point, t)
            for which in range(product_count):
                entry = products[which]
                product = a_weights[a_at + entry.a] * b_weights[b_at + entry.b]
                weights[at + entry.head] = add_product(weights[at + entry.head], product, scale)
