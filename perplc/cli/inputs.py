"""Read the inputs on a command line as a stream of cases, each a call to make.

`--input` gives one value. Each `--corpus` gives many, and several corpora go together line by line. A line that cannot
be read has its error in its place, and the rest still run.
"""

from __future__ import annotations

import argparse
import itertools
import os
import select
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from perplc.cli import terminal
from perplc.cli.flags import once_each
from perplc.cli.main import UsageError
from perplc.engine.encoding import make_encoder
from perplc.engine.model import Model
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.corpus import Reading, Record, read_corpus, text_value
from perplc_runtime.inputs.encoder import Encoder, InputEncoder
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.support.text import STDIN, compose, file_name

CHUNK_CASES = 512
CHUNK_NODES = 1 << 20


class Case(NamedTuple):
    """One call: its values by input, and those encoded or else why they cannot be. `place` is "" outside a corpus."""

    place: str
    text: str
    name: str
    values: dict[str, Any]
    call: Encoded | PerplError


def read_cases(options: argparse.Namespace, model: Model, encoder: Encoder | None = None) -> Iterator[Case]:
    """The calls, encoded for the model's own plan unless the encoder of another is given."""
    encoder = encoder or make_encoder(model.program, model.plan, model.resolved)
    once_each(options.input + options.corpus)
    texts, paths = dict(options.input), dict(options.corpus)
    for name in (name for name, path in paths.items() if not path):
        raise UsageError(f"--corpus {name}= needs a file's name")
    if missing := sorted(encoder.needed - texts.keys() - paths.keys()):
        try:
            encoder.check_names([*texts, *paths])
        except DataError as error:
            raise DataError(f"{error}; add --input {missing[0]}=TEXT or --corpus {missing[0]}=FILE") from None
    encoder.check_names([*texts, *paths])
    inputs = {each.name: each for each in encoder.inputs if each.name in encoder.names}
    reading = Reading(options.corpus_format, options.chars, options.unknown)
    _check_reading(reading, list(inputs.values()))
    fixed = {name: _fixed_value(compose(text), inputs[name], reading) for name, text in texts.items()}
    if not paths:
        yield Case("", "", "", fixed, encoder(fixed))
        return
    for records in _rows(paths, inputs, reading):
        values = fixed | {name: record.value for name, record in zip(paths, records)}
        text = " | ".join(dict.fromkeys(record.text for record in records))
        yield Case(records[0].place, text, records[0].name, values, _encoded(values, records, encoder))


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
    try:
        value = text_value(text, encoder, reading)
        encoder.encode(value)
    except DataError as error:
        symbols = encoder.symbols
        is_spelled = symbols is not None and all(symbols.get(char) is not None for char in "".join(text.split()))
        hint = "; --chars splits it into characters" * is_spelled
        hint = hint or f"; --corpus {encoder.name}={text} reads that file" * os.path.isfile(text)
        raise DataError(f"in the input `{encoder.name}`: {error}{hint}") from None
    return value


def _rows(paths: dict[str, str], inputs: dict[str, InputEncoder], reading: Reading) -> Iterator[tuple[Record, ...]]:
    if list(paths.values()).count(STDIN) > 1:
        raise UsageError("only one file can be standard input")
    corpora = [read_corpus(path, inputs[name], reading) for name, path in paths.items()]
    count = -1
    for count, records in enumerate(itertools.zip_longest(*corpora)):
        for path, record in zip(paths.values(), records):
            if record is None:
                raise DataError(f"the corpora differ in length: {file_name(path)} ends after {count:,} inputs")
        yield records
    if count < 0:
        terminal.warn(f"{' and '.join(map(file_name, paths.values()))}: the corpus is empty")


def _encoded(values: dict[str, Any], records: tuple[Record, ...], encoder: Encoder) -> Encoded | PerplError:
    for record in records:
        if isinstance(record.value, DataError):
            return DataError(f"{record.place}: {record.value}")
    try:
        return encoder(values)
    except PerplError as error:
        return type(error)(f"{records[0].place}: {error}")


def chunks(cases: Iterator[Case], options: argparse.Namespace) -> Iterator[list[Case]]:
    """Enough cases at a time to keep the cores busy, but never waiting for a pipe while holding unanswered ones."""
    from_stdin = any(path == STDIN for _, path in options.corpus)
    chunk: list[Case] = []
    nodes = 0
    try:
        for case in cases:
            chunk.append(case)
            nodes += sum(case.call.lengths) if isinstance(case.call, Encoded) else 0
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
    if not os.path.isfile(path) or os.path.getsize(path) > 1 << 26 or path.endswith(".gz"):
        return None
    with open(path, "rb") as file:
        starts = [line[:1] for line in file if line.strip(b" \t\r\n\0")]
    return starts.count(b">") if starts[:1] == [b">"] else len(starts)
