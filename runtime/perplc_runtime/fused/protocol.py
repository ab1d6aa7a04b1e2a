"""What the executor asks of the code generator, and how it calls the code that it gets.

The entry point takes one array of 64-bit integers, whose fields are named below. It runs *groups* of calls: one call
each, or with `across_rows` as many as a vector has lanes, which must all have the same lengths.

`ROWS` points to a matrix with a row for each call: its lengths, the address of each of `plan.read_columns`, and for
each row table its address, shape and strides. For a derivative there follow the bits of the call's scale, and the
address and strides of each row table's derivative. `SELECTED` then says which entries of the results make up the
weight.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc_ir.plan import Plan, read_columns, row_tables

ENTRY = "perplc_fused"

NEXT, END, CANCEL, GROUPS, ROWS, TABLES, LARGEST, SELECTED = range(8)
ARENA, CAPACITY, NEEDED, MANTISSAS, EXPONENTS, LOST, SUMS, FIELDS = range(8, 16)

DONE, OUT_OF_RANGE, NEEDS_MEMORY, CANCELLED, BAD_INDEX, SUMS_LOST = range(6)
"""A group that is out of range only leaves `LOST` set for its calls. The others stop the run, at the group `NEXT`."""

SMALLEST_WEIGHT, LARGEST_WEIGHT = 2.0**-1000, 2.0**200
"""A table with a nonzero weight outside these is for the generic executor."""

Scaling = Literal["none", "level", "column", "cell", "entry"]
SCALINGS: tuple[Scaling, ...] = ("none", "level", "column", "cell", "entry")
"""What shares a binary exponent. Each has a wider range than the one before, and is slower."""


class Sizes(NamedTuple):
    """All that the code knows of a bound plan. `nonzero` has a mask for each small table that has a zero."""

    live: frozenset[int]
    types: Mapping[str, int]
    nonzero: Mapping[int, NDArray[np.bool_]]

    def key(self) -> str:
        masks = [(number, np.packbits(mask).tobytes().hex()) for number, mask in sorted(self.nonzero.items())]
        return repr((sorted(self.live), sorted(self.types.items()), masks))


class Derivative(NamedTuple):
    """The derivative by a row table, or with `times_weight` its expected counts."""

    table: int
    is_single: bool
    times_weight: bool


class Variant(NamedTuple):
    """What the code knows of the calls.

    `shared` has the inputs that are the same for all, and `singles` and `logs` the row tables that hold float32 and
    logarithms. With `derivatives`, even none, the plan's kept tensors are summed over the calls.
    """

    scaling: Scaling
    across_rows: bool = False
    shared: tuple[int, ...] = ()
    singles: tuple[int, ...] = ()
    logs: tuple[int, ...] = ()
    derivatives: tuple[Derivative, ...] | None = None


class RowFields(NamedTuple):
    """Where each thing starts in a call's row, and the row's size."""

    columns: dict[tuple[int, int], int]
    tables: dict[int, int]
    scale: int
    derivatives: dict[int, int]
    size: int


def row_fields(plan: Plan, variant: Variant) -> RowFields:
    columns = {column: place for place, column in enumerate(read_columns(plan), len(plan.interface.inputs))}
    tables, derivatives, size = {}, {}, len(plan.interface.inputs) + len(columns)
    for number in row_tables(plan):
        tables[number] = size
        size += 1 + 2 * len(plan.tensors[number].sizes)
    scale, size = size, size + (variant.derivatives is not None)
    for each in variant.derivatives or ():
        derivatives[each.table] = size
        size += 1 + len(plan.tensors[each.table].sizes)
    return RowFields(columns, tables, scale, derivatives, size)
