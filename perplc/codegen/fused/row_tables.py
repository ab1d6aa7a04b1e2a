"""Copy a call's row tables from the user's memory into the arena, and their derivatives back.

On the way in, each weight is checked, and logarithms become weights. A table that has anything unusual (NaN, a weight
near the end of a double's range) is left to the generic executor, which knows what to make of it. A logarithm that is
too low for a double is taken for a mask: its weight becomes 0, and `ceilings` shows that this is harmless.
"""

from __future__ import annotations

import contextlib
import math
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple

from perplc.codegen.fused import exponents
from perplc.codegen.fused.frame import Caller
from perplc.codegen.fused.ir import Builder, Kind, Memory, Value, balanced
from perplc_runtime.fused.protocol import LARGEST_WEIGHT, SMALLEST_WEIGHT
from perplc_runtime.weights.exponents import LOG_2, LOG_2_REST

SMALLEST_SINGLE, LARGEST_SINGLE = 0x00800000, 0x7F7FFFFF
"""The bits of the least float32 that is not denormal, and of the largest."""
LOWEST_LOG = math.log(SMALLEST_WEIGHT)
EXP_DEGREE = 13
"""Taylor's series to this degree is exact in doubles within half of log 2."""


class Strided(NamedTuple):
    """A table in the user's memory, for each call of a group. Its axes are in the order of the arena's copy."""

    addresses: Sequence[Value]
    strides: Sequence[Sequence[Value]]
    shape: Sequence[Value]
    is_single: bool


def copy_in(caller: Caller, source: Strided, into: Memory, row_length: Value, width: int, is_log: bool) -> None:
    """Each row of the copy is padded with zeros to `row_length`."""
    builder, unit = caller.builder, len(source.addresses)
    seen = {lanes: _Seen(builder, lanes, source.is_single, is_log) for lanes in (1, width)}

    def checked(given: Value) -> Value:
        return seen[given.type.lanes].weights(given)

    def move(index: Value, arrays: Sequence[Memory], lanes: int) -> None:
        given = [each.load(0, lanes) for each in arrays]
        if unit == 1:
            return into.store(index, checked(given[0]))
        for lane in range(lanes):
            into.store((index + lane) * unit, checked(builder.vector([each.lane(lane) for each in given])))
        return None

    def pad(start: Value, end: Value) -> None:
        with builder.loop(start * unit, end * unit - 1) as index:
            into.store(index, 0.0)

    _visit(builder, source, row_length, width, move, pad)
    for each in seen.values():
        caller.mask.set(caller.mask.get().max(each.mask.get().across(Value.max)))
        caller.largest.set(caller.largest.get().max(each.largest.get().across(Value.max)))
        caller.lost.set(caller.lost.get() | each.has_fault())


class _Seen:
    """What the entries so far have been. Their bits are tested, since a processor may take denormals for zeros.

    Read as unsigned ints, the ordinary weights are 0 and one range. `top` is the largest such int, and `bottom` the
    least of one less than each, in which 0 wraps round. Only their upper halves count.
    """

    def __init__(self, builder: Builder, lanes: int, is_single: bool, is_log: bool) -> None:
        self.is_log, self.is_single = is_log, is_single and not is_log
        firsts = (0.0, -math.inf, 0, -1)
        self.largest, self.mask, self.top, self.bottom = (builder.variable(first, lanes) for first in firsts)

    def weights(self, given: Value) -> Value:
        builder, weights = given.builder, given.to("float")
        if self.is_log:
            self.mask.set(self.mask.get().max((weights < LOWEST_LOG).select(weights, -math.inf)))
            weights, fault = _from_logs(weights)
            self.top.set(self.top.get() | fault)
        else:
            bits = given.bits().to("int") << 32 if self.is_single else given.bits()
            self.top.set(builder.binary("upper max", self.top.get(), bits))
            self.bottom.set(builder.binary("upper min", self.bottom.get(), bits - 1))
        self.largest.set(self.largest.get().max(weights))
        return weights

    def has_fault(self) -> Value:
        low, high = (struct.unpack(">II", struct.pack(">d", each))[0] for each in (SMALLEST_WEIGHT, LARGEST_WEIGHT))
        if self.is_single:
            low, high = SMALLEST_SINGLE, LARGEST_SINGLE
        top, bottom = (each.builder.binary("lshr", each.get(), 32) for each in (self.top, self.bottom))
        return ((top >= int(high)) | (bottom < int(low))).any()


