"""The entry point: for each group of calls, lay out memory, copy tables, compute, and copy out the results.

It calls one function for the sweeps and, for a derivative, another for the sums, or for a best derivation the walk. It
tests the processor's flags after each.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from perplc.codegen.fused import exponents
from perplc.codegen.fused.analysis import choose_lanes, choose_scalings
from perplc.codegen.fused.blocks import Block, blocks_of
from perplc.codegen.fused.charts import LINE, Chart, flat_index
from perplc.codegen.fused.frame import Caller, Frame, Scratch
from perplc.codegen.fused.ir import Builder, Memory, Value, Variable
from perplc.codegen.fused.sites import Storage
from perplc.codegen.fused.sums import Divisor, add_sums, times_table, weight_of
from perplc.codegen.fused.sweeps import run_sweep
from perplc.codegen.fused.tables import Region, Tables
from perplc.codegen.fused.terms import Entry, Unsupported
from perplc.codegen.fused.tiles import add_tilings
from perplc.codegen.fused.walk import write_walk
from perplc_ir.affine import Affine, length
from perplc_ir.plan import Plan, Semiring, returned_tensors, row_tables
from perplc_runtime.fused import protocol
from perplc_runtime.fused.protocol import Sizes, Variant
from perplc_runtime.native.code import Target
from perplc_runtime.native.program import FLAGS

MOST_INSTRUCTIONS = 30_000
"""LLVM takes about three seconds over this many."""

Arrays = Mapping[Hashable, Memory]


class Generated(NamedTuple):
    """The functions, and as JSON what the executor must know: how tables and sums are packed, and the results."""

    functions: list[Builder]
    metadata: dict[str, Any]


def generate(plan: Plan, sizes: Sizes, variant: Variant, target: Target, checked: bool) -> Generated:
    return _Generator(plan, sizes, variant, target.lanes, protocol.BAD_INDEX if checked else None).generate()


class _Generator:
    def __init__(self, plan: Plan, sizes: Sizes, variant: Variant, width: int, bad_index: int | None) -> None:
        if FLAGS is None:
            raise Unsupported("this processor's floating-point flags are not known")
        self.plan, self.sizes, self.variant, self.width, self.flags = plan, sizes, variant, width, FLAGS
        self.unit, self.regions = width if variant.across_rows else 1, (Region(), Region())
        self.differing = frozenset(range(len(plan.interface.inputs))).difference(variant.shared)
        self.blocks, self.sums = blocks_of(plan, sizes, () if variant.derivatives is None else plan.kept)
        self._keep_wanted_sums()
        choose_lanes(
            self.blocks,
            self.sums,
            1 if variant.scaling == "entry" else width,
            self.differing if variant.across_rows else None,
        )
        if variant.scaling != "none":
            choose_scalings(self.blocks, variant.scaling)
        self.stages = list(self.blocks.values())
        self.tilings = add_tilings(self.blocks, width)
        self.results = [self.blocks[number] for number in returned_tensors(plan) if number in self.blocks]
        if variant.walk:
            self.results = [block for block in self.results if block.number == variant.walk.root]
        if any(block.grid.positions for block in self.results) or (variant.walk and not self.results):
            raise Unsupported("a result has positions")
        self.entry = Builder(protocol.ENTRY, bad_index)
        self.job_address = self.entry.parameter()
        self.job = self.entry.array_at(self.job_address, "int")
        self.storages = [self._storage("sweeps")]
        if variant.derivatives is not None or variant.walk:
            self.storages.append(self._storage("walk" if variant.walk else "sums"))

    def _keep_wanted_sums(self) -> None:
        wanted = {each.table: each for each in self.variant.derivatives or ()}
        unwanted = {*row_tables(self.plan)}.difference(wanted)
        self.sums = [each for each in self.sums if self.plan.tensors[each.tensor].adjoint_of not in unwanted]
        for each in self.sums:
            if (table := self.plan.tensors[each.tensor].adjoint_of) in wanted and wanted[table].times_weight:
                each.block.terms = [times_table(each.term, table)]

    def _storage(self, name: str) -> Storage:
        frame = Frame(Builder(name, self.entry.bad_index))
        has_planes = any(block.lanes == "run" for block in (*self.stages, *(each.block for each in self.sums)))
        charts = {
            number: Chart(block, frame, self.unit, self.width, has_planes) for number, block in self.blocks.items()
        }
        tables = Tables(self.plan, self.sizes, self.variant, frame, self.width, self.regions)
        lengths = {length(k): frame.field(k) for k in range(len(self.plan.interface.inputs))}
        call = frame.number("call", lambda caller: caller.builder.const(caller.lane)) if name == "walk" else None
        semiring: Semiring = "max" if self.variant.walk else "sum"
        return Storage(frame.builder, charts, tables, lengths, self.differing, self.width, semiring, call)

    def generate(self) -> Generated:
        self._sweeps(self.storages[0])
        if self.variant.walk:
            job = self.storages[1].tables.frame.number("job", lambda caller: self.job_address)
            write_walk(self.storages[1], self.variant.walk, job)
            self._check_length()
        elif self.variant.derivatives is not None:
            self._sums(self.storages[1])
        self._entry()
        tables, sums = ([[*packing, offset] for packing, offset in each.offsets.items()] for each in self.regions)
        metadata = {
            "tables": [tables, self.regions[0].size],
            "sums": [sums, self.regions[1].size],
            "results": [[block.number, block.shape] for block in self.results],
            "unit": self.unit,
        }
        return Generated([*(storage.builder for storage in self.storages), self.entry], metadata)

    def _has_flags(self, builder: Builder, underflow: bool = True) -> Value:
        flags = builder.const(self.flags.overflow | self.flags.underflow * underflow).to("int32")
        return builder.call("fetestexcept", "int32", flags).to("int").differs(0)

    def _check_length(self) -> None:
        checks = 3 if self.entry.bad_index else 1
        if sum(storage.builder.count for storage in self.storages) > checks * MOST_INSTRUCTIONS:
            raise Unsupported("the code would be too long")

    def _sweeps(self, storage: Storage) -> None:
        builder, frame, range_ = storage.builder, storage.tables.frame, exponents.Range(storage.builder, self.width)
        job = builder.array_at(frame.number("job", lambda caller: self.job_address), "int")

        def poll() -> None:
            with builder.when(self._has_flags(builder) | range_.lost.get()):
                builder.leave(protocol.OUT_OF_RANGE)
            with builder.when(job.load(protocol.CANCEL).differs(0)):
                builder.leave(protocol.CANCELLED)

        for _, blocks in itertools.groupby(self.stages, lambda block: id(block.sweep)):
            run_sweep(storage, list(blocks), self.tilings, range_, poll)
            self._check_length()
        is_lost = range_.is_lost(frame.number("smallest sum", self._smallest_sum).bits())
        builder.leave(is_lost.select(builder.const(protocol.OUT_OF_RANGE), protocol.DONE))

    def _smallest_sum(self, caller: Caller) -> Value:
        """The bits of the least sum in which a clamped term is sure to be negligible."""
        smallest = caller.builder.const(2.0**exponents.HARMLESS)
        for _ in range(_table_degree(self.blocks)):
            smallest = (smallest * caller.largest.get()).min(2.0**700)
        return smallest.bits()

    def _sums(self, storage: Storage) -> None:
        builder, frame = storage.builder, storage.tables.frame
        flags = builder.array_at(frame.number("selected", lambda caller: self.job.load(protocol.SELECTED)), "int")
        entries = [
            Entry(block.number, (), tuple(Affine((), k) for k in at))
            for block in self.results
            for at in _entries(block)
        ]
        mantissa, exponent = weight_of(storage, {each: flags.load(k).differs(0) for k, each in enumerate(entries)})
        weights = frame.array(Scratch("weights", lambda caller: caller.builder.const(2 * self.unit)))
        for place, part in enumerate((mantissa, exponent)):
            weights.store(place * self.unit, part.broadcast(self.unit))
        with builder.when((exponent > exponents.LARGEST).any() | (exponent < -exponents.LARGEST).any()):
            builder.leave(protocol.OUT_OF_RANGE)
        field = storage.tables.fields.scale
        scales = [
            frame.number(("scale", call), lambda caller, call=call: caller.scale(call, field))
            for call in range(self.unit)
        ]  # type: ignore[misc]
        scale = (mantissa > 0).select(builder.binary("div", builder.vector(scales).bits(), mantissa.max(1.0)), 0.0)
        if self.variant.scaling == "none":
            add_sums(storage, self.sums, Divisor(scale * exponents.plain_power(builder.const(0.0) - exponent), None))
        else:
            add_sums(storage, self.sums, Divisor(scale, exponent))
        self._check_length()

    def _entry(self) -> None:
        builder, job = self.entry, self.job
        groups, lost = (builder.array_at(job.load(k), "int") for k in (protocol.GROUPS, protocol.LOST))
        scratch = {each.key: each for storage in self.storages for each in storage.tables.frame.scratch}
        with builder.loop(job.load(protocol.NEXT), job.load(protocol.END) - 1) as group:
            job.store(protocol.NEXT, group)
            with builder.when(job.load(protocol.CANCEL).differs(0)):
                builder.leave(protocol.CANCELLED)
            calls = [groups.load(group * self.unit + lane) for lane in range(self.unit)]
            caller = Caller(builder, job, calls, self.storages[0].tables.fields.size, [*self.storages[0].lengths])
            arrays = self._allocate(caller, scratch)
            for each in scratch.values():
                if each.fill:
                    each.fill(caller, arrays[each.key])
            arguments = [[make(caller) for make in each.tables.frame.arguments] for each in self.storages]
            is_lost = builder.variable(caller.lost.get())
            with builder.when(~is_lost.get()):
                # Testing the flags is much quicker than clearing them.
                with builder.when(self._has_flags(builder)):
                    builder.call(
                        "feclearexcept", "int32", builder.const(self.flags.overflow | self.flags.underflow).to("int32")
                    )
                is_lost.set(self._call(self.storages[0].builder, arguments[0]) | self._has_flags(builder))
            if self.variant.walk:
                self._walk_each(caller, is_lost)
            if self.variant.derivatives is not None:
                with builder.when(~is_lost.get()):
                    is_out = self._call(self.storages[1].builder, arguments[1])
                    is_lost.set(is_out | self._has_flags(builder, underflow=self.variant.scaling == "none"))
                with builder.when(is_lost.get()):
                    builder.leave(protocol.SUMS_LOST)
            with builder.when(~is_lost.get()):
                for lane, call in enumerate(calls):
                    lost.store(call, 0)
                    self._copy_results(arrays, call, lane)
                for each in scratch.values():
                    if each.drain:
                        each.drain(caller, arrays[each.key])

    def _walk_each(self, caller: Caller, is_lost: Variable) -> None:
        """If the group has to start again, so do its rows."""
        builder, job, storage = self.entry, self.job, self.storages[1]
        spans, before = builder.array_at(job.load(protocol.SPANS), "int"), job.load(protocol.TRACE_COUNT)
        for lane, call in enumerate(caller.calls):
            caller.lane = lane
            is_new = call.differs(caller.calls[caller.lane - 1]) if caller.lane else builder.const(True)
            arguments = [make(caller) for make in storage.tables.frame.arguments]
            with builder.when(is_new & ~is_lost.get()):
                spans.store(call * 3, job.load(protocol.TRACE_COUNT))
                status = builder.call(storage.builder.name, "int", *self._given(storage.builder, arguments))
                spans.store(call * 3 + 1, job.load(protocol.TRACE_COUNT))
                spans.store(call * 3 + 2, job.load(protocol.SHARE))
                with builder.when(status.differs(protocol.DONE) | self._has_flags(builder, underflow=False)):
                    job.store(protocol.TRACE_COUNT, before)
                    with builder.when(status > protocol.OUT_OF_RANGE):
                        builder.leave(status)
                    is_lost.set(True)
        caller.lane = 0

    def _given(self, function: Builder, arguments: list[Value]) -> list[Value | Memory]:
        pairs = zip(function.parameters, arguments, strict=True)
        return [self.entry.array_at(each, "float") if isinstance(kind, Memory) else each for kind, each in pairs]

    def _call(self, function: Builder, arguments: list[Value]) -> Value:
        """Whether the function found its group out of range."""
        builder = self.entry
        status = builder.call(function.name, "int", *self._given(function, arguments))
        with builder.when(status > protocol.OUT_OF_RANGE):
            builder.leave(status)
        return status.differs(protocol.DONE)

    def _allocate(self, caller: Caller, scratch: Mapping[Hashable, Scratch]) -> Arrays:
        builder, arena, total, arrays = self.entry, self.job.load(protocol.ARENA), self.entry.const(0), {}
        for key, each in scratch.items():
            caller.sizes[key], caller.addresses[key] = each.size(caller), arena + total * 8
            arrays[key] = builder.array_at(caller.addresses[key], "float", caller.sizes[key])
            total += (caller.sizes[key] + (LINE - 1)) // LINE * LINE
        with builder.when(total > self.job.load(protocol.CAPACITY)):
            self.job.store(protocol.NEEDED, total)
            builder.leave(protocol.NEEDS_MEMORY)
        return arrays

    def _copy_results(self, arrays: Arrays, call: Value, lane: int) -> None:
        """For a derivative, only the call's weight."""
        builder, places = self.entry, itertools.count()
        targets = [builder.array_at(self.job.load(k), "float") for k in (protocol.MANTISSAS, protocol.EXPONENTS)]
        if self.variant.derivatives is not None:
            for place, into in enumerate(targets):
                into.store(call, arrays["weights"].load(place * self.unit + lane))
            return
        row = call * sum(math.prod(block.shape) for block in self.results)
        for chart in (self.storages[0].charts[block.number] for block in self.results):
            for indices in _entries(chart.block):
                entry, place = flat_index(builder, [*map(builder.const, indices)], chart.shape), row + next(places)
                for plane, into in zip(chart.planes, targets):
                    into.store(place, arrays[chart.key(plane)].load(entry * int(plane.entries > 1) * self.unit + lane))


def _entries(block: Block) -> list[tuple[int, ...]]:
    return [*itertools.product(*map(range, block.shape))]


def _table_degree(blocks: Mapping[int, Block]) -> int:
    """How many entries of tables one product may have, with those in the blocks that have no exponents."""
    degrees: dict[int, int] = {}

    def degree(tensor: int) -> int:
        return 1 if tensor not in blocks else degrees.get(tensor, 0) * (blocks[tensor].scaling == "none")

    for number, block in blocks.items():
        degrees[number] = max((sum(degree(each.tensor) for each in term.operands) for term in block.terms), default=0)
    return max(degrees.values(), default=0)
