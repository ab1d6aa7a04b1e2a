"""Count the uses of each entry in the best or in sampled derivations, in the shapes of a problem's arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from perplc.queries.walk.asking import table_uses
from perplc.torch.problem import Problem, Slot, resized
from perplc.training.weights import joined
from perplc_ir.domains import Domain, Open, Product, domain_size, variants
from perplc_runtime.binding.axes import checked_axes, open_types_in
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.values.names import is_integer, quote
from perplc_runtime.values.placement import place
from perplc_runtime.values.types import Types
from perplc_runtime.weights.table import Floats, Integers


def use_counts(problem: Problem, draws: int | None, seed: int | None, dtype: Any) -> list[Floats]:
    """For each slot, an array with a first axis for the draw. With no `draws` there is one: the best derivation."""
    if not (seed is None or (is_integer(seed) and seed >= 0)):
        raise DataError(f"a seed must be a whole number or None, not {quote(seed)}")
    model, count = problem.model, 1 if draws is None else draws
    entropy = int(np.random.default_rng().integers(1 << 62)) if seed is None and draws else int(seed or 0)
    found = table_uses(problem.batch, problem.threads, model.backend, problem.value, draws, entropy)
    check_memory(count * sum(map(math.prod, problem.shapes)) * np.dtype(dtype).itemsize, "holding these samples")
    listed = {slot.name for slot in problem.slots if slot.kind in ("table", "scores")}
    by_row = {name: _split_by_row(found[name], len(problem.batch)) for name in listed}
    arrays = []
    for slot, shape in zip(problem.slots, problem.shapes):
        uses = by_row[slot.name][slot.row] if slot.name in listed else found[slot.name]
        own, places = _places(problem, slot, shape, uses)
        counts = np.zeros((count, math.prod(own)), dtype)
        np.add.at(counts.reshape(-1), uses[:, 1] * counts.shape[1] + places, counts.dtype.type(1))
        if (shown := problem.shown_entries(slot.name)) is not None:
            counts, own = counts[:, shown], shape
        arrays.append(resized(counts.reshape(count, *own), (count, *shape)))
    return arrays


def _split_by_row(uses: Integers, rows: int) -> list[Integers]:
    uses = uses[np.argsort(uses[:, 0], kind="stable")]
    return np.split(uses, np.searchsorted(uses[:, 0], np.arange(1, rows)))


def _places(problem: Problem, slot: Slot, shape: tuple[int, ...], uses: Integers) -> tuple[tuple[int, ...], Integers]:
    """The shape of the slot's table as the model has it, and each use's place in that, row-major."""
    resolved = problem.model.resolved
    parameter, types = resolved.parameter(slot.name), resolved.types
    if not len(uses) and problem.shown_entries(slot.name) is None:
        return shape, uses[:, 0]
    sizes = types.sizes
    if slot.name not in resolved.blocks:
        sizes = sizes | checked_axes(parameter, shape[slot.kind == "column" :], types.datatypes, sizes)[1]
    places = uses[:, 0] * (slot.kind == "column")
    for domain, indices in zip(parameter.domains, uses.T[2:]):
        places = places * domain_size(domain, types.datatypes, sizes) + _reindexed(indices, domain, types, sizes)
    if problem.shown_entries(slot.name) is None:
        return np.shape(resolved.bindings.tables[slot.name]) if slot.name in resolved.blocks else shape, places  # type: ignore[arg-type]
    whole = Product(parameter.domains)
    placements = (place(part, whole, types.datatypes, sizes) for part in variants(whole, types.datatypes))
    blocks = zip(placements, resolved.blocks[slot.name])
    parts = [at.offset + np.asarray(block.coordinates) @ np.array(at.strides, np.int64) for at, block in blocks]
    entries = joined(resolved, slot.name, parts)
    order = np.argsort(entries)
    return entries.shape, order[np.searchsorted(entries, places, sorter=order)]


def _reindexed(indices: Integers, domain: Domain, types: Types, sizes: Mapping[str, int]) -> Integers:
    """A canonical index depends on the sizes of the `Fin` types inside its domain, and a row table has its own."""
    if isinstance(domain, Open) or all(sizes[n] == types.sizes[n] for n in open_types_in([domain], types.datatypes)):
        return indices
    found = indices.copy()
    for part in variants(domain, types.datatypes):
        old, new = (place(part, domain, types.datatypes, each) for each in (types.sizes, sizes))
        rest, moved, fits = indices - old.offset, np.full(len(indices), new.offset), indices >= old.offset
        for stride, length, own in zip(old.strides, old.shape, new.strides):
            leaves, rest = np.divmod(rest, stride)
            moved, fits = moved + leaves * own, fits & (leaves < length)
        found = np.where(fits & (rest == 0), moved, found)
    return found
