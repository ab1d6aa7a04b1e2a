"""The entry point: for each group of calls, lay out memory, copy tables, compute, and copy out the results.

It calls one function for the sweeps and, for a derivative, another for the sums, or for a best derivation the walk. It
tests the processor's flags after each.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence

from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.charts import LINE, flat_index
from perplc.codegen.fused.checkpoints import Checkpoints, checkpoint_arrays
from perplc.codegen.fused.frame import Caller, Scratch
from perplc.codegen.fused.ir import Builder, Memory, Value
from perplc.codegen.fused.paging import Paging
from perplc.codegen.fused.sharing import Sharing
from perplc.codegen.fused.sites import Storage
from perplc_runtime.fused import protocol
from perplc_runtime.native.program import FLAGS
from perplc_runtime.weights.exponents import LEAST_LOG, LOG_2

SWEEPS, SUMS, WALK, CEILING = "sweeps", "sums", "walk", "ceiling"
WEIGHTS = "weights"
"""The array in which the sums leave each call's mantissa and exponent."""


def has_flags(builder: Builder, underflow: bool = True) -> Value:
    assert FLAGS is not None
    flags = builder.const(FLAGS.overflow | FLAGS.underflow * underflow).to("int32")
    return builder.call("fetestexcept", "int32", flags).to("int").differs(0)


def write_entry(
    builder: Builder, job: Memory, functions: Mapping[str, Storage], results: Sequence[Block], paging: Paging | None
) -> None:
    unit = functions[SWEEPS].tables.unit
    with builder.loop(job.load(protocol.NEXT), job.load(protocol.END) - 1) as group:
        job.store(protocol.NEXT, group)
        with builder.when(job.load(protocol.CANCEL).differs(0)):
            builder.leave(protocol.CANCELLED)
        groups = builder.array_at(job.load(protocol.GROUPS), "int")
        calls = [groups.load(group * unit + lane) for lane in range(unit)]
        caller = Caller(builder, job, calls, functions[SWEEPS].tables.fields.size, [*functions[SWEEPS].lengths])
        _Group(caller, job, functions, paging).compute(results)


