"""The single instructions, and the C functions, that routines may call."""

# mypy: disable-error-code="empty-body"
from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from perplc.codegen.dialect import DOUBLE, I8, I32, I64, foreign, item_address, primitive
from perplc_runtime.native.records import Columns, Floats, Int32, Int32s, Ints, Worker
from perplc_runtime.native.walk_records import SPLIT_MIX_ROUNDS, SPLIT_MIX_STEP, Walk

BLOCK = ir.VectorType(I64, 8)
Values = list[Any]


def call_intrinsic(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments)


def repeat(builder: Any, count: Any, values: Values, body: Callable[[Values], Values]) -> Values:
    """A loop that passes `values` through `body` `count` times, which is at least once."""
    before, inside = builder.block, builder.append_basic_block()
    builder.branch(inside)
    builder.position_at_end(inside)
    left, *carried = phis = [builder.phi(value.type) for value in (count, *values)]
    updated = [*body(carried)]
    updated.insert(0, builder.sub(left, I64(1)))
    for phi, first, later in zip(phis, (count, *values), updated):
        phi.add_incoming(first, before)
        phi.add_incoming(later, builder.block)
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("!=", updated[0], I64(0)), inside, after)
    builder.position_at_end(after)
    return updated[1:]


def _pointer(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, I8.as_pointer())


def _word(builder: Any, words: Any) -> Any:
    return item_address(builder, words, I64(0), I64)


def _nonzero_bits(builder: Any, weights: Any) -> Any:
    lanes = builder.load(builder.bitcast(weights, BLOCK.as_pointer()), align=8)
    return builder.zext(builder.bitcast(builder.icmp_signed("!=", lanes, ir.Constant(BLOCK, None)), I8), I64)


def _clear_block(builder: Any, weights: Any) -> None:
    builder.store(ir.Constant(BLOCK, None), builder.bitcast(weights, BLOCK.as_pointer()), align=8)


def _split_mix(builder: Any, seed: Any, count: Any) -> Any:
    state = builder.add(seed, builder.mul(count, I64(SPLIT_MIX_STEP)))
    for shift, multiplier in SPLIT_MIX_ROUNDS:
        state = builder.mul(builder.xor(state, builder.lshr(state, I64(shift))), I64(multiplier))
    return builder.lshr(state, I64(11))


def _peak(builder: Any, weights: Any, blocks: Any) -> Any:
    def next_block(carried: list[Any]) -> list[Any]:
        at, best = carried
        lanes = builder.load(at, align=8)
        return [builder.gep(at, [I64(1)]), call_intrinsic(builder, "llvm.smax.v8i64", BLOCK, best, lanes)]

    _, best = repeat(
        builder, blocks, [builder.bitcast(weights, BLOCK.as_pointer()), ir.Constant(BLOCK, None)], next_block
    )
    return call_intrinsic(builder, "llvm.vector.reduce.smax.v8i64", I64, best)


@primitive(lambda builder, a, b: call_intrinsic(builder, "llvm.smin.i64", I64, a, b))
def least(a: int, b: int) -> int: ...


@primitive(lambda builder, a, b: call_intrinsic(builder, "llvm.smax.i64", I64, a, b))
def greatest(a: int, b: int) -> int: ...


@primitive(lambda builder, a, b: call_intrinsic(builder, "llvm.umin.i64", I64, a, b))
def least_unsigned(a: int, b: int) -> int: ...


@primitive(lambda builder, value: builder.bitcast(value, I64))
def bits(value: float) -> int:
    """Doubles that are not negative are in the order of their bits."""


@primitive(lambda builder, value: builder.bitcast(value, DOUBLE))
def from_bits(value: int) -> float: ...


@primitive(lambda builder, value: builder.fptosi(value, I64))
def truncate(value: float) -> int: ...


@primitive(lambda builder, *values: call_intrinsic(builder, "llvm.fma.f64", DOUBLE, *values))
def fused(a: float, b: float, c: float) -> float:
    """`a * b + c`, rounded once."""


@primitive(lambda builder, *values: call_intrinsic(builder, "llvm.fmuladd.f64", DOUBLE, *values))
def multiply_add(a: float, b: float, c: float) -> float:
    """`a * b + c`, however that is quickest."""


@primitive(lambda builder, word: builder.fpext(builder.bitcast(builder.trunc(word, I32), ir.FloatType()), DOUBLE))
def from_single_bits(word: int) -> float: ...


@primitive(lambda builder, value: builder.sext(builder.bitcast(builder.fptrunc(value, ir.FloatType()), I32), I64))
def single_bits(value: float) -> int:
    """The bits of the nearest float32."""


@primitive(_split_mix)
def split_mix(seed: int, count: int) -> int:
    """The top 53 bits of number `count`, from 1, of the generator SplitMix64."""


@primitive(_nonzero_bits)
def nonzero_bits(weights: Floats) -> int:
    """One bit for each of the next eight weights."""


@primitive(_clear_block)
def clear_block(weights: Floats) -> None:
    """Eight weights."""


@primitive(_peak)
def peak_bits(weights: Floats, blocks: int) -> int:
    """The bits of the largest weight in one or more blocks of eight."""


@primitive(lambda builder, value: builder.cttz(value, ir.IntType(1)(1)))
def lowest_bit(value: int) -> int: ...


@primitive(lambda builder, at: call_intrinsic(builder, "llvm.prefetch.p0", ir.VoidType(), at, I32(0), I32(3), I32(1)))
def prefetch(weights: Floats) -> None:
    """Any address will do, valid or not."""


@primitive(_pointer)
def floats_at(address: int) -> Floats: ...


@primitive(_pointer)
def ints_at(address: int) -> Ints: ...


@primitive(_pointer)
def int32s_at(address: int) -> Int32s: ...


@primitive(_pointer)
def walk_at(address: int) -> Walk: ...


@primitive(lambda builder, column: builder.ptrtoint(column, I64))
def address(column: Int32s) -> int: ...


@primitive(lambda builder, words: words)
def as_columns(words: Ints) -> Columns: ...


@primitive(lambda builder, word, amount: builder.atomic_rmw("add", _word(builder, word), amount, "seq_cst"))
def atomic_add(word: Ints, amount: int) -> int:
    """Gives the value from before."""


@primitive(lambda builder, word: builder.load_atomic(_word(builder, word), "acquire", 8))
def atomic_load(word: Ints) -> int: ...


@primitive(lambda builder, word, value: builder.store_atomic(value, _word(builder, word), "release", 8))
def atomic_store(word: Ints, value: int) -> None: ...


@foreign
def perplc_add_product(total: float, a: float, b: float) -> float:
    """`total + a * b` in the semiring. `microkernels` defines it."""


add_product = perplc_add_product


@foreign
def fetestexcept(flags: Int32) -> Int32: ...


@foreign
def feclearexcept(flags: Int32) -> Int32: ...


@foreign
def pthread_create(thread: Ints, attributes: int, start: int, argument: Worker) -> Int32: ...


@foreign
def pthread_self() -> int: ...


@foreign
def pthread_join(thread: int, result: int) -> Int32: ...


@foreign
def sched_yield() -> Int32: ...


@foreign
def usleep(microseconds: Int32) -> Int32: ...


@foreign
def PyEval_SaveThread() -> int: ...


@foreign
def PyEval_RestoreThread(state: int) -> None: ...


@foreign
def PyErr_CheckSignals() -> Int32: ...
