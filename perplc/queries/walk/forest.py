"""All the derivations of one finished call, packed: what a walk asks of either executor's weights."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from perplc.queries.walk.searches import Searches
from perplc.queries.walk.traces import Trace
from perplc_ir.affine import axis, length
from perplc_runtime.support.errors import NumericError
from perplc_runtime.support.limits import DERIVATION_SIZE

Entry = tuple[int, ...]
"""A tensor's number, and then its indices."""


class Instance(NamedTuple):
    row: tuple[int, ...]
    children: tuple[Entry, ...]


Scored = tuple[float, Instance]
"""The *score* of a share m * 2 ** e, with m in [1, 2), is e + m - 1. It orders shares as their logarithms would.

It is 0 for a share that ties with 1, and otherwise rounded a little, so that executors agree on the other ties too.
"""


class Forest(ABC):
    """The weights of `root`, and so of all the entries that it leads to, are neither 0 nor infinite."""

    def __init__(self, searches: Searches, lengths: Sequence[int], root: Entry) -> None:
        self.searches, self.root = searches, root
        self.lengths = {length(number): int(value) for number, value in enumerate(lengths)}

    @abstractmethod
    def heaviest(self, entry: Entry, count: int) -> list[Scored]:
        """In the max semiring: up to `count` instances, from the highest score down and then in the searches' order."""

    @abstractmethod
    def first_ties(self) -> Trace | None:
        """In the max semiring: each entry's first heaviest instance, if that makes no cycle and can be had in bulk."""

    @abstractmethod
    def draw(self, count: int, generator: np.random.Generator) -> list[Trace]:
        """In the sum semiring: draws from the posterior. Each row takes the generator's next number."""

    def expand(self, choose: Callable[[Entry], Instance]) -> Trace:
        """The trace that comes of asking `choose` about each entry, in preorder."""
        rows: list[tuple[int, ...]] = []
        waiting, limit = [self.root], DERIVATION_SIZE.value
        while waiting:
            row, children = choose(waiting.pop())
            rows.append(row)
            waiting += children[::-1]
            if len(rows) > limit:
                DERIVATION_SIZE.check(len(rows), "a derivation has at least")
        return np.array(rows, self.searches.dtype)

    def level(self, entry: Entry) -> tuple[int, int]:
        """The entry's group and level. All the entries on a cycle have the same."""
        layout = self.searches.plan.tensors[entry[0]].layout
        return self.searches.groups[entry[0]], layout.level.evaluate(self.values(entry)) if layout else 0

    def values(self, entry: Entry) -> dict[str, int]:
        return self.lengths | {axis(number): index for number, index in enumerate(entry[1:])}


def score_loss(score: float) -> float:
    """Minus the logarithm of the share."""
    exponent = math.floor(score)
    return -exponent * math.log(2) - math.log1p(score - exponent)


def lost_weight() -> NumericError:
    return NumericError("no derivation accounts for the weight that was found, to within double precision")
