"""Read a batch as users give it into equally long columns: lists, arrays, and columns of tables."""

from __future__ import annotations

import copy
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from perplc_runtime.inputs.headers import ArrayList, IntList, read_list
from perplc_runtime.support.errors import DataError, DataWarning
from perplc_runtime.values.logs import Log, unwrapped
from perplc_runtime.values.names import quote
from perplc_runtime.values.types import as_array, spelled_letters

_LISTS = frozenset([list, ArrayList, IntList])


def batch_columns(given: Any) -> tuple[dict[str, Any], int]:
    """The columns of a mapping or a data frame, and the number of rows. A column may still be in a `Log`."""
    if type(given) is not dict and not isinstance(given, Mapping):
        if not hasattr(given, "columns"):
            raise DataError(f"a batch maps each input's name to a list of values, but this is {quote(given)}")
        if len(set(names := list(given.columns))) < len(names):
            raise DataError("the data frame has two columns of one name")
        given = {name: given[name] for name in names}
    labels: Mapping[Any, Any] = {}
    if not _LISTS.issuperset(map(type, given.values())):
        labels = next((column for column in given.values() if isinstance(column, Mapping)), {})
        _check_order({name: column.index for name, column in given.items() if hasattr(column, "iloc")})
    columns, counts = {}, {}
    for name, column in given.items():
        column, is_log = unwrapped(column)
        if type(column) not in _LISTS and (type(column) is not np.ndarray or column.dtype.kind not in "iuf"):
            column = _column(name, column, labels)
        if type(column) is list and len(column) > 1:
            column = read_list(column)
        elif getattr(column, "ndim", 1) == 0:
            raise _not_a_column(name, column)
        columns[name], counts[name] = Log(column) if is_log else column, len(column)
    if len(set(counts.values())) > 1:
        listed = " and ".join(f"`{name}` has {count:,}" for name, count in counts.items())
        raise DataError(f"a batch needs as many values of one input as of another, but {listed}")
    return columns, next(iter(counts.values()), 0)


def _check_order(indexes: Mapping[str, Any]) -> None:
    """Series go together by position here, and by label in pandas."""
    for (first, one), (name, other) in itertools.pairwise(indexes.items()):
        if len(one) == len(other) and not one.equals(other) and set(one) == set(other):
            message = (
                f"`{first}` and `{name}` have the same row labels in different orders, and are paired by position. "
                "To pair them by label, put them in a DataFrame; to keep this pairing, give `.to_numpy()` of each"
            )
            warnings.warn(message, DataWarning, stacklevel=2)


def _column(name: str, given: Any, labels: Mapping[Any, Any]) -> Any:
    if isinstance(given, Mapping):
        # As `frame.to_dict()` gives it: the keys are the labels of the rows.
        if given.keys() != labels.keys():
            raise DataError(f"the columns are mappings, but the rows of `{name}` do not have the labels of the first's")
        return [given[label] for label in labels]
    is_single = isinstance(given, str) or spelled_letters(given) is not None or getattr(given, "ndim", 1) == 0
    if is_single or not hasattr(given, "__iter__"):
        raise _not_a_column(name, given)
    if hasattr(given, "detach") and not given.is_nested:
        return given if given.is_floating_point() or given.is_complex() else as_array(given)
    if isinstance(given, np.ndarray) and hasattr(given, "mask"):
        return list(given)  # What a mask means depends on the kind of value, so each row is read by itself.
    if hasattr(given, "to_numpy"):
        given = given.to_numpy()
    return given if isinstance(given, np.ndarray) and given.dtype.kind in "iuf" else list(given)


def _not_a_column(name: str, given: Any) -> DataError:
    return DataError(
        f"a batch needs a list of values for `{name}`, not {quote(given)}; a value for all the rows goes to `bind`"
    )


class _Slices:
    """Arrays of one axis, end to end."""

    def __init__(self, arrays: ArrayList) -> None:
        self._whole, self._ends = np.concatenate(arrays), [0, *arrays.headers.fields[1].cumsum().tolist()]

    def __getitem__(self, row: int) -> Any:
        return self._whole[self._ends[row] : self._ends[row + 1]]


def copied_column(column: Any) -> Any:
    """Its rows, by number, as they are now. The user may go on to change the lists and arrays."""
    if type(column) is ArrayList and column[0].ndim == 1:
        return _Slices(column)
    if isinstance(column, list):
        return [copy.copy(each) if isinstance(each, list | np.ndarray) else each for each in column]
    return column.copy() if isinstance(column, np.ndarray) else column
