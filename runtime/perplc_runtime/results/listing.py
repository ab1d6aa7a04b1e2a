"""List a result of recursive type, from the weights of its folded values and of their unfoldings.

A folded value stands for every value that unfolding it again and again can give, each with the product of the weights
on the way. Every unfolding adds a constructor. So if the folded values that occur, and that can finish, form a cycle,
the result has infinitely many values; and if not, they can be listed from the leaves up. Equal values are made once
and numbered, so a long list costs time in proportion to its length.
"""

from __future__ import annotations

import graphlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from perplc_ir.domains import Data, Domain, Node, field_domains
from perplc_ir.graphs import productive
from perplc_ir.interface import Interface
from perplc_runtime.support.errors import PerplError
from perplc_runtime.support.limits import RESULT_SIZE
from perplc_runtime.values.types import Code
from perplc_runtime.weights import wide
from perplc_runtime.weights.wide import Wide

Folded = tuple[str, Node]
"""A folded datatype and one of its values."""
RESULT: Folded = ("", Node(0))
Operation = Callable[[Any, Any], Any]


class InfinitelyManyValues(PerplError):
    """The result has no finite listing. Whoever has the source adds the place."""


class Way(NamedTuple):
    """One layer of a value, as a code with a gap (None) for each of the folded values in `parts`."""

    layer: tuple[int | None, ...]
    parts: tuple[Folded, ...]
    weight: Wide


def list_values(
    interface: Interface,
    results: Iterable[tuple[Node, Wide]],
    unfoldings: Mapping[str, Iterable[tuple[Node, Wide]]],
    add: Operation = wide.add,
    multiply: Operation = wide.multiply,
) -> dict[Code, Wide]:
    """`unfoldings[name]` has pairs of a folded value and what it unfolds to. No weight is 0."""
    ways: dict[Folded, list[Way]] = defaultdict(list)
    ways[RESULT] = [_way(value, interface.result, weight, interface) for value, weight in results]
    for name, pairs in unfoldings.items():
        for pair, weight in pairs:
            folded, unfolded = pair.fields
            assert isinstance(folded, Node) and isinstance(unfolded, Node)
            ways[name, folded].append(_way(unfolded, interface.unfolded[name], weight, interface))
    ways = _reachable(_finishing(ways))
    graph = {folded: [part for way in its for part in way.parts] for folded, its in ways.items()}
    try:
        order = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError:
        raise InfinitelyManyValues("the result has infinitely many values, so they cannot be listed") from None
    return _Values().listed(order, ways, add, multiply)


def _way(value: Node, domain: Domain, weight: Wide, interface: Interface) -> Way:
    layer: list[int | None] = []
    parts: list[Folded] = []

    def visit(node: Node, part: Domain) -> None:
        if isinstance(part, Data) and part.name in interface.unfolded:
            layer.append(None)
            parts.append((part.name, node))
            return
        layer.append(node.case)
        for field, inner in zip(node.fields, field_domains(part, node.case, interface.datatypes)):
            assert isinstance(field, Node)
            visit(field, inner)

    visit(value, domain)
    return Way(tuple(layer), tuple(parts), weight)


def _finishing(ways: Mapping[Folded, list[Way]]) -> dict[Folded, list[Way]]:
    """The ways all of whose parts can finish. The others have weight 0, like a list that never ends."""
    listed = [(folded, way) for folded, its in ways.items() for way in its]
    finishing: dict[Folded, list[Way]] = defaultdict(list)
    for number in productive([(folded, way.parts) for folded, way in listed]):
        folded, way = listed[number]
        finishing[folded].append(way)
    return finishing


def _reachable(ways: Mapping[Folded, list[Way]]) -> dict[Folded, list[Way]]:
    reached: dict[Folded, list[Way]] = {}
    waiting = [RESULT]
    while waiting:
        if (folded := waiting.pop()) not in reached:
            reached[folded] = ways.get(folded, [])
            waiting += [part for way in reached[folded] for part in way.parts]
    return reached


class _Values:
    """Numbers for values. A value is a layer and the numbers of the values in its gaps."""

    def __init__(self) -> None:
        self.numbers: dict[tuple[tuple[int | None, ...], tuple[int, ...]], int] = {}
        self.lengths: list[int] = []

    def listed(
        self, order: list[Folded], ways: Mapping[Folded, list[Way]], add: Operation, multiply: Operation
    ) -> dict[Code, Wide]:
        weights: dict[Folded, dict[int, Wide]] = {}
        limit, work = RESULT_SIZE.value, 0
        for folded in order:
            found = weights[folded] = {}
            for way in ways[folded]:
                work += math.prod(len(weights[part]) for part in way.parts)
                if work > limit:
                    RESULT_SIZE.check(work, "listing the result takes at least")
                for choice in itertools.product(*(weights[part].items() for part in way.parts)):
                    weight = way.weight
                    for _, factor in choice:
                        weight = multiply(weight, factor)
                    number = self._number(way.layer, tuple(part for part, _ in choice))
                    found[number] = add(found[number], weight) if number in found else weight
        RESULT_SIZE.check(sum(self.lengths[number] for number in weights[RESULT]), "the result's parts come to")
        values = list(self.numbers)
        return {tuple(_code(number, values)): weight for number, weight in weights[RESULT].items()}

    def _number(self, layer: tuple[int | None, ...], parts: tuple[int, ...]) -> int:
        number = self.numbers.setdefault((layer, parts), len(self.numbers))
        if number == len(self.lengths):
            self.lengths.append(len(layer) - len(parts) + sum(self.lengths[part] for part in parts))
        return number


def _code(number: int, values: list[tuple[tuple[int | None, ...], tuple[int, ...]]]) -> Iterator[int]:
    """On the stack, a value that is still to be spelled is its number in a tuple."""
    waiting: list[int | tuple[int]] = [(number,)]
    while waiting:
        if isinstance(item := waiting.pop(), int):
            yield item
        else:
            layer, parts = values[item[0]]
            gaps = reversed(parts)
            waiting += [(next(gaps),) if case is None else case for case in reversed(layer)]
