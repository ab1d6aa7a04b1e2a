"""Multiply tables with named axes and sum out some of the names, in an order chosen from their sizes and sparsity.

Tables are multiplied two at a time. A name is summed out as soon as only one table has it, and a test is applied as
soon as one table has all its names.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir.affine import HOLDS, Test
from perplc_runtime.static import algebra
from perplc_runtime.static.algebra import SMALL as SMALL
from perplc_runtime.static.algebra import weights
from perplc_runtime.static.arithmetic import Arithmetic
from perplc_runtime.static.products import BLAS_SPEEDUP, JOIN_COST, product
from perplc_runtime.static.products import Factor as Factor
from perplc_runtime.static.products import factor as factor
from perplc_runtime.static.products import runs as runs
from perplc_runtime.weights.table import Table

FEW = 8
"""Among this many factors every pair is considered. Longer products are cut down one name at a time."""


def passes(test: Test, values: Mapping[str, Any]) -> Any:
    return HOLDS[test.relation](test.value.evaluate(values), 0)


def contract(
    factors: Sequence[Factor],
    result: tuple[str, ...],
    sizes: Mapping[str, int],
    arithmetic: Arithmetic,
    tests: Sequence[Test] = (),
) -> Table:
    """The product's sum over the names in `sizes` that are not in `result`, at the values that pass the tests."""
    shape = tuple([sizes[name] for name in result])
    if 0 in sizes.values() or not all(part.filled for part in factors):
        return algebra.zeros(shape, arithmetic)
    covered = {name for part in factors for name in part.names}
    ranges = [
        Factor((name,), Table((size,), *arithmetic.ones(size)), size)
        for name, size in sizes.items()
        if name not in covered
    ]
    parts = [*factors, *ranges] or [Factor((), Table((), *arithmetic.ones(())), 1)]
    last = _Contraction(parts, result, sizes, arithmetic, tests).run(parts)
    return _transposed(last, result) if last.filled else algebra.zeros(shape, arithmetic)


class _Contraction:
    """`holders` counts the factors and pending tests that have each name, and the result."""

    def __init__(
        self,
        factors: Sequence[Factor],
        result: tuple[str, ...],
        sizes: Mapping[str, int],
        arithmetic: Arithmetic,
        tests: Sequence[Test],
    ) -> None:
        self.sizes, self.arithmetic, self.tests = sizes, arithmetic, list(tests)
        self.holders = Counter(itertools.chain(result, *[f.names for f in factors], *[t.value.names for t in tests]))

    def run(self, factors: Sequence[Factor]) -> Factor:
        factors = [self.trim(part) for part in factors]
        return self.merge(self.eliminate(factors) if len(factors) > FEW else factors)

    def eliminate(self, factors: list[Factor]) -> list[Factor]:
        """Merge the factors around one name at a time, always the name that adds the least, until few are left."""
        live = dict(enumerate(factors))
        around: dict[str, set[int]] = defaultdict(set)
        for number, part in live.items():
            for name in part.names:
                around[name].add(number)

        def score(name: str) -> float:
            if len(around[name]) < 2:
                return math.inf
            bucket = [live[number] for number in around[name]]
            held = Counter(other for part in bucket for other in part.names)
            size = math.prod(self.sizes[other] for other in held if self.holders[other] > held[other])
            return min(size, math.prod(part.filled for part in bucket)) - sum(part.filled for part in bucket)

        scores = {name: score(name) for name in around}
        for number in itertools.count(len(factors)):
            name = min(scores, key=scores.__getitem__, default="")
            if len(live) <= FEW or scores.get(name, math.inf) == math.inf:
                break
            bucket = set(around[name])
            touched = {other for member in bucket for other in live[member].names}
            live[number] = self.merge([live.pop(member) for member in sorted(bucket)])
            for other in touched:
                around[other] = around[other] - bucket | ({number} if other in live[number].names else set())
            scores.update({other: score(other) for other in touched})
        return list(live.values())

    def merge(self, factors: list[Factor]) -> Factor:
        if len(factors) > FEW:
            factors = sorted(factors, key=lambda part: -part.filled)
        while len(factors) > 1:
            pairs = list(itertools.combinations(range(max(len(factors) - FEW, 0), len(factors)), 2))
            i, j = pairs[0] if len(pairs) == 1 else min(pairs, key=lambda p: self.cost(factors[p[0]], factors[p[1]]))
            right, left = factors.pop(j), factors.pop(i)
            kept = self.kept(left, right)
            self.holders.subtract(left.names + right.names)
            self.holders.update(kept)
            factors.append(self.trim(product(left, right, kept, self.sizes, self.arithmetic)))
        return factors[0]

    def kept(self, left: Factor, right: Factor) -> tuple[str, ...]:
        names = dict.fromkeys(left.names + right.names)
        return tuple([name for name in names if self.holders[name] > (name in left.names) + (name in right.names)])

    def cost(self, left: Factor, right: Factor) -> float:
        shared = math.prod([self.sizes[name] for name in left.names if name in right.names])
        if left.table.coordinates is None and right.table.coordinates is None:
            products = left.table.mantissas.size * right.table.mantissas.size / shared
            return math.prod([self.sizes[name] for name in self.kept(left, right)]) + products / BLAS_SPEEDUP
        return JOIN_COST * max(left.filled * right.filled / shared, min(left.filled, right.filled))

    def trim(self, part: Factor) -> Factor:
        for test in [test for test in self.tests if set(test.value.names) <= set(part.names)]:
            self.tests.remove(test)
            self.holders.subtract(test.value.names)
            part = _filtered(part, test, self.arithmetic)
        unused = [name for name in part.names if self.holders[name] == 1]
        return _summed(part, unused, self.arithmetic) if unused else part


def _transposed(part: Factor, names: Sequence[str]) -> Table:
    table, axes = part.table, [part.names.index(name) for name in names]
    if axes == list(range(len(axes))):
        return table
    shape = tuple([table.shape[axis] for axis in axes])
    if table.coordinates is None:
        return Table(shape, *weights(table).moved(lambda array: array.transpose(axes)))
    return Table(shape, table.mantissas, table.exponents, table.coordinates[:, axes])


def _filtered(part: Factor, test: Test, arithmetic: Arithmetic) -> Factor:
    table = part.table
    grids = np.indices(table.shape, sparse=True) if table.coordinates is None else table.coordinates.T
    mask = arithmetic.indicator(passes(test, dict(zip(part.names, grids))))
    return factor(part.names, Table(table.shape, *arithmetic.multiply(weights(table), mask), table.coordinates))


def _summed(part: Factor, unused: Collection[str], arithmetic: Arithmetic) -> Factor:
    table = part.table
    axes = [axis for axis, name in enumerate(part.names) if name not in unused]
    names, shape = tuple(part.names[axis] for axis in axes), tuple(table.shape[axis] for axis in axes)
    if table.coordinates is None:
        return factor(names, Table(shape, *arithmetic.reduce(weights(table), tuple(map(part.names.index, unused)))))
    return factor(names, algebra.collect(Table(shape, *weights(table), table.coordinates[:, axes]), arithmetic))
