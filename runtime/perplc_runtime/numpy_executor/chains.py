"""Run a sweep that has many levels and only a few products in each, like a small HMM on a long input.

A call of NumPy for each step and level would take far longer than the products do. So NumPy lists the products of many
levels at once, and multiplies the factors that come from outside the sweep. A plain loop does the rest, in order.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from perplc_ir.affine import LEVEL, Affine
from perplc_ir.nodes import NamedTuple
from perplc_ir.plan import Access
from perplc_runtime.numpy_executor.points import Columns, Points
from perplc_runtime.numpy_executor.steps import CELL, Prepared, State, gather, run_step, step_points
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Weights, concatenate, widen
from perplc_runtime.static.contraction import contract
from perplc_runtime.weights.table import Integers

FEWEST_LEVELS, LEVELS_AT_ONCE = 256, 1024
PRODUCTS_PER_STEP = 64
"""The loop takes less time over this many than NumPy does over one step of one level."""
OUT_OF_RANGE = 1 << 60


def is_thin(steps: Sequence[Prepared], levels: range, lengths: Mapping[str, int], columns: Columns) -> bool:
    """Judged by a few of the levels, which is enough since their sizes are piecewise polynomials."""
    if len(levels) < FEWEST_LEVELS or not steps:
        return False
    most = PRODUCTS_PER_STEP * len(steps)
    if sum(math.prod(step.sizes.values()) for step in steps) > most:
        return False
    for level in (*levels[:: -(-len(levels) // 7)], levels[-2]):
        products, outer = 0, Points(1, {**lengths, LEVEL: level})
        for step in steps:
            for points in step_points(step, outer, columns):
                if (products := products + points.size * math.prod(step.sizes.values())) > most:
                    return False
    return True


class _Products(NamedTuple):
    """`places` has, for the head and then each operand from the sweep, its tensor and a place in that chart."""

    levels: Integers
    coefficients: Weights
    places: list[tuple[int, Integers]]


def run_levels(tensors: set[int], steps: Sequence[Prepared], outer: Points, state: State) -> None:
    """`outer` has a point for each level. The steps are in order, have no knot, and write the charts of `tensors`."""
    read = tensors & {operand.tensor for step in steps for operand in step.varying}
    listed: list[_Products] = []
    afterwards = []
    for step in steps:
        for points in step_points(step, outer, state.columns):
            if step.step.head.tensor not in read:
                afterwards.append((step, points))
            elif read.isdisjoint(operand.tensor for operand in step.varying):
                run_step(step, points, state)
            else:
                listed.append(_products(step, points, read, state))
    if listed:
        _add_in_order(listed, state)
    for step, points in afterwards:
        run_step(step, points, state)


def _products(prepared: Prepared, points: Points, own: set[int], state: State) -> _Products:
    """One for each point and each value of the step's symbols, but for those that are sure to be 0."""
    step = prepared.step
    for name, size in prepared.sizes.items():
        points = points.take(np.arange(points.size).repeat(size)).bind(name, np.tile(np.arange(size), points.size))
    sizes = {CELL: points.size}
    grid = {name: value if isinstance(value, int) else value[:, None] for name, value in points.values.items()}
    factors = [part for each in step.operands if each.tensor not in own for part in gather(each, grid, sizes, state)]
    kept, coefficients = algebra.entries(contract(factors, (CELL,), sizes, state.arithmetic))
    points = points.take(kept[:, 0])

    def place(access: Access) -> tuple[int, Integers]:
        chart = state.charts[access.tensor]
        found = np.zeros(points.size, np.int64) + chart.rows.of(list(map(points.each, access.positions)))
        for index, size in zip(access.symbols, chart.shape):
            found = found * size + (points.values[index] if isinstance(index, str) else index)
        return access.tensor, found

    places = [place(access) for access in (step.head, *step.operands) if access.tensor in own]
    return _Products(points.each(Affine.of(LEVEL)), coefficients, places)


def _add_in_order(listed: Sequence[_Products], state: State) -> None:
    mentions: dict[int, list[Integers]] = {}
    for tensor, at in (each for products in listed for each in products.places):
        mentions.setdefault(tensor, []).append(at)
    entries = {tensor: np.unique(np.concatenate(parts)) for tensor, parts in mentions.items()}
    starts = dict(zip(entries, np.cumsum([0, *map(len, entries.values())]).tolist()))
    indices = {t: np.unravel_index(places, state.charts[t].weights.mantissas.shape) for t, places in entries.items()}
    mantissas, exponents = _as_lists(concatenate([state.charts[t].read(index) for t, index in indices.items()]))

    rows: list[tuple[float, int, int, tuple[int, ...]]] = []
    for _, coefficients, places in listed:
        heads, *factors = ((starts[tensor] + entries[tensor].searchsorted(at)).tolist() for tensor, at in places)
        rows += zip(*_as_lists(coefficients), heads, zip(*factors))
    order = np.argsort(np.concatenate([products.levels for products in listed]), kind="stable")
    plus = operator.add if state.arithmetic.plus is np.add else max
    _add_products(map(rows.__getitem__, order.tolist()), mantissas, exponents, plus)

    powers = np.array([max(-OUT_OF_RANGE, min(each, OUT_OF_RANGE)) for each in exponents], np.int64)
    for tensor, index in indices.items():
        part = slice(starts[tensor], starts[tensor] + len(entries[tensor]))
        state.charts[tensor].write(index, state.arithmetic.settle(np.array(mantissas[part]), powers[part]))


def _as_lists(weights: Weights) -> tuple[list[float], list[int]]:
    mantissas, exponents = widen(weights)
    return mantissas.tolist(), np.asarray(exponents).tolist()


def _add_products(
    products: Iterator[tuple[float, int, int, tuple[int, ...]]],
    mantissas: list[float],
    exponents: list[int],
    plus: Callable[[float, float], float],
) -> None:
    frexp, ldexp = math.frexp, math.ldexp
    for mantissa, exponent, head, factors in products:
        for factor in factors:
            mantissa *= mantissas[factor]
            exponent += exponents[factor]
        # 0 * inf is NaN here, which fails this test as 0 does.
        if mantissa > 0.0:
            if before := mantissas[head]:
                gap = exponent - exponents[head]
                if gap > 0:
                    mantissa = plus(mantissa, ldexp(before, -gap))
                else:
                    mantissa, exponent = plus(before, ldexp(mantissa, gap)), exponent - gap
            mantissas[head], shift = frexp(mantissa)
            exponents[head] = exponent + shift
