"""The least solution of a polynomial system in [0, inf], in the subset of Python that numba compiles.

Variables that are zero go first, with every monomial that has one, so 0 * inf never arises. The rest are solved one
strongly connected component at a time. Nothing here allocates, raises or recurses, or calls a library.
"""

from __future__ import annotations

from perplc_runtime.solver.component import solve_max, solve_sum
from perplc_runtime.solver.elimination import Matrix
from perplc_runtime.solver.gauss_seidel import iterate_component
from perplc_runtime.solver.graph import find_components, find_productive, reduce_fill
from perplc_runtime.solver.system import (
    DIVERGED,
    INACCURATE,
    NEED_MORE,
    OUT_OF_RANGE,
    SOLVED,
    Array,
    Row,
    System,
    monomial_value,
    row_value,
)
from perplc_runtime.weights.exponents import LARGEST_EXPONENT
from perplc_runtime.weights.scalar import INFINITY, normal_from_any


def integers_needed(variables: int, monomials: int, occurrences: int) -> int:
    """The least integer scratch. Elimination uses whatever more there is, in both arrays, for fill-in."""
    return 16 * (variables + 1) + 3 * (monomials + 1) + 5 * occurrences


def floats_needed(variables: int, monomials: int, occurrences: int) -> int:
    return 8 * (variables + 1) + monomials + 2 * occurrences


def solve(
    variables: int,
    monomials: int,
    heads: Array,
    starts: Array,
    factors: Array,
    mantissas: Array,
    exponents: Array,
    maximize: bool,
    values: Array,
    powers: Array,
    integers: Array,
    floats: Array,
) -> int:
    """Write the solution to `values * 2 ** powers`, and give a status. After `NEED_MORE`, call again with more scratch.

    Monomial k adds `mantissas[k] * 2 ** exponents[k]` times the variables `factors[starts[k] : starts[k + 1]]` to
    variable `heads[k]`.
    """
    occurrences = starts[monomials]
    if len(integers) < integers_needed(variables, monomials, occurrences):
        return NEED_MORE
    if len(floats) < floats_needed(variables, monomials, occurrences):
        return NEED_MORE
    rows, integers = take(integers, variables + 1)
    own_starts, integers = take(integers, monomials + 1)
    own_factors, integers = take(integers, occurrences)
    own_exponents, integers = take(integers, monomials)
    own_mantissas, floats = take(floats, monomials)
    system = System(rows, own_starts, own_factors, own_mantissas, own_exponents, values, powers)
    prepare(system, variables, heads[:monomials], starts, factors, mantissas, exponents, integers)

    order, integers = take(integers, variables)
    ends, integers = take(integers, variables)
    index, rest = take(integers, variables)
    low, rest = take(rest, variables)
    cursor, rest = take(rest, variables)
    path, rest = take(rest, variables)
    components = find_components(system, order, ends, index, low, cursor, path, rest)
    return solve_components(system, order, ends[:components], maximize, integers, floats)


def take(scratch: Array, count: int) -> tuple[Array, Array]:
    return scratch[:count], scratch[count:]


def prepare(
    system: System,
    variables: int,
    heads: Array,
    starts: Array,
    factors: Array,
    mantissas: Array,
    exponents: Array,
    integers: Array,
) -> None:
    """Copy in the monomials that are not zero, and start each variable at the weight of one of its derivations."""
    monomials = len(heads)
    places, integers = take(integers, monomials)
    first, integers = take(integers, variables)
    found, integers = take(integers, variables)
    latest, integers = take(integers, variables)
    earlier, owners = take(integers, starts[monomials])
    productive = find_productive(heads, starts, factors, mantissas, places, first, found, latest, earlier, owners)

    rows = system.rows
    for variable in range(variables + 1):
        rows[variable] = 0
    for monomial in range(monomials):
        if places[monomial] == 0:
            rows[heads[monomial]] += 1
    for variable in range(variables):
        rows[variable + 1] += rows[variable]
        system.values[variable] = 0.0
        system.powers[variable] = 0
    for monomial in range(monomials - 1, -1, -1):
        if places[monomial] == 0:
            rows[heads[monomial]] -= 1
            places[monomial] = rows[heads[monomial]]
            system.starts[places[monomial] + 1] = starts[monomial + 1] - starts[monomial]
        else:
            places[monomial] = -1
    system.starts[0] = 0
    for place in range(rows[variables]):
        system.starts[place + 1] += system.starts[place]
    for monomial in range(monomials):
        place = places[monomial]
        if place >= 0:
            system.mantissas[place], system.exponents[place] = normal_from_any(mantissas[monomial], exponents[monomial])
            offset = system.starts[place] - starts[monomial]
            for occurrence in range(starts[monomial], starts[monomial + 1]):
                system.factors[offset + occurrence] = factors[occurrence]

    for place in range(productive):
        variable = found[place]
        system.values[variable], power = monomial_value(system, places[first[variable]])
        # One derivation may be out of range when their sum is not.
        system.powers[variable] = max(-LARGEST_EXPONENT, min(power, LARGEST_EXPONENT))


def solve_components(system: System, order: Array, ends: Array, maximize: bool, integers: Array, floats: Array) -> int:
    variables = len(order)
    local, integers = take(integers, variables)
    fresh, integers = take(integers, variables)
    heap, integers = take(integers, variables)
    row_ends, integers = take(integers, variables + 1)
    row_exponents, integers = take(integers, variables)
    step_powers, integers = take(integers, variables)
    gain_powers, integers = take(integers, variables)
    row_mantissas, floats = take(floats, variables)
    step, floats = take(floats, variables)
    gain, floats = take(floats, variables)
    last_step, floats = take(floats, variables)
    last_gain, floats = take(floats, variables)
    columns, integers = take(integers, min(len(integers) // 2, len(floats)))
    row = Row(row_mantissas, row_exponents, fresh)
    matrix = Matrix(local, row, heap, row_ends, columns, floats, integers, step, step_powers, gain, gain_powers)
    for variable in range(variables):
        local[variable] = -1

    for component in range(len(ends)):
        members = order[ends[component - 1] if component else 0 : ends[component]]
        for place in range(len(members)):
            local[members[place]] = place
        if len(members) == 1 and not reads_itself(system, members[0]):
            system.values[members[0]], system.powers[members[0]] = row_value(system, members[0], maximize)
            status = SOLVED
        elif maximize:
            status = solve_max(system, members)
        else:
            fill = reduce_fill(system, members, local, heap, fresh, row_ends)
            status = iterate_component(system, members, local, fill, step, last_step)
            if status == INACCURATE:
                status = solve_sum(system, members, matrix, last_step, last_gain)
        if status != SOLVED and status != DIVERGED:
            return status
        for place in range(len(members)):
            local[members[place]] = -1
            if status == DIVERGED:
                system.values[members[place]] = INFINITY
                system.powers[members[place]] = 0
            if abs(system.powers[members[place]]) >= LARGEST_EXPONENT:
                return OUT_OF_RANGE
    return SOLVED


def reads_itself(system: System, variable: int) -> bool:
    place, end = system.starts[system.rows[variable]], system.starts[system.rows[variable + 1]]
    while place < end and system.factors[place] != variable:
        place += 1
    return bool(place < end)
