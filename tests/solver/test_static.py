"""Static groups against a sum over every assignment, in fractions."""

import itertools
import math
import random
from fractions import Fraction

import numpy as np
import pytest

import perplc
from perplc_ir.affine import Affine, Test
from perplc_ir.domains import UNIT
from perplc_ir.interface import Interface
from perplc_ir.plan import Access, Closure, Entries, Plan, Solve, Tensor, Term
from perplc_runtime import static
from perplc_runtime.static import algebra, closure, contraction, fixpoint, products
from perplc_runtime.support.errors import LimitError
from perplc_runtime.weights.table import Table
from systems import assert_close, exactly, solve

INF = math.inf


def plan_of(shapes, *groups):
    tensors = tuple(Tensor(f"t{k}", (), tuple(shape), "bind") for k, shape in enumerate(shapes))
    return Plan(Interface({}, (), (), (), UNIT, UNIT), tensors, (), (), groups)


def term(head, *operands, size, weight=1, tests=(), more=""):
    accesses = [Access(tensor, (), tuple(indices)) for tensor, indices in (head, *operands)]
    names = algebra.names_of([index for access in accesses for index in access.symbols] + list(more))
    return Term(accesses[0], tuple(accesses[1:]), Fraction(weight), tuple((n, size) for n in names), tests=tuple(tests))


def values(table):
    return exactly(*table.dense()[1:3])


def grounded(shapes, terms, given):
    """The terms as a system with a variable for each entry of each tensor."""
    offsets = np.cumsum([0] + [math.prod(shape) for shape in shapes]).tolist()
    system = [(offsets[-1] - 1, 0)]
    system += [(offsets[k] + place, value) for k, table in given.items() for place, value in enumerate(values(table))]
    for each in terms:
        for assignment in itertools.product(*(range(size) for _, size in each.symbols)):
            at = dict(zip([name for name, _ in each.symbols], assignment))
            if all(test.value.evaluate(at) for test in each.tests):
                head, *factors = [
                    offsets[a.tensor] + int(np.ravel_multi_index([at.get(i, i) for i in a.symbols], shapes[a.tensor]))
                    for a in (each.head, *each.operands)
                ]
                system.append((head, each.weight, *factors))
    return system, offsets


def random_table(rng, shape, spread):
    mantissas = np.asarray(rng.random(shape) * (rng.random(shape) < rng.choice([0.2, 0.6, 1])))
    if rng.random() < 0.1:
        mantissas.reshape(-1)[0] = INF
    table = Table(shape, mantissas, rng.integers(-spread, spread + 1, shape) if spread else 0)
    return table.sparse() if rng.random() < 0.5 else table


@pytest.fixture
def memory_limit():
    perplc.set_limits(memory="250M")
    yield
    perplc.set_limits(memory=None)


@pytest.fixture(params=["small", "large"])
def regime(request, monkeypatch):
    """Under "large", tiny tables are treated as large ones are: kept sparse, and iterated before they are grounded."""
    if request.param == "large":
        monkeypatch.setattr(algebra, "SMALL", 0)
        monkeypatch.setattr(products, "PAIRS_AT_ONCE", 1)
        monkeypatch.setattr(closure, "FEW_NODES", 1)
        monkeypatch.setattr(contraction, "FEW", 2)
        monkeypatch.setattr(fixpoint, "MONOMIALS_PER_ROUND", 1)
        monkeypatch.setattr(fixpoint, "_most_monomials", lambda product: 200)


@pytest.mark.parametrize("semiring", ["sum", "max"])
@pytest.mark.parametrize("spread", [0, 5000])
def test_random_groups(regime, semiring, spread):
    for seed in range(40):
        rng, pick = np.random.default_rng(seed), random.Random(seed)
        shapes = [(3,) * pick.randrange(4) for _ in range(4)] + [(3,) * pick.randrange(3) for _ in range(2)]
        given = {k: random_table(rng, shapes[k], spread) for k in range(4)}

        def access(tensor, pick=pick, shapes=shapes):
            return tensor, [pick.choice(["a", "b", "c", "d", "a", "b", 1]) for _ in shapes[tensor]]

        terms = [
            term(
                access(pick.choice([4, 5])),
                *[access(pick.randrange(6 if seed % 2 else 4)) for _ in range(pick.randrange(5))],
                size=3,
                weight=pick.choice([1, Fraction(1, 7), Fraction(1, 50)]),
                tests=pick.choice(
                    [[], [Test(Affine.of("a") - Affine.of("c"), "!=")], [Test(Affine.of("a", -2), "!=")]]
                ),
                more="ac",
            )
            for _ in range(5)
        ]
        found = static.evaluate(plan_of(shapes, Solve((4, 5), tuple(terms))), {}, given, semiring)
        system, offsets = grounded(shapes, terms, given)
        assert_close(values(found[4]) + values(found[5]), solve(system, semiring == "max")[offsets[4] :])


