"""Prepare a model for `fit(random=...)`: find the open types that the corpus implies, and the shapes of the tables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc_ir.domains import Open, domain_size
from perplc_ir.interface import Input, node_variants
from perplc_runtime.binding.bindings import OpenType
from perplc_runtime.binding.tables import Rows, open_types_of
from perplc_runtime.inputs.columns import InputEncoder
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.support.text import compose
from perplc_runtime.values.arcs import Arcs
from perplc_runtime.values.names import Mentions, Names, quote
from perplc_runtime.values.scores import Scores
from perplc_runtime.values.types import Types, spelled_letters
from perplc_runtime.weights.table import Floats


def with_tables_for(model: Model, names: Sequence[str], columns: Mapping[str, Sequence[Any]]) -> Model:
    """The model with a table, of any weights, for each of `names`. Open types that it lacks come from the columns."""
    if types := vocabulary_types(model, columns):
        model = model.bind(_vocabularies(model, types, columns))
    unbound = [name for name in names if name not in model.resolved.bindings.tables]
    # The shapes of a column of tables can also give the size of an open type.
    tables = {name: column for name, column in columns.items() if name in model.table_names}
    sized = Batch.of(model, tables).model if tables and unbound else model
    return model.bind({name: _ones(sized, name) for name in unbound})


def with_types_of(model: Model, batch: Batch) -> Model:
    """The model with the open types that only the batch's tables settle, so that its own tables can be saved."""
    is_settled = batch.model.resolved.blocks.keys() <= model.resolved.blocks.keys()
    return model if is_settled else model.bind(batch.model.open_types)


def vocabulary_types(model: Model, given: Collection[str]) -> list[str]:
    """The open types of the inputs that are not bound, and are in no dense table that is bound or is among `given`."""
    resolved, datatypes = model.resolved, model.interface.datatypes
    dense = [name for name, table in resolved.bindings.tables.items() if not isinstance(table, Rows)]
    dense += model.table_names.intersection(given)
    settled = {each for name in dense for each in open_types_of(resolved.parameter(name), datatypes)}
    settled |= resolved.bindings.open_types.keys()
    return sorted({name for each in _inputs(model) for name in _open_leaves(each, model)} - settled)


def _open_leaves(declared: Input, model: Model) -> set[str]:
    parts = node_variants(declared.type, model.interface.datatypes)
    return {leaf.name for part in parts for leaf in part.leaves if isinstance(leaf, Open)}


def _collecting_types(model: Model, names: Iterable[str]) -> Types:
    """The model's types, in which each of `names` takes in whatever value it meets, after those that it has."""
    open_types: dict[str, Names] = dict(model.resolved.types.open_types)
    for name in names:
        known, open_types[name] = open_types.get(name), Mentions(name)
        for number in range(known.size if known else 0):
            open_types[name].find(known.value(number) if known else number)
    return Types(model.interface.datatypes, open_types)


def _inputs(model: Model) -> list[Input]:
    return [each for each in model.interface.inputs if each.name in model.inputs]


def _vocabularies(model: Model, names: list[str], columns: Mapping[str, Sequence[Any]]) -> dict[str, OpenType]:
    types = _collecting_types(model, names)
    for declared in (each for each in _inputs(model) if each.name in columns):
        encoder, column = InputEncoder(declared, (), types), columns[declared.name]
        try:
            if isinstance(encoder.symbols, Mentions):
                for symbol in dict.fromkeys(itertools.chain.from_iterable(_symbol_lists(column))):
                    encoder.symbols.find(symbol)
            elif encoder.symbols is None and _open_leaves(declared, model) & {*names}:
                for value in column:
                    encoder.rows(list(value.elements) if isinstance(value, Arcs) else value)
        except (DataError, TypeError) as error:
            raise DataError(f"cannot take a vocabulary from the input `{declared.name}`: {error}") from None
    found = {name: _open_type(name, list(types.open_types[name].index)) for name in names}
    if (unknown := model.resolved.bindings.unknown) is not None:
        found |= {
            name: (*each, unknown) for name, each in found.items() if isinstance(each, tuple) and unknown not in each
        }
    return found


def _symbol_lists(column: Sequence[Any]) -> Iterable[Iterable[Any]]:
    """Text is words if any row has a space, and otherwise letters."""
    rows = [row if (letters := spelled_letters(row)) is None else letters for row in column]
    has_words = any(" " in row.strip() or "\t" in row.strip() for row in rows if isinstance(row, str))
    for row in rows:
        if isinstance(row, str):
            yield compose(row).split() if has_words else "".join(compose(row).split())
        else:
            yield row.tolist() if hasattr(row, "tolist") else _listed(row)


def _listed(row: Any) -> Iterable[Any]:
    if isinstance(row, Arcs):
        return row.elements
    if isinstance(row, Scores):
        raise DataError("`Scores` do not name their columns, so bind the open type")
    if not isinstance(row, Iterable):
        raise DataError(f"expected a sequence, but found {quote(row)}")
    return row


def _open_type(name: str, mentioned: list[Any]) -> OpenType:
    names = [each for each in mentioned if isinstance(each, str)]
    if not mentioned:
        raise DataError(f"the open type `{name}` is not given, and the corpus has no value of it")
    if names and len(names) < len(mentioned):
        raise DataError(f"the corpus has both names and integers of {name}: bind its names to say which is which")
    return tuple(names) if names else int(max(mentioned)) + 1


def _ones(model: Model, name: str) -> Floats:
    parameter, interface = model.resolved.parameter(name), model.interface
    sizes, inputs = dict(model.resolved.types.sizes), model.resolved.bindings.inputs
    for each in open_types_of(parameter, interface.datatypes):
        if each in interface.extents:
            of, offset = interface.extents[each]
            if type(number := 0 if of is None else inputs.get(of)) is not int:
                raise DataError(f"the size of `{name}` depends on `{of}`, so bind a table of that size to start from")
            sizes[each] = max(number + offset, 0)
        elif not sizes.get(each):
            advice = f"give it, as in bind({each}=10) or --type {each}=10"
            raise DataError(f"a random table for `{name}` needs the size of the open type `{each}`: {advice}")
    shape = tuple(domain_size(domain, interface.datatypes, sizes) for domain in parameter.domains)
    MEMORY.check(8 * math.prod(shape), f"a random table for `{name}` needs")
    return np.broadcast_to(1.0, shape)
