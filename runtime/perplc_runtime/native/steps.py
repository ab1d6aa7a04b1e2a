"""Decide how the library will do each live step, now that sizes and tables are known, and pack its tables.

What comes out does not change from call to call, so all of a model's workspaces share it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from perplc_ir.nodes import NamedTuple, dataclass
from perplc_ir.plan import Access, Step
from perplc_runtime.binding.bound import BoundPlan
from perplc_runtime.native import entries as entry_lists
from perplc_runtime.native.entries import ROLES, SINGLE, Entries
from perplc_runtime.native.heap import Heap
from perplc_runtime.native.masks import closure_factors, step_ceiling
from perplc_runtime.native.memo import once_per_table
from perplc_runtime.native.records import FACTORS, INFINITE, NOTHING, ZERO, Entry, Guard
from perplc_runtime.native.stores import Cells
from perplc_runtime.native.tiling import Kernels, best_scheme, offsets, tile_step
from perplc_runtime.native.views import (
    TooWide,
    View,
    coarse,
    narrow_weights,
    ones,
    pack,
    row_major,
    static_view,
    stored_view,
    wide_weights,
)
from perplc_runtime.weights.arrays import scale
from perplc_runtime.weights.table import Table

LEAST_WORK, MOST_WORK = 32, 1 << 28
WIDE_SLOWDOWN = 8
SMALL_TABLE, SMALL_STEP, FULL_ENOUGH = 1 << 20, 256, 6
FEW_PRODUCTS = 4
FAR_ENTRY = 400
"""This many bits below the largest, an entry times an ordinary weight may underflow."""

_count_nonzero = once_per_table(Table.count_nonzero)


class Context(NamedTuple):
    bound: BoundPlan
    cells: Mapping[int, Cells]
    heap: Heap
    kernels: Kernels
    wide: bool
    may_mask: bool


class Index(NamedTuple):
    """Where a point has a symbol index, as in `records.Lookup`."""

    slot: int
    move: int
    direct: bool


@dataclass(frozen=True, slots=True)
class Recipe:
    """A step's record, but for the addresses of its stores. A head that is on demand has its cell in `slice`."""

    consumer: str
    head: View
    operands: list[View]
    table: View
    lookups: Mapping[str, Index]
    fields: dict[str, Any]
    driver: int | None = None
    submit: str = "submit"
    slice: View | None = None


@dataclass(frozen=True, slots=True)
class _Parts:
    """`sizes` has the symbols with more than one value. Constant factors are in `weight` and `exponent`."""

    sizes: dict[str, int]
    head: View
    views: list[View]
    lookups: dict[str, Index]
    has_run: bool
    has_sums: bool
    weight: float
    exponent: int

    def is_scalar(self, view: View) -> bool:
        return self.sizes.keys().isdisjoint(view.sizes)

    def gathers(self, view: View) -> bool:
        return any(self.lookups[name].move for name in view.sizes if name in self.lookups)

    def is_fixed(self, view: View) -> bool:
        return not view.move and not self.gathers(view)


