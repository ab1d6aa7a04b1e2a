"""What has been given to `bind` so far, and, once that is everything, the open types and the tables' blocks."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, MutableMapping
from dataclasses import field
from types import MappingProxyType
from typing import Any

import numpy as np

from perplc_ir.domains import INT, Datatypes, Open, show_domain
from perplc_ir.interface import Input, Interface, Parameter, Topology
from perplc_ir.nodes import NamedTuple, dataclass
from perplc_runtime.binding.axes import Axes, axes_of, open_types_of, signature
from perplc_runtime.binding.numbers import OUT_OF_RANGE, first_fault, fits_doubles, real_array
from perplc_runtime.binding.sizes import OpenType as OpenType
from perplc_runtime.binding.sizes import implied_ints, index_sizes, open_type_values, unused_types
from perplc_runtime.binding.tables import (
    GivenTable,
    Joiner,
    Rows,
    check_weights,
    copy_of,
    dense_table,
    joiner,
    mapping_table,
    split_table,
)
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import compose
from perplc_runtime.values.flat import flatten, unflatten
from perplc_runtime.values.logs import Log, unwrapped
from perplc_runtime.values.names import LARGEST_SIZE, Names, checked_names, natural, quote, suggestion
from perplc_runtime.values.scores import Scores, WeightedLists
from perplc_runtime.values.types import Types, as_int
from perplc_runtime.weights.table import Floats, Table


class MissingExtern(DataError):
    """A parameter or an open type has not been given."""


@dataclass(frozen=True, slots=True)
class Bindings:
    """`inferred` has the names that earlier tables gave to open types, which a dense table in their place keeps.

    The tables named in `logs` hold logarithms. `inputs` has a private copy of each input that is bound. `unknown` is
    the word that stands for any that an input's type lacks, and `ambiguous` has the symbols that each code stands for.
    """

    tables: Mapping[str, GivenTable] = field(default_factory=dict)
    open_types: Mapping[str, OpenType] = field(default_factory=dict)
    inferred: Mapping[str, OpenType] = field(default_factory=dict)
    logs: frozenset[str] = frozenset()
    inputs: Mapping[str, Any] = field(default_factory=dict)
    unknown: str | None = None
    ambiguous: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


class RowShape(NamedTuple):
    """A parameter whose table comes with each call, and those of its axes that have the same length in every call."""

    name: str
    axes: Axes = ()
    lengths: tuple[int, ...] = ()


class Split(NamedTuple):
    """What comes with each call beside the inputs. `soft` has the inputs that are given as `Scores`.

    A sparse table has no length of its own, so `least_sizes` lengthens its `Fin` axes as far as the calls need.
    `lattices` has the inputs that are given as lattices, each with a topology that fits all the calls.
    """

    tables: tuple[RowShape, ...] = ()
    soft: tuple[str, ...] = ()
    least_sizes: tuple[tuple[str, int], ...] = ()
    lattices: tuple[tuple[str, Topology], ...] = ()

    @property
    def per_row(self) -> frozenset[str]:
        return frozenset(table.name for table in self.tables)


ALL_BOUND = Split()


class Resolved(NamedTuple):
    """`blocks[name][k]` is variant k of a parameter. `missing` describes each extern that is still to be given.

    A parameter that comes with each call has no blocks, and its `Fin` types have the largest size that there is.
    `implied` is as `sizes.implied_ints` gives it.
    """

    interface: Interface
    bindings: Bindings
    types: Types
    blocks: Mapping[str, tuple[Table, ...]]
    missing: tuple[str, ...]
    joiners: MutableMapping[str, Joiner]
    split: Split = ALL_BOUND
    implied: Mapping[str, Mapping[int, str]] = MappingProxyType({})

    def require_all(self) -> None:
        if self.missing:
            are = "is" if len(self.missing) == 1 else "are"
            raise MissingExtern(f"{' and '.join(self.missing)} {are} not given")

    def parameter(self, name: str) -> Parameter:
        parameters = self.interface.parameters_by_name
        if not isinstance(name, str) or name not in parameters:
            raise DataError(f"the program has no parameter {quote(name)}{suggestion(name, list(parameters))}")
        return parameters[name]

    def like_table(self, name: str, blocks: Iterable[Floats]) -> Any:
        """An array or a dict, as the parameter was given, from an array like the `mantissas` of each of its blocks."""
        if name not in self.joiners:
            self.joiners[name] = joiner(self.parameter(name), self.bindings.tables[name], self.blocks[name], self.types)
        return self.joiners[name](blocks)

    def copy_of(self, name: str) -> Any:
        """A bound table in a form that `bind` takes, even if its open types are not settled."""
        types = self.types if name in self.blocks else None
        table = copy_of(self.parameter(name), self.bindings.tables[name], types, self.interface.datatypes)
        return Log(table) if name in self.bindings.logs else table


def extend(earlier: Resolved, given: Mapping[str, Any]) -> Bindings:
    """The bindings with more, each of which replaces any of the same name."""
    interface, before = earlier.interface, earlier.bindings
    parameters = {parameter.name: parameter for parameter in interface.parameters}
    declared = {each.name: each for each in interface.inputs if each.is_given}
    tables, open_types, inputs = dict(before.tables), dict(before.open_types), dict(before.inputs)
    logs, fresh = set(before.logs), []
    for name, value in given.items():
        name = compose(name)
        # Types and terms have separate namespaces, so one name can be both.
        is_term = name in parameters or name in declared
        if name in interface.open_types and (not is_term or _is_open_type(value)):
            open_types[name] = _given_type(name, value)
        elif name in parameters:
            table, is_log = unwrapped(value)
            tables[name] = given_table(parameters[name], interface.datatypes, table, is_log=is_log)
            logs = logs | {name} if is_log else logs - {name}
            fresh.append(parameters[name])
        elif name in declared:
            inputs[name] = _given_input(declared[name], value)
        else:
            known = [*parameters, *interface.open_types, *declared]
            kinds = "parameter, input or open type" if declared else "parameter or open type"
            raise DataError(f"the program has no {kinds} {quote(name)}{suggestion(name, known)}")
    for parameter in fresh if interface.extents else ():
        if not isinstance(table := tables[parameter.name], Rows):
            tables[parameter.name] = _without_padding(parameter, table, parameter.name in logs, earlier, inputs)
    unnamed = (name for name in interface.open_types if name in earlier.types.open_types and name not in open_types)
    inferred = {name: earlier.types.open_types[name].given for name in unnamed}
    return Bindings(tables, open_types, inferred, frozenset(logs), inputs, before.unknown, before.ambiguous)


def given_table(parameter: Parameter, datatypes: Datatypes, given: Any, is_log: bool = False) -> GivenTable:
    """A parameter's table from whatever `bind` was given. With `is_log` the numbers are logarithms."""
    if isinstance(given, Rows):
        return given
    if isinstance(given, str | os.PathLike):
        from perplc_runtime.binding.table_files import written_table

        return written_table(parameter, datatypes, given, is_log)
    if hasattr(given, "columns") and hasattr(given, "iloc"):
        from perplc_runtime.binding.frames import frame_entries

        return mapping_table(parameter, datatypes, frame_entries(parameter, datatypes, given), is_log=is_log)
    if isinstance(given, Mapping) or hasattr(given, "items"):
        return mapping_table(parameter, datatypes, given.items(), is_log=is_log)
    return dense_table(parameter, given, is_log=is_log)


