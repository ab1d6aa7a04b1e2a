"""Whole programs in checked mode against the NumPy executor: chains, trees, grids, charts and knots."""

import functools

import numpy as np
import pytest

import perplc
from native_plans import assert_same
from perplc.api.kernel import model_of
from perplc.codegen.build import compile_plan
from perplc_runtime.native import NativeExecutor
from perplc_runtime.numpy_executor import NumpyExecutor

HEADER = "extern data S; extern data W; data List a = Nil | Cons a (List a);\n"
PROGRAMS = {
    "chain": """
        extern start : S; extern step : S -> S; extern emit : S -> W; extern w : List W;
        define go s ws = case ws of Nil -> () | Cons a more -> if emit s == a then go (step s) more else fail;
        go start w""",
    "chain that skips": """
        extern start : S; extern step : S -> S; extern jump : S -> S; extern emit : S -> W; extern w : List W;
        define go s ws = case ws of
          | Nil -> ()
          | Cons a more -> amb
              (if emit s == a then go (step s) more else fail)
              (case more of Nil -> fail | Cons _ rest -> factor 0.25 in go (jump s) rest);
        go start w""",
    "tree": """
        data Tree = Leaf W | Fork Tree Tree;
        extern start : S; extern step : S -> S; extern emit : S -> W; extern t : Tree;
        define go s u = case u of
          | Leaf a -> if emit s == a then () else fail
          | Fork l r -> let () = go (step s) l in go (step s) r;
        go start t""",
    "grid": """
        extern start : S; extern drop : S -> W -> S; extern swap : S -> W -> W -> S;
        extern w : List W; extern v : List W;
        define go s xs ys = amb
          (case xs of Nil -> (case ys of Nil -> () | Cons _ _ -> fail) | Cons a more -> go (drop s a) more ys)
          (case ys of
            | Nil -> fail
            | Cons b rest -> amb
                (go (drop s b) xs rest)
                (case xs of Nil -> fail | Cons a more -> go (swap s a b) more rest));
        go start w v""",
    "grid that compares": """
        data Item = Gap | Pair Bool W | Single W;
        extern start : S; extern step : S -> S; extern emit : S -> W; extern x : List Item; extern y : List W;
        define go s xs ys = amb (factor 0.5 in ()) (case xs of
          | Nil -> fail
          | Cons item more -> (case ys of
            | Nil -> fail
            | Cons b rest -> amb (factor 0.25 in go s more (Cons b rest)) (case item of
              | Gap -> go (step s) more rest
              | Pair flag a -> if flag then (if a == b then go s more rest else fail) else go (step s) more rest
              | Single a -> if a == b then fail else if emit s == a then go s more rest else fail)));
        go start x y""",
    "grammar": """
        data Rhs = Empty | Lexical W | Unary S | Binary S S;
        extern start : S; extern rule : S -> Rhs; extern w : List W;
        define gen x rest = case rule x of
          | Empty -> rest | Lexical a -> Cons a rest | Unary y -> gen y rest | Binary y z -> gen y (gen z rest);
        if gen start Nil == w then () else fail""",
    "knot": """
        extern start : S; extern step : S -> S; extern emit : S -> W; extern w : List W;
        define go s ws = case ws of Nil -> () | Cons a more -> if emit s == a then go s more else fail;
        define grow s = amb (factor 0.5 in ()) (let () = go s w in let () = grow (step s) in grow s);
        grow start""",
    "chain that waits": """
        extern start : S; extern stay : S -> W -> S; extern emit : S -> W; extern w : List W;
        define go s ws = case ws of
          | Nil -> ()
          | Cons a more -> amb (if emit s == a then go s more else fail) (factor 0.5 in go (stay s a) (Cons a more));
        go start w""",
}
LENGTHS = {"chain": 150, "chain that skips": 150, "tree": 9, "grid": 21, "grammar": 12, "knot": 3}
LENGTHS |= {"chain that waits": 30, "grid that compares": 25}
WORDS = 3


@functools.cache
def kernel(name):
    return perplc.compile(HEADER + PROGRAMS[name], backend="numpy")


def model(name, states, rng, scale=1.0):
    shapes = {
        "start": (states,),
        "step": (states, states),
        "jump": (states, states),
        "emit": (states, WORDS),
        "drop": (states, WORDS, states),
        "stay": (states, WORDS, states),
        "swap": (states, WORDS, WORDS, states),
        "rule": (states, 1 + WORDS + states + states**2),
    }
    tables = {}
    for parameter in kernel(name).parameters:
        table = rng.random(shapes[parameter]) + 0.01
        tables[parameter] = table / table.sum(-1, keepdims=True) * (0.5 if parameter == "stay" else 0.5 * scale)
    return kernel(name).bind(S=states, W=WORDS, **tables)