class _Group:
    """Whatever finds the group out of range jumps to `lost`."""

    def __init__(self, caller: Caller, job: Memory, functions: Mapping[str, Storage], paging: Paging | None) -> None:
        self.caller, self.builder, self.job, self.functions = caller, caller.builder, job, functions
        self.variant, charts = functions[SWEEPS].tables.variant, [*functions[SWEEPS].charts.values()]
        self.sharing = Sharing(self.builder, job if self.variant.in_threads else None)
        scratch = [each for storage in functions.values() for each in storage.tables.frame.scratch]
        self.scratch = {each.key: each for each in scratch + (checkpoint_arrays(paging, charts) if paging else [])}
        self.is_in_arena: dict[Hashable, Value] = {}
        self.arrays = self._allocate(self.scratch)
        self.checkpoints = paging and Checkpoints(paging, caller, job, charts, self.arrays, self._sweep)

    def _allocate(self, scratch: Mapping[Hashable, Scratch]) -> dict[Hashable, Memory]:
        builder, caller, arena, arrays = self.builder, self.caller, self.job.load(protocol.ARENA), {}
        needed = builder.const(0)
        for key, each in scratch.items():
            other = each.elsewhere(caller) if each.elsewhere else builder.const(0)
            self.is_in_arena[key] = is_own = other.equals(0)
            caller.sizes[key], caller.addresses[key] = each.size(caller), is_own.select(arena + needed * 8, other)
            arrays[key] = builder.array_at(caller.addresses[key], "float", caller.sizes[key])
            needed += is_own.select((caller.sizes[key] + (LINE - 1)) // LINE * LINE, 0)
        with builder.when(needed > self.job.load(protocol.CAPACITY)):
            self.job.store(protocol.NEEDED, needed)
            builder.leave(protocol.NEEDS_MEMORY)
        return arrays

    def compute(self, results: Sequence[Block]) -> None:
        builder, caller = self.builder, self.caller
        # What an argument needs is worked out here, where every later call can see it.
        for name in self.functions:
            self._arguments(name)
        is_lost = builder.variable(True)
        with builder.labelled() as self.lost:
            self._fill()
            if self.checkpoints:
                self.checkpoints.first_pass()
            else:
                self._sweep()
            self._fail_if(self.sharing.has_failed())
            self._fail_if(self.sharing.thread.differs(0))
            if WALK in self.functions:
                self._walk_each()
            elif SUMS in self.functions:
                self._sum()
            for lane, call in enumerate(caller.calls):
                is_extreme = self._copy_results(results, call, lane)
                builder.array_at(self.job.load(protocol.LOST), "int").store(call, is_extreme.to("int"))
            for each in self.scratch.values():
                self._run(each.drain, each.key)
            self._bound_masks()
            is_lost.set(False)
        if SUMS in self.functions:
            with builder.when(is_lost.get() & self.sharing.thread.equals(0)):
                builder.leave(protocol.SUMS_LOST)

    def _fill(self) -> None:
        """Only the first thread fills the arrays, so the others learn the largest weight from it."""
        caller = self.caller
        with self.sharing.first_only():
            for each in self.scratch.values():
                self._run(each.fill, each.key)
            self._fail_if(caller.lost.get())
        caller.largest.set(self.sharing.largest(caller.largest.get()))
        self._fail_if(self.sharing.has_failed())

    def _run(self, action: Callable[[Caller, Memory], None] | None, key: Hashable) -> None:
        if action:
            with self.builder.when(self.is_in_arena[key]):
                action(self.caller, self.arrays[key])

    def _fail_if(self, test: Value) -> None:
        if test.constant is not False:
            with self.builder.when(test, is_rare=True):
                self.builder.jump(self.lost)

    def _arguments(self, name: str) -> list[Value | Memory]:
        storage = self.functions[name]
        pairs = zip(storage.builder.parameters, storage.tables.frame.arguments, strict=True)
        made = [(kind, make(self.caller)) for kind, make in pairs]
        return [self.builder.array_at(each, "float") if isinstance(kind, Memory) else each for kind, each in made]

    def _call(self, name: str, underflow: bool) -> None:
        status = self.builder.call(name, "int", *self._arguments(name))
        with self.builder.when(status > protocol.OUT_OF_RANGE):
            self.builder.leave(status)
        self._fail_if(status.differs(protocol.DONE) | has_flags(self.builder, underflow))

    def _sweep(self) -> None:
        assert FLAGS is not None
        # Testing the flags is much quicker than clearing them.
        with self.builder.when(has_flags(self.builder)):
            self.builder.call(
                "feclearexcept", "int32", self.builder.const(FLAGS.overflow | FLAGS.underflow).to("int32")
            )
        self._call(SWEEPS, underflow=True)

    def _sum(self) -> None:
        def add() -> None:
            self._call(SUMS, underflow=self.variant.scaling == "none")

        if self.checkpoints:
            self.checkpoints.backward_pass(add)
        else:
            add()

    def _walk_each(self) -> None:
        """If the group has to start again, so do its rows."""
        builder, job, caller = self.builder, self.job, self.caller
        spans, before = builder.array_at(job.load(protocol.SPANS), "int"), job.load(protocol.TRACE_COUNT)
        for lane, call in enumerate(caller.calls):
            caller.lane = lane
            with builder.when(call.differs(caller.calls[lane - 1]) if lane else builder.const(True)):
                job.store(protocol.FIRST_ROW, job.load(protocol.TRACE_COUNT))
                if self.variant.walk and self.variant.walk.is_sampling:
                    job.store(protocol.SEED, builder.array_at(job.load(protocol.SEEDS), "int").load(call))
                with builder.loop(0, job.load(protocol.DRAWS) - 1) as draw:
                    span = (call * job.load(protocol.DRAWS) + draw) * 3
                    spans.store(span, job.load(protocol.TRACE_COUNT))
                    status = self._walk()
                    spans.store(span + 1, job.load(protocol.TRACE_COUNT))
                    spans.store(span + 2, job.load(protocol.SHARE))
                    with builder.when(status.differs(protocol.DONE) | has_flags(builder, underflow=False)):
                        job.store(protocol.TRACE_COUNT, before)
                        with builder.when(status > protocol.OUT_OF_RANGE):
                            builder.leave(status)
                        builder.jump(self.lost)
        caller.lane = 0

    def _walk(self) -> Value:
        builder = self.builder
        self.job.store(protocol.STACK_TOP, 0)
        if not self.checkpoints:
            return builder.call(WALK, "int", *self._arguments(WALK))
        status = builder.variable(0)
        with builder.labelled() as ended, builder.loop(0, 1 << 62):
            status.set(builder.call(WALK, "int", *self._arguments(WALK)))
            with builder.when(status.get().differs(protocol.NEEDS_LEVEL) | has_flags(builder, underflow=False)):
                builder.jump(ended)
            self.checkpoints.restore_level(self.job.load(protocol.NEEDED))
        return status.get().equals(protocol.NEEDS_LEVEL).select(builder.const(protocol.OUT_OF_RANGE), status.get())

    def _bound_masks(self) -> None:
        if CEILING in self.functions:
            builder, mask = self.builder, self.caller.mask.get()
            with builder.when(mask >= LEAST_LOG):
                ceiling = builder.call(CEILING, "int", *self._arguments(CEILING)).bits() + mask * (1 / LOG_2)
                for call in self.caller.calls:
                    builder.array_at(self.job.load(protocol.CEILINGS), "float").store(call, ceiling)

    def _copy_results(self, results: Sequence[Block], call: Value, lane: int) -> Value:
        """For a derivative, only the call's weight. Tell whether some exponent is too large to be trusted."""
        builder, unit, weights = self.builder, len(self.caller.calls), list[list[Value]]()
        if SUMS in self.functions:
            weights.append([self.arrays[WEIGHTS].load(number * unit + lane) for number in range(2)])
        for chart in (self.functions[SWEEPS].charts[block.number] for block in results if SUMS not in self.functions):
            for indices in chart.block.entries:
                entry = flat_index(builder, [*map(builder.const, indices)], chart.shape)
                places = ((chart.key(plane), entry * int(plane.entries > 1) * unit + lane) for plane in chart.planes)
                weights.append([self.arrays[key].load(index) for key, index in places])
        mantissas = builder.array_at(self.job.load(protocol.MANTISSAS), "float")
        exponents, is_extreme = builder.array_at(self.job.load(protocol.EXPONENTS), "int"), builder.const(False)
        for place, (mantissa, *scaled) in enumerate(weights):
            exponent = (mantissa > 0).select(scaled[0], 0.0) if scaled else builder.const(0.0)
            bounded = exponent.min(protocol.LARGEST_EXPONENT).max(-protocol.LARGEST_EXPONENT)
            is_extreme |= bounded.differs(exponent)
            mantissas.store(call * len(weights) + place, mantissa)
            exponents.store(call * len(weights) + place, bounded.to("int"))
        return is_extreme
