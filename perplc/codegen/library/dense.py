"""Dense steps: each cell's terms go through the tiles that bind chose, a group with one exponent at a time."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.ceilings import raise_ceilings
from perplc.codegen.library.levels import make_room, settle_scalars
from perplc.codegen.library.negligible import FAR_BELOW, is_dropped, note_drop
from perplc.codegen.library.numbers import shrink, unmarked
from perplc.codegen.library.submission import submit
from perplc.codegen.library.terms import cell_of, head_offset, looked_up, next_group, passes, resolve, weight_of
from perplc.codegen.primitives import least
from perplc_runtime.native.records import NOTHING, STACK, Floats, Ints, Step, Worker


@routine
def dense(step: Step, worker: Worker, head: int, count: int, begin: int, end: int) -> None:
    store = step.head.store
    if step.stacked_count and count == 1 and step.cells > 1:
        for start in range(begin, end, STACK):
            multiply_stacked(step, worker, head, start, least(end, start + STACK))
    elif step.operand_count == 2 and (not step.sorts or (count == 1 and not step.steady)):
        add_products(step, head, count, begin, end)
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
            if worker.has_dropped:
                note_drop(store, head + t)
            t += cells
    if store.pitch == 1:
        settle_scalars(store, head + begin, head + end)


@routine
def submit_product(step: Step, count: int) -> int:
    """`submit` and `dense` with nothing to spare, for a small step that has one point in one cell at a time."""
    run = step.run
    run.fuel -= step.work
    if run.fuel < 0:
        return submit(step, count)
    if run.masked:
        raise_ceilings(step, 1)
    add_lone_product(step, step.first_cell, step.points, 0)
    return 0


@routine
def add_products(step: Step, head: int, count: int, begin: int, end: int) -> None:
    for t in range(begin, end):
        for number in range(count):
            point = step.points + number * step.width
            if passes(step, point, t):
                add_lone_product(step, head + t, point, t)


@inlined
def add_lone_product(step: Step, cell: int, point: Ints, t: int) -> None:
    """One point of a step that has just two factors, with no list of terms."""
    a = step.operands[0]
    b = step.operands[1]
    a_cell = cell_of(a, point, t)
    b_cell = cell_of(b, point, t)
    exponent = unmarked(a.store.exponents[a_cell]) + unmarked(b.store.exponents[b_cell]) + step.exponent
    if exponent < NOTHING:
        return
    store = step.head.store
    a_at = a_cell * a.store.pitch + a.offset
    b_at = b_cell * b.store.pitch + b.offset
    at = cell * store.pitch + step.head.offset
    if exponent - store.exponents[cell] < FAR_BELOW and is_dropped(step, a_at, b_at, exponent - store.exponents[cell]):
        note_drop(store, cell)
        return
    if not step.plain:
        a_at += looked_up(step.run, a, point, t)
        b_at += looked_up(step.run, b, point, t)
        at += looked_up(step.run, step.head, point, t)
    add_product_to(step, cell, exponent, a.store.weights + a_at, b.store.weights + b_at, store.weights + at)


@inlined
def add_product_to(step: Step, cell: int, exponent: int, a: Floats, b: Floats, head: Floats) -> None:
    run = step.run
    scale = step.weight * shrink(run, exponent - make_room(step.head.store, cell, exponent))
    origin = run.workers[0].origin
    tiles = step.tiles + (step.turn & -(run.level & 1))
    for number in range(step.tile_count):
        tile = tiles[number]
        tile.kernels[tile.height](tile, tile.rows, origin, 1, a + tile.a, b + tile.b, head + tile.head, scale)


@routine
def multiply_group(step: Step, worker: Worker, head: int, cells: int, start: int, stop: int) -> None:
    store = step.head.store
    a = step.operands[0]
    b = step.operands[1]
    terms = worker.terms + start
    term = terms[0]
    top = worker.top + step.exponent
    weight = step.weight * weight_of(step, term)
    a_base = a.store.weights
    b_base = b.store.weights
    base = store.weights + (head * store.pitch + head_offset(step, term))
    for cell in range(head, head + cells):
        scale = weight * shrink(step.run, term.exponent + step.exponent - make_room(store, cell, top))
        for number in range(step.tile_count):
            tile = step.tiles[number]
            kernel = tile.kernels[tile.height]
            kernel(tile, tile.rows, terms, stop - start, a_base + tile.a, b_base + tile.b, base + tile.head, scale)
        a_base = a_base + a.move * a.store.pitch
        b_base = b_base + b.move * b.store.pitch
        base = base + store.pitch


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
        row.head = (head + t) * store.pitch + head_offset(step, term)
        row.scale = weight_of(step, term) * shrink(step.run, exponent - make_room(store, head + t, exponent))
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
