"""Describe calls as the matrix that specialised code reads, and put those with the same lengths into groups."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from perplc_runtime.binding.bound import Accumulation, Encoded
from perplc_runtime.fused.protocol import Derivative, Variant
from perplc_runtime.inputs.row_tables import ONE
from perplc_runtime.inputs.stacks import CallStack
from perplc_runtime.weights.table import Integers

LEAST_USE_OF_LANES = 0.55
_ADDRESS_OF_ONE = ONE.ctypes.data


class Calls(NamedTuple):
    """`rows` is the matrix of `protocol.ROWS`, and `variant` what else the code must know."""

    rows: Integers
    lengths: Integers
    variant: Variant


def described(calls: Sequence[Encoded], row_tables: Sequence[int], how: Accumulation | None) -> Calls | None:
    """None if the calls' row tables are not all of one kind."""
    if isinstance(calls, CallStack):
        lengths, kinds = (
            calls.lengths,
            {tuple((table.is_single, table.is_log, _are_ones(table.addresses)) for table in calls.tables)},
        )
        parts = [lengths, *(whole.ctypes.data + 4 * calls.starts[:, of] for of, whole in calls.columns)]
        parts += [part for table in calls.tables for part in (table.addresses, table.shapes, table.strides)]
    else:
        parts = [np.array([_row(call) for call in calls], np.int64)]
        lengths = parts[0][:, : len(calls[0].lengths)]
        kinds = {
            tuple((values.itemsize == 4, is_log, values.base is ONE) for values, is_log in call.tables)
            for call in calls
        }
    if len(kinds) > 1:
        return None
    (kind,) = kinds
    singles, logs, ones = (tuple(number for number, flags in zip(row_tables, kind) if flags[k]) for k in range(3))
    derivatives = None
    if how is not None:
        wanted = sorted(how.into.items())
        derivatives = tuple(Derivative(table, into.is_single, table in how.times_weight) for table, into in wanted)
        parts.append((np.ones(len(calls)) if how.scales is None else np.array(how.scales, np.float64)).view(np.int64))
        parts += [part for _, into in wanted for part in (into.addresses, into.strides)]
    rows = (
        np.ascontiguousarray(np.column_stack(parts), np.int64)
        if parts[1:]
        else np.ascontiguousarray(parts[0], np.int64)
    )
    variant = Variant("none", False, (), singles, logs, derivatives, None, bool(how and how.skips_zeros), ones)
    return Calls(rows, lengths, variant)


def _are_ones(addresses: Integers) -> bool:
    return bool(addresses[0] == _ADDRESS_OF_ONE and (addresses == _ADDRESS_OF_ONE).all())


def _row(call: Encoded) -> list[int]:
    row = [*call.lengths, *(column.ctypes.data for column in call.columns)]
    for values, _ in call.tables:
        row += [values.ctypes.data, *values.shape, *values.strides]
    return row


def in_order(calls: Calls, chosen: Integers, width: int) -> tuple[Integers, Integers | None]:
    """The chosen calls, longest first; and in groups of `width`, if enough of them have the same lengths."""
    keys, lengths = (
        np.zeros(len(chosen), np.int64),
        calls.lengths if len(chosen) == len(calls.rows) else calls.lengths[chosen],
    )
    span = 1
    for column in np.ascontiguousarray(lengths.T):
        if spread := (longest := int(np.maximum.reduce(column))) - int(np.minimum.reduce(column)):
            if (span := span * (spread + 1)) >= 1 << 62:
                return chosen, None
            keys = keys * (spread + 1) + (longest - column)
    if span == 1:
        return chosen, np.concatenate([chosen, chosen[-1:].repeat(-len(chosen) % width)])
    order = (keys.astype(np.uint16) if span <= 1 << 16 else keys).argsort(kind="stable")
    ordered, keys = chosen[order], keys[order]
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    counts = np.diff(starts, append=len(chosen))
    padded = -(-counts // width) * width
    if len(chosen) < LEAST_USE_OF_LANES * padded.sum():
        return ordered, None
    # The last call of each length fills up its group.
    places = np.arange(padded.sum()) - np.repeat(np.cumsum(padded) - padded - starts, padded)
    return ordered, ordered[np.minimum(places, np.repeat(starts + counts - 1, padded))]


def shared_inputs(calls: Calls, inputs: Sequence[int]) -> tuple[int, ...]:
    """The inputs whose columns are the very same for every call. `inputs` has the input of each column."""
    columns = zip(inputs, calls.rows[:, calls.lengths.shape[1] :].T)
    differing = {number for number, each in columns if each[0] != each[-1] or (each != each[0]).any()}
    return tuple(sorted({*inputs} - differing))
