"""Weigh a batch: in one go, or a chunk at a time if it has soft inputs or workers share it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from perplc.batching.chunks import Chunk, Task, cut, settle_backend
from perplc.batching.columns import batch_columns, encode_batch
from perplc.batching.workers import Pool, Workers, workers_of
from perplc.engine.model import Model
from perplc.engine.runner import check_backend
from perplc.engine.scores import Scores
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.results.result import ALL, GatheredResults, Result, Results

WEIGH = Task("weight", lambda model, value: model.runner())
CHUNKS_PER_WORKER = 4


def weigh(
    model: Model, inputs: Mapping[str, Iterable[Any]], threads: int | None, pool: Pool | None, backend: str
) -> Results:
    runner, columns = model.runner(), batch_columns(inputs)
    runner.encode.check_names(list(columns))
    if pool is None and not any(Scores in map(type, column) for column in columns.values()):
        return model.weigh_encoded(encode_batch(runner, columns), threads, backend)
    return _gather(model, cut(model, WEIGH, columns), threads, workers_of(pool), backend)


def weigh_on_workers(model: Model, calls: Sequence[Encoded], threads: int | None, pool: Pool) -> Results:
    whole = Chunk(list(range(len(calls))), ALL, {}, list(calls))
    return _gather(model, [whole] if calls else [], threads, workers_of(pool), model.backend)


def _gather(model: Model, chunks: Sequence[Chunk], threads: int | None, workers: Workers, backend: str) -> Results:
    backend = settle_backend(model, WEIGH, chunks, check_backend(backend))
    # Nothing is summed over calls here, so these cuts may depend on the workers.
    parts = math.ceil(CHUNKS_PER_WORKER * workers.count / max(len(chunks), 1)) if workers.count > 1 else 1
    chunks = [
        chunk._replace(places=chunk.places[first::parts], calls=chunk.calls[first::parts])
        for chunk in chunks
        for first in range(min(parts, len(chunk.calls)))
    ]
    found: dict[int, Result] = {}
    for chunk, results in zip(chunks, workers.map(_weigh_chunk, model, chunks, workers.threads(threads), backend)):
        found.update(zip(chunk.places, results))
    return GatheredResults([found[place] for place in range(len(found))])


def _weigh_chunk(model: Model, chunk: Chunk, threads: int | None, backend: str) -> list[Result]:
    return list(model.with_scores(chunk.scores).weigh_encoded(chunk.calls, threads, backend))
