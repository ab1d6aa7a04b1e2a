"""Weights, counts or derivatives by parameter, as a table for people or as JSON. Zeros are left out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from perplc.cli import output, terminal
from perplc.engine.model import Model
from perplc.formats.grammars.grammar import Production
from perplc_ir.domains import Domain, Product, domain_values
from perplc_runtime.values.notation import show_value
from perplc_runtime.values.types import Types


class Entry(NamedTuple):
    parameter: str
    text: str
    number: float


def entries(model: Model, tables: Mapping[str, Any]) -> Iterator[Entry]:
    """The tables are in the form that the model's queries give."""
    types = model.resolved.types
    for name, table in tables.items():
        domains = model.resolved.parameter(name).domains
        whole = Product(domains) if len(domains) > 1 else domains[0]
        for key, number in table.items() if isinstance(table, dict) else _dense_items(table, domains, types):
            if number:
                yield Entry(name, str(key) if isinstance(key, Production) else show_value(key, whole, types), number)


def _dense_items(table: Any, domains: tuple[Domain, ...], types: Types) -> Iterator[tuple[Any, float]]:
    axes = [
        [types.from_node(node, domain) for node in domain_values(domain, types.datatypes, types.sizes)]
        for domain in domains
    ]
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