@pytest.mark.parametrize("semiring", ["sum", "max"])
@pytest.mark.parametrize("scale", [0.1, 0.5, 1.5])
def test_random_closures(regime, semiring, scale):
    blocks = [(0, 0), (0, 1), (1, 0), (1, 1)]
    shapes = [(4, 4), (4,), (4,), ()] * 2
    group = Closure(((4,), ()), *[tuple((*block, k + first) for k, block in enumerate(blocks)) for first in (0, 4)])
    axes = {0: "i", 1: ""}, {0: "j", 1: ""}, {0: "k", 1: ""}
    terms = [term((4 + k, "ij"[: len(shapes[k])]), (k, "ij"[: len(shapes[k])]), size=4) for k in range(4)]
    for row, middle, column in itertools.product((0, 1), repeat=3):
        i, j, k = axes[0][row], axes[1][middle], axes[2][column]
        terms.append(
            term((4 + 2 * row + column, i + k), (2 * row + middle, i + j), (4 + 2 * middle + column, j + k), size=4)
        )
    for seed in range(10):
        rng = np.random.default_rng(seed)
        given = {k: random_table(rng, shapes[k], 0) for k in range(4)}
        given = {k: table._replace(mantissas=table.mantissas * scale) for k, table in given.items()}
        found = static.evaluate(plan_of(shapes, group), {}, given, semiring)
        system, offsets = grounded(shapes, terms, given)
        assert_close([v for k in range(4, 8) for v in values(found[k])], solve(system, semiring == "max")[offsets[4] :])


