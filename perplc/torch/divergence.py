"""The score whose expectation gives the divergence of one posterior from another."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from perplc.queries.tangents import Score, column_logs, each_array
from perplc.torch.problem import Problem
from perplc_runtime.results.result import ALL
from perplc_runtime.support.errors import DataError
from perplc_runtime.weights.table import Floats


def log_ratios(ours: Problem, theirs: Problem) -> Score:
    """The log of each of our weights over theirs. It is infinite where only theirs is 0."""
    if difference := next(_differences(ours, theirs), None):
        raise DataError(f"kl needs two posteriors that differ only in their weights, but these differ in {difference}")

    def ratio(logs: Floats, others: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(logs) & (others < math.inf), logs - others, 0.0)

    others = theirs.model.resolved.blocks
    blocks = {
        name: [ratio(block.logs(), other.logs()) for block, other in zip(own, others[name])]
        for name, own in ours.model.resolved.blocks.items()
        if own is not others[name]
    }
    rows = ours.model.program.per_row
    return Score(
        blocks, {name: each_array(ratio, *(column_logs(p.batch, name) for p in (ours, theirs))) for name in rows}
    )


def without_infinities(score: Score) -> Score:
    def finite(scores: Floats) -> Floats:
        return np.where(np.isfinite(scores), scores, 0.0)

    blocks, columns = ({name: each_array(finite, each) for name, each in part.items()} for part in score[:2])
    return Score(blocks, columns)


def _differences(ours: Problem, theirs: Problem) -> Iterator[str]:
    """What differs, as far as the first: each test takes those before it for granted."""
    one, other = ours.model, theirs.model
    origins = [(list(each.program.origin.texts.values()), each.program.origin.fgg) for each in (one, other)]
    if origins[0] != origins[1] or one.open_types != other.open_types:
        yield "their programs or open types"
    if (ours.value is ALL) != (theirs.value is ALL) or repr(ours.value) != repr(theirs.value):
        yield "their result values"
    if one.program.per_row != other.program.per_row or one.resolved.blocks.keys() != other.resolved.blocks.keys():
        yield "which tables are given as tensors"
    for name, blocks in one.resolved.blocks.items():
        for block, rival in zip(blocks, other.resolved.blocks[name]):
            if block.shape != rival.shape or not np.array_equal(block.coordinates, rival.coordinates):  # type: ignore[arg-type]
                yield f"the entries of `{name}`"
    for name in one.program.per_row:
        if _shapes(ours.batch.table(name)) != _shapes(theirs.batch.table(name)):
            yield f"the shape of `{name}`"
    calls = [each.batch.calls(each.model.runner().encode) for each in (ours, theirs)]
    pairs = zip(*calls)
    if len(calls[0]) != len(calls[1]) or any(
        call.lengths != rival.lengths or not all(map(np.array_equal, call.columns, rival.columns))
        for call, rival in pairs
    ):
        yield "their inputs"


def _shapes(column: Any) -> Any:
    return each_array(np.shape, column)
