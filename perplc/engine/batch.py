"""`Batch`: the rows of a batch, and the one model that answers them all.

The columns are kept in the form that they came in, so any plan can encode them without Python running for each row.
If an input has `Scores` in some rows, its ordinary lists become scores too, so that one plan serves the whole batch.
Likewise with lattices, whose plan is for the most general topology among them.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from perplc.engine.columns import batch_columns
from perplc.engine.model import Model, is_lattice
from perplc_ir.interface import WEIGHTS, Parameter, Topology
from perplc_runtime.binding.axes import open_types_of
from perplc_runtime.binding.bound import Encoded, RowColumn
from perplc_runtime.binding.tables import Rows
from perplc_runtime.inputs.batch_encoder import encode_batch, stack_table
from perplc_runtime.inputs.columns import InputEncoder
from perplc_runtime.inputs.encoder import Encoder, row_of
from perplc_runtime.inputs.row_tables import TableColumn, is_array, table_array, table_column, zeros_of
from perplc_runtime.inputs.stacks import BadRow, CallStack
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.values.logs import Log, unwrapped
from perplc_runtime.values.scores import Scores, WeightedLists


class Batch:
    """A column is a list, an array or a `TableColumn`. `places` has each row's index in the user's batch.

    That is None for a single call, whose errors name no row.
    """

    def __init__(self, model: Model, columns: Mapping[str, Any], count: int, places: Sequence[int] | None) -> None:
        self.model, self.columns, self.count, self.places = model, columns, count, places

    @classmethod
    def of(cls, model: Model, given: Any, count: int | None = None) -> Batch:
        """From a mapping of names to columns, or a data frame. `count` is the number of rows if there is no column."""
        if isinstance(given, Batch):
            return given
        columns, rows = batch_columns(given)
        count = rows if columns or count is None else count
        if (split := model.resolved.split).tables or split.soft or split.lattices:
            model = model.split(split._replace(tables=(), soft=(), lattices=()))
        try:
            model = _read_columns(model, columns, count)
        except BadRow as bad:
            raise _at_row(bad.error, bad.row) from None
        return cls(
            model.long_enough(lambda encoder: encode_batch(encoder, columns, count)), columns, count, range(count)
        )

    @classmethod
    def single(cls, model: Model, inputs: dict[str, Any]) -> Batch:
        """One call. `threads` and `backend` must have been taken out of its inputs."""
        model, inputs = model.for_call(inputs)
        columns: dict[str, Any] = {name: [value] for name, value in inputs.items()}
        for name in model.program.per_row.intersection(inputs):
            table, is_log = unwrapped(inputs[name])
            columns[name] = TableColumn([table_array(name, table, is_log)], is_log)
        return cls(model, columns, 1, None)

    def __len__(self) -> int:
        return self.count

    def row(self, number: int) -> dict[str, Any]:
        return row_of(self.columns, number)

    def take(self, rows: Any) -> Batch:
        """The rows at a slice or at some indices."""
        columns = {name: _taken(column, rows) for name, column in self.columns.items()}
        places = _taken(range(self.count) if self.places is None else self.places, rows)
        return Batch(self.model, columns, len(places), None if self.places is None else places)

    def is_log(self, name: str) -> bool:
        """Whether a parameter's table, bound or not, holds logarithms."""
        column = self.columns.get(name)
        return column.is_log if isinstance(column, TableColumn) else name in self.model.resolved.bindings.logs

    def table(self, name: str) -> Any:
        """The numbers in a column of tables or of scores, in the form that `zeros` gives for it."""
        return self.columns[name].arrays

    def calls(self, encoder: Encoder, extra: Mapping[str, Any] = MappingProxyType({})) -> Sequence[Encoded]:
        """The rows, encoded for a plan of `model`. `extra` has columns for the inputs and tables that the plan adds."""
        try:
            return encode_batch(encoder, {**self.columns, **extra} if extra else self.columns, self.count)
        except BadRow as bad:
            raise self.located(bad) from None

    def zeros(
        self, encoder: Encoder, calls: Sequence[Encoded], names: Collection[str], dtype: Any = np.float64
    ) -> tuple[dict[int, RowColumn], dict[str, Any]]:
        """Room for the adjoints of some row tables: by tensor as an executor takes it, and by name as a column.

        A table that has no column gets a list of arrays, each with an axis for every domain and no padding.
        """
        lengths = (
            calls.lengths if isinstance(calls, CallStack) else np.array([call.lengths for call in calls], np.int64)
        )
        into: dict[int, RowColumn] = {}
        arrays = {}
        for name in names:
            table = encoder.tables[name]
            if name in self.columns:
                column = self.columns[name].zeros(dtype)
            else:
                column = TableColumn(zeros_of([*map(table.shape, lengths.tolist())], dtype))
            arrays[name] = column.arrays
            if len(calls):
                into.update(zip(encoder.tensors[name], stack_table(encoder, name, column, lengths)))
        return into, arrays

    @contextlib.contextmanager
    def naming_rows(self) -> Iterator[None]:
        """Say which row a `BadRow` is."""
        try:
            yield
        except BadRow as bad:
            raise self.located(bad) from None

    def located(self, bad: BadRow) -> PerplError:
        return bad.error if self.places is None else _at_row(bad.error, self.places[bad.row])


