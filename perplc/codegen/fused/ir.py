"""The loop IR: typed values in single assignment, mutable variables, and structured control flow.

    function  = parameter... statement...
    statement = Instruction(result, operation, argument...) | For(index, first, last, step, body) | If(test, yes, no)
              | Label(body), to whose end a `jump` in the body goes
    type      = (int | float | bool | a narrower number in memory) with 1 or more lanes

An `int` has 64 bits and a `float` is a double. Where a scalar meets a vector it is broadcast. The builder folds integer
constants, and gives the same value for the same pure operation within a scope. `upper min` and `upper max` take ints as
unsigned, and get only the upper 32 bits right, which every vector unit can do in one step.
"""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

Kind = Literal["int", "float", "bool", "int32", "int16", "float32"]


class Type(NamedTuple):
    kind: Kind
    lanes: int = 1


INT, FLOAT, BOOL = Type("int"), Type("float"), Type("bool")

FOLDED: dict[str, Callable[[Any, Any], Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "and": operator.and_,
    "or": operator.or_,
    "min": min,
    "max": max,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
}
COMPARISONS = ("<", "<=", "==", "!=", "below")
"""`below` compares two ints as unsigned."""


@dataclass(frozen=True, eq=False)
class Value:
    """A `constant` is the same in every lane."""

    builder: Builder
    type: Type
    number: int
    constant: int | float | None = None

    def __add__(self, other: Operand) -> Value:
        return self.builder.binary("add", self, other)

    def __sub__(self, other: Operand) -> Value:
        return self.builder.binary("sub", self, other)

    def __mul__(self, other: Operand) -> Value:
        return self.builder.binary("mul", self, other)

    def __and__(self, other: Operand) -> Value:
        return self.builder.binary("and", self, other)

    def __or__(self, other: Operand) -> Value:
        return self.builder.binary("or", self, other)

    def __xor__(self, other: Operand) -> Value:
        return self.builder.binary("xor", self, other)

    def __lshift__(self, other: int) -> Value:
        return self.builder.binary("shl", self, other)

    def __rshift__(self, other: int) -> Value:
        return self.builder.binary("shr", self, other)

    def __invert__(self) -> Value:
        return self.equals(False)

    def __lt__(self, other: Operand) -> Value:
        return self.builder.binary("<", self, other)

    def __le__(self, other: Operand) -> Value:
        return self.builder.binary("<=", self, other)

    def __gt__(self, other: Operand) -> Value:
        return self.builder.binary("<", other, self)

    def __ge__(self, other: Operand) -> Value:
        return self.builder.binary("<=", other, self)

    def __floordiv__(self, divisor: Operand) -> Value:
        """Rounds down."""
        if isinstance(divisor, int) and divisor & (divisor - 1) == 0:
            return self if divisor == 1 else self >> divisor.bit_length() - 1
        quotient = self.builder.binary("div", self, divisor)
        rest = self - quotient * divisor
        is_over = rest.differs(0) & (rest < 0).differs(self.builder.binary("<", divisor, self.builder.const(0)))
        return is_over.select(quotient - 1, quotient)

    def equals(self, other: Operand) -> Value:
        return self.builder.binary("==", self, other)

    def differs(self, other: Operand) -> Value:
        return self.builder.binary("!=", self, other)

    def below(self, other: Operand) -> Value:
        return self.builder.binary("below", self, other)

    def min(self, other: Operand) -> Value:
        """Of floats, this gives `self` if `other` is NaN. So does `max`."""
        return self.builder.binary("min", self, other)

    def max(self, other: Operand) -> Value:
        return self.builder.binary("max", self, other)

    def select(self, yes: Operand, no: Operand) -> Value:
        test, one, other = self.builder.widened(self, yes, no)
        if test.constant is not None:
            return one if test.constant else other
        return self.builder.pure("select", one.type, test, one, other)

    def plus_product(self, one: Value, other: Value) -> Value:
        """With one rounding, where the processor can."""
        if 1.0 in (one.constant, other.constant):
            return self + one * other
        arguments = self.builder.widened(one, other, self)
        return self.builder.pure("fma", arguments[0].type, *arguments)

    def bits(self) -> Value:
        """A float's bits as an int, or the other way round."""
        other: dict[Kind, Kind] = {"int": "float", "float": "int", "float32": "int32"}
        return self.builder.pure("bits", Type(other[self.type.kind], self.type.lanes), self)

    def packed(self) -> Value:
        """Four 16-bit lanes as one int, with the first in its low bits."""
        return self.builder.pure("bits", INT, self)

    def to(self, kind: Kind) -> Value:
        return self if kind == self.type.kind else self.builder.pure("convert", Type(kind, self.type.lanes), self)

    def broadcast(self, lanes: int) -> Value:
        if self.type.lanes >= lanes:
            return self
        if self.constant is not None:
            return self.builder.const(self.constant, lanes)
        return self.builder.pure("broadcast", Type(self.type.kind, lanes), self)

    def lane(self, number: int) -> Value:
        return self if self.type.lanes == 1 else self.builder.pure("lane", Type(self.type.kind), self, number)

    def opaque(self) -> Value:
        """The same int, of which the optimizer knows nothing."""
        return self.builder.emit("opaque", self.type, self)

    def reversed(self) -> Value:
        return self.builder.pure("reverse", self.type, self)

    def any(self) -> Value:
        return self if self.type.lanes == 1 else self.builder.pure("any", BOOL, self)

    def across(self, combine: Callable[[Value, Value], Value]) -> Value:
        """The lanes, combined into a scalar."""
        return balanced(combine, [self.lane(number) for number in range(self.type.lanes)])


Operand = Value | int | float


def balanced(combine: Callable[[Value, Value], Value], values: Sequence[Value]) -> Value:
    """Combine values as a balanced tree, whose latency is the least."""
    half = len(values) // 2
    return combine(balanced(combine, values[:half]), balanced(combine, values[half:])) if half else values[0]


@dataclass(frozen=True, eq=False)
class Variable:
    builder: Builder
    type: Type
    number: int

    def get(self) -> Value:
        return self.builder.current(self)

    def set(self, value: Operand) -> None:
        self.builder.forget(self)
        self.builder.emit("set", None, self, self.builder.value(value, self.type).broadcast(self.type.lanes))


@dataclass(frozen=True, eq=False)
class Memory:
    """An array: a parameter that nothing else overlaps, or else the one at `address`.

    One that `is_fixed` does not change while the function runs. Where a `size` is known, checked code tests indices.
    """

    builder: Builder
    kind: Kind
    number: int
    size: Value | None = None
    address: Value | None = None
    is_fixed: bool = False
    is_view: bool = False
    start: int = 0

    def part(self, start: int, size: int) -> Memory:
        """Of a parameter, which is then known to reach at least to the part's end."""
        self.builder.known_sizes[self.number] = max(self.builder.known_sizes.get(self.number, 0), start + size)
        return replace(self, size=self.builder.const(size), start=start)

    def load(self, index: Value | int, lanes: int = 1) -> Value:
        make = self.builder.pure if self.is_fixed else self.builder.emit
        return make("load", Type(self.kind, lanes), self, self._checked(index, lanes))

    def store(self, index: Value | int, value: Operand) -> None:
        value = self.builder.value(value, Type(self.kind))
        self.builder.emit("store", None, self, self._checked(index, value.type.lanes), value)

    def as_int16(self) -> Memory:
        """Of an array of floats."""
        return replace(self, kind="int16", size=self.size and self.size * 4, is_view=True)

    def acquire(self, index: Value) -> Value:
        """A load after which all that another thread wrote before its `release` of this int can be read."""
        return self.builder.emit("acquire", Type(self.kind), self, index)

    def release(self, index: Value, value: Value) -> None:
        self.builder.emit("release", None, self, index, value)

    def prefetch(self, index: Value) -> None:
        """The index may be out of range."""
        self.builder.emit("prefetch", None, self, index)

    def _checked(self, index: Value | int, lanes: int) -> Value:
        index = self.builder.value(index, INT)
        if self.builder.bad_index is not None and self.size is not None:
            self.builder.emit("require", None, (index >= 0) & (index + lanes <= self.size), self.builder.bad_index)
        return index + self.start


class Instruction(NamedTuple):
    result: Value | None
    operation: str
    arguments: tuple[Any, ...]


class For(NamedTuple):
    """`last` is inclusive."""

    counter: Value
    first: Value
    last: Value
    step: int
    body: list[Statement]


class If(NamedTuple):
    test: Value
    yes: list[Statement]
    no: list[Statement]
    is_rare: bool = False


class Label(NamedTuple):
    number: int
    body: list[Statement]


Statement = Instruction | For | If | Label


@dataclass(eq=False)
class Builder:
    """One function, which returns an int. With `bad_index`, it returns that at the first index out of range.

    If it `is_shared`, other threads write to its arrays too.
    """

    name: str
    bad_index: int | None = None
    is_shared: bool = False
    parameters: list[Value | Memory] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    body: list[Statement] = field(default_factory=list)
    known_sizes: dict[int, int] = field(default_factory=dict)
    count: int = 0

    def __post_init__(self) -> None:
        self._blocks = [self.body]
        self._known: list[dict[Any, Any]] = [{}]

    @property
    def depth(self) -> int:
        """How many loops and tests are open."""
        return len(self._blocks)

    def _number(self) -> int:
        self.count += 1
        return self.count

    def parameter(self) -> Value:
        self.parameters.append(value := Value(self, INT, self._number()))
        return value

    def array_parameter(self, size: Value, is_fixed: bool = False) -> Memory:
        """An array of floats. A call gives its address."""
        self.parameters.append(memory := Memory(self, "float", self._number(), size, None, is_fixed))
        return memory

    def array_at(self, address: Value, kind: Kind, size: Value | None = None, is_fixed: bool = False) -> Memory:
        key = ("array", address, kind, size, is_fixed)
        made: Memory = self._known[0].setdefault(key, Memory(self, kind, self._number(), size, address, is_fixed))
        return made

    def variable(self, first: Operand, lanes: int = 1) -> Variable:
        first = first if isinstance(first, Value) else self.const(first)
        variable = Variable(self, Type(first.type.kind, max(lanes, first.type.lanes)), self._number())
        self.variables.append(variable)
        variable.set(first)
        return variable

    def const(self, number: int | float, lanes: int = 1) -> Value:
        kind: Kind = "bool" if isinstance(number, bool) else "int" if isinstance(number, int) else "float"
        made: Value = self._known[0].setdefault((kind, lanes, number), Value(self, Type(kind, lanes), 0, number))
        return made

    def value(self, operand: Operand, like: Type) -> Value:
        return (
            operand if isinstance(operand, Value) else self.const(float(operand) if like.kind == "float" else operand)
        )

    def vector(self, lanes: Sequence[Value]) -> Value:
        if all(lane is lanes[0] for lane in lanes):
            return lanes[0]
        return self.pure("vector", Type(lanes[0].type.kind, len(lanes)), *lanes)

    def widened(self, *operands: Operand) -> list[Value]:
        """The operands with one number of lanes. A Python number has the kind of the last value."""
        like = next(each.type for each in reversed(operands) if isinstance(each, Value))
        values = [self.value(each, like) for each in operands]
        return [each.broadcast(max(other.type.lanes for other in values)) for each in values]

    def binary(self, operation: str, left: Operand, right: Operand) -> Value:
        one, other = self.widened(left, right)
        if one.constant is not None and other.constant is not None and operation in FOLDED:
            return self.const(FOLDED[operation](one.constant, other.constant), one.type.lanes)
        neutral = {"add": 0, "sub": 0, "mul": 1} | ({"and": True, "or": False} if one.type.kind == "bool" else {})
        if operation in neutral and other.constant == neutral[operation]:
            return one
        if operation in neutral and operation != "sub" and one.constant == neutral[operation]:
            return other
        if one.type.kind == "int" and operation == "mul" and 0 in (one.constant, other.constant):
            return self.const(0, one.type.lanes)
        return self.pure(operation, Type("bool", one.type.lanes) if operation in COMPARISONS else one.type, one, other)

    def pure(self, operation: str, type: Type, *arguments: Any) -> Value:
        key = (operation, type, *arguments)
        found: Value | None = next((scope[key] for scope in reversed(self._known) if key in scope), None)
        return found or self._known[-1].setdefault(key, self.emit(operation, type, *arguments))

    def current(self, variable: Variable) -> Value:
        """The same value each time, until the variable is set or the block is left."""
        if variable not in self._known[-1]:
            self._known[-1][variable] = self.emit("get", variable.type, variable)
        found: Value = self._known[-1][variable]
        return found

    def forget(self, variable: Variable) -> None:
        for scope in self._known:
            scope.pop(variable, None)

    def emit(self, operation: str, type: Type | None, *arguments: Any) -> Value:
        result = Value(self, type or INT, self._number())
        self._blocks[-1].append(Instruction(result if type else None, operation, arguments))
        return result

    def call(self, name: str, kind: Kind, *arguments: Value | Memory) -> Value:
        return self.emit("call", Type(kind), name, *arguments)

    def leave(self, result: Value | int) -> None:
        self.emit("return", None, self.value(result, INT))

    @contextlib.contextmanager
    def _inside(self, block: list[Statement]) -> Iterator[None]:
        self._blocks.append(block)
        self._known.append({})
        yield
        self._blocks.pop()
        self._known.pop()

    @contextlib.contextmanager
    def loop(self, first: Value | int, last: Value | int, step: int = 1) -> Iterator[Value]:
        loop = For(Value(self, INT, self._number()), self.value(first, INT), self.value(last, INT), step, [])
        self._blocks[-1].append(loop)
        with self._inside(loop.body):
            yield loop.counter

    @contextlib.contextmanager
    def when(self, test: Value, is_rare: bool = False) -> Iterator[None]:
        self._blocks[-1].append(branch := If(test, [], [], is_rare))
        with self._inside(branch.yes):
            yield

    @contextlib.contextmanager
    def labelled(self) -> Iterator[Label]:
        self._blocks[-1].append(label := Label(self._number(), []))
        with self._inside(label.body):
            yield label

    def jump(self, label: Label) -> None:
        self.emit("jump", None, label.number)

    def otherwise(self) -> contextlib.AbstractContextManager[None]:
        """The other side of the `when` that has just ended."""
        branch = self._blocks[-1][-1]
        assert isinstance(branch, If)
        return self._inside(branch.no)
