"""Sweeps whose levels are one cell each, as in an HMM: there the bookkeeping for a level can outweigh its arithmetic.

Over a stretch of levels in which the same steps run, and each has one point whose cells move evenly, the nests are
asked for their points once. The levels are then one tight loop over a list of *links*.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.arena import clip_levels
from perplc.codegen.library.ceilings import raise_link_ceiling
from perplc.codegen.library.dense import add_product_to
from perplc.codegen.library.levels import finish_lone_cell, open_lone_cell
from perplc.codegen.library.negligible import check_underflow
from perplc.codegen.library.polling import poll
from perplc.codegen.primitives import clear_block, int32s_at, least, least_unsigned
from perplc_runtime.native.records import (
    BAD_INDEX,
    DONE,
    NOTHING,
    TRACING,
    Cursor,
    Floats,
    Ints,
    Link,
    Operand,
    Run,
    Step,
    Sweep,
)

WATCH = 4
"""In a gentle sweep, mantissas are brought near 1 once in this many levels."""


@routine
def end_of_stretch(run: Run, sweep: Sweep, level: int) -> int:
    """The next level at which a step or a tensor starts or stops."""
    end = sweep.levels.last + 1
    for number in range(sweep.stage_count):
        stage = sweep.stages[number]
        if stage.store_count:
            end = next_edge(level, stage.store.first, stage.store.last, end)
        for which in range(stage.step_count):
            levels = stage.steps[which].levels
            clip_levels(run, levels, sweep.levels)
            end = next_edge(level, levels.first, levels.last, end)
    return end


@inlined
def next_edge(level: int, first: int, last: int, end: int) -> int:
    return least(end, first if level < first else last + 1 if level <= last else end)


@routine
def link_up(run: Run, sweep: Sweep, level: int) -> int:
    """Fill in the links from `level` on, and give their number: 0 if this stretch is not a chain."""
    count = 0
    for number in range(sweep.stage_count):
        stage = sweep.stages[number]
        present = stage.store_count > 0 and stage.store.first <= level <= stage.store.last
        if stage.knot or (present and not stage.lone):
            return 0
        if present:
            stage.store.level = level
        first = count
        for which in range(stage.step_count):
            step = stage.steps[which]
            if step.levels.first <= level <= step.levels.last:
                if not step.chains or not trace(run, step, sweep.links[count], level):
                    return 0
                count += 1
        if present:
            if count == first:
                return 0
            link = sweep.links[first]
            link.opens = 1
            link.overwrites = 0 if stage.store.scattered else link.step.overwrites
            sweep.links[count - 1].finishes = stage.store.scans or not sweep.gentle
    return count


@inlined
def trace(run: Run, step: Step, link: Link, level: int) -> int:
    """With no fuel and a status, submitting does nothing, and the point stays where the nest put it."""
    fuel = run.fuel
    run.fuel = -1
    run.status = TRACING
    step.nest(run, step, level)
    run.fuel = fuel
    if run.status != TRACING:
        return 0
    run.status = DONE
    link.step = step
    link.exponent = step.exponent
    link.tiles = step.tiles
    link.tile_count = step.tile_count
    link.turn = step.turn
    link.opens = link.overwrites = link.finishes = 0
    for which in range(2):
        operand = step.operands[which]
        aim(link.cursors[which], operand, step.points[operand.slot] & operand.mask, step.points)
    aim(link.cursors[2], step.head, step.first_cell, step.points)
    return 1


@routine
def aim(cursor: Cursor, operand: Operand, cell: int, point: Ints) -> None:
    store = operand.store
    cursor.weights = store.weights + operand.offset
    cursor.exponents = store.exponents
    cursor.cell = cell
    cursor.slope = operand.slope
    cursor.mask = store.mask if operand.slope else -1
    cursor.pitch = store.pitch
    cursor.size = 0
    if operand.lookup_count:
        lookup = operand.lookups[0]
        cursor.size = lookup.size
        cursor.direct = lookup.direct
        cursor.index = point[lookup.slot]
        cursor.indices = int32s_at(point[lookup.slot])
        cursor.move = lookup.slope
        cursor.stride = lookup.stride


@inlined
def cell_at(cursor: Cursor, t: int) -> int:
    return (cursor.cell + t * cursor.slope) & cursor.mask


@inlined
def weights_at(run: Run, cursor: Cursor, cell: int, t: int) -> Floats:
    weights = cursor.weights + cell * cursor.pitch
    if cursor.size:
        index = cursor.index + t * cursor.move if cursor.direct else cursor.indices[t * cursor.move]
        if least_unsigned(index, cursor.size - 1) == index:
            return weights + index * cursor.stride
        run.status = BAD_INDEX
    return weights


@routine
def run_chain(run: Run, sweep: Sweep, count: int, first: int, end: int) -> None:
    work = 0
    for number in range(count):
        work += sweep.links[number].step.work
    links = sweep.links
    fuel = run.fuel
    unwatched = WATCH - 1 if sweep.gentle else 0
    for t in range(end - first):
        fuel -= work
        if fuel < 0:
            poll(run)
            fuel = run.fuel
            if run.status:
                return
        for number in range(count):
            link = links[number]
            cell = follow(run, link, first + t, t)
            if run.masked:
                raise_link_ceiling(link.step, cell_at(link.cursors[0], t), cell_at(link.cursors[1], t), cell)
            if link.finishes and not t & unwatched:
                finish_lone_cell(link.step.head.store, cell)
    run.fuel = fuel
    for number in range(count):
        if sweep.links[number].opens:
            sweep.links[number].step.head.store.level = end - 1


@inlined
def follow(run: Run, link: Link, level: int, t: int) -> int:
    """Gives the head's cell."""
    a = link.cursors[0]
    b = link.cursors[1]
    head = link.cursors[2]
    a_cell = cell_at(a, t)
    b_cell = cell_at(b, t)
    cell = cell_at(head, t)
    exponent = (a.exponents[a_cell] & -2) + (b.exponents[b_cell] & -2) + link.exponent
    a_base = weights_at(run, a, a_cell, t)
    b_base = weights_at(run, b, b_cell, t)
    if link.overwrites and exponent > NOTHING:
        head.exponents[cell] = exponent
        base = head.weights + cell * head.pitch
        clear_block(base + (head.pitch - 8))
        tiles = link.tiles + (link.turn & -(level & 1))
        for number in range(link.tile_count):
            tile = tiles[number]
            tile.setter(tile, a_base + tile.a, b_base + tile.b, base + tile.head)
    else:
        run.level = level
        add_to_link(run, link, cell, exponent, a_base, b_base, weights_at(run, head, cell, t))
    return cell


@routine
def add_to_link(run: Run, link: Link, cell: int, exponent: int, a: Floats, b: Floats, head: Floats) -> None:
    if link.opens:
        open_lone_cell(link.step.head.store, run.level)
    if exponent > NOTHING:
        add_product_to(link.step, cell, exponent, a, b, head)
        if link.step.head.store.needs_check and not link.step.head.store.scattered:
            check_underflow(link.step.head.store, cell, cell + 1)
            link.step.head.store.needs_check = 0
