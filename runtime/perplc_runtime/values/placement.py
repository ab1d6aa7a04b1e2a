"""Where a variant's values lie in the canonical order of their domain.

Constructors follow one another and fields are row-major, so within one variant the index of a value is affine in its
leaves. A variant of a dense table is therefore a strided view of it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_ir.domains import Data, Datatypes, Domain, Open, Product, Variant, domain_size, field_domains
from perplc_ir.nodes import NamedTuple


class Placement(NamedTuple):
    """The value with leaves `i` has the index `offset + strides . i`."""

    offset: int
    strides: tuple[int, ...]
    shape: tuple[int, ...]

    def view(self, flat: NDArray[Any]) -> NDArray[Any]:
        """The variant's part of a contiguous array that has an entry for every value of the domain."""
        if 0 in self.shape:
            return np.zeros(self.shape, flat.dtype)
        strides = [stride * flat.itemsize for stride in self.strides]
        return np.ndarray(self.shape, flat.dtype, flat, self.offset * flat.itemsize, strides)


def place(variant: Variant, domain: Domain, datatypes: Datatypes, sizes: Mapping[str, int]) -> Placement:
    offset, strides = 0, [0] * len(variant.leaves)
    waiting = [(variant.pattern, domain, 1)]
    while waiting:
        pattern, part, stride = waiting.pop()
        if isinstance(pattern, int):
            strides[pattern] += stride
            continue
        if isinstance(part, Open):
            offset += stride * pattern.case
        elif isinstance(part, Data):
            earlier = datatypes[part.name][: pattern.case]
            offset += stride * sum(domain_size(Product(case.fields), datatypes, sizes) for case in earlier)
        for field, inner in reversed(list(zip(pattern.fields, field_domains(part, pattern.case, datatypes)))):
            waiting.append((field, inner, stride))
            stride *= domain_size(inner, datatypes, sizes)
    return Placement(offset, tuple(strides), tuple(domain_size(leaf, datatypes, sizes) for leaf in variant.leaves))
