"""Put the arrays of one PyTorch call into a model and a batch, and give answers back in the arrays' shapes.

A table for all the rows changes at each step of training, and binding it costs more than a small batch does. So a small
one goes with each row instead, as a column that repeats it with stride 0. The model then stays the same from step to
step, and each row has its own derivative by the table.

An answer *by name* has a column's form for each table that comes with the rows, and a list with an array for each block
of a bound one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc.formats.view import view_of
from perplc.training.weights import joined, parted, with_numbers
from perplc_ir.domains import UNIT
from perplc_ir.interface import Parameter
from perplc_ir.plan import Plan, Solve
from perplc_runtime.binding.axes import checked_axes
from perplc_runtime.binding.tables import Rows, dense_table
from perplc_runtime.support.errors import DataError, NumericError
from perplc_runtime.values.logs import Log
from perplc_runtime.values.scores import Scores
from perplc_runtime.weights.table import Floats, Integers

SMALL_TABLE = 1 << 14
MOST_REPEATED = 1 << 23
"""The most entries that the derivatives by one repeated table may have, over all the rows."""

ByName = Mapping[str, Any]


class Slot(NamedTuple):
    """What a tensor stands for: a table for all the rows, a padded column, or one row's table or scores."""

    name: str
    kind: Literal["shared", "column", "table", "scores"]
    row: int = 0
    is_log: bool = False


class Problem:
    """`batch` has every array. If the problem `may_be_kept` and binds a table, it has copies of them."""

    def __init__(
        self,
        model: Model,
        columns: Mapping[str, Any],
        rows: int,
        slots: Sequence[Slot],
        arrays: Sequence[Floats],
        value: Any,
        threads: int | None,
        may_be_kept: bool,
    ) -> None:
        self.slots, self.shapes, self.value, self.threads = slots, [array.shape for array in arrays], value, threads
        self._shown: dict[str, Integers] = {}
        bound = {
            slot: array
            for slot, array in zip(slots, arrays)
            if slot.kind == "shared" and not (columns and _is_repeated(model, slot.name, array.shape, rows))
        }
        given = {name: column.copy() if type(column) is list else column for name, column in columns.items()}
        for slot, array in zip(slots, arrays):
            if slot not in bound:
                array = array.copy() if may_be_kept and bound else array
                array = np.broadcast_to(array, (rows, *array.shape)) if slot.kind == "shared" else array
                table = Log(array) if slot.is_log else array
                if slot.kind in ("shared", "column"):
                    given[slot.name] = table
                else:
                    given[slot.name][slot.row] = Scores(table) if slot.kind == "scores" else table
        self.batch = Batch.of(self._bind(model, bound) if bound else model, given, rows)
        if not columns:
            self.batch.places = None
        self.model = self.batch.model

    def _bind(self, given: Model, arrays: Mapping[Slot, Floats]) -> Model:
        tables = given.resolved.bindings.tables
        sparse = [slot for slot, array in arrays.items() if array.ndim == 1 and isinstance(tables.get(slot.name), Rows)]
        dense = {
            slot.name: Log(array) if slot.is_log else array for slot, array in arrays.items() if slot not in sparse
        }
        model = given.bind(dense) if dense else given
        numbers = {}
        for slot in sparse:
            if slot.name not in model.resolved.blocks:
                model.resolved.require_all()
            # The caller's model lasts from step to step, so what is found for it is found once.
            self._shown[slot.name] = _shown_entries(given if slot.name in given.resolved.blocks else model, slot.name)
            numbers[slot.name] = _entry_numbers(model, slot, self._shown[slot.name], arrays[slot])
        try:
            logs = frozenset(slot.name for slot in sparse if slot.is_log)
            return with_numbers(model, numbers, logs) if sparse else model
        except NumericError as error:
            raise DataError(f"in the table for `{'` or `'.join(numbers)}`: {error}") from None

    def log_weights(self) -> Floats:
        calls = self.batch.calls(self.model.runner().encode)
        with self.batch.naming_rows():
            return self.model.weigh_encoded(calls, self.threads).log_weight(self.value)

    def names(self, wanted: Sequence[bool]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(slot.name for slot in itertools.compress(self.slots, wanted)))

    def by_slot(self, found: ByName) -> list[Floats | None]:
        """An array in the shape of each slot whose name is there. That of a repeated table is summed over the rows."""
        arrays: list[Floats | None] = []
        for slot, shape in zip(self.slots, self.shapes):
            if (array := found.get(slot.name)) is None:
                arrays.append(None)
            elif slot.name in self.model.resolved.blocks:
                whole = joined(self.model.resolved, slot.name, array)
                arrays.append(resized(whole[self._shown.get(slot.name, ...)], shape))
            elif slot.kind == "shared":
                arrays.append(array.sum(axis=0))
            else:
                arrays.append(array if slot.kind == "column" else array[slot.row].reshape(shape))
        return arrays

    def by_name(self, arrays: Sequence[Floats | None]) -> ByName:
        """From an array for some slots. A repeated table is repeated again, and all else in a column or table is 0."""
        resolved, found = self.model.resolved, dict[str, Any]()
        for slot, array in zip(self.slots, arrays):
            if array is None:
                continue
            name, array = slot.name, np.asarray(array, np.float64)
            if name in self._shown:
                whole = np.zeros(sum(len(block.mantissas) for block in resolved.blocks[name]))
                whole[self._shown[name]] = array
                found[name] = parted(resolved, name, whole)
            elif name in resolved.blocks:
                found[name] = parted(resolved, name, resized(array, np.shape(resolved.bindings.tables[name])))  # type: ignore[arg-type]
            elif slot.kind in ("shared", "column"):
                found[name] = np.broadcast_to(array, self.batch.table(name).shape)
            else:
                if name not in found:
                    found[name] = self.batch.columns[name].zeros(np.float64).arrays
                found[name][slot.row] = array.reshape(found[name][slot.row].shape)
        return found

    def shown_entries(self, name: str) -> Integers | None:
        """For a table whose tensor is a vector of entries: the number of each among all that the table has."""
        return self._shown.get(name)


