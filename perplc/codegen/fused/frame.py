"""The arguments of the function that computes a group of calls, and how its caller works each one out.

A parameter is declared where it is first used. Every array is a parameter of its own, so LLVM knows that a store to one
chart changes no other chart and no table.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

from perplc.codegen.fused.ir import Builder, Memory, Value
from perplc.codegen.fused.terms import tightest
from perplc_ir.affine import LEVEL, Affine, Bound, Loop, loop_where
from perplc_runtime.fused import protocol

T = TypeVar("T")
Names = Mapping[str, Value]
Ends = tuple[Value, Value]
"""The first and the last of a range."""

FAR = 1 << 60


class Caller:
    """The entry point, at the group of these `calls`. `addresses` and `sizes` are those of the arena's arrays.

    `largest` is the largest weight in any table, and `lost` whether a row table has one that the code cannot take.
    `mask` is the natural logarithm of the largest weight that has been taken for 0.
    `lane` is the call that a function is about to be given, if it takes only one.
    """

    def __init__(
        self, builder: Builder, job: Memory, calls: Sequence[Value], row_size: int, names: Sequence[str]
    ) -> None:
        self.builder, self.calls, self._row_size = builder, calls, row_size
        self._rows = builder.array_at(job.load(protocol.ROWS), "int", is_fixed=True)
        self.lengths = {name: self.field(0, place) for place, name in enumerate(names)}
        self.tables, self.sums = job.load(protocol.TABLES), job.load(protocol.SUMS)
        self.largest, self.lost = builder.variable(job.load(protocol.LARGEST).bits()), builder.variable(False)
        self.mask = builder.variable(job.load(protocol.MASK).bits())
        self.lane = 0
        self.addresses: dict[Hashable, Value] = {}
        self.sizes: dict[Hashable, Value] = {}
        self._made: dict[Hashable, Any] = {}

    def field(self, lane: int, place: int) -> Value:
        """A field of the row of this lane's call."""
        return self._rows.load(self.calls[lane] * self._row_size + place)

    def scale(self, lane: int, place: int) -> Value:
        """The field, or 0 in a lane that only repeats a call to fill up its group."""
        is_repeat = self.calls[lane].equals(self.calls[lane - 1]) if lane else self.builder.const(False)
        return is_repeat.select(0, self.field(lane, place))

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        return cast("T", self._made[key])


class Scratch(NamedTuple):
    """An array in the arena. The caller runs `fill` on it first, and `drain` once the group has succeeded.

    If `elsewhere` gives an address that is not 0, the array is there instead, and neither is run.
    """

    key: Hashable
    size: Callable[[Caller], Value]
    fill: Callable[[Caller, Memory], None] | None = None
    drain: Callable[[Caller, Memory], None] | None = None
    elsewhere: Callable[[Caller], Value] | None = None


class Frame:
    """`arguments` says how to work out each of the builder's parameters.

    `first_cells` has the largest of some lower bounds at a level, where that has been carried over from earlier.
    """

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.arguments: list[Callable[[Caller], Value]] = []
        self.scratch: list[Scratch] = []
        self.first_cells: dict[tuple[tuple[Bound, ...], Value], Value] = {}
        self._declared: dict[Hashable, Any] = {}

    def number(self, key: Hashable, argument: Callable[[Caller], Value]) -> Value:
        if key not in self._declared:
            self.arguments.append(argument)
            self._declared[key] = self.builder.parameter()
        return cast("Value", self._declared[key])

    def field(self, place: int) -> Value:
        """A field that is the same for all the calls of a group."""
        return self.number(place, lambda caller: caller.field(0, place))

    def table(self, offset: int, size: int, is_sum: bool) -> Memory:
        """A part of the packed tables, or of the packed sums. The tables are one parameter, which saves registers."""
        start, count = offset if is_sum else 0, self.builder.const(size)
        if (key := ("table", start, is_sum)) not in self._declared:
            self.arguments.append(lambda caller: caller.sums + 8 * start if is_sum else caller.tables)
            self._declared[key] = self.builder.array_parameter(count, is_fixed=not is_sum)
        if (key, offset) not in self._declared:
            self._declared[key, offset] = self._declared[key].part(offset - start, size)
        return cast("Memory", self._declared[key, offset])

    def array(self, scratch: Scratch, is_fixed: bool = False) -> Memory:
        if scratch.key not in self._declared:
            size = self.number(("size", scratch.key), lambda caller: caller.sizes[scratch.key])
            self.scratch.append(scratch)
            self.arguments.append(lambda caller: caller.addresses[scratch.key])
            self._declared[scratch.key] = self.builder.array_parameter(size, is_fixed)
        return cast("Memory", self._declared[scratch.key])


def evaluate(builder: Builder, expression: Affine, name: Callable[[str], Value]) -> Value:
    """The constant comes last, where it can become the offset of an address."""
    total = builder.const(0)
    for each, coefficient in sorted(
        expression.terms, key=lambda term: (not term[0].startswith("n"), term[0] != "level")
    ):
        total = total - name(each) if coefficient == -1 else total + name(each) * coefficient
    return total + expression.constant


def extreme(builder: Builder, bounds: Iterable[Bound], name: Callable[[str], Value], is_lower: bool) -> Value:
    """The largest of some lower bounds, or the least of some upper ones."""
    first, *others = (evaluate(builder, value, name) // divisor for value, divisor in bounds)
    for other in others:
        first = first.max(other) if is_lower else first.min(other)
    return first


def loop_range(builder: Builder, loop: Loop, name: Callable[[str], Value]) -> tuple[Value, Value]:
    return extreme(builder, loop.lower, name, True), extreme(builder, loop.upper, name, False)


def narrowed(
    builder: Builder,
    variable: str,
    ends: tuple[Value, Value],
    constraints: Iterable[Affine],
    name: Callable[[str], Value],
) -> tuple[Value, Value]:
    """The part of a variable's range in which each constraint is `>= 0`. It is empty if the first end is the larger."""
    (first, last), kept = ends, tightest(constraints)
    loop = loop_where(variable, kept)
    if loop.lower:
        first = first.max(extreme(builder, loop.lower, name, True))
    if loop.upper:
        last = last.min(extreme(builder, loop.upper, name, False))
    for constraint in (each for each in kept if not each.coefficient(variable)):
        last = (evaluate(builder, constraint, name) >= 0).select(last, ends[0] - 1)
    return first, last


def within(value: Value, ends: tuple[Value, Value]) -> Value:
    return (value - ends[0]).below((ends[1] - ends[0] + 1).max(0))


def intersection(ranges: Iterable[Ends]) -> Ends:
    firsts, lasts = zip(*ranges)
    return functools.reduce(Value.max, firsts), functools.reduce(Value.min, lasts)


def applies(names: Names, levels: Ends, constraints: Iterable[Affine]) -> Value:
    """Whether a cell's level is one of these, and each constraint is `>= 0` there."""
    level = names[LEVEL]
    tests = (evaluate(level.builder, each, names.__getitem__) >= 0 for each in constraints)
    return functools.reduce(Value.__and__, tests, within(level, levels))
