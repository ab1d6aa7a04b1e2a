"""`fit`: expectation maximization.

An iteration adds up each entry's expected count over the corpus, and then makes each row of a learned table (the
entries with the same arguments) proportional to its counts. Once the rows sum to 1, and with no smoothing, that never
lowers the likelihood.
"""

from __future__ import annotations

import math
import numbers
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from perplc.api.kernel import Kernel, model_of
from perplc.batching.chunks import cut, settle_backend
from perplc.batching.expectation import COUNTS, expect
from perplc.batching.workers import Pool, workers_of
from perplc.engine.model import Model
from perplc.engine.runner import check_backend
from perplc.support.progress import Progress
from perplc.training import checkpoint as checkpoints
from perplc.training.checkpoint import State
from perplc.training.weights import joined, row_numbers, weights_of, with_weights
from perplc_runtime.results.result import ALL
from perplc_runtime.support.errors import DataError, QueryError
from perplc_runtime.support.text import FilePath, compose
from perplc_runtime.values.names import is_integer, quote
from perplc_runtime.weights.table import Floats, Integers


class ZeroWeightWarning(UserWarning):
    """Some inputs have no derivation, so training leaves them out."""


@dataclass(frozen=True)
class Fitted:
    """`log_likelihoods` has one for each iteration, from before its update.

    `skipped` has the indices of the inputs that weighed 0 in the last iteration. They are in no count or likelihood.
    """

    model: Kernel
    learned: tuple[str, ...]
    log_likelihoods: list[float]
    converged: bool
    skipped: tuple[int, ...] = field(repr=False)

    @cached_property
    def tables(self) -> dict[str, Any]:
        """Every parameter's table, learned or not, in the form that it was bound in."""
        return self.model.tables


def fit(
    model: Kernel,
    inputs: Mapping[str, Iterable[Any]],
    iterations: int = 10,
    learn: Iterable[str] | None = None,
    executor: Pool | None = None,
    *,
    value: Any = ALL,
    values: Iterable[Any] | None = None,
    tolerance: float | None = None,
    smoothing: float = 0.0,
    checkpoint: FilePath | None = None,
    callback: Callable[[Fitted], object] | None = None,
    progress: bool = True,
    threads: int | None = None,
    backend: str | None = None,
) -> Fitted:
    """Train the parameters in `learn` (default: all) on `inputs`, which has a column of values for each input.

    It stops early once the log likelihood changes by no more than `tolerance`. `smoothing` is added to the count of
    each entry in a row that has any count. `value` is the result that every input is taken to have had, or `values` has
    one for each. The file `checkpoint` is written after each iteration, and resumed from if it exists; `iterations`
    includes those that it holds. `callback` is given the result so far after each iteration.
    """
    if not isinstance(model, Kernel):
        raise DataError(f"fit needs a model, as `bind` gives it, not {quote(model)}")
    start = model_of(model)
    learned = learned_parameters(start, learn)
    _check_settings(iterations, tolerance, smoothing, checkpoint, callback)
    workers, chunks = workers_of(executor), cut(start, COUNTS, inputs, value, values)
    if not (size := sum(len(chunk.places) for chunk in chunks)):
        hint = "" if start.inputs else "; a program with no input is trained on the results in `values`"
        raise DataError(f"there is nothing to train on: the corpus is empty{hint}")
    rows = {name: row_numbers(start.resolved, name) for name in learned}
    state = State({name: weights_of(start.resolved, name) for name in learned})
    if checkpoint is not None:
        run = checkpoints.run_digest(start, chunks, (learned, float(smoothing)))
        state = checkpoints.resume(checkpoint, run, state)
    fitted = _fitted(start, state, tolerance)
    if (left := iterations - len(state.log_likelihoods)) < 0:
        raise DataError(f"the checkpoint has {iterations - left:,} iterations, more than the {iterations:,} asked for")
    backend = check_backend(backend or start.backend)
    if left and not fitted.converged:
        backend = settle_backend(model_of(fitted.model), COUNTS, chunks, backend, left)
    with Progress("fit", left * size, enabled=progress) as bar:
        while len(state.log_likelihoods) < iterations and not fitted.converged:
            found = expect(model_of(fitted.model), chunks, learned, workers, threads, backend, _advancer(bar, state))
            counts = {name: joined(start.resolved, name, found.counts[name]) for name in learned}
            weights = {name: _maximize(state.weights[name], counts[name], rows[name], smoothing) for name in learned}
            state = _next_state(state, weights, found.log_weights)
            if checkpoint is not None:
                checkpoints.save(checkpoint, run, state)
            fitted = _fitted(start, state, tolerance)
            if callback is not None:
                bar.clear()
                callback(fitted)
    if fitted.skipped:
        message = f"{len(fitted.skipped):,} of {size:,} inputs had weight 0 and were left out (see `Fitted.skipped`)"
        warnings.warn(message, ZeroWeightWarning, stacklevel=2)
    return fitted


