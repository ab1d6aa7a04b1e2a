"""Where a row table is in each call of a batch, as expressions in the fields of `row_maps`.

A column's headers are fields, which start at the number `first`. `shape` is that of its first table. What must be
`>= 0` for every table to fit is added to the `conditions`.
"""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence

from perplc_ir.affine import Affine
from perplc_ir.domains import domain_size
from perplc_runtime.inputs.routines import address_of
from perplc_runtime.inputs.row_maps import field
from perplc_runtime.inputs.row_tables import ONE, FinAxis, TableEncoder, View

Form = list[Affine]
"""A variant's address, shape and strides."""


def extent_form(fin: FinAxis, lengths: Sequence[Affine], size: Affine | None, conditions: list[Affine]) -> Affine:
    extent = (Affine() if fin.of is None else lengths[fin.of]) + fin.offset
    conditions += [extent] if size is None else [extent, size - extent]
    return extent


def size_forms(table: TableEncoder, shape: tuple[int, ...], first: int) -> dict[str, Affine]:
    """The length that each row's table has for each `Fin` type."""
    layout = table.layout(shape)
    sizes = {name: Affine((), size) for name, size in layout.sizes.items()}
    return sizes | {name: field(first + 1 + axis) for name, axis in layout.own_axes.items()}


def table_forms(
    table: TableEncoder, shape: tuple[int, ...], first: int, lengths: Sequence[Affine], conditions: list[Affine]
) -> list[Form]:
    """One for each wanted variant. The tables may differ only along `Fin` axes."""
    layout, sizes = table.layout(shape), size_forms(table, shape, first)
    gaps = [field(first + 1 + axis) - size for axis, size in enumerate(layout.fixed) if size is not None]
    conditions += [*gaps, *(-gap for gap in gaps)]
    extents = {fin: extent_form(fin, lengths, sizes[fin.index_type], conditions) for fin in table.fins}
    strides = [field(first + 1 + len(shape) + axis) for axis in range(len(shape))]
    return [_form(layout.views[number], field(first), strides, extents) for number in table.wanted]


def forms_of_ones(table: TableEncoder, lengths: Sequence[Affine], conditions: list[Affine]) -> list[Form]:
    sizes = table.types.sizes | {fin.index_type: 1 for fin in table.fins}
    shape = tuple(domain_size(domain, table.datatypes, sizes) for domain in table.parameter.domains)
    extents = {fin: extent_form(fin, lengths, None, conditions) for fin in table.fins}
    address, strides = Affine((), address_of(ONE)), [Affine()] * len(shape)
    return [_form(table.layout(shape).views[number], address, strides, extents) for number in table.wanted]


def _form(view: View, address: Affine, strides: Sequence[Affine], extents: Mapping[FinAxis, Affine]) -> Form:
    shape = [Affine((), leaf.length) if leaf.fin is None else extents[leaf.fin] for leaf in view.leaves]
    start = sum(map(operator.mul, strides, view.start), address)
    return [start, *shape, *(strides[leaf.axis] * leaf.step for leaf in view.leaves)]
