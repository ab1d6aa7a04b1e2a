"""Encode all that a call gives a plan: its inputs, its Ints, and the tables that come with it.

A call need not give an input that is bound, or an Int that the shape of a table implies. Every table, bound or not, is
checked to be as long as its extents.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol

from perplc_ir.domains import INT, show_domain
from perplc_ir.plan import Given, Plan, read_columns, row_tables
from perplc_runtime.binding.axes import signature
from perplc_runtime.binding.bindings import Bindings, Resolved
from perplc_runtime.binding.bound import Encoded, RowTable
from perplc_runtime.inputs.columns import Column, Columns, InputEncoder
from perplc_runtime.inputs.row_tables import TableColumn, TableEncoder, fin_axes
from perplc_runtime.inputs.stacks import CallStack
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote, suggestion
from perplc_runtime.values.scores import WeightedLists
from perplc_runtime.values.types import Types

__all__ = ["Encoder", "InputEncoder"]

EXTREMES = ("least", "greatest")


class Completion(Protocol):
    """The last step for a plan with Ints. It checks their ranges, and adds the lengths and tables that follow."""

    def __call__(self, call: Encoded) -> Encoded: ...

    def stack(self, calls: CallStack) -> Sequence[Encoded]: ...


class Encoder:
    """Encodes the calls of one plan, under one choice of the open types. `resolved` says what is bound.

    `names` has all that a call may give, and `needed` what it must. A row table whose name starts with `#` is all ones.
    `order` puts the wanted variants of all the `tables` into the plan's order. `batch_forms` is the memory of
    `batch_encoder`.
    """

    completion: Completion | None = None
    """Whoever runs the plan sets this, if the plan has Ints."""

    def __init__(self, plan: Plan, types: Types, resolved: Resolved | None = None) -> None:
        interface, wanted, bindings = plan.interface, read_columns(plan), resolved.bindings if resolved else Bindings()
        self.inputs = [
            InputEncoder(declared, [column for of, column in wanted if of == number], types, bindings.unknown)
            for number, declared in enumerate(interface.inputs)
        ]
        self.declared = interface.inputs
        sources = {n: source for n in row_tables(plan) if isinstance(source := plan.tensors[n].source, Given)}
        per_row = {source.parameter for source in sources.values()}.union(resolved.split.per_row if resolved else ())
        self.tensors = {name: [n for n in sources if sources[n].parameter == name] for name in per_row}
        self.tables = {
            each.name: TableEncoder(each, [sources[n].variant for n in self.tensors[each.name]], interface, types)
            for each in interface.parameters
            if each.name in per_row
        }
        numbers = [number for name in self.tables for number in self.tensors[name]]
        self.order = sorted(range(len(numbers)), key=numbers.__getitem__)
        self.bound_axes = [
            (fin, types.sizes[fin.index_type])
            for each in interface.parameters
            if resolved and interface.extents and each.is_used and each.name in resolved.blocks
            if each.name not in per_row
            for fin in fin_axes(each, interface)
        ]
        given = {each.name for each in interface.inputs if each.is_given}
        self.bound = {n: v for n, v in bindings.inputs.items() if n in given and not isinstance(v, WeightedLists)}
        self._bound_columns: dict[str, tuple[Columns, tuple[int, int]]] = {}
        self.batch_forms: dict[tuple[object, ...], Any] = {}
        self._implied = resolved.implied if resolved else {}
        self.ints = {number: each.name for number, each in enumerate(interface.inputs) if each.type == INT}
        self.with_extremes = {each.extreme[1] for each in interface.inputs if each.extreme}
        tables = {name: each for name, each in self.tables.items() if not name.startswith("#")}
        self._from_shapes = {self.ints[fin.of] for each in tables.values() for fin in each.fins if fin.of in self.ints}
        self.names = given | tables.keys()
        optional = {each.name for each in interface.inputs if not each.is_used}
        self.needed = (given - optional).difference(self.bound, self._implied, self._from_shapes) | tables.keys()

    def __call__(self, values: Mapping[str, Any]) -> Encoded:
        return self.encoded(self.completed(values))

    def completed(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """The values that a call gives, with the inputs that are bound and the Ints that shapes imply."""
        if values.keys() == self.names:
            return values
        self.check_names(values)
        values = {**self.bound, **values}
        return values | self._unstated_ints(values)

    def check_names(self, given: Collection[str]) -> None:
        for name in given:
            if name not in self.names:
                raise DataError(f"the program has no input {quote(name)}{suggestion(name, sorted(self.names))}")
        for name in self.needed.difference(given):
            for encoder in self.inputs:
                if encoder.name in self.needed and encoder.name not in given:
                    raise DataError(f"the input `{encoder.name}` : {show_domain(encoder.type)} is not given")
            raise DataError(f"the parameter {signature(self.tables[name].parameter)} is not given")

    def _unstated_ints(self, values: Mapping[str, Any]) -> dict[str, int]:
        found = {}
        for name, options in self.implied_ints(values, lambda each: each.sizes(values[each.name])).items():
            for value, table in options[1:]:
                if value != options[0][0]:
                    raise DataError(
                        f"the Int `{name}` is not given, and the shapes do not agree on it: `{options[0][1]}` says "
                        f"{options[0][0]}, and `{table}` says {value}. Give `{name}`"
                    )
            found[name] = options[0][0]
        return found

    def implied_ints(
        self, given: Collection[str], sizes_of: Callable[[TableEncoder], Mapping[str, Any]]
    ) -> dict[str, list[tuple[Any, str]]]:
        """What each table says of each Int that is not given. The call's own tables come before the bound ones."""
        found = {}
        for number, name in self.ints.items():
            if name not in given:
                found[name] = [
                    (sizes_of(each)[fin.index_type] - fin.offset, each.name)
                    for each in self.tables.values()
                    for fin in each.fins
                    if fin.of == number and each.name in given
                ] or list(self._implied.get(name, {}).items())
        return {name: options for name, options in found.items() if options}

    def encoded(self, values: Mapping[str, Any]) -> Encoded:
        lengths: list[int] = []
        columns: tuple[Column, ...] = ()
        extremes: dict[str, tuple[int, int]] = {}
        for number, encoder in enumerate(self.inputs):
            (length, more), extremes[encoder.name] = self.encoded_input(number, values)
            lengths.append(length)
            columns += more
        for number, declared in enumerate(self.declared) if self.with_extremes else ():
            if declared.extreme:
                lengths[number] = extremes[declared.extreme[1]][EXTREMES.index(declared.extreme[0])]
        for fin, size in self.bound_axes:
            fin.in_call(lengths, size)
        tables: list[RowTable] = []
        for name, each in self.tables.items():
            tables += each.encode(values[name] if name in values else each.ones(lengths), lengths)
        call = Encoded(tuple(lengths), columns, tuple(map(tables.__getitem__, self.order)) if tables else ())
        return self.completion(call) if self.completion else call

    def encoded_input(self, number: int, values: Mapping[str, Any]) -> tuple[Columns, tuple[int, int]]:
        """An input's columns, and the least and the greatest Int in it. One that is never given has the length 0."""
        encoder = self.inputs[number]
        name = encoder.name
        if name not in values and encoder.known is None:
            return (0, ()), (0, 0)
        is_fixed = encoder.known is not None or (name in self.bound and values[name] is self.bound[name])
        if is_fixed and name in self._bound_columns:
            return self._bound_columns[name]
        try:
            if encoder.known is not None:
                found = encoder.known, (0, 0)
            else:
                value = values[name]
                found = encoder.encode(value), encoder.extremes_of(value) if name in self.with_extremes else (0, 0)
        except DataError as error:
            raise type(error)(f"in the input `{name}`: {error}") from None
        if is_fixed:
            return self._bound_columns.setdefault(name, found)
        return found


def row_of(columns: Mapping[str, Any], row: int) -> dict[str, Any]:
    return {name: each.row(row) if isinstance(each, TableColumn) else each[row] for name, each in columns.items()}
