"""A tensor's weights at run time: dense or sparse, and over a wider range than a double has."""

from __future__ import annotations

import math

import numpy as np

from perplc_ir.nodes import NamedTuple
from perplc_runtime.support.errors import LimitError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights import arrays
from perplc_runtime.weights.arrays import Floats as Floats
from perplc_runtime.weights.arrays import Integers as Integers

MOST_AXES = 64
"""NumPy's own limit. Memory runs out first, unless most of the axes have one value."""


def check_axes(count: int, subject: str) -> None:
    if count > MOST_AXES:
        raise LimitError(f"{subject} needs {count} axes, and an array can have at most {MOST_AXES}")


class Table(NamedTuple):
    """Each weight is `mantissas * 2.0 ** exponents`, in [0, inf]. The mantissas need not be normalized.

    No mantissa is subnormal, since some processors are set to read those as 0: see `arrays.from_floats`.

    Dense (`coordinates` is None): `mantissas` has the table's shape. Sparse: `coordinates` has a row for each entry,
    no two alike, and `mantissas` a weight for each, which may be 0. `exponents` broadcasts against `mantissas`.
    """

    shape: tuple[int, ...]
    mantissas: Floats
    exponents: Integers | int = 0
    coordinates: Integers | None = None

    def count_nonzero(self) -> int:
        return int(np.count_nonzero(self.mantissas))

    def dense(self) -> Table:
        """The same weights in a dense table, whose exponents are a number or have its shape."""
        if self.coordinates is None:
            return self if isinstance(self.exponents, int) else self._replace(exponents=self._full_exponents())
        size = math.prod(self.shape)
        check_memory(size * (8 if isinstance(self.exponents, int) else 16), "a dense table")
        check_axes(len(self.shape), "a dense table")
        places = np.zeros(len(self.coordinates), np.int64)
        for column, length in zip(self.coordinates.T, self.shape):
            places = places * length + column
        mantissas = np.zeros(size, self.mantissas.dtype)
        mantissas[places] = self.mantissas
        if isinstance(self.exponents, int):
            return Table(self.shape, mantissas.reshape(self.shape), self.exponents)
        exponents = np.zeros(size, np.int64)
        exponents[places] = self.exponents
        return Table(self.shape, mantissas.reshape(self.shape), exponents.reshape(self.shape))

    def sparse(self) -> Table:
        """The same weights in a sparse table with no zeros. The entries of a dense table come in row-major order."""
        mantissas = np.reshape(self.mantissas, -1)
        places = np.flatnonzero(mantissas != 0)
        if self.coordinates is not None and len(places) == len(mantissas) and isinstance(self.exponents, int):
            return self
        if self.coordinates is not None:
            coordinates = self.coordinates[places]
        elif self.shape:
            coordinates = np.stack(np.unravel_index(places, self.shape), axis=1)
        else:
            coordinates = np.zeros((len(places), 0), np.int64)
        exponents = self.exponents if isinstance(self.exponents, int) else self._full_exponents().reshape(-1)[places]
        return Table(self.shape, mantissas[places], exponents, coordinates)

    def entries(self) -> tuple[Integers, Floats, Integers]:
        """The coordinates, normalized mantissas and exponents of the weights that are not zero."""
        table = self.sparse()
        assert table.coordinates is not None
        return table.coordinates, *table.normalized()

    def normalized(self) -> tuple[Floats, Integers]:
        """Mantissas in [1/2, 1) and an exponent for each; 0 and infinity have the exponent 0."""
        return arrays.normalize(self.mantissas, self.exponents)

    def floats(self) -> Floats:
        """The nearest double to the weight of each mantissa, which may be 0 or infinity."""
        return arrays.scale(self.mantissas, self.exponents)

    def logs(self) -> Floats:
        """The natural logarithm of the weight of each mantissa."""
        return arrays.to_logs(self.mantissas, self.exponents)

    def _full_exponents(self) -> Integers:
        return np.broadcast_to(np.asarray(self.exponents, np.int64), np.shape(self.mantissas))
