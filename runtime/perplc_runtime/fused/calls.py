"""Describe calls as the matrix that specialised code reads, and put those with the same lengths into groups."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from perplc_runtime.binding.bound import Accumulation, Encoded
from perplc_runtime.fused.protocol import Derivative, Variant
from perplc_runtime.inputs.routines import address_of
from perplc_runtime.inputs.row_maps import CallRows, summarized
from perplc_runtime.inputs.row_tables import ONE
from perplc_runtime.inputs.stacks import CallStack
from perplc_runtime.weights.table import Integers

LEAST_USE_OF_LANES = 0.55
_ADDRESS_OF_ONE = address_of(ONE)

_Kind = tuple[bool, bool, bool]
"""Whether a row table holds float32, logarithms, and nothing but 1."""


class Calls(NamedTuple):
    """The matrix of `rows` is that of `protocol.ROWS`, which starts with the lengths of so many `inputs`.

    `variant` has what else the code must know.
    """

    rows: CallRows
    inputs: int
    variant: Variant


def described(calls: Sequence[Encoded], row_tables: tuple[int, ...], how: Accumulation | None) -> Calls | None:
    """None if the calls' row tables are not all of one kind."""
    if type(calls) is CallStack:
        rows, inputs, kinds = calls.rows, calls.lengths.shape[1], list[_Kind]()
        place = inputs + len(calls.columns)
        for table in calls.tables:
            kinds.append((table.is_single, table.is_log, rows.least[place] == _ADDRESS_OF_ONE == rows.most[place]))
            place += 1 + 2 * table.shapes.shape[1]
    else:
        kinds = _kinds(calls[0])
        if row_tables and any(_kinds(call) != kinds for call in calls[1:]):
            return None
        rows, inputs = summarized(np.array([*map(_row, calls)], np.int64)), len(calls[0].lengths)
    variant = _variant(row_tables, *kinds)
    if how is None:
        return Calls(rows, inputs, variant)
    wanted = sorted(how.into.items())
    derivatives = tuple(Derivative(table, into.is_single, table in how.times_weight) for table, into in wanted)
    scales = np.ones(len(calls)) if how.scales is None else np.array(how.scales, np.float64)
    parts = [part for _, into in wanted for part in (into.addresses[:, None], into.strides)]
    matrix = np.ascontiguousarray(np.concatenate([rows.matrix, scales.view(np.int64)[:, None], *parts], 1), np.int64)
    variant = variant._replace(derivatives=derivatives, skips_zeros=how.skips_zeros)
    return Calls(CallRows(matrix, *rows[1:]), inputs, variant)


@functools.cache
def _variant(row_tables: tuple[int, ...], *kinds: _Kind) -> Variant:
    singles, logs, ones = (tuple(number for number, kind in zip(row_tables, kinds) if kind[k]) for k in range(3))
    return Variant("none", singles=singles, logs=logs, ones=ones)


def _kinds(call: Encoded) -> list[_Kind]:
    return [(values.itemsize == 4, is_log, values.base is ONE) for values, is_log in call.tables]


def _row(call: Encoded) -> list[int]:
    row = [*call.lengths, *map(address_of, call.columns)]
    for values, _ in call.tables:
        row += [address_of(values), *values.shape, *values.strides]
    return row


def in_order(calls: Calls, chosen: Integers, width: int) -> tuple[Integers, Integers | None]:
    """The chosen calls, longest first; and in groups of `width`, if enough of them have the same lengths."""
    (matrix, least, most, _), span, keys = calls.rows, 1, None
    for place in range(calls.inputs):
        if spread := most[place] - least[place]:
            if (span := span * (spread + 1)) >= 1 << 62:
                return chosen, None
            below = most[place] - matrix[chosen, place]
            keys = below if keys is None else keys * (spread + 1) + below
    if keys is None:
        return chosen, np.concatenate([chosen, chosen[-1:].repeat(-len(chosen) % width)])
    order = (keys.astype(np.uint16) if span <= 1 << 16 else keys).argsort(kind="stable")
    ordered, keys = chosen[order], keys[order]
    lasts = np.concatenate([keys[1:] != keys[:-1], [True]]).nonzero()[0]
    if len(chosen) < LEAST_USE_OF_LANES * width * len(lasts):
        return ordered, None
    starts = np.concatenate([[0], lasts[:-1] + 1])
    padded = (lasts - starts + width) // width * width
    ends = padded.cumsum()
    if len(chosen) < LEAST_USE_OF_LANES * ends[-1]:
        return ordered, None
    # The last call of each length fills up its group.
    places = np.arange(ends[-1]) - (ends - padded - starts).repeat(padded)
    return ordered, ordered[np.minimum(places, lasts.repeat(padded))]


def shared_inputs(calls: Calls, columns: Sequence[tuple[int, int]]) -> tuple[int, ...]:
    """The inputs whose columns are the very same for every call."""
    least, most, is_shared = calls.rows.least, calls.rows.most, dict[int, bool]()
    for place, (number, _) in enumerate(columns, calls.inputs):
        is_shared[number] = is_shared.get(number, True) and least[place] == most[place]
    return tuple(sorted(filter(is_shared.get, is_shared)))
