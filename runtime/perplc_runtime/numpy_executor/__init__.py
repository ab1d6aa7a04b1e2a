"""Run the sweeps of any plan in NumPy, with no compile time and with an exponent for every weight that needs one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from perplc_ir.affine import LEVEL, length
from perplc_ir.plan import Sweep, read_columns, returned_tensors, row_tables
from perplc_runtime.binding.bound import Accumulated, Accumulation, BadWeight, BoundPlan, Encoded, RowTable
from perplc_runtime.numpy_executor.batches import accumulate, as_table, is_valid
from perplc_runtime.numpy_executor.chart import Chart, Rows
from perplc_runtime.numpy_executor.knots import run_knot
from perplc_runtime.numpy_executor.points import Points
from perplc_runtime.numpy_executor.steps import State, prepare, run_step, step_points
from perplc_runtime.static import algebra, shape_of
from perplc_runtime.static.arithmetic import SEMIRINGS, Arithmetic
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Table, check_axes


class NumpyExecutor:
    """An `Accumulator`. It works in `arithmetic`, which is by default floating point in the bound plan's semiring."""

    def __init__(self, bound: BoundPlan, arithmetic: Arithmetic | None = None) -> None:
        self._plan = plan = bound.plan
        self._arithmetic = arithmetic = arithmetic or SEMIRINGS[bound.semiring]
        self._bound, self._row_tables = bound, row_tables(plan)
        self._adjoints = {n: t.adjoint_of for n, t in enumerate(plan.tensors) if t.adjoint_of in self._row_tables}
        self._shapes = [
            () if number in self._adjoints or number in self._row_tables else shape_of(tensor.sizes, bound.sizes)
            for number, tensor in enumerate(plan.tensors)
        ]
        read = {operand.tensor for number in bound.live for operand in plan.steps[number].operands}
        self._tables = {number: algebra.settle(bound.tables[number], arithmetic) for number in read & {*bound.tables}}
        self._steps = {
            number: prepare(plan.steps[number], bound.sizes, self._tables, arithmetic) for number in bound.live
        }
        self._written = {plan.steps[number].head.tensor for number in bound.live}
        self._columns = read_columns(plan)
        self._read_rows = [number for number in self._row_tables if number in read]

    def run(self, calls: Sequence[Encoded], threads: int = 1) -> list[dict[int, Table]]:
        """Calls run one after another: the work is mostly in the interpreter, which threads would only share."""
        return [self._call(row, call) for row, call in enumerate(calls)]

    def accumulate(self, calls: Sequence[Encoded], threads: int, how: Accumulation) -> Accumulated:
        results = ((self._given(call), self._call(row, call)) for row, call in enumerate(calls))
        return accumulate(self._bound, results, how)

    def _given(self, call: Encoded) -> Mapping[int, RowTable]:
        return dict(zip(self._row_tables, call.tables, strict=True))

    def _call(self, row: int, call: Encoded) -> dict[int, Table]:
        plan, arithmetic, given = self._plan, self._arithmetic, self._given(call)
        for number in self._read_rows:
            if not is_valid(given[number]):
                raise BadWeight(row, number)
        shapes = list(self._shapes)
        for number, source in self._adjoints.items():
            assert source is not None
            shapes[number] = given[source].values.shape
        lengths = {length(number): int(value) for number, value in enumerate(call.lengths)}
        rows = {n: Rows(plan.tensors[n], lengths) for n in self._written if plan.tensors[n].mask is None}
        check_memory(sum(16 * rows[n].count * math.prod(shapes[n]) for n in rows), "this input")
        check_axes(max((2 + len(shapes[n]) for n in rows), default=0), "a chart")
        state = State(
            arithmetic,
            shapes,
            self._tables | {number: as_table(given[number], arithmetic) for number in self._read_rows},
            dict(zip(self._columns, call.columns)),
            {number: Chart(rows[number], shapes[number], arithmetic) for number in rows},
            {number: algebra.zeros(shapes[number], arithmetic) for number in self._written - rows.keys()},
        )
        for sweep in plan.sweeps:
            self._sweep(sweep, lengths, state)
        return {
            number: state.charts[number].table() if number in rows else state.masked[number]
            for number in returned_tensors(plan)
            if number in self._written
        }

    def _sweep(self, sweep: Sweep, lengths: dict[str, int], state: State) -> None:
        first = min(value.evaluate(lengths) // divisor for value, divisor in sweep.first)
        last = max(value.evaluate(lengths) // divisor for value, divisor in sweep.last)
        charts = [state.charts[number] for stage in sweep.stages for number in stage.tensors if number in state.charts]
        stages = [(stage, [self._steps[n] for n in stage.steps if n in self._steps]) for stage in sweep.stages]
        for level in range(first, last + 1):
            outer = Points(1, {**lengths, LEVEL: level})
            for chart in charts:
                chart.begin(level)
            for stage, steps in stages:
                if stage.knot:
                    run_knot(stage.tensors, steps, outer, state)
                    continue
                for step in steps:
                    for points in step_points(step, outer, state.columns):
                        run_step(step, points, state)
