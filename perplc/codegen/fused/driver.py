"""The entry point: for each group of calls, lay out memory, copy tables, compute, and copy out the results."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from perplc.codegen.fused import exponents
from perplc.codegen.fused.analysis import Block, analyse
from perplc.codegen.fused.charts import LINE, Chart, flat_index
from perplc.codegen.fused.frame import Caller, Frame
from perplc.codegen.fused.ir import Builder, Memory, Value
from perplc.codegen.fused.sites import Storage
from perplc.codegen.fused.sweeps import run_sweep
from perplc.codegen.fused.tables import Tables
from perplc.codegen.fused.terms import Unsupported
from perplc.codegen.fused.tiles import add_tilings
from perplc_ir.affine import length
from perplc_ir.plan import Plan, returned_tensors
from perplc_runtime.fused import protocol
from perplc_runtime.fused.protocol import Sizes, Variant
from perplc_runtime.native.code import Target
from perplc_runtime.native.program import FLAGS

MOST_INSTRUCTIONS = 40_000
"""LLVM takes about three seconds over this many."""


class Generated(NamedTuple):
    """The functions, and as JSON what the executor must know: how to pack the tables, and what results come back."""

    functions: list[Builder]
    metadata: dict[str, Any]


def generate(plan: Plan, sizes: Sizes, variant: Variant, target: Target, checked: bool) -> Generated:
    if (flags := FLAGS) is None:
        raise Unsupported("this processor's floating-point flags are not known")
    return _Generator(plan, sizes, variant, target.lanes, checked, flags.overflow | flags.underflow).generate()


class _Generator:
    def __init__(self, plan: Plan, sizes: Sizes, variant: Variant, width: int, checked: bool, flags: int) -> None:
        self.plan, self.flags, self.unit = plan, flags, width if variant.across_rows else 1
        self.blocks = analyse(plan, sizes, variant, width)
        self.stages = list(self.blocks.values())
        self.tilings = add_tilings(self.blocks, width)
        self.inner = Builder("compute", protocol.BAD_INDEX if checked else None)
        self.outer = Builder(protocol.ENTRY, self.inner.bad_index)
        self.frame = frame = Frame(self.inner)
        has_planes = any(block.lanes == "run" for block in self.blocks.values())
        self.charts = {
            number: Chart(block, frame, self.unit, width, has_planes) for number, block in self.blocks.items()
        }
        self.tables = Tables(plan, sizes, variant, frame, self.unit, width)
        inputs = range(len(plan.interface.inputs))
        lengths = {length(k): frame.number(k, lambda caller, k=k: caller.field(0, k)) for k in inputs}  # type: ignore[misc]
        self.storage = Storage(
            self.inner, self.charts, self.tables, lengths, frozenset(inputs) - {*variant.shared}, width
        )
        self.results = [self.charts[number] for number in returned_tensors(plan) if number in self.charts]
        self.job_address = self.outer.parameter()

    def generate(self) -> Generated:
        self._compute()
        self._entry()
        metadata = {
            "packed": [[*packing, offset] for packing, offset in self.tables.packed.items()],
            "packed_size": self.tables.packed_size,
            "results": [[chart.block.number, chart.block.shape] for chart in self.results],
            "unit": self.unit,
        }
        return Generated([self.inner, self.outer], metadata)

    def _has_flags(self, builder: Builder) -> Value:
        return builder.call("fetestexcept", "int32", builder.const(self.flags).to("int32")).to("int").differs(0)

    def _compute(self) -> None:
        builder, range_ = self.inner, exponents.Range(self.inner, self.storage.width)
        job = builder.array_at(self.frame.number("job", lambda caller: self.job_address), "int")

        def poll() -> None:
            with builder.when(self._has_flags(builder) | range_.lost.get()):
                builder.leave(protocol.OUT_OF_RANGE)
            with builder.when(job.load(protocol.CANCEL).differs(0)):
                builder.leave(protocol.CANCELLED)

        for _, blocks in itertools.groupby(self.stages, lambda block: id(block.sweep)):
            run_sweep(self.storage, list(blocks), self.tilings, range_, poll)
            if builder.count > MOST_INSTRUCTIONS * (1 + 2 * (builder.bad_index is not None)):
                raise Unsupported("the code would be too long")
        is_lost = range_.is_lost(self.frame.number("smallest sum", self._smallest_sum).bits())
        builder.leave(is_lost.select(builder.const(protocol.OUT_OF_RANGE), protocol.DONE))

    def _smallest_sum(self, caller: Caller) -> Value:
        """The bits of the least sum in which a clamped term is sure to be negligible."""
        smallest = caller.builder.const(2.0**exponents.HARMLESS)
        for _ in range(max(_table_degrees(self.blocks).values(), default=0)):
            smallest = (smallest * caller.largest.get()).min(2.0**700)
        return smallest.bits()

    def _entry(self) -> None:
        builder, count = self.outer, self.tables.fields.size
        job = builder.array_at(self.job_address, "int")
        groups, rows, lost = (
            builder.array_at(job.load(k), "int") for k in (protocol.GROUPS, protocol.ROWS, protocol.LOST)
        )
        with builder.loop(job.load(protocol.NEXT), job.load(protocol.END) - 1) as group:
            job.store(protocol.NEXT, group)
            with builder.when(job.load(protocol.CANCEL).differs(0)):
                builder.leave(protocol.CANCELLED)
            calls = [groups.load(group * self.unit + lane) for lane in range(self.unit)]
            lengths = {name: rows.load(calls[0] * count + k) for k, name in enumerate(self.storage.lengths)}
            largest = builder.variable(job.load(protocol.LARGEST).bits())
            caller = Caller(
                builder, lambda lane, k: rows.load(calls[lane] * count + k), lengths, job.load(protocol.TABLES), largest
            )
            arrays = self._allocate(caller, job)
            for scratch in self.frame.scratch:
                if scratch.fill:
                    scratch.fill(caller, arrays[scratch.key])
            arguments = [argument(caller) for argument in self.frame.arguments]
            status = builder.variable(protocol.OUT_OF_RANGE)
            with builder.when(~caller.lost.get()):
                # Testing the flags is much quicker than clearing them.
                with builder.when(self._has_flags(builder)):
                    builder.call("feclearexcept", "int32", builder.const(self.flags).to("int32"))
                pairs = zip(self.inner.parameters, arguments)
                given = [builder.array_at(each, "float") if isinstance(kind, Memory) else each for kind, each in pairs]
                status.set(builder.call(self.inner.name, "int", *given))
            with builder.when(status.get() > protocol.OUT_OF_RANGE):
                builder.leave(status.get())
            is_lost = (status.get().differs(protocol.DONE) | self._has_flags(builder)).to("int")
            for lane, call in enumerate(calls):
                lost.store(call, is_lost)
                self._copy_results(job, arrays, call, lane)

    def _allocate(self, caller: Caller, job: Memory) -> dict[object, Memory]:
        builder, arena, total = self.outer, job.load(protocol.ARENA), self.outer.const(0)
        arrays: dict[object, Memory] = {}
        for scratch in self.frame.scratch:
            size = caller.once(scratch.key, lambda: scratch.size(caller))  # noqa: B023
            caller.addresses[scratch.key] = arena + total * 8
            arrays[scratch.key] = builder.array_at(caller.addresses[scratch.key], "float", size)
            total += (size + (LINE - 1)) // LINE * LINE
        with builder.when(total > job.load(protocol.CAPACITY)):
            job.store(protocol.NEEDED, total)
            builder.leave(protocol.NEEDS_MEMORY)
        return arrays

    def _copy_results(self, job: Memory, arrays: Mapping[object, Memory], call: Value, lane: int) -> None:
        builder, places = self.outer, itertools.count()
        mantissas, powers = (builder.array_at(job.load(k), "float") for k in (protocol.MANTISSAS, protocol.EXPONENTS))
        row = call * sum(math.prod(chart.block.shape) for chart in self.results)
        for chart in self.results:
            for indices in itertools.product(*map(range, chart.block.shape)):
                entry, place = flat_index(builder, [*map(builder.const, indices)], chart.shape), row + next(places)
                for plane, into in zip(chart.planes, (mantissas, powers)):
                    into.store(place, arrays[chart.key(plane)].load(entry * (plane.entries > 1) * self.unit + lane))


def _table_degrees(blocks: Mapping[int, Block]) -> dict[int, int]:
    """How many entries of tables one product may have, with those in the blocks that have no exponents."""
    degrees: dict[int, int] = {}

    def degree(tensor: int) -> int:
        return 1 if tensor not in blocks else degrees.get(tensor, 0) * (blocks[tensor].scaling == "none")

    for number, block in blocks.items():
        degrees[number] = (
            max(sum(degree(operand.tensor) for operand in term.operands) for term in block.terms) if block.terms else 0
        )
    return degrees
