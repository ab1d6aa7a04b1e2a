"""The sums of a derivative's kept tensors over the calls of one batch, in one tier. `library.sums` adds to them."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterator

import numpy as np

from perplc_runtime.binding.bound import Accumulation
from perplc_runtime.native.batches import Question
from perplc_runtime.native.heap import Heap, address_of, set_fields
from perplc_runtime.native.masks import DERIVATIVE_MARGIN
from perplc_runtime.native.program import TierProgram
from perplc_runtime.native.questions import make_query
from perplc_runtime.native.records import Sum
from perplc_runtime.native.stores import Cells, from_wide
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Floats, Integers, Table
from perplc_runtime.weights.wide import Wide


class Sums:
    """For the calls at `rows` of those that `how` is about. `static` is their `questions.static_weight`."""

    def __init__(self, program: TierProgram, how: Accumulation, rows: Integers, static: Wide) -> None:
        self._program, self._heap = program, Heap()
        heap, tensors = self._heap, program.bound.plan.tensors
        counts = [program.cells[number].size * math.prod(program.cells[number].outer_shape) for number in program.sums]
        check_memory(8 * sum(counts), "adding up these derivatives")
        # The system gives a page only when it is first used, which for the last two arrays is seldom.
        self._arrays = [(np.zeros(count), np.empty(count), np.empty(count, np.int64)) for count in counts]
        self._records = (Sum * len(counts))(
            *(Sum(address_of(totals), len(totals), 0, *map(address_of, rest)) for totals, *rest in self._arrays)
        )
        query = make_query(program, "perplc_add_call", how.place, static)
        scales = np.ones(len(rows)) if how.scales is None else np.asarray(how.scales, np.float64)[rows]
        set_fields(query, scales=heap.keep(scales), sums=ctypes.addressof(self._records), turn=heap.words([0]))
        into = {
            number: column._replace(
                addresses=column.addresses[rows],
                shapes=column.shapes[rows],
                strides=column.strides[rows],
                is_log=of in how.times_weight,
            )
            for number in program.adjoints
            if (of := tensors[number].adjoint_of) is not None and (column := how.into.get(of))
        }
        self.question = Question(heap.record(query), DERIVATIVE_MARGIN, into=into)

    def parts(self) -> Iterator[tuple[int, Table]]:
        """Tables that add up to each tensor's sum."""
        for number, record, (totals, spilled, exponents) in zip(self._program.sums, self._records, self._arrays):
            cells = self._program.cells[number]
            yield number, _table(cells, totals, 0)
            if record.has_spilled:
                yield number, _table(cells, *from_wide(spilled, exponents))


def _table(cells: Cells, mantissas: Floats, exponents: Integers | int) -> Table:
    if cells.entries is not None:
        return Table(cells.shape, mantissas, exponents, cells.entries)
    mantissas = cells.spread(mantissas, cells.outer_shape)
    exponents = exponents if isinstance(exponents, int) else cells.spread(exponents, cells.outer_shape)
    return Table(mantissas.shape, mantissas, exponents)
