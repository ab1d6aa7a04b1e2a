"""A pool of helper threads that share the cells of a run.

They live only within one call, so a fork or another Python thread never meets them. Each cell is computed by one
thread, with the same operations whichever that is.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.polling import check_flags
from perplc.codegen.primitives import (
    atomic_add,
    atomic_load,
    atomic_store,
    feclearexcept,
    pthread_create,
    pthread_join,
    sched_yield,
    usleep,
)
from perplc_runtime.native.records import Run, Step, Worker

PATIENCE = 2000
"""How often a thread that waits gives up its turn before it starts to sleep."""
UNTAKEN, FINISHED, LEAVE = 0, 8, 16


@inlined
def spawn_helpers(run: Run) -> None:
    while run.helpers + 1 < run.threads:
        worker = run.workers[run.helpers + 1]
        if pthread_create(worker.thread, 0, run.serve, worker):
            run.threads = run.helpers + 1
        else:
            run.helpers += 1


@routine
def join_helpers(run: Run) -> None:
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