def make_recipe(context: Context, step: Step, described: Mapping[str, Any], *, in_knot: bool) -> Recipe | None:
    """None if the step adds nothing."""
    bound = context.bound
    head = context.cells[step.head.tensor]
    general = context.wide or head.wide or in_knot
    unit = all(bound.size(size) == 1 for _, size in step.symbols)
    single = unit and head.pitch == 1 and head.entries is None
    driven = is_driven(bound, step)
    parts = _take_apart(context, step, described, skip=driven)
    entries, shift = _entries(context, step, general) if driven else (SINGLE, 0)
    accessed = [
        context.cells[access.tensor] for access in (step.head, *step.operands) if access.tensor in context.cells
    ]
    if parts.exponent < NOTHING or not len(entries.weights) or not all(cells.size for cells in accessed):
        return None
    if general:
        recipe = _by_entries(context, parts, entries, "list_monomials" if in_knot else "wide")
    elif driven:
        recipe = _by_entries(context, parts, entries, "sparse")
    else:
        recipe = _scalars(context, parts) if single else _dense(context, parts)
    guards = [
        Guard(*parts.lookups[a][:2], *parts.lookups[b or a][:2], -1 if b else 0, constant, unequal)
        for a, b, constant, unequal in described["guards"]
    ]
    recipe.fields.update(guards=context.heap.records(guards), guard_count=len(guards))
    if context.may_mask:
        recipe.fields["ceiling"] = step_ceiling(bound, step)
    if head.on_demand:
        indices = [step.head.symbols[axis] for axis in head.outer]
        picked = stored_view(step.head.tensor, head.outer_shape, row_major(head.outer_shape), indices)
        recipe = replace(recipe, submit="submit_slices", slice=picked)
    return _completed(context, recipe, parts, shift, general)


def is_driven(bound: BoundPlan, step: Step) -> bool:
    """Whether a table's entries drive the step. Tiles do a sparse one if it has their form and they are faster."""
    if step.form != "sparse":
        return step.form == "sampled"
    sizes = {name: size for name, kind in step.symbols if (size := bound.size(kind)) != 1}
    if sum(not sizes.keys().isdisjoint(operand.symbols) for operand in step.operands) > 2:
        return True
    table = bound.tables[step.operands[0].tensor]
    size = math.prod(table.shape)
    small = size <= SMALL_TABLE and math.prod(sizes.values()) <= SMALL_STEP
    return not (small or size <= FULL_ENOUGH * _count_nonzero(table))


def _take_apart(context: Context, step: Step, described: Mapping[str, Any], *, skip: bool) -> _Parts:
    bound = context.bound
    sizes = {name: bound.size(size) for name, size in step.symbols if bound.size(size) != 1}
    moves = described["moves"] or [0] * len(step.operands)
    slot = sum(access.tensor in context.cells for access in step.operands)
    lookups = {name: Index(slot + number, *rest) for number, (name, *rest) in enumerate(described["lookups"])}

    def stored(access: Access) -> View:
        cells = context.cells[access.tensor]
        return stored_view(access.tensor, cells.shape, cells.strides, cells.inner(access.symbols))

    views, weight, exponent, slot = [], 1.0, 0, 0
    for access, move in list(zip(step.operands, moves))[skip:]:
        if access.tensor in context.cells:
            views.append(replace(stored(access), slot=slot, move=move))
            slot += 1
            continue
        view = static_view(bound.tables[access.tensor], access.symbols)
        assert view.table is not None
        if math.prod(view.sizes.values()) != 1 or not lookups.keys().isdisjoint(view.sizes):
            views.append(view)
        else:
            mantissas, exponents = wide_weights(view.table.dense())
            weight, shift = math.frexp(weight * mantissas.item())
            exponent = min(INFINITE, exponent + shift + exponents.item()) if weight else ZERO
    head = replace(stored(step.head), move=1)
    return _Parts(sizes, head, views, lookups, described["moves"] is not None, described["sums"], weight, exponent)


def _entries(context: Context, step: Step, general: bool) -> tuple[Entries, int]:
    """The entries that drive the step, and in the fast tier the exponent that they share."""
    bound, access = context.bound, step.operands[0]
    table = bound.tables[access.tensor]
    if step.form == "sampled":
        compact = context.cells[step.head.tensor].entries is not None
        return entry_lists.mask_entries(table, access.symbols, compact=compact), 0
    view = static_view(table.sparse(), access.symbols)
    assert view.table is not None and view.table.coordinates is not None
    columns = dict(zip(view.sizes, view.table.coordinates.T))
    if general:
        return Entries(view.sizes, columns, *wide_weights(view.table)), 0
    if access.tensor in closure_factors(bound) and (found := _with_far_entries(view.table, view.sizes)):
        return found
    weights, exponent = narrow_weights(view.table)
    return Entries(view.sizes, columns, weights), exponent


