"""What surrounds the arithmetic: knots, threads, interruption, memory, and refusing bad calls."""

import gc
import json
import os
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import perplc
from native_plans import SPLITS, assert_same, bind, encode, i, j, k, knotted_parser, loop, parser
from perplc.api.kernel import model_of
from perplc.codegen.build import compile_plan, emit
from perplc_ir.plan import Access
from perplc_ir.source import InvalidIR
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.native import NativeCode, NativeExecutor, Target, entries, host_target, memo, tiling
from perplc_runtime.native.batches import CheckFailed
from perplc_runtime.native.program import make_program
from perplc_runtime.numpy_executor import NumpyExecutor
from perplc_runtime.support.errors import DataError, LimitError, NumericError

WALK = """
    extern data S; extern data W; data List a = Nil | Cons a (List a);
    extern step : S -> S; extern emit : S -> W; extern start : S; extern w : List W;
    define go s ws = case ws of Nil -> () | Cons a more -> if emit s == a then go (step s) more else fail;
    go start w"""


def bound_parser(plan, size, weight=1.0):
    rng = np.random.default_rng(size)
    shapes = {2: (size, 3), 3: (size,) * 3, 4: (3, size, size)}
    tables = {number: rng.random(shapes[number]) * weight for number in range(2, len(plan.tensors))}
    return bind(plan, {"x": size, "w": 3}, tables)


def executor(size, plan=None, checked=True):
    plan = plan or parser()
    return NativeExecutor(compile_plan(plan, checked=checked), bound_parser(plan, size))


def sentence(length):
    return encode(np.random.default_rng(length).integers(3, size=length))


def bits(results):
    return [[np.asarray(part).tobytes() for part in tables[0]] for tables in results]


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("size", [1, 3, 9])
@pytest.mark.parametrize("weight", [1e-200, 0.01, 5.0])
def test_knots_at_every_level(form, size, weight):
    plan = knotted_parser(form)
    bound, calls = bound_parser(plan, size, weight), [sentence(length) for length in (0, 1, 2, 6)]
    native = NativeExecutor(compile_plan(plan, checked=True), bound)
    for got, expected in zip(native.run(calls, 1), NumpyExecutor(bound).run(calls, 1)):
        assert_same(got, expected)


def test_a_cell_with_more_points_than_one_list_holds():
    plan = parser()
    tables = {2: np.full((1, 3), 0.9), 3: np.full((1, 1, 1), 0.1)}
    (found,) = NativeExecutor(compile_plan(plan, checked=True), bind(plan, {"x": 1, "w": 3}, tables)).run(
        [sentence(700)], 1
    )
    whole = found[0].logs()[(found[0].coordinates[:, :2] == [0, 700]).all(axis=1)]
    catalan = sum(np.log((699 + number) / number) for number in range(2, 700))
    assert whole == pytest.approx([catalan + 699 * np.log(0.1) + 700 * np.log(0.9)], rel=1e-11)


@pytest.mark.parametrize(("size", "length", "form"), [(1, 1600, "dense"), (40, 45, "dense"), (20, 25, "sparse")])
def test_results_do_not_depend_on_how_many_threads_share_a_call(size, length, form):
    native = executor(size, parser(form), checked=False)
    alone, *shared = (bits(native.run([sentence(length)], threads)) for threads in (1, 2, 5))
    assert shared == [alone, alone]


def walker(states):
    rng = np.random.default_rng(0)
    tables = {"step": rng.random((states, states)), "emit": rng.random((states, 3)), "start": np.ones(states)}
    return perplc.compile(WALK, backend="native").bind(S=states, W=3, **tables)


def test_batches_and_callers_on_several_threads_agree():
    model, rng = walker(5), np.random.default_rng(0)
    corpus = {"w": [rng.integers(3, size=length) for length in rng.integers(300, size=60)]}
    alone = model.batch(corpus, threads=1).log_weight().tolist()
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(
            lambda threads: model.batch(corpus, threads=threads).log_weight().tolist(), [1, 2, 3] * 3
        ):
            assert found == alone


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_use_threads_after_its_parent_has():
    native = executor(40, checked=False)
    expected = bits(native.run([sentence(45)], 2))
    if (child := os.fork()) == 0:
        os._exit(bits(native.run([sentence(45)], 2)) != expected)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_stops_a_call_that_would_take_minutes(threads):
    native = executor(200, checked=False)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.2, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            native.run([sentence(700)], threads)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert_same(*native.run([sentence(2)], threads), *executor(200).run([sentence(2)], 1))


def test_a_chain_needs_no_memory_for_each_level():
    def peak(length):
        runner = model_of(walker(64).build()).runner()
        call = runner.encode({"w": np.zeros(length, int)})
        tracemalloc.start()
        runner.run([call], 1, "native")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    # Specialised code is compiled first, since that takes memory too.
    walker(64).build()(w=np.zeros(20_000, int))
    assert peak(220_000) - peak(20_000) < 100_000


