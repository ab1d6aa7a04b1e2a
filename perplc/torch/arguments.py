"""Find the tensors among the arguments of `log_weight` and `Posterior`, and move values between them and NumPy."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from perplc.api.kernel import Kernel, model_of
from perplc.engine.columns import batch_columns
from perplc.engine.model import Model
from perplc.torch.problem import Problem, Slot
from perplc_runtime.inputs.row_tables import is_array
from perplc_runtime.results.result import ALL
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.logs import Log, unwrapped
from perplc_runtime.values.names import quote
from perplc_runtime.values.scores import Scores

NUMPY_FLOATS = (torch.float32, torch.float64)


class Arguments(NamedTuple):
    """There is a slot for each tensor. The columns lack what the slots stand for."""

    model: Model
    columns: dict[str, Any]
    rows: int
    slots: list[Slot]
    tensors: list[torch.Tensor]
    value: Any
    threads: int | None

    def problem(self, may_be_kept: bool = False) -> Problem:
        """It reads the tensors in place, unless it `may_be_kept` and then run again."""
        arrays = [as_array(tensor) for tensor in self.tensors]
        return Problem(self.model, self.columns, self.rows, self.slots, arrays, self.value, self.threads, may_be_kept)

    def copied(self) -> Arguments:
        """The same values, safe from a caller who refills a buffer. Gradients still flow to the caller's tensors."""
        columns = {name: _copy(column) for name, column in self.columns.items()}
        value = self.value if self.value is ALL else _copy(self.value)
        return self._replace(columns=columns, tensors=[tensor.clone() for tensor in self.tensors], value=value)

    @property
    def dtype(self) -> torch.dtype:
        """The type of a result. A log weight soon overflows the short floats, so it is float32 at least."""
        kinds = [tensor.dtype for tensor in self.tensors if tensor.is_floating_point()]
        return torch.float64 if not kinds or torch.float64 in kinds else torch.float32

    def by_row(self, array: Any) -> torch.Tensor:
        """A result with a number for each row; or a scalar, if there is no column."""
        device = self.tensors[0].device if self.tensors else "cpu"
        return as_tensor(array if self.columns else array.reshape(()), self.dtype, device)


def read_arguments(model: Any, inputs: Any, tables: Any, value: Any, log: bool, threads: int | None) -> Arguments:
    if not isinstance(model, Kernel) or not isinstance(tables, Mapping | None):
        raise DataError(
            f"expected a model, its inputs and a mapping of tensors, not {quote(model)} and {quote(tables)}"
        )
    columns, rows = batch_columns({} if inputs is None else inputs)
    found = Arguments(model_of(model), columns, rows if columns else 1, [], [], value, threads)

    def take(given: Any, slot: Slot, subject: str) -> None:
        table, is_log = unwrapped(given)
        found.tensors.append(_tensor(table, subject))
        found.slots.append(slot._replace(is_log=slot.is_log or is_log))

    for name, table in (tables or {}).items():
        name = name if name in found.model.table_names else found.model.resolved.parameter(name).name
        if name in columns:
            raise DataError(f"`{name}` is given twice: as a column, and as a table for all the rows")
        take(table, Slot(name, "shared", is_log=log), f"the table for `{name}`")
    for name, given in columns.items():
        column, is_log = unwrapped(given)
        is_log, is_table = log or is_log, name in found.model.table_names
        if is_table and not isinstance(column, list):
            take(column, Slot(name, "column", is_log=is_log), f"the column `{name}`")
            columns[name] = None
        elif is_table or (isinstance(given, list) and Scores in map(type, given)):
            columns[name] = column = list(column)
            for row, each in enumerate(column):
                if is_table and is_array(each):
                    take(each, Slot(name, "table", row, is_log), f"the table for `{name}` at index {row}")
                    column[row] = None
                elif isinstance(each, Scores) and not _is_sparse(each.matrix):
                    take(each.matrix, Slot(name, "scores", row, is_log), f"the scores for `{name}` at index {row}")
                    column[row] = None
                elif is_log and (is_table or isinstance(each, Scores)):
                    column[row] = _as_logs(each)
    return found


def _is_sparse(matrix: Any) -> bool:
    rows = unwrapped(matrix)[0]
    return isinstance(rows, list | tuple) and any(isinstance(row, Mapping) for row in rows)


def _as_logs(given: Any) -> Any:
    return Scores(_as_logs(given.matrix)) if isinstance(given, Scores) else Log(unwrapped(given)[0])


def _tensor(given: Any, subject: str) -> torch.Tensor:
    if isinstance(given, np.ma.MaskedArray):
        raise DataError(f"{subject} is a masked array, and a tensor has no mask; fill it first")
    try:
        tensor = given if isinstance(given, torch.Tensor) else torch.from_numpy(np.array(given, np.float64))
    except (TypeError, ValueError, RuntimeError):
        raise DataError(f"{subject} must be a tensor, not {quote(given)}") from None
    if tensor.is_complex() or tensor.layout != torch.strided or tensor.is_nested or tensor.is_quantized:
        raise DataError(f"{subject} must be a dense tensor of real numbers")
    if tensor.is_meta:
        raise DataError(f"{subject} is on the meta device, so it has no values")
    return tensor


def _copy(value: Any, depth: int = 0) -> Any:
    # A deep copy of a view would copy the whole of its buffer.
    if isinstance(value, torch.Tensor):
        return value.detach().clone()
    if type(value) is list and depth < 2:
        is_flat = set(map(type, value)) <= {str, int}
        return value.copy() if is_flat else [*map(functools.partial(_copy, depth=depth + 1), value)]
    with contextlib.suppress(RecursionError, TypeError, RuntimeError):
        return copy.deepcopy(value)
    return value


def as_array(tensor: torch.Tensor) -> Any:
    """Floats, in the tensor's own memory if possible. It is moved first, since not every device has doubles."""
    if tensor.dtype not in NUMPY_FLOATS:
        tensor = tensor.detach().cpu().to(torch.float32 if tensor.is_floating_point() else torch.float64)
    return tensor.numpy(force=True)


def as_tensor(array: Any, dtype: torch.dtype, device: torch.device | str) -> torch.Tensor:
    return torch.from_numpy(np.asarray(array)).to(dtype).to(device)
