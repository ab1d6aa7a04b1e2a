"""`best`, `top` and `sample`, for one call and for each row of a batch. A row of weight 0 has None for its answer."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from perplc.engine.batch import Batch
from perplc.queries.view import View
from perplc.queries.walk import choosing, entries
from perplc.queries.walk.answers import Answers
from perplc.queries.walk.derivation import Derivation
from perplc.queries.walk.forest import Forest
from perplc.queries.walk.plans import build
from perplc.queries.walk.query import Found, Query
from perplc.queries.walk.traces import Trace
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.support.collector import collecting_later
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.values.names import is_integer, quote
from perplc_runtime.weights.table import Floats, Integers

if TYPE_CHECKING:
    from perplc.engine.model import Model

__all__ = ["best", "best_rows", "build", "sample", "sample_rows", "table_uses", "top", "top_rows"]

DERIVATION_BYTES = 400
"""What even the shortest derivation takes."""

Seed = int | np.random.Generator | None
Rows = list[list[Derivation] | None]


def best(model: Model, view: View, value: Any, inputs: Mapping[str, Any]) -> Derivation:
    return top(model, view, 1, value, inputs)[0]


def top(model: Model, view: View, count: int, value: Any, inputs: Mapping[str, Any]) -> list[Derivation]:
    count, query = _count(count), Query(model, "max", value).of_call(inputs)
    with _one_call():
        return _only(query, _heaviest(query, view, count))


def sample(model: Model, view: View, count: int, value: Any, seed: Seed, inputs: Mapping[str, Any]) -> list[Derivation]:
    check_memory((count := _count(count)) * DERIVATION_BYTES, "drawing this many samples")
    generator, query = _generator(seed), Query(model, "sum", value).of_call(inputs)
    with _one_call():
        found = query.found(query.each(lambda forest, _: forest.draw(count, generator)))
    return _only(query, _derivations(query, view, found, _sample_log_weights(query, found)))


def best_rows(batch: Batch, threads: int | None, backend: str, view: View, value: Any) -> list[Derivation | None]:
    query = Query(batch.model, "max", value).of_batch(batch, threads, backend)
    with batch.naming_rows():
        found = query.best()
    best: list[Derivation | None] = [None] * len(batch)
    for owner, derivation in zip(found.owners.tolist(), _each(query, view, found, found.log_weights[found.owners])):
        best[owner] = derivation
    return best


def top_rows(batch: Batch, threads: int | None, backend: str, view: View, count: int, value: Any) -> Rows:
    count, query = _count(count), Query(batch.model, "max", value).of_batch(batch, threads, backend)
    with batch.naming_rows():
        return _heaviest(query, view, count)


def sample_rows(
    batch: Batch, threads: int | None, backend: str, view: View, count: int, value: Any, entropy: int
) -> Rows:
    """A row's draws depend on `entropy` and on its index in the user's batch, however that has been cut."""
    check_memory((count := _count(count)) * len(batch) * DERIVATION_BYTES, "drawing this many samples")
    query = Query(batch.model, "sum", value).of_batch(batch, threads, backend)
    with batch.naming_rows():
        found = query.draws(count, _seeds(batch, entropy))
    return _derivations(query, view, found, _sample_log_weights(query, found))


def table_uses(
    batch: Batch, threads: int | None, backend: str, value: Any, draws: int | None, entropy: int
) -> dict[str, Integers]:
    """Each use of a table's entry in every row's best derivation, or in that many `draws` for each row.

    A use is the row, the draw, and then the canonical index of the entry's value in each of the parameter's domains.
    """
    count = 1 if draws is None else _count(draws)
    query = Query(batch.model, "max" if draws is None else "sum", value).of_batch(batch, threads, backend)
    with batch.naming_rows():
        found = query.best() if draws is None else query.draws(count, _seeds(batch, entropy))
    traces = np.repeat(np.arange(len(found.owners)), np.diff(found.bounds))
    labels = [found.owners[traces], traces % max(count, 1)]
    return entries.indexed_uses(query.searches.layout, batch.model, found.rows, labels)


def _heaviest(query: Query, view: View, count: int) -> Rows:
    if count == 1:
        found = query.best()
        return _derivations(query, view, found, found.log_weights[found.owners])

    def listed(forest: Forest, row: int) -> list[tuple[float, Trace]]:
        ranked, size = [], 0
        for loss, trace in choosing.ranked_traces(forest, count):
            ranked.append((loss, trace))
            check_memory(size := size + trace.nbytes + 8 * DERIVATION_BYTES, "keeping these derivations")
        return ranked

    answers = [(log, ranked or []) for log, ranked in query.each(listed)]
    found = query.found([(log, [trace for _, trace in ranked]) for log, ranked in answers])
    return _derivations(query, view, found, np.array([log - loss for log, ranked in answers for loss, _ in ranked]))


def _sample_log_weights(query: Query, found: Found) -> Floats | None:
    """They can wait until they are asked for, unless they depend on tables that the user may change."""
    if not (len(query.calls) and query.calls[0].tables):
        return None
    return entries.log_weights(query.searches, found.rows, found.bounds, found.owners, query.calls)


def _each(query: Query, view: View, found: Found, log_weights: Floats | None) -> list[Derivation]:
    answers = Answers(query.model, view, query.runner, query.searches, query.value, found, query.lengths, query.inputs)
    query.close()
    logs = [None] * len(found.owners) if log_weights is None else log_weights.tolist()
    with collecting_later():
        return [Derivation(answers, number, log) for number, log in enumerate(logs)]


def _derivations(query: Query, view: View, found: Found, log_weights: Floats | None) -> Rows:
    rows: list[list[Derivation]] = [[] for _ in found.log_weights]
    for owner, derivation in zip(found.owners.tolist(), _each(query, view, found, log_weights)):
        rows[owner].append(derivation)
    return [None if log == -math.inf else row for log, row in zip(found.log_weights.tolist(), rows)]


def _only(query: Query, rows: Rows) -> list[Derivation]:
    if rows[0] is None:
        raise query.no_derivation()
    return rows[0]


@contextlib.contextmanager
def _one_call() -> Iterator[None]:
    try:
        yield
    except BadRow as bad:
        raise bad.error from None


def _count(count: Any) -> int:
    if not is_integer(count) or count < 0:
        raise DataError(f"the number of derivations must be a whole number, not {quote(count)}")
    return int(count)


def _generator(seed: Any) -> np.random.Generator:
    if not (seed is None or isinstance(seed, np.random.Generator) or (is_integer(seed) and seed >= 0)):
        raise DataError(f"a seed must be a whole number, a NumPy Generator or None, not {quote(seed)}")
    return np.random.default_rng(seed)


def _seeds(batch: Batch, entropy: int) -> NDArray[np.uint64]:
    places = np.arange(len(batch)) if batch.places is None else np.asarray(batch.places, np.int64)
    seeds = np.random.SeedSequence(entropy).generate_state(int(places.max(initial=-1)) + 1, np.uint64)
    return np.asarray(seeds[places], np.uint64)