def learned_parameters(model: Model, learn: Iterable[str] | None) -> tuple[str, ...]:
    model.resolved.require_all()
    if not isinstance(learn, Iterable | None):
        raise DataError(f"`learn` must be a list of parameters, not {quote(learn)}")
    names = model.parameters if learn is None else list(learn) if not isinstance(learn, str) else [learn]
    chosen = {model.resolved.parameter(compose(str(name))).name for name in names}
    if not chosen:
        raise DataError(
            f"there is nothing to learn: {'`learn` is empty' if model.parameters else 'the program has no parameter'}"
        )
    return tuple(name for name in model.parameters if name in chosen)


def _check_settings(iterations: Any, tolerance: Any, smoothing: Any, checkpoint: Any, callback: Any) -> None:
    if not is_integer(iterations) or iterations < 0:
        raise DataError(f"the number of iterations must be a whole number, not {quote(iterations)}")
    for name, amount in (("tolerance", 0 if tolerance is None else tolerance), ("smoothing", smoothing)):
        if not (isinstance(amount, numbers.Real) and 0 <= float(amount) < math.inf):
            raise DataError(f"the {name} must be a finite number that is not negative, not {quote(amount)}")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise DataError(f"the checkpoint must be a file's path, not {quote(checkpoint)}")
    if not (callback is None or callable(callback)):
        raise DataError(f"the callback must be a function of the result so far, not {quote(callback)}")


def _advancer(bar: Progress, state: State) -> Callable[[int], None]:
    latest = "".join(f", log likelihood {each:.10g}" for each in state.log_likelihoods[-1:])
    return lambda count: bar.advance(count, f"iteration {len(state.log_likelihoods) + 1}{latest}")


def _maximize(weights: Floats, counts: Floats, rows: Integers | None, smoothing: float) -> Floats:
    def row_sums(array: Floats) -> Any:
        return array.sum(axis=-1, keepdims=True) if rows is None else np.bincount(rows, array)[rows]

    # Dividing by a large smoothing first keeps a row's sum in range.
    smoothed = (counts + float(smoothing)) / max(float(smoothing), 1.0)
    updated = weights.copy()
    np.divide(smoothed, row_sums(smoothed), out=updated, where=row_sums(counts) > 0)
    return updated


def _next_state(state: State, weights: Mapping[str, Floats], log_weights: Floats) -> State:
    is_zero = log_weights == -math.inf
    if is_zero.all():
        raise QueryError("there is nothing to train on: every input has weight 0")
    likelihood = math.fsum(log_weights[~is_zero].tolist())
    return State(weights, (*state.log_likelihoods, likelihood), tuple(np.flatnonzero(is_zero).tolist()))


def _fitted(model: Model, state: State, tolerance: float | None) -> Fitted:
    history = state.log_likelihoods
    converged = tolerance is not None and len(history) > 1 and abs(history[-1] - history[-2]) <= tolerance
    latest = with_weights(model, state.weights) if history else model
    return Fitted(Kernel(latest), tuple(state.weights), list(history), bool(converged), state.skipped)
