"""One level of a knot, in either tier: list its monomials, hand them to the solver, and store the solution.

The unknowns are the entries of the level's cells. Every other operand is final, and joins the coefficient.
"""

from __future__ import annotations

import math

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.levels import finish_level, make_room, open_level
from perplc.codegen.library.negligible import check_underflow
from perplc.codegen.library.numbers import add_one, binary_exponent, coarse, fraction_of, shrink, unmarked
from perplc.codegen.library.sparse import find_row
from perplc.codegen.library.terms import cell_of, looked_up, passes
from perplc.codegen.library.wide import place_of
from perplc.codegen.primitives import feclearexcept, fetestexcept, greatest, least
from perplc_runtime.native.records import (
    FACTORS,
    INFINITE,
    LOST,
    NEEDS_KNOT_MEMORY,
    NOTHING,
    OUT_OF_RANGE,
    UNSOLVED,
    ZERO,
    Entry,
    Ints,
    Knot,
    Run,
    Stage,
    Step,
    Store,
    Worker,
)
from perplc_runtime.solver import system

INFINITY = math.inf
NEED_MORE, INACCURATE = system.NEED_MORE, system.INACCURATE


@routine
def solve_knot(run: Run, stage: Stage, level: int) -> None:
    knot = run.knot
    knot.unknowns = knot.monomials = knot.factors = 0
    for number in range(stage.store_count):
        store = stage.stores[number]
        store.begin = store.end = 0
        if store.first <= level <= store.last:
            open_level(store, level)
        store.unknown = knot.unknowns
        knot.unknowns += (store.end - store.begin) * store.size
        list_scattered(knot, store)
    for number in range(stage.step_count):
        stage.steps[number].nest(run, stage.steps[number], level)
    if greatest(knot.unknowns, greatest(knot.monomials, knot.factors)) >= knot.capacity:
        run.status = NEEDS_KNOT_MEMORY
    elif knot.monomials and not run.status:
        run.status = call_solver(run, knot)
    for number in range(stage.store_count):
        store = stage.stores[number]
        if knot.monomials and not run.status:
            for cell in range(store.begin, store.end):
                store_cell(knot, store, cell)
            finish_level(store)
        store.unknown = -1


@inlined
def call_solver(run: Run, knot: Knot) -> int:
    """The solver minds its own range, so the flags that it raises mean nothing."""
    if fetestexcept(run.flags):
        return LOST
    knot.starts[0] = 0
    status = knot.solve(
        knot.unknowns,
        knot.monomials,
        knot.heads,
        knot.starts,
        knot.variables,
        knot.mantissas,
        knot.exponents,
        knot.maximize,
        knot.values,
        knot.value_exponents,
        knot.ints,
        knot.floats,
        knot.scratch,
    )
    feclearexcept(run.flags)
    if status == NEED_MORE:
        return NEEDS_KNOT_MEMORY
    return UNSOLVED if status == INACCURATE else OUT_OF_RANGE if status else 0


@inlined
def exponent_at(store: Store, cell: int, at: int) -> int:
    return store.exponents[at] if store.wide else unmarked(store.exponents[cell])


@routine
def end_monomial(knot: Knot, head: int, weight: float, exponent: int) -> None:
    number = knot.monomials
    knot.monomials += 1
    if knot.monomials < knot.capacity:
        knot.heads[number] = head
        knot.mantissas[number] = INFINITY if exponent >= INFINITE // 2 else weight
        knot.exponents[number] = 0 if exponent >= INFINITE // 2 else exponent
        knot.starts[number + 1] = knot.factors


@routine
def list_scattered(knot: Knot, store: Store) -> None:
    """What earlier steps have scattered into the level becomes constant terms, and the cells become zero."""
    if store.needs_check:
        check_underflow(store, store.begin, store.end)
    for cell in range(store.begin, store.end):
        for offset in range(store.size):
            at = cell * store.pitch + offset
            exponent = store.exponents[at if store.wide else cell]
            if exponent > NOTHING:
                unknown = store.unknown + (cell - store.begin) * store.size + offset
                end_monomial(knot, unknown, store.weights[at], exponent)
                store.weights[at] = 0.0
                if store.wide:
                    store.exponents[at] = ZERO
        if not store.wide:
            store.exponents[cell] = ZERO


@routine
def list_monomials(step: Step, worker: Worker, head: int, count: int, begin: int, end: int) -> None:
    run = step.run
    store = step.head.store
    places = worker.places
    for t in range(begin, end):
        for number in range(count):
            point = step.points + number * step.width
            if not passes(step, point, t):
                continue
            base = store.unknown + (head + t - store.begin) * store.size
            base += step.head.offset + looked_up(run, step.head, point, t)
            for which in range(FACTORS):
                places[which] = place_of(run, step.operands[which], point, t)
            row = find_row(step, looked_up(run, step.table, point, t))
            for place in range(step.starts[row], step.starts[row + 1]):
                for outer in range(step.outer_count):
                    list_line(step, places, point, t, base, step.entries[place], step.outer[outer])


@inlined
def list_line(step: Step, places: Ints, point: Ints, t: int, base: int, entry: Entry, outer: Entry) -> None:
    inner = step.inner
    for k in range(step.inner_count):
        places[FACTORS] = places[0] + entry.a + outer.a + k * inner.a
        places[FACTORS + 1] = places[1] + entry.b + outer.b + k * inner.b
        places[FACTORS + 2] = places[2] + entry.c + outer.c + k * inner.c
        list_monomial(step, places + FACTORS, point, t, base + entry.head + outer.head + k * inner.head, entry)


@routine
def list_monomial(step: Step, places: Ints, point: Ints, t: int, head: int, entry: Entry) -> None:
    knot = step.run.knot
    factors = knot.factors
    weight = step.weight * entry.weight
    exponent = step.exponent + entry.exponent
    for which in range(step.operand_count):
        operand = step.operands[which]
        store = operand.store
        cell = cell_of(operand, point, t)
        at = places[which] if which < FACTORS else place_of(step.run, operand, point, t)
        if store.unknown >= 0 and store.begin <= cell < store.end:
            if factors < knot.capacity:
                knot.variables[factors] = store.unknown + (cell - store.begin) * store.size + at - cell * store.pitch
            factors += 1
            continue
        exponent += exponent_at(store, cell, at)
        if exponent < NOTHING or store.weights[at] == 0.0:
            return
        weight *= store.weights[at]
        exponent = least(exponent + binary_exponent(weight), INFINITE)
        weight = fraction_of(weight)
    knot.factors = factors
    end_monomial(knot, head, weight, exponent)


@routine
def store_cell(knot: Knot, store: Store, cell: int) -> None:
    first = store.unknown + (cell - store.begin) * store.size
    values = knot.values + first
    exponents = knot.value_exponents + first
    top = ZERO
    for offset in range(store.size):
        if values[offset] == INFINITY:
            values[offset] = 1.0
            exponents[offset] = INFINITE
        if values[offset] != 0.0:
            top = greatest(top, exponents[offset])
    if top >= INFINITE and not store.wide:
        store.run.status = LOST
    for offset in range(store.size):
        at = cell * store.pitch + offset
        if store.wide or store.pitch == 1:
            add_one(store.weights, store.exponents, at, values[offset], exponents[offset])
        elif values[offset] != 0.0:
            exponent = make_room(store, cell, coarse(top))
            store.weights[at] = values[offset] * shrink(store.run, exponents[offset] - exponent)
