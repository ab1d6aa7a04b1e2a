"""Share recipes among the models of one program, so that binding one table anew packs only the steps that read it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from perplc_ir.nodes import NamedTuple
from perplc_ir.plan import Step
from perplc_runtime.native.heap import Heap
from perplc_runtime.native.memo import remembered
from perplc_runtime.native.steps import Context, Recipe, make_recipe
from perplc_runtime.native.views import TooWide


class _Made(NamedTuple):
    """`alive` holds the objects whose identities are in the key."""

    recipe: Recipe | None
    is_too_wide: bool
    heap: Heap
    alive: tuple[object, ...]


def recipe_for(context: Context, step: Step, described: Mapping[str, Any], *, in_knot: bool) -> Recipe | None:
    """`make_recipe`. The context's heap keeps the recipe's memory alive."""
    bound, tensors = context.bound, [access.tensor for access in (step.head, *step.operands)]
    alive = step, described, context.kernels
    cells = [context.cells[number] for number in tensors if number in context.cells]
    purpose = (
        *(*map(id, alive), context.wide, context.may_mask, in_knot),
        *(bound.size(size) for _, size in step.symbols),
        *((each._replace(entries=None), each.entries is None) for each in cells),
    )

    def make() -> _Made:
        heap = Heap(context.heap.made)
        try:
            return _Made(make_recipe(context._replace(heap=heap), step, described, in_knot=in_knot), False, heap, alive)
        except TooWide:
            return _Made(None, True, Heap(), alive)
        finally:
            heap.made = None  # It would keep the tables alive.

    made = remembered(purpose, [bound.tables[number] for number in tensors if number in bound.tables], make)
    if made.is_too_wide:
        raise TooWide
    context.heap.hold(made.heap)
    return made.recipe