def _at_row(error: PerplError, row: int) -> PerplError:
    from perplc.support.diagnostics import CompileError

    place = f"at index {row} of the batch"
    if isinstance(error, CompileError):
        placed = (replace(each, message=f"{place}, {each.message}") for each in error.diagnostics)
        return type(error)(*placed).with_sources(error.sources)
    return (type(error) if len(error.args) == 1 else DataError)(f"{place}, {error}")


def _taken(column: Any, rows: Any) -> Any:
    if isinstance(column, TableColumn):
        return column.take(rows)
    return column[rows] if isinstance(rows, slice) or hasattr(column, "ndim") else [column[row] for row in rows]


def _read_columns(model: Model, columns: dict[str, Any], count: int) -> Model:
    """Bring the columns of tables and of scores into their final form, and give the model for that split."""
    for name, value in model.uncertain_inputs.items():
        columns.setdefault(name, [value] * count)
    soft, sparse, lattices = [], [], []
    shapes: dict[str, tuple[int, ...] | None] = {}
    for name, column in columns.items():
        if name not in model.table_names:
            if isinstance(column, Log):
                raise DataError(f"`{name}` is not a table, so its column cannot be a `Log`")
            if type(column) is list and name in model.input_names and _has_lattices(column):
                lattices.append(name)
                continue
            if name in model.ambiguities:
                column = columns[name] = _each_row(model.ambiguities[name].read, column)
            soft += [name] * (type(column) is list and Scores in map(type, column))
        elif type(rows := unwrapped(column)[0]) is list and not _are_arrays(rows):
            sparse.append(name)
            shapes[name] = None
        else:
            columns[name] = table_column(name, column)
            shapes[name] = _first_shape(columns[name])
    topologies = {name: _add_lattices(model.for_rows(shapes, ()), columns, name) for name in lattices}
    model = model.for_rows(shapes, soft, topologies)
    for name in sparse:
        columns[name] = table_column(name, _dense_column(model, model.resolved.parameter(name), columns[name]))
    for name in model.program.soft:
        columns[name] = table_column(name, _score_column(model, name, columns[name]))
    return model


def _has_lattices(column: Any) -> bool:
    kinds = set(map(type, column))
    return any(issubclass(kind, WeightedLists) for kind in kinds) and any(map(is_lattice, column))


def _add_lattices(model: Model, columns: dict[str, Any], name: str) -> Topology:
    """Replace a column of lattices by those that the rewritten program takes, and give the topology that they fit."""
    from perplc.engine.lattices.reader import common_topology

    lists = model.ambiguities[name].encoder if name in model.ambiguities else None
    lattices = _each_row(functools.partial(model.lattice_reader(name).read, lists=lists), columns[name])
    topology, as_log = common_topology(lattices), any(each.is_log for each in lattices)
    rows = [each.externs(name, topology, as_log) for each in lattices]
    columns |= {key: [row[key] for row in rows] for key in rows[0]}
    is_mixed = as_log and not all(each.is_log for each in lattices)
    columns[name + WEIGHTS] = TableColumn([unwrapped(each)[0] for each in columns[name + WEIGHTS]], as_log, is_mixed)
    return topology


def _are_arrays(rows: list[Any]) -> bool:
    return set(map(type, rows)) <= {np.ndarray, list, float} or all(map(is_array, rows))


def _first_shape(column: TableColumn) -> tuple[int, ...] | None:
    if isinstance(column.arrays, list):
        return column.arrays[0].shape if column.arrays else None
    return column.arrays.shape[1:]


def _each_row(read: Any, values: Any) -> list[Any]:
    found: list[Any] = []
    try:
        found.extend(map(read, values))
    except DataError as error:
        raise BadRow(len(found), error) from None
    return found


def _dense_column(model: Model, parameter: Parameter, column: Any) -> list[Any]:
    """Mappings, files and the texts of values, as arrays."""
    from perplc.engine.soft import dense_rows
    from perplc_runtime.binding.bindings import given_table

    model.resolved.require_all()
    interface, (rows, are_logs) = model.interface, unwrapped(column)

    def read(value: Any) -> Any:
        given, is_log = unwrapped(Log(value) if are_logs else value)
        table = given_table(parameter, interface.datatypes, given, is_log=is_log)
        if isinstance(table, Rows):
            if interface.extents.keys() & open_types_of(parameter, interface.datatypes):
                raise DataError(f"`{parameter.name}` has a `Fin` axis, so in a batch its tables must be arrays")
            table = dense_rows(parameter, [table], is_log, model.resolved.types)[0]
        return Log(table) if is_log else table

    return _each_row(read, rows)


def _score_column(model: Model, name: str, values: list[Any]) -> list[Any]:
    reader, resolved = model.score_reader(name), model.resolved
    declared = next(each for each in model.program.original.interface.inputs if each.name == name)
    encoder = model.cached(
        ("list", name), lambda: InputEncoder(declared, (), resolved.types, resolved.bindings.unknown)
    )
    are_logs = any(isinstance(value, Scores) and isinstance(value.matrix, Log) for value in values)

    def read(value: Any) -> Any:
        if isinstance(value, Scores):
            return reader.matrix(value)
        try:
            matrix = reader.certain(encoder, value)
        except DataError as error:
            raise type(error)(f"in the input `{name}`: {error}") from None
        return Log(np.where(matrix, np.float32(0), np.float32(-np.inf))) if are_logs else matrix

    return _each_row(read, values)
