"""Read the weights of result values off the tensors that a call returns.

A result of finite type is read in place, so asking for one value or the total costs nothing for the others. One of
recursive type has to be listed first (see `listing`).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from perplc_ir import affine
from perplc_ir.domains import Node, match, substitute
from perplc_ir.plan import Plan
from perplc_runtime.support.limits import RESULT_SIZE
from perplc_runtime.values.types import Code, Types
from perplc_runtime.weights import wide
from perplc_runtime.weights.table import Table
from perplc_runtime.weights.wide import Wide

Tables = Mapping[int, Table]
Place = tuple[int, tuple[int, ...]]
"""A tensor and an index into it."""


class Listed(dict[int, Table]):
    """Stands for the tables of a call whose values have been weighed one by one."""

    def __init__(self, weights: Mapping[Code, Wide]) -> None:
        self.weights = weights


class Outputs:
    """The outputs of one bound plan. `static` has those of their tensors that depend on no input."""

    def __init__(self, plan: Plan, static: Tables, types: Types) -> None:
        self.interface = plan.interface
        self.outputs = plan.outputs
        self.types = types
        self.static = {output.tensor: static[output.tensor] for output in plan.outputs if output.tensor in static}
        self.position_axes = {output.tensor: len(plan.tensors[output.tensor].positions) for output in plan.outputs}
        self.must_list = bool(self.interface.unfolded) or any(self.position_axes.values())
        is_single = len(plan.outputs) == 1 and not plan.tensors[plan.outputs[0].tensor].sizes
        self.only_place: Place | None = (plan.outputs[0].tensor, ()) if is_single else None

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
