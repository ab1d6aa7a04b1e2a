"""Decide how a sheet lays a table out, from its cells and the parameter's type.

    Entries            Matrix             Grid
    from,to,weight     ,Hot,Cold          0.7,0.3
    Hot,Cold,0.3       Hot,0.7,0.3        0.4,0.6

Each layout that fits is a candidate. Where several fit, a title such as `weight` or an empty corner chooses. Failing
those, the likelier one is taken with a warning, or the file is refused, and the message says how to choose. A row is
skipped as a header only if it cannot be a mistyped entry, so no weight is dropped in silence.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from perplc_ir.domains import Open, show_domain
from perplc_runtime.binding.delimited import SAMPLE_ROWS, Row, Sheet, is_fin, is_number, unquoted, warn
from perplc_runtime.binding.key_columns import KeyColumns
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote

WEIGHT_TITLES = {"weight", "weights", "probability", "prob", "log weight", "log_weight", "logprob"}
LIKELY_WEIGHT_TITLES = {"p", "w", "count", "counts", "freq", "frequency", "proportion", "score", "value"}
KEY_TITLES = {"", "from", "to", "source", "target", "index", "level_0", "level_1", "level_2"}
INDEX_TITLE = r"|unnamed: \d+(\.\d+)?|index|id|#|no\.?|row"
MISSING = {"na", "n/a", "#n/a", "null", "none", "nil", "missing", "true", "false"}
AS_ENTRIES = "for an entry on each row, give it a header that ends in `weight`"
AS_MATRIX = "for a matrix, label its rows and columns and leave its top left cell empty"


class Entries(NamedTuple):
    """A row for each entry, after `numbering` cells that only number the rows. `doubt` is a warning that may be due."""

    header: list[str]
    rows: list[Row]
    numbering: int = 0
    doubt: str = ""


class Matrix(NamedTuple):
    """`labels` has values of the last key column. A row has `lead` cells for the others, then a weight per label."""

    corner: list[str]
    labels: Row
    rows: list[Row]
    lead: int
    doubt: str = ""


class Grid(NamedTuple):
    """Weights alone, in canonical order."""

    rows: list[Row]
    doubt: str = ""


Layout = Entries | Matrix | Grid


def find_layout(sheet: Sheet, keys: KeyColumns) -> Layout:
    """With no layout that fits, it is the one whose errors will say most."""
    layout = _choose(sheet, keys)
    if layout.doubt:
        warn(f"{sheet.file}:{sheet.rows[0].line}: {layout.doubt}")
    return layout


def _choose(sheet: Sheet, keys: KeyColumns) -> Layout:
    entries = _indexed_entries(sheet, keys) or _plain_entries(sheet, keys)
    has_entries = _fits_entries(entries, sheet, keys)
    if has_entries and entries.header and _has_weight_title(entries.header):
        # With an empty corner too, `weight` may be the label of a matrix's last column.
        return entries if entries.numbering or unquoted(entries.header[0]) else _doubting_keys(entries)
    if grid := _grid(sheet, keys):
        return _grid_or_entries(grid, entries, sheet, keys) if has_entries else _checked_grid(grid, sheet)
    matrix = _matrix(sheet, keys)
    if matrix and _fits_matrix(matrix, sheet, keys):
        _check_row_labels(matrix, entries if has_entries else None, sheet)
        return _matrix_or_entries(matrix, entries, sheet) if has_entries else _doubting_labels(matrix)
    _check_weight_is_last(sheet, keys)
    if matrix and _is_meant_as_matrix(matrix, keys, has_entries):
        return matrix
    if not has_entries and _is_meant_as_grid(sheet.rows[:SAMPLE_ROWS], keys):
        return Grid(sheet.rows)
    if matrix and not has_entries and not any(map(is_number, matrix.corner + matrix.labels.cells)):
        _check_row_labels(matrix, None, sheet)
    return _doubting_keys(entries) if has_entries else entries


def _title(cell: str) -> str:
    return unquoted(cell).lower()


def _is_whole(cell: str) -> bool:
    return (text := unquoted(cell)).isascii() and text.isdigit()


def _is_fraction(cell: str) -> bool:
    """Whether it is a number that looks more like a weight than like a name or an index."""
    return is_number(cell) and not _is_whole(cell) and not unquoted(cell).isalpha()


def _counts_up(cells: Iterable[str], starts: Sequence[int] = (0,)) -> bool:
    texts = list(map(unquoted, cells))
    return any(texts == list(map(str, range(start, start + len(texts)))) for start in starts)


def _ambiguous(sheet: Sheet, line: int, readings: str) -> DataError:
    return DataError(f"{sheet.file}:{line}: this table can be read in two ways: {readings}")


# A row for each entry.


def _plain_entries(sheet: Sheet, keys: KeyColumns) -> Entries:
    rows, width = sheet.rows, len(keys) + 1
    above = _above_weights(rows, width)
    for is_header in (_has_weight_title, lambda cells: _is_header(cells, keys)):
        for count, (_, cells) in enumerate(above, 1):
            if len(cells) == width and is_header(cells):
                return Entries(cells, rows[count:])
    # With no header, a title is set off by a blank line, and is too short to be an entry that lacks a cell.
    is_set_off = 0 < len(above) < len(rows) and rows[len(above)].line > above[-1].line + 1
    if is_set_off and all(len(cells) < width - 1 for _, cells in above):
        return _after_default_header(rows[len(above) :], sheet, keys)
    comments = len(list(itertools.takewhile(lambda row: re.match("# |sep=", row.cells[0]), above)))
    found = _after_default_header(rows[len(above) :], sheet, keys)
    is_titled = found.header and all(len(cells) < width for _, cells in above)
    return found if is_titled or comments == len(above) else Entries([], rows[comments:])


def _above_weights(rows: list[Row], width: int) -> list[Row]:
    """The first rows that cannot be entries, even with their cells out of order."""
    sample = rows[:SAMPLE_ROWS]
    return list(itertools.takewhile(lambda row: len(row.cells) < width or not any(map(is_number, row.cells)), sample))


def _has_weight_title(cells: list[str]) -> bool:
    return _title(cells[-1]) in WEIGHT_TITLES


def _is_header(cells: list[str], keys: KeyColumns) -> bool:
    title = unquoted(cells[-1])
    if not title[:1].isalpha() or title.lower() in MISSING or re.search(r"\.[0-9]", title):
        return False
    is_open = all(isinstance(domain, Open) and not is_fin(domain) for domain in keys.domains)
    return is_open or not keys.accepts(cells[:-1], ",")


def _after_default_header(rows: list[Row], sheet: Sheet, keys: KeyColumns) -> Entries:
    """pandas numbers the columns that have no name, and calls a Series `0`. Such a header looks like an entry."""
    if len(rows) < 2 or len(first := rows[0].cells) != len(keys) + 1:
        return Entries([], rows)
    is_numbered, names = _counts_up(first), list(map(unquoted, first[:-1]))
    if not is_numbered and (unquoted(first[-1]) != "0" or any(map(is_number, names))):
        return Entries([], rows)
    as_header, rest = Entries(first, rows[1:]), [row.cells for row in rows[1:] if len(row.cells) == len(first)]
    if not keys.accepts(first[:-1], sheet.separator):
        return (
            as_header if is_numbered or all(name.lower() in _key_titles(keys) for name in names) else Entries([], rows)
        )
    # pandas writes every weight in a column of floats with a point, so a bare `1` is not one of them.
    has_floats = not any(_is_whole(cells[-1]) for cells in rest)
    shown = quote(" ".join(map(unquoted, first)))
    as_entry = Entries([], rows, doubt=f"{shown} is read as an entry. If it is a header, end it in `weight`")
    if not is_numbered:
        if has_floats and all(name.lower() in _key_titles(keys) for name in names):
            return as_header
        is_known = not set(names).isdisjoint(unquoted(cell) for cells in rest for cell in cells[:-1])
        return as_entry if has_floats and not is_known else Entries([], rows)
    if any(list(map(unquoted, cells[:-1])) == names for cells in rest):
        return as_header
    if all(any(_is_whole(cells[column]) for cells in rest) for column in range(len(keys))):
        return as_entry
    doubt = f"{shown} is read as pandas' default header. If it is an entry, put a header that ends in `weight` above it"
    return as_header if has_floats else as_header._replace(doubt=doubt)


def _key_titles(keys: KeyColumns) -> set[str]:
    return KEY_TITLES | {show_domain(domain).lower() for domain in keys.domains}


def _indexed_entries(sheet: Sheet, keys: KeyColumns) -> Entries | None:
    """Entries after a column of row numbers, or after several if the file was read and saved again."""
    rows = sheet.rows
    width = len(rows[-1].cells)
    if (index := width - len(keys) - 1) < 1:
        return None
    start = len(_above_weights(rows, width))
    if start < len(rows) and _is_default_header(rows[start].cells, index):
        start += 1
    header, body = rows[start - 1].cells if start else [], rows[start:]
    header = [""] * (len(header) == width - 1) + header  # R leaves the corner out.
    header = header if len(header) == width else []
    if not body or not all(len(cells) > index and all(map(_is_whole, cells[:index])) for _, cells in body):
        return None
    if any(len(cells) > 1 for _, cells in rows[: start - bool(header)]) and not header:
        return None
    if header and all(re.fullmatch(INDEX_TITLE, _title(cell)) for cell in header[:index]):
        return Entries(header, body, index)
    if index > 1 or len(body) < 2 or not _counts_up((cells[0] for _, cells in body), (0, 1)):
        return None
    doubt = f"the first column is read as row numbers, since {keys.row_form}. If it is one, give it the title `index`"
    return Entries(header, body, index, doubt)


def _is_default_header(cells: list[str], index: int) -> bool:
    if len(cells) <= index or any(map(is_number, cells[:index])):
        return False
    return _counts_up(cells[index:]) or (unquoted(cells[-1]) == "0" and not any(map(is_number, cells[:-1])))


def _fits_entries(entries: Entries, sheet: Sheet, keys: KeyColumns) -> bool:
    """Only the first rows are looked at. A fault further down is then an error of its own row."""
    width = entries.numbering + len(keys) + 1
    return all(
        len(cells) == width and is_number(cells[-1]) and keys.accepts(cells[entries.numbering : -1], sheet.separator)
        for _, cells in entries.rows[:SAMPLE_ROWS]
    ) and bool(entries.rows or entries.header)


def _check_weight_is_last(sheet: Sheet, keys: KeyColumns) -> None:
    for line, cells in _above_weights(sheet.rows, len(keys) + 1):
        if len(cells) == len(keys) + 1 and _has_weight_title(cells):
            return
        if len(cells) > len(keys) and not WEIGHT_TITLES.isdisjoint(map(_title, cells)):
            raise DataError(f"{sheet.file}:{line}: {keys.row_form}, but the header has {', '.join(map(quote, cells))}")


def _repeats_a_key(entries: Entries) -> bool:
    return len({tuple(map(unquoted, cells[entries.numbering : -1])) for _, cells in entries.rows}) < len(entries.rows)


def _has_fractions_for_keys(entries: Entries) -> bool:
    return any(_is_fraction(cell) for _, cells in entries.rows for cell in cells[entries.numbering : -1])


def _doubting_keys(entries: Entries) -> Entries:
    """Results that all look like weights suggest a matrix, and row numbers for keys suggest a missing column."""
    titles = list(map(unquoted, entries.header))
    is_untitled = not entries.numbering and len(titles) > 2 and not titles[0] and titles[1]
    if is_untitled and len(entries.rows) > 1 and _counts_up(cells[0] for _, cells in entries.rows):
        return entries._replace(doubt="the first column is read as values. If it is not row numbers, give it a title")
    results = [cell for _, cells in entries.rows[:SAMPLE_ROWS] for cell in cells[entries.numbering :][-2:-1]]
    if entries.doubt or not all(map(is_number, results)) or not any(map(_is_fraction, results)):
        return entries
    name = quote(unquoted(next(filter(_is_fraction, results))))
    choices = f"{AS_ENTRIES} and has no empty cell; {AS_MATRIX}, with no `weight` as its last label"
    return entries._replace(doubt=f"{name} is read as a name, and not as a weight. To say which it is: {choices}")


# A labelled matrix.


def _matrix(sheet: Sheet, keys: KeyColumns) -> Matrix | None:
    """The sheet cut into labels and rows, under any titles."""
    sample = sheet.rows[:SAMPLE_ROWS]
    width, lead = max(len(cells) for _, cells in sample), len(keys) - 1
    start = next(count for count, (_, cells) in enumerate(sample) if len(cells) == width or _is_header_row(cells))
    line, header = sample[start]
    if (
        lead == 1
        and start
        and len(before := sample[start - 1].cells) == len(header) - 1 > 1
        and _is_matrix_row(header, 1)
    ):
        start, line, header = start - 1, sample[start - 1].line, ["", *before]  # R leaves the corner out.
    rows = sheet.rows[start + 1 :]
    if lead < 0 or not rows or any(_is_matrix_row(cells, max(lead, 1)) for _, cells in sample[:start]):
        return None
    if not lead:
        # One row of weights under the labels, perhaps after its number.
        if len(rows) > 1:
            return None
        lead = int(not unquoted(header[0]))
    return Matrix(header[:lead], Row(line, header[lead:]), rows, lead) if header[lead:] else None


def _is_header_row(cells: list[str]) -> bool:
    return len(cells) > 2 and not unquoted(cells[0])


def _is_matrix_row(cells: list[str], lead: int) -> bool:
    return len(cells) > lead and bool(unquoted(cells[0])) and _are_weights(cells[lead:])


def _are_weights(cells: list[str]) -> bool:
    return all(is_number(cell) or not unquoted(cell) for cell in cells)


def _fits_matrix(matrix: Matrix, sheet: Sheet, keys: KeyColumns) -> bool:
    labels, lead = matrix.labels.cells, matrix.lead
    if not all(len(cells) <= lead + len(labels) and _are_weights(cells[lead:]) for _, cells in matrix.rows):
        return False
    if not _has_empty_corner(matrix):
        # With a word in the corner, the first row may be an entry, and a short row may be one that lacks a cell.
        is_full = all(len(cells) == lead + len(labels) for _, cells in matrix.rows)
        if any(map(_is_fraction, labels)) or any(map(is_number, matrix.corner)) or len(labels) < 2:
            return False
        if ((len(labels) == 2 and not is_full) or _has_weight_title(labels)) and not _is_square(matrix):
            return False
    if len({tuple(map(unquoted, cells[:lead])) for _, cells in matrix.rows}) < len(matrix.rows):
        return False
    return len(set(map(unquoted, labels))) == len(labels) and all(
        keys.accepts([label], sheet.separator, len(keys) - 1) for label in labels[:SAMPLE_ROWS]
    )


def _has_empty_corner(matrix: Matrix) -> bool:
    return bool(matrix.corner) and all(re.fullmatch(r"|unnamed: \d+", _title(cell)) for cell in matrix.corner)


def _is_square(matrix: Matrix) -> bool:
    """Whether the rows and the columns have the same labels."""
    rows = {unquoted(cell) for _, cells in matrix.rows for cell in cells[matrix.lead - 1 : matrix.lead]}
    return rows == set(map(unquoted, matrix.labels.cells))


def _is_meant_as_matrix(matrix: Matrix, keys: KeyColumns, has_entries: bool) -> bool:
    """Whether a sheet that does not fit as a matrix is one with a fault in it."""
    labels, first = matrix.labels.cells, matrix.rows[0].cells[matrix.lead :]
    if len(keys) < 2 or not unquoted(labels[0]) or _title(labels[-1]) in WEIGHT_TITLES | LIKELY_WEIGHT_TITLES:
        return False
    if _has_empty_corner(matrix) or _is_square(matrix):
        starts = [any(map(is_number, cells[matrix.lead :][:1])) for _, cells in matrix.rows[:SAMPLE_ROWS]]
        return starts[0] or 2 * sum(starts) >= len(starts) or not has_entries
    return not has_entries and len(labels) > 2 and _are_weights(first) and not any(map(_is_fraction, labels))


def _doubting_labels(matrix: Matrix) -> Matrix:
    """A first row of numbers may be weights."""
    labels, firsts = matrix.labels.cells, [cells[0] for _, cells in matrix.rows]
    if matrix.lead and all(map(_is_fraction, labels + firsts)) and not _is_square(matrix):
        reading = "the first row and column are read as labels. If the top left cell is a missing weight, fill it in"
        return matrix._replace(doubt=f"{reading}; {AS_ENTRIES}")
    if _has_empty_corner(matrix) or _is_square(matrix) or _counts_up(labels, (0, 1)) or not all(map(is_number, labels)):
        return matrix
    return matrix._replace(
        doubt="the numbers in the first row are read as labels. To confirm that, leave the top left cell empty"
    )


def _check_row_labels(matrix: Matrix, entries: Entries | None, sheet: Sheet) -> None:
    """A frame that was saved without its index has weights where the labels should be."""
    if (
        not matrix.lead
        or _has_empty_corner(matrix)
        or (entries and _title(matrix.labels.cells[-1]) in LIKELY_WEIGHT_TITLES)
    ):
        return
    firsts = [cells[0] for _, cells in matrix.rows]
    if all(map(is_number, firsts)) and any(map(_is_fraction, firsts)) and not _is_square(matrix):
        raise DataError(
            f"{sheet.file}:{matrix.rows[0].line}: the rows seem to have no labels: {AS_MATRIX}; {AS_ENTRIES}"
        )


def _has_numbered_rows(matrix: Matrix) -> bool:
    """Whether the word in the corner is the only one in its column, and so may be that column's title."""
    return not is_number(matrix.corner[0]) and all(_is_whole(cells[0]) for _, cells in matrix.rows)


