"""The parser's functions that are not compiled. Native code has its own, in `perplc.codegen.streams`."""

from __future__ import annotations

import math
import types
from typing import cast

from perplc_runtime.native.records import Floats
from perplc_runtime.streams.records import QUANTUM, WAIT, Column, Engine


def lowest_bit(word: int) -> int:
    return (word & -word).bit_length() - 1


def highest_bit(word: int) -> int:
    return word.bit_length() - 1


def count_bits(word: int) -> int:
    return word.bit_count()


def low_bits(count: int) -> int:
    """A word whose lowest 1 to 64 bits are set."""
    return (1 << count) - 1


def mixed(digest: int, word: int) -> int:
    """A hash of two words, of which the low bits are good."""
    return hash((digest, word))


def scale(quanta: int) -> float:
    return math.ldexp(1.0, QUANTUM * quanta)


def quanta_of(mantissa: float) -> int:
    """The nearest whole number of quanta to a positive number."""
    return (math.frexp(mantissa)[1] + QUANTUM // 2) // QUANTUM


def logarithm(number: float) -> float:
    return math.log(number)


def add_multiple(plain: Floats, first: int, count: int, values: Floats, offset: int, factor: float) -> None:
    for k in range(count):
        plain[first + k] += factor * values[offset + k]


def add_matrix(
    plain: Floats, first: int, count: int, values: Floats, offset: int, pitch: int, vector: Floats, at: int, rows: int
) -> None:
    """Add to `count` weights the product of a vector, from `at` on, and a matrix whose rows are `pitch` apart."""
    for row in range(rows):
        add_multiple(plain, first, count, values, offset + row * pitch, vector[at + row])


def dot(a: Floats, a_offset: int, b: Floats, b_offset: int, count: int) -> float:
    return sum(a[a_offset + k] * b[b_offset + k] for k in range(count))


def identity(column: Column) -> int:
    return id(column)


def new_column(engine: Engine, predicted: int) -> Column:
    """Room for the engine's waiting items and so many predicted nodes. Native code may set the engine's status."""
    integers = {"predicted": engine.words, "ranks": engine.words, "exponents": predicted, "origins": engine.segments}
    integers |= {"lasts": engine.segments, "bounds": engine.segments + 1, "waiting": WAIT * engine.waiting_count}
    integers |= {"mantissas": predicted, "factors": engine.waiting_count}
    return cast("Column", types.SimpleNamespace(**{name: [0] * count for name, count in integers.items()}))


def free_column(engine: Engine, column: Column) -> None:
    """Drop what it holds, since the lists of scratch may still refer to it."""
    vars(column).clear()
