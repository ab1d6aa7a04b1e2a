"""The register tiles of `perplc_runtime.native.shapes`, as LLVM over vector types.

A kernel keeps its part of the head in registers while it goes through every term and the whole depth. Then it adds
`scale * row.scale` times that to memory. The last vector is masked, so nothing outside an operand is touched. Each
entry sees the same operations in the same order whatever the tile's height.
"""

from __future__ import annotations

import ctypes
import functools
from typing import Any

from llvmlite import ir

from perplc.codegen.dialect import DOUBLE, I8, I32, I64, field_address, item_address
from perplc.codegen.primitives import Values, call_intrinsic, repeat
from perplc_ir.plan import Semiring
from perplc_runtime.native.code import Target
from perplc_runtime.native.records import Record, Row, Term, Tile
from perplc_runtime.native.shapes import Shape, tile_heights

POINTER = I8.as_pointer()


def inner_module(target: Target, semiring: Semiring) -> str:
    """Defines `add_product` of `primitives`."""
    module = ir.Module("semiring")
    function = ir.Function(module, ir.FunctionType(DOUBLE, [DOUBLE] * 3), "perplc_add_product")
    function.attributes.add("alwaysinline")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(_Vectors(builder, 1, semiring).add_product(*function.args))
    return str(module)


def tile_module(target: Target, semiring: Semiring) -> tuple[str, list[str]]:
    """The module and its symbols. It needs no optimizing."""
    module = ir.Module("tiles")
    kind = ir.FunctionType(ir.VoidType(), [POINTER] * 3 + [I64] + [POINTER] * 3 + [DOUBLE])
    symbols = []
    for shape, tallest in tile_heights(target).items():
        for height in range(1, tallest + 1):
            symbols.append(shape.symbol(height))
            builder = ir.IRBuilder(ir.Function(module, kind, symbols[-1]).append_basic_block())
            _define_tile(_Vectors(builder, shape.lanes, semiring), shape, height)
    return str(module), symbols


