"""Run a query on a batch: all of it here, or a part at a time on workers.

Nothing is summed over rows, so the cuts may depend on the number of workers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from perplc.batching.workers import Pool, workers_of
from perplc.engine.batch import Batch
from perplc.engine.model import Model

T = TypeVar("T")

PARTS_PER_WORKER = 4


def parts_of(count: int, workers: int) -> list[slice]:
    parts = min(count, PARTS_PER_WORKER * workers)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def map_batch(
    function: Callable[..., T], batch: Batch, pool: Pool | None, threads: int | None, *arguments: Any
) -> Iterator[T]:
    """`function(part, threads, *arguments)` for consecutive parts of the batch. The function must be importable."""
    workers = workers_of(pool)
    if pool is None or len(batch) < 2:
        yield function(batch, threads, *arguments)
        return
    # The first row is run here, so that what it compiles goes to the workers with the model.
    yield function(batch.take(slice(1)), threads, *arguments)
    rest = batch.take(slice(1, None))
    parts = [(part.columns, part.places) for part in map(rest.take, parts_of(len(rest), workers.count))]
    yield from workers.map(_answer, batch.model, parts, function, workers.threads(threads), arguments)


def _answer(
    model: Model,
    part: tuple[Mapping[str, Any], Sequence[int]],
    function: Callable[..., T],
    threads: int | None,
    arguments: Sequence[Any],
) -> T:
    columns, places = part
    return function(Batch(model, columns, len(places), places), threads, *arguments)