def _with_far_entries(table: Table, sizes: Mapping[str, int]) -> tuple[Entries, int] | None:
    """If some entries are far below the largest, those come last and have exponents, relative to the shared one."""
    assert table.coordinates is not None
    mantissas, exponents = table.normalized()
    top = int(exponents.max(where=mantissas > 0, initial=ZERO))
    is_far = (mantissas > 0) & (exponents < top - FAR_ENTRY)
    if not is_far.any() or np.isinf(mantissas).any():
        return None
    shared, order = coarse(top), np.argsort(is_far, kind="stable")
    own = np.where(is_far, exponents - shared, 0)
    weights = scale(mantissas, exponents - shared - own)
    return Entries(sizes, dict(zip(sizes, table.coordinates[order].T)), weights[order], own[order]), shared


def _padded(factors: list[View], count: int) -> list[View]:
    return factors + [ones({})] * (count - len(factors))


def _by_entries(context: Context, parts: _Parts, entries: Entries, consumer: str) -> Recipe:
    general = consumer != "sparse"
    factors = [view for view in parts.views if not parts.is_scalar(view)]
    scalars = [view for view in parts.views if parts.is_scalar(view)]
    free = entry_lists.free_symbols(parts.sizes, parts.head, entries)
    far_count = 0 if general else int(np.count_nonzero(entries.exponents))
    drivers = [view for view in factors if not (general or far_count) and _can_drive(context, parts, view, entries)]
    drivers.sort(key=lambda view: entry_lists.row_length(entries, view))
    if drivers:
        factors.sort(key=lambda view: view is not drivers[0])
    while len(factors) < 2 and scalars:
        factors.append(scalars.pop())
    factors = _padded(factors, 2)
    if general and free:
        # The wide tier has a vector loop for the case that only the second factor has the innermost symbol.
        factors[:2] = sorted(factors[:2], key=lambda view: free[-1] in view.sizes)
    operands = [pack(context.heap, view, free, wide=general) for view in _padded(factors, FACTORS) + scalars]
    driver = drivers[0].tensor if drivers else None
    driver_size = 0 if driver is None else context.cells[driver].size
    table, fields = entry_lists.list_entries(context.heap, parts.sizes, [parts.head, *operands], entries, driver_size)
    if general:
        fields["work"] *= WIDE_SLOWDOWN
    fields["far_count"] = far_count
    fields["operand_count"] = len(operands) if general or scalars else max(2, len(factors))
    return Recipe(consumer, parts.head, operands, table, parts.lookups, fields, driver)


def _can_drive(context: Context, parts: _Parts, view: View, entries: Entries) -> bool:
    """Whether each place in the view's cell picks out its own entries of the table."""
    keyed = any(size > 1 for name, size in entries.sizes.items() if name in parts.lookups)
    names = [name for name, size in view.sizes.items() if size > 1]
    own = all(name in entries.sizes and name not in parts.lookups for name in names)
    is_listed = view.tensor is not None and not context.cells[view.tensor].indexed
    return is_listed and own and not keyed and view.offset == 0


def _scalars(context: Context, parts: _Parts) -> Recipe:
    views = parts.views
    factors, scalars = _padded(views[:2], FACTORS), views[2:]
    operands = [pack(context.heap, view, [], wide=False) for view in factors + scalars]
    fields = {
        "operand_count": len(operands) if scalars else 2,
        "work": 4 if parts.has_run else LEAST_WORK,
    }
    return Recipe("scalars", parts.head, operands, View({}), parts.lookups, fields)


def dense_cycles(context: Context, step: Step, described: Mapping[str, Any]) -> float:
    """About how long a point of a dense step takes in the fast tier."""
    parts = _take_apart(context, step, described, skip=False)
    factors, fixed, _ = _dense_factors(parts)
    return best_scheme(context.kernels, parts.sizes, parts.head, factors, fixed, parts.has_sums)[0]


