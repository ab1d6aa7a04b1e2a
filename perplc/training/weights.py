"""A table's weights as one array, and the model that has other weights at the same entries.

For a table that was bound as an array, that is the array. For a sparse one it is a vector with a weight for each entry,
in the order in which they were given. Nothing here checks or splits the entries again, so a step of training costs
only as much as the weights themselves.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from perplc.engine.model import Model
from perplc_ir.domains import Node, Product, pattern_variables, variants
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.tables import Rows, split_table
from perplc_runtime.weights.table import Floats, Integers


def weights_of(resolved: Resolved, name: str) -> Floats:
    table = resolved.bindings.tables[name]
    return (
        joined(resolved, name, [block.mantissas for block in resolved.blocks[name]])
        if isinstance(table, Rows)
        else table
    )


def joined(resolved: Resolved, name: str, blocks: Sequence[Floats]) -> Floats:
    """One array, from an array like the mantissas of each block."""
    table = resolved.bindings.tables[name]
    if isinstance(table, Rows):
        return np.concatenate([np.zeros(0), *blocks])[_given_order(table)]
    return np.asarray(resolved.like_table(name, blocks))


def with_weights(model: Model, weights: Mapping[str, Floats]) -> Model:
    """The arrays must have the right shapes, hold only weights, and not be changed afterwards."""
    resolved = model.resolved
    tables, blocks = dict(resolved.bindings.tables), dict(resolved.blocks)
    for name, array in weights.items():
        table = tables[name]
        if isinstance(table, Rows):
            by_block = np.empty(len(array))
            by_block[_given_order(table)] = array
            parts = np.split(by_block, np.cumsum([len(block.mantissas) for block in blocks[name]])[:-1])
            blocks[name] = tuple(block._replace(mantissas=part) for block, part in zip(blocks[name], parts))
            rows = {variant: block._replace(weights=parts[variant]) for variant, block in table.blocks.items()}
            tables[name] = replace(table, blocks=rows)
        else:
            tables[name], blocks[name] = array, split_table(resolved.parameter(name), array, resolved.types)
    changed = resolved._replace(bindings=replace(resolved.bindings, tables=tables), blocks=blocks)
    return Model(model.program, changed, model.backend)


def row_numbers(resolved: Resolved, name: str) -> Integers | None:
    """For each entry of a sparse table, a number that it shares with the entries that have the same arguments."""
    table = resolved.bindings.tables[name]
    if not isinstance(table, Rows):
        return None
    parts = variants(Product(resolved.parameter(name).domains), resolved.types.datatypes)
    shapes: dict[Node, int] = {}
    keys = [np.zeros((0, width := 1 + max((len(part.leaves) for part in parts), default=0)), np.int64)]
    for (pattern, _), block in zip(parts, resolved.blocks[name]):
        assert isinstance(pattern, Node) and block.coordinates is not None
        arguments = Node(0, pattern.fields[:-1])
        leaves = len(list(pattern_variables(arguments)))
        keys.append(key := np.zeros((len(block.coordinates), width), np.int64))
        key[:, :leaves], key[:, -1] = block.coordinates[:, :leaves], shapes.setdefault(arguments, len(shapes))
    return np.unique(np.concatenate(keys), axis=0, return_inverse=True)[1].reshape(-1)[_given_order(table)]


def _given_order(table: Rows) -> Integers:
    """Where each entry is among those of all the blocks, end to end."""
    lines = [block.lines for _, block in sorted(table.blocks.items())]
    return np.argsort(np.concatenate([np.zeros(0, np.int64), *lines]), kind="stable")
