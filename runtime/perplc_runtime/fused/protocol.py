"""What the executor asks of the code generator, and how it calls the code that it gets.

The entry point takes one array of 64-bit integers, whose fields are named below. It runs *groups* of calls: one call
each, or with `across_rows` as many as a vector has lanes, which must all have the same lengths.

`ROWS` points to a matrix with a row for each call: its lengths, the address of each of `plan.read_columns`, and for
each row table its address, shape and strides. For a derivative there follow the bits of the call's scale, and the
address and strides of each row table's derivative. `SELECTED` then says which entries of the results make up the
weight.

A call gets the `MANTISSAS` and the whole `EXPONENTS` of its results. That of a zero is 0.

`MASK` has the bits of the natural logarithm of the largest bound weight that has been taken for 0. For a call with any
such weight, `CEILINGS` gets the base-2 logarithm of a bound on all that has been left out.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from perplc_ir.affine import Affine, Nest
from perplc_ir.plan import Plan, read_columns, row_tables

ENTRY = "perplc_fused"

Job: TypeAlias = "ctypes.Array[ctypes.c_int64]"

NEXT, END, CANCEL, GROUPS, ROWS, TABLES, LARGEST, SELECTED = range(8)
ARENA, CAPACITY, NEEDED, MANTISSAS, EXPONENTS, LOST, SUMS, SHARE = range(8, 16)
SPANS, TRACE, TRACE_COUNT, TRACE_CAPACITY, STACK, STACK_CAPACITY, STACK_TOP = range(16, 23)
FIRST_SWEEP, LAST_SWEEP, FIRST_LEVEL, LAST_LEVEL, THREAD, THREADS, BOARD, MASK, CEILINGS = range(23, 32)
SEEDS, DRAWS, SEED, FIRST_ROW, FIELDS = range(32, 37)
"""After the fields come the indices of the entry that a walk starts from."""

ARRIVED, GONE, PUBLISHED, LAST_SLOW, CROWDED_UNTIL, PER_THREAD = 0, 1, 2, 8, 9, 16
"""The threads that share a call each have a part of the `BOARD`, with these fields."""

DONE, OUT_OF_RANGE, NEEDS_MEMORY, CANCELLED, BAD_INDEX, SUMS_LOST, NEEDS_ROOM, NEEDS_LEVEL = range(8)
"""A group that is out of range only leaves `LOST` set for its calls. The others stop the run, at the group `NEXT`."""

SMALLEST_WEIGHT, LARGEST_WEIGHT = 2.0**-1000, 2.0**200
"""A smaller weight is taken for a mask, and a table with a larger one is for the generic executor."""
LARGEST_EXPONENT = 2.0**47
"""Exponents are held in doubles. Beyond this, their sums might round."""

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


class Search(NamedTuple):
    """The instances of a term for an entry of `tensor`, whose indices are called `affine.axis(0)`, ...

    There is one at each point of `nest`. An operand or a child is a tensor, with its positions and then its symbols.
    """

    tensor: int
    term: int
    weight: float
    nest: Nest
    operands: tuple[tuple[int, tuple[Affine, ...]], ...]
    children: tuple[tuple[int, tuple[Affine, ...]], ...]
    notes: tuple[Affine, ...]


@dataclass(frozen=True, eq=False)
class Walk:
    """How to find a derivation from the tensor `root`. The calls have `columns`.

    A row has `width` words. `places` has the word and the byte in it of the term's number, and then of each note.
    """

    root: int
    searches: tuple[Search, ...]
    columns: tuple[tuple[int, int], ...]
    width: int
    places: tuple[tuple[int, int], ...]
    is_long: bool
    is_sampling: bool = False

    @functools.cached_property
    def text(self) -> str:
        return repr((self.root, self.searches, self.columns, self.width, self.places, self.is_long, self.is_sampling))

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Walk) and self.text == other.text


class Variant(NamedTuple):
    """What the code knows of the calls.

    `shared` has the inputs that are the same for all. `singles`, `logs` and `ones` have the row tables that hold
    float32, logarithms, and nothing but 1. With `derivatives`, even none, the plan's kept tensors are summed over the
    calls, and `skips_zeros` is as in `Accumulation`. A `walk` that does not sample has the semiring max. With
    `has_masks` a bound table has some, with `in_threads` threads share each call, and with `checkpoints` a long sweep
    is not stored whole.
    """

    scaling: Scaling
    across_rows: bool = False
    shared: tuple[int, ...] = ()
    singles: tuple[int, ...] = ()
    logs: tuple[int, ...] = ()
    derivatives: tuple[Derivative, ...] | None = None
    walk: Walk | None = None
    skips_zeros: bool = False
    ones: tuple[int, ...] = ()
    has_masks: bool = False
    in_threads: bool = False
    checkpoints: bool = False


class RowFields(NamedTuple):
    """Where each thing starts in a call's row, and the row's size."""

    columns: dict[tuple[int, int], int]
    tables: dict[int, int]
    scale: int
    derivatives: dict[int, int]
    size: int


def row_fields(plan: Plan, variant: Variant) -> RowFields:
    read = variant.walk.columns if variant.walk else read_columns(plan)
    columns = {column: place for place, column in enumerate(read, len(plan.interface.inputs))}
    tables, derivatives, size = {}, {}, len(plan.interface.inputs) + len(columns)
    for number in row_tables(plan):
        tables[number] = size
        size += 1 + 2 * len(plan.tensors[number].sizes)
    scale, size = size, size + (variant.derivatives is not None)
    for each in variant.derivatives or ():
        derivatives[each.table] = size
        size += 1 + len(plan.tensors[each.table].sizes)
    return RowFields(columns, tables, scale, derivatives, size)
