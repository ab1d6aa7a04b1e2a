"""Generate all the functions of one variant of a bound plan."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from perplc.codegen.fused import exponents
from perplc.codegen.fused.analysis import choose_lanes, choose_scalings, choose_sweep_exponents
from perplc.codegen.fused.blocks import Block, blocks_of
from perplc.codegen.fused.ceilings import write_ceiling
from perplc.codegen.fused.charts import Chart
from perplc.codegen.fused.checkpoints import segments_of
from perplc.codegen.fused.entry import CEILING, SUMS, SWEEPS, WALK, WEIGHTS, has_flags, write_entry
from perplc.codegen.fused.frame import Caller, Frame, Scratch
from perplc.codegen.fused.fusion import fused_stages
from perplc.codegen.fused.ir import Builder, Memory, Value
from perplc.codegen.fused.paging import paging_of
from perplc.codegen.fused.sharing import Sharing, wait_function
from perplc.codegen.fused.sites import Storage
from perplc.codegen.fused.sum_passes import add_sums
from perplc.codegen.fused.sums import Divisor, times_table, weight_of
from perplc.codegen.fused.sweeps import run_sweep
from perplc.codegen.fused.tables import Region, Tables
from perplc.codegen.fused.terms import Entry, Unsupported
from perplc.codegen.fused.tiles import add_tilings, partial_slots
from perplc.codegen.fused.walk import write_walk
from perplc_ir.affine import Affine, length
from perplc_ir.plan import Plan, Semiring, returned_tensors, row_tables
from perplc_runtime.fused import protocol
from perplc_runtime.fused.protocol import Sizes, Variant
from perplc_runtime.native.code import Target
from perplc_runtime.native.program import FLAGS

MOST_INSTRUCTIONS = 30_000
"""LLVM takes about three seconds over this many."""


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
        self.plan, self.sizes, self.variant, self.width = plan, sizes, variant, width
        self.unit, self.regions = width if variant.across_rows else 1, (Region(), Region())
        self.differing = frozenset(range(len(plan.interface.inputs))).difference(variant.shared)
        self.blocks, self.sums = blocks_of(plan, sizes, () if variant.derivatives is None else plan.kept)
        self._keep_wanted_sums()
        choose_lanes(self.blocks, self.sums, width, self.differing if variant.across_rows else None, variant.scaling)
        if variant.scaling != "none":
            choose_scalings(self.blocks, variant.scaling)
        self.stages = list(self.blocks.values())
        self.results = [self.blocks[number] for number in returned_tensors(plan) if number in self.blocks]
        if variant.walk:
            self.results = [block for block in self.results if block.number == variant.walk.root]
        if any(block.grid.positions for block in self.results) or (variant.walk and not self.results):
            raise Unsupported("a result has positions")
        self.possible_paging = paging_of(self.blocks, self.sums, {block.number for block in self.results})
        if variant.walk and variant.walk.is_sampling:
            self.possible_paging = None  # Each draw would compute the whole chart again.
        self.paging = self.possible_paging if variant.checkpoints else None
        if variant.checkpoints and not self.paging:
            raise Unsupported("its charts are needed whole")
        if variant.in_threads and not any(block.grid.loops and block.grid.level.terms for block in self.stages):
            raise Unsupported("a level has too few cells to share")
        if self.paging and self.paging.has_whole_blocks and variant.scaling == "column":
            raise Unsupported("a block that has no checkpoints would not keep the exponents of the others")
        if variant.scaling == "level" and not (variant.in_threads or (self.paging and self.paging.has_whole_blocks)):
            choose_sweep_exponents(self.blocks)
        self.untiled = [replace(block, terms=[*block.terms]) for block in self.stages]
        self.tilings = add_tilings(self.blocks, width)
        self.groups = fused_stages({block.number: block for block in self.stages})
        self.entry = Builder(protocol.ENTRY, bad_index)
        self.job_address = self.entry.parameter()
        self.functions: dict[str, Storage] = {}

    def _keep_wanted_sums(self) -> None:
        wanted = {each.table: each for each in self.variant.derivatives or ()}
        unwanted = {*row_tables(self.plan)}.difference(wanted)
        self.sums = [each for each in self.sums if self.plan.tensors[each.tensor].adjoint_of not in unwanted]
        for each in self.sums:
            if (table := self.plan.tensors[each.tensor].adjoint_of) in wanted and wanted[table].times_weight:
                if each.per_level:
                    each.per_level = times_table(each.per_level, table)
                else:
                    each.block.terms = [times_table(each.term, table)]

    def _function(self, name: str) -> Storage:
        is_shared = self.variant.in_threads and name == SWEEPS
        frame = Frame(Builder(name, self.entry.bad_index, is_shared))
        has_planes = any(block.lanes == "run" for block in (*self.stages, *(each.block for each in self.sums)))
        rings: dict[int, Callable[[Chart, Caller], Value]] = {
            tiling.partial.number: partial_slots for tilings in self.tilings.values() for tiling in tilings
        }
        rings |= dict.fromkeys(self.paging.blocks if self.paging else (), self._paged_slots)
        resumed = {id(self.paging.forward), id(self.paging.backward)} if self.paging else set()
        charts = {
            number: Chart(
                block, frame, self.unit, self.width, has_planes, rings.get(number), id(block.sweep) in resumed
            )
            for number, block in self.blocks.items()
        }
        tables = Tables(self.plan, self.sizes, self.variant, frame, self.width, self.regions)
        lengths = {length(k): frame.field(k) for k in range(len(self.plan.interface.inputs))}
        call = frame.number("call", lambda caller: caller.builder.const(caller.lane)) if name == WALK else None
        semiring: Semiring = "max" if self.variant.walk and not self.variant.walk.is_sampling else "sum"
        sharing = Sharing(frame.builder, self._job(frame) if is_shared else None)
        storage = Storage(frame.builder, charts, tables, lengths, self.differing, self.width, sharing, semiring, call)
        return self.functions.setdefault(name, storage)

    def _paged_slots(self, chart: Chart, caller: Caller) -> Value:
        assert self.paging is not None
        return segments_of(self.paging, caller).slots

    def _job_address(self, frame: Frame) -> Value:
        return frame.number("job", lambda caller: self.job_address)

    def _job(self, frame: Frame) -> Memory:
        return frame.builder.array_at(self._job_address(frame), "int")

    def generate(self) -> Generated:
        self._sweeps(self._function(SWEEPS))
        if self.variant.walk:
            storage = self._function(WALK)
            write_walk(storage, self.variant.walk, self._job_address(storage.tables.frame), self.paging)
        elif self.variant.derivatives is not None:
            self._sums(self._function(SUMS))
        if self.variant.logs or self.variant.has_masks:
            storage = self._function(CEILING)
            largest = storage.tables.frame.number("largest", lambda caller: caller.largest.get().bits()).bits()
            write_ceiling(storage, self.untiled, {block.number for block in self.results}, largest)
        self._check_length()
        write_entry(self.entry, self.entry.array_at(self.job_address, "int"), self.functions, self.results, self.paging)
        tables, sums = ([[*packing, offset] for packing, offset in each.offsets.items()] for each in self.regions)
        metadata = {
            "tables": [tables, self.regions[0].size],
            "sums": [sums, self.regions[1].size],
            "results": [[block.number, block.shape] for block in self.results],
            "unit": self.unit,
            "could_use_checkpoints": self.possible_paging is not None and self.paging is None,
        }
        builders = [storage.builder for storage in self.functions.values()]
        return Generated([*builders, *([wait_function()] if self.variant.in_threads else []), self.entry], metadata)

    def _check_length(self) -> None:
        checks = 3 if self.entry.bad_index else 1
        if sum(storage.builder.count for storage in self.functions.values()) > checks * MOST_INSTRUCTIONS:
            raise Unsupported("the code would be too long")

    def _sweeps(self, storage: Storage) -> None:
        builder, frame, range_ = storage.builder, storage.tables.frame, exponents.Range(storage.builder, self.width)
        job = self._job(frame)

        def poll() -> None:
            with builder.when(has_flags(builder) | range_.lost.get()):
                builder.leave(protocol.OUT_OF_RANGE)
            with builder.when(job.load(protocol.CANCEL).differs(0)):
                builder.leave(protocol.CANCELLED)

        for place, (_, groups) in enumerate(itertools.groupby(self.groups, lambda group: id(group[0].sweep))):
            run = functools.partial(run_sweep, storage, list(groups), self.tilings, range_, poll)
            if self.paging:
                with builder.when((job.load(protocol.FIRST_SWEEP) <= place) & (job.load(protocol.LAST_SWEEP) >= place)):
                    run((job.load(protocol.FIRST_LEVEL), job.load(protocol.LAST_LEVEL)))
            else:
                run()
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
        divisor, job = self._divisor(storage), self._job(storage.tables.frame)
        if not self.paging:
            return add_sums(storage, self.sums, divisor)
        backward = [number for number, block in self.blocks.items() if block.sweep is self.paging.backward]
        in_step = [each for each in self.sums if each.anchor in backward]
        add_sums(storage, in_step, divisor, (job.load(protocol.FIRST_LEVEL), job.load(protocol.LAST_LEVEL)))
        with storage.builder.when(job.load(protocol.LAST_SWEEP) >= 0):
            return add_sums(storage, [each for each in self.sums if each not in in_step], divisor)

    def _divisor(self, storage: Storage) -> Divisor:
        builder, frame = storage.builder, storage.tables.frame
        flags = builder.array_at(self._job(frame).load(protocol.SELECTED), "int")
        entries = [
            Entry(block.number, (), tuple(Affine((), k) for k in at)) for block in self.results for at in block.entries
        ]
        mantissa, exponent = weight_of(storage, {each: flags.load(k).differs(0) for k, each in enumerate(entries)})
        weights = frame.array(Scratch(WEIGHTS, lambda caller: caller.builder.const(2 * self.unit)))
        for place, part in enumerate((mantissa, exponent)):
            weights.store(place * self.unit, part.broadcast(self.unit))
        with builder.when((exponent > protocol.LARGEST_EXPONENT).any() | (exponent < -protocol.LARGEST_EXPONENT).any()):
            builder.leave(protocol.OUT_OF_RANGE)
        field = storage.tables.fields.scale
        scales = [
            frame.number(("scale", call), functools.partial(Caller.scale, lane=call, place=field))
            for call in range(self.unit)
        ]
        scale = (mantissa > 0).select(builder.binary("div", builder.vector(scales).bits(), mantissa.max(1.0)), 0.0)
        if self.variant.scaling == "none":
            return Divisor(scale * exponents.plain_power(builder.const(0.0) - exponent), None)
        return Divisor(scale, exponent)


def _table_degree(blocks: Mapping[int, Block]) -> int:
    """How many entries of tables one product may have, with those in the blocks that are never rescaled."""
    degrees: dict[int, int] = {}

    def degree(tensor: int) -> int:
        block = blocks.get(tensor)
        return 1 if block is None else degrees.get(tensor, 0) * (block.scaling == "none" or block.borrows_exponents)

    # A block that borrows may come after one that reads it.
    for number, block in [*blocks.items()] * 2:
        degrees[number] = max((sum(degree(each.tensor) for each in term.operands) for term in block.terms), default=0)
    return max(degrees.values(), default=0)
