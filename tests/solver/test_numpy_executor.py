"""The NumPy executor on plans that are written out, against visiting each point of each step in fractions."""

import dataclasses
import itertools
import math
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest

import perplc
from native_plans import (
    INTERFACE,
    SPLITS,
    WORD,
    WORDS,
    ZERO,
    bind,
    each_span,
    encode,
    i,
    j,
    k,
    level,
    loop,
    n,
    p0,
    parser,
    spans,
    static,
)
from perplc_ir.affine import Bound, Let, Loop, Read, Test
from perplc_ir.plan import Access, Layout, Plan, Stage, Step, Sweep, Tensor
from perplc_runtime.numpy_executor import NumpyExecutor, chains, steps
from perplc_runtime.static import algebra, contraction
from perplc_runtime.support.errors import LimitError
from perplc_runtime.weights.table import Table
from plain_loops import PROGRAMS
from systems import assert_close, exactly, solve

X, Y, Z = ((name, "x") for name in "xyz")
SIZES = {"x": 2, "w": 3}


def points(nest, at, call):
    if not nest:
        yield at
        return
    match nest[0]:
        case Loop(name, (lower,), (upper,)):
            found = [{name: value} for value in range(lower.value.evaluate(at), upper.value.evaluate(at) + 1)]
        case Let(name, value):
            found = [{name: value.evaluate(at)}]
        case Read(name, _, _, place):
            found = [{name: int(call.columns[0][place.evaluate(at)])}]
        case Test(value, relation):
            found = [{}] * {">=": value.evaluate(at) >= 0, "==": value.evaluate(at) == 0}[relation]
    for more in found:
        yield from points(nest[1:], at | more, call)


def weights(table):
    coordinates, *weights = table.entries()
    return dict(zip(map(tuple, coordinates.tolist()), exactly(*weights)))


def expected(bound, call, tensor):
    """One system for all the steps at all the levels."""
    numbers = {}

    def entry(access, at):
        place = [p.evaluate(at) for p in access.positions] + [at.get(s, s) for s in access.symbols]
        return numbers.setdefault((access.tensor, *place), len(numbers))

    system = [
        (numbers.setdefault((number, *place), len(numbers)), weight)
        for number, table in bound.tables.items()
        for place, weight in weights(table).items()
    ]
    for step, at_level in itertools.product(bound.plan.steps, range(call.lengths[0] + 1)):
        for at in points(step.cells + step.sums, {"n0": call.lengths[0], "level": at_level}, call):
            for symbols in itertools.product(range(SIZES["x"]), repeat=len(step.symbols)):
                at |= dict(zip([name for name, _ in step.symbols], symbols))
                operands = step.operands[step.form == "sampled" :]
                system.append((entry(step.head, at), 1, *(entry(operand, at) for operand in operands)))
    solution = solve(system, bound.semiring == "max")
    return {key[1:]: solution[number] for key, number in numbers.items() if key[0] == tensor and solution[number]}


def knotted():
    """A parser whose spans may be empty, with unary rules: nonlinear at level 0 and linear above."""
    head, cells = Access(0, (i, k), ("x",)), each_span(0)
    halves = Access(0, (i, j), ("y",)), Access(0, (j, k), ("z",))
    tensors = Tensor("G", (0, 0), ("x",), layout=spans(0)), *(static("t", axes) for axes in ("xw", "xxx", "xx", "x"))
    all_steps = (
        Step(head, (Access(1, (), ("x", "w")),), (X,), WORDS, WORD),
        Step(head, (Access(2, (), ("x", "y", "z")), *halves), (X, Y, Z), cells, (loop("j", i, k),), "sparse"),
        Step(head, (Access(3, (), ("x", "y")), Access(0, (i, k), ("y",))), (X, Y), cells, ()),
        Step(head, (Access(4, (), ("x",)),), (X,), (Test(level, "=="), *cells), ()),
    )
    sweep = Sweep((Bound(ZERO),), (Bound(n),), (Stage((0,), (0, 1, 2, 3), knot=True),))
    return Plan(INTERFACE, tensors, (), (), sweeps=(sweep,), steps=all_steps, kept=(0,))


def counted():
    """A parser that also pushes a sum over ragged ranges to the word that it reads, and samples one at a mask."""
    plan = parser("sparse")
    halves = Access(0, (i, j), ("y",)), Access(0, (j, k), ("z",))
    tensors = (
        Tensor("words", (), ("w", "x", "x", "x")),
        Tensor("rules", (), ("x", "x", "x"), mask=3),
    )
    more = (
        Step(
            Access(4, (), ("w", "y", "y", 1)),
            halves[:1],
            (Y,),
            (*each_span(1), *WORD),
            (loop("j", i + 1, k),),
            pushes=True,
        ),
        Step(Access(4, (), ("w", 0, 1, 0)), (), (), (*each_span(1), *WORD), (loop("j", ZERO, i),), pushes=True),
        Step(
            Access(5, (), ("x", "y", "z")),
            (Access(3, (), ("x", "y", "z")), Access(0, (i, k), ("x",)), *halves),
            (X, Y, Z),
            each_span(2),
            SPLITS,
            "sampled",
            pushes=True,
        ),
    )
    sweep = dataclasses.replace(plan.sweeps[0], stages=(*plan.sweeps[0].stages, Stage((), (2, 3, 4))))
    return dataclasses.replace(
        plan, tensors=plan.tensors + tensors, steps=plan.steps + more, sweeps=(sweep,), kept=(4, 5)
    )


