"""Read from traces the table entries that they use, and so their weights; and a result that is of finite type."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from perplc.queries.calls.trees import Column, grouped
from perplc.queries.calls.values import pattern_values
from perplc.queries.walk.searches import Searches
from perplc.queries.walk.traces import Layout, Trace, terms_of
from perplc.queries.walk.weights import RowLookup
from perplc_ir.domains import Node, Pattern, Product, Variant, substitute, variants
from perplc_ir.interface import WEIGHTS
from perplc_ir.plan import Given, row_tables
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.binding.tables import Rows
from perplc_runtime.support.limits import check_memory
from perplc_runtime.values.placement import place
from perplc_runtime.values.types import Types
from perplc_runtime.weights import wide
from perplc_runtime.weights.table import Floats, Integers

if TYPE_CHECKING:
    from perplc.engine.lattices.reader import Spelled
    from perplc.engine.model import Model


class Uses(NamedTuple):
    """The rows of a trace that read a tensor through one operand of one term, and the index on each of its axes."""

    tensor: int
    rows: Column
    indices: list[Column]


def uses(layout: Layout, trace: Trace) -> Iterator[Uses]:
    for number, rows in grouped(terms_of(trace)).items():
        for operand, indices in layout.tables(number):
            yield Uses(operand.tensor, rows, [index.read(trace, rows) for index in indices])


def log_weights(searches: Searches, trace: Trace, bounds: Column, owners: Column, calls: Sequence[Encoded]) -> Floats:
    """For each of some traces, as in `Found`, the logarithm of the product of all that it uses."""
    logs, powers = np.zeros(len(trace)), np.zeros(len(trace), np.int64)
    for number, rows in grouped(terms_of(trace)).items():
        head = searches.plan.equations[number].head.tensor
        logs[rows] = wide.to_log(next(each.weight for each in searches.of(head) if each.term == number))
    tables = {tensor: number for number, tensor in enumerate(row_tables(searches.plan))}
    for tensor, rows, indices in uses(searches.layout, trace):
        parts: Mapping[int, Any] = {0: slice(None)}
        if tensor in tables:
            parts = grouped(owners[bounds.searchsorted(rows, "right") - 1])
        for call, part in parts.items():
            lookup = RowLookup(calls[call].tables[tables[tensor]]) if tensor in tables else searches.lookup(tensor)
            mantissas, exponents = lookup.at([index[part] for index in indices], len(rows[part]))
            logs[rows[part]] += np.log(2 * mantissas)
            powers[rows[part]] += exponents - 1
    if len(bounds) == 1:
        return logs
    return np.add.reduceat(logs, bounds[:-1]) + np.add.reduceat(powers, bounds[:-1]) * wide.LOG_2


def result(layout: Layout, trace: Trace) -> Node:
    """The value of a trace that starts at the root."""
    output, variables = layout.result(int(terms_of(trace[:1])[0]))
    return _filled(output.pattern, [each.read(trace, np.zeros(1, np.int64)).item() for each in variables])


class Forms:
    """The forms in which a model's tables were given. It pickles without their weights.

    A table that was bound as a mapping has `zeros` for its keys, and one that was bound as an array a shape.
    """

    def __init__(self, model: Model) -> None:
        resolved = model.resolved
        self.types: Types = resolved.types
        self.domains = {name: Product(resolved.parameter(name).domains) for name in model.parameters}
        self.variants = {name: variants(domain, self.types.datatypes) for name, domain in self.domains.items()}
        given = {name: resolved.bindings.tables[name] for name in resolved.blocks}
        self.shapes = {name: table.shape for name, table in given.items() if not isinstance(table, Rows)}
        self.zeros = {
            name: dict.fromkeys(resolved.like_table(name, [block.mantissas for block in resolved.blocks[name]]), 0)
            for name in given.keys() - self.shapes
        }


class RowForm(NamedTuple):
    """The shape of a table that came with a call, and its length for each `Fin` type."""

    shape: tuple[int, ...]
    sizes: Mapping[str, int]


class TableUses:
    """The entries of the parameters' tables that one derivation uses."""

    lattices: Mapping[str, Spelled] = MappingProxyType({})
    """By the name of the table of their weights. Older pickles have none."""

    def __init__(
        self,
        layout: Layout,
        trace: Trace,
        forms: Forms,
        row_forms: Mapping[str, RowForm],
        lattices: Mapping[str, Spelled],
    ) -> None:
        self.forms, self.row_forms, self.lattices = forms, row_forms, lattices
        self.uses: dict[str, list[tuple[Variant, int, list[Column]]]] = {name: [] for name in forms.domains}
        for (name, variant), (_, rows, indices) in _given(layout, trace):
            self.uses[name].append((forms.variants[name][variant], len(rows), indices))

    def all_counts(self) -> dict[str, Any]:
        """By parameter, and for each lattice by its input."""
        return {name: self.counts(name) for name in self.uses if name not in self.lattices} | self._by_arc()

    def all_used(self) -> dict[str, dict[Any, int]]:
        found = {name: self.used(name) for name in self.uses if name not in self.lattices}
        for name, counts in self._by_arc().items():
            found[name] = dict(zip(np.flatnonzero(counts).tolist(), counts[counts > 0].tolist()))
        return found

    def _by_arc(self) -> dict[str, Integers]:
        return {name.removesuffix(WEIGHTS): each.by_arc(self.counts(name)) for name, each in self.lattices.items()}

    def counts(self, name: str) -> Any:
        """An array or a dict, as the table was given."""
        forms = self.forms
        if name in forms.zeros:
            return forms.zeros[name] | self.used(name)
        shape, sizes = self.row_forms.get(name) or (forms.shapes[name], {})
        check_memory(8 * math.prod(shape), f"the counts of `{name}`")
        counts = np.zeros(math.prod(shape), np.int64)
        for variant, size, indices in self.uses[name]:
            offset, strides, _ = place(
                variant, forms.domains[name], forms.types.datatypes, {**forms.types.sizes, **sizes}
            )
            places = sum((np.int64(stride) * index for stride, index in zip(strides, indices)), np.full(size, offset))
            np.add.at(counts, places, 1)
        return counts.reshape(shape)

    def used(self, name: str) -> dict[Any, int]:
        """The counts that are not zero, in canonical order, keyed as the entries of a sparse table are."""
        counts: Counter[Node] = Counter()
        for variant, size, indices in self.uses[name]:
            own = Counter(zip(*(index.tolist() for index in indices))) if indices else {(): size}
            counts.update({_filled(variant.pattern, leaves): count for leaves, count in own.items()})

        def key(entry: Node) -> Any:
            values = self.forms.types.from_node(entry, self.forms.domains[name])
            return values if len(values) > 1 else values[0]

        return {key(entry): counts[entry] for entry in sorted(counts)}


