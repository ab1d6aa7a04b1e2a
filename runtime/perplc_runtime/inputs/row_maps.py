"""Work out what executors need to know of each call in a batch, all at once.

A call's *row* has its lengths, the address of each column, and each table's address, shape and strides. Every one of
them is affine in the *fields* that are read off the batch, and so is every condition that the call must meet. These
expressions are found once for each form of batch.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from perplc_ir.affine import Affine
from perplc_ir.nodes import NamedTuple
from perplc_runtime.inputs import routines
from perplc_runtime.weights.table import Integers


class CallRows(NamedTuple):
    """`matrix` has a row for each call. The lists start with the least, greatest and sum of each of its columns."""

    matrix: Integers
    least: list[int]
    most: list[int]
    total: list[int]


def field(number: int) -> Affine:
    return Affine.of(str(number))


def summarized(matrix: Integers) -> CallRows:
    """There must be some call."""
    if len(matrix) == 1:
        return CallRows(matrix, row := matrix[0].tolist(), row, row)
    columns = np.ascontiguousarray(matrix.T)
    return CallRows(matrix, *(each.reduce(columns, 1).tolist() for each in (np.minimum, np.maximum, np.add)))


class RowMap:
    """`terms` has for each expression its constant, and then some pairs of a field's number and its coefficient."""

    def __init__(self, row: Sequence[Affine], conditions: Sequence[Affine]) -> None:
        """Each condition must be `>= 0`."""
        self.size, expressions = len(row), [*row, *dict.fromkeys(conditions)]
        self.terms = np.zeros(
            (len(expressions), 1 + 2 * max([1, *(len(each.terms) for each in expressions)])), np.int64
        )
        for terms, each in zip(self.terms, expressions):
            terms[: 1 + 2 * len(each.terms)] = [each.constant, *(int(part) for term in each.terms for part in term)]

    def __call__(self, fields: Integers) -> CallRows | None:
        """`fields` has a column for each call, and some row. None if a call does not meet the conditions."""
        size, terms = self.size, self.terms
        if routines.loaded:
            matrix, summary = np.empty((fields.shape[1], size), np.int64), np.empty((3, len(terms)), np.int64)
            routines.loaded.map(np.ascontiguousarray(fields, np.int64), terms, matrix, summary)
            least, most, total = summary.tolist()
        else:
            values = (fields[terms[:, 1::2]] * terms[:, 2::2, None]).sum(axis=1) + terms[:, :1]
            matrix, (_, least, most, total) = values[:size].T.copy(), summarized(values.T)
        return None if min(least[size:], default=0) < 0 else CallRows(matrix, least, most, total)
