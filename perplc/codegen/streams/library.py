"""Make routines of the functions in `perplc_runtime.streams`, with native code in place of their primitives."""

# mypy: disable-error-code="empty-body"
from __future__ import annotations

import functools
import types
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from perplc.codegen import objects
from perplc.codegen.dialect import (
    DOUBLE,
    I8,
    I32,
    I64,
    Routine,
    _tag,
    foreign,
    inlined,
    item_address,
    primitive,
    routine,
)
from perplc.codegen.modules import Module
from perplc.codegen.primitives import (
    bits,
    call_intrinsic,
    floats_at,
    from_bits,
    greatest,
    ints_at,
    least,
    lowest_bit,
    multiply_add,
    repeat,
    split_mix,
)
from perplc_runtime.native.code import Target
from perplc_runtime.native.records import Address, Floats, Pointer
from perplc_runtime.streams.machines import ENTRY_POINTS, symbol_of
from perplc_runtime.streams.records import NEEDS_MEMORY, QUANTUM, SLACK, WAIT, Column, Engine

INLINED = {"add", "add_run", "add_row", "take", "reset", "gap_of", "set_bits", "ones_from"}
INLINED |= {"is_predicted", "rank_of", "alike_from", "schedule", "complete"}
HEADER_WORDS = len(Column.__annotations__)
BIAS, FRACTION_BITS = 1023, 52
LANES = 4
VECTOR = ir.VectorType(DOUBLE, LANES)


def library(target: Target) -> Module:
    made: dict[Any, Routine] = {}

    def as_routine(function: Callable[..., Any]) -> Any:
        if function.__name__ in PRIMITIVES:
            return PRIMITIVES[function.__name__]
        if function not in made:
            scope = dict(function.__globals__)
            for name in function.__code__.co_names:
                if isinstance(scope.get(name), types.FunctionType):
                    scope[name] = as_routine(scope[name])
            scope |= {"min": least, "max": greatest}
            copy = types.FunctionType(function.__code__, scope, function.__name__)
            copy.__annotations__ = function.__annotations__
            made[function] = Routine(copy, inline=function.__name__ in INLINED)
        return made[function]

    symbols, text = [*map(symbol_of, ENTRY_POINTS)], objects.lower_routines([*map(as_routine, ENTRY_POINTS)])
    return Module(objects.optimize([text], symbols, target, vectorize=True), symbols)


def _pointer(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, I8.as_pointer())


def _vector_at(builder: Any, array: Any, place: Any, kind: Any) -> Any:
    return builder.bitcast(item_address(builder, array, place, DOUBLE), kind.as_pointer())


