"""Stream the records of corpus files: plain lines, JSON Lines, FASTA, FASTQ, or the rows of a `.npy` array.

A record is the value of an input, or a table that comes with a call. One that cannot be read is given as its error, in
its place, so that the others can still run. A blank line is no record, so the empty list is written `[]`.
"""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc_runtime.inputs.encoder import InputEncoder
from perplc_runtime.inputs.row_tables import table_array
from perplc_runtime.inputs.sequences import Lines, fasta_records, fastq_records
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import FilePath, file_name, parse_json, read_bytes, read_lines
from perplc_runtime.values.logs import Log

FORMATS = ("lines", "jsonl", "fasta", "fastq", "npy")
SUFFIXES = {
    ".txt": "lines",
    ".npy": "npy",
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl"),
    **dict.fromkeys((".fasta", ".fa", ".fas", ".fna", ".ffn", ".faa", ".frn"), "fasta"),
    **dict.fromkeys((".fastq", ".fq"), "fastq"),
}
BLANK = DataError("this line is blank, but the other corpora have a record here; the empty list is written []")
"""The value of a blank line, which matters only beside another corpus."""

JSON_WORDS = {None: math.nan, "inf": math.inf, "-inf": -math.inf}


class Record(NamedTuple):
    """`value` is what a call takes, or a `DataError`. `text` is for showing, and `name` a sequence's identifier."""

    place: str
    text: str
    value: Any
    name: str = ""


class Reading(NamedTuple):
    """How text becomes a list: `chars` splits it into characters, and `unknown` stands for words that are not known."""

    format: str | None = None
    chars: bool = False
    unknown: str | None = None


class RowTables(NamedTuple):
    """A parameter that has a table in each record."""

    name: str
    is_log: bool = False


Target = InputEncoder | RowTables


def read_corpus(path: FilePath, target: Target, reading: Reading) -> Iterator[Record]:
    """The records of one corpus."""
    return (record for record in records_and_blanks(path, target, reading) if record.value is not BLANK)


def line_records(path: FilePath) -> Iterator[Record]:
    """Each line of a file as a record whose value is its text."""
    for number, line in enumerate(map(str.strip, read_lines(path)), 1):
        yield Record(f"{file_name(path)}:{number}", line, line or BLANK)


def side_by_side(corpora: Sequence[Iterator[Record]], files: Sequence[str]) -> Iterator[tuple[Record, ...]]:
    """The records of several corpora that go together. A line is skipped only if it is blank in all of them."""
    count = 0
    for records in itertools.zip_longest(*corpora):
        if all(record is None or record.value is BLANK for record in records):
            continue
        for file, record in zip(files, records):
            if record is None:
                raise DataError(f"the corpora differ in length: {file} ends after {count:,} inputs")
        count += 1
        yield records


def records_and_blanks(path: FilePath, target: Target, reading: Reading) -> Iterator[Record]:
    """The format is the one asked for, else the one that the suffix names, else the one that the first line shows."""
    file = file_name(path)
    by_suffix = SUFFIXES.get(os.path.splitext(file.lower().removesuffix(".gz"))[1])
    if "npy" in (reading.format, by_suffix):
        yield from _array_records(path, target)
        return
    lines: Lines = ((number, line.strip()) for number, line in enumerate(read_lines(path), 1))
    start, first = next(((number, line) for number, line in lines if line), (0, ""))
    if not first:
        return
    lines = itertools.chain(((number, "") for number in range(1, start)), [(start, first)], lines)
    chosen = reading.format or _format(by_suffix, first, target)
    if chosen in ("fasta", "fastq"):
        yield from _sequence_records((each for each in lines if each[1]), file, chosen, target, reading)
        return
    for number, line in lines:
        try:
            value = _line_value(line, chosen == "jsonl", target, reading) if line else BLANK
        except DataError as error:
            value = error
        yield Record(f"{file}:{number}", line, value)


def text_value(text: str, encoder: InputEncoder, reading: Reading) -> Any:
    if reading.chars and encoder.symbols is not None and text != "[]":
        return encoder.letters(text, reading.unknown)
    return encoder.from_text(text, reading.unknown)


def _format(by_suffix: str | None, line: str, target: Target) -> str:
    if isinstance(target, RowTables):
        return by_suffix or "jsonl"
    if by_suffix not in (None, "lines"):
        return by_suffix
    if target.symbols is not None and any(word in target.symbols.index for word in (line.split()[0], line[0])):
        return "lines"
    if line.startswith(">"):
        return "fasta"
    if line.startswith("@") and target.reader is not None and target.reader.is_alphabet:
        return "fastq"
    return by_suffix or ("jsonl" if re.match(r'\{\s*"', line) else "lines")


def _line_value(line: str, is_json: bool, target: Target, reading: Reading) -> Any:
    if isinstance(target, RowTables):
        return _json_table(line, target)
    if not is_json:
        return text_value(line, target, reading)
    value = _json_field(line, target.name)
    if isinstance(value, str):
        return text_value(value, target, reading)
    return target.from_words(value, reading.unknown) if isinstance(value, list) else value


def _json_field(line: str, name: str, **options: Any) -> Any:
    try:
        value = parse_json(line, "", **options)
    except DataError as error:
        raise DataError(f"{str(error).split(': ', 1)[-1]} (in JSON Lines each line is a whole value)") from None
    if not isinstance(value, dict):
        return value
    if name not in value:
        raise DataError(f'the object has no key "{name}"')
    return value[name]


def _json_table(line: str, target: RowTables) -> Any:
    """Nested lists of numbers. JSON has no infinity and no NaN, so they may be "inf", "-inf" and null."""
    from perplc_runtime.binding.delimited import parse_wide_weight

    may_be_wide = re.search(r"[eE][+-]?[0-9]{3}|[0-9]{200}", line)
    value = _json_field(line, target.name, parse_float=parse_wide_weight if may_be_wide else None)
    if "null" in line or 'inf"' in line:
        value = _with_numbers(value)
    array = table_array(target.name, value, target.is_log)
    return Log(array) if target.is_log else array


def _with_numbers(part: Any, depth: int = 0) -> Any:
    if isinstance(part, list) and depth < 64:
        return [_with_numbers(each, depth + 1) for each in part]
    return JSON_WORDS.get(part, part) if isinstance(part, str | None) else part


def _array_records(path: FilePath, target: Target) -> Iterator[Record]:
    """A record for each index of the first axis: a table, a number, or a list of indices."""
    from perplc_runtime.binding.table_files import read_array

    file = file_name(path)
    array = read_array(read_bytes(path), file)
    if not array.ndim:
        raise DataError(f"{file} holds one number, but a corpus needs a first axis with an entry for each record")
    for row in range(len(array)):
        if isinstance(target, RowTables):
            yield Record(f"{file}[{row}]", "", Log(array[row, ...]) if target.is_log else array[row, ...])
        else:
            value = array[row] if array.ndim > 1 else array[row].item()
            yield Record(f"{file}[{row}]", "" if array.ndim > 1 else str(value), value)


def _sequence_records(lines: Lines, file: str, kind: str, target: Target, reading: Reading) -> Iterator[Record]:
    if isinstance(target, RowTables) or target.symbols is None:
        raise DataError(f"{file} is {kind.upper()}, but `{target.name}` is not a list of symbols")
    for record in (fasta_records if kind == "fasta" else fastq_records)(lines, file):
        try:
            value: np.ndarray[Any, Any] | DataError = target.letters(record.letters, reading.unknown)
        except DataError as error:
            value = error
        yield Record(f"{file}:{record.line}", record.name, value, record.name)
