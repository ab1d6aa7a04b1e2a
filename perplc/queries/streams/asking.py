"""The queries `stream` and `prefixes`, as a kernel and a batch ask them."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc.engine.threads import thread_count
from perplc.queries.streams.elements import list_inputs, streamed_input
from perplc.queries.streams.language import Language, language_of
from perplc.queries.streams.state import Stream
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.support.errors import DataError, PerplError, QueryError
from perplc_runtime.weights.table import Floats


def stream(model: Model, name: str | None, inputs: dict[str, Any]) -> Stream:
    language = streamed_language(model, name, inputs)
    parser = language.parser
    return Stream(parser, language.elements, parser.start(), 0)


def streamed_language(model: Model, name: str | None, inputs: dict[str, Any]) -> Language:
    backend = take_backend(model, inputs)
    name = chosen_input(model, name, set(model.inputs).difference(inputs), 'stream("{}")')
    if name in inputs:
        raise DataError(f"`{name}` is the input that is streamed, so it cannot be given; `extend` the stream with it")
    return language_of(model, name, inputs, backend)


def prefixes(model: Model, name: str | None, inputs: dict[str, Any]) -> Floats:
    backend, bound = take_backend(model, inputs), model.resolved.bindings.inputs
    name = chosen_input(model, name, inputs, 'prefixes("{}", ...)')
    if name not in inputs and name not in bound:
        raise DataError(f"the input `{name}` is not given")
    return _row(model, name, inputs if name in inputs else {**inputs, name: bound[name]}, backend)


def prefix_rows(rows: Batch, threads: int | None, backend: str, name: str | None) -> list[Floats]:
    """The rows share one grammar, unless they give more than the list."""
    model = rows.model
    name = chosen_input(model, name, rows.columns, 'prefixes("{}")')
    if name not in rows.columns:
        raise DataError(f"the batch has no column for the input `{name}`")
    shared = language_of(model, name, {}, backend) if len(rows.columns) == 1 else None
    found: list[Any] = []
    with rows.naming_rows():
        for number in range(len(rows)):
            try:
                row = rows.row(number)
                found.append(shared.elements.many(row[name]) if shared else _row(model, name, row, backend))
            except PerplError as error:
                raise BadRow(number, error) from None
    return shared.parser.prefixes(found, thread_count(threads)) if shared else found


def _row(model: Model, name: str, row: dict[str, Any], backend: str) -> Floats:
    value = row.pop(name)
    language = language_of(model, name, row, backend)
    return language.parser.prefixes([language.elements.many(value)], 1)[0]


def take_backend(model: Model, inputs: dict[str, Any]) -> str:
    """Take `threads` and `backend` out of a call's keywords, unless the program has inputs of those names."""
    if "threads" in inputs and "threads" not in model.inputs:
        thread_count(inputs.pop("threads"))
    return model.backend if "backend" in model.inputs else str(inputs.pop("backend", model.backend))


def chosen_input(model: Model, name: str | None, likely: Collection[str], example: str) -> str:
    """The input that is named; or else the only list, or the only one among the `likely` inputs."""
    if name is not None:
        return streamed_input(model, name).name
    lists = list(model.program.cached("list inputs", lambda: list_inputs(model)))
    if not lists:
        raise QueryError("prefixes are those of an input that is a list of values of a finite type, and there is none")
    found = [each for each in lists if each in likely] or lists
    if len(found) > 1:
        names = " and ".join(f"`{each}`" for each in found)
        raise DataError(f"{names} are lists, so say which has the prefixes, as in {example.format(found[-1])}")
    return found[0]
