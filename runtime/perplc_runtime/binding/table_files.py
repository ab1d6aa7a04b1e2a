"""Read a parameter's table from a file, or from the text of a value that has weight 1.

A `.npy`, `.xlsx` or `.json` file is told by its content; any other file is rows of text (see `delimited`). With
`is_log` the numbers are logarithms.
"""

from __future__ import annotations

import io
import math
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from perplc_ir.domains import UNIT, Datatypes
from perplc_ir.interface import Parameter
from perplc_runtime.binding import delimited
from perplc_runtime.binding.key_columns import KeyColumns, spellings
from perplc_runtime.binding.tables import GivenTable, Rows, dense_table, mapping_table
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import (
    STDIN,
    FilePath,
    checked_path,
    compose,
    decode_text,
    file_name,
    parse_json,
    read_bytes,
    read_lines,
)
from perplc_runtime.values.names import quote

SUFFIXES = (".npy", ".json", ".tsv", ".csv", ".txt", ".gz", ".xlsx")
OTHER_FORMATS = {
    ".xls": "an Excel 97 workbook",
    ".ods": "an OpenDocument spreadsheet",
    ".numbers": "a Numbers spreadsheet",
    ".npz": "an archive of arrays",
    ".parquet": "a Parquet file",
    ".pkl": "a pickle",
}


def written_table(parameter: Parameter, datatypes: Datatypes, given: FilePath, is_log: bool) -> GivenTable:
    if isinstance(given, str) and not is_file_name(given):
        return _from_text(parameter, datatypes, compose(given.strip()), is_log)
    return read_table(parameter, datatypes, given, is_log)


def is_file_name(text: str) -> bool:
    """Whether a text names a file, or is evidently meant to."""
    is_named = text == STDIN or split_sheet(text)[0].lower().endswith(SUFFIXES)
    return is_named or (os.path.exists(text) and not os.path.isdir(text))


def split_sheet(path: str) -> tuple[str, str | None]:
    """The file and the sheet in `book.xlsx#sheet`."""
    found = re.fullmatch(r"(?is)(.*\.xlsx)#(.+)", path)
    return (found[1], found[2]) if found and not os.path.exists(path) else (path, None)


def read_table(parameter: Parameter, datatypes: Datatypes, path: FilePath, is_log: bool = False) -> GivenTable:
    path, title = split_sheet(checked_path(path))
    name, data = file_name(path), read_bytes(path)
    suffix = os.path.splitext(name.lower().removesuffix(".gz"))[1]
    if data.startswith(b"\x93NUMPY") or name.lower().endswith(".npy"):
        return _dense_from_file(parameter, read_array(data, name), name, is_log)
    if suffix in OTHER_FORMATS and b"\0" in data[:512]:
        raise DataError(f"{name} is {OTHER_FORMATS[suffix]}, which cannot be read: save it as .xlsx, .csv or .npy")
    if data.startswith(b"PK\x03\x04") or suffix == ".xlsx":
        from perplc_runtime.binding.workbooks import read_sheet

        return _from_sheet(parameter, datatypes, read_sheet(data, name, title, parameter.name), is_log)
    text = decode_text(data, name)
    if suffix == ".json" or (text.lstrip().startswith(("[", "{")) and suffix not in (".tsv", ".csv")):
        return _from_json(parameter, datatypes, text, name, is_log)
    return _from_sheet(parameter, datatypes, delimited.split_text(text, name, len(parameter.domains) + 1), is_log)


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


def _dense_from_file(parameter: Parameter, array: Any, name: str, is_log: bool) -> GivenTable:
    try:
        return dense_table(parameter, array, is_log=is_log)
    except DataError as error:
        raise DataError(f"{name}: {error}") from None


def _from_sheet(parameter: Parameter, datatypes: Datatypes, sheet: delimited.Sheet, is_log: bool) -> GivenTable:
    from perplc_runtime.binding.sheets import sheet_table

    table = sheet_table(parameter, datatypes, sheet, is_log)
    return table if isinstance(table, Rows) else _dense_from_file(parameter, table, sheet.file, is_log)


def _from_text(parameter: Parameter, datatypes: Datatypes, text: str, is_log: bool) -> GivenTable:
    name = f"the text for `{parameter.name}`"
    if text.startswith(("[", "{")):
        return _from_json(parameter, datatypes, text, name, is_log)
    if parameter.domains == (UNIT,) and (weight := delimited.parse_wide_weight(text)) is not None:
        return dense_table(parameter, weight, is_log=is_log)
    if len(parameter.domains) > 1 or (os.sep in text and not text.endswith('"')):
        return read_table(parameter, datatypes, text, is_log)
    try:
        value = delimited.cell_reader(parameter.domains[0], datatypes)(text)
        return mapping_table(parameter, datatypes, [(value, 0 if is_log else 1)], is_log=is_log)
    except DataError as error:
        raise DataError(f"{quote(text)} is neither a file nor a value for `{parameter.name}`: {error}") from None


class _Pairs(list[tuple[str, Any]]):
    """A JSON object, with any repeated keys."""


def _from_json(parameter: Parameter, datatypes: Datatypes, text: str, name: str, is_log: bool) -> GivenTable:
    """Nested lists are a dense table. Nested objects, with values as text for keys, are a sparse one."""
    try:
        content = parse_json(text, name, object_pairs_hook=_Pairs, parse_float=delimited.parse_wide_weight)
        if isinstance(content, _Pairs):
            entries = _json_entries(content, _json_columns(parameter, datatypes, content))
            return mapping_table(parameter, datatypes, entries, is_log=is_log)
        return dense_table(parameter, content, is_log=is_log)
    except DataError as error:
        raise DataError(str(error) if str(error).startswith(name) else f"{name}: {error}") from None


def _json_columns(parameter: Parameter, datatypes: Datatypes, part: Any) -> KeyColumns:
    """The keys that the first entry's depth shows."""
    depth, forms = 0, spellings(parameter, datatypes)
    while isinstance(part, _Pairs) and part:
        depth, part = depth + 1, part[0][1]
    return next((keys for keys in forms if len(keys) == depth and not isinstance(part, _Pairs)), forms[0])


def _json_entries(content: _Pairs, keys: KeyColumns) -> Iterator[tuple[Any, Any]]:
    readers = keys.readers(None)

    def entries(part: Any, values: tuple[Any, ...]) -> Iterator[tuple[Any, Any]]:
        if len(values) == len(readers):
            yield keys.mapping_key(values), math.inf if part == "inf" else -math.inf if part == "-inf" else part
        elif not isinstance(part, _Pairs):
            raise DataError(f"the objects for `{keys.parameter.name}` must be nested {len(readers)} deep")
        else:
            for cell, inner in part:
                yield from entries(inner, (*values, readers[len(values)](cell)))

    return entries(content, ())
