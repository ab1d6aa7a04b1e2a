"""`--array` and `--posterior`: an array for each case, as a table of numbers, as JSON, or in a NumPy file.

A table's first line starts with `#` and names the columns, so `numpy.loadtxt` reads it as it is. In a corpus, a first
column or axis counts the records from 0.
"""

from __future__ import annotations

import argparse
import itertools
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc.cli import cases, flags, inputs, output
from perplc.cli.inputs import Case
from perplc.cli.main import UsageError
from perplc.engine.model import Model
from perplc.queries.calls.axes import Axis, read_axes
from perplc_runtime.support.files import atomic_file
from perplc_runtime.support.limits import check_memory

Array = NDArray[Any]

SUFFIXES = (".npy", ".tsv")
ROWS_AT_A_TIME = 1 << 16


class Request(NamedTuple):
    """A global, and some of its axes."""

    name: str
    axes: tuple[str | int, ...]


class Form(NamedTuple):
    """How an answer is shown. `table` gives its columns, which `header` names, and `join` the array for a corpus."""

    field: str
    header: Sequence[str]
    table: Callable[[Array], Sequence[Array]]
    join: Callable[[dict[int, Array], int], Array]


def add_request(parser: argparse._ActionsContainer, flag: str, meaning: str) -> None:
    parser.add_argument(flag, type=_request, metavar="NAME:AXIS,AXIS", help=meaning)


def add_output(parser: argparse.ArgumentParser, flag: str) -> None:
    parser.add_argument("-o", "--output", type=flags.path, metavar="FILE", help=f"write {flag} to a .npy or .tsv file")


def _request(text: str) -> Request:
    name, _, listed = flags.argument_text(text).partition(":")
    axes = [axis.strip() for axis in listed.split(",")] if listed.strip() else []
    if not name.strip() or "" in axes:
        raise argparse.ArgumentTypeError(f"expected a global and its axes, as in leave:w.start,state, not {text!r}")
    return Request(name.strip(), tuple(int(axis) if axis.isascii() and axis.isdigit() else axis for axis in axes))


def check_output(options: argparse.Namespace, request: Request | None, flag: str) -> None:
    if options.output is not None and request is None:
        raise UsageError(f"-o is for {flag}")
    if output.is_file(options.output):
        if os.path.splitext(options.output)[1].lower() not in SUFFIXES:
            raise UsageError(f"cannot tell the format of {options.output}: end its name with {' or '.join(SUFFIXES)}")
        if options.json:
            raise UsageError("--json goes to standard output, so it cannot be used with -o")
        output.keep_sources(options.output, options)


def checked_axes(model: Model, request: Request) -> tuple[Axis, ...]:
    """Asking first reports a wrong name or axis once, and not for each record of a corpus."""
    from perplc.queries.expected_calls import instances_called

    return read_axes(request.axes, list(instances_called(model, request.name).values()), model.resolved.types)


def rows_form(header: Sequence[str]) -> Form:
    """For integers with a row for each call. A corpus has the rows of all its records."""

    def join(arrays: dict[int, Array], count: int) -> Array:
        parts = (np.insert(array, 0, record, axis=1) for record, array in arrays.items())
        return np.concatenate([np.zeros((0, 1 + len(header)), np.int64), *parts])

    return Form("array", header, lambda array: list(array.T), join)


def posterior_form(request: Request, is_corpus: bool) -> Form:
    """One array of up to two axes is a table as it stands. Any other has a line for each entry that is not 0.

    The arrays of a corpus are padded with zeros to one shape.
    """

    def entries(array: Array) -> list[Array]:
        return [*array.nonzero(), array[array != 0]] if array.ndim else [array.reshape(1)]

    def join(arrays: dict[int, Array], count: int) -> Array:
        shape = np.max([[0] * len(request.axes), *(array.shape for array in arrays.values())], axis=0).astype(int)
        check_memory(8.0 * count * shape.prod(dtype=float), "one array for all these posteriors")
        padded = np.zeros((count, *shape))
        for record, array in arrays.items():
            padded[record, ...][tuple(slice(size) for size in array.shape)] = array
        return padded

    names = [str(axis) for axis in request.axes]
    if is_corpus or len(names) > 2:
        return Form("posterior", [*names, "count"], entries, join)
    header = [
        f"a row for each {names[0]}" + f", a column for each {names[-1]}" * (len(names) > 1) if names else "count"
    ]
    return Form("posterior", header, lambda array: list(array.T) if array.ndim == 2 else [array.reshape(-1)], join)


def write_each(model: Model, options: argparse.Namespace, ask: Callable[[Case], Array], form: Form) -> int:
    """Give the exit status. A file is written at the end, and lacks only the records that failed."""
    arrays: dict[int, Array] = {}
    count, is_corpus = 0, bool(options.corpus)
    headers = ["# " + "\t".join(["record"] * is_corpus + [*form.header]) + "\n"]

    def lines(record: int, array: Array) -> Iterator[str]:
        columns = form.table(array)
        size = len(columns[0]) if columns else len(array)
        yield from [headers.pop()] if headers else ()
        yield from _lines([np.full(size, record)] * is_corpus + [*columns], size)

    def answers() -> Iterator[list[tuple[Case, Any]]]:
        nonlocal count
        for count, case in enumerate(inputs.read_cases(options, model), 1):  # noqa: B007
            yield [(case, cases.attempt(ask, case))]

    def show(case: Case, array: Array) -> None:
        if output.is_file(options.output):
            arrays[count - 1] = array
        elif options.json:
            cases.print_json(case, {form.field: array.tolist()})
        else:
            sys.stdout.writelines(lines(count - 1, array))

    status = cases.show_answers(answers(), options, show)
    if output.is_file(options.output) and (arrays or not status):
        with atomic_file(options.output) as file:
            if options.output.lower().endswith(".npy"):
                np.save(file, form.join(arrays, count) if is_corpus else arrays[0])
            else:
                texts = itertools.chain.from_iterable(itertools.starmap(lines, arrays.items()))
                file.writelines(text.encode() for text in texts)
    return status


def _lines(columns: Sequence[Array], size: int) -> Iterator[str]:
    step, line = max(1, ROWS_AT_A_TIME // max(len(columns), 1)), "\t".join(["%r"] * len(columns)) + "\n"
    for start in range(0, size, step):
        rows = zip(*(column[start : start + step].tolist() for column in columns))
        yield line * min(step, size - start) % tuple(itertools.chain.from_iterable(rows))
