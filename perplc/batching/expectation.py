"""Add up expected counts, or gradients, over the chunks of a batch, and find each row's entropy.

A chunk gives only what its sweeps have added up. The static part of the derivative runs once, on the total.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc.batching.chunks import Chunk, by_value, cut
from perplc.batching.mapping import map_batch
from perplc.batching.workers import Pool, Workers, workers_of
from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc.engine.runner import check_backend
from perplc.engine.threads import thread_count
from perplc.queries.adjoints import NOTHING, Differentiator, Sums, require_finite_weights
from perplc.queries.gradients import as_tables, gradient_runner, row_adjoints
from perplc.queries.tangents import entropies
from perplc.rewrites import conditioning
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.results.result import ALL
from perplc_runtime.weights.table import Floats, Table


class Task(NamedTuple):
    """The counts, or else the gradients, of these parameters. `specialised` is as in `Accumulation`."""

    names: tuple[str, ...]
    as_counts: bool = True
    specialised: bool | None = None

    def runner(self, model: Model, value: Any) -> Differentiator:
        return gradient_runner(model, self.names, value, at_zeros=not self.as_counts)


class Expectation(NamedTuple):
    """Each row's log weight, and the sums over those that do not weigh 0.

    `adjoints` has a runner and its adjoints for each result value. `columns` has those of the row tables.
    """

    log_weights: Floats
    adjoints: list[tuple[Differentiator, dict[int, Table]]]
    columns: dict[str, Any]


def settle_backend(model: Model, task: Task, chunks: Sequence[Chunk], backend: str, passes: int = 1) -> str:
    """One executor for all the chunks, since the two round differently. Native code is made here, for every worker."""
    if check_backend(backend) == "numpy" or not chunks:
        return "numpy"
    largest = max(chunks, key=lambda chunk: len(chunk.calls))
    repeats = passes * sum(len(chunk.calls) for chunk in chunks) // len(largest.calls)
    if task.runner(model, largest.value).settle(largest.calls, backend, repeats) == "numpy":
        return "numpy"
    for chunk in {chunk.value is ALL: chunk for chunk in chunks}.values():
        task.runner(model, chunk.value).settle(chunk.calls, "native")
    return "native"


def expect(
    batch: Batch,
    task: Task,
    chunks: Sequence[Chunk],
    workers: Workers,
    threads: int | None,
    backend: str,
    advance: Callable[[int], object] | None = None,
) -> Expectation:
    """`advance` is told how many more rows are done. Columns come in the order of the chunks."""
    model, log_weights = batch.model, np.zeros(len(batch))
    wanted = {name: batch.columns[name] for name in task.names if name in model.program.per_row}
    items = [
        (
            chunk,
            wanted
            if len(chunk.places) == len(batch)
            else {name: column.take(chunk.places) for name, column in wanted.items()},
        )
        for chunk in chunks
    ]
    sums: dict[str, tuple[Any, Sums]] = {}
    parts = []
    with batch.naming_rows():
        answers = workers.map(_sweep, model, items, task, workers.threads(threads), backend)
        for chunk, (weights, more, columns) in zip(chunks, answers):
            log_weights[chunk.places] = weights
            key = repr(chunk.value is ALL if conditioning.is_needed(model.interface) else chunk.value)
            sums[key] = chunk.value, sums.get(key, (None, NOTHING))[1].plus(more)
            parts.append(columns)
            if advance is not None:
                advance(len(chunk.places))
        require_finite_weights(log_weights)
    runners = ((task.runner(model, value), total) for value, total in sums.values())
    columns = {name: _joined([part[name] for part in parts], column.arrays) for name, column in wanted.items()}
    return Expectation(log_weights, [(runner, runner.finish(total)) for runner, total in runners], columns)


def _sweep(
    model: Model, item: tuple[Chunk, Mapping[str, Any]], task: Task, threads: int | None, backend: str
) -> tuple[Floats, Sums, dict[str, Any]]:
    chunk, columns = item
    runner, rows = task.runner(model, chunk.value), Batch(model, columns, len(chunk.calls), None)
    how, adjoints = row_adjoints(rows, runner, chunk.calls, columns, task.as_counts)
    try:
        weights, sums = runner.sweep(chunk.calls, threads, backend, how._replace(specialised=task.specialised))
    except BadRow as bad:
        raise BadRow(int(chunk.places[bad.row]), bad.error) from None
    return weights.logs(), sums, adjoints


def _joined(parts: list[Any], like: Any) -> Any:
    if isinstance(like, list):
        return [array for part in parts for array in part]
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros((0, *like.shape[1:])), *parts])


def summed_counts(
    model: Model,
    columns: Any,
    value: Any,
    threads: int | None,
    pool: Pool | None,
    backend: str,
    advance: Callable[[int], object] | None = None,
    *,
    as_counts: bool = True,
) -> tuple[Floats, dict[str, Any]]:
    """Each row's log weight, and each parameter's counts or gradient: a bound table's summed, and a column's by row."""
    batch, workers = Batch.of(model, columns), workers_of(pool)
    thread_count(threads)
    task = Task(batch.model.parameters, as_counts)
    chunks = (by_value if pool is None and advance is None else cut)(
        batch, lambda result: task.runner(batch.model, result), value
    )
    found = expect(batch, task, chunks, workers, threads, settle_backend(batch.model, task, chunks, backend), advance)
    runner, adjoints = found.adjoints[0] if chunks else (task.runner(batch.model, value), {})
    return found.log_weights, as_tables(batch, runner, adjoints, found.columns, as_counts)


def each_counts(
    model: Model, columns: Any, value: Any, threads: int | None, pool: Pool | None, backend: str
) -> dict[str, Any]:
    return summed_counts(model, columns, value, threads, pool, backend)[1]


def each_grad(
    model: Model, columns: Any, value: Any, threads: int | None, pool: Pool | None, backend: str
) -> dict[str, Any]:
    return summed_counts(model, columns, value, threads, pool, backend, as_counts=False)[1]


def each_entropy(
    model: Model, columns: Any, value: Any, threads: int | None, pool: Pool | None, backend: str
) -> Floats:
    """NaN for a row of weight 0."""
    return np.concatenate([*map_batch(_entropies, Batch.of(model, columns), pool, threads, value, backend)])


def _entropies(batch: Batch, threads: int | None, value: Any, backend: str) -> Floats:
    return entropies(batch, value, threads, backend)[1]