def _matrix_or_entries(matrix: Matrix, entries: Entries, sheet: Sheet) -> Layout:
    labels, is_blank = matrix.labels.cells, _has_empty_corner(matrix)
    ends_in_fractions = any(_is_fraction(cells[-1]) for _, cells in entries.rows)
    has_fractions, is_square = _has_fractions_for_keys(entries), _is_square(matrix)
    is_titled = _title(labels[-1]) in LIKELY_WEIGHT_TITLES
    if len(labels) == 1:
        return entries
    if (is_blank and (has_fractions or not entries.numbering)) or (_repeats_a_key(entries) and not is_titled):
        return matrix
    if is_square and (has_fractions or not ends_in_fractions or not entries.numbering):
        return matrix
    if is_titled and (not has_fractions or not is_blank):
        return _doubting_keys(entries)
    if has_fractions:
        reading = f"this is read as a matrix, with {quote(unquoted(labels[0]))} as a column's label"
        return matrix._replace(doubt=f"{reading}. To say which it is: {AS_MATRIX}; {AS_ENTRIES}")
    if not entries.header and not (matrix.lead and (_counts_up(labels, (0, 1)) or _has_numbered_rows(matrix))):
        return entries
    if entries.numbering and not ends_in_fractions:
        readings = f"for a matrix, write its weights with a decimal point; {AS_ENTRIES}"
        raise _ambiguous(sheet, matrix.labels.line, readings)
    as_matrix = "for a matrix, write its weights with a decimal point" if is_blank else AS_MATRIX
    return entries._replace(
        doubt=f"this is read as an entry on each row. To say which it is: {as_matrix}; {AS_ENTRIES}"
    )


