"""Read the weights of result values off the tensors that a call returns.

A result of finite type is read in place, so asking for one value or the total costs nothing for the others. One of
recursive type has to be listed first (see `listing`).
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir import affine
from perplc_ir.domains import (
    INT,
    Node,
    Variant,
    domain_size,
    match,
    reached_domains,
    show_domain,
    substitute,
    variable_domains,
)
from perplc_ir.plan import Plan
from perplc_runtime.inputs.stacks import TableStack
from perplc_runtime.support.errors import QueryError
from perplc_runtime.support.limits import RESULT_SIZE, check_memory
from perplc_runtime.values.placement import place as placement_of
from perplc_runtime.values.types import Code, Types
from perplc_runtime.weights import arrays, wide
from perplc_runtime.weights.table import Floats, Integers, Table
from perplc_runtime.weights.wide import Wide

Tables = Mapping[int, Table]
Place = tuple[int, tuple[int, ...]]
"""A tensor and an index into it."""


class Listed(dict[int, Table]):
    """Stands for the tables of a call whose values have been weighed one by one."""

    def __init__(self, weights: Mapping[Code, Wide]) -> None:
        self.weights = weights


class Outputs:
    """The outputs of one bound plan. `static` has those of their tensors that depend on no input.

    `on_deep_stack` calls a function with room for the recursion that a deeply nested type takes.
    """

    def __init__(
        self,
        plan: Plan,
        static: Tables,
        types: Types,
        on_deep_stack: Callable[[Callable[[], Any]], Any] = operator.call,
    ) -> None:
        self.on_deep_stack = on_deep_stack
        self.interface = plan.interface
        self.outputs = plan.outputs
        self.types = types
        self.static = {output.tensor: static[output.tensor] for output in plan.outputs if output.tensor in static}
        self.position_axes = {output.tensor: len(plan.tensors[output.tensor].positions) for output in plan.outputs}
        self.must_list = bool(self.interface.unfolded) or any(self.position_axes.values())
        self.must_list |= any(output.positions for output in plan.outputs)

    def total(self, tables: Tables) -> Wide:
        found = None
        for output in self.outputs:
            if table := tables.get(output.tensor) or self.static.get(output.tensor):
                found = wide.add(found, wide.total(table)) if found else wide.total(table)
        return found or wide.ZERO

    def place(self, value: Any) -> Place | None:
        """Where a value of a finite result is, or None if its weight is always 0."""
        node = self.types.node(value, self.interface.result_type)
        for output in self.outputs:
            leaves: dict[int, Node] = {}
            if match(output.pattern, node, leaves):
                return output.tensor, tuple(leaves[axis].case for axis in range(len(leaves)))
        return None

    def weight_at(self, tables: Tables, place: Place | None) -> Wide:
        if place and (table := tables.get(place[0]) or self.static.get(place[0])):
            return wide.entry(table, place[1])
        return wide.ZERO

    def _vectors(self, stack: Sequence[Tables]) -> Mapping[int, tuple[Floats, Integers]] | None:
        """Every output's weights for all the calls of a batch, if the executor has left them in arrays."""
        if not isinstance(stack, TableStack) or self.static or not self.outputs:
            return None
        return stack.vectors if self.position_axes.keys() <= stack.vectors.keys() else None

    def totals(self, stack: Sequence[Tables]) -> Table | None:
        """`total` for each call, if it can be found without a loop over them."""
        if (vectors := self._vectors(stack)) is None:
            return None
        parts = [vectors[output.tensor] for output in self.outputs]
        if len(parts) == 1 and parts[0][0].shape[1] == 1:
            return Table((len(stack),), parts[0][0][:, 0], parts[0][1])
        mantissas, exponents = zip(*(arrays.normalize(weights, powers[:, None]) for weights, powers in parts))
        scaled, top = arrays.align(np.hstack(mantissas), np.hstack(exponents), (1,))
        return Table((len(stack),), scaled.sum(axis=1), top[:, 0])

    def weights_at(self, stack: Sequence[Tables], place: Place | None) -> Table | None:
        """`weight_at` for each call, if it can be found without a loop over them."""
        if not (place and isinstance(stack, TableStack) and place[0] in stack.vectors):
            return None
        weights, powers = stack.vectors[place[0]]
        return Table((len(stack),), weights[:, place[1][0] if place[1] else 0], powers)

    def dense(self, stack: Sequence[Tables]) -> Table:
        """A row for each call, with the weights of all the values of the result's type in canonical order."""
        domain, datatypes, sizes = self.interface.result_type, self.types.datatypes, self.types.sizes
        if self.must_list or INT in (domain, *reached_domains(domain, datatypes)):
            raise QueryError(
                f"the result's type, {show_domain(domain)}, has infinitely many values, so they have no array; "
                "`items()` lists those of nonzero weight"
            )
        shape = len(stack), domain_size(domain, datatypes, sizes)
        check_memory(16 * shape[0] * shape[1], "an array of all the result's values")
        mantissas, exponents = np.zeros(shape), np.zeros(shape, np.int64)
        vectors = self._vectors(stack)
        for tensor, pattern in ((output.tensor, output.pattern) for output in self.outputs):
            leaves = dict(variable_domains(pattern, domain, datatypes))
            part = Variant(pattern, tuple(leaves[axis] for axis in range(len(leaves))))
            places = np.asarray(placement_of(part, domain, datatypes, sizes).view(np.arange(shape[1]))).reshape(-1)
            if vectors is not None:
                mantissas[:, places], exponents[:, places] = vectors[tensor][0], vectors[tensor][1][:, None]
                continue
            for row, tables in enumerate(stack):
                if table := tables.get(tensor) or self.static.get(tensor):
                    table = table.dense()
                    mantissas[row, places], exponents[row, places] = (
                        np.ravel(table.mantissas),
                        np.ravel(table.exponents),
                    )
        return Table(shape, mantissas, exponents)

    def listed(self, tables: Tables, lengths: tuple[int, ...]) -> dict[Code, Wide]:
        """The values of nonzero weight, in canonical order."""
        from perplc_runtime.results.listing import list_values

        if isinstance(tables, Listed):
            return dict(sorted(tables.weights.items()))
        unfoldings = {name: self.entries(tables, lengths, name) for name in self.interface.unfolded}
        return dict(sorted(list_values(self.interface, self.entries(tables, lengths), unfoldings).items()))

    def entries(
        self, tables: Tables, lengths: tuple[int, ...], unfolds: str | None = None
    ) -> Iterator[tuple[Node, Wide]]:
        """The nonzero entries of the result, or of the unfoldings of a folded datatype, as values of their domain."""
        names = {affine.length(number): length for number, length in enumerate(lengths)}
        count = 0
        for output in self.outputs:
            table = tables.get(output.tensor) or self.static.get(output.tensor)
            if output.unfolds != unfolds or not table:
                continue
            count += table.count_nonzero()
            RESULT_SIZE.check(count, "the result has at least")
            axes = self.position_axes[output.tensor]
            for index, weight in wide.nonzero_entries(table):
                names.update(zip(map(affine.axis, range(axes)), index))
                leaves = [position.evaluate(names) for position in output.positions] + index[axes:]
                value = substitute(output.pattern, [Node(leaf) for leaf in leaves])
                assert isinstance(value, Node)
                yield value, weight
