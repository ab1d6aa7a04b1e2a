"""The expected score of a derivation, and its gradient, which is a covariance.

A *score* gives each entry of each table a number, and a derivation the sum of those that it uses. Move each weight w at
the rate `w * score`. The total weight Z then moves at a rate Z', and the expected score is Z' / Z. Plans hold no
negative number, so the positive and the negative scores are run separately.

With the logarithms of the weights as the score, log Z less the expected score is the entropy.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from perplc.engine.batch import Batch
from perplc.queries.adjoints import (
    Derivative,
    Differentiator,
    differentiator,
    program_grammar,
    require_finite,
    require_finite_weights,
)
from perplc.rewrites import conditioning
from perplc_ir.fgg import FGG
from perplc_ir.plan import Computed, Entries, Given, Plan, Tensor
from perplc_ir.plan_tangents import LOG_SIGN, TANGENT, tangent_of
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.bound import LEAST_LOG, Encoded
from perplc_runtime.results.result import ALL
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import SUM
from perplc_runtime.values.logs import Log
from perplc_runtime.weights.table import Floats, Table

if TYPE_CHECKING:
    from perplc.engine.model import Model

NEGLIGIBLE_SCORE = 1e-10
LARGE_LOG = 1000.0
"""Rounding takes no more than the first from a score, unless a logarithm is as large as the second."""


def _total(grammar: FGG, optimize: bool, per_row: frozenset[str]) -> Plan:
    from perplc.planner import make_plan

    return make_plan(grammar, optimize=optimize, per_row=per_row)


def _equations(grammar: FGG, optimize: bool, per_row: frozenset[str]) -> Plan:
    from perplc.planner import to_equations

    return to_equations(grammar, optimize=optimize, per_row=per_row)


def _along(grammar: FGG, optimize: bool, per_row: frozenset[str]) -> Plan:
    from perplc.planner.tangent import tangent_plan

    return tangent_plan(_equations(grammar, optimize, per_row))


def _second(grammar: FGG, optimize: bool, per_row: frozenset[str]) -> Plan:
    from perplc.planner.tangent import second_derivative_plan

    names = {each.name for each in grammar.interface.parameters}

    def is_wanted(tensor: Tensor) -> bool:
        return isinstance(tensor.source, Given) and tensor.source.parameter in names

    return second_derivative_plan(_equations(grammar, optimize, per_row), is_wanted)


TOTAL = Derivative("total", program_grammar, _total)
ALONG = Derivative("tangent", program_grammar, _along)
SECOND = Derivative("gradient of the tangent", program_grammar, _second)


class Score(NamedTuple):
    """`blocks` has an array like the mantissas of each block, for some bound tables. `columns` is in a column's form.

    If `has_constants`, each weight that the program itself gives is scored by its logarithm. All else scores 0.
    """

    blocks: Mapping[str, Sequence[Floats]]
    columns: Mapping[str, Any]
    has_constants: bool = False


def log_score(batch: Batch) -> Score:
    """The score whose sum is a derivation's log weight. An entry of weight 0, or in the padding, scores 0."""
    model = batch.model

    def finite(logs: Floats) -> Floats:
        return np.where(np.isfinite(logs), logs, 0.0)

    def bound() -> dict[str, list[Floats]]:
        return {name: [finite(block.logs()) for block in blocks] for name, blocks in model.resolved.blocks.items()}

    columns = {name: each_array(finite, column_logs(batch, name)) for name in model.program.per_row}
    return Score(model.cached("log score", bound), columns, has_constants=True)


def each_array(function: Callable[..., Any], column: Any, *others: Any) -> Any:
    """Apply a function to columns of one form: padded arrays, or lists of arrays."""
    return [*map(function, column, *others)] if isinstance(column, list) else function(column, *others)


def column_logs(batch: Batch, name: str) -> Any:
    """The logarithms of a column's weights, as doubles."""

    def logs(array: Floats) -> Floats:
        with np.errstate(all="ignore"):
            found = np.asarray(array, np.float64) if batch.is_log(name) else np.log(array, dtype=np.float64)
        return np.where(found < LEAST_LOG, -math.inf, found)

    return each_array(logs, batch.table(name))


class Tangent(Differentiator):
    """A plan that has tangents, bound to the part of a score that has one sign."""

    def __init__(self, model: Model, derivative: Derivative, value: Any, score: Score, sign: int) -> None:
        self.score, self.sign, self.is_moving = score._replace(columns={}), sign, False
        super().__init__(model, derivative, value, at_zeros=derivative is SECOND)

    def given_table(self, source: Given, shape: tuple[int, ...], resolved: Resolved) -> Table:
        owners = {tangent_of(name): name for name in resolved.blocks}
        if source.parameter in owners:
            name = owners[source.parameter]
            if name not in self.score.blocks:
                return algebra.zeros(shape, SUM)
            found = self._rates(resolved.blocks[name][source.variant], self.score.blocks[name][source.variant])
        elif source.parameter == TANGENT:
            found = self._constant_rates(self.plan.tensors[source.variant].source, shape)
        elif source.parameter == LOG_SIGN:
            found = Table((), np.array(float(self.score.has_constants and source.variant == (self.sign > 0))))
        else:
            return super().given_table(source, shape, resolved)
        self.is_moving = self.is_moving or bool(found.mantissas.any())
        return found

    def _rates(self, table: Table, scores: Floats) -> Table:
        part = SUM.settle(np.asarray(np.maximum(self.sign * scores, 0.0)))
        return Table(table.shape, *SUM.multiply(SUM.settle(table.mantissas, table.exponents), part), table.coordinates)

    def _constant_rates(self, entries: Given | Entries | Computed | None, shape: tuple[int, ...]) -> Table:
        assert isinstance(entries, Entries)
        if not (self.score.has_constants and entries.weights):
            return algebra.zeros(shape, SUM)
        # Two entries at one place are two derivations, so they are scored before they are added up.
        places = np.array(entries.columns, np.int64).reshape(len(shape), len(entries.weights)).T
        table = Table(shape, *SUM.numbers(entries.weights, entries.exponents), places)
        logs = table.logs()
        return algebra.collect(self._rates(table, np.where(np.isfinite(logs), logs, 0.0)), SUM)


