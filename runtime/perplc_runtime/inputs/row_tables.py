"""Hand the tables that come with a call to an executor, in the user's own memory.

Each variant of a table is a strided view of it, cut to the call's extents. Only shapes are checked here: the executor
checks the weights as it reads them, and it never reads the padding.
"""

from __future__ import annotations

import itertools
import math
import operator
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir.domains import (
    UNIT,
    Domain,
    Node,
    Open,
    Product,
    Variant,
    domain_size,
    pattern_variables,
    show_domain,
    variants,
)
from perplc_ir.interface import Interface, Parameter
from perplc_ir.nodes import NamedTuple
from perplc_runtime.binding.axes import axes_of, checked_axes, open_types_in, open_types_of
from perplc_runtime.binding.bindings import Resolved, RowShape
from perplc_runtime.binding.bound import RowTable
from perplc_runtime.binding.numbers import OUT_OF_RANGE, NotNumbers, Reals, as_doubles, fits_doubles, real_array
from perplc_runtime.binding.tables import Rows
from perplc_runtime.inputs.headers import ArrayList, Headers, headers_of, matrix_headers, read_list
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.values.logs import Log, unwrapped
from perplc_runtime.values.names import quote
from perplc_runtime.values.placement import place
from perplc_runtime.values.types import Types

MOST_LAYOUTS = 1024
ONE = np.ones(1)
FLOATS = np.dtype(np.float64), np.dtype(np.float32)


class ShortTable(DataError):
    """An axis of a table is shorter than its extent. `index_type` is the axis's `Fin` type."""

    index_type, extent = "", 0


class FinAxis(NamedTuple):
    """A `Fin` type of a parameter. Its extent is the length of input number `of` (0 if that is None) plus `offset`."""

    parameter: str
    index_type: str
    of: int | None
    offset: int

    def in_call(self, lengths: Sequence[int], size: int | None = None) -> int:
        """The extent in one call. It must not be more than `size`."""
        extent = self.offset if self.of is None else lengths[self.of] + self.offset
        if extent < 0 or (size is not None and extent > size):
            axis = f"the axis {show_domain(Open(self.index_type))} of `{self.parameter}`"
            if extent < 0:
                raise DataError(f"the extent of {axis} is {extent:,}, and cannot be negative")
            error = ShortTable(f"{axis} has length {size:,}, which is shorter than its extent, {extent:,}")
            error.index_type, error.extent = self.index_type, extent
            raise error
        return extent


def fin_axes(parameter: Parameter, interface: Interface) -> list[FinAxis]:
    numbers = {each.name: number for number, each in enumerate(interface.inputs)}
    names = [name for name in open_types_of(parameter, interface.datatypes) if name in interface.extents]
    extents = [(name, *interface.extents[name]) for name in names]
    return [FinAxis(parameter.name, name, None if of is None else numbers[of], offset) for name, of, offset in extents]


def table_array(name: str, given: Any, is_log: bool) -> Reals:
    """One table or a padded column of them, as float32 or float64. What is one of those already is not copied."""
    try:
        array = real_array(given, is_log)
        if array.itemsize > 8 and not is_log and not fits_doubles(array):
            raise DataError(f"a weight {OUT_OF_RANGE}")
    except NotNumbers:
        raise DataError(
            f"the table for `{name}` must be a rectangular array of real numbers, but is {quote(given)}"
        ) from None
    except DataError as error:
        raise DataError(f"in the table for `{name}`: {error}") from None
    return as_doubles(array) if array.itemsize > 8 else array


def is_array(value: Any) -> bool:
    """Whether a table is given as numbers, and not as a mapping, a data frame, a file or the text of a value."""
    table = value.table if type(value) is Log else value
    return type(table) is np.ndarray or not (isinstance(table, str | os.PathLike | Rows) or hasattr(table, "items"))


def row_shape(resolved: Resolved, name: str, shape: tuple[int, ...] | None) -> RowShape:
    """What a call's table says about the open types."""
    if shape is None:
        return RowShape(name)
    datatypes, indices = resolved.interface.datatypes, resolved.interface.extents.keys()
    sizes = {each: size for each, size in resolved.types.sizes.items() if each not in indices}
    axes = zip(axes_of(resolved.parameter(name), shape, datatypes, sizes), shape)
    fixed = [(domain, length) for domain, length in axes if indices.isdisjoint(open_types_in([domain], datatypes))]
    return RowShape(name, tuple(domain for domain, _ in fixed), tuple(length for _, length in fixed))


