"""Evaluate one static group from the tables that it reads, in any arithmetic.

Each kind of group imports its code on first use, since `small` does all the groups of many programs.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, assert_never

import numpy as np

from perplc_ir.domains import Size, axis_length
from perplc_ir.plan import Closure, Computed, Entries, Given, Numbering, Plan, Solve, StaticGroup, Term, tensors_of
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic
from perplc_runtime.weights.table import Table

if TYPE_CHECKING:
    from perplc_runtime.static.fixpoint import Product


def evaluate_in(
    arithmetic: Arithmetic, plan: Plan, sizes: Mapping[str, int], given: Mapping[int, Table]
) -> dict[int, Table]:
    """Every static tensor, with nothing kept for later. This is for arithmetics that `Evaluator` does not have."""
    tables, sizes = {}, with_unnumbered(plan, sizes)
    for number, tensor in enumerate(plan.tensors):
        if number in given:
            tables[number] = algebra.settle(given[number], arithmetic)
        elif tensor.stage != "input":
            tables[number] = source_table(tensor.source, shape_of(tensor.sizes, sizes), arithmetic)
    for group in plan.groups:
        for number in tensors_of(group)[0]:
            tables[number] = algebra.zeros(shape_of(plan.tensors[number].sizes, sizes), arithmetic)
        tables.update(evaluate_group(group, sizes, tables, arithmetic))
        if isinstance(group, Numbering):
            sizes[group.size] = tables[group.members].shape[0]
    return tables


def with_unnumbered(plan: Plan, sizes: Mapping[str, int]) -> dict[str, int]:
    """The sizes, with 1 for each that a numbering has yet to find."""
    return {**sizes, **{group.size: 1 for group in plan.groups if isinstance(group, Numbering)}}


def shape_of(axes: tuple[Size, ...], sizes: Mapping[str, int]) -> tuple[int, ...]:
    return tuple([axis_length(size, sizes) for size in axes])


def source_table(source: Given | Entries | Computed | None, shape: tuple[int, ...], arithmetic: Arithmetic) -> Table:
    if not isinstance(source, Entries) or not source.weights:
        return algebra.zeros(shape, arithmetic)
    coordinates = np.array(source.columns, np.int64).reshape(len(shape), len(source.weights)).T
    return algebra.collect(Table(shape, *arithmetic.numbers(source.weights, source.exponents), coordinates), arithmetic)


def evaluate_group(
    group: StaticGroup, sizes: Mapping[str, int], tables: Mapping[int, Table], arithmetic: Arithmetic
) -> dict[int, Table]:
    """The tensors that a group computes. `tables` has what it reads, and gives the shapes of its own."""
    match group:
        case Solve(tensors, terms):
            from perplc_runtime.static.fixpoint import least_tables

            shapes = {number: tables[number].shape for number in tensors}
            live = [
                term
                for term in terms
                if all(number in shapes or tables[number].mantissas.size for number, *_ in term.operands)
            ]
            return least_tables(
                shapes, [_product(term, sizes, tables, shapes, arithmetic) for term in live], arithmetic
            )
        case Numbering():
            from perplc_runtime.static.numbering import number_entries

            return number_entries(group, tables[group.table], arithmetic)
        case Closure(axes, matrix, results, second):
            from perplc_runtime.static.closure import close_blocks

            blocks = [(row, column, tables[number]) for row, column, number in matrix]
            return close_blocks([shape_of(block, sizes) for block in axes], blocks, results, second, arithmetic)
        case _:
            assert_never(group)


def _product(
    term: Term,
    sizes: Mapping[str, int],
    tables: Mapping[int, Table],
    unknown: Mapping[int, object],
    arithmetic: Arithmetic,
) -> Product:
    from perplc_runtime.static.contraction import factor
    from perplc_runtime.static.fixpoint import Product, Reference, read

    factors = [read(tables[access.tensor], access.symbols) for access in term.operands if access.tensor not in unknown]
    if term.weight != 1:
        factors.append(factor((), Table((), *arithmetic.numbers([term.weight]).reshape(()))))
    return Product(
        Reference(term.head.tensor, term.head.symbols),
        tuple(factors),
        tuple(Reference(access.tensor, access.symbols) for access in term.operands if access.tensor in unknown),
        {name: axis_length(size, sizes) for name, size in term.symbols},
        term.tests,
    )
