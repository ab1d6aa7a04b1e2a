"""Evaluate a term's indices and operands at a *site*: one vector of cells, calls or symbols.

An operand is one number for all lanes, or consecutive numbers, or else is gathered a lane at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from perplc.codegen.fused.analysis import Variation
from perplc.codegen.fused.blocks import Block, Lanes
from perplc.codegen.fused.charts import Chart, Plane, flat_index
from perplc.codegen.fused.frame import Names, evaluate
from perplc.codegen.fused.ir import Builder, Memory, Value
from perplc.codegen.fused.sharing import Sharing
from perplc.codegen.fused.tables import Packing, Tables
from perplc.codegen.fused.terms import Entry, Term
from perplc_ir.affine import LEVEL, Affine, Compute, Read, length
from perplc_ir.interface import VARIANT
from perplc_ir.plan import Semiring

MOST_LOOKED_UP = 64


@dataclass(frozen=True)
class Storage:
    """All that a function's terms read. `differing` has the inputs that differ between the calls of a group.

    A function that reads only one of those calls has its lane in `call`.
    """

    builder: Builder
    charts: Mapping[int, Chart]
    tables: Tables
    lengths: Names
    differing: frozenset[int]
    width: int
    sharing: Sharing
    semiring: Semiring = "sum"
    call: Value | None = None

    def plus(self, one: Value, other: Value) -> Value:
        return one + other if self.semiring == "sum" else other if one.constant == 0 else one.max(other)

    def plus_product(self, total: Value, one: Value, other: Value) -> Value:
        return total.plus_product(one, other) if self.semiring == "sum" else self.plus(total, one * other)

    def load(self, memory: Memory, index: Value, lanes: int) -> Value:
        """An entry that has this many lanes for the calls of a group: all of them, or that of `call`."""
        return memory.load(index, lanes) if self.call is None or lanes == 1 else memory.load(index + self.call)

    def is_scaled(self, tensor: int) -> bool:
        return tensor in self.charts and self.charts[tensor].block.scaling != "none"


@dataclass(frozen=True)
class Site:
    """`names` has the values in the first lane. Lanes where `mask` is false must add nothing."""

    storage: Storage
    block: Block
    lanes: Lanes
    names: Names
    defined: Mapping[str, Read | Compute] = field(default_factory=dict)
    variation: Variation | None = None
    mask: Value | None = None

    @property
    def width(self) -> int:
        return 1 if self.lanes == "none" else self.storage.width

    def for_term(self, term: Term, symbol: str | None = None, partner: str = "") -> Site:
        """`symbol` is the one that the lanes run along, if they do, and `partner` another that keeps in step."""
        name = self.block.grid.run if self.lanes == "run" else symbol
        inputs = self.storage.differing if self.lanes == "rows" else ()
        return replace(self, defined=term.defined, variation=Variation(term, name, inputs, partner))

    def binding(self, names: Names) -> Site:
        return replace(self, names={**self.names, **names})

    def slope(self, value: Affine) -> int | None:
        return self.variation.slope(value) if self.variation else 0

    def scalar(self, value: Affine, lane: int = 0) -> Value:
        shift = lane * self.variation.step(value) if self.variation else 0
        return evaluate(self.storage.builder, value + shift, lambda name: self.named(name, lane))

    def vector(self, value: Affine) -> Value:
        """Or a scalar, if it is the same in every lane."""
        if self.slope(value) == 0:
            return self.scalar(value)
        if self.lanes == "run" and self.variation and (reads := self._consecutive_reads(value)) is not None:
            return evaluate(self.storage.builder, value, lambda name: reads.get(name) or self.named(name, 0))
        return self._gather(lambda lane: self.scalar(value, lane))

    def _consecutive_reads(self, value: Affine) -> dict[str, Value] | None:
        found = {}
        for name in value.names:
            if self.slope(Affine.of(name)) != 0:
                if not isinstance(read := self.defined.get(name), Read) or self.slope(read.at) != 1:
                    return None
                column = self.storage.tables.column(read, 0, self.names[length(read.input)] + 1)
                found[name] = column.load(self.scalar(read.at), self.width).to("int")
        return found

    def named(self, name: str, lane: int = 0) -> Value:
        if (item := self.defined.get(name)) is None:
            return self.names[name]
        if isinstance(item, Read):
            column = self.storage.tables.column(item, lane, self.names[length(item.input)] + 1)
            return column.load(self.scalar(item.at, lane)).to("int")
        left, right = self.scalar(item.left, lane), self.scalar(item.right, lane)
        if item.operator == "*":
            return left * right
        return left // right if item.operator == "div" else left - left // right * right

    def _gather(self, scalar: Callable[[int], Value]) -> Value:
        return self.storage.builder.vector([scalar(lane) for lane in range(self.width)])

    def weight(self, entry: Entry) -> Value:
        if (chart := self.storage.charts.get(entry.tensor)) is not None:
            return self._from_chart(chart, chart.mantissas, entry)
        if entry.tensor in self.storage.tables.variant.ones:
            return self.storage.builder.const(1.0)
        return self._from_table(entry)

    def prefetch(self, entry: Entry) -> None:
        chart = self.storage.charts[entry.tensor]
        names = {name: self.scalar(value) for name, value in chart.block.grid.coordinates(entry.positions).items()}
        index = chart.index(chart.mantissas, {**self.storage.lengths, **names}, self.storage.builder.const(0))
        chart.memory(chart.mantissas).prefetch(index)

    def exponent(self, entry: Entry) -> Value | None:
        """None for an operand that has no exponent."""
        if not self.storage.is_scaled(entry.tensor):
            return None
        chart = self.storage.charts[entry.tensor]
        return self._from_chart(
            chart, chart.exponents, entry if chart.block.scaling == "entry" else entry._replace(indices=())
        )

    def indices(self, entry: Entry, shape: Sequence[Value | int], lane: int) -> list[Value]:
        """Kept in range in the lanes that only pad a vector, or in which a test has failed."""
        indices = []
        plan, reads = self.storage.tables.plan, [each for each in self.defined.values() if isinstance(each, Read)]
        # A symbol is in range unless its node is of another variant. An Int is in range only if it has been tested.
        has_variants = any(read.column == VARIANT for read in reads)
        kinds = plan.tensors[entry.tensor].sizes if entry.tensor >= 0 else shape
        for index, size, kind in zip(entry.indices, shape, kinds):
            may_stray = has_variants or kind in plan.interface.extents
            value = self.scalar(index, lane)
            is_untested = self.mask is not None and may_stray and any(name in self.defined for name in index.names)
            if is_untested or (self.lanes == "symbols" and (lane or value.constant) and self.slope(index)):
                value = value.max(0).min(size - 1)
            indices.append(value)
        return indices

    def _from_chart(self, chart: Chart, plane: Plane, entry: Entry) -> Value:
        builder, shape = self.storage.builder, chart.shape[: len(entry.indices)]
        coordinates = chart.block.grid.coordinates(entry.positions)
        if plane.is_per_level:
            coordinates = {LEVEL: coordinates[LEVEL]}

        def flat(lane: int) -> Value:
            return flat_index(builder, self.indices(entry, chart.block.shape, lane), shape)

        def index(lane: int) -> Value:
            names = {name: self.scalar(value, lane) for name, value in coordinates.items()}
            return chart.index(plane, {**self.storage.lengths, **names}, flat(lane))

        if chart.block.is_transient:
            return chart.current[plane, int(flat(0).constant or 0)]
        lag, memory = Affine.of(LEVEL) - coordinates[LEVEL], chart.memory(plane)
        in_cell = [*map(self.slope, entry.indices)]
        is_fixed = all(slope == 0 for slope in in_cell)
        is_current = chart.block.sweep is self.block.sweep and not lag.terms
        if is_current and is_fixed and (variable := chart.recent.get((plane, lag.constant, flat(0).constant))):  # type: ignore[arg-type]
            return variable.get()
        slopes = [*map(self.slope, coordinates.values())]
        if is_fixed and all(slope == 0 for slope in slopes):
            return self.storage.load(memory, index(0), chart.unit)
        if self.lanes == "run" and is_fixed and len(slopes) > 1 and slopes[-1] in (1, -1) and not any(slopes[:-1]):
            return (
                memory.load(index(0), self.width)
                if slopes[-1] == 1
                else memory.load(index(self.width - 1), self.width).reversed()
            )
        if self.lanes == "symbols" and chart.block.lanes == "symbols" and in_cell == [*[0] * (len(shape) - 1), 1]:
            start = self.scalar(entry.indices[-1]).constant
            if start is None or 0 <= start <= min(shape[-1] - self.width, chart.block.shape[-1] - 1):
                return memory.load(index(0), self.width)
        return self._gather(lambda lane: memory.load(index(lane) + lane % chart.unit))

    def _from_table(self, entry: Entry) -> Value:
        tables, shape = self.storage.tables, self.storage.tables.shape(entry.tensor)
        slopes, plain = [*map(self.slope, entry.indices)], tables.packing(entry.tensor)
        moving, is_bound = self._moving(entry), tables.row_table_of(entry.tensor) is None

        def load(packing: Packing, lane: int, lanes: int, offset: int = 0) -> Value:
            memory, index = tables.address(packing, self.indices(entry, shape, lane))
            return memory.load(index + offset, lanes)

        if not moving:
            return self.storage.load(*tables.address(plain, self.indices(entry, shape, 0)), plain.lanes)
        if self.variation and self.variation.partner:
            zero = self.storage.builder.const(0.0)
            return self._gather(lambda lane: load(plain, lane, 1) if self.is_inside(entry, lane) else zero)
        if len(moving) == 1 and (slope := slopes[moving[0]]) in (1, -1):
            if self.lanes == "symbols":
                return load(tables.packing(entry.tensor, moving[0], self.width), 0, self.width)
            packing = tables.packing(entry.tensor, moving[0])
            if is_bound:
                return load(packing._replace(is_reversed=slope == -1), 0, self.width)
            # Transposing a row table pays only if its entries are read again at later levels.
            is_reread = bool(self.block.grid.level.terms) and len(self.block.grid.positions) > 1
            if moving[0] == len(shape) - 1 or is_reread:
                first = load(packing, 0 if slope == 1 else self.width - 1, self.width)
                return first if slope == 1 else first.reversed()
        if (place := self.by_position(entry)) is not None:
            return place[0].load(place[1], self.width)
        if (offsets := self.offsets(entry)) is not None:
            memory, start = tables.address(plain, self.indices(self.at_zero(entry), shape, 0))
            return self._gather(lambda lane: memory.load(start + offsets[lane]))
        if is_bound and self.lanes == "rows" and (found := self._from_rows(entry)) is not None:
            return found
        # A lane that keeps its symbol from level to level then keeps its line of the cache too.
        if is_bound and self.lanes == "run" and (steady := [axis for axis in moving if slopes[axis]]):
            plain = tables.packing(entry.tensor, steady[-1])
        return self._gather(lambda lane: load(plain, lane, 1, lane % plain.lanes))

    def _from_rows(self, entry: Entry) -> Value | None:
        """If the cell wants a vector's worth of entries along some axis, each lane loads those at once."""
        tables, shape, width = self.storage.tables, self.storage.tables.shape(entry.tensor), self.width
        head = {index for term in self.block.terms for index in term.head if index.terms}
        for axis, index in enumerate(entry.indices):
            is_wanted = index in head and (shape[axis].constant or 0) >= width and self.slope(index) == 0
            if is_wanted and (at := self.scalar(index).constant) is not None:
                first = [*entry.indices[:axis], Affine((), int(at) // width * width), *entry.indices[axis + 1 :]]
                packing, row = tables.packing(entry.tensor, axis, width), entry._replace(indices=tuple(first))
                places = [tables.address(packing, self.indices(row, shape, lane)) for lane in range(width)]
                return self.storage.builder.vector([each.load(k, width).lane(int(at) % width) for each, k in places])
        return None

    def is_inside(self, entry: Entry, lane: int) -> bool:
        """Whether a lane's symbols are within a table. A diagonal may leave it."""
        pairs = zip(entry.indices, self.storage.tables.shape(entry.tensor))
        known = [(self.scalar(index, lane).constant, size.constant) for index, size in pairs if self.slope(index)]
        return all(index is None or size is None or 0 <= index < size for index, size in known)

    def _moving(self, entry: Entry) -> tuple[int, ...]:
        return tuple(axis for axis, index in enumerate(entry.indices) if self.slope(index) != 0)

    def at_zero(self, entry: Entry) -> Entry:
        """With 0 for each index that differs between the lanes."""
        moving = self._moving(entry)
        return entry._replace(indices=tuple(Affine() if k in moving else each for k, each in enumerate(entry.indices)))

    def _reads(self, entry: Entry) -> dict[int, Read]:
        """By axis, if all that varies in a bound table's entry is symbols of the inputs, which later levels read again.

        The lanes must read consecutive positions, or else the same one of different calls.
        """
        if self.storage.tables.row_table_of(entry.tensor) is not None:
            return {}
        found = {}
        for axis in self._moving(entry) if self.block.grid.loops and self.block.grid.level.terms else ():
            read = self.defined.get(entry.indices[axis].names[0])
            if not isinstance(read, Read) or entry.indices[axis] != Affine.of(read.name):
                return {}
            if self.slope(read.at) not in ((0,) if self.lanes == "rows" else (1, -1)):
                return {}
            found[axis] = read
        return found

    def _position(self, read: Read) -> Value:
        """Of the first lane, in an array that is reversed if the lanes go backwards."""
        return self.scalar(Affine.of(length(read.input)) - read.at if self.slope(read.at) == -1 else read.at)

    def offsets(self, entry: Entry) -> list[Value] | None:
        """How far each lane's entry is from `at_zero`, if several symbols of the inputs decide that."""
        tables, reads = self.storage.tables, self._reads(entry)
        shape = [int(size.constant or 0) for size in tables.shape(entry.tensor)]
        if len(reads) < 2 or math.prod(shape) > 1 << 16:
            return None
        words = [self.storage.builder.const(0)] * -(-self.width // 4)
        for axis, read in reads.items():
            memory = tables.offsets(read, shape[axis], math.prod(shape[axis + 1 :]), self.slope(read.at) == -1)
            start = self._position(read) * tables.unit
            words = [word + memory.load(start + 4 * k, 4).packed() for k, word in enumerate(words)]
        return [words[lane // 4] >> 16 * (lane % 4) & 0xFFFF for lane in range(self.width)]

    def by_position(self, entry: Entry) -> tuple[Memory, Value] | None:
        """Where the lanes' entries lie side by side, if one symbol of an input decides them."""
        tables, reads = self.storage.tables, self._reads(entry)
        shape = [
            1 if axis in reads else int(size.constant or 0) for axis, size in enumerate(tables.shape(entry.tensor))
        ]
        if len({*reads.values()}) != 1 or math.prod(shape) > MOST_LOOKED_UP:
            return None
        read = next(iter(reads.values()))
        flat = flat_index(self.storage.builder, self.indices(self.at_zero(entry), shape, 0), shape)
        memory = tables.by_position(entry.tensor, read, tuple(reads), self.slope(read.at) == -1)
        if self.lanes == "rows":
            return memory, (self._position(read) * math.prod(shape) + flat) * self.width
        return memory, flat * (self.names[length(read.input)] + 1) + self._position(read)
