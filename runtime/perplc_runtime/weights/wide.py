"""Single weights as `(mantissa, exponent)` pairs of Python numbers, for reading results beyond the double range."""

from __future__ import annotations

import math

import numpy as np

from perplc_runtime.weights import arrays, scalar
from perplc_runtime.weights.exponents import LOG_2 as LOG_2
from perplc_runtime.weights.table import Table

Wide = tuple[float, int]
"""`mantissa * 2 ** exponent`, in [0, inf]."""

ZERO: Wide = (0.0, 0)
ONE: Wide = (1.0, 0)


def add(a: Wide, b: Wide) -> Wide:
    if not (a[0] and b[0]):
        return a if a[0] else b
    if math.inf in (a[0], b[0]):
        return math.inf, 0
    return scalar.add(*scalar.normal_from_any(*a), *scalar.normal_from_any(*b))


def multiply(a: Wide, b: Wide) -> Wide:
    (x, p), (y, q) = scalar.normal_from_any(*a), scalar.normal_from_any(*b)
    return scalar.normal(x * y, p + q) if x and y else ZERO


def divide(a: Wide, b: Wide) -> Wide:
    """`b` is neither 0 nor infinite."""
    (x, p), (y, q) = scalar.normal_from_any(*a), scalar.normal_from_any(*b)
    return scalar.normal(x / y, p - q)


def to_float(weight: Wide) -> float:
    try:
        return math.ldexp(*weight)
    except OverflowError:
        return math.inf


def to_log(weight: Wide) -> float:
    mantissa, exponent = math.frexp(weight[0])
    exponent += weight[1]
    if not mantissa:
        return -math.inf
    # Near 1 the two terms would cancel.
    return (
        math.log(math.ldexp(mantissa, exponent)) if -1000 < exponent < 1000 else math.log(mantissa) + exponent * LOG_2
    )


def total(table: Table) -> Wide:
    """The sum of a table's weights."""
    mantissas, exponents = table.mantissas, table.exponents
    if mantissas.size == 1:
        return mantissas.item(), exponents if isinstance(exponents, int) else exponents.item()
    scaled, top = arrays.align(*table.normalized())
    return (weight, top.item()) if (weight := float(scaled.sum())) else ZERO


def entry(table: Table, index: tuple[int, ...]) -> Wide:
    mantissas, exponents = table.mantissas, table.exponents
    if table.coordinates is not None:
        rows = np.flatnonzero((table.coordinates == np.array(index, np.int64)).all(axis=1))
        if not len(rows):
            return ZERO
        index = (int(rows[0]),)
    if isinstance(exponents, int):
        return float(mantissas[index]), exponents
    if exponents.shape != mantissas.shape:
        exponents = np.broadcast_to(exponents, mantissas.shape)
    return float(mantissas[index]), int(exponents[index])


def nonzero_entries(table: Table) -> list[tuple[list[int], Wide]]:
    nonzero = np.asarray(table.mantissas != 0)
    places = np.argwhere(nonzero) if table.coordinates is None else table.coordinates[nonzero]
    exponents = np.broadcast_to(table.exponents, nonzero.shape)[nonzero]
    return list(zip(places.tolist(), zip(np.asarray(table.mantissas)[nonzero].tolist(), exponents.tolist())))