def test_too_large_an_input_is_refused_with_its_size(monkeypatch):
    monkeypatch.setenv("PERPLC_LIMIT_MEMORY", "1G")
    with pytest.raises(LimitError, match=r"this input needs 33\d\.\d GiB, more than the limit of 1 GiB"):
        executor(8).run([sentence(100_000)], 1)


def test_an_exponent_that_doubles_at_every_level_is_refused():
    plan = parser("sparse")
    square = (plan.steps[1].operands[0], Access(0, (i, k - 1), ("y",)), Access(0, (i + 1, k), ("z",)))
    plan = replace(plan, steps=(plan.steps[0], replace(plan.steps[1], operands=square, sums=())))
    for size in (1, 3):
        with pytest.raises(NumericError, match="out of range"):
            executor(size, plan).run([sentence(80)], 1)


@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.parametrize("word", [-1, 3, 2**31 - 1])
def test_a_symbol_outside_its_type_is_refused(size, word):
    with pytest.raises(DataError, match="not in its type"):
        executor(size, checked=False).run([encode([0] * 20 + [word] + [0] * 20)], 1)


@pytest.mark.parametrize(
    "call",
    [
        Encoded((3,), (np.zeros(3, np.int32),)),
        Encoded((3,), (np.zeros(4, np.int64),)),
        Encoded((3,), (np.zeros(8, np.int32)[::2],)),
        Encoded((3,), ()),
        Encoded((3, 3), (np.zeros(4, np.int32),)),
    ],
)
def test_a_malformed_call_is_refused(call):
    with pytest.raises(DataError):
        executor(2).run([call], 1)


def test_changing_a_table_after_bind_changes_nothing():
    plan = parser()
    bound = bound_parser(plan, 3)
    native = NativeExecutor(compile_plan(plan), bound)
    before = bits(native.run([sentence(5)], 1))
    bound.tables[3].mantissas[...] = np.nan
    assert bits(native.run([sentence(5)], 1)) == before


def test_binding_one_table_anew_packs_only_the_steps_that_read_it():
    plan = parser()
    code, bound = compile_plan(plan), bound_parser(plan, 3)
    other = replace(bound, tables={**bound.tables, 2: bound.tables[2]._replace(mantissas=np.ones((3, 3)))})
    first, second = (make_program(code, each, wide=False).recipes for each in (bound, other))
    assert [first[number] is second[number] for number in range(3)] == [False, True, True]
    assert_same(*NativeExecutor(code, other).run([sentence(5)], 1), *NumpyExecutor(other).run([sentence(5)], 1))
    gc.collect()
    remembered = len(memo._known)
    del other
    assert len(memo._known) == remembered - 1


def test_checked_mode_catches_a_nest_that_leaves_the_support():
    plan = parser()
    assert plan.steps[2].sums == SPLITS and plan.steps[2].operands[0].positions == (i, j)
    plan = replace(plan, steps=(*plan.steps[:2], replace(plan.steps[2], sums=(loop("j", i, k - 1),))))
    with pytest.raises(CheckFailed):
        executor(3, plan).run([sentence(4)], 1)


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("error", [-1, 1])
def test_checked_mode_catches_an_offset_that_leaves_its_cell(form, error, monkeypatch):
    right = tiling.offsets
    for module in (tiling, entries):
        monkeypatch.setattr(module, "offsets", lambda *arguments: right(*arguments) + error)
    monkeypatch.setattr("perplc_runtime.native.steps.is_driven", lambda bound, step: step.form == "sparse")
    with pytest.raises(InvalidIR, match="a step reaches from"):
        executor(9, parser(form))


def test_code_survives_json_and_is_refused_by_another_cpu_or_runtime():
    plan = parser()
    code, bound = compile_plan(plan), bound_parser(plan, 3)
    copy = NativeCode(code.image, Target(*code.target), json.loads(json.dumps(code.metadata)))
    assert bits(NativeExecutor(copy, bound).run([sentence(5)], 1)) == bits(executor(3).run([sentence(5)], 1))
    with pytest.raises(DataError, match="another CPU"):
        NativeExecutor(replace(code, target=host_target()._replace(features="+future")), bound)
    with pytest.raises(DataError, match="another version"):
        NativeExecutor(replace(code, metadata={**code.metadata, "layout": "old"}), bound)


def test_generated_source(golden):
    golden("native/parser.py.txt", emit(parser(), "numba"))


def test_names_reach_generated_source_only_as_comments():
    plan = parser()
    plan = replace(plan, tensors=(replace(plan.tensors[0], name="G\nraise SystemExit\r\0"), *plan.tensors[1:]))
    assert all(line.lstrip().startswith("#") for line in emit(plan, "numba").splitlines() if "SystemExit" in line)
