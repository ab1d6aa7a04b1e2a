"""The columns of a trace. A row has a term's number, and then as much of the instance as reading it needs.

That is the indices of the tables that the term reads, the positions and Ints that it `notes`, and, under the root, the
result. Those that differ by a constant share a column, and a constant takes none.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc_ir.affine import INTEGER, Affine, axis
from perplc_ir.domains import INT
from perplc_ir.plan import Access, Index, Output, Plan, Term

Trace = NDArray[np.signedinteger[Any]]


class Noted(NamedTuple):
    """A number that each row of a term tells: the entry in `column`, if there is one, plus `offset`."""

    column: int | None
    offset: int

    def read(self, trace: Trace, rows: NDArray[np.integer[Any]]) -> NDArray[np.integer[Any]]:
        if self.column is None:
            return np.full(len(rows), self.offset)
        entries: NDArray[np.integer[Any]] = trace[:, self.column][rows]
        return entries + np.int64(self.offset) if self.offset else entries


def children_of(plan: Plan, term: Term) -> list[Access]:
    """The operands that have terms of their own. Their traces follow the term's row."""
    return [operand for operand in term.operands if plan.tensors[operand.tensor].source is None]


class Layout:
    """`columns` has, for each term, what a row holds after its number. Rows are padded with zeros to `width`."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.columns = [
            tuple(dict.fromkeys(Affine(each.terms) for each in self._needed(term) if each.terms))
            for term in plan.equations
        ]
        self.width = 1 + max(map(len, self.columns), default=0)
        has_ints = any(of == INTEGER for term in plan.equations for _, of in term.positions)
        self.dtype: type[np.signedinteger[Any]] = np.int64 if has_ints or _has_int_inputs(plan) else np.int32

    def tables(self, number: int) -> list[tuple[Access, list[Noted]]]:
        """The term's operands that are tables, each with its indices."""
        operands = self._tables(self.plan.equations[number])
        return [(operand, self._noted(number, map(_affine, operand.symbols))) for operand in operands]

    def notes(self, number: int) -> list[Noted]:
        return self._noted(number, (value for _, _, value in self.plan.equations[number].notes))

    def result(self, number: int) -> tuple[Output, list[Noted]]:
        """For a term of the root, the output that it reads and the variables of that output's pattern."""
        output, variables = self._result(self.plan.equations[number])
        return output, self._noted(number, variables)

    def _needed(self, term: Term) -> list[Affine]:
        indices = [_affine(index) for operand in self._tables(term) for index in operand.symbols]
        result = self._result(term)[1] if term.head.tensor == self.plan.kept[0] else []
        return [*result, *indices, *(value for _, _, value in term.notes)]

    def _tables(self, term: Term) -> list[Access]:
        return [operand for operand in term.operands if self.plan.tensors[operand.tensor].source is not None]

    def _result(self, term: Term) -> tuple[Output, list[Affine]]:
        (operand,) = term.operands
        output = next(output for output in self.plan.outputs if output.tensor == operand.tensor)
        axes = {axis(number): value for number, value in enumerate(operand.positions)}
        return output, [*(value.substitute(axes) for value in output.positions), *map(_affine, operand.symbols)]

    def _noted(self, number: int, values: Iterable[Affine]) -> list[Noted]:
        columns = self.columns[number]
        return [Noted(1 + columns.index(Affine(each.terms)) if each.terms else None, each.constant) for each in values]


def _has_int_inputs(plan: Plan) -> bool:
    return any(each.type == INT for each in plan.interface.inputs)


def _affine(index: Index) -> Affine:
    return Affine((), index) if isinstance(index, int) else Affine.of(index)
