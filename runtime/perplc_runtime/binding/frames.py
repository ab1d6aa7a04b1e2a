"""Read a parameter's table from a pandas DataFrame, by its labels. pandas itself is never imported."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from perplc_ir.domains import Datatypes, Open
from perplc_ir.interface import Parameter
from perplc_runtime.binding.delimited import warn
from perplc_runtime.binding.key_columns import KeyColumns, spellings
from perplc_runtime.binding.layouts import KEY_TITLES, LIKELY_WEIGHT_TITLES, WEIGHT_TITLES
from perplc_runtime.binding.tables import signature
from perplc_runtime.support.errors import DataError

Entries = Iterator[tuple[Any, Any]]


def frame_entries(parameter: Parameter, datatypes: Datatypes, frame: Any) -> Entries:
    """Keys and weights, as a mapping would have them.

    The frame has an entry on each row if a column before the last holds no numbers, or if the last is called `weight`.
    Otherwise it is a matrix, or one column of weights, unless it may be entries whose keys are integers.
    """
    columns = [frame.iloc[:, number] for number in range(frame.shape[1])]
    index = [frame.index.get_level_values(level).tolist() for level in range(frame.index.nlevels)]
    forms = {len(keys): keys for keys in reversed(spellings(parameter, datatypes))}
    has_names = any(column.infer_objects().dtype.kind not in "iufb" and _has_text(column) for column in columns[:-1])
    is_titled = bool(columns) and str(frame.columns[-1]).lower() in WEIGHT_TITLES
    as_matrix = len(index) + frame.columns.nlevels
    has_entries = has_names or (is_titled and len(columns) - 1 in forms)
    if not has_entries and len(columns) - 1 in forms and _may_have_integer_keys(frame, columns):
        has_entries = as_matrix not in forms or _is_read_as_entries(forms[as_matrix], frame, columns[-1])
    if has_entries or (len(columns) == 1 and as_matrix not in forms):
        cells = [column.tolist() for column in columns]
        for parts in (cells, index + cells):
            if len(parts) > 1 and (keys := forms.get(len(parts) - 1)) is not None:
                return ((keys.mapping_key(values), weight) for *values, weight in zip(*parts))
    elif as_matrix in forms:
        return _matrix_entries(forms[as_matrix], frame, index)
    raise DataError(
        f"a DataFrame for {signature(parameter)} is a matrix with the result in its columns and the arguments in its "
        f"index, or has a column for each of those and then one called `weight`. This has {len(columns)} columns"
    )


def _has_text(column: Any) -> bool:
    return any(isinstance(cell, str | tuple) for cell in column)


def _may_have_integer_keys(frame: Any, columns: list[Any]) -> bool:
    """Whether the index only numbers the rows, and every column before the last holds integers."""
    is_numbered = frame.index.name is None and frame.index.dtype.kind in "iu"
    return is_numbered and len(columns) > 1 and all(column.dtype.kind in "iu" for column in columns[:-1])


def _is_read_as_entries(keys: KeyColumns, frame: Any, last: Any) -> bool:
    """For a frame of integers that fits both layouts. If its labels do not settle it, a warning says how to."""
    titles, has_floats = [str(label) for label in frame.columns], last.dtype.kind not in "iu"
    if not keys.accepts(titles[-1:], ",", len(keys) - 1):
        return True
    if not isinstance(keys.domains[-1], Open) or (frame.columns.dtype.kind in "iu" and not has_floats):
        return False
    is_entries = has_floats or titles[-1].lower() in LIKELY_WEIGHT_TITLES or titles[0].lower() in KEY_TITLES
    warn(
        f"the DataFrame for `{keys.parameter.name}` is read as {'an entry on each row' if is_entries else 'a matrix'}. "
        "To say which it is: for an entry on each row, call its last column `weight`; for a matrix, use `astype(float)`"
    )
    return is_entries


def _matrix_entries(keys: KeyColumns, frame: Any, index: list[list[Any]]) -> Entries:
    labels = [label if frame.columns.nlevels > 1 else (label,) for label in frame.columns.tolist()]
    for values, weights in zip(zip(*index), frame.itertuples(index=False, name=None)):
        for label, weight in zip(labels, weights):
            yield keys.mapping_key([*values, *label]), weight
