"""Take a run of cells from a nest: share it among threads if it is large, and now and then look for Ctrl-C.

Helper threads live only within one call, so a fork or another Python thread never meets them. Each cell is computed
by one thread, with the same operations whichever that is.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.primitives import (
    PyErr_CheckSignals,
    PyEval_RestoreThread,
    PyEval_SaveThread,
    atomic_add,
    atomic_load,
    atomic_store,
    feclearexcept,
    fetestexcept,
    greatest,
    least,
    pthread_create,
    pthread_join,
    pthread_self,
    sched_yield,
    usleep,
)
from perplc_runtime.native.records import FAULT, LOST, STOPPED, Run, Step, Worker

# Work is counted in multiplications at full speed.
FUEL = 1 << 28
OVERHEAD = 512
WORTH_SHARING = 1 << 18
WORTH_A_THREAD = 1 << 24
PATIENCE = 2000
UNTAKEN, FINISHED, LEAVE = 0, 8, 16


@routine
def submit(step: Step, count: int) -> int:
    """Add `count` points to the step's run. Gives the call's status, and does nothing unless that is 0."""
    run = step.run
    head = step.first_cell
    cells = step.cells
    work = cells * count * step.work
    run.fuel -= work + OVERHEAD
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
            last = (step.points[number * step.width + operand.slot] & operand.mask) + (cells - 1) * operand.move
            if not 0 <= last < operand.store.cell_count:
                step.run.status = FAULT
    return step.run.status or step.checked_submit(step, count)


@routine
def submit_large(run: Run, step: Step, head: int, cells: int, count: int) -> None:
    work = count * step.work
    if step.splits and cells > 1:
        run.shareable += cells * work
        if run.shareable >= WORTH_A_THREAD:
            hire(run)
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


@routine
def check_flags(run: Run) -> None:
    """With no infinity in the fast tier, an invalid operation that no overflow explains has met poison."""
    raised = fetestexcept(run.flags)
    if raised and not run.status:
        poisoned = run.checked and raised & (run.invalid_flag | run.overflow_flag) == run.invalid_flag
        run.status = FAULT if poisoned else LOST


@routine
def poll(run: Run) -> None:
    run.fuel = FUEL
    check_flags(run)
    if pthread_self() == run.main_thread and not atomic_load(run.stop):
        PyEval_RestoreThread(run.python)
        if PyErr_CheckSignals():
            atomic_store(run.stop, 1)
        run.python = PyEval_SaveThread()
        feclearexcept(run.flags)
    if atomic_load(run.stop):
        run.status = STOPPED


@inlined
def hire(run: Run) -> None:
    while run.helpers + 1 < run.threads:
        worker = run.workers[run.helpers + 1]
        if pthread_create(worker.thread, 0, run.serve, worker):
            run.threads = run.helpers + 1
        else:
            run.helpers += 1


@routine
def dismiss(run: Run) -> None:
    atomic_store(run.tickets + LEAVE, 1)
    for number in range(run.helpers):
        pthread_join(run.workers[number + 1].thread[0], 0)
    run.helpers = 0
    atomic_store(run.tickets + LEAVE, 0)


@inlined
def share(run: Run, step: Step, head: int, count: int, begin: int, end: int) -> None:
    """This thread does part 0, and then any part that no helper has come for."""
    run.job = step
    run.job_head = head
    run.job_count = count
    run.job_begin = begin
    run.job_end = end
    atomic_store(run.tickets + FINISHED, 0)
    atomic_store(run.tickets + UNTAKEN, run.helpers)
    do_part(run, run.workers[0], 0)
    while atomic_load(run.tickets + FINISHED) < run.helpers:
        if not take_part(run, run.workers[0]):
            sched_yield()


@routine
def do_part(run: Run, worker: Worker, part: int) -> None:
    cells = run.job_end - run.job_begin
    begin = run.job_begin + cells * part // (run.helpers + 1)
    end = run.job_begin + cells * (part + 1) // (run.helpers + 1)
    if begin < end:
        run.job.consume(run.job, worker, run.job_head, run.job_count, begin, end)


@routine
def take_part(run: Run, worker: Worker) -> int:
    if atomic_load(run.tickets + UNTAKEN) <= 0:
        return 0
    part = atomic_add(run.tickets + UNTAKEN, -1)
    if part <= 0:
        return 0
    do_part(run, worker, part)
    check_flags(run)
    atomic_add(run.tickets + FINISHED, 1)
    return 1


@routine
def serve(worker: Worker) -> int:
    run = worker.run
    feclearexcept(run.flags)
    idle = 0
    while not atomic_load(run.tickets + LEAVE):
        idle = 0 if take_part(run, worker) else idle + 1
        if idle > PATIENCE:
            usleep(100)
        elif idle:
            sched_yield()
    return 0
