"""Stream the inputs in a corpus file: plain lines, JSON Lines or FASTA.

Blank lines are skipped in every format, so the empty list is written `[]`. A record that cannot be read is given as
its error, in its place, so that the others can still run.
"""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from perplc_runtime.inputs.encoder import InputEncoder
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import FilePath, file_name, parse_json, read_lines

FORMATS = ("lines", "jsonl", "fasta")
SUFFIXES = {".txt": "lines", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"} | dict.fromkeys(
    (".fasta", ".fa", ".fas", ".fna", ".ffn", ".faa", ".frn"), "fasta"
)

Lines = Iterator[tuple[int, str]]


class Record(NamedTuple):
    """`value` is what a call takes, or a `DataError`. `text` is for showing, and `name` a FASTA record's identifier."""

    place: str
    text: str
    value: Any
    name: str = ""


class Reading(NamedTuple):
    """How text becomes a list: `chars` splits it into characters, and `unknown` stands for words that are not known."""

    format: str | None = None
    chars: bool = False
    unknown: str | None = None


def read_corpus(path: FilePath, encoder: InputEncoder, reading: Reading) -> Iterator[Record]:
    """The format is the one asked for, else the one that the suffix names, else the one that the first line shows."""
    file = file_name(path)
    lines = ((number, line.strip()) for number, line in enumerate(read_lines(path), 1) if line.strip())
    if (first := next(lines, None)) is None:
        return
    suffix = os.path.splitext(file.lower().removesuffix(".gz"))[1]
    chosen = reading.format or SUFFIXES.get(suffix) or _sniffed_format(first[1], encoder)
    if chosen == "lines" and not reading.format and _sniffed_format(first[1], encoder) == "fasta":
        chosen = "fasta"
    if chosen == "fasta":
        yield from _fasta_records(itertools.chain([first], lines), file, encoder, reading)
        return
    for number, line in itertools.chain([first], lines):
        try:
            value = _json_value(line, encoder, reading) if chosen == "jsonl" else text_value(line, encoder, reading)
        except DataError as error:
            value = error
        yield Record(f"{file}:{number}", line, value)


def text_value(text: str, encoder: InputEncoder, reading: Reading) -> Any:
    if reading.chars and encoder.symbols is not None and text != "[]":
        # White space only lays out a sequence, unless the model has it as a symbol.
        chars = [char for char in text if not char.isspace() or char in encoder.symbols.index]
        return encoder.from_words(chars, reading.unknown)
    return encoder.from_text(text, reading.unknown)


def _sniffed_format(line: str, encoder: InputEncoder) -> str:
    if encoder.symbols is not None and any(word in encoder.symbols.index for word in (line.split()[0], line[0])):
        return "lines"
    if line.startswith(">"):
        return "fasta"
    return "jsonl" if re.match(r'\{\s*"', line) else "lines"


def _json_value(line: str, encoder: InputEncoder, reading: Reading) -> Any:
    try:
        value = parse_json(line, "")
    except DataError as error:
        raise DataError(f"{str(error).split(': ', 1)[1]} (in JSON Lines each line is a whole value)") from None
    if isinstance(value, dict):
        if encoder.name not in value:
            raise DataError(f'the object has no key "{encoder.name}"')
        value = value[encoder.name]
    if isinstance(value, str):
        return text_value(value, encoder, reading)
    return encoder.from_words(value, reading.unknown) if isinstance(value, list) else value


def _fasta_records(lines: Lines, file: str, encoder: InputEncoder, reading: Reading) -> Iterator[Record]:
    if encoder.symbols is None:
        raise DataError(f"{file} is FASTA, but the input `{encoder.name}` is not a list of symbols")
    header: tuple[int, str] | None = None
    parts: list[str] = []
    for number, line in itertools.chain(lines, [(0, ">")]):
        if line.startswith(">"):
            if header:
                name = (header[1].split() or [""])[0]
                yield Record(f"{file}:{header[0]}", name, _residues("".join(parts), encoder, reading), name)
            header, parts = (number, line[1:]), []
        elif not line.startswith(";"):
            if header is None:
                raise DataError(f"{file}:{number}: a FASTA file starts with a line such as `>name`")
            parts += line.split()


def _residues(sequence: str, encoder: InputEncoder, reading: Reading) -> Any:
    """Lower case marks masked stretches in FASTA, so a letter that the model lacks is tried in the other case."""
    symbols = encoder.symbols
    assert symbols is not None
    indices = {}
    for char in set(sequence):
        found = [symbols.get(spelling) for spelling in (char, char.swapcase(), reading.unknown)]
        indices[char] = next((index for index in found if index is not None), -1)
    array = np.fromiter(map(indices.__getitem__, sequence), np.int32, len(sequence))
    for place in np.flatnonzero(array < 0)[:1]:
        try:
            symbols.find(sequence[place])
        except DataError as error:
            return DataError(f"letter {place + 1}: {error}")
    return array
