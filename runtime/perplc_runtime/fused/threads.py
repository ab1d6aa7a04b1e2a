"""Run specialised code on several threads: each on calls of its own, or all on one call."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence

import numpy as np

from perplc_runtime.fused import protocol
from perplc_runtime.fused.protocol import Job
from perplc_runtime.weights.table import Integers


def in_threads(work: Callable[[Job], None], jobs: Sequence[Job], instead: Callable[[Job], None] | None = None) -> None:
    """The caller's thread stays free to see Ctrl-C, and then cancels the jobs.

    If the system refuses a thread, the caller does its work, or `instead`. No job is running when this returns, since
    its memory may then be freed. `Thread.join` cannot promise that: once interrupted, it takes its thread for ended.
    """
    errors: list[BaseException] = []
    running, ended = [threading.Lock() for _ in jobs], threading.Semaphore(0)

    def cancel() -> None:
        for job in jobs:
            job[protocol.CANCEL] = 1
            if instead:
                instead(job)

    def guarded(job: Job, lock: threading.Lock) -> None:
        try:
            with lock:
                if not job[protocol.CANCEL]:
                    work(job)
        except BaseException as error:
            errors.append(error)
            cancel()
        finally:
            ended.release()

    try:
        for job, lock in zip(jobs, running):
            try:
                threading.Thread(target=guarded, args=(job, lock)).start()
            except RuntimeError:
                (instead or work)(job)
                ended.release()
        for _ in jobs:
            ended.acquire()
    finally:
        cancel()
        for lock in running:
            with lock:
                pass
    if errors:
        raise errors[0]


def together(entry: Callable[[Job], int], job: Job, count: int) -> int:
    """Run the job's calls one after another, with every thread on each. The job itself is the first thread's."""
    end, statuses = job[protocol.END], [protocol.DONE]
    for group in range(job[protocol.NEXT], end):
        board = np.zeros((count, protocol.PER_THREAD), np.int64)
        job[protocol.NEXT], job[protocol.END] = group, group + 1
        job[protocol.THREADS], job[protocol.BOARD] = count, board.ctypes.data
        jobs = [job, *(type(job).from_buffer_copy(job) for _ in range(1, count))]
        for number, own in enumerate(jobs):
            own[protocol.THREAD] = number

        def leave(own: Job, board: Integers = board) -> None:
            board[own[protocol.THREAD], protocol.GONE] = 1

        def run(own: Job, leave: Callable[[Job], None] = leave) -> None:
            statuses.append(entry(own))
            leave(own)

        in_threads(run, jobs, leave)
        job[protocol.END], job[protocol.CANCEL] = end, 0
        if protocol.BAD_INDEX in statuses:
            return protocol.BAD_INDEX
        if max(statuses) > protocol.OUT_OF_RANGE:
            return max(statuses)
    return protocol.DONE
