import concurrent.futures
import math
import multiprocessing
import pickle
import sys
import tracemalloc

import numpy as np
import pytest

import perplc
from api_programs import BAG, CFG, COIN, RULES
from perplc.api.kernel import model_of
from perplc.engine.program import CompiledProgram
from perplc.engine.specialising import SpecialisingExecutor
from perplc_runtime.numpy_executor import NumpyExecutor

SENTENCES = [["a"], ["a", "café"], [], ["a", "a", "a"]]
WEIGHTS = [0.6, 0.1 * 0.6 * 0.3, 0, 2 * 0.1**2 * 0.6**3]


@pytest.fixture(scope="module", params=["numpy", "native"])
def parser(request):
    return perplc.compile(CFG, backend=request.param).bind(rule=RULES, start={"S": 1})


def test_a_result_answers_for_each_value_and_in_total():
    result = perplc.compile(COIN)()
    assert result.items() == [(False, 0.5), (True, 0.25)]
    assert (result.weight(True), result.weight(), result.log_weight(False)) == (0.25, 0.75, math.log(0.5))
    assert dict(result.normalized()) == pytest.approx({False: 2 / 3, True: 1 / 3})
    assert pickle.loads(pickle.dumps(result)) == result
    assert repr(result) == "Result({False: 0.5, True: 0.25})"
    with pytest.raises(perplc.DataError, match="`Maybe` is not a value of Bool"):
        result.weight("Maybe")


def test_values_come_in_canonical_order_across_variants():
    source = "let b = amb True False in amb (b, Just b) (b, Nothing)"
    result = perplc.compile(source)()
    assert list(result) == [(False, "Nothing"), (False, ("Just", False)), (True, "Nothing"), (True, ("Just", True))]
    assert result.weight((True, ("Just", False))) == 0
    assert result.weight("(True, Just True)") == 1


def test_a_total_of_zero_or_infinity_cannot_be_normalized():
    for source in ("if True then fail else True", "factor Infinity in True"):
        with pytest.raises(perplc.QueryError, match="cannot be normalized"):
            perplc.compile(source)().normalized()


def test_calls_and_batches_agree(parser):
    results = parser.batch({"w": iter(SENTENCES)})
    assert results.weight() == pytest.approx(WEIGHTS)
    assert np.exp(results.log_weight(())) == pytest.approx(WEIGHTS)
    assert [parser(w=sentence).weight() for sentence in SENTENCES] == pytest.approx(WEIGHTS)
    assert (len(results), results[-1].weight(), len(results[1:])) == (4, pytest.approx(WEIGHTS[3]), 3)
    assert parser.batch({"w": []}).log_weight().shape == (0,)
    assert parser.batch({"w": np.zeros((2, 3), int)}).weight() == pytest.approx([WEIGHTS[3]] * 2)


def test_a_weight_below_the_double_range_keeps_its_logarithm():
    result = perplc.compile(BAG, backend="numpy").bind(emit=[1e-200])(w=[0] * 10)
    assert (result.weight(), result.log_weight()) == (0, pytest.approx(2000 * math.log(0.1), rel=1e-14))
    assert (result.normalized().items(), repr(result)) == ([((), 1.0)], "Result({(): 1e-2000})")


def test_binding_is_partial_and_leaves_the_kernel_as_it_was():
    kernel = perplc.compile(CFG, backend="numpy")
    partial = kernel.bind(rule=RULES)
    model = partial.bind(start="S")
    assert model.bind(start={"S": 0.5})(w="a").weight() == pytest.approx(0.3)
    assert model(w="a").weight() == pytest.approx(0.6)
    assert (model.open_types, model.tables["rule"]) == ({"Symbol": ("S",), "Word": ("a", "café")}, RULES)
    with pytest.raises(perplc.DataError, match="the parameter `start` : Symbol is not given"):
        partial(w="a")


def test_changing_an_array_after_bind_changes_nothing():
    emit = np.array([0.5, 0.25])
    model = perplc.compile(BAG, backend="numpy").bind(emit=emit)
    emit[:] = math.nan
    model.tables["emit"][:] = math.nan
    assert model(w=[0, 1]).weight() == 0.125


def test_faults_in_a_call_are_named(parser):
    for call, complaint in [
        (lambda: parser(), "the input `w` : .* is not given"),
        (lambda: parser(v=["a"]), "no input `v`"),
        (lambda: parser(w=["cafe"]), "in the input `w`: word 1: `cafe` .* did you mean `café`"),
        (lambda: parser.batch({"w": [["a"], ["b"]]}), "at index 1 of the batch"),
        (lambda: parser.batch({"w": "a a"}), "list of values"),
        (lambda: parser.batch(SENTENCES), "maps each input"),
        (lambda: parser.batch({"w": SENTENCES}, threads=0), "threads"),
        (lambda: parser(w="a", backend="gpu"), "backend"),
        (lambda: parser.bind(w=["b"]), "in the input `w`: word 1"),
    ]:
        with pytest.raises(perplc.DataError, match=complaint):
            call()


def test_externs_may_have_the_names_of_options():
    source = "extern backend : Bool; extern threads : Nat; extern self : Nat; if threads == self then backend else fail"
    model = perplc.compile(source, backend="numpy").bind(backend=[2, 3])
    assert model(threads=2, self=2).items() == [(False, 2), (True, 3)]
    with pytest.raises(perplc.DataError, match="as many values"):
        model.batch({"threads": [1], "self": []})


