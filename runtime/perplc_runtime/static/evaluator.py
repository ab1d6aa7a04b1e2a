"""Evaluate a plan's static tensors, and after a change to some tables or sizes compute only what depends on those.

An `Evaluation` never changes once it is made. A new one starts as a copy of an earlier one, and then each group that
reads something new is run again, in the plan's order. So threads can share both classes without a lock, and the
answer is the same to the last bit whichever evaluation it started from.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir.domains import Size, axis_length
from perplc_ir.nodes import NamedTuple
from perplc_ir.plan import Closure, Numbering, Plan, Semiring, Solve, StaticGroup, tensors_of
from perplc_runtime.static import algebra, small
from perplc_runtime.static.arithmetic import SEMIRINGS, Arithmetic
from perplc_runtime.static.groups import evaluate_group, shape_of, source_table, with_unnumbered
from perplc_runtime.weights.table import Floats, Table

MOST_REMEMBERED_QUERIES = 1024


def evaluate(
    plan: Plan, sizes: Mapping[str, int], given: Mapping[int, Table], semiring: Semiring = "sum"
) -> dict[int, Table]:
    """Every static tensor, by its number. Those in `given` come back as they are, and a missing one is zero."""
    return Evaluator(plan, semiring).evaluate(sizes, given).tables()


class _Group(NamedTuple):
    """`sizes` has the sizes of the group's own axes and of those that it sums over.

    `numbered` has the axes of each of its tensors whose shape depends on a numbering.
    """

    number: int
    group: StaticGroup
    written: set[int]
    read: set[int]
    sizes: set[Size]
    numbered: dict[int, tuple[Size, ...]]


class Evaluator:
    """Evaluates one plan again and again. It keeps the latest evaluation, so the caller must not alter its tables."""

    def __init__(self, plan: Plan, semiring: Semiring = "sum") -> None:
        self._plan, self._arithmetic = plan, SEMIRINGS[semiring]
        self._numbered = with_unnumbered(plan, {})
        self._groups = [_describe(number, group, plan, self._numbered) for number, group in enumerate(plan.groups)]
        self._sizes = {size for tensor in plan.tensors if tensor.stage != "input" for size in tensor.sizes}
        self._sizes.update(*(group.sizes for group in self._groups))
        self._latest = Evaluation(self._groups, self._arithmetic)

    def evaluate(self, sizes: Mapping[str, int], given: Mapping[int, Table]) -> Evaluation:
        """A tensor that depends on nothing new is the very `Table` that the latest evaluation had."""
        earlier = self._latest
        found = earlier.copy()
        sizes = {**sizes, **{size: earlier.sizes.get(size, 1) for size in self._numbered}}
        found.sizes, found.given = sizes, dict(given)
        found.lengths = {size: axis_length(size, sizes) for size in self._sizes.difference(self._numbered)}
        resized = {size for size, length in found.lengths.items() if earlier.lengths.get(size) != length}
        if resized:
            found.products = {}
        changed = set()
        for number, tensor in enumerate(self._plan.tensors):
            if number in given:
                if number not in earlier.given or not _is_same(given[number], earlier.given[number]):
                    found.store(number, algebra.settle(given[number], self._arithmetic))
                    changed.add(number)
            elif tensor.stage != "input":
                is_kept = number in earlier.settled and number not in earlier.given
                if not is_kept or resized.intersection(tensor.sizes):
                    found.store(number, source_table(tensor.source, shape_of(tensor.sizes, sizes), self._arithmetic))
                    changed.add(number)
        stale = []
        for group in self._groups:
            if not (changed.isdisjoint(group.read) and changed.isdisjoint(group.written)) or resized & group.sizes:
                stale.append(group)
                changed |= group.written
        found.run(stale)
        found.settle(changed)
        self._latest = found
        return found


class _Arrays(dict[int, Any]):
    """Each tensor's plain array, or None if it has none. One that is missing is made from its table."""

    tables: Mapping[int, Table]

    def __missing__(self, number: int) -> Floats | None:
        self[number] = array = small.plain_array(self.tables[number])
        return array


