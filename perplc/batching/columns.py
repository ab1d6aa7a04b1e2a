"""Check the columns of a batch, and encode its rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from perplc.engine.runner import Runner
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.stacks import stack_calls
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote


def batch_columns(inputs: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """An equally long list of values for each input."""
    if not isinstance(inputs, Mapping):
        raise DataError(f"a batch maps each input's name to a list of values, but this is {quote(inputs)}")
    columns = []
    for name, column in inputs.items():
        if isinstance(column, str) or not isinstance(column, Iterable) or getattr(column, "ndim", 1) == 0:
            raise DataError(f"a batch needs a list of values for `{name}`, not {quote(column)}")
        columns.append(list(column))
    if len(set(map(len, columns))) > 1:
        counts = " and ".join(f"`{name}` has {len(column):,}" for name, column in zip(inputs, columns))
        raise DataError(f"a batch needs as many values of one input as of another, but {counts}")
    return dict(zip(inputs, columns))


def encode_batch(runner: Runner, columns: Mapping[str, Sequence[Any]]) -> Sequence[Encoded]:
    """The calls that the columns of a batch stand for. An error says which row is at fault."""
    if (stack := stack_calls(runner.encode, columns)) is not None:
        return stack
    calls: list[Encoded] = []
    try:
        for row in zip(*columns.values()):
            calls.append(runner.encode(dict(zip(columns, row))))
    except DataError as error:
        raise type(error)(f"at index {len(calls)} of the batch, {error}") from None
    return calls
