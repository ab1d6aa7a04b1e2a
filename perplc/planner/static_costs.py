"""Estimate the work of the stages that depend on no input, as if every table were dense."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal

from perplc.planner.costs import times_sizes
from perplc.planner.elimination import OPEN_SIZE, elimination_order
from perplc.planner.numbering import is_wide
from perplc_ir.cost import Monomial, Polynomial, total
from perplc_ir.plan import Closure, Plan, Solve, Term


def static_work(plan: Plan, stage: Literal["constant", "bind"]) -> Polynomial:
    """The multiplications in one pass over a stage's terms. The plan's constants must not have been folded."""
    found: list[Monomial] = []
    for group in plan.groups:
        if isinstance(group, Closure):
            if plan.tensors[group.results[0][2]].stage == stage:
                side = [part for shape in group.shapes for part in times_sizes([Monomial(1, ())], shape)]
                cubes = ((a, b, c) for a in total(side) for b in total(side) for c in total(side))
                found += [Monomial(a[0] * b[0] * c[0], a[1] + b[1] + c[1]) for a, b, c in cubes]
        elif isinstance(group, Solve) and plan.tensors[group.tensors[0]].stage == stage:
            found += [part for term in group.terms for part in _buckets(term)]
    return total(found)


def fills_in(plan: Plan) -> bool:
    """Whether bind solves a recursion over pairs of symbols, whose answer is dense even for a chain."""
    return any(
        sum(map(is_wide, plan.tensors[operand.tensor].sizes)) > 1
        for group in plan.groups
        if isinstance(group, Solve)
        for term in group.terms
        for operand in term.operands
        if operand.tensor in group.tensors
    )


def _buckets(term: Term) -> Iterator[Monomial]:
    """A term is contracted by eliminating one symbol at a time."""
    sizes = dict(term.symbols)
    cliques = [frozenset(sizes.keys() & operand.symbols) for operand in term.operands]
    cliques += [frozenset(test.value.names) for test in term.tests]
    kept = frozenset(sizes.keys() & term.head.symbols)
    weights = {name: math.log(OPEN_SIZE if isinstance(size, str) else size) for name, size in sizes.items()}
    buckets = [kept]
    for name in elimination_order(cliques, kept, weights):
        buckets.append(frozenset().union(*(clique for clique in cliques if name in clique)))
        cliques = [clique for clique in cliques if name not in clique] + [buckets[-1] - {name}]
    for bucket in set(buckets):
        if not any(bucket < other for other in buckets):
            yield from times_sizes([Monomial(1, ())], (sizes[name] for name in bucket))
