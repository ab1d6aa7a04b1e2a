"""A bound plan as one tier of the library runs it: the cells of its tensors, and a recipe for each step."""

from __future__ import annotations

import ctypes
import functools
import platform
from collections.abc import Mapping
from typing import Any

from perplc_ir.nodes import NamedTuple, dataclass
from perplc_ir.plan import returned_tensors, row_tables
from perplc_ir.source import require
from perplc_runtime.binding.bound import BoundPlan
from perplc_runtime.native.code import NativeCode, Target, load
from perplc_runtime.native.heap import Heap
from perplc_runtime.native.masks import without_masks
from perplc_runtime.native.orders import choose_orders
from perplc_runtime.native.records import FAR
from perplc_runtime.native.reuse import recipe_for
from perplc_runtime.native.shapes import tile_heights
from perplc_runtime.native.steps import Context, Recipe
from perplc_runtime.native.stores import Cells, arrange_cells
from perplc_runtime.native.tiling import Kernels
from perplc_runtime.native.views import TooWide


class Flags(NamedTuple):
    """The C library's `FE_INVALID`, `FE_OVERFLOW` and `FE_UNDERFLOW`."""

    invalid: int
    overflow: int
    underflow: int


FLAGS = {"x86_64": Flags(1, 8, 16), "aarch64": Flags(1, 4, 8), "arm64": Flags(1, 4, 8)}.get(platform.machine())
"""Where these are not known nothing could vouch for the fast tier, so it is not used."""


@dataclass(frozen=True)
class TierProgram:
    """`outputs` are the returned tensors with just one cell, and `charts` the others.

    A program for adding up derivatives has no charts. It has the kept tensors in `adjoints`, if they are of row
    tables, and in `sums`. `gap` is `records.Run.bound_gap`.
    """

    code: NativeCode
    addresses: Mapping[str, int]
    bound: BoundPlan
    wide: bool
    cells: Mapping[int, Cells]
    recipes: Mapping[int, Recipe]
    outputs: tuple[int, ...]
    charts: tuple[int, ...]
    tables: tuple[int, ...]
    adjoints: tuple[int, ...]
    sums: tuple[int, ...]
    may_mask: bool
    gap: int
    heap: Heap

    @functools.cached_property
    def run_batch(self) -> Any:
        """It is entered holding the interpreter's lock, and lets go of that itself."""
        return ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)(self.addresses["perplc_run_batch"])

    @functools.cached_property
    def measure(self) -> Any:
        return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)(self.addresses["perplc_measure"])


def make_program(code: NativeCode, bound: BoundPlan, *, wide: bool, summing: bool = False) -> TierProgram:
    """Raises `TooWide` if the fast tier is asked for and cannot hold the tables."""
    if not wide and FLAGS is None:
        raise TooWide
    try:
        return _make_program(code, bound, wide, summing, FAR)
    except TooWide:
        unmasked, gap = without_masks(bound)
        if gap == FAR:
            raise
        return _make_program(code, unmasked, wide, summing, gap)


_libraries: dict[int, tuple[Kernels, Heap]] = {}
"""By an address in the library, which stays loaded for the life of the process."""


def _kernels(target: Target, addresses: Mapping[str, int]) -> Kernels:
    if (key := addresses["perplc_run_batch"]) not in _libraries:
        heights, heap = tile_heights(target), Heap()
        tables = {
            shape: heap.words([0] + [addresses[shape.symbol(height)] for height in range(1, tallest + 1)])
            for shape, tallest in heights.items()
        }
        _libraries.setdefault(key, (Kernels(heights, tables, target.lanes), heap))
    return _libraries[key][0]


def _make_program(code: NativeCode, bound: BoundPlan, wide: bool, summing: bool, gap: int) -> TierProgram:
    plan, heap, addresses = bound.plan, Heap({}), load(code)
    cells = arrange_cells(bound, summing=summing)
    given = row_tables(plan)
    may_mask = not wide and (gap < FAR or bool(given))
    context = Context(bound, cells, heap, _kernels(code.target, addresses), wide, may_mask)
    if not wide:
        cells = choose_orders(context, code.metadata["steps"])
        context = context._replace(cells=cells)
    knotted = {number for sweep in plan.sweeps for stage in sweep.stages if stage.knot for number in stage.steps}
    recipes = {}
    for number in sorted(bound.live):
        described = code.metadata["steps"][number]
        if recipe := recipe_for(context, plan.steps[number], described, in_knot=number in knotted):
            recipes[number] = recipe
    heap.made = None
    if code.metadata["checked"]:
        from perplc_runtime.native.audit import audit

        for recipe in recipes.values():
            audit(context, recipe)
    returned = [number for number in returned_tensors(plan) if number in cells and cells[number].size]
    results = {output.tensor for output in plan.outputs}
    kept = [number for number in returned if summing and number in plan.kept]
    require(not any(plan.tensors[number].positions for number in kept), "a tensor with positions cannot be added up")
    adjoints = tuple(number for number in kept if cells[number].indexed)
    sums = tuple(number for number in kept if not cells[number].indexed)
    returned = [number for number in returned if number in results or not summing]
    outputs = tuple(number for number in returned if not (plan.tensors[number].positions or cells[number].indexed))
    charts = tuple(number for number in returned if number not in outputs)
    return TierProgram(
        code, addresses, bound, wide, cells, recipes, outputs, charts, given, adjoints, sums, may_mask, gap, heap
    )
