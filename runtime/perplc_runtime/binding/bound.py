"""What bind hands to an executor, and what an executor gives back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from perplc_ir.domains import Size, axis_length
from perplc_ir.nodes import NamedTuple, dataclass
from perplc_ir.plan import Plan, Semiring, Stage
from perplc_runtime.support.errors import DataError
from perplc_runtime.weights.exponents import LEAST_LOG as LEAST_LOG
from perplc_runtime.weights.table import Floats, Integers, Table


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

    def live_knots(self) -> list[Stage]:
        stages = (stage for sweep in self.plan.sweeps for stage in sweep.stages)
        return [stage for stage in stages if stage.knot and not self.live.isdisjoint(stage.steps)]


class RowTable(NamedTuple):
    """One call's values for a row table: float32 or float64, with any strides, cut to the call's extents.

    They are the user's own memory, and have not been checked. Logarithms below `LEAST_LOG` stand for weight 0.
    """

    values: NDArray[np.floating[Any]]
    is_log: bool = False


class RowColumn(NamedTuple):
    """A row table for each call of a batch, described so that no Python has to run for each call.

    `addresses` has an entry for each call. `shapes` (cut to the extents) and `strides` (in bytes) have a row for each.
    `owner` keeps the memory alive.
    """

    addresses: Integers
    shapes: Integers
    strides: Integers
    is_single: bool
    is_log: bool
    owner: object


class BadWeight(DataError):
    """An executor found NaN, or a negative weight, in a row table. Its caller says where, in the user's words."""

    def __init__(self, row: int, tensor: int) -> None:
        super().__init__(row, tensor)
        self.row, self.tensor = row, tensor


class Encoded(NamedTuple):
    """The inputs of one call: each one's length, the `plan.read_columns` and the `plan.row_tables`, in order.

    A column is contiguous and has `length + 1` entries, which have been checked to be in range.
    """

    lengths: tuple[int, ...]
    columns: tuple[NDArray[np.int32], ...]
    tables: tuple[RowTable, ...] = ()


class Accumulation(NamedTuple):
    """How to reduce the kept tensors of a derivative plan over some calls.

    A call's weight is the entry `place` (a tensor and its indices), or the sum of the outputs if that is None. The
    call's kept tensors are multiplied by its entry of `scales`, which is not negative, over that weight. A call whose
    weight is 0 or infinite adds nothing. The adjoint of a row table goes into `into[row table]`, which the caller has
    filled with zeros; it is first multiplied by the table itself if `times_weight` has the table.

    `specialised` says whether to use specialised code. With None that depends on what has run before, and so may the
    last bits of the sums. With `skips_zeros`, the adjoint of a static tensor may be left out where that tensor is 0.
    """

    place: tuple[int, tuple[int, ...]] | None = None
    scales: Floats | None = None
    into: Mapping[int, RowColumn] = MappingProxyType({})
    times_weight: frozenset[int] = frozenset()
    specialised: bool | None = None
    skips_zeros: bool = False


class Effort(NamedTuple):
    """For specialised code. `work` counts the times that the calls are worth a thread's while.

    If they must be `is_repeatable`, the order of additions does not depend on what has been run before.
    """

    work: float
    may_compile: bool = True
    is_repeatable: bool = False


class Accumulated(NamedTuple):
    """Each call's weight, and the sum of each kept tensor that is no row table's adjoint. A zero may be left out.

    The order of the additions depends on the calls alone, and not on the number of threads.
    """

    mantissas: Floats
    exponents: Integers
    sums: dict[int, Table]


class Executor(Protocol):
    """Runs the input stage of one bound plan. It may be called from several threads at once."""

    def run(self, calls: Sequence[Encoded], threads: int) -> Sequence[dict[int, Table]]:
        """For each call, the input-stage tensors among `plan.returned_tensors`; one that is zero may be left out.

        A table's position axes come first. One with position axes, or written by sampled steps, may be sparse.
        """
        ...


class Accumulator(Executor, Protocol):
    """An executor that can also add up a derivative plan's results, at a cost that follows what the calls touch."""

    def accumulate(self, calls: Sequence[Encoded], threads: int, how: Accumulation) -> Accumulated: ...
