"""Put a call into the user's terms: its finite values as Python values and as text, and its extent as a span."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from perplc.lower.finite_types import FiniteTypes
from perplc.rewrites.rule_uses import InputRows
from perplc_ir import core
from perplc_ir.core import Program, Type
from perplc_ir.core_walk import type_parts
from perplc_ir.domains import UNIT, Data, Domain, Node, Position
from perplc_ir.interface import Interface, node_variants
from perplc_runtime.values.notation import show_value
from perplc_runtime.values.types import Types


class Signature(NamedTuple):
    """The types of a global's parameters and then its result. A domain is None where the source type is not finite."""

    name: str
    types: tuple[Type, ...]
    domains: tuple[Domain | None, ...]

    def finite(self, values: Sequence[Any]) -> tuple[Any, ...]:
        return tuple([value for value, domain in zip(values, self.domains) if domain is not None])


def signatures(mufree: Program) -> dict[str, Signature]:
    """By instance, for each definition that the user named."""
    finite_types = FiniteTypes(mufree)

    def is_finite(type: Type) -> bool:
        if isinstance(type, core.Function | core.Additive | Position) or (
            isinstance(type, Data) and type.name in mufree.folded
        ):
            return False
        return all(map(is_finite, set(type_parts(type, mufree.datatypes))))

    found = {}
    for instance, definition in mufree.definitions.items():
        if definition.source:
            types = tuple(each.type for each in (*definition.parameters, definition.body))
            domains = tuple(finite_types.domain(type) if is_finite(type) else None for type in types)
            found[instance] = Signature(definition.source, types, domains)
    return found


class Description(NamedTuple):
    args: tuple[Any, ...]
    result: Any
    label: str


class Describer:
    """Describes the calls made on one set of inputs."""

    def __init__(self, interface: Interface, types: Types, inputs: InputRows) -> None:
        self.interface, self.types, self.inputs = interface, types, inputs
        self._described: dict[tuple[int, tuple[Node, ...]], Description] = {}
        self._ends: dict[str, list[int]] = {}

    def describe(self, signature: Signature, finite: tuple[Node, ...]) -> Description:
        key = id(signature), finite
        if key not in self._described:
            nodes = iter(finite)
            values = [
                None if domain is None else self.types.from_node(next(nodes), domain) for domain in signature.domains
            ]
            *args, result = map(self._text, values, signature.domains)
            outcome = [] if signature.domains[-1] in (None, UNIT) else ["=", result]
            label = " ".join([signature.name, *args, *outcome])
            self._described[key] = Description(tuple(values[:-1]), values[-1], label)
        return self._described[key]

    def _text(self, value: Any, domain: Domain | None) -> str:
        if domain is None:
            return "_"
        text = show_value(value, domain, self.types)
        return f"({text})" if isinstance(domain, Data) and isinstance(value, tuple) else text

    def span(self, input: str, start: int, end: int | None) -> tuple[int, int]:
        """A call cannot account for more than the subtree at its start. A list's last node is no element."""
        if input not in self._ends:
            self._ends[input] = self._subtree_ends(input)
        last = self._ends[input][start]
        return start, end if end is not None and start <= end <= last else last

    def _subtree_ends(self, input: str) -> list[int]:
        rows = self.inputs[input]
        root = next(each.type for each in self.interface.inputs if each.name == input)
        variants = node_variants(root, self.interface.datatypes)
        if self.types.chain(root) and all(variant.kind == root for variant in variants):
            return [len(rows) - 1] * len(rows)
        ends = list(range(1, len(rows) + 1))
        for position in reversed(range(len(rows))):
            row = rows[position]
            if children := variants[row[0]].children:
                ends[position] = ends[row[1 + children[-1]]]
        return ends
