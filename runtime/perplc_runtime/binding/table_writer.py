"""Write a table so that `bind` reads back the very same weights.

`.npy` and `.json` keep an array an array, and `.json` keeps a mapping as nested objects. `.tsv` and `.csv` have a
header and a row for each entry: all of a mapping's, and an array's nonzero ones. A cell never starts with a character
that would make a spreadsheet evaluate it, or loses its quotes to one: such a name is quoted and escaped.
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
from perplc_runtime.binding.tables import Rows, table_shape
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.files import atomic_file, write_atomically
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.support.text import FilePath, checked_path
from perplc_runtime.values.notation import show_value
from perplc_runtime.values.placement import place
from perplc_runtime.weights.table import Floats

SUFFIXES = (".tsv", ".csv", ".json", ".npy")

Entry = tuple[list[str], float]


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
    rows = [header, *([*map(_inert, cells), repr(weight)] for cells, weight in entries(parameter, resolved))]
    if separator == "\t":
        return "".join("\t".join(row) + "\n" for row in rows)
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue()


def entries(parameter: Parameter, resolved: Resolved) -> Iterator[Entry]:
    """Each entry's values as text, with its weight."""
    types, domains = resolved.types, parameter.domains
    table = resolved.bindings.tables[parameter.name]
    if isinstance(table, Rows):
        weights = [block.mantissas for block in resolved.blocks[parameter.name]]
        for key, weight in resolved.like_table(parameter.name, weights).items():
            yield [show_value(*cell, types) for cell in zip(key if len(domains) > 1 else [key], domains)], weight
        return
    texts = [
        [
            show_value(types.from_node(node, axis), axis, types)
            for node in domain_values(axis, types.datatypes, types.sizes)
        ]
        for axis in domains
    ]
    for index, weight in zip(np.argwhere(table).tolist(), table[table != 0].tolist()):
        yield [axis[number] for axis, number in zip(texts, index)], weight


def _inert(cell: str) -> str:
    return re.sub(r'^"([=+\-@ ])', lambda found: f'"\\u{ord(found[1]):04x}', cell)


def _dense(parameter: Parameter, resolved: Resolved) -> Floats:
    table, types = resolved.bindings.tables[parameter.name], resolved.types
    if not isinstance(table, Rows):
        return table
    shape, whole = table_shape(parameter, types), Product(parameter.domains)
    MEMORY.check(8 * math.prod(shape), f"as a dense array (.tsv would be sparse), `{parameter.name}` needs")
    array = np.zeros(shape)
    for part, block in zip(variants(whole, types.datatypes), resolved.blocks[parameter.name]):
        offset, strides, _ = place(part, whole, types.datatypes, types.sizes)
        assert block.coordinates is not None
        array.flat[offset + block.coordinates @ np.array(strides, np.int64)] = block.mantissas
    return array


def _json_text(parameter: Parameter, resolved: Resolved) -> str:
    table = resolved.bindings.tables[parameter.name]
    if not isinstance(table, Rows):
        return json.dumps(table.tolist()) + "\n"
    nested: dict[str, Any] = {}
    for cells, weight in entries(parameter, resolved):
        inner = nested
        for cell in cells[:-1]:
            inner = inner.setdefault(cell, {})
        inner[cells[-1]] = weight if math.isfinite(weight) else "inf"
    return json.dumps(nested, indent=1) + "\n"
