"""Cut a batch into chunks, each of which a derivative plan runs in one go, here or on a worker.

The rows of a chunk are conditioned on the same result value. The cuts depend on the batch and on the sizes of the
tables alone. So sums over the chunks, taken in order, do not depend on how many threads or workers there are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc.queries.adjoints import Differentiator
from perplc.rewrites import conditioning
from perplc_ir import cost
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.binding.choose import TYPICAL_LENGTH
from perplc_runtime.inputs.stacks import BadRow, CallStack
from perplc_runtime.results.outputs import Outputs
from perplc_runtime.results.result import ALL, read_value
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import LARGEST_SIZE
from perplc_runtime.weights.table import Floats, Integers

FEWEST_CALLS = 32
MOST_CHUNKS = 128
LONG_CHUNK = 20_000
"""A chunk with this many nodes is worth a worker's time, however few calls it has."""
WORK_PER_ENTRY = 512
"""Each chunk costs a pass over the tables. So it has at least this many multiplications for each of their entries."""
FEW_ENTRIES = 1000
LEAST_WORK, FEWEST_CHUNKS = 5e7, 8
"""A chunk with fewer multiplications spends most of its time in Python. It is made only to have a few for workers."""


class Chunk(NamedTuple):
    """`places` has each call's index in the batch."""

    places: Integers
    value: Any
    calls: Sequence[Encoded]


def cut(
    batch: Batch, runner_for: Callable[[Any], Differentiator], value: Any = ALL, values: Sequence[Any] | None = None
) -> list[Chunk]:
    """The chunks of `by_value`, in parts that suit workers."""
    return [
        Chunk(whole.places[part], whole.value, whole.calls[part])
        for whole in by_value(batch, runner_for, value, values)
        for part in _parts(batch.model, runner_for(whole.value), whole.calls, len(batch))
    ]


def by_value(
    batch: Batch, runner_for: Callable[[Any], Differentiator], value: Any = ALL, values: Sequence[Any] | None = None
) -> list[Chunk]:
    """Check and encode every row. `value` is the result that all of them are conditioned on, or `values` has each's."""
    chunks = []
    for places, result, observed in _groups(batch, value, values):
        runner, rows = runner_for(result), batch if len(places) == len(batch) else batch.take(places)
        calls = rows.calls(
            runner.encode, {conditioning.VALUE: observed} if conditioning.VALUE in runner.encode.names else {}
        )
        chunks += [Chunk(places, result, calls)] if len(calls) else []
    return chunks


def observed_values(value: Any, values: Iterable[Any] | None) -> list[Any] | None:
    if values is not None and (value is not ALL or isinstance(values, str) or not isinstance(values, Iterable)):
        raise DataError("give either `value`, one result for all rows, or `values`, a list with a result for each")
    return None if values is None else list(values)


def _groups(batch: Batch, value: Any, values: Sequence[Any] | None) -> Iterator[tuple[Integers, Any, list[Any]]]:
    """The places of the rows that one runner serves, its result value, and each row's own."""
    read = value_reader(batch.model)
    if values is None:
        common = read(value)
        yield np.arange(len(batch)), common, [common] * len(batch)
        return
    if len(values) != len(batch):
        raise DataError(f"the batch has {len(batch):,} rows, but `values` has {len(values):,}")
    groups: dict[Any, dict[int, Any]] = {}
    with batch.naming_rows():
        for place, given in enumerate(values):
            try:
                result = read(given)
            except DataError as error:
                raise BadRow(place, error) from None
            # A value with no finite type is one more input, so all that its runner has to know is that there is one.
            is_input = conditioning.is_needed(batch.model.interface) and result is not ALL
            groups.setdefault(None if is_input else result, {})[place] = result
    for result, rows in groups.items():
        yield np.array([*rows], np.int64), result, [*rows.values()]


def value_reader(model: Model) -> Callable[[Any], Any]:
    """Checks a result value, and gives it in the one form in which it is returned."""
    model.resolved.require_all()
    types, domain = model.resolved.types, model.interface.result_type

    def read(value: Any) -> Any:
        if value is ALL:
            return value
        outputs = model.cached("value reader", lambda: Outputs(model.plan, {}, types))
        return types.from_code(read_value(value, outputs, lambda each: types.code(each, domain)), domain)

    return read


def _parts(model: Model, runner: Differentiator, calls: Sequence[Encoded], rows: int) -> Iterator[slice]:
    most_calls = max(FEWEST_CALLS, math.ceil(rows / MOST_CHUNKS))
    lengths = call_lengths(calls)
    nodes, work = np.cumsum(lengths.sum(axis=1)), np.cumsum(multiplications(runner, lengths))
    least_work = max(WORK_PER_ENTRY * (table_entries(model) - FEW_ENTRIES), min(LEAST_WORK, work[-1] / FEWEST_CHUNKS))
    start = 0
    while start < len(calls):
        nodes_before, work_before = (nodes[start - 1], work[start - 1]) if start else (0, 0)
        long_enough = int(np.searchsorted(nodes, nodes_before + LONG_CHUNK * most_calls / FEWEST_CALLS)) + 1
        worthwhile = int(np.searchsorted(work, work_before + least_work)) + 1
        end = max(min(start + most_calls, long_enough), worthwhile, start + 1)
        yield slice(start, end)
        start = end


def call_lengths(calls: Sequence[Encoded]) -> Floats:
    """The magnitude of each length, with a row for each call."""
    lengths = calls.lengths if isinstance(calls, CallStack) else [call.lengths for call in calls]
    return np.abs(np.array(lengths, np.float64))


def multiplications(runner: Differentiator, lengths: Floats) -> Floats:
    """Roughly the work of each call, as if every table were dense."""

    def quantity(wanted: cost.Quantity) -> Any:
        if isinstance(wanted.of, int):
            return lengths[:, wanted.of] if wanted.kind == "length" else TYPICAL_LENGTH
        return TYPICAL_LENGTH if runner.sizes[wanted.of] == LARGEST_SIZE else float(runner.sizes[wanted.of])

    return np.maximum(np.ones(len(lengths)), cost.evaluate(runner.plan.time, quantity))


def table_entries(model: Model) -> int:
    return sum(block.mantissas.size for blocks in model.resolved.blocks.values() for block in blocks)
