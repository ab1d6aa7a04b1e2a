"""Executors and a real Dask cluster give the same bits as one process."""

import multiprocessing
import os
import signal
import socket
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import perplc
from api_programs import command, write
from perplc.api.kernel import model_of
from perplc.batching import workers
from perplc_runtime.fused.executor import FusedExecutor
from training_samples import assert_identical, random_hmm, sequences

CORPUS = {"w": sequences(200)}


class CountingPool(ProcessPoolExecutor):
    def __init__(self):
        super().__init__(2, multiprocessing.get_context("spawn"))
        self.tasks = self.models = 0

    def submit(self, function, *arguments):
        self.tasks += 1
        self.models += any(isinstance(each, bytes) for each in arguments)
        return super().submit(function, *arguments)


@pytest.fixture(scope="module")
def model():
    return random_hmm(backend="native")


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def check_against_this_process(model, executor):
    assert_identical(perplc.fit(model, CORPUS, 2, executor=executor), perplc.fit(model, CORPUS, 2))
    mixed = {"w": [*CORPUS["w"][:20], perplc.Scores(np.ones((2, 4)))]}
    assert model.batch(mixed, executor=executor).log_weight().tolist() == model.batch(mixed).log_weight().tolist()
    assert len(model.batch({"w": []}, executor=executor)) == 0
    with pytest.raises(perplc.QueryError, match="infinite"):
        perplc.fit(model.bind(start=[np.inf, 1, 1]), CORPUS, 1, executor=executor)


def test_threads(model):
    with ThreadPoolExecutor(3) as pool:
        check_against_this_process(model, pool)
    with pytest.raises(perplc.PerplError, match="cannot go on"):
        model.batch(CORPUS, executor=pool)


def test_specialised_code_gives_the_same_bits_on_any_threads_and_after_a_checkpoint(model, tmp_path, monkeypatch):
    answered, accumulate = [], FusedExecutor.accumulate

    def watched(*arguments):
        answered.append((found := accumulate(*arguments)) is not None)
        return found

    monkeypatch.setattr(FusedExecutor, "accumulate", watched)
    corpus = {"w": sequences(300, longest=1500)}
    expected = perplc.fit(model, corpus, 2, threads=1)
    assert answered and all(answered)
    assert_identical(perplc.fit(model, corpus, 2, threads=3), expected)
    with ThreadPoolExecutor(2) as pool:
        perplc.fit(model, corpus, 1, executor=pool, checkpoint=tmp_path / "run")
    assert_identical(perplc.fit(model, corpus, 2, checkpoint=tmp_path / "run"), expected)


def test_a_task_that_is_cancelled_ends_the_wait(model):
    class ClosingPool(ThreadPoolExecutor):
        def submit(self, *call):
            """The only thread is busy, so this task is still in the queue when the pool is shut down."""
            super().submit(released.wait, 60)
            future = super().submit(*call)
            self.shutdown(wait=False, cancel_futures=True)
            return future

    released = threading.Event()
    with ClosingPool(1) as pool:
        with pytest.raises(perplc.PerplError, match="a task was cancelled"):
            model.batch(CORPUS, executor=pool)
        released.set()


def test_processes_are_sent_a_model_once(model, monkeypatch):
    monkeypatch.setattr("perplc.batching.chunks.LEAST_WORK", 0)
    with CountingPool() as pool:
        check_against_this_process(model, pool)
        pool.tasks = pool.models = 0
        perplc.fit(model, {"w": CORPUS["w"] * 10}, 1, executor=pool)
        # One worker can take both of the first two tasks, and then the other has to ask.
        assert pool.tasks > 60
        assert 2 <= pool.models <= 6
        pool.submit(os._exit, 1).exception()
        with pytest.raises(perplc.PerplError, match="cannot go on"):
            model.batch(CORPUS, executor=pool)


def test_a_worker_with_another_processor_compiles_the_plan(model, monkeypatch):
    expected = model.batch(CORPUS).log_weight()
    foreign = {
        key: library._replace(target=("riscv64-unknown-linux-gnu", "generic", ""), image=b"foreign code")
        for key, library in model_of(model).program._libraries.items()
    }
    with monkeypatch.context() as patch:
        patch.setattr(model_of(model).program, "_libraries", foreign)
        _, packed = workers._pack(model_of(model))
    assert (
        perplc.Kernel(workers._unpack(packed)).batch(CORPUS, backend="native").log_weight().tolist()
        == expected.tolist()
    )


def test_dask(model, client):
    check_against_this_process(model, client)
    assert_identical(perplc.fit(model, CORPUS, 2, executor=client.get_executor()), perplc.fit(model, CORPUS, 2))


def test_the_command_line_takes_a_scheduler(model, client, tmp_path):
    model.save(path := tmp_path / "hmm.kernel")
    corpus = write(tmp_path / "corpus.txt", "".join(" ".join(map(str, each)) + "\n" for each in CORPUS["w"]))
    for words in (["run"], ["fit", "-n", 2], ["counts", "--total"]):
        arguments = [*words, path, "--corpus", f"w={corpus}", "--json", "--backend", "native"]
        here = command(*arguments)
        assert here.status == 0
        assert command(*arguments, "--scheduler", client.scheduler.address)[:2] == here[:2]


@pytest.mark.parametrize("tasks", [0, 3])
def test_a_client_is_closed_during_fit(model, client, monkeypatch, tasks):
    other = type(client)(client.scheduler.address, set_as_default=False)
    submit, left = other.submit, iter(range(tasks))

    def close_and_submit(*arguments, **options):
        if next(left, None) is None:
            other.close()
        return submit(*arguments, **options)

    monkeypatch.setattr(other, "submit", close_and_submit)
    with pytest.raises(perplc.PerplError, match="the client is closed"):
        perplc.fit(model, CORPUS, 2, executor=other)


def test_a_cluster_that_lacks_a_module_is_blamed(model, client, monkeypatch):
    def function(model, item): ...

    # It is pickled by name, as perplc's functions are, and only this process has the module.
    function.__module__, function.__qualname__ = "only_here", "function"
    monkeypatch.setitem(sys.modules, "only_here", module := type(sys)("only_here"))
    module.function = function
    with pytest.raises(perplc.PerplError, match="needs the same perplc"):
        list(workers.workers_of(client).map(function, model_of(model), [0]))
    assert len(client.nthreads()) == 2


def test_a_worker_is_killed_during_fit(model, client, monkeypatch):
    victim, submit, submitted = min(client.run(os.getpid).values()), client.submit, []

    def submit_and_kill(*arguments, **options):
        """The twelfth task is in the second iteration, when others are under way and both workers hold a model."""
        submitted.append(options["key"])
        if len(submitted) == 12:
            os.kill(victim, signal.SIGKILL)
        return submit(*arguments, **options)

    monkeypatch.setattr(client, "submit", submit_and_kill)
    assert_identical(perplc.fit(model, CORPUS, 4, executor=client), perplc.fit(model, CORPUS, 4))
    assert victim not in client.run(os.getpid, on_error="ignore").values()


def test_a_scheduler_that_is_not_there(tmp_path):
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        done = command("run", write(tmp_path / "unit.ppl", "()"), "--scheduler", address)
    assert done.status == 1
    assert f"cannot reach a Dask scheduler at {address}" in done.err
