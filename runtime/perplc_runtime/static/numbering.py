"""Number the values that some axes of a table take in its entries, and index the table by those numbers."""

from __future__ import annotations

import numpy as np

from perplc_ir.plan import Numbering
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic
from perplc_runtime.weights.table import Table


def number_entries(group: Numbering, table: Table, arithmetic: Arithmetic) -> dict[int, Table]:
    axes = list(group.axes)
    others = [axis for axis in range(len(table.shape)) if axis not in axes]
    numbered, outer = [table.shape[axis] for axis in axes], [table.shape[axis] for axis in others]
    if not table.count_nonzero():
        shapes = {group.members: (1, *numbered), group.rest: (*outer, 1)}
        return {number: algebra.zeros(shape, arithmetic) for number, shape in shapes.items()}
    if table.coordinates is None:
        values = np.argwhere((table.mantissas != 0).any(axis=tuple(others)))
        columns = algebra.weights(table).moved(lambda array: array.transpose(others + axes)[(..., *values.T)])
        rest = Table((*outer, len(values)), *columns.moved(np.ascontiguousarray))
    else:
        coordinates, weights = algebra.entries(table)
        values, numbers = algebra.distinct(coordinates[:, axes], numbered)
        rest = Table((*outer, len(values)), *weights, np.column_stack([coordinates[:, others], numbers]))
    places = np.column_stack([np.arange(len(values)), values])
    return {group.members: Table((len(values), *numbered), *arithmetic.ones(len(values)), places), group.rest: rest}
