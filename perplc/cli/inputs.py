"""Read the inputs on a command line as a stream of cases, each a call to make.

`--input` gives one value. Each `--corpus` gives many values of an input, or many tables for a parameter, and several
corpora go together line by line. A line that cannot be read has its error in its place, and the rest still run.
`--lattice` gives one value or a corpus.
"""

from __future__ import annotations

import argparse
import itertools
import os
import select
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from perplc.cli import terminal
from perplc.cli.flags import LatticePath, once_each
from perplc.cli.main import UsageError
from perplc.engine.encoding import make_encoder
from perplc.engine.model import Model
from perplc_runtime.binding.bindings import MissingExtern
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.corpus import (
    Reading,
    Record,
    RowTables,
    line_records,
    records_and_blanks,
    side_by_side,
    text_value,
)
from perplc_runtime.inputs.encoder import Encoder, InputEncoder
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.support.text import STDIN, compose, file_name
from perplc_runtime.values.logs import unwrapped

CHUNK_CASES = 512
CHUNK_NODES = 1 << 20


class Case(NamedTuple):
    """One call: its values by name, and those encoded or else why they cannot be. `place` is "" outside a corpus.

    `call` is encoded for `model`, which depends on the tables that come with the call. `beside` is its line of a file
    that is read along with the corpora.
    """

    place: str
    text: str
    name: str
    values: dict[str, Any]
    call: Encoded | PerplError
    model: Model | None = None
    beside: Record | None = None


def checking_encoder(model: Model) -> Encoder:
    """One that only checks a call, and so needs nothing to be computed from the tables."""
    return model.cached("checking encoder", lambda: make_encoder(model.program, model.plan, model.resolved))


def read_cases(
    options: argparse.Namespace,
    model: Model,
    encoder_of: Callable[[Model], Encoder] = checking_encoder,
    beside: str | None = None,
) -> Iterator[Case]:
    once_each(options.input + options.corpus)
    texts, paths = dict(options.input), dict(options.corpus)
    for name in (name for name, path in paths.items() if not path):
        raise UsageError(f"--corpus {name}= needs a file's name")
    if list(paths.values()).count(STDIN) > 1:
        raise UsageError("only one file can be standard input")
    reading = Reading(options.corpus_format, options.chars, options.unknown)
    lattices = {name: path for name, path in (texts | paths).items() if isinstance(path, LatticePath)}
    for name in lattices.keys() & model.table_names:
        raise UsageError(f"`{name}` is a table, and --lattice is for an input")
    corpora = {
        name: records_and_blanks(path, RowTables(name, name in options.log), reading)
        for name, path in paths.items()
        if name in model.table_names
    }
    typed = _with_first_tables(model, corpora)
    if typed is None:
        # No record has good tables, so there is nothing to run, and the open types may not be known.
        paths, fixed, inputs = {name: paths[name] for name in corpora}, {}, {}
    else:
        inputs = _text_readers(typed, encoder_of(typed), [*texts, *paths, *typed.uncertain_inputs], reading)
        fixed = {name: _fixed_value(texts[name], inputs[name], reading) for name in texts if name not in lattices}
        if lattices:
            from perplc.cli.lattices import lattice_records, read_lattice

            fixed |= {name: read_lattice(path, options) for name, path in lattices.items() if name in texts}
            corpora |= {name: lattice_records(path, options) for name, path in lattices.items() if name in paths}
        corpora |= {name: records_and_blanks(paths[name], inputs[name], reading) for name in paths.keys() - corpora}
    coded = {name: each.encoder for name, each in typed.ambiguities.items()} if typed else {}

    def encoded(values: dict[str, Any]) -> tuple[Encoded, Model]:
        values |= {name: _with_codes(values[name], coded[name]) for name in coded.keys() & values}
        own, given = model.for_call(dict(values))
        return encoder_of(own)(given), own

    if not options.corpus:
        yield Case("", "", "", fixed, *encoded(fixed))
        return
    for records in _rows(paths, corpora, beside):
        values = fixed | {name: record.value for name, record in zip(paths, records)}
        text = " | ".join(dict.fromkeys(record.text for record in records[: len(paths)] if record.text))
        name = next((record.name for record in records if record.name), "")
        place, extra = records[0].place, records[-1] if beside else None
        try:
            for record in (record for record in records if isinstance(record.value, DataError)):
                raise DataError(f"{record.place}: {record.value}")
            case = Case(place, text, name, values, *_located(encoded, values, place), extra)
        except PerplError as error:
            case = Case(place, text, name, values, error, None, extra)
        yield case


def _located(
    encoded: Callable[[dict[str, Any]], tuple[Encoded, Model]], values: dict[str, Any], place: str
) -> tuple[Encoded, Model]:
    try:
        return encoded(values)
    except PerplError as error:
        raise DataError(f"{place}: {error}") from None


