"""Add up expected counts, or gradients, over the chunks of a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from perplc.batching.chunks import Chunk, Task
from perplc.batching.workers import Workers
from perplc.engine.model import Model
from perplc.queries.adjoints import differentiator
from perplc.queries.gradients import BY_PARAMETERS, Blocks, Totals, totals
from perplc_runtime.weights.table import Floats

COUNTS = Task("gradient", lambda model, value: differentiator(model, BY_PARAMETERS, value, at_zeros=False))


class Expectation(NamedTuple):
    """Each input's log weight, and the sum of the expected counts of those that do not weigh 0."""

    log_weights: Floats
    counts: Blocks


def expect(
    model: Model,
    chunks: Sequence[Chunk],
    names: Sequence[str],
    workers: Workers,
    threads: int | None,
    backend: str,
    advance: Callable[[int], object],
) -> Expectation:
    """The counts of the parameters `names`. `advance` is told how many more inputs are done."""
    log_weights = np.zeros(sum(len(chunk.places) for chunk in chunks))
    counts = zeros(model, names)
    for chunk, found in zip(chunks, workers.map(_count, model, chunks, names, workers.threads(threads), backend)):
        log_weights[chunk.places] = found.log_weights
        accumulate(counts, found.blocks)
        advance(len(chunk.places))
    return Expectation(log_weights, counts)


def _count(model: Model, chunk: Chunk, names: Sequence[str], threads: int | None, backend: str) -> Totals:
    return totals(model, chunk.calls, chunk.value, names, threads, backend, as_counts=True)


def zeros(model: Model, names: Iterable[str]) -> Blocks:
    return {name: [np.zeros(block.mantissas.shape) for block in model.resolved.blocks[name]] for name in names}


def accumulate(sums: Blocks, more: Mapping[str, Sequence[Floats]], scale: float = 1.0) -> None:
    for name, blocks in sums.items():
        for total, block in zip(blocks, more[name]):
            total += block if scale == 1 else scale * block
