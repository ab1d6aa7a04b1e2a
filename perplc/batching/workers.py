"""Run a function of a model on many items: here, on a `concurrent.futures.Executor`, or on a Dask cluster.

The answers come in the order of the items. A model travels as a kernel file, once to each worker, which keeps it by its
digest. A worker with another processor compiles the stored plan again.
"""

from __future__ import annotations

import collections
import functools
import hashlib
import operator
import os
import pickle
import queue
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, ClassVar, TypeAlias, TypeVar

from perplc.engine.model import Model
from perplc.engine.program import WEIGHT, CompiledProgram, compiling, restore
from perplc.support.extras import require
from perplc_runtime import kernel_file
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.support.machine import cpu_count
from perplc_runtime.values.names import quote

T = TypeVar("T")
Pool: TypeAlias = Any
"""An `Executor`, a `dask.distributed.Client`, or `Workers`."""

AHEAD = 4
"""How many answers for each worker may wait for an earlier one. An answer can be as large as the model."""
KEPT = 2
"""How many models, and how many programs, a worker keeps."""


class Workers:
    """This process alone, and the base of the other kinds."""

    count = 1

    def threads(self, asked: int | None) -> int | None:
        """The threads for one item."""
        return asked

    def map(self, function: Callable[..., T], model: Model, items: Sequence[Any], *arguments: Any) -> Iterator[T]:
        """`function(model, item, *arguments)` for each item. The function must be importable."""
        return (function(model, item, *arguments) for item in items)


def workers_of(pool: Pool | None) -> Workers:
    if pool is None or isinstance(pool, Workers):
        return pool or Workers()
    if isinstance(pool, futures.Executor):
        return _Executor(pool)
    # Whoever has a client has imported its library.
    if (distributed := sys.modules.get("distributed")) and isinstance(pool, distributed.Client):
        return _Cluster(pool)
    raise DataError(f"an executor is a concurrent.futures.Executor or a dask.distributed.Client, not {quote(pool)}")


class _Executor(Workers):
    """An executor cannot address a worker. So one that lacks the model says so, and its item is sent again with it.

    No more items are out than there are workers, which makes the one that asked the one that is free.
    """

    _latest: ClassVar[weakref.WeakKeyDictionary[futures.Executor, str]] = weakref.WeakKeyDictionary()

    def __init__(self, executor: futures.Executor) -> None:
        self.executor = executor
        self.count = getattr(executor, "_max_workers", None) or cpu_count()
        self.is_here = isinstance(executor, futures.ThreadPoolExecutor)

    def threads(self, asked: int | None) -> int | None:
        return 1 if asked is None else asked

    def map(self, function: Callable[..., T], model: Model, items: Sequence[Any], *arguments: Any) -> Iterator[T]:
        digest, packed = ("", b"") if self.is_here else _pack(model)
        first_wave = self.count * (self._latest.get(self.executor) != digest)
        self._latest[self.executor] = digest
        running: dict[futures.Future[Any], int] = {}
        # `futures.wait` never returns for a task that `shutdown` cancels, but its callbacks are called.
        done: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
        answers: dict[int, T] = {}

        def submit(number: int, with_model: bool) -> None:
            call = (function, model) if self.is_here else (_run, digest, packed if with_model else None, function)
            try:
                future = self.executor.submit(*call, items[number], *arguments)
            except RuntimeError as error:  # It has been shut down.
                raise futures.BrokenExecutor(error) from None
            running[future] = number
            future.add_done_callback(done.put)

        sent = 0
        try:
            for wanted in range(len(items)):
                while wanted not in answers:
                    while len(running) < self.count and sent < min(len(items), wanted + AHEAD * self.count):
                        submit(sent, sent < first_wave)
                        sent += 1
                    number = running.pop(future := done.get())
                    if isinstance(future.exception(), _ModelMissing):
                        submit(number, True)
                    else:
                        answers[number] = future.result()
                yield answers.pop(wanted)
        except futures.BrokenExecutor as error:
            raise PerplError(f"the executor cannot go on: {error}") from None
        except futures.CancelledError:
            raise PerplError("the executor cannot go on: a task was cancelled") from None
        finally:
            for future in running:
                future.cancel()


