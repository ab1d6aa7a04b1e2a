"""A model as a differentiable PyTorch function of its tables and `Scores`. Importing this module imports PyTorch.

The forward pass runs the model's weight plan and the backward pass its gradient plan, both on the CPU in double
precision. Plans hold no negative number, so the inputs with a positive and a negative incoming gradient go separately.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np

from perplc.api.kernel import Kernel, model_of
from perplc.batching.chunks import Task, cut
from perplc.batching.expectation import accumulate, zeros
from perplc.batching.weighing import weigh
from perplc.engine.columns import batch_columns
from perplc.engine.model import Model
from perplc.formats.view import view_of
from perplc.queries.adjoints import differentiator
from perplc.queries.gradients import BY_PARAMETERS, totals
from perplc.support.extras import require
from perplc.training.weights import joined, weights_of, with_weights
from perplc_ir.domains import UNIT
from perplc_ir.interface import Parameter
from perplc_runtime.binding.tables import Rows, dense_table
from perplc_runtime.inputs.encoder import Encoder
from perplc_runtime.results.result import ALL
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.values.names import quote
from perplc_runtime.values.scores import Scores
from perplc_runtime.weights.table import Floats, Integers

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch", "`perplc.torch`")

try:
    torch.from_numpy(np.empty(0))
except RuntimeError:
    raise PerplError(
        f"PyTorch {torch.__version__} cannot use NumPy {np.__version__}. Upgrade it with: pip install --upgrade torch"
    ) from None

F = TypeVar("F", bound=Callable[..., Any])
Source = str | tuple[str, int]
"""What a tensor stands for: a parameter, or the scores of an input in one row of the batch."""


def log_weight(
    model: Kernel,
    inputs: Mapping[str, Iterable[Any]] | None = None,
    tables: Mapping[str, torch.Tensor] | None = None,
    *,
    value: Any = ALL,
    log: bool = False,
    threads: int | None = None,
) -> torch.Tensor:
    """The log weight of each row of `inputs`, as `model.batch` gives it, with these tensors for some parameters.

    A tensor has the shape of the dense table. For a parameter that the model has as a mapping, it may instead be a
    vector with a weight for each of its entries. With `log`, every tensor, in `Scores` too, holds log weights.
    A row of weight 0 gives minus infinity and has no gradient. A program with no input gives a scalar.
    """
    return _untraced(_log_weight)(model, inputs, tables, value, log, threads)


def _untraced(function: F) -> F:
    """`torch.compile` would trace perplc's NumPy calls, and fail. Its tracer is slow to import, so is not asked for."""
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function  # type: ignore


def _log_weight(
    model: Kernel,
    inputs: Mapping[str, Iterable[Any]] | None,
    tables: Mapping[str, torch.Tensor] | None,
    value: Any,
    log: bool,
    threads: int | None,
) -> torch.Tensor:
    if not isinstance(model, Kernel) or not isinstance(tables, Mapping | None):
        raise DataError(
            f"expected a model, its inputs and a mapping of tensors, not {quote(model)} and {quote(tables)}"
        )
    columns = {name: list(each) for name, each in batch_columns({} if inputs is None else inputs)[0].items()}
    tensors: dict[Source, torch.Tensor] = {}
    for name, table in (tables or {}).items():
        tensors[model_of(model).resolved.parameter(name).name] = _tensor(table, f"the table for `{name}`")
    for name, column in columns.items():
        for row, each in enumerate(column):
            if isinstance(each, Scores):
                tensors[name, row] = _tensor(each.matrix, f"the scores for `{name}` at index {row}")
    batch = _Batch(model_of(model), columns, list(tensors), value, log, threads)
    found: torch.Tensor = _LogWeight.apply(batch, *tensors.values())[0]  # type: ignore[no-untyped-call]
    if found.requires_grad:
        batch.copy_inputs()
    return found if model.inputs else found[0]


