"""The records and scratch that one call at a time runs in. A model keeps its idle workspaces for later calls."""

from __future__ import annotations

import ctypes
import threading

import numpy as np

from perplc_runtime.native.heap import HUGE_PAGE, Heap, address_of, aligned, huge_pages, set_fields
from perplc_runtime.native.packing import packing_of
from perplc_runtime.native.program import FLAGS, Flags, TierProgram
from perplc_runtime.native.records import FACTORS, POINTS, SPAN, STACK, Knot, Row, Run, Term, Worker
from perplc_runtime.native.schedule import Schedule
from perplc_runtime.support.errors import LimitError
from perplc_runtime.support.limits import check_memory, show_bytes

SOLVER_SCRATCH = 24
"""The words of scratch that the solver starts with, for each monomial that a knot has room for."""


class Workspace:
    def __init__(self, program: TierProgram) -> None:
        self.program = program
        self.heap = heap = Heap()
        self.arena = aligned(0, np.uint8)
        self.knot = Knot(solve=program.addresses.get("perplc_solve", 0), maximize=program.bound.semiring == "max")
        self._knot_heap = Heap()
        self._workers: list[int] = []
        plan, flags = program.bound.plan, FLAGS or Flags(0, 0, 0)
        self.run = Run(
            input_count=len(plan.interface.inputs),
            table_words=packing_of(program).table_words,
            may_mask=program.may_mask,
            bound_gap=program.gap,
            knot=heap.record(self.knot),
            checked=program.code.metadata["checked"],
            flags=0 if program.wide else sum(flags),
            overflow_flag=flags.overflow,
            invalid_flag=flags.invalid,
            main_thread=threading.main_thread().ident,
            serve=program.addresses["perplc_serve"],
            tickets=heap.copy(np.zeros(24, np.int64)),
        )
        self.address = ctypes.addressof(self.run)
        self.stores = Schedule(program, heap, self.run).stores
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
            self.arena = huge_pages(size) if size > HUGE_PAGE // 2 else aligned(size, np.uint8)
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

    def _worker(self) -> int:
        heap = self.heap
        return heap.columns(
            Worker,
            1,
            run=self.address,
            terms=heap.columns(Term, POINTS),
            rows=heap.empty(STACK, Row),
            mantissas=heap.copy(np.zeros(2 * SPAN)),
            exponents=heap.empty(2 * SPAN),
            places=heap.empty(2 * FACTORS),
            origin=heap.columns(Term, 1),
            ones=heap.copy(np.ones(SPAN)),
            zeros=heap.copy(np.zeros(SPAN, np.int64)),
            thread=heap.empty(1),
        )
