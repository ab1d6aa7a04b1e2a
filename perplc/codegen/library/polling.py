"""Now and then, look up from a call: at the processor's flags, for Ctrl-C, and for a batch that has been stopped."""

from __future__ import annotations

from perplc.codegen.dialect import routine
from perplc.codegen.primitives import (
    PyErr_CheckSignals,
    PyEval_RestoreThread,
    PyEval_SaveThread,
    atomic_load,
    atomic_store,
    feclearexcept,
    fetestexcept,
    pthread_self,
)
from perplc_runtime.native.records import FAULT, LOST, STOPPED, Run

FUEL = 1 << 28
"""The work between two polls. Work is counted in multiplications at full speed."""
OVERHEAD = 512
"""The work that a level or a run costs, however small it is."""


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
    check_signals(run)


@routine
def check_signals(run: Run) -> None:
    if pthread_self() == run.main_thread and not atomic_load(run.stop):
        PyEval_RestoreThread(run.python)
        if PyErr_CheckSignals():
            atomic_store(run.stop, 1)
        run.python = PyEval_SaveThread()
        feclearexcept(run.flags)
    if atomic_load(run.stop):
        run.status = STOPPED
