"""One iteration of expectation maximization, on a corpus that is encoded once.

An iteration adds up each entry's expected count over the corpus, and then makes each row of a learned table (the
entries with the same arguments) proportional to its counts. Once the rows sum to 1, and with no smoothing, that never
lowers the likelihood. A `Log` is updated in logarithms, so no count of it underflows.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc.batching.chunks import call_lengths, cut
from perplc.batching.expectation import Expectation, Task, expect, settle_backend
from perplc.batching.workers import Workers
from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc.queries.gradients import blocks_of
from perplc.training.vocabulary import restricted
from perplc.training.weights import RowGroups, joined, needs_logs, numbers_of, with_numbers
from perplc_runtime.inputs.stacks import CallStack
from perplc_runtime.results.result import ALL
from perplc_runtime.support.errors import QueryError
from perplc_runtime.weights.table import Floats


class State(NamedTuple):
    """The tables after an update for each of the log likelihoods, and the inputs that last weighed 0.

    `numbers` has the tables that are learned or start at random, as `weights.numbers_of` gives them.
    """

    numbers: Mapping[str, Floats]
    log_likelihoods: tuple[float, ...] = ()
    skipped: tuple[int, ...] = ()


class Trainer:
    """`changing` has the tables that a `State` holds, of which `learned` are updated."""

    def __init__(
        self, batch: Batch, learned: tuple[str, ...], changing: Sequence[str], smoothing: float, value: Any, values: Any
    ) -> None:
        resolved = batch.model.resolved
        self.batch, self.task, self.smoothing = batch, Task(learned), float(smoothing)
        self._restricted = small = restricted(batch)
        self._chunks = cut(small.batch, functools.partial(self.task.runner, small.batch.model), value, values)
        self.logs = frozenset(name for name in changing if needs_logs(resolved, name))
        self._given = {name: numbers_of(resolved, name) for name in changing}
        self._rows = {name: RowGroups(resolved, name) for name in changing}

    def start(self, random: Sequence[str], seed: int, restart: int) -> State:
        """A random row is uniform on the simplex. A table depends on the seed, the restart and its name alone."""
        numbers = dict(self._given)
        for name in random:
            rows, generator = self._rows[name], np.random.default_rng([seed, restart, *name.encode()])
            drawn = rows.shaped(generator.standard_exponential(numbers[name].shape))
            drawn /= rows.reduce(np.add, drawn)
            numbers[name] = (np.log(drawn) if name in self.logs else drawn).reshape(numbers[name].shape)
        return State(numbers)

    def with_state(self, model: Model, state: State) -> Model:
        return self._with_numbers(model, self._changed(state))

    def _changed(self, state: State) -> dict[str, Floats]:
        return {name: array for name, array in state.numbers.items() if array is not self._given[name]}

    def _with_numbers(self, model: Model, changed: Mapping[str, Floats]) -> Model:
        return with_numbers(model, changed, self.logs.intersection(changed)) if changed else model

    def settle_backend(self, backend: str, passes: int) -> str:
        """Also choose between generic and specialised native code, which round differently, by the corpus alone."""
        model, chunks = self._restricted.batch.model, self._chunks
        if (backend := settle_backend(model, self.task, chunks, backend, passes)) == "native":
            from perplc.engine.specialising import is_worth_specialising

            alike = (chunk for chunk in chunks if (chunk.value is ALL) == (chunks[0].value is ALL))
            lengths = np.concatenate([call_lengths(chunk.calls) for chunk in alike]).astype(np.int64)
            bound = self.task.runner(model, chunks[0].value).bound
            self.task = self.task._replace(specialised=is_worth_specialising(bound, CallStack(lengths, ())))
        return backend

    def step(
        self,
        state: State,
        workers: Workers,
        threads: int | None,
        backend: str,
        advance: Callable[[int], object] | None = None,
    ) -> State:
        batch, narrowed = self._restricted.batch, self._restricted.narrowed
        model = self._with_numbers(
            batch.model, {name: narrowed(name, each) for name, each in self._changed(state).items()}
        )
        rows = Batch(model, batch.columns, len(batch), batch.places)
        found = expect(rows, self.task, self._chunks, workers, threads, backend, advance)
        is_zero = found.log_weights == -math.inf
        if is_zero.all():
            raise QueryError("there is nothing to train on: every input has weight 0")
        updated = {name: self._maximize(name, state.numbers[name], model, found) for name in self.task.names}
        likelihood = math.fsum(found.log_weights[~is_zero].tolist())
        skipped = tuple(np.flatnonzero(is_zero).tolist())
        return State({**state.numbers, **updated}, (*state.log_likelihoods, likelihood), skipped)

    def _maximize(self, name: str, numbers: Floats, model: Model, found: Expectation) -> Floats:
        """A row with no count stays as it was."""
        rows, is_log, smoothing = self._rows[name], name in self.logs, self.smoothing
        add: np.ufunc = np.logaddexp if is_log else np.add
        parts = (blocks_of(model, runner, adjoints, name, as_counts=True) for runner, adjoints in found.adjoints)
        arrays = (joined(model.resolved, name, [b.logs() if is_log else b.floats() for b in part]) for part in parts)
        counts = rows.shaped(self._restricted.widened(name, functools.reduce(add, arrays), numbers.shape, add.identity))
        totals = rows.reduce(add, counts)
        is_unseen = totals == add.identity
        if smoothing:
            # Dividing by a large smoothing first keeps a row's sum in range.
            counts = add(counts, math.log(smoothing)) if is_log else (counts + smoothing) / max(smoothing, 1.0)
            totals = rows.reduce(add, counts)
        with np.errstate(all="ignore"):
            updated = np.subtract(counts, totals, out=counts) if is_log else np.divide(counts, totals, out=counts)
        if is_unseen.any():
            np.copyto(updated, rows.shaped(numbers), where=is_unseen)
        return updated.reshape(numbers.shape)
