"""Collect the variables and tables of a Bayesian network, and check what every file format requires of them.

Tables are kept as written, never renormalized. Rows that do not sum to 1 get a warning.
"""

from __future__ import annotations

import graphlib
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from perplc.formats.networks.network import Network, Potential
from perplc.formats.places import Place
from perplc.support.wording import counted
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.values.names import quote, suggestion
from perplc_runtime.weights.table import Floats, check_axes

ROUNDING = 0.0101
"""How far from 1 a row's sum may be, as in 0.33 0.33 0.33."""


def farthest_sum(weights: Floats) -> float:
    """Of the sums along the last axis, the farthest from 1."""
    with np.errstate(over="ignore"):
        sums = np.reshape(weights.sum(-1), -1)
    return float(sums[np.abs(sums - 1).argmax()])


class NetworkBuilder:
    """A table's variables must be added before it is."""

    def __init__(self) -> None:
        self.states: dict[str, tuple[str, ...]] = {}
        self._declared: dict[str, Place] = {}
        self._tables: dict[str, tuple[Potential, Place]] = {}

    def add_variable(self, name: str, states: Sequence[str], place: Place) -> None:
        if not name:
            raise place.fault("this variable has no name")
        if name in self.states:
            raise place.fault(f"the variable {quote(name)} is declared twice")
        if not states:
            raise place.fault(f"the variable {quote(name)} has no states")
        for state, count in Counter(states).items():
            if count > 1:
                raise place.fault(f"the state {quote(state)} is listed twice")
        self.states[name], self._declared[name] = tuple(states), place

    def shape(self, child: str, parents: Sequence[str], place: Place) -> list[int]:
        """The shape of a table that is about to be read: the parents, then the child."""
        for name, count in Counter([child, *parents]).items():
            if name not in self.states:
                raise place.fault(f"there is no variable {quote(name)}{suggestion(name, list(self.states))}")
            if count > 1:
                raise place.fault(f"the table is over {quote(name)} twice")
        if child in self._tables:
            raise place.fault(f"{quote(child)} has a second table")
        shape = [len(self.states[name]) for name in (*parents, child)]
        check_axes(len(shape), f"the table for {quote(child)}")
        MEMORY.check(8 * math.prod(shape), f"the table for {quote(child)} needs")
        return shape

    def add_table(self, child: str, parents: Sequence[str], weights: Floats, place: Place) -> None:
        """In the order of `weights` the child varies fastest, and the first parent slowest."""
        shape = self.shape(child, parents, place)
        if weights.size != math.prod(shape):
            needed = counted(math.prod(shape), "weight")
            raise place.fault(f"the table for {quote(child)} needs {needed}, but has {weights.size:,}")
        self._tables[child] = Potential((*parents, child), weights.reshape(shape)), place

    def finished(self, place: Place) -> Network:
        """`place` is blamed if the file has no variable."""
        if not self.states:
            raise place.fault("the network has no variables")
        for name, declared in self._declared.items():
            if name not in self._tables:
                raise declared.fault(f"the variable {quote(name)} has no probability table")
        parents = {child: potential.scope[:-1] for child, (potential, _) in self._tables.items()}
        try:
            graphlib.TopologicalSorter(parents).prepare()
        except graphlib.CycleError as cycle:
            names = cycle.args[1]
            raise self._declared[names[0]].fault(f"the network has a cycle: {' -> '.join(names)}") from None
        for child, (potential, written) in self._tables.items():
            if abs((total := farthest_sum(potential.weights)) - 1) > ROUNDING:
                written.warn(f"a row of the table for {quote(child)} sums to {total:.6g}, not 1. It is used as written")
                break
        return Network(self.states, tuple(potential for potential, _ in self._tables.values()), directed=True)
