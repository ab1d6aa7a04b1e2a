"""Split delimited text into rows of cells, and read a cell as a value or as a weight.

The separator is whichever of tab, semicolon and comma makes the most rows end in a number. A cell keeps its quotes
until it is read, since what they mean depends on its type. `layouts` decides which cells are values and which weights.
"""

from __future__ import annotations

import functools
import math
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from perplc_ir import plan
from perplc_ir.domains import BOOL, Data, Datatypes, Domain, Open
from perplc_ir.nodes import NamedTuple
from perplc_runtime.support.errors import DataError, DataWarning
from perplc_runtime.values.names import quote
from perplc_runtime.values.notation import STRING, parse_string, parse_value

if TYPE_CHECKING:
    from decimal import Decimal

SEPARATORS = "\t;,"
SAMPLE_ROWS = 30
NUMBER = r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity|nan))"
QUOTED = r'"(?>(?:[^"]+|"")*)"'
LINES_IN_A_CELL = 100
"""How far to look for the quote that closes a cell."""

Weight: TypeAlias = "float | Decimal"
"""A `Decimal` is a number that a double would lose digits of, or turn into 0 or infinity."""


class Row(NamedTuple):
    """The cells are trimmed but still quoted, and the empty ones at the end are left out."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """The rows of a file that are not blank."""

    file: str
    rows: list[Row]
    separator: str


def split_text(text: str, file: str, width: int) -> Sheet:
    """`width` is the number of cells in an entry, which settles the separator of a file with very few rows."""
    lines = text.split("\n")
    sample = list(filter(_has_cells, lines[: 100 * SAMPLE_ROWS]))[:SAMPLE_ROWS]
    comments = next((count for count, line in enumerate(lines) if not line.startswith("#")), 0)
    if all(map(_is_spaced_numbers, filter(_has_cells, lines[comments:]))) and any(map(_is_spaced_numbers, sample)):
        spaced = enumerate(lines[comments:], comments + 1)
        return Sheet(file, [Row(number, line.split()) for number, line in spaced if _has_cells(line)], "\t")
    separator = max(SEPARATORS, key=lambda mark: _fit([split_row(line, mark) for line in sample], width))
    return Sheet(
        file, [row for row in _rows(lines, separator, file, width) if any(map(unquoted, row.cells))], separator
    )


def _has_cells(line: str) -> bool:
    return bool(line.strip(' \t;,"\xa0'))


def _is_spaced_numbers(line: str) -> bool:
    """As `numpy.savetxt` writes them. A single space before three digits may be grouping them."""
    return bool(re.fullmatch(rf" *{NUMBER}(?: +{NUMBER})* *", line)) and not re.fullmatch(r"\d{1,3}( \d{3})+\S*", line)


def _fit(rows: list[list[str]], width: int) -> tuple[int, ...]:
    ended = [cells for cells in rows if len(cells) > 1 and is_number(cells[-1])]
    if ended:
        return len(ended), len(ended) == 1 and len(ended[0]) == width
    return 0, sum(len(cells) == width for cells in rows), sum(map(len, rows))


def _rows(lines: list[str], separator: str, file: str, width: int) -> Iterator[Row]:
    end = 0
    while end < len(lines):
        start, line = end, lines[end]
        end += 1
        cells = split_row(line, separator)
        if '"' in line and (whole := _csv_record(lines, start, cells, separator)):
            # A quote can also be part of a word, as in a list of tokens. The line is then an entry on its own.
            is_entry = is_number(cells[-1]) and (len(cells) == width or ('"' in cells and len(cells) > 1))
            if not is_entry:
                cells, end = whole
            elif len(whole[0]) == width and separator != "\t" and '"' not in cells:
                cells, end = whole
                warn(
                    f"{file}:{start + 1}: a quote opens a cell that goes on to line {end}. "
                    'If the quote is part of a name, write that name in quotes, with "" for the quote'
                )
        yield Row(start + 1, cells)


def _csv_record(lines: list[str], start: int, alone: list[str], separator: str) -> tuple[list[str], int] | None:
    """The cells and the end of a row in which quotes hide a line break or a tab. `alone` is its first line's cells."""
    if not any(cell.startswith('"') and not re.fullmatch(f"{QUOTED}|{STRING}", cell) for cell in alone):
        return None
    cell = rf' *{QUOTED} *|(?! *")[^{separator}\n]*'
    text = "\n".join(lines[start : start + LINES_IN_A_CELL])
    if not (found := re.match(rf"(?>(?:(?:{cell}){separator})*)(?:{cell})(?=\n|\Z)", text)):
        return None
    return _trimmed(re.findall(rf"({cell}){separator}", found[0] + separator)), start + 1 + found[0].count("\n")


def split_row(line: str, separator: str) -> list[str]:
    if separator == "\t" or not ('"' in line or "(" in line):
        return _trimmed(line.split(separator))
    # A value that was typed by hand may hold the separator in its own quotes or parentheses.
    bare = rf'(?>(?:{STRING}|\((?>(?:{STRING}|[^()"]+|\([^()]*\))*)\)|[^{separator}])*)'
    return _trimmed(re.findall(rf"( *{QUOTED} *(?={separator})|{bare}){separator}", line + separator))