def _tensor(given: Any, subject: str) -> torch.Tensor:
    try:
        tensor = given if isinstance(given, torch.Tensor) else torch.from_numpy(np.array(given, np.float64))
    except (TypeError, ValueError, RuntimeError):
        raise DataError(f"{subject} must be a tensor, not {quote(given)}") from None
    if tensor.is_complex() or tensor.layout != torch.strided or tensor.is_nested or tensor.is_quantized:
        raise DataError(f"{subject} must be a dense tensor of real numbers")
    if tensor.is_meta:
        raise DataError(f"{subject} is on the meta device, so it has no values")
    return tensor


def _doubles(tensor: torch.Tensor) -> Floats:
    """A copy. It is moved before it is converted, since not every device has doubles."""
    return tensor.detach().cpu().to(torch.float64, copy=True).numpy()


def _like(array: Floats, dtype: torch.dtype, device: torch.device | str) -> torch.Tensor:
    return torch.from_numpy(array).to(dtype).to(device)


@dataclass
class _Batch:
    """One call of `log_weight`. `bind` puts the values of its tensors into `model` and `columns`."""

    model: Model
    columns: dict[str, list[Any]]
    sources: list[Source]
    value: Any
    log: bool
    threads: int | None
    shown: dict[str, Integers] = field(default_factory=dict)

    def bind(self, tensors: Sequence[torch.Tensor]) -> None:
        dense, sparse, bound = {}, {}, self.model.resolved.bindings.tables
        for source, tensor in zip(self.sources, tensors):
            array = self._weights(source, tensor)
            if not isinstance(source, str):
                self.columns[source[0]][source[1]] = Scores(array)
            elif array.ndim == 1 and isinstance(bound.get(source), Rows):
                sparse[source] = array
            else:
                dense[source] = array
        model = self.model.bind(dense) if dense else self.model
        model.resolved.require_all()
        # The caller's model lasts from step to step, so what is found for it is found once.
        self.shown = {
            name: _shown_entries(model if self.model.resolved.missing else self.model, name) for name in sparse
        }
        weights = {name: _entry_weights(model, name, self.shown[name], array) for name, array in sparse.items()}
        self.model = with_weights(model, weights) if weights else model

    def copy_inputs(self) -> None:
        """The backward pass reads the rows again, and by then the caller may have refilled their buffer."""

        def own(value: Any) -> Any:
            # A deep copy of a view would copy the whole of its buffer.
            if isinstance(value, torch.Tensor):
                return value.detach().clone()
            with contextlib.suppress(RecursionError, TypeError, RuntimeError):
                return value if isinstance(value, Scores) else copy.deepcopy(value)
            return value

        self.columns = {name: [*map(own, column)] for name, column in self.columns.items()}
        self.value = self.value if self.value is ALL else own(self.value)

    def _weights(self, source: Source, tensor: torch.Tensor) -> Floats:
        array = _doubles(tensor)
        if not self.log:
            return array
        try:
            with np.errstate(over="raise", under="ignore"):
                return np.asarray(np.exp(array))
        except FloatingPointError:
            name = source if isinstance(source, str) else source[0]
            raise DataError(f"a log weight for `{name}` is {array.max():g}, but must be at most 709") from None

    def log_weights(self) -> Floats:
        if not self.model.inputs:
            Encoder(self.model.plan, self.model.resolved.types).check_names(list(self.columns))
            return np.array([self.model.weigh({}).log_weight(self.value)])
        return weigh(self.model, self.columns, self.threads, None, self.model.backend).log_weight(self.value)

    def gradients(self, incoming: Floats, wanted: Sequence[Source]) -> dict[Source, Floats]:
        """Add up each row's derivatives times its incoming gradient. The derivative by a log weight is a count."""
        model, at_zeros = self.model, not self.log
        task = Task("gradient", lambda each, value: differentiator(each, BY_PARAMETERS, value, at_zeros))
        sums = zeros(model, [source for source in wanted if isinstance(source, str)])
        found: dict[Source, Floats] = {}
        for sign in (1.0, -1.0):
            rows = np.flatnonzero(sign * incoming > 0).tolist()
            columns = {name: [column[row] for row in rows] for name, column in self.columns.items()}
            for chunk in cut(model, task, columns, values=[self.value] * len(rows)):
                places = [rows[place] for place in chunk.places]
                _, blocks = totals(
                    soft := model,
                    chunk.calls,
                    chunk.value,
                    [*sums, *chunk.scores],
                    self.threads,
                    model.backend,
                    as_counts=self.log,
                    scales=(sign * incoming[places]).tolist(),
                )
                accumulate(sums, blocks, sign)
                for name in chunk.scores:
                    ends = np.cumsum([len(self.columns[name][row].matrix) for row in places])
                    parts = np.split(sign * joined(soft.resolved, name, blocks[name]), ends[:-1])
                    found |= {(name, row): part for row, part in zip(places, parts)}
        tables = {name: joined(model.resolved, name, blocks) for name, blocks in sums.items()}
        return found | {name: table[self.shown.get(name, slice(None))] for name, table in tables.items()}


