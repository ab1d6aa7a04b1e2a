"""The columns of a trace. A row has a term's number, and then as much of the instance as reading it needs.

That is the indices of the tables that the term reads, the positions and Ints that it `notes`, and, under the root, the
result. Those that differ by a constant share a column, and a constant takes none.

A trace is a matrix, or else it is *packed*: a vector of records, whose fields are as narrow as their values allow. A
term's symbols go in the last of its fields, so that few fields hold a position in any term. Specialised code writes
packed traces, since it finds the long derivations.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc.queries.calls.trees import grouped
from perplc_ir.affine import INTEGER, Affine, axis
from perplc_ir.domains import INT, Size
from perplc_ir.plan import Access, Index, Output, Plan, Term

Trace = NDArray[Any]


def terms_of(trace: Trace) -> NDArray[np.integer[Any]]:
    """Each row's term. The type may be too narrow for arithmetic."""
    return np.ascontiguousarray(trace["f0"] if trace.dtype.names else trace[:, 0])


class Noted(NamedTuple):
    """A number that each row of a term tells: the entry in `column` or `field`, if any, plus `offset`."""

    column: int | None
    offset: int
    field: int = 0

    def read(self, trace: Trace, rows: NDArray[np.integer[Any]]) -> NDArray[np.integer[Any]]:
        if self.column is None:
            return np.full(len(rows), self.offset)
        column = trace[f"f{self.field}"] if trace.dtype.names else trace[:, self.column]
        entries: NDArray[np.integer[Any]] = column[rows]
        if self.offset:
            return entries + np.int64(self.offset)
        return entries if entries.itemsize >= 4 else entries.astype(np.int32)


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
        self._places: dict[int, dict[Affine, tuple[int, int]]] = {}
        self.width = 1 + max(map(len, self.columns), default=0)
        has_ints = any(of == INTEGER for term in plan.equations for _, of in term.positions)
        self.dtype: type[np.signedinteger[Any]] = np.int64 if has_ints or _has_int_inputs(plan) else np.int32

    def fields(self, number: int) -> list[int]:
        """For each field of a packed row after the term's number, which of the term's `columns` it holds."""
        columns, sizes = self.columns[number], self._sizes(self.plan.equations[number])
        return sorted(range(len(columns)), key=lambda place: columns[place] in sizes)

    def record(self, size_of: Callable[[Size], int]) -> np.dtype[Any]:
        """A packed row. It is a whole number of words of `dtype`, and each field lies within one."""
        counts = [len(self.columns)] + [1] * (self.width - 1)
        for number, columns in enumerate(self.columns):
            sizes = self._sizes(self.plan.equations[number])
            for place, column in enumerate((columns[each] for each in self.fields(number)), 1):
                counts[place] = max(counts[place], size_of(sizes[column]) if column in sizes else sys.maxsize)
        word = np.dtype(self.dtype)
        widest = 1 << 16 if sys.byteorder == "little" else 0
        formats = [np.min_scalar_type(max(count - 1, 0)) if count <= widest else word for count in counts]
        offsets, end = [0] * self.width, 0
        for place in sorted(range(self.width), key=lambda place: -formats[place].itemsize):
            offsets[place], end = end, end + formats[place].itemsize
        names, size = [f"f{place}" for place in range(self.width)], end + -end % word.itemsize
        return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size})

    def unpacked(self, trace: Trace) -> Trace:
        if not trace.dtype.names:
            return trace
        matrix = np.zeros((len(trace), self.width), self.dtype)
        for number, rows in grouped(terms_of(trace)).items():
            matrix[rows, 0] = number
            for field, place in enumerate(self.fields(number), 1):
                matrix[rows, 1 + place] = trace[f"f{field}"][rows]
        return matrix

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

    def _sizes(self, term: Term) -> dict[Affine, Size]:
        """The term's symbols, and the other indices of its static tables. A `Fin` type is as long as an input."""
        tables = ((each.symbols, self.plan.tensors[each.tensor]) for each in self._tables(term))
        axes = [pair for indices, table in tables if table.stage != "input" for pair in zip(indices, table.sizes)]
        extents = self.plan.interface.extents
        return {_affine(index): size for index, size in (*axes, *term.symbols) if size not in extents}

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
        places = self._places.get(number)
        if places is None:
            fields = enumerate(self.fields(number), 1)
            places = self._places[number] = {self.columns[number][k]: (1 + k, field) for field, k in fields}
        found = [(places[Affine(each.terms)] if each.terms else (None, 0), each.constant) for each in values]
        return [Noted(column, offset, field) for (column, field), offset in found]


def _has_int_inputs(plan: Plan) -> bool:
    return any(each.type == INT for each in plan.interface.inputs)


def _affine(index: Index) -> Affine:
    return Affine((), index) if isinstance(index, int) else Affine.of(index)