@pytest.mark.parametrize("semiring", ["sum", "max"])
def test_a_sparse_closure_that_fills_in_takes_little_memory(semiring, memory_limit):
    rng, size = np.random.default_rng(0), 500
    matrix = np.zeros((size, size))
    matrix[tuple(rng.integers(size, size=(2, 2 * size)))] = rng.random(2 * size) / 5
    plan = plan_of([matrix.shape] * 2, Closure(((size,),), ((0, 0, 0),), ((0, 0, 1),)))
    found = static.evaluate(plan, {}, {0: Table(matrix.shape, matrix).sparse()}, semiring)[1].dense().floats()
    if semiring == "sum":
        expected = matrix + matrix @ found
    else:
        expected = matrix.copy()
        for source, target in np.argwhere(matrix):
            expected[source] = np.maximum(expected[source], matrix[source, target] * found[target])
    assert np.count_nonzero(found) > size * size / 2
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("semiring", ["sum", "max"])
def test_a_product_that_fills_in_a_corner_of_a_huge_table(semiring, memory_limit):
    rng, size = np.random.default_rng(0), 10**6
    left, right = rng.random((2, 200, 200))
    places = np.argwhere(left) * 4999
    given = {k: Table((size, size), part.reshape(-1), 0, places) for k, part in enumerate((left, right))}
    plan = plan_of([(size, size)] * 3, Solve((2,), (term((2, "ik"), (0, "ij"), (1, "jk"), size=size),)))
    found = static.evaluate(plan, {}, given, semiring)[2]
    expected = left @ right if semiring == "sum" else np.array([(row[:, None] * right).max(0) for row in left])
    assert found.count_nonzero() == expected.size
    np.testing.assert_allclose(found.floats(), expected[tuple(found.coordinates.T // 4999)], rtol=1e-13)


def closure_of(matrix):
    plan = plan_of([matrix.shape] * 2, Closure((matrix.shape[:1],), ((0, 0, 0),), ((0, 0, 1),)))
    return static.evaluate(plan, {}, {0: matrix})[1]


def test_closure_with_a_rare_exit_loses_nothing():
    assert values(closure_of(Table((2, 2), np.array([[0, 1], [1 - 2**-30, 0]])))) == [
        2**30 - 1,
        2**30,
        2**30 - 1,
        2**30 - 1,
    ]


@pytest.mark.parametrize("n", [7, 60])
def test_closure_of_a_stochastic_matrix_diverges(n):
    rows = np.random.default_rng(0).random((n, n))
    assert values(closure_of(Table((n, n), rows / rows.sum(axis=1, keepdims=True)))) == [INF] * n * n


def test_closure_of_two_large_blocks_with_rare_exits():
    block = np.full((32, 32), (1 - 2**-30) / 32)
    closed = closure_of(Table((64, 64), np.kron(np.eye(2), block)))
    assert closed.dense().floats() == pytest.approx(np.kron(np.eye(2), block * 2**30), rel=1e-12)


def test_closure_of_a_huge_sparse_matrix_stays_sparse():
    n = 10**9
    closed = closure_of(Table((n, n), np.array([2.0, 3.0]), 0, np.array([[5, n - 1], [n - 1, 7]])))
    assert dict(zip(map(tuple, closed.coordinates.tolist()), closed.floats())) == {
        (5, 7): 6,
        (5, n - 1): 2,
        (n - 1, 7): 3,
    }


def empty_string_weights(binary, empty):
    m = binary.shape[0]
    terms = term((2, "x"), (1, "x"), size=m), term((2, "x"), (0, "xyz"), (2, "y"), (2, "z"), size=m)
    return static.evaluate(plan_of([(m, m, m), (m,), (m,)], Solve((2,), terms)), {}, {0: binary, 1: empty})[2]


@pytest.mark.parametrize(
    ("m", "branching", "expected"), [(64, 0.3, 1), (64, 0.75, 1 / 3), (24, 0.499, 1), (12, 0.5, 1)]
)
def test_dense_grammar(m, branching, expected):
    rules = np.random.default_rng(0).random((m, m, m))
    rules *= branching / rules.sum(axis=(1, 2), keepdims=True)
    found = empty_string_weights(Table((m, m, m), rules), Table((m,), np.full(m, 1 - branching)))
    assert found.dense().floats() == pytest.approx([expected] * m, rel=1e-12)


def test_dense_grammar_that_diverges():
    rules = np.random.default_rng(0).random((64, 64, 64))
    assert values(empty_string_weights(Table(rules.shape, rules), Table((64,), np.ones(64)))) == [INF] * 64


def test_sparse_grammar_with_more_places_than_an_integer_can_number():
    m = 10**7
    binary = Table((m, m, m), np.array([0.5, 2.0]), 0, np.array([[m - 1] * 3, [3, m - 1, m - 1]]))
    found = empty_string_weights(binary, Table((m,), np.array([0.5]), 0, np.array([[m - 1]])))
    assert dict(zip(found.coordinates[:, 0].tolist(), found.floats())) == {3: 2, m - 1: 1}


def test_a_long_product_is_contracted_along_its_chain():
    n = 300
    names = [f"s{k}" for k in range(n + 1)]
    operands = [(0, names[k : k + 2]) for k in range(n)]
    random.Random(0).shuffle(operands)
    plan = plan_of([(4, 4), ()], Solve((1,), (term((1, ""), *operands, size=4),)))
    assert values(static.evaluate(plan, {}, {0: Table((4, 4), np.full((4, 4), 2.0**-20))})[1]) == [
        Fraction(4 ** (n + 1), 2 ** (20 * n))
    ]


def test_entries_at_one_place_add_up_and_may_be_beyond_a_double():
    source = Entries(((0, 1, 0),), (Fraction(1, 2), Fraction(1, 2**3000), 0.25), (0, -1000, 1))
    plan = Plan(Interface({}, (), (), (), UNIT, UNIT), (Tensor("t", (), (2,), "constant", source),), (), ())
    assert values(static.evaluate(plan, {}, {})[0]) == [1, Fraction(1, 2**4000)]


def test_a_product_that_cannot_fit_is_refused():
    m = 10**5
    plan = plan_of([(m,), (m, m, m)], Solve((1,), (term((1, "xyz"), (0, "x"), (0, "y"), (0, "z"), size=m),)))
    with pytest.raises(LimitError, match="needs"):
        static.evaluate(plan, {}, {0: Table((m,), np.ones(m))})


@pytest.mark.parametrize("semiring", ["sum", "max"])
@pytest.mark.parametrize("offsets", [(1,), (0, 1, 2), (-1, 0, 1)])
def test_the_closure_of_a_long_chain_is_left_in_two_sparse_factors(offsets, semiring):
    size, rng = 200, np.random.default_rng(0)
    matrix = sum(np.diag(rng.uniform(0.6, 1, size - abs(k)), k) for k in offsets) / len(offsets)
    group = Closure(((size,),), ((0, 0, 0),), ((0, 0, 1),), ((0, 0, 2),))
    given = {0: Table(matrix.shape, matrix).sparse()}
    tables = static.evaluate(plan_of([matrix.shape] * 3, group), {}, given, semiring)
    whole = static.evaluate(
        plan_of([matrix.shape] * 2, Closure(group.shapes, group.matrix, group.results)), {}, given, semiring
    )
    plus = np.add if semiring == "sum" else np.maximum
    first, second, expected = (plus(np.eye(size), each.dense().floats()) for each in (tables[1], tables[2], whole[1]))
    np.testing.assert_allclose(plus.reduce(second[:, :, None] * first, 1), expected, rtol=1e-11)
    assert 0 < tables[2].count_nonzero() < 20 * size