def resized(array: Floats, shape: tuple[int, ...]) -> Floats:
    """A bound table can have lost its padding, so this cuts an array or pads it with zeros."""
    if array.size == math.prod(shape):
        return array.reshape(shape)
    found, common = np.zeros(shape), tuple(slice(min(pair)) for pair in zip(array.shape, shape))
    found[common] = array[common]
    return found


def _is_repeated(model: Model, name: str, shape: tuple[int, ...], rows: int) -> bool:
    """Whether a table for all the rows is to go with each."""
    size = math.prod(shape)
    is_small = size <= SMALL_TABLE and 0 < rows * size <= MOST_REPEATED
    return is_small and model.cached(("may repeat", name, shape), lambda: _may_repeat(model, name, shape))


def _may_repeat(model: Model, name: str, shape: tuple[int, ...]) -> bool:
    """A table is bound instead if its shape is wrong, it would lose an earlier table's names, or it is solved for."""
    resolved = model.resolved
    if isinstance(resolved.bindings.tables.get(name), Rows) or _solves_at_bind(model.plan):
        return False
    try:
        typed = model.for_rows({name: shape}, ())
        checked_axes(resolved.parameter(name), shape, resolved.types.datatypes, typed.resolved.types.sizes)
    except (DataError, KeyError):
        return False
    return model.open_types.items() <= typed.open_types.items()


def _solves_at_bind(plan: Plan) -> bool:
    return any(
        not isinstance(group, Solve)
        or any(each.tensor in group.tensors for term in group.terms for each in term.operands)
        for group in plan.groups
    )


def _entry_numbers(model: Model, slot: Slot, shown: Integers, array: Floats) -> Floats:
    name, blocks = slot.name, model.resolved.blocks[slot.name]
    if len(array) != len(shown):
        raise DataError(
            f"`{name}` is bound as a mapping of {len(shown):,} entries, but is given {len(array):,} weights"
        )
    numbers = joined(model.resolved, name, [block.logs() if slot.is_log else block.floats() for block in blocks])
    numbers[shown] = dense_table(Parameter(name, (UNIT,)), array, slot.is_log)
    return numbers


def _shown_entries(model: Model, name: str) -> Integers:
    """Which of a sparse table's entries `model.tables` has. A grammar's binarization adds others."""

    def find() -> Integers:
        keys = model.resolved.like_table(name, [block.mantissas for block in model.resolved.blocks[name]])
        view = view_of(model.program.origin.notes)
        return np.array([*view.tables({name: dict(zip(keys, itertools.count()))})[name].values()], np.int64)

    return model.cached(("shown entries", name), find)