def add_out(builder: Builder, source: Memory, row_length: Value, target: Strided, width: int) -> None:
    def move(index: Value, arrays: Sequence[Memory], lanes: int) -> None:
        unit = len(arrays)
        entries = [source.load((index + lane) * unit, unit) for lane in range(lanes)] if unit > 1 else []
        for call, array in enumerate(arrays):
            more = builder.vector([each.lane(call) for each in entries]) if entries else source.load(index, lanes)
            array.store(0, (array.load(0, lanes).to("float") + more).to(array.kind))

    _visit(builder, target, row_length, width, move, lambda start, end: None)


def _visit(
    builder: Builder,
    table: Strided,
    row_length: Value,
    width: int,
    move: Callable[[Value, Sequence[Memory], int], None],
    pad: Callable[[Value, Value], None],
) -> None:
    """Call `move` with an index in the copy, the same entry of each call, and how many entries to take from there."""
    addresses, row, shape = table.addresses, builder.const(0), [builder.const(1), *table.shape][bool(table.shape) :]
    steps, is_padded = [each[-1] if each else builder.const(0) for each in table.strides], row_length is not shape[-1]
    kind: Kind = "float32" if table.is_single else "float"
    size, inner = 4 if table.is_single else 8, [*shape[1:-1], row_length]

    def at(index: Value, strides: Sequence[Value | int]) -> list[Memory]:
        return [builder.array_at(address + index * stride, kind) for address, stride in zip(addresses, strides)]

    if len(shape) > 1 and not is_padded:
        # Short rows that lie end to end are one long row.
        is_whole = balanced(Value.__and__, [each[-2].equals(each[-1] * shape[-1]) for each in table.strides])
        shape[-2:] = is_whole.select(1, shape[-2]), is_whole.select(shape[-2] * shape[-1], shape[-1])
    with contextlib.ExitStack() as loops:
        for depth, (length, inside) in enumerate(zip(shape[:-1], inner)):
            index = loops.enter_context(builder.loop(0, length - 1))
            addresses = [address + index * strides[depth] for address, strides in zip(addresses, table.strides)]
            row = (row + index) * inside
        count, done = shape[-1], builder.variable(0)
        with builder.when(balanced(Value.__and__, [step.equals(size) for step in steps])):
            with builder.loop(0, count - width, width) as index:
                move(row + index, at(index, [size] * len(steps)), width)
            done.set(count // width * width)
        with builder.loop(done.get(), count - 1) as index:
            move(row + index, at(index, steps), 1)
        if is_padded:
            pad(row + count, row + row_length)


def _from_logs(logs: Value) -> tuple[Value, Value]:
    """The weights, and a negative number where one is not ordinary."""
    constant, is_allowed = logs.builder.const, logs <= math.log(LARGEST_WEIGHT)
    is_ordinary = (logs >= LOWEST_LOG) & is_allowed
    logs = is_ordinary.select(logs, 0.0)
    rounded = constant(1.5 * exponents.INTEGER + exponents.BIAS).plus_product(logs, constant(1 / LOG_2))
    power = rounded - (1.5 * exponents.INTEGER + exponents.BIAS)
    # The leading part of log 2 is short enough that its product with the power is exact.
    leading = round(LOG_2 * 2**32) / 2**32
    rest = logs.plus_product(power, constant(-leading)).plus_product(power, constant(leading - LOG_2 - LOG_2_REST))
    square, halves = rest * rest, []
    for top in (EXP_DEGREE - 1, EXP_DEGREE):
        half = constant(1 / math.factorial(top))
        for degree in range(top - 2, -1, -2):
            half = constant(1 / math.factorial(degree)).plus_product(half, square)
        halves.append(half)
    weights = halves[0].plus_product(halves[1], rest) * (rounded.bits() << exponents.FRACTION_BITS).bits()
    return is_ordinary.select(weights, 0.0), is_allowed.select(constant(0), -1)
