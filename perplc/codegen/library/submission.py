"""Take the points of a run from a nest, and have the step's symbol loops done: at once, or by several threads."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.ceilings import raise_ceilings
from perplc.codegen.library.levels import clear_cells
from perplc.codegen.library.polling import FUEL, OVERHEAD, poll
from perplc.codegen.library.terms import looked_up
from perplc.codegen.library.threads import share, spawn_helpers
from perplc.codegen.primitives import greatest, least
from perplc_runtime.native.records import FAULT, Operand, Run, Step, Store

WORTH_SHARING = 1 << 18
WORTH_A_THREAD = 1 << 24


@routine
def submit(step: Step, count: int) -> int:
    """Add `count` points to the step's run. Gives the call's status, and does nothing unless that is 0."""
    run = step.run
    head = step.first_cell
    cells = step.cells
    work = cells * count * step.work
    run.fuel -= work + OVERHEAD
    if run.masked and not run.status:
        raise_ceilings(step, count)
    if run.status or run.fuel < 0 or work >= WORTH_SHARING:
        submit_large(run, step, head, cells, count)
    else:
        step.consume(step, run.workers[0], head, count, 0, cells)
    step.head.store.fresh = 0
    return run.status


@routine
def checked_submit(step: Step, count: int) -> int:
    """The nest has checked the first cell of each run."""
    cells = step.cells
    if step.first_cell + cells > step.head.store.cell_count:
        step.run.status = FAULT
    for which in range(step.operand_count):
        operand = step.operands[which]
        for number in range(count):
            first = step.points[number * step.width + operand.slot] & operand.mask
            if not stays_inside(operand, first, cells - 1):
                step.run.status = FAULT
    return step.run.status or step.checked_submit(step, count)


@inlined
def stays_inside(operand: Operand, first: int, moves: int) -> int:
    store = operand.store
    for axis in range(store.axes):
        if store.strides[axis]:
            index = first // store.strides[axis] % greatest(1, store.sizes[axis]) + moves * operand.shifts[axis]
            if not 0 <= index < store.sizes[axis]:
                return 0
    return 1 if 0 <= first + moves * operand.move < store.cell_count else 0


@routine
def submit_slices(step: Step, count: int) -> int:
    """`submit` for a head that is on demand. Points go to their own cells, with those neighbours that share one."""
    run = step.run
    points = step.points
    begin = 0
    while begin < count and not run.status:
        step.points = points + begin * step.width
        index = looked_up(run, step.slice, step.points, 0)
        end = begin + 1
        while end < count and looked_up(run, step.slice, points + end * step.width, 0) == index:
            end += 1
        step.first_cell = step.slice.offset + index
        touch(step.head.store, step.first_cell)
        submit(step, end - begin)
        begin = end
    step.points = points
    step.first_cell = 0
    return run.status


@inlined
def touch(store: Store, cell: int) -> None:
    if not store.is_touched[cell]:
        store.is_touched[cell] = 1
        store.touched[store.touched_count] = cell
        store.touched_count += 1
        clear_cells(store, cell, cell + 1)


@routine
def submit_large(run: Run, step: Step, head: int, cells: int, count: int) -> None:
    work = count * step.work
    if step.splits and cells > 1:
        run.shareable += cells * work
        if run.shareable >= WORTH_A_THREAD:
            spawn_helpers(run)
    at_once = greatest(12, 8 * FUEL // work) * (run.helpers + 1)
    for begin in range(0, cells, at_once):
        if run.fuel < 0 or begin:
            poll(run)
        if run.status:
            return
        end = least(cells, begin + at_once)
        if run.helpers and step.splits and end - begin > 1 and cells * work >= WORTH_SHARING:
            share(run, step, head, count, begin, end)
        else:
            step.consume(step, run.workers[0], head, count, begin, end)
