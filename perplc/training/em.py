"""`fit`: expectation maximization, from given or random tables, with restarts and checkpoints."""

from __future__ import annotations

import math
import numbers
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from perplc.api.kernel import Kernel, model_of
from perplc.batching.chunks import observed_values, value_reader
from perplc.batching.workers import Pool, workers_of
from perplc.engine.batch import Batch
from perplc.engine.columns import batch_columns
from perplc.engine.model import Model
from perplc.engine.runner import check_backend
from perplc.engine.threads import thread_count
from perplc.support.progress import Progress
from perplc.training import checkpoint as checkpoints
from perplc.training.starts import with_tables_for, with_types_of
from perplc.training.trainer import State, Trainer
from perplc_runtime.results.result import ALL
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import FilePath, compose
from perplc_runtime.values.names import is_integer, quote
from perplc_runtime.values.subnormals import keeping_subnormals


class ZeroWeightWarning(UserWarning):
    """Some inputs have no derivation, so training leaves them out."""


@dataclass(frozen=True)
class Fitted:
    """`log_likelihoods` has one for each iteration, from before its update.

    `skipped` has the indices of the inputs that weighed 0 in the last iteration. They are in no count or likelihood.
    `restart` says which of the random starts this is, from 0.
    """

    model: Kernel
    learned: tuple[str, ...]
    log_likelihoods: list[float]
    converged: bool
    skipped: tuple[int, ...] = field(repr=False)
    restart: int = 0

    @cached_property
    def tables(self) -> dict[str, Any]:
        """Every parameter's table, learned or not, in the form that it was bound in."""
        return self.model.tables


