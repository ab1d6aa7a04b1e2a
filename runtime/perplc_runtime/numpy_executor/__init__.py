"""Run the sweeps of any plan in NumPy, with no compile time and with an exponent for every weight that needs one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from perplc_ir.affine import LEVEL, length
from perplc_ir.plan import Sweep, read_columns, returned_tensors, row_tables
from perplc_runtime.binding.bound import Accumulated, Accumulation, BadWeight, BoundPlan, Encoded, RowTable
from perplc_runtime.numpy_executor import chains
from perplc_runtime.numpy_executor.batches import accumulate, as_table, is_valid
from perplc_runtime.numpy_executor.chart import Chart, Rows
from perplc_runtime.numpy_executor.knots import run_knot
from perplc_runtime.numpy_executor.points import Columns, Points
from perplc_runtime.numpy_executor.steps import Prepared, State, prepare, run_step, step_points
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
        columns = dict(zip(self._columns, call.columns))
        strides = [self._levels_at_once(sweep, lengths, columns) for sweep in plan.sweeps]
        at_once = {n: k for sweep, k in zip(plan.sweeps, strides) for stage in sweep.stages for n in stage.tensors}
        charted = (number for number in self._written if plan.tensors[number].mask is None)
        rows = {n: Rows(plan.tensors[n], lengths, at_once.get(n, 1)) for n in charted}
        check_memory(sum(16 * rows[n].count * math.prod(shapes[n]) for n in rows), "this input")
        check_axes(max((2 + len(shapes[n]) for n in rows), default=0), "a chart")
        state = State(
            arithmetic,
            shapes,
            self._tables | {number: as_table(given[number], arithmetic) for number in self._read_rows},
            columns,
            {number: Chart(rows[number], shapes[number], arithmetic) for number in rows},
            {number: algebra.zeros(shapes[number], arithmetic) for number in self._written - rows.keys()},
        )
        for sweep, stride in zip(plan.sweeps, strides):
            if stride == 1:
                self._sweep(sweep, lengths, state)
            else:
                self._thin_sweep(sweep, stride, lengths, state)
        return {
            number: state.charts[number].table() if number in rows else state.masked[number]
            for number in returned_tensors(plan)
            if number in self._written
        }

    def _live_steps(self, sweep: Sweep) -> list[Prepared]:
        return [self._steps[number] for stage in sweep.stages for number in stage.steps if number in self._steps]

    def _levels_at_once(self, sweep: Sweep, lengths: dict[str, int], columns: Columns) -> int:
        if not self._arithmetic.rounds or any(stage.knot for stage in sweep.stages):
            return 1
        levels = _levels(sweep, lengths)
        is_thin = chains.is_thin(self._live_steps(sweep), levels, lengths, columns)
        return min(len(levels), chains.LEVELS_AT_ONCE) if is_thin else 1

    def _thin_sweep(self, sweep: Sweep, stride: int, lengths: dict[str, int], state: State) -> None:
        steps, every_level = self._live_steps(sweep), _levels(sweep, lengths)
        own = {number for stage in sweep.stages for number in stage.tensors if number in state.charts}
        for start in range(0, len(every_level), stride):
            levels = every_level[start : start + stride]
            for number in own:
                state.charts[number].begin(levels)
            outer = Points(len(levels), {**lengths, LEVEL: np.arange(levels.start, levels.stop)})
            chains.run_levels(own, steps, outer, state)

    def _sweep(self, sweep: Sweep, lengths: dict[str, int], state: State) -> None:
        charts = [state.charts[number] for stage in sweep.stages for number in stage.tensors if number in state.charts]
        stages = [(stage, [self._steps[n] for n in stage.steps if n in self._steps]) for stage in sweep.stages]
        for level in _levels(sweep, lengths):
            outer = Points(1, {**lengths, LEVEL: level})
            for chart in charts:
                chart.begin(range(level, level + 1))
            for stage, steps in stages:
                if stage.knot:
                    run_knot(stage.tensors, steps, outer, state)
                    continue
                for step in steps:
                    for points in step_points(step, outer, state.columns):
                        run_step(step, points, state)


def _levels(sweep: Sweep, lengths: Mapping[str, int]) -> range:
    first = min(value.evaluate(lengths) // divisor for value, divisor in sweep.first)
    return range(first, max(value.evaluate(lengths) // divisor for value, divisor in sweep.last) + 1)
