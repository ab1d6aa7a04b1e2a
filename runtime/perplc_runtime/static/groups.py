"""Evaluate one static group from the tables that it reads, in any arithmetic."""

from __future__ import annotations

from collections.abc import Mapping
from typing import assert_never

import numpy as np

from perplc_ir.domains import Size, axis_length
from perplc_ir.plan import Closure, Computed, Entries, Given, Plan, Solve, Term
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic
from perplc_runtime.static.closure import close_blocks
from perplc_runtime.static.contraction import factor
from perplc_runtime.static.fixpoint import Product, Reference, least_tables, read
from perplc_runtime.weights.table import Table


def evaluate_in(
    arithmetic: Arithmetic, plan: Plan, sizes: Mapping[str, int], given: Mapping[int, Table]
) -> dict[int, Table]:
    """Every static tensor, with nothing kept for later. This is for arithmetics that `Evaluator` does not have."""
    tables = {}
    for number, tensor in enumerate(plan.tensors):
        if number in given:
            tables[number] = algebra.settle(given[number], arithmetic)
        elif tensor.stage != "input":
            tables[number] = source_table(tensor.source, shape_of(tensor.sizes, sizes), arithmetic)
    for group in plan.groups:
        tables.update(evaluate_group(group, sizes, tables, arithmetic))
    return tables


def shape_of(axes: tuple[Size, ...], sizes: Mapping[str, int]) -> tuple[int, ...]:
    return tuple([axis_length(size, sizes) for size in axes])


def source_table(source: Given | Entries | Computed | None, shape: tuple[int, ...], arithmetic: Arithmetic) -> Table:
    if not isinstance(source, Entries) or not source.weights:
        return algebra.zeros(shape, arithmetic)
    coordinates = np.array(source.columns, np.int64).reshape(len(shape), len(source.weights)).T
    return algebra.collect(Table(shape, *arithmetic.numbers(source.weights, source.exponents), coordinates), arithmetic)


def tensors_of(group: Solve | Closure) -> tuple[set[int], set[int]]:
    """The tensors that a group computes, and those that it reads."""
    if isinstance(group, Solve):
        return set(group.tensors), {operand.tensor for term in group.terms for operand in term.operands}
    return {number for _, _, number in group.results}, {number for _, _, number in group.matrix}


def evaluate_group(
    group: Solve | Closure, sizes: Mapping[str, int], tables: Mapping[int, Table], arithmetic: Arithmetic
) -> dict[int, Table]:
    """The tensors that a group computes. `tables` has what it reads, and gives the shapes of its own."""
    match group:
        case Solve(tensors, terms):
            shapes = {number: tables[number].shape for number in tensors}
            live = [
                term
                for term in terms
                if all(number in shapes or tables[number].mantissas.size for number, *_ in term.operands)
            ]
            return least_tables(
                shapes, [_product(term, sizes, tables, shapes, arithmetic) for term in live], arithmetic
            )
        case Closure(axes, matrix, results):
            blocks = [(row, column, tables[number]) for row, column, number in matrix]
            return close_blocks([shape_of(block, sizes) for block in axes], blocks, results, arithmetic)
        case _:
            assert_never(group)


def _product(
    term: Term,
    sizes: Mapping[str, int],
    tables: Mapping[int, Table],
    unknown: Mapping[int, object],
    arithmetic: Arithmetic,
) -> Product:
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
