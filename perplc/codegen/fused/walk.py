"""Walk down from an entry of the finished charts, and write the trace of its best derivation or of a sample.

At each entry the walk takes the first instance that is as heavy as the entry, in the order of the searches, so it
breaks ties as the generic walker does. A sample takes the first at which the sum passes a random share of the entry,
and draws the generic walker's numbers. A frame of the stack has a depth, a tensor and the entry's indices.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from perplc.codegen.fused import exponents
from perplc.codegen.fused.blocks import ONE_LEVEL, Block
from perplc.codegen.fused.cells import holds
from perplc.codegen.fused.charts import sweep_levels
from perplc.codegen.fused.frame import loop_range
from perplc.codegen.fused.ir import Label, Value
from perplc.codegen.fused.paging import Paging
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.terms import Entry, Grid
from perplc_ir.affine import LEVEL, Affine, Compute, Loop, Read, Test, axis
from perplc_runtime.fused import protocol
from perplc_runtime.fused.protocol import Search, Walk
from perplc_runtime.native.walk_records import SPLIT_MIX_ROUNDS, SPLIT_MIX_STEP, TIE, WHOLE

DEPTH, TENSOR, INDICES = range(3)
DEPTH_PER_LEVEL = 64
"""A deeper walk is taken to be going round a cycle of ties, which only the generic walker can leave."""


def write_walk(storage: Storage, walk: Walk, job_address: Value, paging: Paging | None) -> None:
    """The function continues the job's rows, and returns `NEEDS_ROOM` if they or the stack are full.

    It returns `NEEDS_LEVEL` at an entry of a paged block that is outside the job's range of levels, and goes on from
    there when it is called again.
    """
    _Walker(storage, walk, job_address, paging).write()


class _Walker:
    def __init__(self, storage: Storage, walk: Walk, job_address: Value, paging: Paging | None) -> None:
        self.storage, self.walk, self.plan, self.paging = storage, walk, storage.tables.plan, paging
        self.builder = builder = storage.builder
        self.job = job = builder.array_at(job_address, "int")
        self.room, self.stack_room = job.load(protocol.TRACE_CAPACITY), job.load(protocol.STACK_CAPACITY)
        self.rows = builder.array_at(
            job.load(protocol.TRACE), "int" if walk.is_long else "int32", self.room * walk.width
        )
        self.stack = builder.array_at(job.load(protocol.STACK), "int", self.stack_room)
        self.count, self.top = (builder.variable(job.load(k)) for k in (protocol.TRACE_COUNT, protocol.STACK_TOP))
        self.searches: dict[int, list[Search]] = {}
        for search in filter(self._is_live, walk.searches):
            self.searches.setdefault(search.tensor, []).append(search)
        self.frame = INDICES + max(map(self._rank, [walk.root, *(each.tensor for each in walk.searches)]))
        self.block = Block(0, (), Grid(Affine()), None, ONE_LEVEL, [])

    def _rank(self, tensor: int) -> int:
        return len(self.plan.tensors[tensor].positions) + len(self.plan.tensors[tensor].sizes)

    def _is_live(self, search: Search) -> bool:
        """A block that no live step writes is zero."""
        tensors, needed = self.plan.tensors, [search.tensor, *(tensor for tensor, _ in search.operands)]
        return all(
            each in self.storage.charts or tensors[each].source or tensors[each].stage != "input" for each in needed
        )

    def _entry(self, tensor: int, indices: Sequence[Affine]) -> Entry:
        count = len(self.plan.tensors[tensor].positions)
        return Entry(tensor, tuple(indices[:count]), tuple(indices[count:]))

    def write(self) -> None:
        builder, storage = self.builder, self.storage
        root = [self.job.load(protocol.FIELDS + k) for k in range(self._rank(self.walk.root))]
        site = self._site(root)
        with builder.when(site.weight(self._own_entry(self.walk.root)).equals(0.0)):
            builder.leave(protocol.DONE)
        ends = [chart.levels() for chart in storage.charts.values()]
        deepest = functools.reduce(Value.__add__, ((last - first).max(0) + 1 for first, last in ends)) * DEPTH_PER_LEVEL
        most_children = max(len(search.children) for search in self.walk.searches)
        with builder.when(self.top.get().equals(0)):
            self._push(self.walk.root, builder.const(0), root)
        with builder.loop(0, 1 << 62):
            with builder.when(self.top.get().equals(0), is_rare=True):
                self.job.store(protocol.TRACE_COUNT, self.count.get())
                builder.leave(protocol.DONE)
            self.top.set(frame := self.top.get() - self.frame)
            depth, tensor = self.stack.load(frame + DEPTH), self.stack.load(frame + TENSOR)
            is_full = (self.count.get() >= self.room) | (frame + most_children * self.frame > self.stack_room)
            with builder.when(is_full | (depth > deepest), is_rare=True):
                builder.leave(is_full.select(builder.const(protocol.NEEDS_ROOM), protocol.OUT_OF_RANGE))
            with builder.labelled() as found:
                # Most entries are those of the blocks with the most positions.
                for number in sorted(self.searches, key=lambda number: -len(self.plan.tensors[number].positions)):
                    with builder.when(tensor.equals(number)):
                        indices = [self.stack.load(frame + (INDICES + k)) for k in range(self._rank(number))]
                        self._require_level(number, self._site(indices), frame)
                        self._choose(number, self._site(indices), depth, found)
                builder.leave(protocol.OUT_OF_RANGE)

    def _require_level(self, tensor: int, site: Site, frame: Value) -> None:
        """An entry of a later sweep reads only the last levels of a paged block."""
        builder, job, paging, chart = self.builder, self.job, self.paging, self.storage.charts.get(tensor)
        read = {tensor, *(number for search in self.searches[tensor] for number, _ in search.operands)}
        if paging is None or chart is None or read.isdisjoint(paging.blocks):
            return
        level = sweep_levels(builder, paging.forward, site.named)[1]
        if chart.block.sweep is paging.forward:
            level = site.scalar(chart.block.grid.coordinates(self._own_entry(tensor).positions)[LEVEL])
        with builder.when((level < job.load(protocol.FIRST_LEVEL)) | (level > job.load(protocol.LAST_LEVEL)), True):
            job.store(protocol.NEEDED, level)
            job.store(protocol.TRACE_COUNT, self.count.get())
            job.store(protocol.STACK_TOP, frame + self.frame)
            builder.leave(protocol.NEEDS_LEVEL)

    def _site(self, indices: Sequence[Value]) -> Site:
        return Site(
            self.storage, self.block, "none", {**self.storage.lengths, **{axis(k): v for k, v in enumerate(indices)}}
        )

    def _own_entry(self, tensor: int) -> Entry:
        return self._entry(tensor, [Affine.of(axis(k)) for k in range(self._rank(tensor))])

    def _choose(self, tensor: int, site: Site, depth: Value, found: Label) -> None:
        builder, whole = self.builder, site.weight(self._own_entry(tensor))
        if not self.walk.is_sampling:
            goal = whole * (1 - TIE)
            return self._search(tensor, site, depth, found, lambda weight: weight >= goal)
        share, total = builder.variable(whole * self._draw()), builder.variable(0.0)

        def passes(weight: Value) -> Value:
            total.set(total.get() + weight)
            return total.get() > share.get()

        # The instances may add up to a little less than the entry. The second round then takes the last.
        with builder.loop(0, 1):
            self._search(tensor, site, depth, found, passes)
            share.set(total.get() * (1 - TIE))
            total.set(0.0)
        return None

    def _draw(self) -> Value:
        builder, job = self.builder, self.job
        number = self.count.get() - job.load(protocol.FIRST_ROW) + 1
        state = job.load(protocol.SEED) + number * ctypes.c_int64(SPLIT_MIX_STEP).value
        for shift, multiplier in SPLIT_MIX_ROUNDS:
            state = (state ^ builder.binary("lshr", state, shift)) * ctypes.c_int64(multiplier).value
        return builder.binary("lshr", state, 11).to("float") * (1 / WHOLE)

    def _search(self, tensor: int, site: Site, depth: Value, found: Label, is_it: Callable[[Value], Value]) -> None:
        builder, unit = self.builder, site.exponent(self._own_entry(tensor)) or self.builder.const(0.0)
        for search in self.searches[tensor]:
            with contextlib.ExitStack() as stack:
                inside = self._open(search, site, stack)
                entries = [self._entry(*each) for each in search.operands]
                weight = functools.reduce(Value.__mul__, map(inside.weight, entries), builder.const(search.weight))
                exponent = functools.reduce(
                    Value.__add__, filter(None, map(inside.exponent, entries)), builder.const(0.0)
                )
                if exponent is not unit:
                    # A zero may have any exponent.
                    weight *= exponents.plain_power((exponent - unit).min(exponents.BIAS - 1.0))
                with builder.when(is_it(weight)):
                    self._take(search, inside, depth)
                    builder.jump(found)

    def _open(self, search: Search, site: Site, stack: contextlib.ExitStack) -> Site:
        defined: Mapping[str, Read | Compute] = {
            each.name: each for each in search.nest if isinstance(each, Read | Compute)
        }
        site = replace(site, defined=defined)
        for item in search.nest:
            if isinstance(item, Test):
                stack.enter_context(self.builder.when(holds(site.scalar(item.value), item.relation)))
            elif isinstance(item, Loop):
                ends = loop_range(self.builder, item, site.named)
                site = site.binding({item.name: stack.enter_context(self.builder.loop(*ends))})
        return site

    def _take(self, search: Search, site: Site, depth: Value) -> None:
        notes = [self.builder.const(search.term), *map(site.scalar, search.notes)]
        words = [self.builder.const(0)] * self.walk.width
        for note, (word, byte) in zip(notes, self.walk.places):
            words[word] += note * (1 << 8 * byte)
        for place, value in enumerate(words):
            self.rows.store(self.count.get() * self.walk.width + place, value.to(self.rows.kind))
        self.count.set(self.count.get() + 1)
        for tensor, indices in reversed(search.children):
            self._push(tensor, depth + 1, [*map(site.scalar, indices)])

    def _push(self, tensor: int, depth: Value, indices: Sequence[Value]) -> None:
        frame = self.top.get()
        for place, value in enumerate([depth, self.builder.const(tensor), *indices]):
            self.stack.store(frame + place, value)
        self.top.set(frame + self.frame)
