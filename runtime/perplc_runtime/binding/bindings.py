"""What has been given to `bind` so far, and, once that is everything, the open types and the tables' blocks.

An open type that is not given is the names that the tables mention, in order of first mention; failing those, it has
the size that the dense tables' shapes imply, or one more than the largest integer mentioned.
"""

from __future__ import annotations

import bisect
import os
from collections.abc import Iterable, Mapping, MutableMapping
from dataclasses import field
from typing import Any, NamedTuple

from perplc_ir.domains import Datatypes, Domain, Open, domain_size
from perplc_ir.interface import Interface, Parameter, node_variants
from perplc_ir.nodes import dataclass
from perplc_runtime.binding.tables import GivenTable, Joiner, Rows, joiner, open_types_of, signature, split_table
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import compose
from perplc_runtime.values.names import Names, checked_names, natural, quote, suggestion
from perplc_runtime.values.types import Types
from perplc_runtime.weights.table import Floats, Table

OpenType = tuple[str, ...] | int


class MissingExtern(DataError):
    """A parameter or an open type has not been given."""


@dataclass(frozen=True, slots=True)
class Bindings:
    """`inferred` has the names that earlier tables gave to open types, which a dense table in their place keeps."""

    tables: Mapping[str, GivenTable] = field(default_factory=dict)
    open_types: Mapping[str, OpenType] = field(default_factory=dict)
    inferred: Mapping[str, OpenType] = field(default_factory=dict)


class Resolved(NamedTuple):
    """`blocks[name][k]` is variant k of a parameter. `missing` describes each extern that is still to be given."""

    interface: Interface
    bindings: Bindings
    types: Types
    blocks: Mapping[str, tuple[Table, ...]]
    missing: tuple[str, ...]
    joiners: MutableMapping[str, Joiner]

    def require_all(self) -> None:
        if self.missing:
            are = "is" if len(self.missing) == 1 else "are"
            raise MissingExtern(f"{' and '.join(self.missing)} {are} not given")

    def parameter(self, name: str) -> Parameter:
        parameters = {parameter.name: parameter for parameter in self.interface.parameters}
        if not isinstance(name, str) or name not in parameters:
            raise DataError(f"the program has no parameter {quote(name)}{suggestion(name, list(parameters))}")
        return parameters[name]

    def like_table(self, name: str, blocks: Iterable[Floats]) -> Any:
        """An array or a dict, as the parameter was given, from an array like the `mantissas` of each of its blocks."""
        if name not in self.joiners:
            self.joiners[name] = joiner(self.parameter(name), self.bindings.tables[name], self.blocks[name], self.types)
        return self.joiners[name](blocks)


def extend(earlier: Resolved, given: Mapping[str, Any]) -> Bindings:
    """The bindings with more, each of which replaces any of the same name."""
    from perplc_runtime.binding.table_files import given_table

    interface = earlier.interface
    parameters = {parameter.name: parameter for parameter in interface.parameters}
    tables, open_types = dict(earlier.bindings.tables), dict(earlier.bindings.open_types)
    for name, value in given.items():
        name = compose(name)
        # Types and terms have separate namespaces, so one name can be both.
        if name in interface.open_types and (name not in parameters or _is_open_type(value)):
            open_types[name] = _given_type(name, value)
        elif name in parameters:
            tables[name] = given_table(parameters[name], interface.datatypes, value)
        elif any(name == declared.name for declared in interface.inputs):
            raise DataError(f"`{name}` is an input, which is given on each call and not bound")
        else:
            known = [*parameters, *interface.open_types]
            raise DataError(f"the program has no parameter or open type {quote(name)}{suggestion(name, known)}")
    inferred = {name: names.given for name, names in earlier.types.open_types.items() if name not in open_types}
    return Bindings(tables, open_types, inferred)


def _is_open_type(value: Any) -> bool:
    return type(value) is int or (isinstance(value, list | tuple) and all(isinstance(name, str) for name in value))


def _given_type(name: str, value: Any) -> OpenType:
    from perplc_runtime.binding.table_files import read_names

    if isinstance(value, str) and (size := natural(value)) is not None:
        value = size
    return checked_names(name, read_names(value) if isinstance(value, str | os.PathLike) else value)


