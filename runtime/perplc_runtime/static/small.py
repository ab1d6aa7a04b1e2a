"""Sums of small dense products in plain doubles, where general contraction would spend its time on bookkeeping.

A term is translated once, into transposes and broadcasts. The caller runs it with NumPy's floating-point errors raised,
so the processor's flags tell if a weight left the range of doubles, and the group is then evaluated the general way.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir.domains import axis_length
from perplc_ir.nodes import NamedTuple
from perplc_ir.plan import Solve, StaticGroup, Term
from perplc_runtime.static.algebra import SMALL
from perplc_runtime.weights.exponents import PLAIN_EXPONENT
from perplc_runtime.weights.table import MOST_AXES, Floats, Table

LARGEST_PRODUCT = 1 << 15
"""Beyond this many points, choosing a contraction order and calling BLAS pay for themselves."""


class _Operand(NamedTuple):
    """`table.transpose(order)[spread]` lines the tensor up with the term's symbols. Both are None if it already is."""

    tensor: int
    order: tuple[int, ...] | None
    spread: tuple[slice | None, ...] | None


class Product(NamedTuple):
    """`constant` has the term's weight, over any symbols that no operand has. `summed` are the leading axes."""

    constant: Floats | None
    operands: tuple[_Operand, ...]
    summed: tuple[int, ...]


def plain_array(table: Table) -> Floats | None:
    """A settled table as a dense array, if it is small and needs no exponents."""
    largest = LARGEST_PRODUCT if table.coordinates is None else SMALL
    if not isinstance(table.exponents, int) or math.prod(table.shape) > largest or len(table.shape) > MOST_AXES:
        return None
    return table.dense().mantissas


def translate(group: StaticGroup, sizes: Mapping[str, int]) -> list[Product]:
    """The group's terms; or none, unless it is one tensor that does not read itself and every term is small."""
    if not isinstance(group, Solve) or len(group.tensors) != 1:
        return []
    products = []
    for term in group.terms:
        if (product := _product(term, sizes)) is None:
            return []
        products.append(product)
    return products


def add_up(products: Sequence[Product], arrays: Mapping[int, Any], plus: np.ufunc) -> Any:
    """The sum of the products, or None if an operand has no plain array."""
    total = None
    for value, operands, summed in products:
        for number, order, spread in operands:
            if (array := arrays[number]) is None:
                return None
            if order is not None:
                array = array.transpose(order)[spread]
            value = array if value is None else value * array
        assert value is not None
        part = plus.reduce(value, summed) if summed else value
        total = part if total is None else plus(total, part)
    return total


def _product(term: Term, sizes: Mapping[str, int]) -> Product | None:
    lengths = {name: axis_length(size, sizes) for name, size in term.symbols}
    if (
        term.tests
        or not 0 < math.prod(lengths.values()) <= LARGEST_PRODUCT
        or len(lengths) > MOST_AXES
        or not 2.0**-PLAIN_EXPONENT < term.weight < 2.0**PLAIN_EXPONENT
        or any(access.tensor == term.head.tensor for access in term.operands)
        or any(len(lengths.keys() & access.symbols) < len(access.symbols) for access in (term.head, *term.operands))
    ):
        return None
    summed = [name for name in lengths if name not in term.head.symbols]
    axes = [*summed, *term.head.symbols]
    operands = []
    for access in term.operands:
        if list(access.symbols) == axes[len(axes) - len(access.symbols) :]:
            operands.append(_Operand(access.tensor, None, None))
        else:
            order = tuple(access.symbols.index(name) for name in axes if name in access.symbols)
            spread = tuple(slice(None) if name in access.symbols else None for name in axes)
            operands.append(_Operand(access.tensor, order, spread))
    unread = lengths.keys() - {name for access in term.operands for name in access.symbols}
    constant = None
    if unread or term.weight != 1 or not operands:
        constant = np.full([lengths[str(name)] if name in unread else 1 for name in axes], float(term.weight))
    return Product(constant, tuple(operands), tuple(range(len(summed))))
