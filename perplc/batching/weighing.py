"""Weigh a batch: in one go, or a part at a time if workers share it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.results.result import Results, joined


def weigh(model: Model, columns: Any, threads: int | None, pool: Any, backend: str) -> Results:
    batch = Batch.of(model, columns)
    calls = batch.calls(batch.model.runner().encode)
    try:
        if pool is None:
            return batch.model.weigh_encoded(calls, threads, backend)
        return weigh_on_workers(batch.model, calls, threads, pool, backend)
    except BadRow as bad:
        raise batch.located(bad) from None


def weigh_on_workers(
    model: Model, calls: Sequence[Encoded], threads: int | None, pool: Any, backend: str | None = None
) -> Results:
    from perplc.batching.mapping import parts_of
    from perplc.batching.workers import workers_of

    workers, backend = workers_of(pool), model.runner().settle(calls, backend or model.backend)
    parts = [(part.start, calls[part]) for part in parts_of(len(calls), workers.count)]
    found = list(workers.map(_weigh_part, model, parts, workers.threads(threads), backend))
    return joined(found) if found else model.weigh_encoded(calls, threads, backend)


def _weigh_part(model: Model, part: tuple[int, Sequence[Encoded]], threads: int | None, backend: str) -> Results:
    first, calls = part
    try:
        return model.weigh_encoded(calls, threads, backend)
    except BadRow as bad:
        raise BadRow(first + bad.row, bad.error) from None