# Weights alone.


def _grid(sheet: Sheet, keys: KeyColumns) -> Grid | None:
    """A vector may be one row or one column. Comments and titles may come first."""
    rows = sheet.rows
    above = _above_weights(rows, 1)
    if 0 < len(above) < len(rows):
        is_set_off = rows[len(above)].line > above[-1].line + 1 and all(len(cells) == 1 for _, cells in above)
        if is_set_off or all(re.match("#|sep=", cells[0]) for _, cells in above):
            rows = rows[len(above) :]
    if len(keys) < 2 and len(rows) > 1 and all(len(cells) == 1 for _, cells in rows[:SAMPLE_ROWS]):
        title = _title(rows[0].cells[0])
        rows = rows[title in WEIGHT_TITLES | LIKELY_WEIGHT_TITLES | {keys.parameter.name.lower()} :]
    width = len(rows[0].cells)
    if len(keys) > 2 or not all(len(cells) == width and all(map(is_number, cells)) for _, cells in rows):
        return None
    doubt = ""
    if len(rows) > 1 and _counts_up(rows[0].cells):
        has_floats = not any(_is_whole(cell) for _, cells in rows[1:] for cell in cells)
        is_header = has_floats or width > 2 or len(rows) == width + 1 > 2
        if width == 1 or not has_floats:
            choice = "header. If it is weights, write `0.0`" if is_header else "weights. If it is a header, delete it"
            doubt = f"the first row is read as {'a ' * is_header}{choice}"
        rows = rows[is_header:]
    return Grid(rows, doubt) if len(keys) == 2 or 1 in (width, len(rows)) else None


