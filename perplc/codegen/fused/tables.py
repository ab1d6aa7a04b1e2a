"""Where the entries of tables are in memory.

Each table is copied with its axes in the order in which some term reads them: a bound one at bind, and a row table at
each call, when its weights are checked too. A table that is indexed by one symbol of an input is looked up once for
each position, so that a run of cells reads consecutive numbers.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple

from perplc.codegen.fused.charts import flat_index
from perplc.codegen.fused.frame import Caller, Frame, Scratch
from perplc.codegen.fused.ir import Memory, Value
from perplc.codegen.fused.terms import Unsupported
from perplc_ir.affine import Read, length
from perplc_ir.domains import axis_length
from perplc_ir.plan import Plan
from perplc_runtime.fused.protocol import LARGEST_WEIGHT, SMALLEST_WEIGHT, Sizes, Variant, row_fields

MOST_PACKED = 1 << 25
SMALLEST_SINGLE = 0x00800000
"""The bits of the least float32 that is not denormal."""


class Packing(NamedTuple):
    """A table with its axes in `order`. The last is padded with zeros to a multiple of `multiple`."""

    tensor: int
    order: tuple[int, ...]
    multiple: int = 1


class Tables:
    """`packed` has the offset of each packing of a bound table. `unit` is the number of calls in a group."""

    def __init__(self, plan: Plan, sizes: Sizes, variant: Variant, frame: Frame, unit: int, width: int) -> None:
        self.plan, self.sizes, self.variant, self.frame, self.unit, self.width = (
            plan,
            sizes,
            variant,
            frame,
            unit,
            width,
        )
        self.fields = row_fields(plan)
        self.packed: dict[Packing, int] = {}
        self.packed_size = 0

    def is_row_table(self, tensor: int) -> bool:
        return tensor in self.fields.tables

    def any_packing(self, tensor: int) -> Packing:
        plain = Packing(tensor, tuple(range(len(self.plan.tensors[tensor].sizes))))
        copies = (each.key for each in self.frame.scratch if isinstance(each.key, Packing))
        return next((packing for packing in copies if packing.tensor == tensor), plain)

    def shape(self, tensor: int) -> list[Value]:
        return self._shape(
            tensor, self.frame.builder.const, lambda k: self.frame.number(k, lambda caller: caller.field(0, k))
        )

    def _shape(self, tensor: int, constant: Callable[[int], Value], field: Callable[[int], Value]) -> list[Value]:
        return [
            field(self.fields.tables[tensor] + 1 + axis)
            if self.is_row_table(tensor) and size in self.plan.interface.extents
            else constant(axis_length(size, self.sizes.types))
            for axis, size in enumerate(self.plan.tensors[tensor].sizes)
        ]

    def address(self, packing: Packing, indices: Sequence[Value]) -> tuple[Memory, Value]:
        """In a row table, an entry has a number for each call of the group."""
        shape = _packed_shape(packing, self.shape(packing.tensor))
        index = flat_index(self.frame.builder, [indices[axis] for axis in packing.order], shape)
        if not self.is_row_table(packing.tensor):
            return self.frame.table(*self._offset(packing)), index

        def size(caller: Caller) -> Value:
            return math.prod(
                _packed_shape(packing, self._callers_shape(caller, packing)), start=caller.builder.const(self.unit)
            )

        memory = self.frame.array(Scratch(packing, size, lambda caller, into: self._copy(caller, packing, into)), True)
        return memory, index * self.unit

    def _callers_shape(self, caller: Caller, packing: Packing) -> list[Value]:
        return self._shape(packing.tensor, caller.builder.const, lambda k: caller.field(0, k))

    def _offset(self, packing: Packing) -> tuple[int, int]:
        size = math.prod(int(each.constant or 0) for each in _packed_shape(packing, self.shape(packing.tensor)))
        if packing not in self.packed:
            self.packed[packing] = self.packed_size
            self.packed_size += -(-size // 8) * 8
            if self.packed_size > MOST_PACKED:
                raise Unsupported("a table is too large to be made dense")
        return self.packed[packing], size

    def column(self, read: Read, lane: int, count: Value) -> Memory:
        lane, place = (
            lane * (read.input not in self.variant.shared) % self.unit,
            self.fields.columns[read.input, read.column],
        )
        address = self.frame.number(("column", place, lane), lambda caller: caller.field(lane, place))
        return self.frame.builder.array_at(address, "int32", count, is_fixed=True)

    def by_position(self, tensor: int, read: Read, axes: tuple[int, ...], is_reversed: bool) -> Memory:
        """The bound table, with `axes` replaced by the position of the symbol that indexes them.

        The positions come last, unless the lanes are across calls.
        """
        shape = [int(size.constant or 0) for size in self.shape(tensor)]
        others = [*itertools.product(*(range(1 if axis in axes else size) for axis, size in enumerate(shape)))]
        offset, count = self._offset(Packing(tensor, tuple(range(len(shape)))))
        place = self.fields.columns[read.input, read.column]

        def fill(caller: Caller, into: Memory) -> None:
            builder, last = caller.builder, caller.lengths[length(read.input)]
            table = builder.array_at(caller.tables + 8 * offset, "float", builder.const(count))
            columns = [builder.array_at(caller.field(lane, place), "int32", last + 1) for lane in range(self.unit)]
            with builder.loop(0, last) as position:
                # Where a node has no such symbol, its column may hold any other.
                symbols = [each.load(position).to("int").max(0).min(shape[axes[0]] - 1) for each in columns]
                at = last - position if is_reversed else position
                for entry, indices in enumerate(others):
                    rows = [
                        [s if axis in axes else builder.const(i) for axis, i in enumerate(indices)] for s in symbols
                    ]
                    weights = builder.vector([table.load(flat_index(builder, row, shape)) for row in rows])
                    index = (at * len(others) + entry) * self.unit if self.unit > 1 else (last + 1) * entry + at
                    into.store(index, weights.broadcast(self.unit))

        def size(caller: Caller) -> Value:
            return (caller.lengths[length(read.input)] + 1) * (len(others) * self.unit)

        return self.frame.array(Scratch((tensor, place, axes, is_reversed), size, fill), is_fixed=True)

    def _copy(self, caller: Caller, packing: Packing, into: Memory) -> None:
        builder, tensor, start = caller.builder, packing.tensor, self.fields.tables[packing.tensor]
        if tensor in self.variant.logs:
            raise Unsupported("a row table holds logarithms")
        shape, calls = self._callers_shape(caller, packing), range(self.unit)
        padded = _packed_shape(packing, shape)
        checks = _Checks(caller, tensor in self.variant.singles, self.width)
        strides = [[caller.field(lane, start + 1 + len(shape) + axis) for axis in packing.order] for lane in calls]
        addresses, row = [caller.field(lane, start) for lane in calls], builder.const(0)
        with contextlib.ExitStack() as loops:
            for depth, axis in enumerate(packing.order[:-1]):
                index = loops.enter_context(builder.loop(0, shape[axis] - 1))
                addresses = [address + index * strides[lane][depth] for lane, address in enumerate(addresses)]
                row = (row + index) * padded[depth + 1]
            count, done = shape[packing.order[-1]] if shape else builder.const(1), builder.variable(0)
            steps = [each[-1] if each else builder.const(0) for each in strides]
            if self.unit == 1:
                with builder.when(steps[0].equals(checks.bytes)):
                    with builder.loop(0, count - self.width, self.width) as index:
                        into.store(row + index, checks.weights([addresses[0] + index * checks.bytes], self.width))
                    done.set(count // self.width * self.width)
            with builder.loop(done.get(), count - 1) as index:
                into.store(
                    (row + index) * self.unit, checks.weights([a + index * s for a, s in zip(addresses, steps)], 1)
                )
            if packing.multiple > 1:
                with builder.loop(count, padded[-1] - 1) as index:
                    into.store(row + index, 0.0)
        checks.report()


class _Checks:
    """Reads a user's numbers, and notes the largest and whether any is not an ordinary weight."""

    def __init__(self, caller: Caller, is_single: bool, width: int) -> None:
        self.caller, self.is_single, self.bytes = caller, is_single, 4 if is_single else 8
        self.seen = {
            lanes: (caller.builder.variable(0.0, lanes), caller.builder.variable(0, lanes)) for lanes in (1, width)
        }

    def weights(self, addresses: Sequence[Value], lanes: int) -> Value:
        builder = self.caller.builder
        arrays = [builder.array_at(each, "float32" if self.is_single else "float") for each in addresses]
        given = builder.vector([each.load(0, lanes) for each in arrays])
        weights, bits = given.to("float"), given.bits().to("int")
        largest, faults = self.seen[weights.type.lanes]
        largest.set(largest.get().max(weights))
        # As ints, so that a processor that takes denormals for zeros cannot hide one. A fault sets the sign bit.
        low, high = (SMALLEST_SINGLE, 0x7F7FFFFF) if self.is_single else map(_bits, (SMALLEST_WEIGHT, LARGEST_WEIGHT))
        faults.set(faults.get() | bits | builder.const(high) - bits | (bits - low & builder.const(0) - bits))
        return weights

    def report(self) -> None:
        for largest, faults in self.seen.values():
            self.caller.largest.set(self.caller.largest.get().max(largest.get().across(Value.max)))
            self.caller.lost.set(self.caller.lost.get() | (faults.get() < 0).any())


def _bits(number: float) -> int:
    return int.from_bytes(struct.pack("<d", number), "little")


def _packed_shape(packing: Packing, shape: Sequence[Value]) -> list[Value]:
    packed = [shape[axis] for axis in packing.order]
    if packing.multiple > 1:
        packed[-1] = packed[-1] + (packing.multiple - 1) & -packing.multiple
    return packed
