"""After a change to some tables or sizes, only what depends on them is computed, and it is what a fresh start gives."""

import random
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

from perplc_ir.domains import UNIT
from perplc_ir.interface import Interface
from perplc_ir.plan import Access, Closure, Plan, Solve, Tensor, Term
from perplc_runtime import static
from perplc_runtime.static.arithmetic import SEMIRINGS
from perplc_runtime.weights.table import Table

AXES = ["NN", "N", "M", "N", "NN", "N", "", "M", "N"]
SIZE_OF = {"i": "N", "j": "N", "m": "M"}


def term(head, *operands, more=""):
    accesses = [Access(tensor, (), tuple(indices)) for tensor, indices in (head, *operands)]
    names = sorted({*more, *(name for access in accesses for name in access.symbols)})
    return Term(accesses[0], tuple(accesses[1:]), Fraction(1, 2), tuple((name, SIZE_OF[name]) for name in names))


PLAN = Plan(
    Interface({}, (), (), (), UNIT, UNIT),
    tuple(Tensor(f"t{number}", (), tuple(axes), "bind") for number, axes in enumerate(AXES)),
    (),
    (),
    (
        Solve((3,), (term((3, "i"), (0, "ji"), (1, "j"), (1, "j")), term((3, "i"), (1, "i"), (1, "i")))),
        Closure((("N",),), ((0, 0, 0),), ((0, 0, 4),)),
        Solve((5,), (term((5, "i"), (3, "i")), term((5, "i"), (4, "ij"), (5, "j")))),
        Solve((6,), (term((6, ""), (5, "i"), more="m"),)),
        Solve((7,), (term((7, "m"), (2, "m"), (2, "m")),)),
        Solve((8,), (term((8, "i"), (1, "i"), (6, "")),)),
    ),
)


def draw(rng, number, sizes):
    shape = tuple(sizes[axis] for axis in AXES[number])
    scale = rng.choice([1, 1, 1e-140, 1e-200, 0])
    return Table(shape, rng.random(shape) / 10 * scale)


def history(seed, count):
    """Sizes and tables, of which one changes at a time."""
    rng, sizes, given = np.random.default_rng(seed), {"N": 3, "M": 2}, {}
    for _ in range(count):
        if rng.random() < 0.2:
            sizes = {**sizes, rng.choice(["N", "M"]): int(rng.integers(1, 5))}
        number = int(rng.integers(3))
        given = {n: t for n, t in given.items() if n != number and t.shape[0] == sizes[AXES[n][0]]}
        given |= {n: draw(rng, n, sizes) for n in range(3) if n not in given and rng.random() < 0.9}
        yield sizes, given


def logs(tables):
    return np.concatenate([table.dense().logs().reshape(-1) for table in tables])


def in_order(tables):
    return logs([tables[number] for number in range(len(AXES))])


@pytest.mark.parametrize("semiring", SEMIRINGS)
def test_any_history_ends_where_a_fresh_start_does(semiring):
    evaluator = static.Evaluator(PLAN, semiring)
    for sizes, given in history(0, 60):
        found = in_order(evaluator.evaluate(sizes, given).tables())
        np.testing.assert_array_equal(found, in_order(static.evaluate(PLAN, sizes, given, semiring)))
        general = static.evaluate_in(SEMIRINGS[semiring], PLAN, sizes, given)
        np.testing.assert_allclose(found, in_order(general), rtol=1e-12)


@pytest.mark.parametrize(
    "number, size, computed", [(0, 2, {3, 4, 5, 6, 8}), (1, 2, {3, 5, 6, 8}), (2, 2, {7}), (2, 5, {6, 7, 8})]
)
def test_only_what_depends_on_a_change_is_computed(number, size, computed):
    evaluator, sizes = static.Evaluator(PLAN), {"N": 3, "M": 2}

    def given(sizes, changed):
        shapes = [tuple(sizes[axis] for axis in axes) for axes in AXES[:3]]
        return {n: Table(shape, np.full(shape, 0.05 if n == changed else 0.1)) for n, shape in enumerate(shapes)}

    before = evaluator.evaluate(sizes, given(sizes, None)).tables()
    sizes = {"N": 3, "M": size}
    after = evaluator.evaluate(sizes, given(sizes, number)).tables()
    assert {n for n in range(3, len(AXES)) if after[n] is not before[n]} == computed


def test_a_variation_gives_the_wanted_tensors_and_changes_nothing():
    rng, sizes = np.random.default_rng(1), {"N": 3, "M": 2}
    for _ in range(30):
        given = {number: draw(rng, number, sizes) for number in range(3)}
        evaluation = static.Evaluator(PLAN).evaluate(sizes, given)
        before, number, wanted = in_order(evaluation.tables()), int(rng.integers(3)), (8, 1, 7, 4)
        table = draw(rng, number, sizes)
        expected = static.evaluate(PLAN, sizes, {**given, number: table})
        found = evaluation.varied({number: table.mantissas}, wanted)
        np.testing.assert_array_equal(logs(found), logs([expected[n] for n in wanted]))
        np.testing.assert_array_equal(in_order(evaluation.tables()), before)


def test_threads_share_an_evaluator():
    cases = list(history(2, 20))
    expected = [in_order(static.evaluate(PLAN, *case)) for case in cases]
    evaluator, order = static.Evaluator(PLAN), random.Random(0).choices(range(len(cases)), k=60)
    with ThreadPoolExecutor(4) as pool:
        for place, found in zip(order, pool.map(lambda place: evaluator.evaluate(*cases[place]), order)):
            np.testing.assert_array_equal(in_order(found.tables()), expected[place])