def _is_meant_as_grid(rows: list[Row], keys: KeyColumns) -> bool:
    """Whether the rows would be weights alone but for one cell, which is then the fault to report."""
    cells = [cell for row in rows for cell in row.cells]
    is_regular = len(keys) == 2 and {len(row.cells) for row in rows} == {len(rows[0].cells)} != {3}
    return is_regular and sum(map(_is_fraction, cells)) > 1 == sum(not is_number(cell) for cell in cells)


def _checked_grid(grid: Grid, sheet: Sheet) -> Grid:
    firsts, rest = [cells[0] for _, cells in grid.rows], (cell for _, cells in grid.rows for cell in cells[1:])
    if len(firsts) > 1 and _counts_up(firsts, (0, 1)) and any(map(_is_fraction, rest)):
        readings = "if the first column is row numbers, add a header whose first cell is empty; if it is weights, "
        raise _ambiguous(sheet, grid.rows[0].line, readings + "write them with a decimal point")
    return grid


def _grid_or_entries(grid: Grid, entries: Entries, sheet: Sheet, keys: KeyColumns) -> Layout:
    choices = f"To say which it is: {AS_ENTRIES}; {AS_MATRIX}"
    if not len(keys):
        return entries
    if _has_fractions_for_keys(entries):
        if entries.header and len(grid.rows) == len(entries.rows) and not grid.doubt:
            return grid
        return _checked_grid(grid, sheet)._replace(
            doubt=f"this is read as weights alone, in canonical order. {choices}"
        )
    is_square = len(grid.rows) == len(grid.rows[0].cells) and len(set(keys.domains)) == 1
    if is_square and all(_is_whole(cells[-1]) for _, cells in grid.rows):
        return entries._replace(doubt=f"this is read as an entry on each row, and not as a matrix. {choices}")
    return entries
