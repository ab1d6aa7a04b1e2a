"""Keep bound tables with masks in the fast tier, by taking for 0 the entries that are far below the largest.

`library.ceilings` then shows for each call that this changed no answer, or else sends the call to the wide tier.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from perplc_ir.plan import Closure, Plan, Step
from perplc_runtime.binding.bound import BoundPlan
from perplc_runtime.native.memo import once_per_table
from perplc_runtime.native.records import FAR, WIDEST_TABLE, ZERO
from perplc_runtime.weights.table import Table

WEIGHT_MARGIN = 64
"""How many bits below a weight all that was left out must be, so that it would round away."""
DERIVATIVE_MARGIN = 1200
"""The same where derivatives are divided by the weight. What was left out must then be too small for a double."""
NO_MASKS = FAR
"""A margin that no call meets."""


def margin_of_outputs(plan: Plan) -> int:
    """For a call whose returned tensors are all read. Only results that have no positions can be vouched for."""
    if not plan.outputs or any(plan.tensors[output.tensor].positions for output in plan.outputs):
        return NO_MASKS
    if not plan.kept:
        return WEIGHT_MARGIN
    return DERIVATIVE_MARGIN if any(tensor.adjoint_of is not None for tensor in plan.tensors) else NO_MASKS


def without_masks(bound: BoundPlan) -> tuple[BoundPlan, int]:
    """The plan with its masked entries made 0, and how many bits below their tables' largest they were at least."""
    tables, gap = dict(bound.tables), FAR
    read = {operand.tensor for step in bound.live for operand in bound.plan.steps[step].operands}
    for number in (read & tables.keys()) - closure_factors(bound):
        if unmasked := _unmasked(tables[number]):
            tables[number], gap = unmasked[0], min(gap, unmasked[1])
    return replace(bound, tables=tables), gap


def closure_factors(bound: BoundPlan) -> set[int]:
    """The tables of the closures that are in two factors. Their least entries are long paths, and no masks."""
    return {
        number
        for group in bound.plan.groups
        if isinstance(group, Closure) and any(bound.tables[number].mantissas.size for _, _, number in group.second)
        for _, _, number in group.results + group.second
    }


@once_per_table
def _unmasked(table: Table) -> tuple[Table, int] | None:
    mantissas, exponents = table.normalized()
    is_present = mantissas > 0
    top = int(exponents.max(where=is_present, initial=ZERO))
    is_masked = is_present & (exponents < top - WIDEST_TABLE)
    if not is_masked.any() or np.isinf(mantissas).any():
        return None
    gap = top - int(exponents[is_masked].max()) - 1
    return table._replace(mantissas=np.where(is_masked, 0.0, mantissas), exponents=exponents), gap


def step_ceiling(bound: BoundPlan, step: Step) -> float:
    """See `records.Step.ceiling`."""
    summed = math.prod(bound.size(size) for name, size in step.symbols if name not in step.head.symbols)
    static = [operand.tensor for operand in step.operands[step.form == "sampled" :] if operand.tensor in bound.tables]
    return math.log2(max(1, summed)) + sum(_log_of_largest(bound.tables[number]) for number in static)


@once_per_table
def _log_of_largest(table: Table) -> float:
    if isinstance(table.exponents, int):
        largest = np.max(table.mantissas, initial=0.0)
        return math.log2(largest) + table.exponents if largest else ZERO
    mantissas, exponents = table.normalized()
    return float(exponents.max(where=mantissas > 0, initial=ZERO))
