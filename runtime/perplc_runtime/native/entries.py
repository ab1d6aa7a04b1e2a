"""The symbol loops of a step that a table's entries drive, as lists of offsets.

Each entry has its offset in the head and in every factor. Symbols that the table lacks are looped over for each entry.
A dense step in the wide tier or in a knot is one whose table has a single entry.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir.nodes import NamedTuple
from perplc_ir.plan import Index
from perplc_runtime.native.heap import Heap
from perplc_runtime.native.records import BY_NONZERO, BY_READ, EVERY_ENTRY, Entry
from perplc_runtime.native.tiling import offsets
from perplc_runtime.native.views import View, matching, row_major
from perplc_runtime.support.errors import LimitError
from perplc_runtime.weights.table import Floats, Integers, Table

USUALLY_ZERO = 8
"""A guess at how many entries of a cell there are for each that is not zero."""
ROLES = ("head", "a", "b", "c")


class Entries(NamedTuple):
    """`columns` has each name's value at every entry. A head that is kept at its mask's entries has `places` there."""

    sizes: Mapping[str, int]
    columns: Mapping[str, Integers]
    weights: Floats
    exponents: Integers | int = 0
    places: Integers | None = None


SINGLE = Entries({}, {}, np.ones(1))


def mask_coordinates(mask: Table) -> Integers:
    """A mask has its entries whatever they weigh."""
    if mask.coordinates is not None:
        return mask.coordinates
    return np.indices(mask.shape).reshape(len(mask.shape), math.prod(mask.shape)).T


def mask_entries(mask: Table, indices: Sequence[Index], *, compact: bool) -> Entries:
    coordinates = mask_coordinates(mask)
    places = np.flatnonzero(matching(coordinates, indices))
    axes = {name: number for number, name in enumerate(indices) if isinstance(name, str)}
    sizes = {name: mask.shape[number] for name, number in axes.items()}
    columns = {name: coordinates[places, number] for name, number in axes.items()}
    return Entries(sizes, columns, np.ones(len(places)), 0, places if compact else None)


def free_symbols(sizes: Mapping[str, int], head: View, entries: Entries) -> list[str]:
    """The symbols that the table lacks. The last is the inner loop: along the head's memory, or else the longest."""
    free = [name for name in sizes if name not in entries.sizes]
    return sorted(free, key=lambda name: (head.stride(name) == 1 and sizes[name] >= 8, sizes[name]))


def row_length(entries: Entries, view: View) -> float:
    """How many entries share the place in this view of one picked at random. Short rows waste few products."""
    places = sum(column * view.stride(name) for name, column in entries.columns.items())
    return float(np.square(np.unique(places, return_counts=True)[1].astype(float)).sum() / len(entries.weights))


def list_entries(
    heap: Heap, sizes: Mapping[str, int], views: Sequence[View], entries: Entries, driver_size: int
) -> tuple[View, dict[str, Any]]:
    """The view whose offset is the key, and the step's fields. `views` are the head and the factors, laid out.

    With a `driver_size`, entries are keyed by their offset in the first factor, whose cells have that size.
    """
    count = len(entries.weights)

    def entry_offsets(view: View, names: Sequence[str]) -> Integers:
        return sum((entries.columns[name] * view.stride(name) for name in names), np.zeros(count, np.int64))

    symbols = [name for name in entries.sizes if name in sizes]
    reads = {name: size for name, size in entries.sizes.items() if name not in sizes}
    if math.prod(reads.values()) >= 1 << 62:
        raise LimitError("a table is indexed by too many symbols of the input at once")
    keyed = View(reads, dict(zip(reads, row_major(list(reads.values())))))
    columns = {role: entry_offsets(view, symbols) for role, view in zip(ROLES, views)}
    if entries.places is not None:
        columns["head"] = entries.places
    fields: dict[str, Any] = {"visits": EVERY_ENTRY}
    order: Any = slice(None)
    starts = np.array([0, count])
    if driver_size:
        order = np.argsort(columns["a"], kind="stable")
        starts = np.searchsorted(columns["a"][order], np.arange(driver_size + 1))
        fields["visits"] = BY_NONZERO
    elif math.prod(reads.values()) > 1:
        keys = entry_offsets(keyed, list(reads))
        order = np.argsort(keys, kind="stable")
        distinct, starts = np.unique(keys[order], return_index=True)
        starts = np.append(starts, [count, count])
        fields = {"visits": BY_READ, "keys": heap.copy(distinct), "key_count": len(distinct)}
    columns |= {"weight": entries.weights, "exponent": np.broadcast_to(entries.exponents, count)}
    fields["entries"] = heap.columns(Entry, count, **{name: values[order] for name, values in columns.items()})
    fields["starts"] = heap.copy(starts.astype(np.int64))

    free = free_symbols(sizes, views[0], entries)
    outer = {role: offsets(free[:-1], sizes, view) for role, view in zip(ROLES, views)}
    fields["outer_count"] = len(outer["head"])
    fields["outer"] = heap.columns(Entry, fields["outer_count"], **outer)
    fields["inner_count"] = sizes[free[-1]] if free else 1
    fields["inner"] = heap.record(Entry(**{role: view.stride(free[-1]) for role, view in zip(ROLES, views) if free}))
    visited = count // (USUALLY_ZERO if driver_size else max(1, fields.get("key_count", 1)))
    fields["work"] = 8 * (1 + visited) * fields["outer_count"] * fields["inner_count"]
    return keyed, fields
