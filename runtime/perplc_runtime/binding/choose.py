"""Decide, from the bound tables, which steps of a plan run.

Each choice goes to its cheaper side. A step with an operand that is all zero adds nothing, and a step whose head no
live step or output reads is not needed.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping

from perplc_ir import cost
from perplc_ir.graphs import productive
from perplc_ir.plan import Numbering, Plan, returned_tensors, row_tables
from perplc_runtime.weights.table import Table

TYPICAL_LENGTH = 24
"""Bind comes before any input, so the two sides of a choice are compared at this length."""
CROWDED_COST = 4
"""A table of which more than one place in this many is filled saves little by being sparse, and loses its tiles. So its
entries count this many times."""


def live_steps(plan: Plan, sizes: Mapping[str, int], tables: Mapping[int, Table]) -> frozenset[int]:
    read = {operand.tensor for step in plan.steps for operand in step.operands}
    entries = {number: table.count_nonzero() for number, table in tables.items() if number in read}

    def quantity(wanted: cost.Quantity) -> float:
        if wanted.kind == "length":
            return TYPICAL_LENGTH
        if isinstance(wanted.of, str):
            return sizes[wanted.of]
        count = entries[wanted.of]
        return count * CROWDED_COST if count * CROWDED_COST > math.prod(tables[wanted.of].shape) else count

    picked = [
        "sparse" if cost.evaluate(sparse, quantity) < cost.evaluate(dense, quantity) else "dense"
        for dense, sparse in plan.choices
    ]
    candidates = [
        number
        for number, step in enumerate(plan.steps)
        if (step.when is None or picked[step.when[0]] == step.when[1])
        and all(sizes[size] for _, size in step.symbols if isinstance(size, str))
    ]
    steps = map(plan.steps.__getitem__, candidates)
    rules = [(step.head.tensor, [operand.tensor for operand in step.operands]) for step in steps]
    nonzero = productive(rules, [*row_tables(plan), *(number for number, count in entries.items() if count)])
    return _needed(plan, [candidates[place] for place in nonzero])


def _needed(plan: Plan, candidates: list[int]) -> frozenset[int]:
    writers = defaultdict(list)
    for number in candidates:
        writers[plan.steps[number].head.tensor].append(number)
    needed: set[int] = set()
    waiting = list(returned_tensors(plan))
    while waiting:
        for number in writers.pop(waiting.pop(), ()):
            needed.add(number)
            waiting += [operand.tensor for operand in plan.steps[number].operands]
    return frozenset(needed)


def numbered_sizes(plan: Plan, tables: Mapping[int, Table]) -> dict[str, int]:
    """The sizes that come from a plan's numberings, once its static tables are known."""
    return {group.size: tables[group.members].shape[0] for group in plan.groups if isinstance(group, Numbering)}
