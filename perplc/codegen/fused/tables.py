"""Where the entries of tables, and the sums of their derivatives, are in memory.

Each table is copied with its axes in the order in which some term reads them: a bound one at bind, and a row table at
each call. A table that is indexed by one symbol of an input is looked up once for each position, so that a run of cells
reads consecutive numbers.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from perplc.codegen.fused import row_tables
from perplc.codegen.fused.charts import LINE, flat_index
from perplc.codegen.fused.frame import Caller, Frame, Scratch
from perplc.codegen.fused.ir import Memory, Value
from perplc.codegen.fused.row_tables import Strided
from perplc.codegen.fused.terms import Unsupported
from perplc_ir.affine import Read, length
from perplc_ir.domains import axis_length
from perplc_ir.plan import Plan
from perplc_runtime.fused.protocol import Sizes, Variant, row_fields

MOST_PACKED = 1 << 25


class Packing(NamedTuple):
    """A table with its axes in `order`, the last padded to a multiple of `multiple`, and `lanes` numbers an entry.

    If it `is_reversed`, the last axis runs backwards.
    """

    tensor: int
    order: tuple[int, ...]
    multiple: int = 1
    lanes: int = 1
    is_reversed: bool = False


@dataclass
class Region:
    """Packings end to end."""

    offsets: dict[Packing, int] = field(default_factory=dict)
    size: int = 0

    def offset(self, packing: Packing, size: int) -> int:
        if packing not in self.offsets:
            self.offsets[packing] = self.size
            self.size += -(-size // LINE) * LINE
            if self.size > MOST_PACKED:
                raise Unsupported("a table is too large to be made dense")
        return self.offsets[packing]


class Tables:
    """`bound` has the bound tables, and `sums` their derivatives. `unit` is the number of calls in a group."""

    def __init__(
        self, plan: Plan, sizes: Sizes, variant: Variant, frame: Frame, width: int, regions: tuple[Region, Region]
    ) -> None:
        self.plan, self.sizes, self.variant, self.frame = plan, sizes, variant, frame
        self.width, self.unit = width, width if variant.across_rows else 1
        self.bound, self.sums = regions
        self.fields = row_fields(plan, variant)

    def row_table_of(self, tensor: int) -> int | None:
        """The row table that a tensor is, or is the derivative by."""
        found = self.plan.tensors[tensor].adjoint_of if tensor not in self.fields.tables else tensor
        return found if found in self.fields.tables else None

    def packing(self, tensor: int, last: int | None = None, multiple: int = 1) -> Packing:
        """With no `last` axis, a row table's is a copy that there already is, since each call has to make it."""
        axes = range(len(self.plan.tensors[tensor].sizes))
        order = tuple(sorted(axes, key=lambda axis: axis == last))
        if last is not None and (size := self.shape(tensor)[last].constant) and size % multiple == 0:
            multiple = 1
        own = Packing(tensor, order, multiple, 1 if self.row_table_of(tensor) is None else self.unit)
        copies = (each.key for each in self.frame.scratch if isinstance(each.key, Packing) and last is None)
        return next((packing for packing in copies if packing.tensor == tensor), own)

    def shape(self, tensor: int) -> list[Value]:
        return self._shape(tensor, self.frame.builder.const, self.frame.field)

    def _shape(self, tensor: int, constant: Callable[[int], Value], field: Callable[[int], Value]) -> list[Value]:
        table = self.row_table_of(tensor)
        return [
            field(self.fields.tables[table] + 1 + axis)
            if table is not None and size in self.plan.interface.extents
            else constant(axis_length(size, self.sizes.types))
            for axis, size in enumerate(self.plan.tensors[tensor].sizes)
        ]

    def address(self, packing: Packing, indices: Sequence[Value]) -> tuple[Memory, Value]:
        """Of the entry's first lane. The tensor is a table, or a kept tensor that is summed."""
        shape, is_sum = _packed_shape(packing, self.shape(packing.tensor)), packing.tensor in self.plan.kept
        ordered = [indices[axis] for axis in packing.order]
        if packing.is_reversed:
            ordered[-1] = shape[-1] - 1 - ordered[-1]
        index = flat_index(self.frame.builder, ordered, shape) * packing.lanes
        if (table := self.row_table_of(packing.tensor)) is not None:
            return self.frame.array(self._copy(packing, table, is_sum), is_fixed=not is_sum), index
        size = math.prod(int(each.constant or 0) for each in shape) * packing.lanes
        offset = (self.sums if is_sum else self.bound).offset(packing, size)
        return self.frame.table(offset, size, is_sum), index

    def _copy(self, packing: Packing, table: int, is_sum: bool) -> Scratch:
        def shape(caller: Caller) -> list[Value]:
            return self._shape(table, caller.builder.const, lambda k: caller.field(0, k))

        def row_length(caller: Caller) -> Value:
            return [caller.builder.const(1), *_packed_shape(packing, shape(caller))][-1]

        def size(caller: Caller) -> Value:
            return math.prod(_packed_shape(packing, shape(caller)), start=caller.builder.const(self.unit))

        def strided(caller: Caller, address: int, strides: int, is_single: bool) -> Strided:
            calls = range(self.unit)
            steps = [[caller.field(call, strides + axis) for axis in packing.order] for call in calls]
            ordered = [shape(caller)[axis] for axis in packing.order]
            return Strided([caller.field(call, address) for call in calls], steps, ordered, is_single)

        def fill(caller: Caller, into: Memory) -> None:
            start = self.fields.tables[table]
            source = strided(caller, start, start + 1 + len(packing.order), table in self.variant.singles)
            row_tables.copy_in(caller, source, into, row_length(caller), self.width, table in self.variant.logs)

        def drain(caller: Caller, source: Memory) -> None:
            start, wanted = (
                self.fields.derivatives[table],
                {each.table: each for each in self.variant.derivatives or ()},
            )
            target = strided(caller, start, start + 1, wanted[table].is_single)
            row_tables.add_out(caller.builder, source, row_length(caller), target, self.width)

        def in_place(caller: Caller) -> Value:
            """The caller's own array, if it is laid out as the copy would be. It is zero to begin with."""
            start, is_same, stride = self.fields.derivatives[table], caller.builder.const(True), caller.builder.const(8)
            for axis, count in reversed([*enumerate(shape(caller))]):
                is_same &= caller.field(0, start + 1 + axis).equals(stride) | (count <= 1)
                stride *= count
            return is_same.select(caller.field(0, start), 0)

        is_plain = packing == Packing(packing.tensor, tuple(sorted(packing.order)))
        if is_sum and is_plain and not any(each.is_single for each in self.variant.derivatives or ()):
            return Scratch(packing, size, self._clear, drain, in_place)
        return Scratch(packing, size, self._clear, drain) if is_sum else Scratch(packing, size, fill)

    def column(self, read: Read, lane: int, count: Value) -> Memory:
        call = 0 if read.input in self.variant.shared else lane % self.unit
        place = self.fields.columns[read.input, read.column]
        address = self.frame.number(("column", place, call), lambda caller: caller.field(caller.lane + call, place))
        return self.frame.builder.array_at(address, "int32", count, is_fixed=True)

    def offsets(self, read: Read, size: int, stride: int, is_reversed: bool) -> Memory:
        """For each position and call, the symbol there times `stride`, in 16 bits. Four can then be added at once."""
        place = self.fields.columns[read.input, read.column]

        def fill(caller: Caller, into: Memory) -> None:
            with self._symbols(caller, read, size) as (position, symbols):
                at = caller.lengths[length(read.input)] - position if is_reversed else position
                for call, symbol in enumerate(symbols):
                    into.as_int16().store(at * self.unit + call, (symbol * stride).to("int16"))

        def count(caller: Caller) -> Value:
            return (caller.lengths[length(read.input)] + 1) * self.unit // 4 + 2

        return self.frame.array(Scratch((place, size, stride, is_reversed), count, fill), is_fixed=True).as_int16()

    @contextlib.contextmanager
    def _symbols(self, caller: Caller, read: Read, size: int) -> Iterator[tuple[Value, list[Value]]]:
        """Loop over an input's positions, with each call's symbol. Where a node has none, its column may hold any."""
        builder, last = caller.builder, caller.lengths[length(read.input)]
        place = self.fields.columns[read.input, read.column]
        columns = [builder.array_at(caller.field(call, place), "int32", last + 1) for call in range(self.unit)]
        with builder.loop(0, last) as position:
            yield position, [each.load(position).to("int").max(0).min(size - 1) for each in columns]

    def by_position(self, tensor: int, read: Read, axes: tuple[int, ...], is_reversed: bool) -> Memory:
        """The bound table, with `axes` replaced by the position of the symbol that indexes them.

        The positions come last, unless the lanes are across calls. The tensor may also be a sum that has its shape.
        """
        shape, is_sum = [int(size.constant or 0) for size in self.shape(tensor)], tensor in self.plan.kept
        others = [*itertools.product(*(range(1 if axis in axes else size) for axis, size in enumerate(shape)))]
        offset = (self.sums if is_sum else self.bound).offset(self.packing(tensor), math.prod(shape))
        place = self.fields.columns[read.input, read.column]

        def visit(caller: Caller, move: Callable[[Value, Memory, list[Value]], None]) -> None:
            """`move` is given an index by position, the table, and each call's index in that."""
            builder, last = caller.builder, caller.lengths[length(read.input)]
            address = (caller.sums if is_sum else caller.tables) + 8 * offset
            table = builder.array_at(address, "float", builder.const(math.prod(shape)))
            with self._symbols(caller, read, shape[axes[0]]) as (position, symbols):
                at = last - position if is_reversed else position
                for entry, indices in enumerate(others):
                    index = (at * len(others) + entry) * self.unit if self.unit > 1 else (last + 1) * entry + at
                    rows = [
                        [s if axis in axes else builder.const(k) for axis, k in enumerate(indices)] for s in symbols
                    ]
                    move(index, table, [flat_index(builder, row, shape) for row in rows])

        def fill(caller: Caller, into: Memory) -> None:
            def move(index: Value, table: Memory, places: list[Value]) -> None:
                into.store(index, caller.builder.vector([*map(table.load, places)]).broadcast(self.unit))

            visit(caller, move)

        def drain(caller: Caller, source: Memory) -> None:
            def move(index: Value, table: Memory, places: list[Value]) -> None:
                for call, at in enumerate(places):
                    table.store(at, table.load(at) + source.load(index + call))

            visit(caller, move)

        def size(caller: Caller) -> Value:
            return (caller.lengths[length(read.input)] + 1) * (len(others) * self.unit)

        key = (tensor, place, axes, is_reversed)
        scratch = Scratch(key, size, self._clear, drain) if is_sum else Scratch(key, size, fill)
        return self.frame.array(scratch, is_fixed=not is_sum)

    def _clear(self, caller: Caller, memory: Memory) -> None:
        assert memory.size is not None
        with caller.builder.loop(0, memory.size - 1) as index:
            memory.store(index, 0.0)


def _packed_shape(packing: Packing, shape: Sequence[Value]) -> list[Value]:
    packed = [shape[axis] for axis in packing.order]
    if packing.multiple > 1:
        packed[-1] = packed[-1] + (packing.multiple - 1) & -packing.multiple
    return packed