def _splat(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(kind(ir.Undefined), value, I64(0))
    return builder.shuffle_vector(first, first, ir.VectorType(I32, kind.count)([0] * kind.count))


def _add_vector(builder: Any, plain: Any, first: Any, values: Any, offset: Any, factor: Any) -> None:
    into, source = _vector_at(builder, plain, first, VECTOR), _vector_at(builder, values, offset, VECTOR)
    terms = _splat(builder, factor, VECTOR), builder.load(source, align=8), builder.load(into, align=8)
    total = call_intrinsic(builder, f"llvm.fmuladd.v{LANES}f64", VECTOR, *terms)
    _tag(builder, builder.store(total, into, align=8), "float64")


def _add_tile(width: int, builder: Any, plain: Any, first: Any, left: Any, values: Any, *place: Any) -> None:
    """`add_matrix` for the next `width` columns, or the `left` that remain, with the sums in registers."""
    (offset, pitch, vector, source, rows), kind = place, ir.VectorType(DOUBLE, width)

    def next_row(carried: list[Any]) -> list[Any]:
        total, at, row = carried
        factor = _tag(builder, builder.load(item_address(builder, vector, row, DOUBLE)), "float64")
        terms = _splat(builder, factor, kind), builder.load(_vector_at(builder, values, at, kind), align=8), total
        total = call_intrinsic(builder, f"llvm.fmuladd.v{width}f64", kind, *terms)
        return [total, builder.add(at, pitch), builder.add(row, I64(1))]

    total, *_ = repeat(builder, rows, [kind(None), offset, source], next_row)
    lanes = ir.VectorType(I64, width)
    is_wanted = builder.icmp_signed("<", lanes(list(range(width))), _splat(builder, left, lanes))
    into = _vector_at(builder, plain, first, kind)
    total = builder.fadd(builder.load(into, align=8), builder.select(is_wanted, total, kind(None)))
    _tag(builder, builder.store(total, into, align=8), "float64")


@primitive(lambda builder, word: builder.xor(builder.ctlz(word, ir.IntType(1)(1)), I64(63)))
def highest_bit(word: int) -> int: ...


@primitive(lambda builder, word: builder.ctpop(word))
def count_bits(word: int) -> int: ...


@primitive(lambda builder, count: builder.lshr(I64(-1), builder.sub(I64(64), count)))
def low_bits(count: int) -> int: ...


@primitive(lambda builder, number: call_intrinsic(builder, "llvm.log.f64", DOUBLE, number))
def logarithm(number: float) -> float: ...


@primitive(lambda builder, column: builder.ptrtoint(column, I64))
def identity(column: Column) -> int: ...


@primitive(_pointer)
def column_at(address: int) -> Column: ...


@primitive(_pointer)
def columns_at(address: int) -> Pointer[Address[Column]]: ...


@primitive(_add_vector)
def add_vector(plain: Floats, first: int, values: Floats, offset: int, factor: float) -> None: ...


@primitive(functools.partial(_add_tile, SLACK))
def add_wide_tile(
    plain: Floats,
    first: int,
    left: int,
    values: Floats,
    offset: int,
    pitch: int,
    vector: Floats,
    source: int,
    rows: int,
) -> None: ...


@primitive(functools.partial(_add_tile, 2 * LANES))
def add_tile(
    plain: Floats,
    first: int,
    left: int,
    values: Floats,
    offset: int,
    pitch: int,
    vector: Floats,
    source: int,
    rows: int,
) -> None: ...


@primitive(lambda builder, total, term: builder.fadd(total, term, flags=["reassoc", "nsz"]))
def in_any_order(total: float, term: float) -> float: ...


@foreign
def malloc(size: int) -> int: ...


@foreign
def free(address: int) -> None: ...


@inlined
def add_multiple(plain: Floats, first: int, count: int, values: Floats, offset: int, factor: float) -> None:
    """The runs are short, so the checks for overlap that LLVM would add cost as much as the work."""
    done = 0
    while done + LANES <= count:
        add_vector(plain, first + done, values, offset + done, factor)
        done += LANES
    while done < count:
        plain[first + done] = multiply_add(factor, values[offset + done], plain[first + done])
        done += 1


@routine
def add_matrix(
    plain: Floats, first: int, count: int, values: Floats, offset: int, pitch: int, vector: Floats, at: int, rows: int
) -> None:
    done = 0
    while count - done > SLACK // 2:
        add_wide_tile(plain, first + done, count - done, values, offset + done, pitch, vector, at, rows)
        done += SLACK
    while done < count:
        add_tile(plain, first + done, count - done, values, offset + done, pitch, vector, at, rows)
        done += 2 * LANES


@inlined
def dot(a: Floats, a_offset: int, b: Floats, b_offset: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total = in_any_order(total, a[a_offset + k] * b[b_offset + k])
    return total


@inlined
def scale(quanta: int) -> float:
    return from_bits((BIAS + QUANTUM * quanta) << FRACTION_BITS)


@inlined
def quanta_of(mantissa: float) -> int:
    return ((bits(mantissa) >> FRACTION_BITS) - BIAS + 1 + QUANTUM // 2) // QUANTUM


@routine
def new_column(engine: Engine, predicted: int) -> Column:
    words, segments, items = engine.words, engine.segments, engine.waiting_count
    size = 8 * (HEADER_WORDS + 2 * words + 2 * predicted + 3 * segments + 1 + (WAIT + 1) * items)
    address = malloc(size) if size <= engine.memory else 0
    column = column_at(address)
    if address == 0:
        engine.status = NEEDS_MEMORY
        return column
    engine.memory -= size
    column.size = size
    address += 8 * HEADER_WORDS
    column.predicted, column.ranks = ints_at(address), ints_at(address + 8 * words)
    address += 16 * words
    column.origins, column.bounds = columns_at(address), ints_at(address + 8 * segments)
    column.lasts = ints_at(address + 16 * segments + 8)
    address += 24 * segments + 8
    column.factors, column.waiting = floats_at(address), ints_at(address + 8 * items)
    address += 8 * (WAIT + 1) * items
    column.mantissas, column.exponents = floats_at(address), ints_at(address + 8 * predicted)
    return column


@inlined
def free_column(engine: Engine, column: Column) -> None:
    engine.memory += column.size
    free(identity(column))


PRIMITIVES: dict[str, Any] = {
    "lowest_bit": lowest_bit,
    "highest_bit": highest_bit,
    "count_bits": count_bits,
    "low_bits": low_bits,
    "mixed": split_mix,
    "scale": scale,
    "quanta_of": quanta_of,
    "logarithm": logarithm,
    "identity": identity,
    "add_multiple": add_multiple,
    "add_matrix": add_matrix,
    "dot": dot,
    "new_column": new_column,
    "free_column": free_column,
}
