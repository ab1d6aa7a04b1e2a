"""Read the tables that come with a call, and add up what the calls of a derivative plan return."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_runtime.binding.bound import Accumulated, Accumulation, BoundPlan, RowColumn, RowTable
from perplc_runtime.exact.rationals import Rationals
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import SUM, Arithmetic
from perplc_runtime.weights import wide
from perplc_runtime.weights.arrays import from_logs
from perplc_runtime.weights.table import Table


def is_valid(table: RowTable) -> bool:
    return table.values.dtype == object or bool((table.values >= (-math.inf if table.is_log else 0)).all())


def as_table(given: RowTable, arithmetic: Arithmetic) -> Table:
    """The weights of a valid row table. Only a table that was computed for exact arithmetic holds fractions."""
    values, exponents = given.values, np.zeros((), np.int64)
    if values.dtype != object:
        values = np.asarray(values, np.float64)
    if given.is_log:
        values, powers = from_logs(values)
        exponents = np.asarray(powers, np.int64)
    if isinstance(arithmetic, Rationals):
        shifts = exponents.ravel().tolist() if exponents.any() else ()
        return Table(values.shape, *arithmetic.numbers(values.ravel().tolist(), shifts).reshape(values.shape))
    return Table(values.shape, *arithmetic.settle(values, exponents if exponents.any() else 0))


def accumulate(
    bound: BoundPlan, results: Iterable[tuple[Mapping[int, RowTable], Mapping[int, Table]]], how: Accumulation
) -> Accumulated:
    """`results` has each call's row tables and its returned tensors."""
    plan = bound.plan
    weights: list[wide.Wide] = []
    sums: dict[int, Table] = {}
    for row, (given, returned) in enumerate(results):
        weights.append(weight := _weight(bound, returned, how.place))
        if not 0 < weight[0] < math.inf:
            continue
        mantissa, exponent = wide.divide((1.0 if how.scales is None else float(how.scales[row]), 0), weight)
        scale = SUM.settle(np.array(mantissa), exponent)
        for number in (number for number in plan.kept if number in returned):
            table, source = algebra.settle(returned[number], SUM), plan.tensors[number].adjoint_of
            table = Table(table.shape, *SUM.multiply(algebra.weights(table), scale), table.coordinates)
            if source is None or source not in given:
                sums[number] = algebra.total(table.shape, [sums[number], table], SUM) if number in sums else table
            elif source in how.into:
                found = algebra.weights(table.dense())
                if source in how.times_weight:
                    found = SUM.multiply(found, algebra.weights(as_table(given[source], SUM)))
                with np.errstate(over="ignore", under="ignore"):
                    _view(how.into[source], row)[...] = Table(table.shape, *found).floats()
    mantissas, exponents = ([weight[k] for weight in weights] for k in (0, 1))
    return Accumulated(np.array(mantissas, np.float64), np.array(exponents, np.int64), sums)


def _weight(bound: BoundPlan, returned: Mapping[int, Table], place: tuple[int, tuple[int, ...]] | None) -> wide.Wide:
    total = wide.ZERO
    for number in [place[0]] if place else dict.fromkeys(output.tensor for output in bound.plan.outputs):
        if table := returned.get(number) or bound.tables.get(number):
            total = wide.add(total, wide.entry(table, place[1]) if place else wide.total(table))
    return total


def _view(column: RowColumn, row: int) -> NDArray[Any]:
    dtype = np.dtype(np.float32 if column.is_single else np.float64)
    shape, strides = column.shapes[row].tolist(), column.strides[row].tolist()
    if 0 in shape:
        return np.empty(shape, dtype)
    memory = (ctypes.c_char * dtype.itemsize).from_address(int(column.addresses[row]))
    first = np.frombuffer(memoryview(memory), dtype)
    return np.lib.stride_tricks.as_strided(first, shape, strides)
