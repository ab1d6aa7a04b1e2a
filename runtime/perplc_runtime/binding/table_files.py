"""Read a parameter's table from whatever `bind` was given: an array, a mapping, a file, or a value of weight 1.

A `.npy` or `.json` file is told by its content; any other file is rows of text (see `delimited`).
"""

from __future__ import annotations

import io
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from perplc_ir.domains import UNIT, Datatypes
from perplc_ir.interface import Parameter
from perplc_runtime.binding import delimited
from perplc_runtime.binding.tables import GivenTable, Rows, dense_table, mapping_table, sparse_table
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import (
    STDIN,
    FilePath,
    compose,
    decode_text,
    file_name,
    parse_json,
    read_bytes,
    read_lines,
)
from perplc_runtime.values.names import quote

SUFFIXES = (".npy", ".json", ".tsv", ".csv", ".txt", ".gz")


def given_table(parameter: Parameter, datatypes: Datatypes, given: Any) -> GivenTable:
    if isinstance(given, Rows):
        return given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and is_file_name(given)):
        return read_table(parameter, datatypes, given)
    if isinstance(given, str):
        return _from_text(parameter, datatypes, compose(given.strip()))
    if hasattr(given, "stack") and hasattr(given, "columns"):
        given = given.stack()  # A data frame, whose labels must not be lost.
    if isinstance(given, Mapping) or hasattr(given, "items"):
        return mapping_table(parameter, datatypes, given.items())
    return dense_table(parameter, given)


def is_file_name(text: str) -> bool:
    """Whether a text names a file, or is evidently meant to."""
    return text == STDIN or text.lower().endswith(SUFFIXES) or (os.path.exists(text) and not os.path.isdir(text))


def read_table(parameter: Parameter, datatypes: Datatypes, path: FilePath) -> GivenTable:
    name, data = file_name(path), read_bytes(path)
    if data.startswith(b"\x93NUMPY") or name.lower().endswith(".npy"):
        return _dense_from_file(parameter, read_array(data, name), name)
    text = decode_text(data, name)
    if name.lower().endswith(".json") or text.lstrip().startswith(("[", "{")) > name.lower().endswith((".tsv", ".csv")):
        return _from_json(parameter, datatypes, text, name)
    return sparse_table(parameter, datatypes, delimited.read_rows(parameter, datatypes, text.split("\n"), name), name)


def read_array(data: bytes, name: str) -> Any:
    """A `.npy` file, as a view of its bytes: never unpickled, and never larger than the file whatever it claims."""
    stream, npy = io.BytesIO(data), np.lib.format
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(stream)
        if dtype.kind not in "biuf":
            raise ValueError(f"it holds {dtype}")
        return np.ndarray(shape, dtype, data, stream.tell(), order="F" if fortran_order else "C")
    except Exception as error:  # NumPy's parser of headers fails in many ways.
        raise DataError(f"{name} is not a whole .npy file of numbers: {error}") from None


def read_names(path: FilePath) -> list[str]:
    """The names of an open type: a JSON list, or one on each line."""
    name, lines = file_name(path), list(read_lines(path))
    if name.lower().endswith(".json"):
        names = parse_json("\n".join(lines), name)
        if not isinstance(names, list):
            raise DataError(f"{name} must hold a list of names")
        return names
    first_lines: dict[str, int] = {}
    for number, line in enumerate(lines, 1):
        if line.strip() and (first := first_lines.setdefault(delimited.read_name(line.strip()), number)) != number:
            raise DataError(f"{name}:{number}: {quote(line.strip())} is also on line {first}")
    return list(first_lines)


def _dense_from_file(parameter: Parameter, given: Any, name: str) -> GivenTable:
    try:
        return dense_table(parameter, given)
    except DataError as error:
        raise DataError(f"{name}: {error}") from None


def _from_text(parameter: Parameter, datatypes: Datatypes, text: str) -> GivenTable:
    name = f"the text for `{parameter.name}`"
    if text.startswith(("[", "{")):
        return _from_json(parameter, datatypes, text, name)
    if parameter.domains == (UNIT,) and (weight := delimited.parse_weight(text)) is not None:
        return dense_table(parameter, weight)
    if len(parameter.domains) > 1 or (os.sep in text and not text.endswith('"')):
        return read_table(parameter, datatypes, text)
    try:
        return mapping_table(parameter, datatypes, [(delimited.cell_reader(parameter.domains[0], datatypes)(text), 1)])
    except DataError as error:
        raise DataError(f"{quote(text)} is neither a file nor a value for `{parameter.name}`: {error}") from None


class _Pairs(list[tuple[str, Any]]):
    """A JSON object, with any repeated keys."""


def _from_json(parameter: Parameter, datatypes: Datatypes, text: str, name: str) -> GivenTable:
    """Nested lists are a dense table. Nested objects, with values as text for keys, are a sparse one."""

    def number(digits: str) -> float:
        return delimited.parse_weight(digits) or 0.0

    readers = [delimited.cell_reader(domain, datatypes) for domain in parameter.domains]

    def entries(part: Any, key: tuple[Any, ...]) -> Iterator[tuple[Any, Any]]:
        if len(key) == len(readers):
            yield key if len(key) > 1 else key[0], np.inf if part == "inf" else part
        elif not isinstance(part, _Pairs):
            raise DataError(f"the objects for `{parameter.name}` must be nested {len(readers)} deep")
        else:
            for cell, inner in part:
                yield from entries(inner, (*key, readers[len(key)](cell)))

    try:
        content = parse_json(text, name, object_pairs_hook=_Pairs, parse_float=number)
        if isinstance(content, _Pairs):
            return mapping_table(parameter, datatypes, entries(content, ()))
        return dense_table(parameter, content)
    except DataError as error:
        raise DataError(str(error) if str(error).startswith(name) else f"{name}: {error}") from None
