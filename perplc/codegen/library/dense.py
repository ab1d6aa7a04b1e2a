"""Dense steps: each cell's terms go through the tiles that bind chose, a group with one exponent at a time."""

from __future__ import annotations

from perplc.codegen.dialect import routine
from perplc.codegen.library.levels import make_room, settle_scalars
from perplc.codegen.library.numbers import shrink
from perplc.codegen.library.terms import next_group, resolve
from perplc.codegen.primitives import least
from perplc_runtime.native.records import STACK, Step, Worker


@routine
def dense(step: Step, worker: Worker, head: int, count: int, begin: int, end: int) -> None:
    store = step.head.store
    if step.stacked_count and count == 1 and step.cells > 1:
        for start in range(begin, end, STACK):
            multiply_stacked(step, worker, head, start, least(end, start + STACK))
    else:
        t = begin
        while t < end:
            kept = resolve(step, worker, count, t)
            cells = end - t if worker.shared else 1
            start = 0
            while start < kept:
                stop = next_group(step, worker, start, kept)
                multiply_group(step, worker, head + t, cells, start, stop)
                start = stop
            t += cells
    if store.size == 1:
        settle_scalars(store, head + begin, head + end)


@routine
def multiply_group(step: Step, worker: Worker, head: int, cells: int, start: int, stop: int) -> None:
    store = step.head.store
    a = step.operands[0]
    b = step.operands[1]
    terms = worker.terms + start
    term = terms[0]
    for t in range(cells):
        exponent = make_room(store, head + t, worker.top + step.exponent)
        scale = step.weight * term.weight * shrink(step.run, term.exponent + step.exponent - exponent)
        a_base = a.store.weights + t * a.move * a.store.pitch
        b_base = b.store.weights + t * b.move * b.store.pitch
        base = store.weights + ((head + t) * store.pitch + step.head.offset + term.head)
        for number in range(step.tile_count):
            tile = step.tiles[number]
            kernel = tile.kernels[tile.height]
            kernel(tile, tile.rows, terms, stop - start, a_base + tile.a, b_base + tile.b, base + tile.head, scale)


@routine
def multiply_stacked(step: Step, worker: Worker, head: int, begin: int, end: int) -> None:
    """The second factor is the same for every cell, so the cells are the rows of one matrix product."""
    store = step.head.store
    term = worker.terms[0]
    count = 0
    shared_b = 0
    for t in range(begin, end):
        if t > begin and worker.shared:
            term.a += step.operands[0].move * step.operands[0].store.pitch
        elif not resolve(step, worker, 1, t):
            worker.shared = 0
            continue
        exponent = term.exponent + step.exponent
        row = worker.rows[count]
        row.a = term.a
        row.head = (head + t) * store.pitch + step.head.offset + term.head
        row.scale = term.weight * shrink(step.run, exponent - make_room(store, head + t, exponent))
        shared_b = term.b
        count += 1
    term.a = 0
    term.b = shared_b
    for number in range(step.stacked_count):
        tile = step.stacked[number]
        a = step.operands[0].store.weights + tile.a
        b = step.operands[1].store.weights + tile.b
        done = 0
        while done < count:
            left = count - done
            # The last two tiles share their rows evenly, since a tile of few rows is slow.
            height = left if left <= tile.height else least(tile.height, (left + 1) >> 1)
            kernel = tile.kernels[height]
            kernel(tile, worker.rows + done, worker.terms, 1, a, b, store.weights + tile.head, step.weight)
            done += height