def signed_parts(
    batch: Batch, derivative: Derivative, value: Any, score: Score, log_weights: Floats
) -> Iterator[tuple[int, Tangent, Sequence[Encoded]]]:
    """Parts of one sign that add up to the score: for each, that sign, a runner and the batch's calls."""
    logs = {name: column_logs(batch, name) for name in score.columns}
    yield from _by_sign(batch, derivative, value, score, logs)
    # A run that matters has no entry whose logarithm is far below minus this, so masks cost nothing more.
    reach = max([_greatest(np.abs(log_weights)), *map(_greatest, logs.values())])
    for _ in range(math.ceil(math.log10(reach) / 4) if reach >= LARGE_LOG else 0):
        lost = functools.partial(_lost_score, reach=reach)
        score = Score({}, {name: each_array(lost, logs[name], scores) for name, scores in score.columns.items()})
        if not any(_greatest(each_array(np.abs, column)) for column in score.columns.values()):
            return
        yield from _by_sign(batch, derivative, value, score, logs)


def _greatest(column: Any) -> float:
    arrays = column if isinstance(column, list) else [column]
    return max((float(np.max(array, initial=0.0, where=np.isfinite(array))) for array in arrays), default=0.0)


def _lost_score(logs: Floats, scores: Floats, reach: float) -> Floats:
    """A column's rates go as logarithms, `logs + log(scores)`. This is the part of each score that that sum loses."""
    with np.errstate(all="ignore"):
        lost = scores - np.sign(scores) * np.exp((logs + np.log(np.abs(scores))) - logs)
    return np.where(np.isfinite(lost) & (np.abs(logs) <= 4 * reach) & (np.abs(lost) > NEGLIGIBLE_SCORE), lost, 0.0)


def _by_sign(
    batch: Batch, derivative: Derivative, value: Any, score: Score, logs: Mapping[str, Any]
) -> Iterator[tuple[int, Tangent, Sequence[Encoded]]]:
    model = batch.model
    for sign in (1, -1):
        runner = _runner(model, derivative, value, score, sign)

        def rates(logs: Floats, scores: Floats, sign: int = sign) -> Floats:
            with np.errstate(all="ignore"):
                return np.where((sign * scores > 0) & (logs > -math.inf), logs + np.log(sign * scores), -math.inf)

        def still(array: Floats) -> Floats:
            return np.broadcast_to(-math.inf, array.shape)

        columns = {name: each_array(rates, logs[name], scores) for name, scores in score.columns.items()}
        arrays = (array for column in columns.values() for array in (column if isinstance(column, list) else [column]))
        if runner.is_moving or any(np.max(array, initial=-math.inf) > -math.inf for array in arrays):
            columns |= {name: each_array(still, batch.table(name)) for name in model.program.per_row - columns.keys()}
            extra = {tangent_of(name): Log(column) for name, column in columns.items()}
            yield sign, runner, runner.calls(batch, value, {k: v for k, v in extra.items() if k in runner.encode.names})


def _runner(model: Model, derivative: Derivative, value: Any, score: Score, sign: int) -> Tangent:
    """The latest one is kept, for as long as the value and the scores of the bound tables stay the same."""
    latest: list[tuple[str, Tangent]] = model.cached((derivative.name, sign, value is ALL, score.has_constants), list)
    key = "" if conditioning.is_needed(model.interface) else repr(value)
    for known, runner in latest[:1]:
        if known == key and (runner.score.blocks is score.blocks or not (runner.score.blocks or score.blocks)):
            return runner
    latest[:] = [(key, runner := Tangent(model, derivative, value, score, sign))]
    return runner


def expected_scores(
    batch: Batch, value: Any, score: Score, weights: Table, threads: int | None, backend: str
) -> Floats:
    """One for each row, whose total weights are `weights`. It is 0 for a row of weight 0."""
    found = np.zeros(len(batch))
    mantissas, exponents = weights.normalized()
    for sign, runner, calls in signed_parts(batch, ALONG, value, score, weights.logs()):
        with batch.naming_rows():
            rates, shifts = runner.sweep(calls, threads, backend)[0].normalized()
        ratios = np.divide(rates, mantissas, out=np.zeros(len(batch)), where=(mantissas > 0) & (mantissas < math.inf))
        with np.errstate(invalid="ignore"):
            found += sign * Table(found.shape, ratios, shifts - exponents).floats()
    return found


def total_weights(batch: Batch, value: Any, threads: int | None, backend: str) -> Table:
    runner = differentiator(batch.model, TOTAL, value, at_zeros=False)
    calls = runner.calls(batch, value)
    with batch.naming_rows():
        return runner.sweep(calls, threads, backend)[0]


def entropies(batch: Batch, value: Any, threads: int | None, backend: str) -> tuple[Floats, Floats]:
    """Each row's log weight and entropy. The entropy of a row of weight 0 is NaN."""
    weights = total_weights(batch, value, threads, backend)
    with batch.naming_rows():
        require_finite_weights(log_weights := weights.logs())
    expected = expected_scores(batch, value, log_score(batch), weights, threads, backend)
    require_finite(np.where(np.isfinite(expected), 0.0, math.inf), "the weights")
    return log_weights, np.where(log_weights > -math.inf, np.maximum(log_weights - expected, 0.0), math.nan)