def _dense_factors(parts: _Parts) -> tuple[list[View], list[bool], list[View]]:
    """The two factors, whether each is the same along a run, and the scalars that are left."""
    factors = [view for view in parts.views if not parts.is_scalar(view)]
    scalars = sorted((view for view in parts.views if parts.is_scalar(view)), key=lambda view: view.tensor is not None)
    summed = {name: size for name, size in parts.sizes.items() if name not in parts.head.sizes}
    if len(factors) == 1 and summed:
        factors.append(ones(summed))
    while len(factors) < 2 and scalars:
        factors.append(scalars.pop())
    factors = _padded(factors, 2)
    return factors, [parts.has_run and parts.is_fixed(view) for view in factors], scalars


def _dense(context: Context, parts: _Parts) -> Recipe:
    factors, fixed, scalars = _dense_factors(parts)
    head = context.cells[parts.head.tensor or 0]
    products = math.prod(parts.sizes.values())
    if parts.has_run and not parts.has_sums and not scalars and head.pitch > 1 and products <= FEW_PRODUCTS:
        return _small(context, parts, factors)
    factors, fields = tile_step(
        context.heap,
        context.kernels,
        parts.sizes,
        parts.head,
        factors,
        fixed,
        many=parts.has_sums,
        size=head.size,
        pitch=head.pitch,
    )
    operands = [pack(context.heap, view, [], wide=False) for view in _padded(factors, FACTORS) + scalars]
    fields["operand_count"] = len(operands) if scalars else 2
    fields["work"] = LEAST_WORK + products
    lone = not (parts.has_run or parts.has_sums or scalars) and head.pitch > 1
    return Recipe(
        "dense", parts.head, operands, View({}), parts.lookups, fields, None, "submit_product" if lone else "submit"
    )


def _small(context: Context, parts: _Parts, factors: list[View]) -> Recipe:
    operands = [pack(context.heap, view, [], wide=False) for view in _padded(factors, FACTORS)]
    names, count = list(parts.sizes), math.prod(parts.sizes.values())
    places = {role: offsets(names, parts.sizes, view) for role, view in zip(ROLES, (parts.head, *operands))}
    outer = context.heap.columns(Entry, count, **places)
    fields = {"outer": outer, "outer_count": count, "operand_count": 2, "work": LEAST_WORK}
    return Recipe("small", parts.head, operands, View({}), parts.lookups, fields)


def _completed(context: Context, recipe: Recipe, parts: _Parts, shift: int, general: bool) -> Recipe:
    """Add the fields that every kind of step works out in the same way."""
    fields = recipe.fields
    weight, exponent = parts.weight, parts.exponent
    if not general:
        if exponent >= INFINITE // 2:
            raise TooWide
        weight, exponent = math.ldexp(weight, exponent - coarse(exponent)), coarse(exponent) + shift
    used = recipe.operands[: fields["operand_count"]]
    looks_up = [not parts.lookups.keys().isdisjoint(view.sizes) for view in (recipe.head, recipe.table, *used)]
    moving = [context.cells[view.tensor] for view in used if view.move and view.tensor is not None]
    crossing = any(not (cells.depth or cells.indexed) for cells in moving)
    guarded = fields["guard_count"] > 0
    gathering = guarded or any(map(parts.gathers, (recipe.head, recipe.table, *used)))
    fields |= {
        "weight": weight,
        "exponent": exponent,
        "work": min(fields["work"], MOST_WORK),
        "width": len(parts.lookups) + sum(view.tensor is not None for view in parts.views),
        "plain": len(used) == 2 and not any(looks_up) and not guarded,
        "sorts": len(used) == 2 and not looks_up[0],
        "steady": not crossing and not gathering and not any(view.move for view in used[2:]),
        "splits": recipe.consumer != "list_monomials",
    }
    return recipe
