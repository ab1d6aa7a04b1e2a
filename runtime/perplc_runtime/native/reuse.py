"""Share recipes among the models of one program, so that binding one table anew packs only the steps that read it.

Tables never change once they are bound, so a table is known by the identity of its arrays.
"""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from perplc_ir.plan import Step
from perplc_runtime.native.heap import Heap
from perplc_runtime.native.steps import Context, Recipe, make_recipe

MOST_RECIPES = 4096


class _Known(NamedTuple):
    """`alive` holds what the key has the identities of: strongly, or so that the entry goes when a table does."""

    recipe: Recipe | None
    heap: Heap
    alive: list[object]


_known: dict[tuple[Any, ...], _Known] = {}


def recipe_for(context: Context, step: Step, described: Mapping[str, Any], *, in_knot: bool) -> Recipe | None:
    """`make_recipe`. The context's heap keeps the recipe's memory alive."""
    bound, tensors = context.bound, [access.tensor for access in (step.head, *step.operands)]
    parts = [part for number in tensors if number in bound.tables for part in bound.tables[number]]
    cells = [context.cells[number] for number in tensors if number in context.cells]
    key = (
        *(id(step), id(described), id(context.kernels), context.wide, context.may_mask, in_knot),
        *(bound.size(size) for _, size in step.symbols),
        *((each._replace(entries=None), each.entries is None) for each in cells),
        *((id(part), "array") if isinstance(part, np.ndarray) else part for part in parts),
    )
    if (found := _known.get(key)) is None:
        heap = Heap(context.heap.made)
        recipe = make_recipe(context._replace(heap=heap), step, described, in_knot=in_knot)
        heap.made = None  # It would keep the tables alive.
        known = _known  # The callbacks may run when the module's names are gone.
        watches = [weakref.ref(part, lambda _: known.pop(key, None)) for part in parts if isinstance(part, np.ndarray)]
        if len(known) >= MOST_RECIPES:
            known.clear()
        found = known[key] = _Known(recipe, heap, [step, described, context.kernels, *watches])
    context.heap.hold(found.heap)
    return found.recipe
