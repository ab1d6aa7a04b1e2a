"""Evaluate a plan's constant stage in rationals as far as that is cheap, and round only the results.

So 0.7 + 0.2 + 0.1 is 1, and a loop of that weight diverges. A group that is nonlinear, or needs too much work or too
many digits, is evaluated in floating point, and so is everything that reads it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterable

from perplc_ir.plan import Entries, Plan, Solve, StaticGroup, tensors_of
from perplc_runtime import static
from perplc_runtime.exact.linear import Nonlinear
from perplc_runtime.exact.rationals import Rationals, TooLarge, rounded_table
from perplc_runtime.static.arithmetic import SUM
from perplc_runtime.weights.table import Table

MOST_BITS = 4096

OPERATIONS, OPERATIONS_PER_ENTRY, OPERATIONS_PER_TERM = 50_000, 4, 50
"""The allowance grows with the program, so the time stays linear in its size and small groups are never refused."""


def evaluate_constants(
    plan: Plan, groups: Iterable[StaticGroup], wanted: Collection[int], spend: Callable[[int, Table], None]
) -> dict[int, Table]:
    """The tables of the `wanted` tensors, in floating point. `groups` are those of the constant stage.

    `spend` is shown each table that is too large for rationals, and may raise an error.
    """
    rationals = Rationals(MOST_BITS, OPERATIONS)
    exact: dict[int, Table] = {}
    rounded: dict[int, Table] = {}
    inexact: set[int] = set()

    def as_exact(number: int) -> Table:
        if number not in exact:
            source, shape = plan.tensors[number].source, static.shape_of(plan.tensors[number].sizes, {})
            rationals.allowance += OPERATIONS_PER_ENTRY * len(source.weights) if isinstance(source, Entries) else 0
            exact[number] = static.source_table(source, shape, rationals)
        return exact[number]

    def as_rounded(number: int) -> Table:
        if number not in rounded:
            source, shape = plan.tensors[number].source, static.shape_of(plan.tensors[number].sizes, {})
            with contextlib.suppress(TooLarge):
                if isinstance(source, Entries) and len(set(zip(*source.columns))) < len(source.weights):
                    as_exact(number)
            rounded[number] = (
                rounded_table(exact[number]) if number in exact else static.source_table(source, shape, SUM)
            )
        return rounded[number]

    for group in groups:
        own, read = tensors_of(group)
        rationals.allowance += OPERATIONS_PER_TERM * len(group.terms) if isinstance(group, Solve) else 0
        if inexact.isdisjoint(read):
            with contextlib.suppress(Nonlinear, TooLarge):
                exact |= static.evaluate_group(group, {}, {n: as_exact(n) for n in own | read}, rationals)
                continue
        rounded |= static.evaluate_group(group, {}, {n: as_rounded(n) for n in own | read}, SUM)
        inexact |= own
        for number in own:
            spend(number, rounded[number])
    return {number: as_rounded(number) for number in wanted}
