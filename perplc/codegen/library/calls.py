"""The entry point: run a batch's calls, each a sweep at a time, a level at a time and a stage at a time."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.arena import divide_arena, measure, open_stores
from perplc.codegen.library.ceilings import check_results, open_ceilings
from perplc.codegen.library.knots import solve_knot
from perplc.codegen.library.levels import finish_level, finish_lone_cell, open_level, open_lone_cell
from perplc.codegen.library.negligible import check_underflow
from perplc.codegen.library.numbers import unmarked
from perplc.codegen.library.polling import OVERHEAD, check_flags, poll
from perplc.codegen.library.queries import find_weight
from perplc.codegen.library.row_tables import read_row_tables
from perplc.codegen.library.threads import join_helpers
from perplc.codegen.primitives import (
    PyEval_RestoreThread,
    PyEval_SaveThread,
    as_columns,
    atomic_add,
    feclearexcept,
    fetestexcept,
)
from perplc_runtime.native.records import (
    BAD_WEIGHT,
    DONE,
    FAR,
    LOST,
    NEEDS_MEMORY,
    NEEDS_ROOM,
    NOTHING,
    TOO_LARGE,
    ZERO,
    Batch,
    Floats,
    Ints,
    Run,
    Stage,
    Sweep,
)


@routine
def run_batch(run: Run, batch: Batch) -> int:
    """Called with the interpreter's lock, as an extension would be. Stops at a call that needs Python's attention."""
    run.python = PyEval_SaveThread()
    run.stop = batch.stop
    status = DONE
    while status == DONE:
        if run.call < 0:
            run.turn = atomic_add(batch.taken, 1)
            if run.turn >= batch.count:
                break
            run.call = batch.order[run.turn]
            run.is_finishing = 0
        status = DONE if run.is_finishing else run_call(run, batch)
        if status <= LOST or status >= BAD_WEIGHT:
            batch.statuses[run.call] = status
            status = finish_call(run, batch)
            run.is_finishing = 1 if status == NEEDS_ROOM else 0
            if status == DONE:
                run.call = -1
    PyEval_RestoreThread(run.python)
    return status


@inlined
def finish_call(run: Run, batch: Batch) -> int:
    if batch.has_query:
        return batch.query.finish(run, batch)
    if run.status == DONE:
        weights = batch.weights + run.call * batch.weights_per_call
        copy_outputs(run, weights, batch.exponents + run.call * batch.exponents_per_call)
    return DONE


@inlined
def run_call(run: Run, batch: Batch) -> int:
    run.lengths = batch.inputs + run.call * batch.inputs_per_call
    run.tables = run.lengths + run.input_count
    run.columns = as_columns(run.tables + run.table_words)
    run.status = DONE
    run.shareable = 0
    run.needed = measure(run)
    if run.status:
        return run.status
    if run.needed > run.limit:
        return TOO_LARGE
    if run.needed > run.capacity:
        return NEEDS_MEMORY
    open_stores(run)
    run.gap = run.bound_gap
    if run.table_count:
        read_row_tables(run)
    run.masked = 1 if run.gap < FAR else 0
    if run.masked:
        open_ceilings(run, batch.margin)
    if fetestexcept(run.flags):
        feclearexcept(run.flags)
    for number in range(run.sweep_count):
        run_sweep(run, run.sweeps[number])
    if run.helpers:
        join_helpers(run)
    check_flags(run)
    if not run.status:
        vouch(run, batch)
    if run.checked:
        divide_arena(run, 1)
    return run.status


@inlined
def vouch(run: Run, batch: Batch) -> None:
    """The checks that can be made only when the sweeps are over."""
    for number in range(run.sum_count):
        store = run.sums[number]
        if store.needs_check:
            for place in range(store.touched_count):
                check_underflow(store, store.touched[place], store.touched[place] + 1)
    if batch.has_query:
        find_weight(run, batch)
    elif run.masked:
        check_results(run, batch.margin)


@routine
def run_sweep(run: Run, sweep: Sweep) -> None:
    for level in range(sweep.levels.first, sweep.levels.last + 1):
        run.level = level
        run.fuel -= OVERHEAD
        if run.fuel < 0:
            poll(run)
        for number in range(sweep.stage_count):
            if run.status:
                return
            stage = sweep.stages[number]
            store = stage.store
            if stage.simple and not store.first <= level <= store.last:
                continue
            if stage.lone:
                cell = open_lone_cell(store, level)
                run_steps(run, stage, level)
                finish_lone_cell(store, cell)
            elif stage.knot and run.masked:
                run.status = LOST
            elif stage.knot:
                solve_knot(run, stage, level)
            else:
                run_stage(run, stage, level)


@routine
def run_stage(run: Run, stage: Stage, level: int) -> None:
    present = stage.store_count == 1 and stage.store.first <= level <= stage.store.last
    if present:
        open_level(stage.store, level)
    run_steps(run, stage, level)
    if present:
        finish_level(stage.store)


@inlined
def run_steps(run: Run, stage: Stage, level: int) -> None:
    for number in range(stage.step_count):
        step = stage.steps[number]
        step.nest(run, step, level)


@inlined
def copy_outputs(run: Run, weights: Floats, exponents: Ints) -> None:
    """The returned tensors that have no position axis: each has cell 0, or none."""
    for number in range(run.output_count):
        store = run.outputs[number]
        if store.wide:
            for at in range(store.size):
                exponents[at] = store.exponents[at] if store.cell_count else ZERO
        else:
            exponents[0] = unmarked(store.exponents[0]) if store.cell_count else ZERO
        written = store.cell_count > 0 and (store.wide > 0 or exponents[0] > NOTHING)
        for at in range(store.size):
            weights[at] = store.weights[at] if written else 0.0
        weights = weights + store.size
        exponents = exponents + (store.size if store.wide else 1)
