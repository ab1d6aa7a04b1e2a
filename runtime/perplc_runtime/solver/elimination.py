"""One step of Newton's method on a component, by sparse Gaussian elimination in wide numbers.

Every variable is measured in units of its present value: J[i, j] is the share of x[i] that the monomials with x[j]
supply. We solve `step = J step + residual` and `gain = J gain + 1`. No row is exchanged, and the only subtraction in
the matrix is in the pivots, which are all positive exactly when J + JJ + ... converges. Residuals are summed in twice
the precision, so that a further step repairs the rounding of this one.
"""

from __future__ import annotations

from typing import NamedTuple

from perplc_runtime.solver import long_rows
from perplc_runtime.solver.system import DIVERGED, NEED_MORE, SOLVED, Array, Row, System
from perplc_runtime.weights.scalar import DOWN, LARGE, SMALL, STEP, UP, add, normal, product_error, shift, sum_error


class Matrix(NamedTuple):
    """Scratch for elimination. `local` gives a variable's number in the component, or -1.

    `heap` has the columns still to be eliminated from `row`. Finished row i, right of the diagonal and divided by its
    pivot, is from `ends[i]` to `ends[i + 1]` in `columns`, `mantissas` and `exponents`.
    """

    local: Array
    row: Row
    heap: Array
    ends: Array
    columns: Array
    mantissas: Array
    exponents: Array
    step: Array
    step_powers: Array
    gain: Array
    gain_powers: Array


def newton_step(system: System, members: Array, matrix: Matrix) -> int:
    """Fill in the step and the gain, and give a status."""
    local, row, heap, ends, columns, mantissas, exponents, step, step_powers, gain, gain_powers = matrix
    size = len(members)
    for i in range(size):
        row.mantissas[i] = 0.0
    ends[0] = 0
    for i in range(size):
        if ends[i] + size - i > len(columns):
            return NEED_MORE
        residual, residual_power, count = load_row(system, members[i], local, row)
        total, total_power, stored, queued = 1.0, 0, ends[i], 0
        while True:
            for place in range(count):
                if row.fresh[place] < i:
                    push(heap, queued, row.fresh[place])
                    queued += 1
                elif row.fresh[place] > i:
                    columns[stored] = row.fresh[place]
                    stored += 1
            if queued == 0:
                break
            k = pop(heap, queued)
            queued -= 1
            multiple, power = normal(row.mantissas[k], row.exponents[k])
            row.mantissas[k] = 0.0
            residual, residual_power = add(residual, residual_power, multiple * step[k], power + step_powers[k])
            total, total_power = add(total, total_power, multiple * gain[k], power + gain_powers[k])
            begin, end = ends[k], ends[k + 1]
            count = add_row(columns[begin:end], mantissas[begin:end], exponents[begin:end], multiple, power, row)
        loop, power = normal(row.mantissas[i], row.exponents[i])
        pivot = 1.0 - loop * shift(power)
        row.mantissas[i] = 0.0
        if pivot <= 0.0:
            return DIVERGED
        for place in range(ends[i], stored):
            column = columns[place]
            mantissas[place], exponents[place] = normal(row.mantissas[column] / pivot, row.exponents[column])
            row.mantissas[column] = 0.0
        ends[i + 1] = stored
        step[i], step_powers[i] = normal(residual / pivot, residual_power)
        gain[i], gain_powers[i] = normal(total / pivot, total_power)
    for i in range(size - 1, -1, -1):
        for place in range(ends[i], ends[i + 1]):
            k, multiple, power = columns[place], mantissas[place], exponents[place]
            step[i], step_powers[i] = add(step[i], step_powers[i], multiple * step[k], power + step_powers[k])
            gain[i], gain_powers[i] = add(gain[i], gain_powers[i], multiple * gain[k], power + gain_powers[k])
    return SOLVED


@long_rows.unless(long_rows.load_row)
def load_row(system: System, variable: int, local: Array, row: Row) -> tuple[float, int, int]:
    """Put a variable's row of J in `row`. Gives its residual, and the number of fresh columns."""
    rows, starts, factors, mantissas, exponents, values, powers = system
    value = values[variable]
    total, lost, top, count = -value, 0.0, 0, 0
    for monomial in range(rows[variable], rows[variable + 1]):
        high, low, exponent = mantissas[monomial], 0.0, exponents[monomial] - powers[variable]
        for place in range(starts[monomial], starts[monomial + 1]):
            factor = values[factors[place]]
            product = high * factor
            high, low = product, low * factor + product_error(high, factor, product)
            exponent += powers[factors[place]]
            if high >= LARGE:
                high, low, exponent = high * DOWN, low * DOWN, exponent + STEP
            elif high < SMALL:
                high, low, exponent = high * UP, low * UP, exponent - STEP
        for place in range(starts[monomial], starts[monomial + 1]):
            column = local[factors[place]]
            if column >= 0:
                count = add_entry(row, count, column, high / value, exponent)
        if exponent > top:
            total, lost, top = total * shift(top - exponent), lost * shift(top - exponent), exponent
        elif exponent < top:
            high, low = high * shift(exponent - top), low * shift(exponent - top)
        before, total = total, total + high
        lost += low + sum_error(before, high, total)
    return (total + lost) / value, top, count


@long_rows.unless(long_rows.add_row)
def add_row(columns: Array, mantissas: Array, exponents: Array, multiple: float, power: int, row: Row) -> int:
    """Add a multiple of a finished row to `row`. Gives the number of fresh columns."""
    count = 0
    for place in range(len(columns)):
        count = add_entry(row, count, columns[place], multiple * mantissas[place], power + exponents[place])
    return count


def add_entry(row: Row, count: int, column: int, mantissa: float, exponent: int) -> int:
    mantissas, exponents, fresh = row
    if mantissas[column] == 0.0:
        mantissas[column], exponents[column], fresh[count] = mantissa, exponent, column
        return count + 1
    if exponents[column] == exponent:
        mantissas[column] += mantissa
    else:
        mantissas[column], exponents[column] = add(mantissas[column], exponents[column], mantissa, exponent)
    return count


def push(heap: Array, size: int, item: int) -> None:
    place = size
    while place > 0 and heap[(place - 1) >> 1] > item:
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = item


def pop(heap: Array, size: int) -> int:
    least: int = heap[0]
    item, place, child = heap[size - 1], 0, 1
    while child < size - 1:
        if heap[child + 1] < heap[child]:
            child += 1
        if item <= heap[child]:
            break
        heap[place] = heap[child]
        place, child = child, 2 * child + 1
    heap[place] = item
    return least