def test_a_recursive_result_is_listed_from_an_input():
    source = """
        data Letter = A | B;
        extern w : List Letter;
        define some xs = case xs of Nil -> Nil | Cons x more -> amb (factor 0.5 in some more) (Cons x (some more));
        some w
    """
    result = perplc.compile(source, backend="numpy")(w="A B A")
    expected = {"": 1 / 8, "A": 1 / 2, "AA": 1 / 2, "AB": 1 / 2, "ABA": 1, "B": 1 / 4, "BA": 1 / 2}
    assert result.items() == [(tuple(word), weight) for word, weight in expected.items()]
    assert (result.weight(["B", "A"]), result.weight("[B, B]"), result.weight()) == (0.5, 0, 1.5**3)


def test_a_long_recursive_result():
    words = tuple(np.random.default_rng(0).integers(2, size=20_000).astype(bool).tolist())
    assert perplc.compile("extern w : List Bool; w", backend="numpy")(w=words).items() == [(words, 1.0)]


def test_only_a_cycle_of_nonzero_weight_is_infinitely_many_values():
    kernel = perplc.compile("extern again : Bool;\ndefine n = if again then Succ n else Zero;\nn")
    assert kernel.bind(again=[1, 0])().items() == [(0, 1.0)]
    assert kernel.bind(again=[0, 1])().items() == []
    with pytest.raises(perplc.CompileError, match=r"<string>:3:1: error: .*infinitely many values"):
        kernel.bind(again=[0.5, 0.5])()


def test_too_many_values_are_refused_but_can_be_asked_for_singly():
    kernel = perplc.compile("define b = amb True False; (b, b, b, b)")
    perplc.set_limits(result_size=10)
    try:
        assert kernel().weight((True,) * 4) == 1
        with pytest.raises(perplc.LimitError, match="--limit result_size"):
            kernel().items()
    finally:
        perplc.set_limits(result_size=None)


@pytest.fixture
def ran(monkeypatch):
    """The backends that have run a call, in order."""
    names = []
    for name, executor in {"numpy": NumpyExecutor, "native": SpecialisingExecutor}.items():

        def run(self, *arguments, name=name, original=executor.run):
            names.append(name)
            return original(self, *arguments)

        monkeypatch.setattr(executor, "run", run)
    return names


def test_the_backend_that_is_asked_for_runs(parser, ran):
    other = {"numpy": "native", "native": "numpy"}[parser.backend]
    parser(w="a")
    parser(w="a", backend=other)
    parser.batch({"w": SENTENCES}, backend=other)
    parser.bind(backend=other)(w="a")
    parser.each({"w": SENTENCES}).log_weight()
    assert ran == [parser.backend, other, other, other, parser.backend]


def test_auto_leaves_small_work_to_numpy_and_compiles_for_large(ran, monkeypatch):
    code = model_of(perplc.compile(BAG, backend="native")).program.code()
    monkeypatch.setattr(CompiledProgram, "code", lambda *_: code)
    monkeypatch.setattr(CompiledProgram, "stored_code", lambda *_: None)
    model = perplc.compile(BAG, backend="auto").bind(emit=[0.5, 1])
    for length in (10, 3_000_000, 10):
        assert model(w=np.zeros(length, int)).log_weight() == pytest.approx(length * math.log(0.5))
    assert ran == ["numpy", "native", "native"]


def test_auto_uses_code_that_is_already_built(ran):
    perplc.compile(BAG, backend="native")
    perplc.compile(BAG, backend="auto").bind(emit=[0.5, 1])(w=[0])
    assert ran == ["native"]


def test_a_native_call_makes_few_python_calls():
    model = perplc.compile(CFG).bind(rule=RULES, start="S")
    words, calls = ["a", "café", "a", "a", "a"], []
    model(w=words)
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    try:
        model(w=words).log_weight()
    finally:
        sys.setprofile(None)
    assert len(calls) < 50, calls


def test_an_index_array_is_encoded_in_little_memory():
    encode = model_of(perplc.compile(BAG, backend="numpy").bind(emit=[1, 1])).runner().encode
    words = np.zeros(1_000_000, np.int64)
    tracemalloc.start()
    encode({"w": words})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * words.nbytes


def test_threads_share_a_model(parser):
    fresh = parser.bind()
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda words: fresh(w=words).weight(), SENTENCES * 5)) == pytest.approx(WEIGHTS * 5)


def test_a_model_pickles_with_its_tables(parser):
    copy = pickle.loads(pickle.dumps(parser))
    assert (copy.backend, copy.tables, copy.open_types) == (parser.backend, parser.tables, parser.open_types)
    assert copy.batch({"w": SENTENCES}).weight() == pytest.approx(WEIGHTS)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_model_works_on_both_sides_of_a_fork(parser):
    def child():
        sys.exit(not np.allclose(parser.batch({"w": SENTENCES * 50}, threads=2).weight(), WEIGHTS * 50))

    parser.batch({"w": SENTENCES * 50}, threads=2)
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(120)
    assert process.exitcode == 0
    assert parser(w="a").weight() == pytest.approx(0.6)


def test_a_result_that_nests_more_deeply_than_the_stack_allows():
    source = "Just (" * 400 + "True" + ")" * 400
    for _ in ("compiled", "from the cache"):
        result = perplc.compile(source)()
        assert repr(result) == f"Result({{{'Just (' * 399}Just True{')' * 399}: 1}})"
        assert result.weight(next(iter(result))) == result.array()[-1] == 1
