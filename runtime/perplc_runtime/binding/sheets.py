"""Read a parameter's table from the rows of a text file or a spreadsheet, in the layout that `layouts` finds."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, assert_never

import numpy as np

from perplc_ir.domains import Datatypes
from perplc_ir.interface import Parameter
from perplc_runtime.binding.delimited import SAMPLE_ROWS, Row, Sheet, Weight, unquoted, warn, weight_reader
from perplc_runtime.binding.key_columns import KeyColumns
from perplc_runtime.binding.layouts import Entries, Grid, Matrix, find_layout
from perplc_runtime.binding.numbers import checked_wide_weight
from perplc_runtime.binding.tables import Rows, signature, sparse_table
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote
from perplc_runtime.weights.table import Floats

TOTAL_TITLES = {"all", "grand total", "sum", "total", "totals"}

Entry = tuple[int, tuple[Any, ...], Weight]
"""A line number, a key and a weight."""


def sheet_table(parameter: Parameter, datatypes: Datatypes, sheet: Sheet, is_log: bool) -> Rows | list[Any]:
    """A sparse table, or nested lists if the sheet has weights alone."""
    if not sheet.rows:
        raise DataError(f"{sheet.file} is empty: the table for {signature(parameter)} needs a row for each entry")
    keys = _key_columns(parameter, datatypes, sheet)
    entries: Iterable[Entry]
    match layout := find_layout(sheet, keys):
        case Entries():
            entries = _listed_entries(layout, sheet, keys)
        case Matrix():
            entries = _matrix_entries(layout, sheet, keys, -math.inf if is_log else 0.0)
        case Grid():
            return _grid_weights(layout, sheet, len(keys), is_log)
        case _:
            assert_never(layout)
    return sparse_table(parameter, datatypes, entries, sheet.file, is_log=is_log)


def _key_columns(parameter: Parameter, datatypes: Datatypes, sheet: Sheet) -> KeyColumns:
    """`()` and tuples have columns of their own if the first rows show any. A header alone shows it by its width."""
    cells = [unquoted(cell) for row in sheet.rows[:SAMPLE_ROWS] for cell in row.cells]
    if len(sheet.rows) == 1 and len(cells) == len(parameter.domains) + 1 and cells[-1] == "weight":
        return KeyColumns(parameter, datatypes)
    has_units = any(re.fullmatch(r"\(\s*\)", cell) for cell in cells)
    return KeyColumns(parameter, datatypes, has_units, any(re.match(r"(?s)\(.*,.*\)$", cell) for cell in cells))


def _listed_entries(layout: Entries, sheet: Sheet, keys: KeyColumns) -> Iterator[Entry]:
    weight_of = weight_reader((cells[-1] for _, cells in layout.rows), sheet.separator)
    readers, index = keys.readers(sheet.separator), layout.numbering
    width = index + len(readers) + 1
    weights: list[Weight] = []
    for line, cells in layout.rows:
        try:
            if len(cells) != width:
                lacks_one = len(cells) == width - 1
                raise DataError(f"{keys.row_form}, but this has {len(cells) - index}{'; is a cell empty?' * lacks_one}")
            if "" in cells:
                raise DataError(f"cell {cells.index('') + 1} is empty")
            key = keys.key([read(cell) for read, cell in zip(readers, cells[index:])])
            weights.append(weight_of(cells[-1]))
        except DataError as error:
            raise DataError(f"{sheet.file}:{line}: {error}") from None
        yield line, key, weights[-1]
    if weights and unquoted(cells[index]).lower() in TOTAL_TITLES and _ends_in_totals(np.array(weights, float)):
        warn(f"{sheet.file}:{line}: the last row is read as an entry, but is the sum of the others. Is it a total?")


def _matrix_entries(matrix: Matrix, sheet: Sheet, keys: KeyColumns, zero: float) -> list[Entry]:
    *row_readers, read_label = keys.readers(sheet.separator)
    labels, lead = _labels(matrix, read_label, sheet.file), matrix.lead
    weight_of = weight_reader((cell for _, cells in matrix.rows for cell in cells[lead:]), sheet.separator)
    entries: list[Entry] = []
    blanks: list[int] = []
    for line, cells in matrix.rows:
        try:
            if len(cells) > lead + len(labels):
                raise DataError(f"this row has {len(cells) - lead} weights, but there are {len(labels)} labels above")
            cells = cells + [""] * (lead + len(labels) - len(cells))
            values = [read(cell) for read, cell in zip(row_readers, cells)]
            for label, cell in zip(labels, cells[lead:]):
                if is_blank := not unquoted(cell):
                    blanks.append(line)
                entries.append((line, keys.key([*values, label]), zero if is_blank else weight_of(cell)))
        except DataError as error:
            raise DataError(f"{sheet.file}:{line}: {error}") from None
    _check_totals(matrix, [weight for _, _, weight in entries], sheet.file)
    if blanks:
        count = "an empty cell is" if len(blanks) == 1 else f"{len(blanks):,} empty cells are"
        warn(f"{sheet.file}:{blanks[0]}: {count} read as weight 0. Fill the matrix in to confirm that")
    return entries


def _labels(matrix: Matrix, read: Callable[[str], Any], file: str) -> list[Any]:
    line, cells = matrix.labels
    first: dict[str, int] = {}
    labels = []
    for column, cell in enumerate(cells, matrix.lead + 1):
        try:
            labels.append(read(cell))
            if first.setdefault(cell, column) != column:
                raise DataError(f"{quote(unquoted(cell))} is also the label of column {first[cell]}")
        except DataError as error:
            raise DataError(f"{file}:{line}: in the label of column {column}: {error}") from None
    return labels


def _check_totals(matrix: Matrix, weights: list[Weight], file: str) -> None:
    """The margins of a pivot table would become one more value of the type."""
    last = matrix.rows[-1]
    for kind, line, title in (
        ("column", matrix.labels.line, matrix.labels.cells[-1]),
        ("row", last.line, last.cells[0]),
    ):
        if unquoted(title).lower() in TOTAL_TITLES:
            array = np.array(weights, float).reshape(len(matrix.rows), -1)
            if _ends_in_totals(array.T if kind == "column" else array):
                raise DataError(
                    f"{file}:{line}: the last {kind}, {quote(unquoted(title))}, is the sum of the others. "
                    f"Delete it, or if it is a value, put it before another {kind}"
                )


def _ends_in_totals(array: Floats) -> bool:
    with np.errstate(all="ignore"):
        return len(array) > 2 and np.allclose(array[:-1].sum(axis=0), array[-1], rtol=1e-2, atol=0)


def _grid_weights(grid: Grid, sheet: Sheet, axes: int, is_log: bool) -> list[Any]:
    weight_of = weight_reader((cell for _, cells in grid.rows for cell in cells), sheet.separator)

    def weights(row: Row) -> list[Weight]:
        try:
            found = list(map(weight_of, row.cells))
            for weight in found:
                if not weight > 0:
                    checked_wide_weight(weight, is_log)
        except DataError as error:
            raise DataError(f"{sheet.file}:{row.line}: {error}") from None
        return found

    rows = list(map(weights, grid.rows))
    return rows if axes == 2 else [weight for row in rows for weight in row]
