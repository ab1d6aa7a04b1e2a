"""Leave out of a model the words that a corpus lacks, so that an iteration's cost does not follow the vocabulary.

That changes no weight and no count if the program only ever reads such a word from its inputs, and never sums over all
of them. The words that stay keep their order, so each smaller table is a selection along the axes of the whole one.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc.rewrites import conditioning
from perplc_ir.domains import Domain, Open, domain_size, variants
from perplc_ir.interface import FIRST_LEAF, node_variants
from perplc_ir.plan import Closure, Numbering, Plan
from perplc_runtime.binding.axes import checked_axes, open_types_in, open_types_of
from perplc_runtime.binding.bindings import resolve
from perplc_runtime.binding.tables import Rows
from perplc_runtime.inputs.columns import InputEncoder
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.placement import place
from perplc_runtime.weights.table import Floats, Integers

FEWEST_WORDS = 256


class Restricted(NamedTuple):
    """A batch with fewer words. For each table that has lost entries, `kept` indexes those that it still has."""

    batch: Batch
    kept: Mapping[str, tuple[Any, ...]]

    def narrowed(self, name: str, whole: Floats) -> Floats:
        return np.ascontiguousarray(whole[self.kept[name]]) if name in self.kept else whole

    def widened(self, name: str, part: Floats, shape: tuple[int, ...], fill: float) -> Floats:
        if name not in self.kept:
            return part
        whole = np.full(shape, fill) if fill else np.zeros(shape)
        whole[self.kept[name]] = part
        return whole


def restricted(batch: Batch) -> Restricted:
    model, resolved = batch.model, batch.model.resolved
    columns, words = dict(batch.columns), {}
    for name, readers in _vocabularies(batch):
        try:
            stacks = [reader.stack(columns[reader.name]) for reader in readers]
        except DataError:
            return Restricted(batch, {})  # Encoding the batch will say where the fault is.
        is_seen = np.zeros(resolved.types.sizes[name], bool)
        for _, (column,) in stacks:
            is_seen[column] = True
        if 2 * is_seen.sum() <= len(is_seen):
            words[name], numbers = np.flatnonzero(is_seen), np.cumsum(is_seen) - 1
            for reader, (lengths, (column,)) in zip(readers, stacks):
                renumbered, ends = numbers[column], (np.cumsum(lengths + 1) - 1).tolist()
                columns[reader.name] = [renumbered[end - size : end] for end, size in zip(ends, lengths.tolist())]
    if not words:
        return Restricted(batch, {})
    kept = {name: _kept(model, name, words) for name in resolved.blocks if words.keys() & _open_types(model, name)}
    bindings = replace(
        resolved.bindings,
        tables={
            name: np.ascontiguousarray(table[kept[name]]) if name in kept and not isinstance(table, Rows) else table
            for name, table in resolved.bindings.tables.items()
        },
        open_types={**model.open_types, **{name: len(each) for name, each in words.items()}},
        unknown=None,
    )
    smaller = Model(model.program, resolve(model.interface, bindings, resolved.split, resolved), model.backend)
    return Restricted(Batch(smaller, columns, len(batch), batch.places), kept)


def _open_types(model: Model, name: str) -> list[str]:
    return open_types_of(model.resolved.parameter(name), model.interface.datatypes)


def _vocabularies(batch: Batch) -> Iterator[tuple[str, list[InputEncoder]]]:
    """Each open type that can be cut down, with an encoder of the elements for each input that has it."""
    model, resolved, interface = batch.model, batch.model.resolved, batch.model.interface
    if conditioning.is_needed(interface) or resolved.bindings.ambiguous or not len(batch):
        return
    tables = resolved.bindings.tables
    fixed = {*open_types_in([interface.result_type], interface.datatypes), *_summed_types(model.plan)}
    for name in model.parameters:
        if name not in resolved.blocks or isinstance(tables[name], Rows):
            fixed.update(_open_types(model, name))
    readers: dict[str, list[InputEncoder]] = {}
    for declared in interface.inputs:
        chain, parts = resolved.types.chain(declared.type), node_variants(declared.type, interface.datatypes)
        if chain and isinstance(chain.element, Open) and declared.name in batch.columns:
            column = FIRST_LEAF + parts[chain.link].leaves.index(chain.element)
            reader = InputEncoder(declared, [column], resolved.types, resolved.bindings.unknown)
            readers.setdefault(chain.element.name, []).append(reader)
        else:
            fixed.update(leaf.name for part in parts for leaf in part.leaves if isinstance(leaf, Open))
    # The word that stands for unknown ones is dropped, so every input that could need it must be encoded here.
    if resolved.bindings.unknown is None or (len(readers) == 1 and len(interface.inputs) == 1):
        yield from (
            each for each in readers.items() if each[0] not in fixed and resolved.types.sizes[each[0]] >= FEWEST_WORDS
        )


def _summed_types(plan: Plan) -> Iterator[Any]:
    """The sizes of the axes along which the plan does more than look entries up, or compute each on its own."""
    terms = [*plan.equations]
    for group in plan.groups:
        if isinstance(group, Closure):
            yield from (size for shape in group.shapes for size in shape)
        elif isinstance(group, Numbering):
            yield from plan.tensors[group.table].sizes
        else:
            terms += group.terms
    for term in terms:
        is_static = plan.tensors[term.head.tensor].stage != "input"
        yield from (size for name, size in term.symbols if not (is_static and name in term.head.symbols))


def _kept(model: Model, name: str, words: Mapping[str, Integers]) -> tuple[Any, ...]:
    resolved, types = model.resolved, model.resolved.types
    table = resolved.bindings.tables[name]
    assert not isinstance(table, Rows)
    axes, _ = checked_axes(resolved.parameter(name), table.shape, types.datatypes, types.sizes)

    def along(domain: Domain) -> Integers:
        is_kept = np.zeros(domain_size(domain, types.datatypes, types.sizes), bool)
        for part in variants(domain, types.datatypes):
            view = place(part, domain, types.datatypes, types.sizes).view(is_kept)
            names = (leaf.name if isinstance(leaf, Open) else "" for leaf in part.leaves)
            view[np.ix_(*(words.get(each, np.arange(size)) for each, size in zip(names, view.shape)))] = True
        return np.flatnonzero(is_kept)

    kept = [*map(along, axes)]
    cut = [axis for axis, each in enumerate(kept) if len(each) < table.shape[axis]]
    # NumPy is much quicker with one array of indices than with several.
    return (*[slice(None)] * cut[0], kept[cut[0]]) if len(cut) == 1 else np.ix_(*kept)
