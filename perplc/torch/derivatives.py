"""The derivatives of a problem's rows, kept so that any weighted sum of them is cheap.

The derivative plan runs once, in the forward pass. A table that goes with each row has a derivative for each row, which
the backward pass only multiplies by that row's incoming gradient. Bound tables have one for each row too, if a row's
work outweighs a pass over them. Otherwise they have one sum, and if the rows' incoming gradients differ the plan has to
run again.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from perplc.batching.chunks import call_lengths, multiplications, table_entries
from perplc.engine.threads import in_threads
from perplc.queries.adjoints import NOTHING, Differentiator, Sums, require_finite_weights
from perplc.queries.gradients import blocks_of, gradient_runner, row_adjoints
from perplc.queries.tangents import SECOND, Score, each_array, signed_parts
from perplc.torch.problem import ByName, Problem
from perplc_runtime.binding.bound import Accumulation, Encoded
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.weights.table import Floats, Table

LONG_ROW = 1 << 23
"""A row with this many multiplications outweighs the Python that it takes to run it alone."""
WORK_PER_ENTRY = 64
"""Scaling and adding one entry of a row's own derivative takes as long as this many multiplications in a plan."""
MOST_KEPT = 1 << 26
"""The most entries that the rows' own derivatives by the bound tables may have in all."""


class RowDerivatives:
    """A derivative plan's results for the tables `names`. `weights` has each row's total weight."""

    def __init__(
        self,
        problem: Problem,
        runner: Differentiator,
        calls: Sequence[Encoded],
        names: Sequence[str],
        as_counts: bool,
        dtype: Any,
    ) -> None:
        self._problem, self._runner, self._calls, self._as_counts = problem, runner, calls, as_counts
        self._bound = [name for name in names if name in problem.model.resolved.blocks]
        self._backend = problem.model.backend
        how, self._columns = row_adjoints(problem.batch, runner, calls, names, as_counts, dtype)
        with problem.batch.naming_rows():
            if self._bound and self._has_long_rows():
                self._backend = runner.settle(calls, self._backend)
                found = in_threads(functools.partial(self._run_alone, how), len(calls), problem.threads)
                pairs = [weight.normalized() for weight, _ in found]
                self.weights = Table((len(calls),), *map(np.concatenate, zip(*pairs)))
                self._parts = [(slice(row, row + 1), sums) for row, (_, sums) in enumerate(found)]
            else:
                self.weights, sums = runner.sweep(calls, problem.threads, self._backend, how)
                self._parts = [(slice(None), sums)]
        self.log_weights = self.weights.logs()

    @classmethod
    def first(cls, problem: Problem, names: Sequence[str], as_counts: bool, dtype: Any) -> RowDerivatives:
        """The counts, or the gradients of the log weights."""
        at_zeros = not as_counts and any(not problem.batch.is_log(name) for name in names)
        runner = gradient_runner(problem.model, names, problem.value, at_zeros)
        return cls(problem, runner, runner.calls(problem.batch, problem.value), names, as_counts, dtype)

    def _has_long_rows(self) -> bool:
        entries, rows = table_entries(self._problem.model), len(self._calls)
        if rows < 2 or rows * entries > MOST_KEPT:
            return False
        work = multiplications(self._runner, call_lengths(self._calls)).mean()
        return bool(work >= max(LONG_ROW, WORK_PER_ENTRY * entries))

    def _run_alone(self, how: Accumulation, row: int) -> tuple[Table, Sums]:
        own = slice(row, row + 1)
        into = {
            number: each._replace(addresses=each.addresses[own], shapes=each.shapes[own], strides=each.strides[own])
            for number, each in how.into.items()
        }
        try:
            return self._runner.sweep(self._calls[own], 1, self._backend, how._replace(into=into))
        except BadRow as bad:
            raise BadRow(row, bad.error) from None

    def scaled(self, scales: Floats) -> ByName:
        """Each row's derivatives times its scale. Those by a bound table are then added up."""
        if self.log_weights.max(initial=0.0) == math.inf:
            with self._problem.batch.naming_rows():
                require_finite_weights(np.where(scales == 0, 0.0, self.log_weights))
        found = {name: times_rows(column, scales) for name, column in self._columns.items()}
        return found | self._bound_sums(scales) if self._bound else found

    def _bound_sums(self, scales: Floats) -> dict[str, list[Floats]]:
        model = self._problem.model
        # A NaN or an infinity from the loss reaches every gradient, as it would through any other operation.
        start = 0.0 if np.isfinite(scales).all() else math.nan
        found = {name: [np.full(b.mantissas.shape, start) for b in model.resolved.blocks[name]] for name in self._bound}
        # Plans hold no negative number, so the rows with a positive and a negative scale go separately.
        for sign in (1, -1) if start == 0 else ():
            if (total := self._total(np.maximum(sign * scales, 0.0))) is not NOTHING:
                adjoints = self._runner.finish(total)
                for name, arrays in found.items():
                    for array, block in zip(arrays, blocks_of(model, self._runner, adjoints, name, self._as_counts)):
                        array += sign * block.floats()
        return found

    def _total(self, scales: Floats) -> Sums:
        total = NOTHING
        for rows, sums in self._parts:
            own = scales[rows][np.isfinite(self.log_weights[rows])]
            if not own.any():
                continue
            if own.min() == own.max():
                total = total.plus(sums.scaled(float(own[0])))
            else:
                how = Accumulation(scales=scales[rows])
                total = total.plus(self._runner.sweep(self._calls[rows], self._problem.threads, self._backend, how)[1])
        return total


def times_rows(column: Any, scales: Floats) -> Any:
    with np.errstate(all="ignore"):
        if isinstance(column, list):
            return [np.asarray(array * scale) for array, scale in zip(column, scales.tolist())]
        return column * scales.astype(column.dtype).reshape(-1, *[1] * (column.ndim - 1))


def covariances(
    problem: Problem, first: RowDerivatives, names: Sequence[str], score: Score, expected: Floats, scales: Floats
) -> ByName:
    """The gradient of the rows' expected scores, each times its scale. `first` has the gradients of the log weights.

    The expected score is Z' / Z, and Z' depends on a weight w both directly and through its rate `w * score`.
    """
    gradients, centres = first.scaled(scales), first.scaled(scales * expected)
    own = {**score.blocks, **score.columns}
    found = {
        name: each_array(
            lambda gradient, centre, each: gradient * each - centre, gradients[name], centres[name], own[name]
        )
        if name in own
        else each_array(np.negative, centres[name])
        for name in names
    }
    for sign, runner, calls in signed_parts(problem.batch, SECOND, problem.value, score, first.log_weights):
        direct = RowDerivatives(problem, runner, calls, names, False, np.float64).scaled(sign * scales)
        found = {name: each_array(np.add, found[name], direct[name]) for name in names}
    return found