class _Vectors:
    """Instructions on vectors of doubles. With one lane they are plain doubles."""

    def __init__(self, builder: Any, lanes: int, semiring: Semiring) -> None:
        self.builder, self.lanes, self.semiring = builder, lanes, semiring
        self.kind = ir.VectorType(DOUBLE, lanes) if lanes > 1 else DOUBLE
        self.zero = ir.Constant(self.kind, None)

    def splat(self, value: Any) -> Any:
        if self.lanes == 1:
            return value
        first = self.builder.insert_element(ir.Constant(ir.VectorType(value.type, self.lanes), None), value, I32(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(I32, self.lanes), None))

    def mask(self, count: Any) -> Any:
        if self.lanes == 1:
            return None
        numbers = ir.Constant(ir.VectorType(I64, self.lanes), list(range(self.lanes)))
        return self.builder.icmp_signed("<", numbers, self.splat(count))

    def _address(self, base: Any, vector: int) -> Any:
        return item_address(self.builder, base, I64(vector), self.kind)

    def load(self, base: Any, vector: int, mask: Any = None) -> Any:
        address = self._address(base, vector)
        if mask is None:
            return self.builder.load(address, align=8)
        name = f"llvm.masked.load.v{self.lanes}f64.p0"
        return call_intrinsic(self.builder, name, self.kind, address, I32(8), mask, self.zero)

    def store(self, value: Any, base: Any, vector: int, mask: Any = None) -> None:
        address = self._address(base, vector)
        if mask is None:
            self.builder.store(value, address, align=8)
        else:
            name = f"llvm.masked.store.v{self.lanes}f64.p0"
            call_intrinsic(self.builder, name, ir.VoidType(), value, address, I32(8), mask)

    def add(self, a: Any, b: Any) -> Any:
        if self.semiring == "sum":
            return self.builder.fadd(a, b)
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def add_product(self, total: Any, a: Any, b: Any) -> Any:
        if self.semiring == "sum":
            suffix = f"v{self.lanes}f64" if self.lanes > 1 else "f64"
            return call_intrinsic(self.builder, f"llvm.fmuladd.{suffix}", self.kind, a, b, total)
        return self.add(total, self.builder.fmul(a, b))

    def total(self, value: Any) -> Any:
        while (count := value.type.count) > 1:
            halves = [
                ir.Constant(ir.VectorType(I32, count // 2), list(range(start, start + count // 2)))
                for start in (0, count // 2)
            ]
            value = self.add(*(self.builder.shuffle_vector(value, value, half) for half in halves))
        return self.builder.extract_element(value, I32(0))


def _field(builder: Any, address: Any, kind: type[Record], name: str, llvm_type: Any = I64) -> Any:
    return builder.load(field_address(builder, address, kind, name, llvm_type))


def _skip(builder: Any, address: Any, kind: type[Record], number: int) -> Any:
    return builder.gep(address, [I64(number * ctypes.sizeof(kind))])


def _move(builder: Any, address: Any, offset: Any) -> Any:
    return builder.bitcast(item_address(builder, address, offset, DOUBLE), POINTER)


class _Depth:
    """The loop over a tile's depth."""

    def __init__(self, vectors: _Vectors, shape: Shape, tile: Any) -> None:
        self.vectors, self.shape = vectors, shape
        self.count, self.a_step, self.b_step, tail = (
            _field(vectors.builder, tile, Tile, name) for name in ("depth", "a_step", "b_step", "tail")
        )
        self.masks = [None] * (shape.vectors - 1) + [vectors.mask(tail)]

    def add(self, totals: Values, a_rows: Values, a_at: Any, b: Any) -> Values:
        vectors, builder = self.vectors, self.vectors.builder

        def multiply(carried: Values) -> Values:
            a_at, b, *totals = carried
            b_vectors = [vectors.load(b, number, mask) for number, mask in enumerate(self.masks)]
            products: Values = []
            for a_row in a_rows:
                a = _move(builder, a_row, a_at)
                if self.shape.family == "outer":
                    a_vectors = [vectors.splat(builder.load(builder.bitcast(a, DOUBLE.as_pointer())))] * len(b_vectors)
                else:
                    a_vectors = [vectors.load(a, number, mask) for number, mask in enumerate(self.masks)]
                products += zip(a_vectors, b_vectors)
            totals = [vectors.add_product(total, *product) for total, product in zip(totals, products)]
            return [builder.add(a_at, self.a_step), _move(builder, b, self.b_step), *totals]

        return repeat(builder, self.count, [a_at, b, *totals], multiply)[2:]


def _define_tile(vectors: _Vectors, shape: Shape, height: int) -> None:
    builder = vectors.builder
    tile, rows, terms, count, a_base, b_base, head_base, scale = builder.function.args
    field, skip, move = (functools.partial(function, builder) for function in (_field, _skip, _move))
    depth = _Depth(vectors, shape, tile)
    masks = depth.masks
    a_rows = [move(a_base, field(skip(rows, Row, row), Row, "a")) for row in range(height)]

    def add_term(carried: Values) -> Values:
        term, *totals = carried
        b = move(b_base, field(term, Term, "b"))
        return [skip(term, Term, 1), *depth.add(totals, a_rows, field(term, Term, "a"), b)]

    totals = repeat(builder, count, [terms] + [vectors.zero] * (height * shape.vectors), add_term)[1:]
    targets = []
    for number in range(height):
        row = skip(rows, Row, number)
        factor = builder.fmul(scale, field(row, Row, "scale", DOUBLE))
        mine = totals[number * shape.vectors : (number + 1) * shape.vectors]
        targets.append((move(head_base, field(row, Row, "head")), factor, mine))
    if shape.family == "dot":
        scalars = _Vectors(builder, 1, vectors.semiring)
        _add_to_head(scalars, [(head, factor, [vectors.total(mine[0])]) for head, factor, mine in targets], [None])
    elif shape.lanes == 1:
        _add_to_head(vectors, targets, [None] * shape.vectors)
    else:
        # A load soon after a masked store has to wait for it, and some CPUs are slow at the store itself.
        with builder.if_else(builder.icmp_signed("!=", field(tile, Tile, "whole"), I64(0))) as (whole, part):
            with whole:
                _add_to_head(vectors, targets, [None] * shape.vectors)
            with part:
                _add_to_head(vectors, targets, masks)
    builder.ret_void()


def _add_to_head(vectors: _Vectors, targets: list[tuple[Any, Any, Values]], masks: Values) -> None:
    """All loads come first, since one that overlaps a masked store would wait for it."""
    sums = []
    for head, factor, totals in targets:
        factors = vectors.splat(factor)
        for number, (total, mask) in enumerate(zip(totals, masks)):
            sums.append((vectors.add_product(vectors.load(head, number, mask), total, factors), head, number, mask))
    for stored in sums:
        vectors.store(*stored)