def chain():
    """A hidden Markov model, from right to left, that keeps two levels."""
    here = Access(0, (i,), ("x",))
    layout = Layout(n - p0, (Let("p0", n - level),), 2)
    operands = Access(1, (), ("x", "w", "y")), Access(0, (i + 1,), ("y",))
    all_steps = (
        Step(here, operands, (X, Y), (Test(level - 1), Let("i", n - level)), WORD),
        Step(Access(0, (i,), (0,)), (), (), (Test(level, "=="), Let("i", n)), ()),
    )
    sweep = Sweep((Bound(ZERO),), (Bound(n),), (Stage((0,), (0, 1)),))
    tensors = Tensor("F", (0,), ("x",), layout=layout), static("move", "xwx")
    return Plan(INTERFACE, tensors, (), (), sweeps=(sweep,), steps=all_steps, kept=(0,))


def random_tables(plan, rng, spread):
    tables = {}
    for number, tensor in enumerate(plan.tensors):
        if tensor.stage == "bind":
            shape = tuple(SIZES[size] for size in tensor.sizes)
            mantissas = rng.random(shape) * (rng.random(shape) < 0.8) * rng.choice([0.1, 0.3, 0.7])
            table = Table(shape, mantissas, rng.integers(-spread, 1, shape) if spread else 0)
            tables[number] = table.sparse() if rng.random() < 0.5 else table
    return tables


@pytest.mark.parametrize("plan", [parser(), parser("sparse"), knotted(), counted(), chain()], ids=range(5))
@pytest.mark.parametrize("semiring", ["sum", "max"])
@pytest.mark.parametrize("cramped", [False, True])
def test_against_every_point(plan, semiring, cramped, monkeypatch):
    if cramped:
        monkeypatch.setattr(steps, "WEIGHTS_AT_ONCE", 48)
        monkeypatch.setattr(algebra, "SMALL", 0)
        monkeypatch.setattr(contraction, "SMALL", 0)
    for seed, size in enumerate([0, 1, 2, 3, 5, 4, 4, 4]):
        rng = np.random.default_rng(seed)
        bound = bind(plan, SIZES, random_tables(plan, rng, 20000 * (seed % 2)), semiring)
        call = encode(rng.integers(3, size=size))
        (found,) = NumpyExecutor(bound).run([call], 1)
        for number in plan.kept:
            wanted, tensor = expected(bound, call, number), plan.tensors[number]
            if tensor.mask is not None and bound.tables[tensor.mask].coordinates is not None:
                wanted = {place: wanted[place] for place in wanted if place in weights(bound.tables[tensor.mask])}
            if tensor.layout and tensor.layout.window:
                wanted = {place: wanted[place] for place in wanted if place[0] < 2}
            got = weights(found[number])
            assert got.keys() == wanted.keys()
            assert_close([got[place] for place in wanted], list(wanted.values()))


def test_counts_are_exact():
    bound = bind(parser(), {"x": 1, "w": 1}, {2: np.ones((1, 1)), 3: np.ones((1, 1, 1))})
    (found,) = NumpyExecutor(bound).run([encode([0] * 30)], 1)
    assert weights(found[0])[0, 30, 0] == math.comb(58, 29) // 30


def test_a_tiny_entry_survives_beside_a_huge_one():
    move = np.diag([2.0**-900, 2.0**900])[:, None, :] + np.array([[0, 0], [1, 0]])[:, None, :]
    (found,) = NumpyExecutor(bind(chain(), {"x": 2, "w": 1}, {1: move})).run([encode([0] * 50)], 1)
    assert weights(found[0])[0, 0] == Fraction(1, 2 ** (900 * 50))
    assert weights(found[0])[0, 1] == 2 ** (900 * 49)


def test_a_chart_that_cannot_fit_is_refused():
    bound = bind(parser(), {"x": 1, "w": 1}, {2: np.ones((1, 1)), 3: np.ones((1, 1, 1))})
    with pytest.raises(LimitError, match="this input needs"):
        NumpyExecutor(bound).run([encode([0] * 10**6)], 1)


@pytest.mark.parametrize("emission", [1e-300, 0.5])
def test_many_thin_levels_at_once_give_what_one_at_a_time_does(emission, monkeypatch):
    rng = np.random.default_rng(0)
    tables = {"start": rng.random(3), "step": np.triu(rng.random((3, 3))), "emit": emission * rng.random((3, 2))}
    model = perplc.load_kernel(PROGRAMS / "hmm.ppl", backend="numpy").bind(State=3, Word=2, **tables)
    w = rng.integers(2, size=23)

    def answers():
        return [model(w=w).log_weight(), model.best(w=w).log_weight, *model.counts(w=w)["step"].ravel()]

    expected = answers()
    monkeypatch.setattr(chains, "FEWEST_LEVELS", 10)
    monkeypatch.setattr(chains, "LEVELS_AT_ONCE", 7)
    monkeypatch.setattr(chains, "_add_products", spy := mock.Mock(wraps=chains._add_products))
    assert answers() == pytest.approx(expected, rel=1e-13)
    assert spy.call_count >= 12
