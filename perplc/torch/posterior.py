"""`log_weight` and `Posterior`: the queries that PyTorch can ask of a batch."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

from perplc.api.kernel import Kernel
from perplc.queries.adjoints import require_finite_weights
from perplc.queries.tangents import Score, each_array, entropies, expected_scores, log_score, total_weights
from perplc.torch.arguments import Arguments, as_tensor, read_arguments
from perplc.torch.derivatives import RowDerivatives, covariances
from perplc.torch.divergence import log_ratios, without_infinities
from perplc.torch.functions import attach, untraced
from perplc.torch.problem import ByName, Problem
from perplc.torch.uses import use_counts
from perplc_runtime.results.result import ALL
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote
from perplc_runtime.values.subnormals import keeping_subnormals
from perplc_runtime.weights.table import Floats

T = TypeVar("T")


def log_weight(
    model: Kernel,
    inputs: Mapping[str, Any] | None = None,
    tables: Mapping[str, torch.Tensor] | None = None,
    *,
    value: Any = ALL,
    log: bool = False,
    threads: int | None = None,
) -> torch.Tensor:
    """The log weight of each row of `inputs`, as `model.batch` gives it, with `tables` for all the rows.

    A tensor has the shape of the dense table, and a column of tables may be one padded tensor. For a parameter that the
    model has as a mapping, a tensor in `tables` may be a vector with a weight for each of its entries. With `log`,
    every tensor, in `Scores` too, holds logarithms. A row of weight 0 gives minus infinity and has no gradient. With no
    column the result is a scalar.
    """
    return untraced(_log_weight)(model, inputs, tables, value, log, threads)


@keeping_subnormals
def _log_weight(*given: Any) -> torch.Tensor:
    arguments = read_arguments(*given)
    wanted = _wanted(arguments)
    problem = arguments.problem(may_be_kept=any(wanted))
    if not any(wanted):
        return arguments.by_row(problem.log_weights())
    dtype = np.float32 if arguments.dtype == torch.float32 else np.float64
    return _with_gradient(arguments, problem, RowDerivatives.first(problem, problem.names(wanted), False, dtype))


def _wanted(arguments: Arguments) -> list[bool]:
    return [torch.is_grad_enabled() and tensor.requires_grad for tensor in arguments.tensors]


def _with_gradient(arguments: Arguments, problem: Problem, found: RowDerivatives) -> torch.Tensor:
    def backward(incoming: list[Floats]) -> Sequence[Floats | None]:
        return problem.by_slot(found.scaled(incoming[0].reshape(-1)))

    return attach([arguments.by_row(found.log_weights.copy())], arguments.tensors, backward)[0]


def _query(method: Callable[..., T]) -> Callable[..., T]:
    """A query records gradients if that was on when the posterior was made, since its answer may be kept."""

    @keeping_subnormals
    def run(self: Posterior, *arguments: Any, **keywords: Any) -> T:
        with torch.set_grad_enabled(any(self._wanted)):
            return method(self, *arguments, **keywords)

    return functools.wraps(method)(lambda *arguments, **keywords: untraced(run)(*arguments, **keywords))


class Posterior:
    """The distribution over the derivations of each row. It takes the arguments of `log_weight`, and copies them.

    Each answer is computed on first use. An answer by name has a tensor in the shape of each one that was given, or a
    list for a column that is a list. The rows' answers for a table in `tables` are added up.
    """

    def __init__(
        self,
        model: Kernel,
        inputs: Mapping[str, Any] | None = None,
        tables: Mapping[str, torch.Tensor] | None = None,
        *,
        value: Any = ALL,
        log: bool = False,
        threads: int | None = None,
    ) -> None:
        untraced(self._prepare)(model, inputs, tables, value, log, threads)

    @keeping_subnormals
    def _prepare(self, *given: Any) -> None:
        self._arguments = read_arguments(*given).copied()
        self._wanted = _wanted(self._arguments)
        self._problem = self._arguments.problem()
        self._names = self._problem.names([True] * len(self._wanted))
        self._derivatives: dict[tuple[tuple[str, ...], bool], RowDerivatives] = {}

    def _first(self, names: tuple[str, ...], as_counts: bool) -> RowDerivatives:
        """The counts, or the gradients, which for logarithms are the same."""
        key = names, as_counts or all(map(self._problem.batch.is_log, names))
        if key not in self._derivatives:
            self._derivatives[key] = RowDerivatives.first(self._problem, *key, np.float64)
        return self._derivatives[key]

    def _covariances(self, score: Score, expected: Floats, scales: Floats) -> Sequence[Floats | None]:
        problem, first = self._problem, self._first(self._names, as_counts=False)
        return problem.by_slot(covariances(problem, first, problem.names(self._wanted), score, expected, scales))

    def _expected(self, score: Score, weights: Any) -> Floats:
        problem = self._problem
        return expected_scores(problem.batch, problem.value, score, weights, problem.threads, problem.model.backend)

    def _tensors(self, arrays: Sequence[Floats | None]) -> list[torch.Tensor]:
        """Counts can be large, and their sums larger, so these too are float32 at least."""
        dtype = self._arguments.dtype
        return [as_tensor(array, dtype, like.device) for array, like in zip(arrays, self._arguments.tensors)]

    def _by_name(self, tensors: Sequence[torch.Tensor]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for slot, tensor in zip(self._problem.slots, tensors):
            if slot.kind in ("shared", "column"):
                found[slot.name] = tensor
            else:
                found.setdefault(slot.name, [None] * len(self._problem.batch))[slot.row] = tensor
        return found

    @functools.cached_property
    @_query
    def log_weight(self) -> torch.Tensor:
        """The log of each row's total weight."""
        if not any(self._wanted):
            return self._arguments.by_row(self._problem.log_weights())
        return _with_gradient(self._arguments, self._problem, self._first(self._names, as_counts=False))

    @functools.cached_property
    @_query
    def marginals(self) -> dict[str, Any]:
        """The expected number of uses of each entry, by name. It is 0 in the padding, and in a row of weight 0."""
        if not self._names:
            return {}
        problem, counts = self._problem, self._first(self._names, as_counts=True)
        ones = np.ones(len(problem.batch))

        def backward(incoming: list[Floats]) -> Sequence[Floats | None]:
            scores, rows = problem.by_name(incoming), problem.model.program.per_row
            score = Score({k: v for k, v in scores.items() if k not in rows}, {k: scores[k] for k in rows & {*scores}})
            return self._covariances(score, self._expected(score, counts.weights), ones)

        found = self._tensors(problem.by_slot(counts.scaled(ones)))
        return self._by_name(attach(found, self._arguments.tensors, backward))

    @functools.cached_property
    @_query
    def entropy(self) -> torch.Tensor:
        """The entropy of each row's derivations, in nats. It is NaN for a row of weight 0, which has no gradient."""
        problem = self._problem
        log_weights, found = entropies(problem.batch, problem.value, problem.threads, problem.model.backend)

        def backward(incoming: list[Floats]) -> Sequence[Floats | None]:
            has_weight = log_weights > -math.inf
            expected, scales = (np.where(has_weight, each, 0.0) for each in (log_weights - found, -incoming[0]))
            return self._covariances(log_score(problem.batch), expected, scales)

        return attach([self._arguments.by_row(found.copy())], self._arguments.tensors, backward)[0]

    def kl(self, other: Posterior) -> torch.Tensor:
        """KL(self || other) for each row, in nats. The two differ only in their weights.

        It is infinite where `other` lacks a derivation that this has, and NaN where either row weighs 0. Such a row has
        no gradient.
        """
        if not isinstance(other, Posterior):
            raise DataError(f"kl needs another Posterior, not {quote(other)}")
        return untraced(self._kl)(other)

    @keeping_subnormals
    def _kl(self, other: Posterior) -> torch.Tensor:
        ours, theirs = self._problem, other._problem
        score = log_ratios(ours, theirs)
        weights = [total_weights(each.batch, each.value, each.threads, each.model.backend) for each in (ours, theirs)]
        logs = [each.logs() for each in weights]
        with ours.batch.naming_rows():
            require_finite_weights(np.maximum(*logs))
        expected = self._expected(score, weights[0])
        with np.errstate(invalid="ignore"):
            found = np.where(np.minimum(*logs) > -math.inf, np.maximum(expected - logs[0] + logs[1], 0.0), math.nan)

        def backward(incoming: list[Floats]) -> Sequence[Floats | None]:
            scales, centres = (np.where(np.isfinite(found), each, 0.0) for each in (incoming[0], expected))
            first = self._covariances(without_infinities(score), centres, scales) if any(self._wanted) else None
            second = theirs.by_slot(other._divergence_gradient(self, scales) if any(other._wanted) else {})
            return [*(first or ours.by_slot({})), *second]

        tensors = [*self._arguments.tensors, *other._arguments.tensors]
        return attach([self._arguments.by_row(found.copy())], tensors, backward)[0]

    def _divergence_gradient(self, first: Posterior, scales: Floats) -> ByName:
        """That of KL(first || self) by these tables: their gradients, less the counts of `first` over the weights."""
        problem, names = self._problem, self._problem.names(self._wanted)
        own, counts = self._first(self._names, False).scaled(scales), first._first(self._names, True).scaled(scales)
        found = {}
        for name in names:
            if not problem.batch.is_log(name):
                blocks = problem.model.resolved.blocks.get(name)
                weights = problem.batch.table(name) if blocks is None else [block.floats() for block in blocks]
                counts = {**counts, name: each_array(lambda n, w: n / np.where(n == 0, 1.0, w), counts[name], weights)}
            found[name] = each_array(np.subtract, own[name], counts[name])
        return found

    @functools.cached_property
    @_query
    def argmax(self) -> dict[str, Any]:
        """The number of uses of each entry in each row's best derivation, by name. A row of weight 0 has none."""
        return self._by_name(
            self._tensors([counts[0] for counts in use_counts(self._problem, None, None, self._dtype)])
        )

    @_query
    def sample(self, count: int = 1, seed: int | None = None) -> dict[str, Any]:
        """As `argmax`, for derivations drawn by their weights. Each tensor has a first axis for the draw."""
        if count is None:
            raise DataError("the number of derivations must be a whole number, not None")
        return self._by_name(self._tensors(use_counts(self._problem, count, seed, self._dtype)))

    @property
    def _dtype(self) -> Any:
        return np.float32 if self._arguments.dtype == torch.float32 else np.float64

    def __repr__(self) -> str:
        rows = len(self._problem.batch)
        return f"<Posterior for {rows:,} input{'s' * (rows != 1)}>"
