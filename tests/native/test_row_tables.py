"""Row tables on a plan that is written out: their forms, masks and faults, and their adjoints summed over a batch."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from native_plans import INTERFACE, ZERO, bind, level, n, p0
from perplc.codegen.build import compile_plan
from perplc_ir.affine import INTEGER, Affine, Bound, Compute, Let, Test
from perplc_ir.domains import Node
from perplc_ir.interface import Extent
from perplc_ir.plan import Access, Given, Layout, Output, Plan, Stage, Step, Sweep, Tensor
from perplc_runtime.binding.bound import Accumulation, BadWeight, Encoded, RowColumn, RowTable
from perplc_runtime.native import NativeExecutor
from perplc_runtime.native.batches import CheckFailed
from perplc_runtime.support.errors import DataError, NumericError
from perplc_runtime.weights import arrays
from perplc_runtime.weights.table import Table

EMIT, STEP, FORWARD, MOVED, TOTAL, ADJOINT, BY_RESIDUE = range(7)
RESIDUES = 1500


def chain(shift=0):
    """A CRF whose levels run from -n to -1. It keeps its forward weights, by position and by `i * i mod RESIDUES`."""
    x, y = ("x", "x"), ("y", "x")
    cells = Layout(p0, (Let("p0", level),), 2)
    alone = Layout(ZERO, (Test(level, "=="),))
    tensors = (
        Tensor("emit", (), ("Fin n", "x"), source=Given("emit", 0)),
        Tensor("step", (), ("x", "x"), "bind"),
        Tensor("forward", (INTEGER,), ("x",), layout=cells),
        Tensor("moved", (INTEGER,), ("x",), layout=replace(cells, window=1)),
        Tensor("total", (), (), layout=alone),
        Tensor("emit'", (), ("Fin n", "x"), layout=alone, adjoint_of=EMIT),
        Tensor("sum", (), ("x", RESIDUES), layout=alone),
    )
    here, i = Let("i", level + n + shift), Affine.of("i")
    later, emit = Test(level + n - 1), Access(EMIT, (), ("i", "y"))
    forward, moved = (Access(number, (level,), ("y",)) for number in (FORWARD, MOVED))
    before = Access(STEP, (), ("x", "y")), Access(FORWARD, (level - 1,), ("x",))
    residue = (here, Compute("square", "*", i, i), Compute("r", "mod", Affine.of("square"), ZERO + RESIDUES))
    steps = (
        Step(moved, before, (x, y), (later,), ()),
        Step(forward, (emit,), (y,), (Test(level + n, "=="), here), ()),
        Step(forward, (moved, emit), (y,), (later, here), ()),
        Step(Access(ADJOINT, (), ("i", "y")), (forward,), (y,), (here,), (), pushes=True),
        Step(Access(BY_RESIDUE, (), ("y", "r")), (forward,), (y,), residue, (), pushes=True),
        Step(Access(TOTAL), (Access(FORWARD, (ZERO - 1,), ("y",)),), (y,), (Test(n - 1),), ()),
    )
    stages = Stage((MOVED,), (0,)), Stage((FORWARD,), (1, 2)), Stage((), (3, 4))
    last = Stage((TOTAL,), (5,)), Stage((ADJOINT,), ()), Stage((BY_RESIDUE,), ())
    sweeps = Sweep((Bound(-n),), (Bound(ZERO - 1),), stages), Sweep((Bound(ZERO),), (Bound(ZERO),), last)
    interface = replace(INTERFACE, extents={"Fin n": Extent("w")})
    outputs = (Output(TOTAL, Node(0)),)
    return Plan(interface, tensors, (), outputs, sweeps=sweeps, steps=steps, kept=(ADJOINT, BY_RESIDUE))


@functools.cache
def code(shift=0):
    return compile_plan(chain(shift), checked=True)


def executor(step, is_derivative=False, shift=0):
    """`step` has logarithms."""
    bound = bind(chain(shift), {"x": len(step)}, {STEP: Table(step.shape, *arrays.from_logs(step))})
    if not is_derivative:
        bound = replace(bound, plan=replace(bound.plan, kept=()), live=frozenset({0, 1, 2, 5}))
    return NativeExecutor(code(shift), bound)


def forward_logs(step, emit):
    rows = [emit[0].astype(float)]
    for row in emit[1:]:
        rows.append(np.logaddexp.reduce(rows[-1][:, None] + step, axis=0) + row)
    return np.array(rows)


def expected(step, emit):
    return pytest.approx(np.logaddexp.reduce(forward_logs(step, emit)[-1]), rel=1e-13, abs=1e-13)


def call(values, is_log=True):
    return Encoded((len(values),), (), (RowTable(values, is_log),))


def log_weight(native, values, is_log=True):
    (tables,) = native.run([call(values, is_log)], 1)
    return tables[TOTAL].logs().item() if TOTAL in tables else -np.inf


def logs(*shape):
    return 3 * np.random.default_rng(shape).normal(size=shape)


@pytest.mark.parametrize("states", [1, 3, 8, 17])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_layout_gives_the_same_weight_and_padding_is_not_read(states, dtype):
    step, emit = logs(states, states), logs(40, states).astype(dtype)
    padded = np.full((90, states + 2), np.nan, dtype)
    padded[:80:2, 1:-1] = emit
    native = executor(step)
    for values in (emit, np.asfortranarray(emit), padded[:80:2, 1:-1], emit[::-1].copy()[::-1]):
        assert log_weight(native, values) == expected(step, emit)
    for values in (np.broadcast_to(emit[:1], emit.shape), np.broadcast_to(emit[:, :1], emit.shape)):
        assert log_weight(native, values) == expected(step, values)
    assert log_weight(native, np.exp(emit), False) == expected(step, np.log(np.exp(emit).astype(float)))
    assert log_weight(native, emit[:0]) == -np.inf
    assert native.reruns == 0


@pytest.mark.parametrize("offset", [-800, 800, -1e9, 1e13])
def test_logarithms_of_any_size(offset):
    step, emit = logs(3, 3), logs(9, 3) + offset
    native = executor(step)
    assert log_weight(native, emit) == expected(step, emit)
    emit[::2] -= 500
    assert log_weight(native, emit) == expected(step, emit)
    assert native.reruns == 0


def test_a_logarithm_beyond_the_range_of_exponents_is_refused():
    with pytest.raises(NumericError, match="out of range"):
        log_weight(executor(logs(3, 3)), np.full((1, 3), 1e300))


@pytest.mark.parametrize("mask", [-1e4, -1e9, np.finfo(np.float32).min, -np.inf])
@pytest.mark.parametrize("states", [2, 9])
def test_masks_stay_in_the_fast_tier(mask, states):
    step, emit = logs(states, states), logs(100, states)
    step[1, 1] = emit[::3, 1] = mask
    native = executor(step)
    assert log_weight(native, emit) == expected(step, emit)
    assert native.reruns == 0 and native._fast_tier(summing=False)


@pytest.mark.parametrize("mask", [-1e4, -1e9])
def test_masked_entries_count_where_nothing_else_does(mask):
    step, emit = np.where(np.eye(2), 0, mask), np.array([[0, mask], [mask, 0.0], [0, mask]])
    assert log_weight(executor(step), emit) == expected(step, emit)
    assert log_weight(executor(step), np.where(emit, -np.inf, 0)) == pytest.approx(2 * mask, rel=1e-13)


def test_a_masked_path_that_later_overtakes_the_others_counts():
    step, emit = np.where(np.eye(2), 0, -np.inf), np.array([[0, -1e4]] + [[0, 30.0]] * 340)
    assert log_weight(executor(step), emit) == pytest.approx(200, rel=1e-12)


@pytest.mark.parametrize(("value", "is_log"), [(np.nan, True), (np.nan, False), (-1e-320, False), (-np.inf, False)])
@pytest.mark.parametrize("threads", [1, 2])
def test_the_first_row_with_a_bad_weight_is_named(value, is_log, threads):
    tables = [np.ones((10 + row, 3)) for row in range(6)]
    tables[2][4, 1] = tables[5][0, 0] = value
    with pytest.raises(BadWeight) as caught:
        executor(logs(3, 3)).run([call(values, is_log) for values in tables], threads)
    assert (caught.value.row, caught.value.tensor) == (2, EMIT)


def test_infinity_is_a_weight_and_minus_zero_is_zero():
    native = executor(np.where(np.eye(2), 0, -np.inf))
    assert log_weight(native, np.array([[np.inf, 2], [1, 1]]), False) == np.inf
    assert log_weight(native, np.array([[np.inf, 2], [-0.0, 1]]), False) == pytest.approx(np.log(2))


@pytest.mark.parametrize(("dtype", "tiny"), [(np.float64, 1e-310), (np.float32, 1e-42)])
def test_subnormal_entries_count_when_the_processor_flushes_them(dtype, tiny):
    torch = pytest.importorskip("torch")
    native, values = executor(np.zeros((1, 1))), np.full((2, 1), tiny, dtype)
    wanted = 2 * np.log(float(values[0, 0]))
    try:
        torch.set_flush_denormal(True)
        assert log_weight(native, values, False) == pytest.approx(wanted, rel=1e-14)
    finally:
        torch.set_flush_denormal(False)


@pytest.mark.parametrize("values", [np.ones((4, 3)), np.ones((5, 2)), np.ones(5), np.ones((5, 3), np.float16)])
def test_a_table_of_the_wrong_form_is_refused(values):
    with pytest.raises(DataError, match="a call's table"):
        executor(logs(3, 3)).run([Encoded((5,), (), (RowTable(values),))], 1)


def test_checked_mode_catches_an_index_beyond_the_extent():
    with pytest.raises(CheckFailed):
        log_weight(executor(logs(3, 3), shift=1), logs(20, 3))


def accumulate(native, tables, threads, dtype=np.float64, **how):
    into = [np.zeros(values.shape, dtype) for values in tables]
    described = ([getattr(each, name) for each in into] for name in ("shape", "strides"))
    addresses = np.array([each.ctypes.data for each in into])
    column = RowColumn(addresses, *map(np.array, described), dtype == np.float32, False, into)
    return native.accumulate([*map(call, tables)], threads, Accumulation(into={EMIT: column}, **how)), into


@pytest.mark.parametrize("states", [1, 3, 9])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_adjoints_are_scaled_and_summed_alike_on_any_number_of_threads(states, dtype):
    """One row weighs 0, one needs the wide tier, and one has terms that no double holds."""
    step, tables = logs(states, states), [logs(length, states) for length in (5, 60, 1, 17, 33, 8, 9)]
    tables[3][4] = -np.inf
    tables[5][2, 1:] -= 1000
    tables[6][-1] += 900
    scales, native = np.arange(1.0, 8), executor(step, is_derivative=True)
    (found, into), (shared, _) = (accumulate(native, tables, threads, dtype, scales=scales) for threads in (1, 3))
    wanted = np.full((states, RESIDUES), -np.inf)
    for row, emit in enumerate(tables):
        forward = forward_logs(step, emit)
        total = np.logaddexp.reduce(forward[-1])
        assert arrays.to_logs(found.mantissas, found.exponents)[row] == pytest.approx(total, rel=1e-13)
        shares = forward + np.log(scales[row]) - total if row != 3 else np.full(emit.shape, -np.inf)
        with np.errstate(over="ignore"):
            np.testing.assert_allclose(into[row], np.exp(shares).astype(dtype), rtol=1e4 * np.finfo(dtype).eps)
        np.logaddexp.at(wanted.T, np.arange(len(emit)) ** 2 % RESIDUES, shares)
    np.testing.assert_allclose(found.sums[BY_RESIDUE].logs(), wanted, rtol=1e-11, atol=1e-11)
    assert found.sums[BY_RESIDUE].mantissas.tobytes() == shared.sums[BY_RESIDUE].mantissas.tobytes()


def test_an_adjoint_times_its_table_and_the_same_adjoint_from_one_call():
    step, emit = logs(3, 3), logs(12, 3)
    native, forward = executor(step, is_derivative=True), forward_logs(step, emit)
    _, (into,) = accumulate(native, [emit], 1, times_weight=frozenset({EMIT}))
    np.testing.assert_allclose(np.log(into), forward + emit - np.logaddexp.reduce(forward[-1]), atol=1e-12)
    np.testing.assert_allclose(native.run([call(emit)], 1)[0][ADJOINT].logs(), forward, atol=1e-12)


def test_a_call_touches_only_its_own_slices_of_a_large_sum():
    native = executor(logs(9, 9), is_derivative=True)
    accumulate(native, [logs(7, 9)], 1)
    assert native._fast_tier(summing=True).take().stores[BY_RESIDUE].touched_count == 7