def inputs(name, length, rng):
    def tree(leaves):
        left = int(rng.integers(1, leaves)) if leaves > 1 else 0
        return ("Fork", tree(left), tree(leaves - left)) if left else ("Leaf", int(rng.integers(WORDS)))

    if name == "grid that compares":
        items = ["Gap", *(("Single", a) for a in range(WORDS)), *(("Pair", a > 0, a) for a in range(WORDS))]
        return {"x": [items[at] for at in rng.integers(len(items), size=length)], "y": rng.integers(WORDS, size=length)}
    if name == "tree":
        return {"t": tree(length + 1)}
    return {key: rng.integers(WORDS, size=length // (1 + which)) for which, key in enumerate(kernel(name).inputs)}


def compare(runner, calls):
    native = NativeExecutor(compile_plan(runner.plan, runner.bound.semiring, checked=True), runner.bound)
    for got, expected in zip(native.run(calls, 1), NumpyExecutor(runner.bound).run(calls, 1), strict=True):
        assert_same(got, expected)
    return native


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("states", [1, 2, 3, 7, 8, 9, 17])
def test_sizes_around_the_vector_width(name, states):
    rng = np.random.default_rng(states)
    runner = model_of(model(name, states, rng, scale=1e-20)).runner()
    native = compare(runner, [runner.encode(inputs(name, length, rng)) for length in (0, 1, 2, LENGTHS[name])])
    assert native.reruns == 0


@pytest.mark.parametrize("states", [64, 70, 130])
def test_chains_whose_table_overflows_the_cache(states):
    rng = np.random.default_rng(states)
    runner = model_of(model("chain", states, rng)).runner()
    compare(runner, [runner.encode(inputs("chain", 40, rng))])


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_wide_tier_alone(name):
    rng = np.random.default_rng(0)
    runner = model_of(model(name, 3, rng).bind(start=np.array([1e-300, 1e300, 1]))).runner()
    compare(runner, [runner.encode(inputs(name, length, rng)) for length in (0, 1, 7)])


@pytest.mark.parametrize("name", PROGRAMS)
def test_maxima(name):
    rng = np.random.default_rng(0)
    runner = model_of(model(name, 5, rng)).runner(semiring="max")
    compare(runner, [runner.encode(inputs(name, length, rng)) for length in (0, 1, LENGTHS[name])])


@pytest.mark.parametrize("empty", ["S", "W"])
def test_an_empty_type(empty):
    sizes = {"S": 2, "W": 2, empty: 0}
    tables = {"start": np.ones(sizes["S"]), "step": np.ones((sizes["S"],) * 2), "emit": np.ones(list(sizes.values()))}
    runner = model_of(kernel("chain").bind(**sizes, **tables)).runner()
    compare(runner, [runner.encode({"w": []})])


def test_a_state_that_fades_beyond_the_range_of_a_double_still_counts():
    """State 1 falls 1e-30 behind state 0 at each word, until a word that only it can emit."""
    emit = np.array([[1, 0, 0], [1e-30, 1, 0]])
    bound = kernel("chain").bind(S=2, W=WORDS, start=np.ones(2), step=np.eye(2), emit=emit)
    words = [1] + [0] * 100 + [1]
    assert bound(w=words, backend="native").log_weight() == pytest.approx(100 * np.log(1e-30), rel=1e-13)
    runner = model_of(bound).runner()
    assert compare(runner, [runner.encode({"w": [1] + [0] * 100})]).reruns == 1


@pytest.mark.parametrize("words", [1, 2, 4, 5, 17])
def test_a_grid_with_alphabets_around_what_registers_hold(words):
    rng = np.random.default_rng(words)
    tables = {"start": np.ones(1), "drop": rng.random((1, words, 1)), "swap": rng.random((1, words, words, 1))}
    runner = model_of(kernel("grid").bind(S=1, W=words, **tables)).runner()
    compare(runner, [runner.encode({"w": rng.integers(words, size=37), "v": rng.integers(words, size=20)})])


def test_a_grid_whose_cells_differ_by_thousands_of_orders_of_magnitude_stays_in_the_fast_tier():
    rng = np.random.default_rng(0)
    tables = {"drop": np.full((1, WORDS, 1), 1e-30), "swap": rng.random((1, WORDS, WORDS, 1))}
    runner = model_of(model("grid", 1, rng).bind(**tables)).runner()
    call = runner.encode({"w": rng.integers(WORDS, size=90), "v": rng.integers(WORDS, size=70)})
    assert compare(runner, [call]).reruns == 0


@pytest.mark.parametrize("states", [1, 3, 20])
@pytest.mark.parametrize("semiring", ["sum", "max"])
def test_true_may_be_far_smaller_than_false_in_the_fast_tier(states, semiring):
    rng = np.random.default_rng(states)
    source = HEADER + PROGRAMS["grammar"].replace("if gen start Nil == w then () else fail", "gen start Nil == w")
    rule = rng.random((states, 1 + WORDS + states + states**2)) * 0.1 / states**2
    rule[:, 1 : 1 + WORDS] = [1e-40, 1e-40, 0.5]
    runner = model_of(perplc.compile(source).bind(S=states, W=WORDS, start=np.ones(states), rule=rule)).runner(
        semiring=semiring
    )
    assert compare(runner, [runner.encode({"w": rng.integers(2, size=20)})]).reruns == 0


@pytest.mark.parametrize("weight", [2.0, np.inf])
def test_a_knot_that_diverges_is_infinite_unless_it_is_multiplied_by_zero(weight):
    emit = np.array([[weight, 0, 1]])
    bound = kernel("knot").bind(S=1, W=WORDS, start=np.ones(1), step=np.ones((1, 1)), emit=emit)
    assert any(stage.knot for sweep in model_of(bound).plan.sweeps for stage in sweep.stages)
    assert bound.batch({"w": [[0, 2], [0, 1]]}, backend="native").log_weight().tolist() == [np.inf, np.log(0.5)]


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("states", [1, 5])
def test_gradients(name, states, monkeypatch):
    monkeypatch.setenv("PERPLC_CHECKED", "1")
    rng = np.random.default_rng(0)
    bound, given = model(name, states, rng), inputs(name, min(30, LENGTHS[name]), rng)
    got, expected = bound.bind(backend="native").grad(**given), bound.grad(**given)
    for parameter in expected:
        np.testing.assert_allclose(got[parameter], expected[parameter], rtol=1e-10)
