"""Encode all the calls of a batch at once, with no Python for each. `call` is the encoder of a single call."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir.affine import Affine
from perplc_runtime.binding.bound import Encoded, RowColumn
from perplc_runtime.inputs.columns import Column
from perplc_runtime.inputs.encoder import EXTREMES, Encoder, row_of
from perplc_runtime.inputs.routines import address_of
from perplc_runtime.inputs.row_maps import RowMap, field
from perplc_runtime.inputs.row_tables import ONE, TableColumn, table_column
from perplc_runtime.inputs.stacks import BadRow, CallStack, column_in, row_column
from perplc_runtime.inputs.table_forms import Form, extent_form, forms_of_ones, size_forms, table_forms
from perplc_runtime.support.errors import DataError
from perplc_runtime.weights.table import Integers

_BatchForm = tuple[RowMap, list[tuple[int, int, int]]]
"""Gives the rows; and for each row table, which wanted variant it is, where it starts in a row, and its axes."""


def encode_batch(call: Encoder, columns: Mapping[str, Any], count: int) -> Sequence[Encoded]:
    """The calls of a batch: a `CallStack` if they can be encoded at once. A fault in one of them is a `BadRow`."""
    if columns.keys() != call.needed:
        call.check_names(columns)
    for name in call.tables:
        if name in columns and type(columns[name]) is not TableColumn:
            columns = {**columns, name: table_column(name, columns[name])}
    if count > 1 and type(call) is Encoder:
        try:
            return _stack(call, columns, count)
        except DataError:
            pass  # One row at a time, the fault gets its place.
    calls: list[Encoded] = []
    try:
        calls.extend(call(row_of(columns, row)) for row in range(count))
    except DataError as error:
        raise BadRow(len(calls), error) from None
    return calls


def stack_table(call: Encoder, name: str, column: TableColumn, lengths: Integers) -> list[RowColumn]:
    """A column for each wanted variant of one table, for some calls that have been encoded."""
    table = call.tables[name]
    if len(lengths) > 1 and (headers := column.headers()):
        shape, inputs, conditions = column.arrays[0].shape, lengths.shape[1], list[Affine]()
        if (key := (table.layout(shape).fixed, name)) not in call.batch_forms:
            forms = table_forms(table, shape, inputs, [*map(field, range(inputs))], conditions)
            call.batch_forms[key] = _in_rows([], forms, range(len(forms)), conditions)
        row_map, places = call.batch_forms[key]
        if rows := row_map(np.concatenate([lengths.T, headers.fields])):
            kind = headers.dtype.itemsize == 4, column.is_log, column.arrays
            return [column_in(rows.matrix, start, axes, *kind) for _, start, axes in places]
    each = [table.encode(column.row(row), own) for row, own in enumerate(lengths.tolist())]
    return [row_column(tables) for tables in zip(*each)]


def _stack(call: Encoder, columns: Mapping[str, Any], count: int) -> Sequence[Encoded]:
    """There are several calls, and a `DataError` does not say which is at fault.

    The fields are read in the order in which `_batch_form` names them.
    """
    starts, stacked = np.zeros((count, len(call.inputs)), np.int64), list[tuple[int, Column]]()
    fields, shapes, kinds = [np.zeros((1, count), np.int64)][: not columns], [], []
    key: list[object] = [*columns]
    for number, encoder in enumerate(call.inputs):
        if (values := columns.get(encoder.name)) is None:
            if encoder.wanted:
                stacked += [(number, whole) for whole in call.encoded_input(number, call.bound)[0][1]]
            continue
        lengths, wholes = encoder.stack(_row_counts(values) if encoder.is_soft else values)
        fields.append(lengths[None])
        if wholes:
            np.add.accumulate(lengths[:-1] + 1, out=starts[1:, number])
            offsets = starts[None, :, number] * 4
            for whole in wholes:
                stacked.append((number, whole))
                fields.append(offsets + address_of(whole))
        if encoder.name in call.with_extremes:
            fields.append(np.array([*map(encoder.extremes_of, values)], np.int64).T)
    for name, table in call.tables.items():
        kind: tuple[bool, bool, object] = False, False, ONE
        if (column := columns.get(name)) is not None:
            if (headers := column.headers()) is None:
                raise DataError(f"the tables for `{name}` are not of one kind")
            fields.append(headers.fields)
            shapes.append(shape := column.arrays[0].shape)
            key.append(table.layout(shape).fixed)
            kind = headers.dtype.itemsize == 4, column.is_log, column.arrays
        kinds += [kind] * len(table.wanted)
    if (form := call.batch_forms.get(tuple(key))) is None:
        form = call.batch_forms[tuple(key)] = _batch_form(call, columns, shapes)
    row_map, places = form
    if (rows := row_map(np.concatenate(fields))) is None:
        raise DataError("some table does not fit its extents")
    tables = [column_in(rows.matrix, start, axes, *kinds[place]) for place, start, axes in places]
    calls = CallStack(rows.matrix[:, : len(call.inputs)], stacked, tables, starts, rows)
    return call.completion.stack(calls) if call.completion else calls


def _batch_form(call: Encoder, given: Collection[str], shapes: Sequence[tuple[int, ...]]) -> _BatchForm:
    """For a batch with these columns, whose first tables have these shapes."""
    numbers, conditions = itertools.count(), list[Affine]()
    lengths, addresses, extremes = list[Affine](), list[Affine](), dict[str, list[Affine]]()
    for number, encoder in enumerate(call.inputs):
        if encoder.name in given:
            lengths.append(field(next(numbers)))
            addresses += [field(next(numbers)) for _ in encoder.wanted]
            extremes[encoder.name] = [field(next(numbers)) for _ in EXTREMES if encoder.name in call.with_extremes]
        else:
            (length, wholes), ends = call.encoded_input(number, call.bound)
            lengths.append(Affine((), length))
            addresses += [Affine((), address_of(whole)) for whole in wholes]
            extremes[encoder.name] = [Affine((), each) for each in ends]
    own, first = {}, next(numbers)
    for name, shape in zip((name for name in call.tables if name in given), shapes):
        own[name], first = (shape, first), first + 1 + 2 * len(shape)
    options = call.implied_ints([*call.bound, *given], lambda each: size_forms(each, *own[each.name]))
    for number, name in call.ints.items():
        if name in options:
            lengths[number], *others = (Affine() + value for value, _ in options[name])
            conditions += [(other - lengths[number]) * sign for other in others for sign in (1, -1)]
    for number, declared in enumerate(call.declared):
        if declared.extreme:
            lengths[number] = extremes[declared.extreme[1]][EXTREMES.index(declared.extreme[0])]
    for fin, size in call.bound_axes:
        extent_form(fin, lengths, Affine((), size), conditions)
    forms = []
    for name, each in call.tables.items():
        forms += (
            table_forms(each, *own[name], lengths, conditions)
            if name in own
            else forms_of_ones(each, lengths, conditions)
        )
    return _in_rows(lengths + addresses, forms, call.order, conditions)


def _in_rows(row: list[Affine], forms: Sequence[Form], order: Iterable[int], conditions: list[Affine]) -> _BatchForm:
    places = []
    for place in order:
        places.append((place, len(row), len(forms[place]) // 2))
        row += forms[place]
    return RowMap(row, conditions), places


def _row_counts(scores: Any) -> Integers:
    """The length of a soft input in each call."""
    arrays = scores.arrays if isinstance(scores, TableColumn) else scores
    return np.fromiter(map(len, arrays), np.int64, len(arrays))