@keeping_subnormals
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
    random: Iterable[str] | None = None,
    seed: int = 0,
    restarts: int = 1,
    checkpoint: FilePath | None = None,
    callback: Callable[[Fitted], object] | None = None,
    progress: bool = True,
    threads: int | None = None,
    backend: str | None = None,
) -> Fitted:
    """Train the parameters in `learn` (default: all that are bound) on `inputs`, which is a batch.

    It stops early once the log likelihood changes by no more than `tolerance`. `smoothing` is added to the count of
    each entry in a row that has any count. `value` is the result that every input is taken to have had, or `values` has
    one for each. The file `checkpoint` is written after each iteration, and resumed from if it exists; `iterations`
    includes those that it holds. `callback` is given the result so far after each iteration.

    The tables in `random` start at random, and an open type that is not given is then the corpus's vocabulary. Of
    `restarts` such starts, the one with the greatest last log likelihood is returned.
    """
    if not isinstance(model, Kernel):
        raise DataError(f"fit needs a model, as `bind` gives it, not {quote(model)}")
    _check_settings(iterations, tolerance, smoothing, checkpoint, callback)
    start, observed, (columns, _) = model_of(model), observed_values(value, values), batch_columns(inputs)
    drawn = named_parameters(start, () if random is None else random, "random")
    _check_random(drawn, seed, restarts, columns)
    thread_count(threads)
    start = with_tables_for(start, drawn, columns) if drawn else start
    batch, workers = Batch.of(start, columns, None if observed is None else len(observed)), workers_of(executor)
    batch.model.resolved.require_all()
    start = with_types_of(start, batch)
    learned = learned_parameters(start, learn, batch.model.program.per_row)
    changing = [name for name in batch.model.parameters if name in learned + drawn]
    with Progress("preparing", 1, enabled=progress):
        trainer = Trainer(batch, learned, changing, smoothing, value, observed)
        if not len(batch):
            hint = "" if start.inputs else "; a program with no input is trained on the results in `values`"
            raise DataError(f"there is nothing to train on: the corpus is empty{hint}")
        backend = trainer.settle_backend(
            check_backend(backend or start.backend) if iterations else "numpy", iterations * restarts
        )

    def result(state: State, restart: int) -> Fitted:
        trained = Kernel(trainer.with_state(start, state))
        return Fitted(
            trained, learned, [*state.log_likelihoods], _is_converged(state, tolerance), state.skipped, restart
        )

    states = {0: trainer.start(drawn, seed, 0)}
    if checkpoint is not None:
        results = [*map(value_reader(batch.model), [value] if observed is None else observed)]
        settings = learned, float(smoothing), drawn, int(seed) if drawn else 0
        run = checkpoints.run_digest(trainer, results * (len(batch) // len(results)), settings)
        held = checkpoints.resume(
            checkpoint, run, states[0], lambda each: trainer.step(each, workers, threads, backend)
        )
        _check_held(held, iterations, restarts)
        states = dict(enumerate(held))
    left = iterations * restarts - sum(len(state.log_likelihoods) for state in states.values())
    with Progress("fit", left * len(batch), enabled=progress) as bar:
        for restart in range(restarts):
            if restart not in states:
                states[restart] = trainer.start(drawn, seed, restart)
            while len((state := states[restart]).log_likelihoods) < iterations and not _is_converged(state, tolerance):
                states[restart] = trainer.step(state, workers, threads, backend, _advancer(bar, state))
                if checkpoint is not None:
                    checkpoints.save(checkpoint, run, [*states.values()])
                if callback is not None:
                    bar.clear()
                    callback(result(states[restart], restart))
            best = max(states, key=lambda each: states[each].log_likelihoods[-1:])
            # A checkpoint needs them all, since a later run may ask for more iterations.
            states = {best: states[best]} if checkpoint is None else states
    fitted = result(states[best], best)
    if fitted.skipped:
        message = (
            f"{len(fitted.skipped):,} of {len(batch):,} inputs had weight 0 and were left out (see `Fitted.skipped`)"
        )
        warnings.warn(message, ZeroWeightWarning, stacklevel=3)
    return fitted


def named_parameters(model: Model, names: Iterable[str], argument: str) -> tuple[str, ...]:
    """The parameters that an argument of `fit` names, in the program's order."""
    if not isinstance(names, Iterable) or isinstance(names, bytes):
        raise DataError(f"`{argument}` must be a list of parameters, not {quote(names)}")
    chosen = {
        model.resolved.parameter(compose(str(name))).name for name in ([names] if isinstance(names, str) else names)
    }
    return tuple(each.name for each in model.interface.parameters if each.name in chosen)


def learned_parameters(model: Model, learn: Iterable[str] | None, per_row: Collection[str]) -> tuple[str, ...]:
    bound = [name for name in model.resolved.bindings.tables if name not in per_row]
    chosen = named_parameters(model, bound if learn is None else learn, "learn")
    for name in (name for name in chosen if name not in bound):
        reason = "comes with each row" if name in per_row else "is not given"
        raise DataError(f"`{name}` {reason}, and only a table that is bound can be learned")
    if not chosen:
        reason = "`learn` is empty" if bound else "no table is bound"
        raise DataError(f"there is nothing to learn: {reason if model.parameters else 'the program has no parameter'}")
    return chosen


def _check_random(drawn: tuple[str, ...], seed: Any, restarts: Any, columns: Mapping[str, Any]) -> None:
    if not is_integer(seed) or seed < 0:
        raise DataError(f"the seed must be a whole number, not {quote(seed)}")
    if not is_integer(restarts) or restarts < 1:
        raise DataError(f"the number of restarts must be at least 1, not {quote(restarts)}")
    if restarts > 1 and not drawn:
        raise DataError("every restart would be the same: name the tables that start at random, with `random`")
    for name in (name for name in drawn if name in columns):
        raise DataError(f"`{name}` comes with each row, so it cannot start at random")


def _check_held(held: list[State], iterations: int, restarts: int) -> None:
    most = max(len(state.log_likelihoods) for state in held)
    for noun, has, asked in (("iterations", most, iterations), ("restarts", len(held), restarts)):
        if has > asked:
            raise DataError(f"the checkpoint has {has:,} {noun}, more than the {asked:,} asked for")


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


def _is_converged(state: State, tolerance: float | None) -> bool:
    history = state.log_likelihoods
    return bool(tolerance is not None and len(history) > 1 and abs(history[-1] - history[-2]) <= tolerance)
