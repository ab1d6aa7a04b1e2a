"""The records and scratch that one call at a time runs in. A model keeps its idle workspaces for later calls."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence

import numpy as np

from perplc_ir import plan as ir
from perplc_ir.affine import Bound, length
from perplc_runtime.errors import LimitError
from perplc_runtime.limits import check_memory, show_bytes
from perplc_runtime.native.heap import Heap, address_of, aligned
from perplc_runtime.native.layouts import level_bounds
from perplc_runtime.native.program import FLAGS, Flags, Program
from perplc_runtime.native.records import (
    POINTS,
    SPAN,
    STACK,
    Edge,
    Knot,
    Levels,
    Lookup,
    Operand,
    Row,
    Run,
    Stage,
    Step,
    Store,
    Sweep,
    Term,
    Tile,
    Worker,
)
from perplc_runtime.native.steps import Recipe
from perplc_runtime.native.views import View

EAGER_PITCH = 16
"""Cells up to this size are cleared a level at a time; larger ones when something is first added to them."""
SOLVER_SCRATCH = 24
"""The words of scratch that the solver starts with, for each monomial that a knot has room for."""


class Workspace:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.heap = heap = Heap()
        self.arena = aligned(0, np.uint8)
        self.knot = Knot(solve=program.addresses.get("perplc_solve", 0), maximize=program.bound.semiring == "max")
        self._knot_heap = Heap()
        self._workers: list[int] = []
        plan, flags = program.bound.plan, FLAGS or Flags(0, 0, 0)
        self.run = Run(
            input_count=len(plan.interface.inputs),
            column_count=len(ir.read_columns(plan)),
            knot=heap.record(self.knot),
            checked=program.code.metadata["checked"],
            flags=0 if program.wide else sum(flags),
            overflow_flag=flags.overflow,
            invalid_flag=flags.invalid,
            serve=program.addresses["perplc_serve"],
            tickets=heap.copy(np.zeros(24, np.int64)),
            weights_per_call=sum(program.cells[number].size for number in program.outputs),
        )
        self.address = ctypes.addressof(self.run)
        self.run.exponents_per_call = self.run.weights_per_call if program.wide else len(program.outputs)
        widest = max((recipe.fields["width"] for recipe in program.recipes.values()), default=0)
        self._points = heap.empty(POINTS * widest + 1)
        self._store_array = (Store * len(program.cells))()
        self.stores = dict(zip(program.cells, self._store_array))
        sweeps = [self._sweep(sweep) for sweep in plan.sweeps]
        set_fields(
            self.run,
            stores=ctypes.addressof(self._store_array),
            store_count=len(self.stores),
            sweeps=heap.records(sweeps),
            sweep_count=len(sweeps),
            outputs=self._store_addresses(program.outputs),
            output_count=len(program.outputs),
        )
        self.set_threads(1)

    def set_threads(self, threads: int) -> None:
        """How many may share the levels of one call."""
        self.run.threads = threads
        if len(self._workers) < threads:
            self._workers += [self._worker() for _ in range(threads - len(self._workers))]
            set_fields(self.run, workers=self.heap.words(self._workers))

    def resize_arena(self, size: int) -> None:
        self.arena = aligned(0, np.uint8)  # let go of the old one first
        self.run.capacity = 0
        try:
            self.arena = aligned(size, np.uint8)
        except MemoryError:
            raise LimitError(f"this input needs {show_bytes(size)}, which the system will not give") from None
        self.run.arena, self.run.capacity = address_of(self.arena), size

    def grow_knot(self) -> None:
        """Make room for the monomials that did not fit; or if they did, give the solver more scratch."""
        knot = self.knot
        needed = max(knot.unknowns, knot.monomials, knot.factors) + 1
        capacity = knot.capacity if needed <= knot.capacity else max(4096, 2 * needed)
        scratch = max(SOLVER_SCRATCH * capacity, knot.scratch * (4 if capacity == knot.capacity else 1))
        check_memory(8 * (7 * capacity + 2 * scratch), f"solving {knot.unknowns:,} equations at once")
        heap = Heap()
        arrays = ("heads", "mantissas", "exponents", "starts", "variables", "values", "value_exponents")
        addresses = {name: heap.empty(capacity + 1) for name in arrays}
        addresses |= {"floats": heap.empty(scratch), "ints": heap.empty(scratch)}
        self._knot_heap = heap
        set_fields(knot, capacity=capacity, scratch=scratch, **addresses)

    def _store_addresses(self, tensors: Sequence[int]) -> int:
        return self.heap.words([ctypes.addressof(self.stores[number]) for number in tensors])

    def _levels(self, lower: Sequence[Bound], upper: Sequence[Bound]) -> int:
        names = [length(number) for number in range(self.run.input_count)]
        edges = [
            Edge(self.heap.words([value.coefficient(name) for name in names]), value.constant, divisor)
            for value, divisor in (*lower, *upper)
        ]
        return self.heap.record(Levels(self.heap.records(edges), len(lower), len(upper)))

    def _sweep(self, sweep: ir.Sweep) -> Sweep:
        levels = self._levels(sweep.first, sweep.last)
        stages = []
        for stage in sweep.stages:
            tensors = [number for number in stage.tensors if number in self.stores]
            steps = [number for number in stage.steps if number in self.program.recipes]
            for number in tensors:
                self._describe_store(number, levels)
            if tensors or steps:
                stages.append(self._stage(tensors, steps, stage.knot))
        return Sweep(levels, self.heap.records(stages), len(stages))

    def _stage(self, tensors: list[int], steps: list[int], knot: bool) -> Stage:
        pushes = any(self.program.bound.plan.steps[number].pushes for number in steps)
        return Stage(
            stores=self._store_addresses(tensors),
            store_count=len(tensors),
            store=ctypes.addressof(self.stores[tensors[0]]) if tensors else 0,
            steps=self.heap.records([self._step(number) for number in steps]),
            step_count=len(steps),
            simple=len(tensors) == 1 and not knot and not pushes,
            knot=knot,
        )

    def _describe_store(self, number: int, sweep_levels: int) -> None:
        program = self.program
        tensor, cells = program.bound.plan.tensors[number], program.cells[number]
        assert tensor.layout is not None
        window = tensor.layout.window or 0
        lists = any(recipe.driver == number for recipe in program.recipes.values())
        size = max(1, cells.size)
        pitch = -(-size // 8) * 8 if size > 4 or lists else 1 << (size - 1).bit_length()
        set_fields(
            self.stores[number],
            run=self.address,
            size=size,
            pitch=pitch,
            wide=program.wide,
            eager=program.wide or pitch <= EAGER_PITCH,
            # Every cycle of the plan passes through a tensor that later levels read, so only those need watching.
            scans=window != 1 or lists,
            lists=lists,
            window=window,
            mask=(1 << (window - 1).bit_length()) - 1 if window else -1,
            depth=cells.depth,
            layout=program.addresses[program.code.metadata["layouts"][number]] if cells.depth else 0,
            sweep=sweep_levels,
            levels=self._levels(*level_bounds(tensor)),
        )

    def _step(self, number: int) -> Step:
        program, heap = self.program, self.heap
        recipe, step = program.recipes[number], program.bound.plan.steps[number]
        return Step(
            nest=program.addresses[program.code.metadata["steps"][number]["nest"]],
            submit=program.addresses["perplc_checked_submit" if self.run.checked else "perplc_submit"],
            consume=program.addresses[f"perplc_{recipe.consumer}"],
            run=self.address,
            stores=self._store_addresses([a.tensor for a in (step.head, *step.operands) if a.tensor in self.stores]),
            points=self._points,
            head=heap.record(self._operand(recipe, recipe.head, head=True)),
            table=heap.record(self._operand(recipe, recipe.table)),
            operands=heap.records([self._operand(recipe, view) for view in recipe.operands]),
            **recipe.fields,
        )

    def _operand(self, recipe: Recipe, view: View, *, head: bool = False) -> Operand:
        lookups = [
            Lookup(*recipe.lookups[name], size, view.stride(name))
            for name, size in view.sizes.items()
            if name in recipe.lookups
        ]
        return Operand(
            store=view.store if view.tensor is None else ctypes.addressof(self.stores[view.tensor]),
            slot=view.slot,
            mask=0 if view.tensor is None or head else -1,
            move=view.move,
            offset=view.offset,
            lookups=self.heap.records(lookups),
            lookup_count=len(lookups),
            gathers=any(lookup.move for lookup in lookups),
        )

    def _worker(self) -> int:
        heap = self.heap
        return heap.columns(
            Worker,
            1,
            run=self.address,
            terms=heap.columns(Term, POINTS),
            rows=heap.empty(STACK, Row),
            tile=heap.columns(Tile, 1, depth=1, rows=heap.columns(Row, 1, scale=1.0)),
            mantissas=heap.empty(2 * SPAN),
            exponents=heap.empty(2 * SPAN),
            offsets=heap.empty(SPAN),
            ones=heap.copy(np.ones(SPAN)),
            zeros=heap.copy(np.zeros(SPAN, np.int64)),
            thread=heap.empty(1),
        )


def set_fields(record: ctypes.Structure, **fields: int) -> None:
    """To Python every field but a float is an integer, whatever its annotation says that it points to."""
    for name, value in fields.items():
        setattr(record, name, value)
