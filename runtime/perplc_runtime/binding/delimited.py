"""Tables as rows of text: a cell for each argument, one for the result, and one for the weight.

The separator is whichever of tab, semicolon and comma makes the most rows fit. Blank rows are skipped, and so is a
header with whatever is above it. A row is a header only if it cannot be a mistyped entry, and every other row must be
an entry, so no weight is dropped in silence.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from perplc_ir.domains import BOOL, Data, Datatypes, Domain, Open
from perplc_ir.interface import Parameter
from perplc_runtime.binding.tables import signature, sparse_table
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote
from perplc_runtime.values.notation import STRING, parse_string, parse_value

SEPARATORS = "\t;,"
SAMPLE_ROWS = 30
NUMBER = r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity|nan))"
QUOTED = r'"(?>(?:[^"]+|"")*)"'
WEIGHT_TITLES = {"weight", "weights", "probability", "prob"}
MISSING = {"na", "n/a", "#n/a", "null", "none", "nil", "missing", "true", "false"}


def read_rows(
    parameter: Parameter, datatypes: Datatypes, lines: Sequence[str], file: str
) -> Iterator[tuple[int, tuple[Any, ...], float]]:
    """Each entry's line number, values and weight."""
    width = len(parameter.domains) + 1
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip(' \t;,"\xa0')]
    if not numbered:
        raise DataError(f"{file} is empty: the table for {signature(parameter)} needs a row for each entry")
    sample = numbered[:SAMPLE_ROWS]
    separator = max(SEPARATORS, key=lambda mark: _fit([split_row(line, mark) for _, line in sample], width))
    first = _first_entry([(number, split_row(line, separator)) for number, line in sample], parameter, datatypes, file)
    rows = [(number, split_row(line, separator)) for number, line in numbered[first:]]
    weight_of = functools.cache(_weight_reader([cells[-1] for _, cells in rows if cells], separator))
    readers = [functools.cache(cell_reader(domain, datatypes, separator)) for domain in parameter.domains]
    for number, cells in rows:
        try:
            if len(cells) != width or "" in cells:
                raise DataError(_wrong_cells(cells, parameter))
            yield number, tuple([read(cell) for read, cell in zip(readers, cells)]), weight_of(cells[-1])
        except DataError as error:
            raise DataError(f"{file}:{number}: {error}") from None


def split_row(line: str, separator: str) -> list[str]:
    """The cells, trimmed but still quoted, without the empty ones at the end."""
    if separator == "\t" or not ('"' in line or "(" in line):
        cells = [cell.strip() for cell in line.split(separator)]
    else:
        # A value that was typed by hand may hold the separator in its own quotes or parentheses.
        bare = rf'(?>(?:{STRING}|\((?>(?:{STRING}|[^()"]+|\([^()]*\))*)\)|[^{separator}])*)'
        cells = [
            cell.strip() for cell in re.findall(rf"( *{QUOTED} *(?={separator})|{bare}){separator}", line + separator)
        ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def cell_reader(domain: Domain, datatypes: Datatypes, separator: str | None = None) -> Callable[[str], Any]:
    """A cell for a type of plain names is the name, whatever is in it. With no separator it has no CSV quotes."""
    is_name = isinstance(domain, Open) or (
        isinstance(domain, Data) and domain != BOOL and not any(case.fields for case in datatypes[domain.name])
    )

    def read(cell: str) -> Any:
        # Between tabs, a quoted name follows the rules of values; a spreadsheet doubles the quotes that it keeps.
        if separator and not (separator == "\t" and is_name and re.fullmatch(STRING, cell)):
            cell = _unquoted(cell)
        if not cell:
            raise DataError("a cell is empty")
        return read_name(cell) if is_name else parse_value(cell)

    return read


def read_name(cell: str) -> str:
    return parse_string(cell) if cell.startswith('"') and re.fullmatch(STRING, cell) else cell


def parse_weight(text: str) -> float | None:
    """A decimal or a fraction, or None. One that a double would turn into 0 or infinity is an error."""
    if found := re.fullmatch(r"([0-9]{1,300}) */ *(0*[1-9][0-9]{0,299})", text):
        return int(found[1]) / int(found[2])
    if not re.fullmatch(NUMBER, text):
        return None
    weight = float(text)
    if abs(weight) in (0, math.inf) and re.match(r"[+-]?[0.]*[1-9]", text):
        raise DataError(f"the weight {quote(text)} is outside the range of a double")
    return weight


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"').strip() if cell.startswith('"') and re.fullmatch(QUOTED, cell) else cell


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(rf"{NUMBER}|[0-9][0-9/.\s]*", _unquoted(cell).replace(",", ".")))


