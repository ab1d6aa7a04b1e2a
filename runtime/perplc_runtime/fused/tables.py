"""Bound tables as the plain doubles that specialised code reads."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from perplc_runtime.binding.bound import BoundPlan
from perplc_runtime.fused.protocol import LARGEST_WEIGHT, SMALLEST_WEIGHT
from perplc_runtime.weights.table import Floats

LARGEST_TABLE = 1 << 24


class Unsuitable(Exception):
    """The bound plan is for the generic executor. The message says why."""


class PlainTables(NamedTuple):
    """`largest` is the largest weight, or 1. `mask` is the logarithm of the largest that has been taken for 0."""

    weights: Mapping[int, Floats]
    largest: float = 1.0
    mask: float = -math.inf


def with_tables(known: PlainTables, bound: BoundPlan, numbers: Iterable[int]) -> PlainTables:
    tables, largest, mask = dict(known.weights), known.largest, known.mask
    for number in numbers:
        if (table := bound.tables.get(number)) is None or bound.plan.tensors[number].stage == "input":
            continue
        if math.prod(table.shape) > LARGEST_TABLE:
            raise Unsuitable("a table is too large")
        dense = table.dense()
        weights = dense.floats()
        # As ints, which a processor that flushes denormals still tells from zero.
        is_masked = (weights < SMALLEST_WEIGHT) & (np.asarray(dense.mantissas).view(np.int64) != 0)
        if is_masked.any():
            weights, mask = np.where(is_masked, 0.0, weights), max(mask, float(dense.logs()[is_masked].max()))
        tables[number], largest = weights, max(largest, float(weights.max(initial=0)))
    if largest > LARGEST_WEIGHT:
        raise Unsuitable("a weight is too large")
    return PlainTables(tables, largest, mask)
