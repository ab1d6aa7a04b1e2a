"""Patterned weights: a small physical array, and a formula for where each of its entries goes in the tensor.

    axis = k (a physical axis) | (axis, ...) (row-major) | Slice(before, axis, after)

Axes are kept in a normal form with no wrapper that changes nothing, so a part of an axis is always smaller than it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from perplc_runtime.weights.table import Floats, Integers


@dataclass(frozen=True, slots=True)
class Slice:
    before: int
    term: Axis
    after: int


Axis = int | tuple["Axis", ...] | Slice


@dataclass(frozen=True, slots=True)
class Patterned:
    """`sizes` has every physical axis. `physical` has the last of them, and is constant along the others."""

    physical: Floats
    sizes: tuple[int, ...]
    axes: tuple[Axis, ...]
    default: float = 0.0


def axis_size(axis: Axis, sizes: Sequence[int]) -> int:
    if isinstance(axis, Slice):
        return axis.before + axis_size(axis.term, sizes) + axis.after
    return sizes[axis] if isinstance(axis, int) else math.prod(axis_size(part, sizes) for part in axis)


def physical_axes(axis: Axis) -> Iterator[int]:
    """Every occurrence, from left to right."""
    if isinstance(axis, int):
        yield axis
    else:
        for part in (axis.term,) if isinstance(axis, Slice) else axis:
            yield from physical_axes(part)


def normal_form(axis: Axis, sizes: Sequence[int]) -> Axis:
    """Drop every part of size 1, so a physical axis of that size no longer occurs."""
    if axis_size(axis, sizes) == 1 and 0 not in (sizes[k] for k in physical_axes(axis)):
        return ()
    if isinstance(axis, int):
        return axis
    if isinstance(axis, Slice):
        term = normal_form(axis.term, sizes)
        return Slice(axis.before, term, axis.after) if axis.before or axis.after else term
    parts = tuple(part for part in (normal_form(part, sizes) for part in axis) if part != ())
    return parts[0] if len(parts) == 1 else parts


def axis_indices(axis: Axis, sizes: Sequence[int], physical: dict[int, Integers]) -> Integers | int:
    """The index along an axis, for arrays of physical indices."""
    if isinstance(axis, int):
        return physical[axis]
    if isinstance(axis, Slice):
        return axis.before + axis_indices(axis.term, sizes, physical)
    index: Integers | int = 0
    for part in axis:
        index = index * axis_size(part, sizes) + axis_indices(part, sizes, physical)
    return index


def all_indices(axes: Sequence[int], sizes: Sequence[int]) -> dict[int, Integers]:
    """Every choice of indices along some physical axes, in row-major order."""
    shape = [sizes[k] for k in axes]
    return dict(zip(axes, np.indices(shape, np.int64).reshape(len(shape), math.prod(shape))))


def separate(axis: Axis, sizes: list[int], copies: dict[int, list[int]]) -> Axis:
    """Give each occurrence of a physical axis a new one of its own, added to `sizes` and to `copies` of the old."""
    if isinstance(axis, int):
        sizes.append(sizes[axis])
        copies.setdefault(axis, []).append(len(sizes) - 1)
        return len(sizes) - 1
    if isinstance(axis, Slice):
        return Slice(axis.before, separate(axis.term, sizes, copies), axis.after)
    return tuple(separate(part, sizes, copies) for part in axis)


def outside(axis: Axis, sizes: list[int]) -> Iterator[Axis]:
    """Disjoint axes that cover the indices that this one misses, if no physical axis repeats in it."""

    def anything(size: int) -> int:
        sizes.append(size)
        return len(sizes) - 1

    if isinstance(axis, Slice):
        size = axis_size(axis.term, sizes)
        if axis.before:
            yield Slice(0, anything(axis.before), size + axis.after)
        yield from (Slice(axis.before, missed, axis.after) for missed in outside(axis.term, sizes))
        if axis.after:
            yield Slice(axis.before + size, anything(axis.after), 0)
    elif isinstance(axis, tuple):
        for place, part in enumerate(axis):
            for missed in outside(part, sizes):
                yield (*axis[:place], missed, *(anything(axis_size(later, sizes)) for later in axis[place + 1 :]))


def axis_to_json(axis: Axis) -> Any:
    if isinstance(axis, Slice):
        return {"before": axis.before, "term": axis_to_json(axis.term), "after": axis.after}
    return axis if isinstance(axis, int) else [axis_to_json(part) for part in axis]
