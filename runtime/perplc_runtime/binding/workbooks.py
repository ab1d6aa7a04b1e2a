"""Read one sheet of an `.xlsx` workbook as rows of cells, as if it had been saved as CSV with every digit.

The sheet is the one named after a `#` in the path, or else the only one with cells, or else the parameter's namesake.
"""

from __future__ import annotations

import io
import warnings
import zipfile
from typing import Any

from perplc_runtime.binding.delimited import Row, Sheet
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.support.text import compose
from perplc_runtime.values.names import quote, suggestion

CELL_BYTES = 400
"""What openpyxl needs for a cell, which takes about 40 bytes of XML."""


def read_sheet(data: bytes, file: str, chosen: str | None, namesake: str) -> Sheet:
    book = _open(data, file, data_only=False)
    title = _choose([sheet.title for sheet in book.worksheets if _has_cells(sheet, file)], chosen, namesake, file)
    sheet = book[title]
    cells = {(cell.row, cell.column): cell for row in sheet.iter_rows() for cell in row if cell.value is not None}
    if formulas := [place for place, cell in cells.items() if cell.data_type == "f"]:
        computed = _open(data, file, data_only=True)[title]
        cells |= {place: computed.cell(*place) for place in formulas}
    texts = {place: _text(cell, file) for place, cell in cells.items()}
    # pandas merges the cells of a label that several rows share.
    for merged in sheet.merged_cells.ranges:
        if label := texts.get((merged.min_row, merged.min_col)):
            texts |= {(row, merged.min_col): label for row in range(merged.min_row, merged.max_row + 1)}
    rows: dict[int, list[str]] = {}
    left = min((column for (_, column), text in texts.items() if text), default=1)
    for (line, column), text in sorted(texts.items()):
        if text:
            row = rows.setdefault(line, [])
            row += [*[""] * (column - left - len(row)), text]
    return Sheet(file, [Row(*row) for row in rows.items()], ",")


def _open(data: bytes, file: str, data_only: bool) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise PerplError(f"reading {file} needs openpyxl. Install it with: pip install 'perplc[xlsx]'") from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_memory(sum(part.file_size for part in archive.infolist()) * CELL_BYTES / 40, f"reading {file}")
        with warnings.catch_warnings(action="ignore"):  # They are about styles and the like.
            return openpyxl.load_workbook(io.BytesIO(data), data_only=data_only, keep_links=False)
    except (PerplError, MemoryError):
        raise
    except Exception as error:  # The readers of ZIP and of XML fail in many ways.
        raise DataError(f"{file} is not a whole .xlsx workbook: {error}") from None


def _has_cells(sheet: Any, file: str) -> bool:
    check_memory(sheet.max_row * sheet.max_column * CELL_BYTES, f"the sheet {quote(sheet.title)} of {file}")
    return any(value is not None for row in sheet.iter_rows(values_only=True) for value in row)


def _choose(titles: list[str], chosen: str | None, namesake: str, file: str) -> str:
    if not titles:
        raise DataError(f"{file} is empty")
    if chosen is None and len(titles) == 1:
        return titles[0]
    for title in titles:
        if compose(title).casefold() == compose(chosen or namesake).casefold():
            return title
    if chosen:
        raise DataError(f"{file} has no sheet {quote(chosen)} with cells{suggestion(chosen, titles)}")
    raise DataError(
        f"{file} has the sheets {', '.join(map(quote, titles))}: choose one, as in {file}#{titles[0]}, "
        f"or call one `{namesake}`"
    )


def _text(cell: Any, file: str) -> str:
    value, place = cell.value, f"{file}:{cell.row}: the cell {cell.coordinate}"
    if value is None and cell.data_type == "n":
        raise DataError(f"{place} is a formula that was never worked out. Open the file in a spreadsheet and save it")
    if cell.data_type == "e":
        raise DataError(f"{place} has the error {value}")
    if isinstance(value, int | float):
        return repr(value)
    if not isinstance(value, str | None):
        raise DataError(f"{place} is a date or a time. If a name or a fraction was turned into it, type it as text")
    text = compose(value or "").strip()
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