def _given_input(declared: Input, value: Any) -> Any:
    try:
        if isinstance(value, Scores):
            matrix, is_log = unwrapped(value.matrix)
            array = real_array(matrix, is_log)
            if array.itemsize > 8 and not is_log and not fits_doubles(array):
                raise DataError(f"a weight {OUT_OF_RANGE}")
            value = Scores(Log(array) if is_log else array)
        elif isinstance(value, WeightedLists):
            return value  # A lattice never changes.
        return as_int(value) if declared.type == INT else unflatten(flatten(value))
    except DataError as error:
        raise DataError(f"in the input `{declared.name}`: {error}") from None


def _without_padding(
    parameter: Parameter, table: Floats, is_log: bool, earlier: Resolved, inputs: Mapping[str, Any]
) -> Floats:
    """A table that has faults is cut to those of its extents that are known, and then must have none."""
    if first_fault(table, is_log):
        extents, cuts = earlier.interface.extents, []
        for domain in axes_of(parameter, table.shape, earlier.interface.datatypes, {}):
            of, offset = extents[domain.name] if isinstance(domain, Open) and domain.name in extents else ("", 0)
            number = 0 if of is None else inputs.get(of)
            cuts.append(slice(max(number + offset, 0) if type(number) is int else None))
        table = np.ascontiguousarray(table[tuple(cuts)])
        check_weights(parameter, table, is_log)
    return table


