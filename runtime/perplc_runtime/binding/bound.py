"""What bind hands to an executor, and what an executor gives back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from perplc_ir.domains import Size, axis_length
from perplc_ir.nodes import dataclass
from perplc_ir.plan import Plan, Semiring
from perplc_runtime.weights.table import Table


@dataclass(frozen=True, slots=True)
class BoundPlan:
    """A plan whose static stages have run.

    `tables` has every static tensor, by its number. Only the steps in `live` run: the others lost a choice, multiply
    by a table of zeros, or feed nothing. An input-stage tensor that no live step writes is zero, and none reads it.
    """

    plan: Plan
    sizes: Mapping[str, int]
    tables: Mapping[int, Table]
    live: frozenset[int]
    semiring: Semiring = "sum"

    def size(self, size: Size) -> int:
        return axis_length(size, self.sizes)


class Encoded(NamedTuple):
    """The inputs of one call: each one's length, and the `plan.read_columns`, in that order.

    A column is contiguous and has `length + 1` entries, which have been checked to be in range.
    """

    lengths: tuple[int, ...]
    columns: tuple[NDArray[np.int32], ...]


class Executor(Protocol):
    """Runs the input stage of one bound plan. It may be called from several threads at once."""

    def run(self, calls: Sequence[Encoded], threads: int) -> Sequence[dict[int, Table]]:
        """For each call, the input-stage tensors among `plan.returned_tensors`; one that is zero may be left out.

        A table's position axes come first. One with position axes, or written by sampled steps, may be sparse.
        """
        ...
