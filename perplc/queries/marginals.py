"""`marginals`: the expected number of each call of a global, as a dict whose keys are `Call`s."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from perplc.queries.adjoints import differentiator, require_derivation, single_call
from perplc.queries.calls.call import Call
from perplc.queries.calls.probes import add_probes
from perplc.queries.calls.values import ABSENT
from perplc.queries.expected_calls import instances_called, question
from perplc_runtime.support.collector import collecting_later

if TYPE_CHECKING:
    from perplc.engine.model import Model


def marginals(model: Model, name: str, value: Any, inputs: dict[str, Any]) -> dict[Call, float]:
    """In order of their spans. Calls that differ only in the spans of other inputs are one key."""
    batch, threads, backend = single_call(model, inputs)
    model = batch.model
    instances = instances_called(model, name)
    places = {instance: [place for place, _ in signature.finite()] for instance, signature in instances.items()}
    asked = question(
        model,
        f"marginals {' '.join(instances)}",
        lambda source: add_probes(source, places, lambda extents: list(extents.values())[:1]),
    )
    runner = differentiator(model, asked.derivative, value, at_zeros=False)
    with batch.naming_rows():
        (answers,) = asked.counted(runner, batch, runner.calls(batch, value), threads, backend)
    require_derivation(model, value, [-math.inf] * (answers is None))
    if not answers:
        return {}
    spans = [next(iter(each.spans.values()), np.full((2, each.size), ABSENT)) for each, _ in answers]
    order = np.lexsort(np.concatenate(spans, axis=1)[::-1])
    counts = np.concatenate([counts for _, counts in answers])[order].tolist()
    with collecting_later():
        made = [np.fromiter(each.calls(model.resolved.types), object, each.size) for each, _ in answers]
        calls = np.concatenate(made)[order].tolist()
        totals = dict(zip(calls, counts))
        if len(totals) < len(calls):
            totals = dict.fromkeys(totals, 0.0)
            for call, count in zip(calls, counts):
                totals[call] += count
    return totals
