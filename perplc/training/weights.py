"""A table's numbers as one array, and the model that has other numbers at the same entries.

For a table that was bound as an array, that is the array. For a sparse one it is a vector with a number for each entry,
in the order in which they were given. Nothing here checks or splits the entries again, so a step of training costs
only as much as the weights themselves.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from perplc.engine.model import Model
from perplc_ir.domains import Node, Product, domain_size, pattern_variables, variants
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.tables import GivenTable, RowBlock, Rows, split_table
from perplc_runtime.weights.arrays import from_logs
from perplc_runtime.weights.table import Floats, Integers, Table


def needs_logs(resolved: Resolved, name: str) -> bool:
    """Whether a table is a `Log`, or has weights beyond the range of a double."""
    table = resolved.bindings.tables[name]
    if name in resolved.bindings.logs:
        return True
    return (
        any(np.any(each.exponents) for each in table.blocks.values()) if isinstance(table, Rows) else table.itemsize > 8
    )


def numbers_of(resolved: Resolved, name: str) -> Floats:
    """The table's weights, or their logarithms if it `needs_logs`."""
    table = resolved.bindings.tables[name]
    if needs_logs(resolved, name) and name not in resolved.bindings.logs:
        return joined(resolved, name, [block.logs() for block in resolved.blocks[name]])
    if isinstance(table, Rows):
        return joined(resolved, name, [block.weights for _, block in sorted(table.blocks.items())])
    return table


def joined(resolved: Resolved, name: str, blocks: Sequence[Floats]) -> Floats:
    """One array, from an array like the mantissas of each block. It may share their memory."""
    table = resolved.bindings.tables[name]
    if isinstance(table, Rows):
        return np.concatenate(blocks or [np.zeros(0)])[_given_order(table)]
    return blocks[0].reshape(table.shape) if len(blocks) == 1 else np.asarray(resolved.like_table(name, blocks))


def parted(resolved: Resolved, name: str, array: Floats) -> list[Floats]:
    """The inverse of `joined`."""
    table = resolved.bindings.tables[name]
    if not isinstance(table, Rows):
        return [block.mantissas for block in split_table(resolved.parameter(name), array, resolved.types)]
    by_block = np.empty(len(array))
    by_block[_given_order(table)] = array
    count = len(variants(Product(resolved.parameter(name).domains), resolved.types.datatypes))
    sizes = [len(table.blocks[variant].lines) if variant in table.blocks else 0 for variant in range(count)]
    return np.split(by_block, np.cumsum(sizes)[:-1])


def with_numbers(model: Model, numbers: Mapping[str, Floats], logs: frozenset[str]) -> Model:
    """The arrays must have the right shapes and not be changed afterwards. Those named in `logs` hold logarithms."""
    resolved = model.resolved
    tables: dict[str, GivenTable] = dict(numbers)
    blocks = {}
    for name, array in numbers.items():
        if isinstance(table := resolved.bindings.tables[name], Rows):
            parts = parted(resolved, name, array)
            rows = {at: RowBlock(block.lines, block.coordinates, parts[at]) for at, block in table.blocks.items()}
            tables[name] = replace(table, blocks=rows)
        if name in resolved.blocks:
            parts = parts if isinstance(table, Rows) else parted(resolved, name, array)
            weights = (from_logs(part) if name in logs else (part, 0) for part in parts)
            blocks[name] = tuple(Table(b.shape, *w, b.coordinates) for b, w in zip(resolved.blocks[name], weights))
    return model.with_blocks(tables, blocks, logs)


class RowGroups:
    """The *rows* of a table: the sets of entries that have the same arguments."""

    def __init__(self, resolved: Resolved, name: str) -> None:
        table, types = resolved.bindings.tables[name], resolved.types
        self._numbers = _row_numbers(resolved, name, table) if isinstance(table, Rows) else None
        self._width = max(1, domain_size(resolved.parameter(name).domains[-1], types.datatypes, types.sizes))

    def shaped(self, array: Floats) -> Floats:
        """A view of the table's numbers against which `reduce` broadcasts."""
        return array.reshape(-1, self._width) if self._numbers is None else array

    def reduce(self, operation: np.ufunc, array: Floats) -> Floats:
        """For each entry of a `shaped` array, the sum or the like over its row."""
        if self._numbers is None:
            return np.asarray(operation.reduce(array, axis=-1, keepdims=True))
        totals = np.full(len(array), operation.identity, np.float64)
        operation.at(totals, self._numbers, array)
        return totals[self._numbers]


def _row_numbers(resolved: Resolved, name: str, table: Rows) -> Integers:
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
