"""Share a batch among the workers of a `concurrent.futures.Executor`.

The calls are dealt into a few chunks. A chunk carries the model as bytes, which a worker unpacks only once.
"""

from __future__ import annotations

import functools
import os
import pickle
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING

from perplc_runtime.bound import Encoded
from perplc_runtime.table import Table

if TYPE_CHECKING:
    from perplc.kernel import Kernel


def run_on_workers(
    executor: Executor, model: Kernel, calls: Sequence[Encoded], threads: int | None, backend: str
) -> list[dict[int, Table]]:
    pickled = pickle.dumps(model)
    count = min(len(calls), getattr(executor, "_max_workers", None) or os.cpu_count() or 1)
    futures = [executor.submit(_run, pickled, calls[first::count], threads or 1, backend) for first in range(count)]
    chunks = [future.result() for future in futures]
    return [chunks[number % count][number // count] for number in range(len(calls))]


def _run(pickled: bytes, calls: Sequence[Encoded], threads: int, backend: str) -> list[dict[int, Table]]:
    return _model(pickled).runner().run(calls, threads, backend)


@functools.lru_cache(maxsize=1)
def _model(pickled: bytes) -> Kernel:
    model: Kernel = pickle.loads(pickled)
    return model
