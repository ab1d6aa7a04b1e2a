"""The nodes of the inputs of some calls of a model, read for many positions at once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from perplc.engine.model import Model
from perplc.engine.runner import Runner
from perplc.queries.calls.paths import OFFSET_BITS
from perplc.queries.calls.trees import Column, roots
from perplc_ir.interface import FIRST_LEAF, VARIANT, Input, Interface, NodeVariant, node_variants
from perplc_runtime.inputs.columns import InputEncoder
from perplc_runtime.values.types import Types


class InputType(NamedTuple):
    """An input `is_list` if it is a list or a Nat whose elements hold nothing recursive."""

    number: int
    declared: Input
    variants: tuple[NodeVariant, ...]
    is_list: bool


def input_types(interface: Interface) -> dict[str, InputType]:
    found, types = {}, Types(interface.datatypes, {})
    for number, each in enumerate(interface.inputs):
        variants = node_variants(each.type, interface.datatypes)
        is_list = types.chain(each.type) is not None and all(variant.kind == each.type for variant in variants)
        found[each.name] = InputType(number, each, variants, is_list)
    return found


class Inputs:
    """`lengths` has a row for each call of the model, and `values` gives a call's inputs by name.

    A method's `calls` say which call each position is of. They are 0 if there is only one.
    """

    def __init__(
        self, model: Model, runner: Runner, lengths: Column, values: Callable[[int], Mapping[str, Any]]
    ) -> None:
        self.of = model.program.cached(("input types", runner.name), lambda: input_types(runner.plan.interface))
        self.types, self.unknown = model.resolved.types, model.resolved.bindings.unknown
        self.lengths, self.values = lengths, values
        self._columns: dict[tuple[str, int], Column] = {}
        self._ends: dict[str, Column] = {}

    def length(self, name: str, calls: Column | int) -> Any:
        return self.lengths[calls, self.of[name].number]

    def read(self, name: str, column: int, calls: Column | int, positions: Column) -> Column:
        places: Column = self._starts(name)[calls] + positions
        return self._column(name, column)[places]

    def span(self, name: str, calls: Column | int, start: Column, end: Column | None) -> tuple[Column, Column]:
        """A call cannot account for more than the subtree at its start. A list's last node is no element.

        In a derivation a lattice's positions are as `Paths.positions` gives them, and otherwise they are its states.
        """
        topology = self.of[name].declared.topology
        if topology and int(start.max(initial=0)) >> OFFSET_BITS:
            last, start = np.divmod(start - (1 << OFFSET_BITS), 1 << OFFSET_BITS)
            end = None if end is None else end % (1 << OFFSET_BITS)
        elif topology and topology.shape == "cyclic" and end is not None:
            return start, end
        elif self.of[name].is_list:
            last = np.broadcast_to(self.length(name, calls), start.shape)
        else:
            first = self._starts(name)[calls]
            last = self._subtree_ends(name)[first + start] - first
        return start, last if end is None else np.where((start <= end) & (end <= last), end, last)

    def _starts(self, name: str) -> Column:
        sizes = self.lengths[:, self.of[name].number] + 1
        return np.asarray(np.cumsum(sizes) - sizes)

    def _column(self, name: str, column: int) -> Column:
        """The calls' columns, end to end."""
        if (name, column) not in self._columns:
            encoder = InputEncoder(self.of[name].declared, [column], self.types, self.unknown)
            values = [None if encoder.known else self.values(call)[name] for call in range(len(self.lengths))]
            by_identity = {id(value): value for value in values}
            encode = functools.cache(lambda key: (encoder.known or encoder.encode(by_identity[key]))[1][0])
            parts = [encode(id(value)) for value in values]
            self._columns[name, column] = np.concatenate(parts) if parts[1:] else parts[0]
        return self._columns[name, column]

    def _subtree_ends(self, name: str) -> Column:
        """A subtree ends after the leaf that following last children leads to."""
        if name not in self._ends:
            variants = self._column(name, VARIANT)
            firsts = np.repeat(self._starts(name), self.lengths[:, self.of[name].number] + 1)
            last_child = np.arange(len(variants))
            for number, variant in enumerate(self.of[name].variants):
                if variant.children:
                    children = firsts + self._column(name, FIRST_LEAF + variant.children[-1])
                    last_child = np.where(variants == number, children, last_child)
            self._ends[name] = roots(last_child) + 1
        return self._ends[name]
