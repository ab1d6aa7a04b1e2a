"""Make a sparse table from the canonical indices of its entries, without visiting them one by one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from perplc_ir.domains import Datatypes, Domain, Open, Product, variants
from perplc_runtime.binding.tables import RowBlock, Rows
from perplc_runtime.values.placement import place
from perplc_runtime.weights.table import Floats, Integers


def rows_at(
    indices: Sequence[Integers],
    weights: Floats,
    domains: Sequence[Domain],
    datatypes: Datatypes,
    sizes: Mapping[str, int],
) -> Rows:
    """Entry e has `weights[e]` and is at `indices[k][e]` in `domains[k]`. Open types must be ranges."""
    located = [_locate(column, domain, datatypes, sizes) for column, domain in zip(indices, domains)]
    counts = [len(variants(domain, datatypes)) for domain in domains]
    numbers = np.ravel_multi_index([variant for variant, _ in located], counts)
    parts = variants(Product(tuple(domains)), datatypes)
    blocks = {}
    largest = dict.fromkeys((leaf.name for part in parts for leaf in part.leaves if isinstance(leaf, Open)), -1)
    for number in np.unique(numbers).tolist():
        chosen = np.flatnonzero(numbers == number)
        own = np.unravel_index(number, counts)
        coordinates = np.hstack([leaves[int(variant)][chosen] for variant, (_, leaves) in zip(own, located)])
        blocks[number] = RowBlock(chosen + 1, coordinates, weights[chosen])
        for leaf, column in zip(parts[number].leaves, coordinates.T):
            if isinstance(leaf, Open):
                largest[leaf.name] = max(largest[leaf.name], int(column.max()))
    return Rows(blocks, {name: tuple(range(top + 1)) for name, top in largest.items()})


def _locate(
    indices: Integers, domain: Domain, datatypes: Datatypes, sizes: Mapping[str, int]
) -> tuple[Integers, dict[int, Integers]]:
    """Each value's variant, and for each variant that occurs the leaves that its values would have."""
    numbers, leaves = np.zeros(len(indices), np.int64), {}
    for number, variant in enumerate(variants(domain, datatypes)):
        offset, strides, shape = place(variant, domain, datatypes, sizes)
        if 0 not in shape:
            rest, digits = indices - offset, np.zeros((len(indices), len(shape)), np.int64)
            for axis, (stride, size) in enumerate(zip(strides, shape)):
                digits[:, axis] = np.clip(rest // stride, 0, size - 1)
                rest = rest - digits[:, axis] * stride
            if not rest.all():
                numbers[rest == 0], leaves[number] = number, digits
    return numbers, leaves
