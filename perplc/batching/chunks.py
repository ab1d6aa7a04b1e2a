"""Cut a batch into chunks, each of which one plan runs in one go, here or on a worker.

The rows of a chunk have the same soft inputs and are conditioned on the same result value. The cuts depend on the batch
alone. So sums over the chunks, taken in order, do not depend on how many threads or workers there are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from perplc.engine.columns import batch_columns
from perplc.engine.encoding import make_encoder
from perplc.engine.model import Model
from perplc.engine.runner import Runner
from perplc.rewrites.conditioning import VALUE
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.encoder import Encoder
from perplc_runtime.results.outputs import Outputs
from perplc_runtime.results.result import ALL, read_value
from perplc_runtime.support.errors import DataError
from perplc_runtime.weights.table import Floats

FEWEST_CALLS = 32
MOST_CHUNKS = 128
LONG_CHUNK = 20_000
"""A chunk with this many nodes is worth a worker's time, however few calls it has."""
MOST_SCORES = 1 << 18
"""Each call has a gradient for all the scores of its chunk, so the cost of a chunk is quadratic in its size."""


class Task(NamedTuple):
    """A kind of plan. `runner` gives it for a model and a result value."""

    name: str
    runner: Callable[[Model, Any], Runner]


class Chunk(NamedTuple):
    """`places` has each call's index in the batch. `scores` has the calls' matrices end to end, by input."""

    places: list[int]
    value: Any
    scores: dict[str, Floats]
    calls: list[Encoded]


@dataclass
class _Group:
    value: Any
    encoder: Encoder
    chunks: list[Chunk] = field(default_factory=list)
    rows: list[tuple[int, dict[str, Floats], Encoded]] = field(default_factory=list)
    nodes: int = 0
    starts: dict[str, int] = field(default_factory=dict)

    def add(self, place: int, inputs: dict[str, Any], matrices: dict[str, Floats], most_calls: int) -> None:
        for name, matrix in matrices.items():
            start = self.starts.get(name, 0)
            self.starts[name] = start + len(matrix)
            inputs[name] = np.arange(start, self.starts[name])
        self.rows.append((place, matrices, call := self.encoder(inputs)))
        self.nodes += sum(call.lengths)
        scores = sum(self.starts[name] * matrix.shape[1] for name, matrix in matrices.items())
        is_long = self.nodes >= LONG_CHUNK * most_calls / FEWEST_CALLS
        if is_long or scores >= MOST_SCORES or len(self.rows) >= (FEWEST_CALLS if matrices else most_calls):
            self.close()

    def close(self) -> None:
        if self.rows:
            places, matrices, calls = zip(*self.rows)
            scores = {name: np.concatenate([each[name] for each in matrices]) for name in self.starts}
            self.chunks.append(Chunk(list(places), self.value, scores, list(calls)))
        self.rows, self.nodes, self.starts = [], 0, {}


def cut(
    model: Model,
    task: Task,
    inputs: Mapping[str, Iterable[Any]],
    value: Any = ALL,
    values: Iterable[Any] | None = None,
) -> list[Chunk]:
    """Check and encode every row. `value` is the result that all of them are conditioned on, or `values` has each's."""
    rows, observed = _rows(model, inputs, value, values)
    most_calls = max(FEWEST_CALLS, math.ceil(len(rows) / MOST_CHUNKS))
    is_recursive, condition = bool(model.interface.unfolded), _reader(model)
    common = condition(value)
    groups: dict[Any, _Group] = {}
    for place, row in enumerate(rows):
        try:
            matrices: dict[str, Floats] = {}
            result = common if observed is None else condition(observed[place])
            if is_recursive and result is not ALL:
                # Such a value is one more input, so all that its chunk has to know is that there is one.
                row[VALUE], result = result, None
            if (key := (*matrices, result)) not in groups:
                groups[key] = _Group(result, _encoder(model, task, matrices, result))
            groups[key].add(place, row, matrices, most_calls)
        except DataError as error:
            raise type(error)(f"at index {place} of the batch, {error}") from None
    for group in groups.values():
        group.close()
    return [chunk for group in groups.values() for chunk in group.chunks]


def _rows(
    model: Model, inputs: Mapping[str, Iterable[Any]], value: Any, values: Iterable[Any] | None
) -> tuple[list[dict[str, Any]], list[Any] | None]:
    model.resolved.require_all()
    columns, _ = batch_columns(inputs)
    Encoder(model.plan, model.resolved.types, model.resolved).check_names(list(columns))
    rows = [dict(zip(columns, row)) for row in zip(*columns.values())]
    if values is None:
        return rows, None
    if value is not ALL or isinstance(values, str) or not isinstance(values, Iterable):
        raise DataError("give either `value`, one result for all rows, or `values`, a list with a result for each")
    observed = list(values)
    if columns and len(observed) != len(rows):
        raise DataError(f"the batch has {len(rows):,} rows, but `values` has {len(observed):,}")
    return rows or [{} for _ in observed], observed


def _reader(model: Model) -> Callable[[Any], Any]:
    """Checks a result value, and gives it in the one form in which it is returned."""
    types, domain = model.resolved.types, model.interface.result_type
    outputs = Outputs(model.plan, {}, types)

    def read(value: Any) -> Any:
        if value is ALL:
            return value
        return types.from_code(read_value(value, outputs, lambda each: types.code(each, domain)), domain)

    return read


def _encoder(model: Model, task: Task, matrices: Mapping[str, Floats], value: Any) -> Encoder:
    plan = model.program.cached(
        ("plan for", task.name, *matrices, value is ALL), lambda: task.runner(model, value).plan
    )
    return make_encoder(model.program, plan, model.resolved)


def settle_backend(model: Model, task: Task, chunks: Sequence[Chunk], backend: str, passes: int = 1) -> str:
    """One executor for all the chunks, since the two round differently. Native code is made here, for every worker."""
    if backend == "numpy":
        return backend
    runners = list(_runners(model, task, chunks))
    if not any(runner.is_native(calls, backend, passes) for runner, calls in runners):
        return "numpy"
    for runner, _ in runners:
        if runner.bound.live:
            runner.program.code(runner.name)
    return "native"


def _runners(model: Model, task: Task, chunks: Sequence[Chunk]) -> Iterator[tuple[Runner, list[Encoded]]]:
    """One for each plan that the chunks need, with the calls that it will run."""
    kinds: dict[tuple[str, ...], list[Chunk]] = {}
    for chunk in chunks:
        kinds.setdefault(tuple(chunk.scores), []).append(chunk)
    for alike in kinds.values():
        runner = task.runner(model, alike[0].value)
        yield runner, [call for chunk in alike for call in chunk.calls]