class TableColumn(NamedTuple):
    """A table for each row of a batch: one array whose first axis is the row, or a list of arrays of one dtype.

    If it `is_mixed`, only some rows were given as logarithms, and the others have been converted.
    """

    arrays: Reals | list[Reals]
    is_log: bool = False
    is_mixed: bool = False

    def row(self, number: int) -> Any:
        array = self.arrays[number] if isinstance(self.arrays, list) else self.arrays[number, ...]
        return Log(array) if self.is_log else array

    def headers(self) -> Headers | None:
        return headers_of(self.arrays) if isinstance(self.arrays, list) else matrix_headers(self.arrays)

    def take(self, rows: Any) -> TableColumn:
        arrays = self.arrays
        is_listed = isinstance(arrays, list) and not isinstance(rows, slice)
        return self._replace(arrays=[arrays[row] for row in rows] if is_listed else arrays[rows])

    def zeros(self, dtype: Any) -> TableColumn:
        if not isinstance(self.arrays, list):
            check_memory(self.arrays.size * np.dtype(dtype).itemsize, "the answer for this column")
            return TableColumn(np.zeros(self.arrays.shape, dtype))
        return TableColumn(zeros_of([array.shape for array in self.arrays], dtype))


def zeros_of(shapes: Sequence[Sequence[int]], dtype: Any) -> list[Reals]:
    """The arrays lie end to end in one block, which is much quicker to allocate."""
    ends = [*itertools.accumulate(map(math.prod, shapes), initial=0)]
    check_memory(ends[-1] * np.dtype(dtype).itemsize, "the answer for this column")
    block = np.zeros(ends[-1], dtype)
    return [block[start:end].reshape(shape) for start, end, shape in zip(ends, ends[1:], shapes)]


def table_column(name: str, given: Any) -> TableColumn:
    """From an array, a tensor or a sequence of tables. A `Log` may be around the whole or around any row."""
    if isinstance(given, TableColumn):
        return given
    given, is_log = unwrapped(given)
    if getattr(given, "ndim", 0) and getattr(given, "dtype", None) != np.dtype(object):
        return TableColumn(table_array(name, given, is_log), is_log)
    rows = given if type(given) is ArrayList else read_list(list(given))
    if type(rows) is ArrayList and rows.headers.dtype in FLOATS:
        return TableColumn(rows, is_log)
    arrays, logs = [], []
    for row, each in enumerate(rows):
        try:
            table, own = unwrapped(Log(each) if is_log else each)
            arrays.append(table_array(name, table, own))
        except DataError as error:
            raise BadRow(row, error) from None
        logs.append(own)
    is_mixed = len(set(logs)) > 1
    if is_mixed or len({array.dtype for array in arrays}) > 1:
        arrays = [np.asarray(array, np.float64) for array in arrays]
    if is_mixed:
        with np.errstate(all="ignore"):
            arrays = [array if own else np.asarray(np.log(array)) for array, own in zip(arrays, logs)]
    return TableColumn(arrays, is_log or any(logs), is_mixed)


class _Leaf(NamedTuple):
    """An axis of a variant. One step along it is `step` steps along the table's `axis`. `fin` is for a `Fin`."""

    axis: int
    step: int
    length: int
    fin: FinAxis | None


class View(NamedTuple):
    """One variant: the table's index at which it starts, and its axes."""

    start: tuple[int, ...]
    leaves: tuple[_Leaf, ...]


class Layout(NamedTuple):
    """A table of one shape. `sizes` has the length of each `Fin` type, and `own_axes` the axis of each that has one.

    If each axis is one leaf or `()`, then `cut` indexes the only variant, with a `FinAxis` in place of each extent.
    `fixed` is the shape, with None for each of the own axes.
    """

    sizes: Mapping[str, int]
    own_axes: Mapping[str, int]
    views: Mapping[int, View]
    cut: tuple[Any, ...] | None
    fixed: tuple[int | None, ...]