class _Cluster(Workers):
    """The model is the result of a task, so Dask copies it to each worker once, and makes it again if they all die."""

    def __init__(self, client: Any) -> None:
        if client.asynchronous or client.status != "running":
            raise DataError("the Dask client must be connected, and not asynchronous")
        self.client = client
        self.count = max(1, sum(client.nthreads().values()))
        self._shared: tuple[str, Any] = ("", None)

    def threads(self, asked: int | None) -> int | None:
        return 1 if asked is None else asked

    def map(self, function: Callable[..., T], model: Model, items: Sequence[Any], *arguments: Any) -> Iterator[T]:
        digest, packed = _pack(model)
        waiting: collections.deque[Any] = collections.deque()
        try:
            if self._shared[0] != digest:
                self._shared = digest, self._submit(bytes, packed)
            self.count = max(1, sum(self.client.nthreads().values()))
            for item in items:
                waiting.append(self._start(_Job(digest, function, item, *arguments)))
                if len(waiting) >= AHEAD * self.count:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        except Exception as error:
            if (reason := self._failure(error)) is None:
                raise
            raise PerplError(f"the Dask cluster cannot go on: {reason}") from None
        finally:
            for future in waiting:
                future.release()

    def _failure(self, error: Exception) -> str | None:
        """What is wrong with the cluster, or None if the error is the task's own."""
        if isinstance(error, PerplError):
            return None
        if self.client.status != "running":  # What it raises then depends on the call, and on Dask's version.
            return "the client is closed, or has lost its scheduler"
        if isinstance(error, sys.modules["distributed"].KilledWorker | futures.CancelledError | OSError):
            return str(error)
        if isinstance(error, ImportError):
            return f"every worker needs the same perplc as this machine ({error})"
        return None

    def _start(self, job: _Job) -> Any:
        """The task is `pickle.loads(pickled)(model)`, in words that a worker without perplc can read.

        Dask shuts down a worker that cannot unpickle a task, and offers the task to the next, until none is left.
        """
        return self._submit(functools.reduce, operator.call, [pickle.dumps(job), self._shared[1]], pickle.loads)

    def _submit(self, *call: Any) -> Any:
        with warnings.catch_warnings():
            # Dask suggests scattering what is large, but what is scattered is lost with the workers that hold it.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(*call, key=f"perplc-{os.urandom(16).hex()}")


class _Job:
    def __init__(self, digest: str, *call: Any) -> None:
        self.digest, self.call = digest, call

    def __call__(self, packed: bytes) -> Any:
        return _run(self.digest, packed, *self.call)


def connect(address: str) -> Any:
    """A client of the Dask scheduler at this address."""
    distributed = require("distributed", "dask", "running on a cluster")
    if not address.strip():  # Dask would take that as a request to start a cluster.
        raise DataError("the scheduler's address is empty")
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PerplError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _pack(model: Model) -> tuple[str, bytes]:
    packed = pickle.dumps((model.packed(), model.resolved.split))
    return hashlib.sha256(packed).hexdigest(), packed


class _ModelMissing(Exception):
    """This worker has not been sent the model."""


_models: dict[str, Model] = {}
_programs: dict[Any, CompiledProgram] = {}


def _run(digest: str, packed: bytes | None, function: Callable[..., T], *arguments: Any) -> T:
    if (model := _models.get(digest)) is None:
        if packed is None:
            raise _ModelMissing
        with compiling:
            model = _kept(_models, digest, lambda: _unpack(packed))
    return function(model, *arguments)


def _unpack(packed: bytes) -> Model:
    """Training sends new tables for the same program, whose plans need not be read again."""
    kernel, split = pickle.loads(packed)
    contents = kernel_file.unpack(kernel, "the model that was sent to a worker")
    key = (repr(contents.origin), *contents.plans.items(), *(library.image for library in contents.libraries))
    program = _kept(_programs, key, lambda: restore(contents))
    if program.contents().plans[WEIGHT] != contents.plans[WEIGHT]:
        raise PerplError("a worker has another version of perplc; install the same one on every machine")
    return Model(program, contents.bindings).split(split)


def _kept(kept: dict[Any, T], key: Any, make: Callable[[], T]) -> T:
    if key not in kept:
        kept[key] = make()
        if len(kept) > KEPT:
            del kept[next(iter(kept))]
    return kept[key]