def _entry_weights(model: Model, name: str, shown: Integers, array: Floats) -> Floats:
    weights = weights_of(model.resolved, name)
    if len(array) != len(shown):
        raise DataError(
            f"`{name}` is bound as a mapping of {len(shown):,} entries, but is given {len(array):,} weights"
        )
    weights[shown] = dense_table(Parameter(name, (UNIT,)), array)
    return weights


def _shown_entries(model: Model, name: str) -> Integers:
    """Which of a sparse table's entries `model.tables` has. A grammar's binarization adds others."""

    def find() -> Integers:
        keys = model.resolved.like_table(name, [block.mantissas for block in model.resolved.blocks[name]])
        view = view_of(model.program.origin.notes)
        return np.array([*view.tables({name: dict(zip(keys, itertools.count()))})[name].values()], np.int64)

    return model.cached(("shown entries", name), find)


class _LogWeight(torch.autograd.Function):
    """The second output is empty. Saving it keeps a way back to the inputs that no edit in place can spoil."""

    @staticmethod
    def forward(context: Any, batch: _Batch, *tensors: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        batch.bind(tensors)
        context.batch, context.likes = batch, [(each.shape, each.dtype, each.device) for each in tensors]
        kinds = [each.dtype for each in tensors if each.is_floating_point()]
        dtype = functools.reduce(torch.promote_types, kinds) if kinds else torch.float64
        context.save_for_backward(anchor := torch.empty(0, device="cpu"))
        return _like(batch.log_weights(), dtype, tensors[0].device if tensors else "cpu"), anchor

    @staticmethod
    def backward(context: Any, incoming: torch.Tensor, _: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        anchor = context.saved_tensors[0] if torch.is_grad_enabled() else None
        gradients: Callable[..., tuple[torch.Tensor | None, ...]] = _untraced(_Gradients.apply)
        return None, *gradients(context, incoming, anchor)


class _Gradients(torch.autograd.Function):
    """`once_differentiable` objects only if `incoming` has a gradient; otherwise it lets second derivatives be 0."""

    @staticmethod
    def forward(_: Any, context: Any, incoming: torch.Tensor, anchor: Any) -> tuple[torch.Tensor | None, ...]:
        batch: _Batch = context.batch
        scales, needed = _doubles(incoming), context.needs_input_grad[1:]
        # A NaN or an infinity from the loss reaches every gradient, as it would through any other operation.
        is_finite = bool(np.isfinite(scales).all())
        found = batch.gradients(scales, [*itertools.compress(batch.sources, needed)]) if is_finite else {}

        def gradient(source: Source, shape: torch.Size, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
            if source not in found:
                return torch.full(shape, 0.0 if is_finite else math.nan, dtype=dtype, device=device)
            return _like(found[source].reshape(shape), dtype, device)

        each = zip(batch.sources, context.likes, needed)
        return tuple(gradient(source, *like) if is_needed else None for source, like, is_needed in each)

    @staticmethod
    def backward(context: Any, *incoming: torch.Tensor) -> NoReturn:
        raise RuntimeError("trying to differentiate twice `perplc.torch.log_weight`, which has no second derivatives")
