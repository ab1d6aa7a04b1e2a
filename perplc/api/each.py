"""`Each`: every query of a kernel, for all the rows of a batch. Each query's code is imported on first use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from perplc.engine.batch import Batch
from perplc.engine.runner import check_backend
from perplc.engine.threads import thread_count
from perplc.queries.view import View
from perplc_ir.interface import WEIGHTS
from perplc_runtime.results.result import ALL, Results
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import is_integer, quote
from perplc_runtime.values.subnormals import keeping_subnormals
from perplc_runtime.weights.table import Floats

if TYPE_CHECKING:
    from perplc.batching.workers import Pool
    from perplc.queries.walk.derivation import Derivation


class Each:
    """What `Kernel.each` gives. A query's `value` is one result value for all the rows, and by default any.

    A row of weight 0 does not stop the others. Arrays in the columns are read anew by each query, and not copied.
    """

    def __init__(
        self, batch: Batch, plain: Batch, view: View, threads: int | None, pool: Pool | None, backend: str
    ) -> None:
        """`plain` is the batch with its inputs as they were given, even if `batch` reads them as uncertain."""
        thread_count(threads)
        self._batch, self._view, self._threads, self._pool = batch, view, threads, pool
        self._plain, self._backend = plain, check_backend(backend)

    def __len__(self) -> int:
        return len(self._batch)

    @keeping_subnormals
    def results(self) -> Results:
        """What `Kernel.batch` gives."""
        from perplc.batching.weighing import weigh

        return weigh(self._batch.model, self._batch, self._threads, self._pool, self._backend)

    def weight(self, value: Any = ALL) -> Floats:
        """Each row's weight."""
        return self.results().weight(value)

    def log_weight(self, value: Any = ALL) -> Floats:
        """The natural logarithm of each row's weight."""
        return self.results().log_weight(value)

    @keeping_subnormals
    def entropy(self, value: Any = ALL) -> Floats:
        """The entropy of each row's posterior, in nats. It is NaN for a row of weight 0."""
        from perplc.batching.expectation import each_entropy

        return each_entropy(self._batch.model, self._batch, value, self._threads, self._pool, self._backend)

    @keeping_subnormals
    def counts(self, value: Any = ALL) -> dict[str, Any]:
        """Expected uses of each table's entries: summed over the rows if it is bound, or else in its column's form."""
        from perplc.batching.expectation import each_counts

        found = each_counts(self._batch.model, self._batch, value, self._threads, self._pool, self._backend)
        return self._view.tables(found)

    @keeping_subnormals
    def grad(self, value: Any = ALL) -> dict[str, Any]:
        """The derivative of the sum of the log weights by each table, in the form that `counts` has."""
        from perplc.batching.expectation import each_grad

        for name, column in self._batch.columns.items():
            if getattr(column, "is_mixed", False):
                own = name.removesuffix(WEIGHTS)
                raise DataError(f"a gradient is by weights or by logarithms, but only some rows of `{own}` are a `Log`")
        found = each_grad(self._batch.model, self._batch, value, self._threads, self._pool, self._backend)
        return self._view.tables(found)

    def best(self, value: Any = ALL) -> list[Derivation | None]:
        """Each row's heaviest derivation, or None if its weight is 0."""
        from perplc.queries.walk.asking import best_rows

        return self._map(best_rows, self._view, value)

    def top(self, k: int, value: Any = ALL) -> list[list[Derivation] | None]:
        """Each row's `k` heaviest derivations, or None if its weight is 0."""
        from perplc.queries.walk.asking import top_rows

        return self._map(top_rows, self._view, k, value)

    def sample(self, count: int = 1, value: Any = ALL, *, seed: Any = None) -> list[list[Derivation] | None]:
        """Draws for each row, or None if its weight is 0. They do not depend on the threads or workers."""
        from perplc.queries.walk.asking import sample_rows

        if not (seed is None or isinstance(seed, np.random.Generator) or (is_integer(seed) and seed >= 0)):
            raise DataError(f"a seed must be a whole number, a NumPy Generator or None, not {quote(seed)}")
        entropy = int(np.random.default_rng(seed).integers(2**63))
        return self._map(sample_rows, self._view, count, value, entropy)

    def posterior(self, name: str, axes: Sequence[str | int] = (), value: Any = ALL) -> list[Floats | None]:
        """`Kernel.posterior` for each row, or None if its weight is 0."""
        from perplc.queries.posterior import posterior_rows

        return self._map(posterior_rows, name, axes, value)

    @keeping_subnormals
    def prefixes(self, name: str | None = None) -> list[Floats]:
        """`Kernel.prefixes` for each row."""
        from perplc.batching.mapping import map_batch
        from perplc.queries.streams.asking import prefix_rows

        parts = map_batch(prefix_rows, self._plain, self._pool, self._threads, self._backend, name)
        return [logs for part in parts for logs in part]

    @keeping_subnormals
    def _map(self, query: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
        from perplc.batching.mapping import map_batch

        parts = map_batch(query, self._batch, self._pool, self._threads, self._backend, *arguments)
        return [answer for part in parts for answer in part]

    def __repr__(self) -> str:
        return f"<Each of {len(self):,} row{'s' * (len(self) != 1)}>"
