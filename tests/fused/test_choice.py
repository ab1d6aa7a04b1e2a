"""When a model moves to specialised code, and that nobody can tell but by the time."""

import pickle
import signal
import tracemalloc

import numpy as np
import pytest

import perplc
from fused_models import ROOT
from perplc.api.kernel import model_of
from perplc_runtime.support.collector import collecting_later

RNG = np.random.default_rng(0)
TABLES = {"start": np.full(3, 1 / 3), "step": RNG.dirichlet(np.ones(3), 3), "emit": RNG.dirichlet(np.ones(4), 3)}
LONG = RNG.integers(4, size=3000)


def hmm():
    return perplc.load_kernel(ROOT / "tests/programs/hmm.ppl").bind(**TABLES)


def specialised_calls(model):
    executor = model_of(model).runner().executor("native")
    return sum(executor.fused.variants.used.values()) if vars(executor).get("fused") else 0


def test_a_small_job_stays_on_generic_code_unless_the_kernel_is_built():
    model = hmm()
    expected = model(w=LONG).log_weight()
    assert specialised_calls(model) == 0
    assert model.build()(w=LONG).log_weight() == pytest.approx(expected, rel=1e-13)
    assert specialised_calls(model) == 1


def test_other_weights_of_the_same_sizes_need_no_new_code(monkeypatch):
    model = hmm().build()
    model(w=LONG)
    monkeypatch.setattr("perplc.codegen.fused.build.compile_fused", None)
    other = hmm().build().bind(step=TABLES["step"][::-1])
    assert other(w=LONG).log_weight() != model(w=LONG).log_weight()
    assert specialised_calls(other) == 1


def test_answers_do_not_depend_on_the_number_of_threads():
    model, rows = hmm().build(), {"w": [RNG.integers(4, size=n) for n in RNG.integers(200, 900, size=300)]}
    assert model.batch(rows, threads=1).log_weight().tolist() == model.batch(rows, threads=3).log_weight().tolist()
    one, several = (model.each(rows, threads=threads).counts() for threads in (1, 3))
    assert all(np.array_equal(one[name], several[name]) for name in TABLES)
    assert specialised_calls(model) == 600


def test_a_long_path_takes_few_bytes_for_each_step():
    model, w = hmm().build(), RNG.integers(4, size=1_000_000)
    model.best(w=LONG).array("leave", "w.start")
    best = model.best(w=w)
    with collecting_later():
        tracemalloc.start()
        array = best.array("leave", ("state", "w.start"))
        states, peak = array[:, 0], tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert best._rows.nbytes < 9 * len(w) and peak - array.nbytes < 8e6
    weights = [TABLES["start"][states[:1]], TABLES["step"][states[:-1], states[1:]], TABLES["emit"][states, w]]
    assert np.log(np.concatenate(weights)).sum() == pytest.approx(best.log_weight, rel=1e-12)
    first, w[0] = w[0], 3 - w[0]
    assert best.inputs["w"][0] == first


@pytest.mark.parametrize("words", [256, 257, 65_537])
def test_a_packed_trace_is_the_same_derivation(words):
    model = perplc.load_kernel(ROOT / "tests/programs/hmm.ppl").bind(**TABLES | {"emit": RNG.random((3, words))})
    w = np.append(RNG.integers(words, size=3000), words - 1)
    plain, packed = model.best(w=w), model.build().best(w=w)
    assert packed._rows.dtype.names and not plain._rows.dtype.names
    assert pickle.loads(pickle.dumps(packed)) == packed == plain and hash(packed) == hash(plain)
    assert packed.used == plain.used and packed != model.best(w=w[::-1])


def test_a_bad_row_among_good_ones_is_named():
    model = hmm().build()
    matrices = [np.ones((400, 4)) for _ in range(6)]
    matrices[4][7, 1] = np.nan
    with pytest.raises(perplc.DataError, match="at index 4 of the batch"):
        model.batch({"w": [*map(perplc.Scores, matrices)]})


def test_a_long_call_can_be_interrupted():
    model = perplc.load_kernel(ROOT / "tests/programs/align.ppl").bind(Letter=2, edit=np.full(8, 0.2)).build()
    model(x=np.zeros(1500, int), y=np.zeros(1500, int))
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.5)
    try:
        with pytest.raises(KeyboardInterrupt):
            # This call would take an hour.
            model(x=np.zeros(2_000_000, int), y=np.zeros(2_000_000, int))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
    assert model(x=[0], y=[0]).weight() == pytest.approx(0.28)