def indexed_uses(layout: Layout, model: Model, trace: Trace, labels: Sequence[Column]) -> dict[str, Integers]:
    """For each parameter, a row for each use: the `labels` of its row of the trace, and its index in each domain."""
    types = model.resolved.types
    domains = {name: model.resolved.parameter(name).domains for name in model.parameters}
    parts = {name: [np.zeros((0, len(labels) + len(own)), np.int64)] for name, own in domains.items()}
    for (name, variant), (_, rows, indices) in _given(layout, trace):
        pattern = variants(Product(domains[name]), types.datatypes)[variant].pattern
        assert isinstance(pattern, Node)
        values = (pattern_values(*field, len(rows), indices) for field in zip(pattern.fields, domains[name]))
        parts[name].append(
            np.column_stack([*(label[rows] for label in labels), *(each.indices(types) for each in values)])
        )
    return {name: np.concatenate(own) for name, own in parts.items()}


def _given(layout: Layout, trace: Trace) -> Iterator[tuple[tuple[str, int], Uses]]:
    for each in uses(layout, trace):
        if isinstance(source := layout.plan.tensors[each.tensor].source, Given):
            yield (source.parameter, source.variant), each


def _filled(pattern: Pattern, leaves: Sequence[int]) -> Node:
    value = substitute(pattern, [Node(leaf) for leaf in leaves])
    assert isinstance(value, Node)
    return value
