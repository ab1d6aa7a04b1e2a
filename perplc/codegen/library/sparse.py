"""Sparse and sampled steps: the entries of a table drive the loop.

The entries are sorted by a key. That is an index read from an input, or else a place in the first factor's cell, and
then only the rows for that cell's nonzero entries are visited.

The factors of a long chain's closure have entries far too small to share an exponent with the rest. Such a *far* entry
keeps its own. Its product is left out where it would round away, and otherwise must fit the cell's exponent.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.levels import make_room, settle_scalars
from perplc.codegen.library.negligible import note_drop
from perplc.codegen.library.numbers import binary_exponent, fraction_of, shrink
from perplc.codegen.library.terms import cell_of, head_offset, resolve, weight_of
from perplc.codegen.primitives import add_product
from perplc_runtime.native.records import BY_NONZERO, BY_READ, Floats, Int32s, Step, Term, Worker

ROUNDS_AWAY = 100
"""How many bits below a weight a product must be, for any number of them to change nothing."""


@routine
def sparse(step: Step, worker: Worker, head: int, count: int, begin: int, end: int) -> None:
    store = step.head.store
    for t in range(begin, end):
        kept = resolve(step, worker, count, t)
        if kept:
            add_terms(step, worker, head + t, kept, t)
        if worker.has_dropped:
            note_drop(store, head + t)
    if store.pitch == 1:
        settle_scalars(store, head + begin, head + end)


@routine
def add_terms(step: Step, worker: Worker, head: int, count: int, t: int) -> None:
    store = step.head.store
    exponent = make_room(store, head, worker.top + step.exponent) - step.exponent
    for number in range(count):
        term = worker.terms[number]
        scale = step.weight * weight_of(step, term) * shrink(step.run, term.exponent - exponent)
        base = store.weights + (head * store.pitch + head_offset(step, term))
        if step.visits == BY_NONZERO:
            driver = step.operands[0]
            cell = cell_of(driver, step.points + term.point * step.width, t)
            nonzero = driver.store.nonzero + cell * (driver.store.size + 1)
            if step.plain and step.inner_count == 1:
                add_rows(
                    step, driver.store.weights + term.a, step.operands[1].store.weights + term.b, base, nonzero, scale
                )
            else:
                for place in range(nonzero[0]):
                    add_row_entries(step, term, base, nonzero[place + 1], scale)
        elif step.far_count:
            add_entries(step, term, base, 0, step.starts[1] - step.far_count, scale)
            add_far_entries(step, term, base, scale)
        else:
            add_row_entries(step, term, base, find_row(step, term.key), scale)


@routine
def find_row(step: Step, key: int) -> int:
    """The row after the last is empty."""
    if step.visits != BY_READ:
        return 0
    low = 0
    high = step.key_count
    while low < high:
        middle = (low + high) >> 1
        if step.keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low if low < step.key_count and step.keys[low] == key else step.key_count


@inlined
def add_rows(step: Step, a: Floats, b: Floats, head: Floats, nonzero: Int32s, scale: float) -> None:
    starts = step.starts
    entries = step.entries
    for number in range(nonzero[0]):
        key = nonzero[number + 1]
        weight = scale * a[key]
        for place in range(starts[key], starts[key + 1]):
            entry = entries[place]
            head[entry.head] = add_product(head[entry.head], weight, entry.weight * b[entry.b])


@inlined
def add_row_entries(step: Step, term: Term, base: Floats, row: int, scale: float) -> None:
    if step.starts[row] < step.starts[row + 1]:
        add_entries(step, term, base, step.starts[row], step.starts[row + 1], scale)


@routine
def add_entries(step: Step, term: Term, base: Floats, first: int, last: int, scale: float) -> None:
    inner = step.inner
    for number in range(step.outer_count):
        outer = step.outer[number]
        head = base + outer.head
        a = step.operands[0].store.weights + (term.a + outer.a)
        b = step.operands[1].store.weights + (term.b + outer.b)
        c = step.operands[2].store.weights + ((0 if step.plain else term.c) + outer.c)
        if step.inner_count == 1:
            for place in range(first, last):
                entry = step.entries[place]
                product = a[entry.a] * b[entry.b] * c[entry.c]
                head[entry.head] = add_product(head[entry.head], scale * entry.weight, product)
        else:
            for place in range(first, last):
                entry = step.entries[place]
                for k in range(step.inner_count):
                    product = a[entry.a + k * inner.a] * b[entry.b + k * inner.b] * c[entry.c + k * inner.c]
                    at = entry.head + k * inner.head
                    head[at] = add_product(head[at], scale * entry.weight, product)


@routine
def add_far_entries(step: Step, term: Term, base: Floats, scale: float) -> None:
    inner = step.inner
    for number in range(step.outer_count):
        outer = step.outer[number]
        a = step.operands[0].store.weights + (term.a + outer.a)
        b = step.operands[1].store.weights + (term.b + outer.b)
        c = step.operands[2].store.weights + ((0 if step.plain else term.c) + outer.c)
        for place in range(step.starts[1] - step.far_count, step.starts[1]):
            entry = step.entries[place]
            for k in range(step.inner_count):
                product = a[entry.a + k * inner.a] * b[entry.b + k * inner.b] * c[entry.c + k * inner.c]
                product *= scale * entry.weight
                at = outer.head + entry.head + k * inner.head
                exponent = binary_exponent(product) + entry.exponent
                if product != 0.0 and (base[at] == 0.0 or exponent > binary_exponent(base[at]) - ROUNDS_AWAY):
                    base[at] = add_product(base[at], fraction_of(product), shrink(step.run, exponent))
