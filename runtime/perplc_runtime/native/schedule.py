"""Write a program's sweeps, stages, steps and stores as the records that one workspace's calls follow."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence

import numpy as np

from perplc_ir import plan as ir
from perplc_ir.affine import Affine, Bound, length
from perplc_ir.domains import Size
from perplc_runtime.native.heap import Heap, set_fields
from perplc_runtime.native.layouts import level_bounds
from perplc_runtime.native.packing import array_places
from perplc_runtime.native.program import TierProgram
from perplc_runtime.native.records import (
    CELL,
    EAGER_PITCH,
    POINTS,
    Edge,
    Levels,
    Lookup,
    Operand,
    RowArray,
    Run,
    Stage,
    Step,
    Store,
    Sweep,
)
from perplc_runtime.native.views import View
from perplc_runtime.support.limits import check_memory


class Schedule:
    """Making one fills in `run`. `stores` has each tensor's record, and `heap` keeps everything alive."""

    def __init__(self, program: TierProgram, heap: Heap, run: Run) -> None:
        self._program, self._heap, self._run = program, heap, run
        self._plan = plan = program.bound.plan
        widest = max((recipe.fields["width"] for recipe in program.recipes.values()), default=0)
        self._points = heap.empty(POINTS * widest + 1)
        self._scattered = {plan.steps[number].head.tensor for number in program.recipes if plan.steps[number].pushes}
        self._drivers = {recipe.driver for recipe in program.recipes.values()}
        self.stores = {number: Store() for number in program.cells}
        self._all_stores = [heap.record(store) for store in self.stores.values()]
        self._moving: list[int] = []
        self._read = {operand.tensor for number in program.recipes for operand in plan.steps[number].operands}
        for number in program.tables:
            self._describe_store(number, heap.record(Levels()))
        sweeps = [self._sweep(sweep) for sweep in plan.sweeps]
        arrays = self._arrays()
        set_fields(
            run,
            stores=heap.words(self._all_stores),
            store_count=len(self._all_stores),
            sweeps=heap.records(sweeps),
            sweep_count=len(sweeps),
            outputs=self._store_addresses(program.outputs),
            output_count=len(program.outputs),
            arrays=heap.words(arrays),
            table_count=len(program.tables),
            array_count=len(arrays),
            moving=heap.words(self._moving),
            moving_count=len(self._moving),
            sums=self._store_addresses(program.sums),
            sum_count=len(program.sums),
        )

    def _store_addresses(self, tensors: Sequence[int]) -> int:
        return self._heap.words([ctypes.addressof(self.stores[number]) for number in tensors])

    def _edges(self, bounds: Sequence[Bound]) -> int:
        heap, names = self._heap, [length(number) for number in range(self._run.input_count)]
        edges = [
            Edge(heap.words([value.coefficient(name) for name in names]), value.constant, divisor)
            for value, divisor in bounds
        ]
        return heap.records(edges)

    def _levels(self, lower: Sequence[Bound], upper: Sequence[Bound]) -> int:
        return self._heap.record(Levels(self._edges([*lower, *upper]), len(lower), len(upper)))

    def _arrays(self) -> list[int]:
        """The row tables, and then every other indexed tensor, whether or not the caller has an array for it."""
        program, heap, plan = self._program, self._heap, self._plan
        places = array_places(program)
        arrays: dict[int, int] = {}
        for number, place in places.items():
            tensor, cells = plan.tensors[number], program.cells[number]
            inner = iter(cells.strides)
            rank = len(tensor.sizes)
            array = RowArray(
                store=ctypes.addressof(self.stores[number]),
                place=place,
                rank=rank,
                extents=self._edges([Bound(self._extent(size)) for size in tensor.sizes]),
                is_fin=heap.words([axis in cells.outer for axis in range(rank)]),
                counts=heap.words([1] * (rank + 1)),
                cell_steps=heap.words([0] * rank),
                offsets=heap.words([0 if axis in cells.outer else next(inner) for axis in range(rank)]),
                is_padded=cells.size < cells.pitch,
                table=0 if number in program.tables else arrays[tensor.adjoint_of or 0],
            )
            arrays[number] = heap.record(array)
        return list(arrays.values())

    def _extent(self, size: Size) -> Affine:
        interface = self._plan.interface
        if not isinstance(size, str) or size not in interface.extents:
            return Affine((), self._program.bound.size(size))
        of, offset = interface.extents[size]
        names = [each.name for each in interface.inputs]
        return Affine((), offset) if of is None else Affine.of(length(names.index(of)), offset)

    def _sweep(self, sweep: ir.Sweep) -> Sweep:
        heap, recipes = self._heap, self._program.recipes
        levels = self._levels(sweep.first, sweep.last)
        swept = {number for stage in sweep.stages for number in stage.tensors if number in self.stores}
        for number in swept:
            self._describe_store(number, levels)
        stages = [
            self._stage(stage)
            for stage in sweep.stages
            if not swept.isdisjoint(stage.tensors) or not recipes.keys().isdisjoint(stage.steps)
        ]
        return Sweep(levels=levels, stages=heap.records(stages), stage_count=len(stages))

    def _stage(self, stage: ir.Stage) -> Stage:
        cells = self._program.cells
        tensors = [number for number in stage.tensors if number in cells and not cells[number].on_demand]
        steps = [number for number in stage.steps if number in self._program.recipes]
        simple = len(tensors) == 1 and not stage.knot and not any(self._plan.steps[number].pushes for number in steps)
        return Stage(
            stores=self._store_addresses(tensors),
            store_count=len(tensors),
            store=ctypes.addressof(self.stores[tensors[0]]) if tensors else 0,
            steps=self._heap.records([self._step(number) for number in steps]),
            step_count=len(steps),
            simple=simple,
            lone=simple and _is_lone(self.stores[tensors[0]]),
            knot=stage.knot,
        )

    def _describe_store(self, number: int, sweep_levels: int) -> None:
        program = self._program
        tensor, cells = self._plan.tensors[number], program.cells[number]
        heap, by_index = self._heap, cells.indexed or cells.on_demand
        window = 0 if by_index or tensor.layout is None else tensor.layout.window or 0
        wide = program.wide or cells.wide
        lists = number in self._drivers
        pitch = max(cells.pitch, 8 * lists)
        set_fields(
            self.stores[number],
            run=ctypes.addressof(self._run),
            size=max(1, cells.size),
            pitch=pitch,
            wide=wide,
            scattered=by_index or number in self._scattered,
            eager=wide or pitch <= EAGER_PITCH,
            # Every cycle of the plan passes through a tensor that later levels read, so only those need watching.
            scans=number in self._read if by_index else window != 1 or lists,
            lists=lists,
            window=window,
            mask=(1 << (window - 1).bit_length()) - 1 if window else -1,
            depth=cells.depth,
            layout=program.addresses[program.code.metadata["layouts"][number]] if cells.depth else 0,
            sweep=sweep_levels,
            levels=self._levels([], []) if tensor.source else self._levels(*level_bounds(tensor)),
            tensor=number,
            is_result=any(output.tensor == number for output in self._plan.outputs),
            ceiling_mask=0 if by_index else -1,
        )
        if cells.indexed:
            axes = len(cells.outer)
            sizes, strides = heap.words([0] * axes), heap.words([0] * axes)
            set_fields(self.stores[number], indexed=1, axes=axes, sizes=sizes, strides=strides)
        if cells.on_demand:
            count = math.prod(cells.outer_shape)
            check_memory(16 * count * (pitch + 2), f"adding up `{tensor.name}`")
            set_fields(
                self.stores[number],
                on_demand=1,
                cell_count=count,
                weights=heap.empty(count * pitch),
                exponents=heap.empty(count * (pitch if wide else 1)),
                is_touched=heap.keep(np.zeros(count, np.int64)),
                touched=heap.empty(count),
            )

    def _step(self, number: int) -> Step:
        program, heap = self._program, self._heap
        recipe, step = program.recipes[number], self._plan.steps[number]
        submit = program.addresses[f"perplc_{recipe.submit}"]
        operands = heap.records([self._operand(number, view) for view in recipe.operands])
        head = heap.record(self._operand(number, recipe.head))
        addresses = [head, *(operands + which * ctypes.sizeof(Operand) for which in range(len(recipe.operands)))]
        for address, view in zip(addresses, (recipe.head, *recipe.operands)):
            if view.tensor is not None and program.cells[view.tensor].indexed:
                self._moving.append(address)
        return Step(
            nest=program.addresses[program.code.metadata["steps"][number]["nest"]],
            submit=program.addresses["perplc_checked_submit"] if self._run.checked else submit,
            checked_submit=submit,
            consume=program.addresses[f"perplc_{recipe.consumer}"],
            run=ctypes.addressof(self._run),
            stores=self._store_addresses([a.tensor for a in (step.head, *step.operands) if a.tensor in self.stores]),
            points=self._points,
            head=head,
            table=heap.record(self._operand(number, recipe.table)),
            slice=heap.record(self._operand(number, recipe.slice)) if recipe.slice else 0,
            operands=operands,
            **recipe.fields,
        )

    def _operand(self, number: int, view: View) -> Operand:
        recipe = self._program.recipes[number]
        moves = {name: recipe.lookups[name].move for name in view.sizes if name in recipe.lookups}
        gathers = sum(move != 0 for move in moves.values())
        lookups = [
            Lookup(
                *recipe.lookups[name],
                size=view.sizes[name],
                stride=view.stride(name),
            )
            for name in sorted(moves, key=lambda name: not moves[name])
        ]
        stored = view.tensor is not None
        which = 0 if view is recipe.head else 1 + view.slot
        shifts = self._program.code.metadata["steps"][number]["shifts"][which] if stored else []
        return Operand(
            store=view.store if view.tensor is None else ctypes.addressof(self.stores[view.tensor]),
            slot=view.slot,
            mask=CELL if stored and view is not recipe.head else 0,
            move=view.move,
            offset=view.offset,
            lookups=self._heap.records(lookups),
            lookup_count=len(lookups),
            gathers=gathers,
            shifts=self._heap.words(shifts) if shifts else 0,
        )


def _is_lone(store: Store) -> bool:
    return not (store.depth or store.wide or store.lists or store.indexed or store.pitch < 8)
