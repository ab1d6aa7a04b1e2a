"""Evaluate a few static tensors again and again, with other values for a few sources each time.

Only what the wanted tensors read is computed, and of that only what the changed sources reach; the rest is kept. This
is for small dense tables, where the general evaluator's bookkeeping costs far more than the arithmetic. It works in
plain doubles, and the processor's flags say whether any of them left the range. Whatever it cannot vouch for, it
declines, and the caller goes the general way.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc_ir.domains import axis_length
from perplc_ir.plan import Closure, Solve, Term
from perplc_runtime.weights.table import Floats, Table

LARGEST_PRODUCT = 1 << 18


class Declined(Exception):
    """A term is not a small plain product, or a weight does not fit a double."""


class _Operand(NamedTuple):
    """`table.transpose(order)[spread]` lines the tensor up with the term's symbols. Both are None if it already is."""

    tensor: int
    order: tuple[int, ...] | None
    spread: tuple[slice | None, ...] | None


class _Product(NamedTuple):
    """`constant` has the term's weight, over any symbols that no operand has. `summed` are the leading axes."""

    constant: Floats | None
    operands: tuple[_Operand, ...]
    summed: tuple[int, ...]


class Incremental:
    """`tables` has every tensor that is read but that no group computes."""

    def __init__(
        self, groups: Iterable[Solve | Closure], tables: Mapping[int, Table], sizes: Mapping[str, int]
    ) -> None:
        self._tables, self._sizes = tables, sizes
        self._terms: dict[int, Sequence[Term] | None] = {}
        for group in groups:
            if isinstance(group, Closure):
                self._terms |= dict.fromkeys(number for _, _, number in group.results)
            else:
                is_sum = len(group.tensors) == 1 and all(group.tensors[0] not in _read(term) for term in group.terms)
                self._terms |= dict.fromkeys(group.tensors, group.terms if is_sum and group.terms else None)
        self._products: dict[int, list[_Product]] = {}
        self._reached_by: dict[int, int] = {}
        self._kept: dict[int, Any] = {}

    def values(self, wanted: Sequence[int], changed: Mapping[int, Floats]) -> list[Any]:
        """The wanted tensors, when the sources in `changed` have these dense weights."""
        try:
            with np.errstate(all="raise"):
                for tensor in wanted:
                    if tensor not in self._kept:
                        self._prepare(tensor)
                return self._recompute(wanted, changed)
        except (FloatingPointError, OverflowError):
            raise Declined from None

    def _recompute(self, wanted: Sequence[int], changed: Mapping[int, Floats]) -> list[Any]:
        mask, reached_by = sum(1 << source for source in changed), self._reached_by
        fresh: dict[int, Any] = dict(changed)
        waiting = [tensor for tensor in wanted if reached_by[tensor] & mask]
        while waiting:
            if (tensor := waiting.pop()) < 0:
                fresh[~tensor] = self._compute(~tensor, fresh)
            elif tensor not in fresh:
                waiting.append(~tensor)
                for product in self._products[tensor]:
                    waiting += [number for number, _, _ in product.operands if reached_by[number] & mask]
        return [fresh[tensor] if tensor in fresh else self._kept[tensor] for tensor in wanted]

    def _compute(self, tensor: int, fresh: Mapping[int, Any]) -> Any:
        kept, total = self._kept, None
        for value, operands, summed in self._products[tensor]:
            for number, order, spread in operands:
                table = fresh[number] if number in fresh else kept[number]
                if order is not None:
                    table = table.transpose(order)[spread]
                value = table if value is None else value * table
            assert value is not None
            part = np.add.reduce(value, summed) if summed else value
            total = part if total is None else total + part
        return total

    def _prepare(self, root: int) -> None:
        """Translate and evaluate, with no source changed, whatever a tensor reads and then the tensor."""
        waiting = [root]
        while waiting:
            if (tensor := waiting[-1]) in self._kept:
                waiting.pop()
            elif tensor not in self._terms:
                self._reached_by[tensor] = 1 << tensor
                self._kept[tensor] = _plain(self._tables.get(tensor))
            elif (terms := self._terms[tensor]) is None:
                raise Declined
            elif missing := [number for term in terms for number in _read(term) if number not in self._kept]:
                waiting += missing
            else:
                self._products[tensor] = [_product(term, self._sizes) for term in terms]
                mask = 0
                for number in (number for term in terms for number in _read(term)):
                    mask |= self._reached_by[number]
                self._reached_by[tensor] = mask
                self._kept[tensor] = self._compute(tensor, {})


def _read(term: Term) -> list[int]:
    return [operand.tensor for operand in term.operands]


def _plain(table: Table | None) -> Floats:
    if table is None or math.prod(table.shape) > LARGEST_PRODUCT:
        raise Declined
    dense = table.dense()
    return np.asarray(np.ldexp(dense.mantissas, dense.exponents))


def _product(term: Term, sizes: Mapping[str, int]) -> _Product:
    lengths = {name: axis_length(size, sizes) for name, size in term.symbols}
    accesses = (term.head, *term.operands)
    is_plain = all(len(lengths.keys() & access.symbols) == len(access.symbols) for access in accesses)
    if term.tests or not is_plain or math.prod(lengths.values()) > LARGEST_PRODUCT or term.weight < 2.0**-1000:
        raise Declined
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
    return _Product(constant, tuple(operands), tuple(range(len(summed))))
