"""Read the small tables that the recipes take, as a spreadsheet saves them."""

import csv
import re
from fractions import Fraction

import perplc


def read_table(path, *kinds):
    """The rows of a CSV or TSV file, with each cell converted by its kind. A first row with no digit is a header."""
    lines = perplc.read_text(path).splitlines(keepends=True)
    separator, rows = next((mark for mark in "\t;" if mark in "".join(lines)), ","), []
    filled = [
        (number, cells)
        for number, cells in enumerate(csv.reader(lines, delimiter=separator), 1)
        if "".join(cells).strip()
    ]
    for number, cells in filled[1:] if filled and not re.search(r"\d", "".join(filled[0][1])) else filled:
        if len(cells) < len(kinds) or any(cells[len(kinds) :]):
            raise perplc.DataError(f"{path}:{number}: expected {len(kinds)} cells, but found {len(cells)}")
        try:
            rows.append([kind(cell.strip()) for kind, cell in zip(kinds, cells)])
        except ValueError as error:
            raise perplc.DataError(f"{path}:{number}: {error}") from None
    if not rows:
        raise perplc.DataError(f"{path} has no rows")
    return rows


def integer(text):
    if not re.fullmatch(r"[-+]?\d+(\.00?)?", text):
        raise ValueError(f"expected a whole number, but found `{text}`")
    return int(text.partition(".")[0])


def count(text):
    if integer(text) < 0:
        raise ValueError(f"a count cannot be {text}")
    return integer(text)


def probability(text):
    """A decimal, a fraction or a percentage."""
    try:
        value = Fraction(text.removesuffix("%").replace(",", ".")) / (100 if text.endswith("%") else 1)
    except (ValueError, ZeroDivisionError):
        value = -1
    if not 0 <= value <= 1:
        raise ValueError(f"expected a probability, but found `{text}`")
    return value


def normalized(weights, what):
    """Probabilities that were rounded are scaled to sum to exactly 1."""
    if abs((total := sum(weights.values())) - 1) > 1e-3:
        raise perplc.DataError(f"the probabilities of {what} sum to {float(total):g}, not 1")
    return {key: weight / total for key, weight in weights.items()}
