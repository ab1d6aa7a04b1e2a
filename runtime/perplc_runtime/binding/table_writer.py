"""Write a table so that `bind` reads back the very same weights.

`.npy` and `.json` keep an array an array, and `.json` keeps a mapping as nested objects. `.tsv` and `.csv` have a
header and a row for each entry: all of a mapping's, and an array's nonzero ones. A cell never starts with a character
that would make a spreadsheet evaluate it, or loses its quotes to one: such a name is quoted and escaped.

A weight beyond the range of a double is written as a decimal. An array cannot hold one, and is then refused.
"""

from __future__ import annotations

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from perplc_ir.domains import Product, domain_values, variants
from perplc_ir.interface import Parameter
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.delimited import is_fin
from perplc_runtime.binding.tables import Rows, table_shape
from perplc_runtime.support.decimals import decimal_text
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.files import atomic_file, write_atomically
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.support.text import FilePath, checked_path
from perplc_runtime.values.notation import show_value
from perplc_runtime.values.placement import place
from perplc_runtime.weights.table import Floats, Table

SUFFIXES = (".tsv", ".csv", ".json", ".npy")

Entry = tuple[list[str], str]


def write_table(path: FilePath, resolved: Resolved, name: str) -> None:
    parameter = resolved.parameter(name)
    if name not in resolved.blocks:
        resolved.require_all()
    suffix = os.path.splitext(checked_path(path))[1].lower()
    if suffix == ".npy":
        array = _dense(parameter, resolved)
        with atomic_file(path) as file:
            np.save(file, array, allow_pickle=False)
    elif suffix == ".json":
        write_atomically(path, _json_text(parameter, resolved))
    elif suffix in SUFFIXES:
        write_atomically(path, table_text(resolved, name, "," if suffix == ".csv" else "\t"))
    else:
        raise DataError(f"cannot tell the format of {os.fspath(path)}: end its name with one of {', '.join(SUFFIXES)}")


def table_text(resolved: Resolved, name: str, separator: str = "\t") -> str:
    parameter = resolved.parameter(name)
    header = [*(f"argument {number}" for number in range(1, len(parameter.domains))), "result", "weight"]
    rows = [header, *([*map(_inert, cells), weight] for cells, weight in entries(parameter, resolved))]
    if separator == "\t":
        return "".join("\t".join(row) + "\n" for row in rows)
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue()


def entries(parameter: Parameter, resolved: Resolved) -> Iterator[Entry]:
    """Each entry's values and its weight, as text."""
    types, domains = resolved.types, parameter.domains
    parts = [block.normalized() for block in resolved.blocks[parameter.name]]
    mantissas = resolved.like_table(parameter.name, [mantissas for mantissas, _ in parts])
    exponents = resolved.like_table(parameter.name, [exponents.astype(float) for _, exponents in parts])
    if isinstance(mantissas, dict):
        for key, mantissa in mantissas.items():
            cells = [show_value(*cell, types) for cell in zip(key if len(domains) > 1 else [key], domains)]
            yield cells, decimal_text(mantissa, int(exponents[key]))
        return
    texts = [
        [
            show_value(types.from_node(node, axis), axis, types)
            for node in domain_values(axis, types.datatypes, types.sizes)
        ]
        for axis in domains
    ]
    mantissas, exponents = (array.reshape(list(map(len, texts))) for array in (mantissas, exponents))
    written = mantissas != 0
    if any(map(is_fin, domains)):
        written.flat[-1:] = True  # The last entry shows how long the axes are.
    for index, mantissa, exponent in zip(np.argwhere(written).tolist(), mantissas[written], exponents[written]):
        yield [axis[number] for axis, number in zip(texts, index)], decimal_text(mantissa, int(exponent))


def _inert(cell: str) -> str:
    return re.sub(r'^"([=+\-@ ])', lambda found: f'"\\u{ord(found[1]):04x}', cell)


def _dense(parameter: Parameter, resolved: Resolved) -> Floats:
    types, blocks = resolved.types, resolved.blocks[parameter.name]
    weights = [_doubles(block, parameter) for block in blocks]
    if not isinstance(resolved.bindings.tables[parameter.name], Rows):
        return np.asarray(resolved.like_table(parameter.name, weights))
    shape, whole = table_shape(parameter, types), Product(parameter.domains)
    MEMORY.check(8 * math.prod(shape), f"as a dense array (.tsv would be sparse), `{parameter.name}` needs")
    array = np.zeros(shape)
    for part, block, doubles in zip(variants(whole, types.datatypes), blocks, weights):
        offset, strides, _ = place(part, whole, types.datatypes, types.sizes)
        assert block.coordinates is not None
        array.flat[offset + block.coordinates @ np.array(strides, np.int64)] = doubles
    return array


def _doubles(block: Table, parameter: Parameter) -> Floats:
    doubles = block.floats()
    if not all(map(np.array_equal, Table(block.shape, doubles).normalized(), block.normalized())):
        raise DataError(f"`{parameter.name}` has weights beyond the range of a double: save it as .tsv or .csv")
    return doubles


def _json_text(parameter: Parameter, resolved: Resolved) -> str:
    if not isinstance(resolved.bindings.tables[parameter.name], Rows):
        # The `repr` of a subnormal has too few digits to read back as the same weight.
        text = json.dumps(_dense(parameter, resolved).tolist()) + "\n"
        return re.sub(r"[0-9.]+e-3[0-9][0-9]", lambda found: decimal_text(float(found[0]), 0), text)
    nested: dict[str, Any] = {}
    for cells, weight in entries(parameter, resolved):
        inner = nested
        for cell in cells[:-1]:
            inner = inner.setdefault(cell, {})
        inner[cells[-1]] = weight
    # The weights went in as strings, since `json` writes no number beyond a double.
    return re.sub(r'(?m): "([0-9][0-9.e+-]*)"(,?)$', r": \1\2", json.dumps(nested, indent=1)) + "\n"