class Evaluation:
    """The static tensors for some sizes and given tables. Callers use `tables` and `varied`.

    While it is being made, a tensor in `unsettled` has its value only in `arrays`. `products` and `needs` are caches.
    """

    def __init__(self, groups: Sequence[_Group], arithmetic: Arithmetic) -> None:
        self.groups, self.arithmetic = groups, arithmetic
        self.sizes: Mapping[str, int] = {}
        self.lengths: Mapping[Size, int] = {}
        self.given: Mapping[int, Table] = {}
        self.settled: dict[int, Table] = {}
        self.arrays = _Arrays()
        self.arrays.tables = self.settled
        self.unsettled: set[int] = set()
        self.products: dict[int, list[small.Product]] = {}
        self.needs: dict[tuple[int, ...], list[_Group]] = {}

    def tables(self) -> dict[int, Table]:
        """Every static tensor, by its number. The given ones come back as they are."""
        return {**self.settled, **self.given}

    def varied(self, changed: Mapping[int, Floats], wanted: tuple[int, ...]) -> list[Table]:
        """The wanted tensors, dense, if some given ones had these weights. Nothing else is computed, or kept.

        The new weights are dense arrays with no subnormal number.
        """
        found = self.copy()
        found.arrays.update(changed)
        found.unsettled.update(changed)
        stale, fresh = [], set(changed)
        for group in self._needed_for(wanted):
            if not fresh.isdisjoint(group.read):
                stale.append(group)
                fresh |= group.written
        found.run(stale)
        return [
            found.settled[number].dense() if (array := found.arrays[number]) is None else Table(array.shape, array)
            for number in wanted
        ]

    def copy(self) -> Evaluation:
        other = Evaluation(self.groups, self.arithmetic)
        other.sizes, other.products, other.needs = self.sizes, self.products, self.needs
        other.settled.update(self.settled)
        other.arrays.update(self.arrays)
        return other

    def run(self, groups: Iterable[_Group]) -> None:
        arrays, plus, usual = self.arrays, self.arithmetic.plus, np.geterr()
        with np.errstate(all="raise"):
            for number, group, written, read, _, numbered in groups:
                if (terms := self.products.get(number)) is None:
                    terms = self.products[number] = small.translate(group, self.sizes)
                try:
                    total = small.add_up(terms, arrays, plus)
                except FloatingPointError:
                    total = None
                if total is not None:
                    (tensor,) = written
                    arrays[tensor] = total
                    self.unsettled.add(tensor)
                    continue
                with np.errstate(**usual):
                    self.settle(read)
                    for tensor, axes in numbered.items():
                        self.store(tensor, algebra.zeros(shape_of(axes, self.sizes), self.arithmetic))
                    for tensor, table in evaluate_group(group, self.sizes, self.settled, self.arithmetic).items():
                        self.store(tensor, table)
                if isinstance(group, Numbering):
                    self.sizes = {**self.sizes, group.size: self.settled[group.members].shape[0]}
                    self.products = {}

    def store(self, number: int, table: Table) -> None:
        self.settled[number] = table
        self.arrays.pop(number, None)

    def settle(self, numbers: set[int]) -> None:
        for number in numbers & self.unsettled:
            array = np.asarray(self.arrays[number])
            self.settled[number] = (
                Table(array.shape, *self.arithmetic.settle(array))
                if np.count_nonzero(array)
                else algebra.zeros(array.shape, self.arithmetic)
            )
            self.unsettled.remove(number)

    def _needed_for(self, wanted: tuple[int, ...]) -> list[_Group]:
        """The groups that these tensors depend on, in order."""
        if (groups := self.needs.get(wanted)) is None:
            groups, needed = [], set(wanted)
            for group in reversed(self.groups):
                if not needed.isdisjoint(group.written):
                    groups.append(group)
                    needed |= group.read
            groups.reverse()
            if len(self.needs) < MOST_REMEMBERED_QUERIES:
                self.needs[wanted] = groups
        return groups


def _describe(number: int, group: StaticGroup, plan: Plan, numbered: Mapping[str, int]) -> _Group:
    written, read = tensors_of(group)
    sizes = {size for tensor in written for size in plan.tensors[tensor].sizes}
    if isinstance(group, Solve):
        sizes.update(size for term in group.terms for _, size in term.symbols)
    elif isinstance(group, Closure):
        sizes.update(size for block in group.shapes for size in block)
    axes = {tensor: plan.tensors[tensor].sizes for tensor in written if not sizes.isdisjoint(numbered)}
    return _Group(number, group, written, read, sizes, axes)


def _is_same(new: Table, old: Table) -> bool:
    """Whether two tables are stored alike. Comparing them costs less than settling one."""
    if new is old:
        return True
    if new.shape != old.shape or (new.coordinates is None) != (old.coordinates is None):
        return False
    pairs: Iterable[tuple[Any, Any]] = zip(new[1:], old[1:])
    return all(a is b or np.array_equal(a, b) for a, b in pairs)