def _is_entry(cells: list[str], width: int) -> bool:
    return len(cells) == width and _is_number(cells[-1])


def _has_weight(cells: list[str], width: int) -> bool:
    """Whether a row may be an entry, if perhaps one with its cells out of order."""
    return len(cells) >= width and any(map(_is_number, cells))


def _fit(rows: list[list[str]], width: int) -> tuple[int, int, int]:
    entries = sum(_is_entry(cells, width) for cells in rows)
    return entries, 0 if entries else sum(len(cells) == width for cells in rows), 0 if entries else sum(map(len, rows))


def _first_entry(rows: list[tuple[int, list[str]]], parameter: Parameter, datatypes: Datatypes, file: str) -> int:
    """How many of the first rows are a header, or a title."""
    width = len(parameter.domains) + 1
    above = list(itertools.takewhile(lambda row: not _has_weight(row[1], width), rows))
    for count, (line, cells) in enumerate(above, 1):
        named = [_unquoted(cell).lower() in WEIGHT_TITLES for cell in cells]
        if len(cells) == width and named[-1]:
            return count
        if len(cells) >= width and any(named):
            raise DataError(f"{file}:{line}: {_row_form(parameter)}, but the header has {', '.join(map(quote, cells))}")
    for count, (_, cells) in enumerate(above, 1):
        if _is_header(cells, parameter, datatypes):
            return count
    # With no header, a title is set off by a blank line, and is too short to be an entry that lacks a cell.
    is_set_off = 0 < len(above) < len(rows) and rows[len(above)][0] > above[-1][0] + 1
    if is_set_off and all(len(cells) < width - 1 for _, cells in above):
        return len(above)
    return len(list(itertools.takewhile(lambda row: row[1] and re.match("# |sep=", row[1][0]), above)))


def _is_header(cells: list[str], parameter: Parameter, datatypes: Datatypes) -> bool:
    if len(cells) != len(parameter.domains) + 1:
        return False
    title = _unquoted(cells[-1])
    if not title[:1].isalpha() or title.lower() in MISSING or re.search(r"\.[0-9]", title):
        return False
    if all(isinstance(domain, Open) for domain in parameter.domains):
        return True
    with contextlib.suppress(DataError):
        key = [cell_reader(domain, datatypes, ",")(cell) for domain, cell in zip(parameter.domains, cells)]
        sparse_table(parameter, datatypes, [(0, key, 1.0)])
        return False
    return True


def _weight_reader(column: list[str], separator: str) -> Callable[[str], float]:
    """A mark with three digits after it may group thousands, so the rest of the column must say what it is."""
    cells = {_unquoted(cell) for cell in column}
    grouped = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}").fullmatch
    certain = {mark for cell in cells if not grouped(cell) for mark in ".," if mark in cell}
    if not certain:
        certain = {"," if separator == ";" and any("," in cell for cell in cells) else "."}

    def read(cell: str) -> float:
        cell = _unquoted(cell)
        if grouped(cell) and certain != {cell[-4]}:
            raise DataError(f"the weight {cell} is ambiguous: write {cell[:-4]}{cell[-3:]} or {cell[:-4]}.{cell[-3:]}0")
        if found := re.fullmatch(r"([1-9][0-9]{0,2}(?:([.,\s])[0-9]{3})(?:\2[0-9]{3})*)((?!\2)[.,][0-9]+)?", cell):
            # Spaces, a repeated mark, or a second kind of mark can only be grouping digits.
            is_grouped = found[3] or found[2].isspace() or cell.count(found[2]) > 1
            cell = cell.replace(found[2], "") if is_grouped else cell
        weight = parse_weight(cell.replace(",", "."))
        if weight is None:
            raise DataError(f"the weight {quote(cell)} is not a number")
        return weight

    return read


def _wrong_cells(cells: list[str], parameter: Parameter) -> str:
    width = len(parameter.domains) + 1
    if len(cells) == width:
        return f"cell {cells.index('') + 1} is empty"
    return f"{_row_form(parameter)}, but this has {len(cells)}" + "; is a cell empty?" * (len(cells) == width - 1)


def _row_form(parameter: Parameter) -> str:
    before = "the result" if len(parameter.domains) == 1 else "each argument, then the result"
    return f"a row for {signature(parameter)} has {len(parameter.domains) + 1} cells ({before}, then the weight)"