class TableEncoder:
    """One parameter whose table comes with each call. `wanted` has the numbers of the variants that a plan reads."""

    def __init__(self, parameter: Parameter, wanted: Sequence[int], interface: Interface, types: Types) -> None:
        self.name, self.parameter, self.wanted, self.types = parameter.name, parameter, wanted, types
        self.datatypes = interface.datatypes
        self.fins = fin_axes(parameter, interface)
        self._layouts: dict[tuple[int, ...], Layout] = {}

    def sizes(self, value: Any) -> Mapping[str, int]:
        """The length that a table has for each `Fin` type."""
        return self.layout(table_array(self.name, *unwrapped(value)).shape).sizes

    def encode(self, value: Any, lengths: Sequence[int]) -> list[RowTable]:
        given, is_log = unwrapped(value)
        array = table_array(self.name, given, is_log)
        sizes, _, views, cut, _ = self._layouts.get(array.shape) or self.layout(array.shape)
        extents = {fin: fin.in_call(lengths, sizes[fin.index_type]) for fin in self.fins}
        if cut is not None:
            index = tuple([slice(extents[part]) if type(part) is FinAxis else part for part in cut])
            return [RowTable(array[index], is_log)] * len(self.wanted)
        tables = []
        for start, leaves in map(views.__getitem__, self.wanted):
            shape = [leaf.length if leaf.fin is None else extents[leaf.fin] for leaf in leaves]
            strides = [leaf.step * array.strides[leaf.axis] for leaf in leaves]
            onwards: Any = (*(slice(first, None) for first in start), ...)
            tables.append(RowTable(np.lib.stride_tricks.as_strided(array[onwards], shape, strides), is_log))
        return tables

    def place_of(self, variant: int, index: Sequence[int]) -> list[int]:
        """The index in the table of a variant's entry, with no axis for `()`."""
        part = variants(Product(self.parameter.domains), self.datatypes)[variant]
        if len(variants(Product(self.parameter.domains), self.datatypes)) == 1:
            return list(index)
        assert isinstance(part.pattern, Node)
        sizes = {fin.index_type: 1 + max(index) for fin in self.fins}
        pairs = [pair for pair in zip(part.pattern.fields, self.parameter.domains) if pair[1] != UNIT]
        places = (
            place(Variant(own, part.leaves), domain, self.datatypes, self.types.sizes | sizes) for own, domain in pairs
        )
        return [offset + sum(map(operator.mul, strides, index)) for offset, strides, _ in places]

    def shape(self, lengths: Sequence[int]) -> tuple[int, ...]:
        """The shape of a table with an axis for each domain, and no padding."""
        sizes = self.types.sizes | {fin.index_type: fin.in_call(lengths) for fin in self.fins}
        return tuple(domain_size(domain, self.datatypes, sizes) for domain in self.parameter.domains)

    def ones(self, lengths: Sequence[int]) -> Reals:
        shape = self.shape(lengths)
        return np.ndarray(shape, np.float64, ONE, 0, (0,) * len(shape))

    def layout(self, shape: tuple[int, ...]) -> Layout:
        if (layout := self._layouts.get(shape)) is not None:
            return layout
        axes, indices = checked_axes(self.parameter, shape, self.datatypes, self.types.sizes)
        fins: dict[Domain, FinAxis] = {Open(fin.index_type): fin for fin in self.fins}
        parts = variants(Product(axes), self.datatypes)
        views = {number: self._view(parts[number], axes, self.types.sizes | indices, fins) for number in self.wanted}
        cut = None
        if len(parts) == 1 and parts[0].leaves == tuple(domain for domain in axes if domain != UNIT):
            cut = (*(0 if domain == UNIT else fins.get(domain, slice(None)) for domain in axes), ...)
        own_axes = {fins[domain].index_type: axis for axis, domain in enumerate(axes) if domain in fins}
        if len(self._layouts) >= MOST_LAYOUTS:
            self._layouts = {}
        fixed = tuple(None if axis in own_axes.values() else size for axis, size in enumerate(shape))
        layout = self._layouts[shape] = Layout(indices, own_axes, views, cut, fixed)
        return layout

    def _view(
        self, part: Variant, axes: Sequence[Domain], sizes: Mapping[str, int], fins: Mapping[Domain, FinAxis]
    ) -> View:
        assert isinstance(part.pattern, Node)
        start, leaves = [], []
        for axis, (pattern, domain) in enumerate(zip(part.pattern.fields, axes)):
            offset, steps, shape = place(Variant(pattern, part.leaves), domain, self.datatypes, sizes)
            start.append(offset)
            leaves += [_Leaf(axis, steps[k], shape[k], fins.get(part.leaves[k])) for k in pattern_variables(pattern)]
        return View(tuple(start), tuple(leaves))