def _is_open_type(value: Any) -> bool:
    return type(value) is int or (isinstance(value, list | tuple) and all(isinstance(name, str) for name in value))


def _given_type(name: str, value: Any) -> OpenType:
    from perplc_runtime.binding.table_files import read_names

    if isinstance(value, str) and (size := natural(value)) is not None:
        value = size
    return checked_names(name, read_names(value) if isinstance(value, str | os.PathLike) else value)


def resolve(
    interface: Interface, bindings: Bindings, split: Split = ALL_BOUND, earlier: Resolved | None = None
) -> Resolved:
    """Check and split every table whose open types are settled. One that is as it was in `earlier` keeps its blocks."""
    datatypes, per_row = interface.datatypes, split.per_row
    tables = {name: table for name, table in bindings.tables.items() if name not in per_row}
    bound = {parameter: tables[parameter.name] for parameter in interface.parameters if parameter.name in tables}
    given = tables.keys() | per_row
    unbound = [parameter for parameter in interface.parameters if parameter.is_used and parameter.name not in given]
    row_axes = [axis for table in split.tables for axis in zip(table.axes, table.lengths)]
    known = open_type_values(interface, bindings.open_types, bindings.inferred, bound, tables.values(), row_axes)
    known |= dict.fromkeys(unused_types(interface, given).difference(known), ())
    # A table that is still to come may mention more names.
    unsettled = {name for parameter in unbound for name in open_types_of(parameter, datatypes)}
    settled = known.keys() - (unsettled - bindings.open_types.keys())
    ready = {
        parameter: table
        for parameter, table in bound.items()
        if settled.issuperset(set(open_types_of(parameter, datatypes)).difference(interface.extents))
    }
    indices = dict.fromkeys(interface.extents, 0) | index_sizes(interface, ready, known)
    implied = implied_ints(interface, ready, indices)
    numbers = {name: max(found) for name, found in implied.items()} | dict(bindings.inputs)
    for name in sparse_indices(interface, ready.values()):
        of, offset = interface.extents[name]
        extent = number + offset if type(number := numbers.get(of or "")) is int else 0
        indices[name] = min(max(indices[name], extent, dict(split.least_sizes).get(name, 0)), LARGEST_SIZE)
    for parameter in (parameter for parameter in interface.parameters if parameter.name in per_row):
        indices |= dict.fromkeys(indices.keys() & open_types_of(parameter, datatypes), LARGEST_SIZE)
    values = {name: known[name] for name in interface.open_types if name in known} | indices
    types = Types(datatypes, {name: _names(name, each, earlier) for name, each in values.items()})
    blocks = {}
    joiners: dict[str, Joiner] = {}
    for parameter, table in ready.items():
        name = parameter.name
        if earlier and _is_unchanged(parameter, bindings, types, earlier):
            blocks[name] = earlier.blocks[name]
            joiners |= {name: earlier.joiners[name]} if name in earlier.joiners else {}
        else:
            blocks[name] = split_table(parameter, table, types, name in bindings.logs)
    missing = [f"the parameter {signature(parameter)}" for parameter in unbound]
    missing += [f"the open type `{name}`" for name in interface.open_types if name not in known.keys() | unsettled]
    return Resolved(interface, bindings, types, blocks, tuple(missing), joiners, split, implied)


def sparse_indices(interface: Interface, tables: Iterable[GivenTable]) -> set[str]:
    """The `Fin` types of the sparse tables."""
    mentioned = (name for table in tables if isinstance(table, Rows) for name in table.mentions)
    return {name for name in mentioned if name in interface.extents}


def _names(name: str, values: OpenType, earlier: Resolved | None) -> Names:
    before = earlier.types.open_types.get(name) if earlier else None
    return before if before is not None and before.given == values else Names(show_domain(Open(name)), values)


def _is_unchanged(parameter: Parameter, bindings: Bindings, types: Types, earlier: Resolved) -> bool:
    name = parameter.name
    return (
        name in earlier.blocks
        and bindings.tables[name] is earlier.bindings.tables[name]
        and (name in bindings.logs) == (name in earlier.bindings.logs)
        and all(
            types.open_types[each] is earlier.types.open_types[each]
            for each in open_types_of(parameter, types.datatypes)
        )
    )