def _with_first_tables(model: Model, corpora: dict[str, Iterator[Record]]) -> Model | None:
    """The model for the first good table of each corpus, whose shape may give the size of an open type.

    The records that it reads are put back. It is None if some corpus has no good table.
    """
    shapes = {}
    for name, records in corpora.items():
        seen = []
        for record in records:
            seen.append(record)
            if not isinstance(record.value, DataError):
                shape = unwrapped(record.value)[0].shape
                try:
                    model.for_rows({name: shape}, ())
                except DataError as error:
                    seen[-1] = record._replace(value=error)
                else:
                    shapes[name] = shape
                    break
        corpora[name] = itertools.chain(seen, records)
    if len(shapes) < len(corpora):
        return None
    typed = model.for_rows(shapes, ()) if shapes else model
    try:
        typed.resolved.require_all()
    except MissingExtern as error:
        raise MissingExtern(f"{error}; add --type NAME=FILE") from None
    return typed


def _text_readers(model: Model, encoder: Encoder, given: list[str], reading: Reading) -> dict[str, InputEncoder]:
    """An encoder for each input, which knows the ambiguous codes too. All that is needed must be `given`."""
    missing = sorted(encoder.needed.difference(given))
    try:
        encoder.check_names(given)
    except DataError as error:
        hints = [f"; add --input {name}=TEXT or --corpus {name}=FILE" for name in missing]
        hints = [
            f"; give `{name}` with --param" for name in model.table_names.intersection(given) - encoder.names
        ] + hints
        raise DataError(f"{error}{hints[0] if hints else ''}") from None
    inputs = {each.name: each for each in encoder.inputs if each.name in encoder.names}
    _check_reading(reading, list(inputs.values()))
    return inputs | {name: each.encoder for name, each in model.ambiguities.items()}


def _check_reading(reading: Reading, inputs: list[InputEncoder]) -> None:
    vocabularies = [each.symbols for each in inputs if each.symbols is not None]
    if (reading.chars or reading.unknown is not None) and not vocabularies:
        raise UsageError("--chars and --unknown are for an input that is a list of symbols")
    if reading.unknown is not None and all(symbols.get(reading.unknown) is None for symbols in vocabularies):
        try:
            vocabularies[0].find(reading.unknown)
        except DataError as error:
            raise DataError(f"--unknown must be a word that the model has: {error}") from None


def _fixed_value(text: str, encoder: InputEncoder, reading: Reading) -> Any:
    name, text = encoder.name, compose(text)
    try:
        value = text_value(text, encoder, reading)
        encoder.encode(value)
    except DataError as error:
        symbols = encoder.symbols
        is_spelled = symbols is not None and all(symbols.get(char) is not None for char in "".join(text.split()))
        hint = "; --chars splits it into characters" * is_spelled
        hint = hint or f"; --corpus {name}={text} reads that file" * os.path.isfile(text)
        raise DataError(f"in the input `{name}`: {error}{hint}") from None
    return value


def _with_codes(value: Any, encoder: InputEncoder) -> Any:
    """An array of indices cannot say which of its elements are ambiguous codes, so it becomes one of names."""
    if isinstance(value, np.ndarray) and encoder.symbols is not None:
        return np.array(encoder.symbols.names)[encoder.indices(value)]
    return value


def _rows(
    paths: dict[str, str], corpora: dict[str, Iterator[Record]], beside: str | None
) -> Iterator[tuple[Record, ...]]:
    files, streams = list(map(file_name, paths.values())), [corpora[name] for name in paths]
    rows = side_by_side([*streams, line_records(beside)], [*files, file_name(beside)]) if beside else None
    is_empty = True
    for records in rows or side_by_side(streams, files):
        is_empty = False
        yield records
    if is_empty:
        terminal.warn(f"{' and '.join(dict.fromkeys(files))}: the corpus is empty")


def chunks(cases: Iterator[Case], options: argparse.Namespace) -> Iterator[list[Case]]:
    """Enough cases at a time to keep the cores busy, but never waiting for a pipe while holding unanswered ones."""
    from_stdin = any(path == STDIN for _, path in options.corpus)
    chunk: list[Case] = []
    nodes = 0
    try:
        for case in cases:
            chunk.append(case)
            if isinstance(case.call, Encoded):
                nodes += sum(map(len, case.call.columns)) + sum(table.values.size for table in case.call.tables)
            if len(chunk) >= CHUNK_CASES or nodes >= CHUNK_NODES or (from_stdin and not _stdin_is_ready()):
                yield chunk
                chunk, nodes = [], 0
    except PerplError:
        yield chunk  # The lines before a damaged one are good.
        raise
    yield chunk


def _stdin_is_ready() -> bool:
    try:
        return bool(select.select([sys.stdin], [], [], 0)[0])
    except (OSError, ValueError):
        return False


def count_cases(options: argparse.Namespace) -> int | None:
    """Roughly how many cases there are, for a progress bar, where that is quick to learn."""
    path = options.corpus[0][1] if options.corpus and sys.stderr.isatty() else ""
    if not os.path.isfile(path) or os.path.getsize(path) > 1 << 26 or path.lower().endswith((".gz", ".npy")):
        return None
    with open(path, "rb") as file:
        starts = [line[:1] for line in file if line.strip(b" \t\r\n\0")]
    if starts[:1] == [b"@"] and starts[2:3] == [b"+"]:
        return len(starts) // 4
    return starts.count(b">") if starts[:1] == [b">"] else len(starts)
