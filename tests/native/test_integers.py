"""Programs with Ints and row tables, on the generic executor in checked mode, against the NumPy executor."""

import functools

import numpy as np
import pytest

import perplc
from native_plans import assert_same
from perplc.api.kernel import model_of
from perplc.codegen.build import compile_plan
from perplc.queries.adjoints import differentiator
from perplc.queries.gradients import BY_PARAMETERS
from perplc_runtime.binding.bound import Accumulation
from perplc_runtime.native import NativeExecutor
from perplc_runtime.numpy_executor import NumpyExecutor
from perplc_runtime.results.result import ALL
from perplc_runtime.support.errors import LimitError

PROGRAMS = {
    "spans": """
        extern data S; extern n : Int; extern score : Fin (n + 1) -> Fin (n + 1) -> S;
        define tree i j = let _ = score i j in
          if j == i + 1 then () else let k = range (i + 1) j in let () = tree i k in tree k j;
        tree 0 n""",
    "frames": """
        extern data S; extern n : Int; extern score : Fin n -> S -> (); extern w : List S;
        define frame t done held = if t == n then observe done == len w in () else amb
          (observe held in let () = score t (at w (done - 1)) in frame (t + 1) done True)
          (let () = score t (at w done) in frame (t + 1) (done + 1) True);
        frame 0 0 False""",
    "band": """
        extern data S; extern n : Int; extern swap : S -> S -> (); extern w : List S;
        define align i j = observe i - j <= n && j - i <= n in
          if i == len w && j == len w then () else amb
            (observe i < len w in factor 0.25 in align (i + 1) j)
            (observe j < len w in factor 0.5 in align i (j + 1))
            (let () = swap (at w i) (at w j) in align (i + 1) (j + 1));
        align 0 0""",
    "negative": """
        extern n : Int; extern score : Fin 5 -> ();
        define walk t x = if t == 3 then x < div n 2 else
          let d = range (-2) 2 in let () = score (mod (x * d) 5) in walk (t + 1) (x + d);
        walk (n - 4) n""",
}
STATES = 5


@functools.cache
def kernel(name):
    made = perplc.compile(PROGRAMS[name], backend="numpy")
    return made.bind(S=STATES) if "S" in made.open_types else made


def inputs(name, size, rng):
    def logs(*shape):
        return perplc.Log(3 * rng.normal(size=shape))

    if name == "spans":
        return {"n": size, "score": logs(size + 1, size + 1, STATES)}
    if name == "frames":
        return {"n": 3 * size, "score": logs(3 * size, STATES), "w": rng.integers(STATES, size=size)}
    if name == "band":
        return {"n": size // 4, "swap": logs(STATES, STATES), "w": rng.integers(STATES, size=size)}
    return {"n": 6 - size, "score": logs(5)}


@pytest.mark.parametrize("name", PROGRAMS)
def test_weights(name):
    rng = np.random.default_rng(0)
    split = [model_of(kernel(name)).for_call(inputs(name, size, rng)) for size in (0, 1, 2, 13)]
    runner = split[0][0].runner()
    calls = [runner.encode(given) for _, given in split]
    native = NativeExecutor(compile_plan(runner.plan, checked=True), runner.bound)
    for got, expected in zip(native.run(calls, 1), NumpyExecutor(runner.bound).run(calls, 1), strict=True):
        assert_same(got, expected)
    assert native.reruns == 0


@pytest.mark.parametrize("name", PROGRAMS)
def test_counts(name):
    given = inputs(name, 9, np.random.default_rng(1))
    got, expected = (kernel(name).counts(**given, backend=backend) for backend in ("native", "numpy"))
    for parameter in expected:
        np.testing.assert_allclose(got[parameter], expected[parameter], rtol=1e-10)


@pytest.mark.parametrize("name", PROGRAMS)
def test_derivations(name):
    given = inputs(name, 9, np.random.default_rng(2))
    native, numpy = (kernel(name).bind(backend=backend) for backend in ("native", "numpy"))
    assert native.best(**given).log_weight == pytest.approx(numpy.best(**given).log_weight, rel=1e-12)
    assert native.top(4, **given) == numpy.top(4, **given)
    assert native.sample(5, seed=0, **given) == numpy.sample(5, seed=0, **given)


def test_the_best_derivations_go_through_masks_only_when_they_must():
    score = np.full((3, 3, STATES), -1e9)
    score[0, 1, 0] = score[1, 2, 1] = 0.0
    native = kernel("spans").bind(backend="native")
    assert native.best(n=2, score=perplc.Log(score)).log_weight == pytest.approx(-1e9, rel=1e-14)
    score[0, 2, 2] = 1.0
    found = [each.log_weight for each in native.top(2, n=2, score=perplc.Log(score))]
    assert found == pytest.approx([1.0, -1e9], rel=1e-8)
    assert native.best(n=2, score=perplc.Log(score)).log_weight == pytest.approx(1.0, rel=1e-14)


def test_a_sum_whose_negligible_terms_are_in_other_cells_than_its_zeros_stays_in_the_fast_tier():
    """The derivative by `blank` sums over `done` for each frame. Only the first frame has an entry that is 0."""
    source = PROGRAMS["frames"].replace("else amb", "else amb (let () = score t blank in frame (t + 1) done False)")
    model = model_of(perplc.compile("extern blank : S;" + source).bind(S=STATES, blank=np.eye(STATES)[0]))
    rng = np.random.default_rng(0)
    given = {"n": 120, "score": perplc.Log(rng.normal(size=(120, STATES)) - [0, 40, 40, 40, 40]), "w": [1, 2] * 20}
    model, given = model.for_call(given)
    runner = differentiator(model, BY_PARAMETERS, ALL, at_zeros=False)
    native, calls = NativeExecutor(compile_plan(runner.plan, checked=True), runner.bound), [runner.encode(given)]
    got, expected = (each.accumulate(calls, 1, Accumulation()) for each in (native, NumpyExecutor(runner.bound)))
    assert_same(got.sums, expected.sums)
    assert native.reruns == 0


def test_a_chart_too_large_for_memory_is_refused_at_once():
    size = 1 << 24
    ones = np.broadcast_to(1.0, (size + 1, size + 1, STATES))
    with pytest.raises(LimitError, match="more than the limit"):
        kernel("spans")(n=size, score=ones, backend="native")