def _trimmed(parts: Sequence[str]) -> list[str]:
    cells = [cell.strip() for cell in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"').strip() if cell.startswith('"') and re.fullmatch(QUOTED, cell) else cell


def cell_reader(domain: Domain, datatypes: Datatypes, separator: str | None = None) -> Callable[[str], Any]:
    """A cell for a type of plain names is the name, whatever is in it. With no separator it has no CSV quotes."""
    is_name = isinstance(domain, Open) or (
        isinstance(domain, Data) and domain != BOOL and not any(case.fields for case in datatypes[domain.name])
    )
    parse = _read_index if is_fin(domain) else read_name if is_name else parse_value

    def read(cell: str) -> Any:
        # Between tabs, a quoted name follows the rules of values; a spreadsheet doubles the quotes that it keeps.
        if separator and not (separator == "\t" and is_name and _is_json_string(cell)):
            cell = unquoted(cell)
        if not cell:
            raise DataError("a cell is empty")
        return parse(cell)

    return read


def is_fin(domain: Domain) -> bool:
    return isinstance(domain, Open) and plan.is_fin(domain.name)


def _read_index(cell: str) -> int:
    if not (found := re.fullmatch(r"([0-9]{1,18})(?:[.,]0*)?", cell)):
        raise DataError(f"a `Fin` axis has whole numbers from 0, not {quote(cell)}")
    return int(found[1])


def _is_json_string(cell: str) -> bool:
    return cell.startswith('"') and bool(re.fullmatch(STRING, cell)) and "\n" not in cell and "\t" not in cell


def read_name(cell: str) -> str:
    return parse_string(cell) if _is_json_string(cell) else cell


def is_number(cell: str) -> bool:
    """Whether a cell is meant as a number, though it may not be a valid one."""
    cell = unquoted(cell).replace(",", ".").replace("\u2212", "-")
    return bool(_NUMBER_LIKE.fullmatch(cell))


_NUMBER_LIKE = re.compile(rf"(?:{NUMBER}|-?[0-9][0-9/.\s]*)\s?%?")


def parse_weight(text: str) -> float | None:
    """A decimal or a fraction, or None. One that a double would turn into 0 or infinity is an error."""
    weight = parse_wide_weight(text)
    if not isinstance(weight, float | None) and abs(float(weight)) in (0, math.inf):
        raise DataError(f"the weight {quote(text)} is outside the range of a double")
    return None if weight is None else float(weight)


def parse_wide_weight(text: str) -> Weight | None:
    """A decimal of any size or a fraction, or None."""
    if not re.fullmatch(NUMBER, text):
        found = re.fullmatch(r"([0-9]{1,300}) */ *(0*[1-9][0-9]{0,299})", text)
        return int(found[1]) / int(found[2]) if found else None
    weight = float(text)
    if sys.float_info.min <= abs(weight) < math.inf or not re.match(r"[+-]?[0.]*[1-9]", text):
        return weight
    from decimal import Decimal, DecimalException

    from perplc_runtime.support.decimals import from_decimal

    try:
        number = Decimal(text)
    except DecimalException:
        raise DataError(f"the weight {quote(text)} is out of range") from None
    return weight if weight and from_decimal(number) == math.frexp(weight) else number


def weight_reader(column: Iterable[str], separator: str) -> Callable[[str], Weight]:
    """A mark with three digits after it may group thousands, so the other weights must say what it is."""
    cells = set(map(unquoted, column))
    grouped = re.compile(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}").fullmatch
    is_plain = re.compile(r"0\.[0-9]{1,99}|[1-9]\.[0-9]{4,99}(?:e-[0-9][0-9])?").fullmatch
    certain = {mark for cell in cells if not grouped(cell) for mark in ".," if mark in cell}
    if not certain:
        certain = {"," if separator == ";" and any("," in cell for cell in cells) else "."}

    @functools.cache
    def read(cell: str) -> Weight:
        if is_plain(cell):
            return float(cell)
        cell = unquoted(cell).replace("\u2212", "-")
        if grouped(cell) and certain != {cell[-4]}:
            raise DataError(f"the weight {cell} is ambiguous: write {cell[:-4]}{cell[-3:]} or {cell[:-4]}.{cell[-3:]}0")
        if found := re.fullmatch(r"-?([1-9][0-9]{0,2}(?:([.,\s])[0-9]{3})(?:\2[0-9]{3})*)((?!\2)[.,][0-9]+)?", cell):
            # Spaces, a repeated mark, or a second kind of mark can only be grouping digits.
            is_grouped = found[3] or found[2].isspace() or cell.count(found[2]) > 1
            cell = cell.replace(found[2], "") if is_grouped else cell
        weight = parse_wide_weight(re.sub(r"(?<=[0-9])\s?%$", "e-2", cell.replace(",", ".")))
        if weight is None:
            raise DataError(f"the weight {quote(cell)} is not a number")
        return weight

    return read
