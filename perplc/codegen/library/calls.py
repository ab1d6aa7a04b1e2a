"""The entry point: run a batch's calls, each a sweep at a time, a level at a time and a stage at a time."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.arena import divide_arena, measure, open_stores
from perplc.codegen.library.knots import solve_knot
from perplc.codegen.library.levels import finish_level, open_level
from perplc.codegen.library.team import OVERHEAD, check_flags, dismiss, poll
from perplc.codegen.primitives import (
    PyEval_RestoreThread,
    PyEval_SaveThread,
    as_columns,
    atomic_add,
    feclearexcept,
    fetestexcept,
)
from perplc_runtime.native.records import (
    DONE,
    LOST,
    NEEDS_MEMORY,
    NOTHING,
    TOO_LARGE,
    ZERO,
    Batch,
    Floats,
    Ints,
    Run,
    Sweep,
)


@routine
def run_batch(run: Run, batch: Batch) -> int:
    """Called with the interpreter's lock, as an extension would be. Stops at a call that needs Python's attention."""
    run.python = PyEval_SaveThread()
    status = DONE
    while status == DONE:
        if run.call < 0:
            turn = atomic_add(batch.taken, 1)
            if turn >= batch.count:
                break
            run.call = batch.order[turn]
        run.lengths = batch.inputs + run.call * (run.input_count + run.column_count)
        run.columns = as_columns(run.lengths + run.input_count)
        status = run_call(run)
        if status == DONE:
            weights = batch.weights + run.call * run.weights_per_call
            copy_outputs(run, weights, batch.exponents + run.call * run.exponents_per_call)
        if status <= LOST:
            batch.statuses[run.call] = status
            run.call = -1
            status = DONE
    PyEval_RestoreThread(run.python)
    return status


@inlined
def run_call(run: Run) -> int:
    run.status = DONE
    run.needed = measure(run)
    if run.needed > run.limit:
        return TOO_LARGE
    if run.needed > run.capacity:
        return NEEDS_MEMORY
    open_stores(run)
    if fetestexcept(run.flags):
        feclearexcept(run.flags)
    for number in range(run.sweep_count):
        run_sweep(run, run.sweeps[number])
    if run.helpers:
        dismiss(run)
    check_flags(run)
    if run.checked:
        divide_arena(run, 1)
    return run.status


@routine
def run_sweep(run: Run, sweep: Sweep) -> None:
    for level in range(sweep.levels.first, sweep.levels.last + 1):
        run.fuel -= OVERHEAD
        if run.fuel < 0:
            poll(run)
        for number in range(sweep.stage_count):
            if run.status:
                return
            stage = sweep.stages[number]
            store = stage.store
            present = stage.store_count == 1 and store.first <= level <= store.last
            if stage.knot:
                solve_knot(run, stage, level)
            elif present or not stage.simple:
                if present:
                    open_level(store, level)
                for which in range(stage.step_count):
                    step = stage.steps[which]
                    step.nest(run, step, level)
                if present:
                    finish_level(store)


@inlined
def copy_outputs(run: Run, weights: Floats, exponents: Ints) -> None:
    """The returned tensors that have no position axis: each has cell 0, or none."""
    for number in range(run.output_count):
        store = run.outputs[number]
        if store.wide:
            for at in range(store.size):
                exponents[at] = store.exponents[at] if store.cell_count else ZERO
        else:
            exponents[0] = store.exponents[0] & -2 if store.cell_count else ZERO
        written = store.cell_count > 0 and (store.wide > 0 or exponents[0] > NOTHING)
        for at in range(store.size):
            weights[at] = store.weights[at] if written else 0.0
        weights = weights + store.size
        exponents = exponents + (store.size if store.wide else 1)
