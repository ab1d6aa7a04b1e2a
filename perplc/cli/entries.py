"""Weights, counts or derivatives by parameter, as a table for people or as JSON. Zeros are left out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from perplc.cli import output, terminal
from perplc.engine.model import Model
from perplc.formats.grammars.grammar import Production
from perplc_ir.domains import Domain, Product, domain_values
from perplc_ir.interface import Parameter
from perplc_ir.plan import is_fin
from perplc_runtime.binding.axes import axes_of, implied_sizes
from perplc_runtime.values.names import Names
from perplc_runtime.values.notation import show_value
from perplc_runtime.values.types import Types


class Entry(NamedTuple):
    parameter: str
    text: str
    number: float


def entries(model: Model, tables: Mapping[str, Any]) -> Iterator[Entry]:
    """The tables are in the form that the model's queries give, but that a lattice's is by the text of each arc."""
    for name, table in tables.items():
        if name in model.program.lattices:
            yield from (Entry(name, text, number) for text, number in table.items() if number)
            continue
        parameter, types = model.resolved.parameter(name), model.resolved.types
        domains = parameter.domains
        types = types if isinstance(table, dict) else _types_for(parameter, table.shape, types)
        whole = Product(domains) if len(domains) > 1 else domains[0]
        for key, number in table.items() if isinstance(table, dict) else _dense_items(table, domains, types):
            if number:
                yield Entry(name, str(key) if isinstance(key, Production) else show_value(key, whole, types), number)


def _types_for(parameter: Parameter, shape: tuple[int, ...], types: Types) -> Types:
    """A table that came with a call has its own sizes for its `Fin` types, and for any open type that is not bound."""
    known = {name: names for name, names in types.open_types.items() if not is_fin(name)}
    sizes = {name: names.size for name, names in known.items()}
    axes = zip(axes_of(parameter, shape, types.datatypes, sizes), shape)
    own = implied_sizes(list(axes), types.datatypes, sizes)
    return Types(types.datatypes, known | {name: Names(name, size) for name, size in own.items()})


def _dense_items(table: Any, domains: tuple[Domain, ...], types: Types) -> Iterator[tuple[Any, float]]:
    axes = [
        [types.from_node(node, domain) for node in domain_values(domain, types.datatypes, types.sizes)]
        for domain in domains
    ]
    table = table.reshape(list(map(len, axes)))
    for index, number in zip(np.argwhere(table).tolist(), table[table != 0].tolist()):
        key = tuple(axis[place] for axis, place in zip(axes, index))
        yield key if len(key) > 1 else key[0], number


def entry_lines(model: Model, tables: Mapping[str, Any], heading: str) -> list[str]:
    rows = [(name, terminal.printable(text), f"{number:.12g}") for name, text, number in entries(model, tables)]
    return list(terminal.table_lines(("parameter", "entry", heading), rows)) if rows else []


def json_entries(model: Model, tables: Mapping[str, Any], field: str) -> list[dict[str, Any]]:
    return [
        {"parameter": name, "entry": text, field: output.json_number(number)}
        for name, text, number in entries(model, tables)
    ]
