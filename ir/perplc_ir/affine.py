"""Integer affine expressions, and the loop nests that the plan builds from them.

    nest = (Loop | Let | Compute | Read | Test)...

A nest stands for a set of *points*: it runs from left to right, each item inside those before it. Besides the names
that it binds it may use `LEVEL` and the inputs' lengths, `length(k)`. No name comes from the user's program.
Positions, levels and the length of an `Int` input may be negative. Every value fits 64 bits.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Mapping
from typing import Any, Literal, assert_never

from perplc_ir.nodes import NamedTuple, dataclass

LEVEL = "level"

Operator = Literal["*", "div", "mod"]
OPERATIONS = {"*": operator.mul, "div": operator.floordiv, "mod": operator.mod}

INTEGER = -1
"""Stands for the input of a position that is an Int. Its range comes from supports and tests alone."""


def length(input_number: int) -> str:
    """The name for the length of `interface.inputs[input_number]`. Its positions are 0 to that length, inclusive."""
    return f"n{input_number}"


def axis(number: int) -> str:
    """The name for one of a tensor's own position axes."""
    return f"p{number}"


_Terms = tuple[tuple[str, int], ...]


@functools.lru_cache(1 << 12)
def _added(ours: _Terms, theirs: _Terms) -> _Terms:
    """The planner adds the same few forms again and again."""
    return Affine.sum(ours + theirs).terms


@dataclass(frozen=True, slots=True, order=True)
class Affine:
    """`terms` is sorted by name and has no zero coefficient, so equal expressions compare equal."""

    terms: tuple[tuple[str, int], ...] = ()
    constant: int = 0

    @staticmethod
    def of(name: str, constant: int = 0) -> Affine:
        return Affine(((name, 1),), constant)

    @staticmethod
    def sum(terms: Iterable[tuple[str, int]], constant: int = 0) -> Affine:
        total: dict[str, int] = {}
        for name, coefficient in terms:
            total[name] = total.get(name, 0) + coefficient
        return Affine(tuple(sorted([term for term in total.items() if term[1]])), constant)

    def __add__(self, other: Affine | int) -> Affine:
        if isinstance(other, int):
            return Affine(self.terms, self.constant + other)
        if not self.terms or not other.terms:
            return Affine(self.terms or other.terms, self.constant + other.constant)
        return Affine(_added(self.terms, other.terms), self.constant + other.constant)

    def __mul__(self, factor: int) -> Affine:
        return Affine(tuple([(name, c * factor) for name, c in self.terms if factor]), self.constant * factor)

    def __neg__(self) -> Affine:
        return self * -1

    def __sub__(self, other: Affine | int) -> Affine:
        return self + -other

    @property
    def names(self) -> tuple[str, ...]:
        return tuple([name for name, _ in self.terms])

    def coefficient(self, name: str) -> int:
        for other, coefficient in self.terms:
            if other == name:
                return coefficient
        return 0

    def substitute(self, values: Mapping[str, Affine]) -> Affine:
        if len(self.terms) == 1 and self.terms[0][1] == 1:  # Nearly every position is one name and an offset.
            value = values.get(self.terms[0][0])
            return self if value is None else value + self.constant if self.constant else value
        terms: list[tuple[str, int]] = []
        constant = self.constant
        for name, c in self.terms:
            if (value := values.get(name)) is None:
                terms.append((name, c))
            else:
                terms += [(inner, c * d) for inner, d in value.terms]
                constant += c * value.constant
        return Affine.sum(terms, constant)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value, given integers or integer arrays."""
        return sum((c * values[name] for name, c in self.terms), self.constant)

    def __str__(self) -> str:
        """Python syntax."""
        parts = [(c, name if abs(c) == 1 else f"{abs(c)} * {name}") for name, c in self.terms]
        parts += [(self.constant, str(abs(self.constant)))] * (self.constant != 0)
        text = "".join((" - " if c < 0 else " + ") + part for c, part in sorted(parts, key=lambda part: part[0] < 0))
        return text[3:] if text.startswith(" +") else "-" + text[3:] if text else "0"


class Bound(NamedTuple):
    """`value // divisor`, rounded down. The divisor is positive."""

    value: Affine
    divisor: int = 1

    def __str__(self) -> str:
        return str(self.value) if self.divisor == 1 else f"({self.value}) // {self.divisor}"


@dataclass(frozen=True, slots=True)
class Loop:
    """Every value from the largest of `lower` to the smallest of `upper`, inclusive. There may be none."""

    name: str
    lower: tuple[Bound, ...]
    upper: tuple[Bound, ...]


@dataclass(frozen=True, slots=True)
class Let:
    name: str
    value: Affine


@dataclass(frozen=True, slots=True)
class Compute:
    """Bind `left operator right`, with Python's rounding. In a nest, a divisor is never 0."""

    name: str
    operator: Operator
    left: Affine
    right: Affine


@dataclass(frozen=True, slots=True)
class Read:
    """Bind the entry at position `at` in a column of an input. In a nest, `at` is always in range.

    In a term, never in a nest, `input` may be `INTEGER`. The name is then bound to `at` itself, as the index on a `Fin`
    axis, and `column` only tells one `Fin` type from another.
    """

    name: str
    input: int
    column: int
    at: Affine


@dataclass(frozen=True, slots=True)
class Test:
    """Keep only the points where `value relation 0`."""

    value: Affine
    relation: Literal[">=", "==", "!="] = ">="

    __test__ = False  # pytest would collect the class by its name


HOLDS = {">=": operator.ge, "==": operator.eq, "!=": operator.ne}
"""What each relation of a `Test` means."""

Item = Loop | Let | Compute | Read | Test
Nest = tuple[Item, ...]


def item_expressions(item: Item) -> tuple[Affine, ...]:
    match item:
        case Loop(_, lower, upper):
            return tuple(bound.value for bound in lower + upper)
        case Let(_, value) | Test(value) | Read(at=value):
            return (value,)
        case Compute(_, _, left, right):
            return left, right
        case _:
            assert_never(item)


def loop_where(name: str, constraints: Iterable[Affine]) -> Loop:
    """The values of a name for which each constraint that has it is `>= 0`. Either side may have no bound."""
    lower, upper = [], []
    for constraint in constraints:
        slope = constraint.coefficient(name)
        rest = constraint - Affine.of(name) * slope
        if slope > 0:
            lower.append(Bound(-rest + (slope - 1), slope))
        elif slope < 0:
            upper.append(Bound(rest, -slope))
    return Loop(name, tuple(lower), tuple(upper))


def show_extreme(function: str, bounds: tuple[Bound, ...]) -> str:
    return str(bounds[0]) if len(bounds) == 1 else f"{function}({', '.join(map(str, bounds))})"


def show_item(item: Item) -> str:
    match item:
        case Loop(name, lower, upper):
            return f"for {name} in {show_extreme('max', lower)} .. {show_extreme('min', upper)}"
        case Let(name, value):
            return f"{name} = {value}"
        case Compute(name, operation, left, right):
            return f"{name} = ({left}) {operation} ({right})"
        case Read(name, number, column, at):
            if number == INTEGER:
                return f"{name} = {at}"
            return f"{name} = input{number}.column{column}[{at}]"
        case Test(value, relation):
            return f"if {value} {relation} 0"
        case _:
            assert_never(item)
