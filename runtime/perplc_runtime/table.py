"""A tensor's weights at run time: dense or sparse, and over a wider range than a double has."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class Table(NamedTuple):
    """Each weight is `mantissas * 2.0 ** exponents`, in [0, inf]. The mantissas need not be normalized.

    Dense (`coordinates` is None): `mantissas` has the table's shape. Sparse: `coordinates` has a row for each entry,
    no two alike, and `mantissas` a weight for each, which may be 0. `exponents` broadcasts against `mantissas`.
    """

    shape: tuple[int, ...]
    mantissas: Floats
    exponents: Integers | int = 0
    coordinates: Integers | None = None

    def count_nonzero(self) -> int:
        return int(np.count_nonzero(self.mantissas))