def resolve(interface: Interface, bindings: Bindings) -> Resolved:
    """Check and split every table whose open types are settled."""
    datatypes = interface.datatypes
    bound = [parameter for parameter in interface.parameters if parameter.name in bindings.tables]
    unbound = [parameter for parameter in interface.parameters if parameter.is_used and parameter not in bound]
    known = _open_types(interface, bindings, bound)
    known |= dict.fromkeys(_unused_types(interface, bound).difference(known), ())
    types = Types(datatypes, {name: Names(name, known[name]) for name in interface.open_types if name in known})
    # A table that is still to come may mention more names.
    unsettled = {name for parameter in unbound for name in open_types_of(parameter, datatypes)}
    settled = known.keys() - (unsettled - bindings.open_types.keys())
    blocks = {
        parameter.name: split_table(parameter, bindings.tables[parameter.name], types)
        for parameter in bound
        if settled.issuperset(open_types_of(parameter, datatypes))
    }
    missing = [f"the parameter {signature(parameter)}" for parameter in unbound]
    missing += [f"the open type `{name}`" for name in interface.open_types if name not in known.keys() | unsettled]
    return Resolved(interface, bindings, types, blocks, tuple(missing), {})


def _unused_types(interface: Interface, bound: list[Parameter]) -> set[str]:
    """The open types of which the program can come by no value, so that it may as well have none."""
    domains = [domain for each in interface.parameters if each.is_used or each in bound for domain in each.domains]
    for declared in interface.inputs:
        for variant in node_variants(declared.type, interface.datatypes) if declared.is_used else ():
            domains += [leaf for leaf in variant.leaves if isinstance(leaf, Open)]
    return set(interface.open_types).difference(open_types_of(Parameter("", tuple(domains)), interface.datatypes))


def _open_types(interface: Interface, bindings: Bindings, bound: list[Parameter]) -> dict[str, OpenType]:
    known = dict(bindings.open_types)
    dense = {parameter: table for parameter in bound if not isinstance(table := bindings.tables[parameter.name], Rows)}
    sparse = [table for table in bindings.tables.values() if isinstance(table, Rows)]
    in_dense = {name for parameter in dense for name in open_types_of(parameter, interface.datatypes)}
    largest: dict[str, int] = {}
    for name in interface.open_types:
        if name in known:
            continue
        mentioned = [value for table in sparse for value in table.mentions.get(name, ())]
        names = {compose(value): value for value in reversed(mentioned) if isinstance(value, str)}
        earlier = bindings.inferred.get(name)
        if name in in_dense and isinstance(earlier, tuple) and earlier and set(earlier).issuperset(names.values()):
            known[name] = earlier
        elif names and len(names) == len({compose(str(value)) for value in mentioned}):
            known[name] = tuple(dict.fromkeys(names[compose(str(value))] for value in mentioned))
        elif names:
            raise DataError(
                f"the tables mention both names and integers of {name}: give its names to say which is which"
            )
        elif any(name in table.mentions for table in sparse):
            largest[name] = max(map(int, mentioned), default=-1)
    _add_sizes_from_shapes(interface, {parameter: table.shape for parameter, table in dense.items()}, known)
    known |= {name: top + 1 if top >= 0 else () for name, top in largest.items() if name not in known}
    _add_sizes_from_shapes(interface, {parameter: table.shape for parameter, table in dense.items()}, known)
    return known


def _add_sizes_from_shapes(
    interface: Interface, shapes: Mapping[Parameter, tuple[int, ...]], known: dict[str, OpenType]
) -> None:
    """An axis grows with each open type in it, so its length fixes one of them once the others are known."""
    datatypes = interface.datatypes
    axes = [
        (domain, length, open_types_of(Parameter("", (domain,)), datatypes))
        for parameter, shape in shapes.items()
        for domain, length in zip(parameter.domains, shape)
    ]
    for _ in interface.open_types:
        for domain, length, names in axes:
            if len(unknown := [name for name in names if name not in known]) == 1:
                sizes = {name: given if isinstance(given, int) else len(given) for name, given in known.items()}
                known[unknown[0]] = _least_size(unknown[0], domain, length, datatypes, sizes)


def _least_size(name: str, domain: Domain, length: int, datatypes: Datatypes, sizes: Mapping[str, int]) -> int:
    return bisect.bisect_left(range(length), length, key=lambda n: domain_size(domain, datatypes, {**sizes, name: n}))
