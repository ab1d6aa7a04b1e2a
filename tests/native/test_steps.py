"""Random einsums, at sizes around the vector width, on every target and in both tiers, against the NumPy executor."""

import os
import random

import numpy as np
import pytest

from native_plans import assert_same, bind, encode, one_step
from perplc.codegen.build import compile_plan
from perplc_runtime.native import NativeExecutor, Target, host_target
from perplc_runtime.numpy_executor import NumpyExecutor
from perplc_runtime.weights.table import Table

SIZES = (1, 1, 2, 3, 4, 5, 7, 8, 9, 13, 16, 17, 33, 70)
ROUNDS = int(os.environ.get("PERPLC_TEST_ROUNDS", "1"))
HOST = host_target()
TARGETS = {"host": HOST}
if HOST.triple.startswith("x86_64"):
    TARGETS["baseline"] = Target(HOST.triple, "x86-64", "+sse2")
    if HOST.has("avx2") and HOST.has("fma"):
        TARGETS["avx2"] = Target(HOST.triple, "x86-64", "+avx,+avx2,+fma")


def random_plan(rng):
    def letters(pool):
        return "".join(rng.choice(pool) for _ in range(rng.choice((0, 1, 1, 2, 2, 3))))

    def distinct(pool):
        return "".join(rng.sample(pool, rng.randint(0, min(3, len(pool)))))

    choose = letters if rng.random() < 0.3 else distinct
    pool = rng.choice(("xyz", "xyz", "xyzu", "xyzw", "xyw1"))
    form = rng.choice(("dense", "dense", "dense", "sparse", "sampled"))
    left, right, table = (choose(pool) for _ in range(3))
    if form == "dense":
        left, right, table = rng.choice([(left, right, None), (left, None, table), (None, right, None)])
    present = sorted({*(left or ""), *(right or ""), *(table or ""), *pool[3:].replace("u", "")})
    head = table if form == "sampled" else choose(present) if present else ""
    total = form == "sampled" or rng.random() < 0.15
    splits, scalar, test = rng.random() < 0.6, rng.random() < 0.2, rng.choice([None] * 6 + ["==", "!=", ">="])
    return one_step(head, left, right, table, form, splits=splits, scalar=scalar, total=total, test=test)


def random_tables(rng, plan, sizes, weights):
    tables = {}
    for number, tensor in enumerate(plan.tensors):
        if tensor.stage == "bind":
            shape = tuple(sizes[size] for size in tensor.sizes)
            mantissas = rng.random(shape) * (rng.random(shape) < rng.choice((0.3, 2)))
            exponents = int(rng.integers(-3000, 3000))
            if weights != "plain" and tensor.sizes[:1] == ("w",):
                exponents += rng.integers(*rng.choice([(-200, 200), (-700, 700)]), shape[:1] + (1,) * (len(shape) - 1))
                mantissas *= np.reshape([1, 1, 0], exponents.shape)
            if weights == "wide":
                exponents = rng.integers(-3000, 3000, shape)
                mantissas = np.where(rng.random(shape) < 0.02, np.inf, mantissas)
            table = Table(shape, np.asarray(mantissas), exponents)
            tables[number] = table.sparse() if rng.random() < 0.5 else table
    return tables


def at_mask(tables, bound):
    """The NumPy executor may give a masked tensor more entries than are asked for."""
    if bound.plan.tensors[2].mask is None or 2 not in tables or bound.tables[5].coordinates is None:
        return tables
    coordinates, mantissas, exponents = tables[2].entries()
    wanted = set(map(tuple, bound.tables[5].coordinates.tolist()))
    kept = np.array([tuple(row) in wanted for row in coordinates.tolist()], bool)
    return {2: Table(tables[2].shape, mantissas[kept], exponents[kept], coordinates[kept])}


def check_random_step(seed, target, semiring, weights):
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    plan = random_plan(rng)
    code = compile_plan(plan, semiring, target, checked=True)
    sizes = {"x": 1 << 20}
    while np.prod(list(sizes.values())) > 12000:
        sizes = {name: rng.choice(SIZES) for name in "xyzu"}
    sizes = dict.fromkeys(sizes, 1) if rng.random() < 0.15 else sizes
    sizes |= {"w": 3, "c": 2}
    if any(np.prod([sizes[size] for size in tensor.sizes]) > 20000 for tensor in plan.tensors):
        sizes |= {name: min(sizes[name], 9) for name in "xyzu"}
    bound = bind(plan, sizes, random_tables(numbers, plan, sizes, weights), semiring)
    calls = [encode(numbers.integers(3, size=length)) for length in (rng.choice((0, 1, 2)), rng.choice((3, 6, 11)))]
    native = NativeExecutor(code, bound)
    for got, expected in zip(native.run(calls, 1), NumpyExecutor(bound).run(calls, 1)):
        assert_same(got, at_mask(expected, bound))
    assert weights != "plain" or native.reruns == 0


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("weights", ["plain", "uneven", "wide"])
def test_sums(target, weights):
    for seed in range(12 * ROUNDS):
        check_random_step(seed + 1000 * len(weights), TARGETS[target], "sum", weights)


@pytest.mark.parametrize("weights", ["plain", "uneven", "wide"])
def test_maxima(weights):
    for seed in range(12 * ROUNDS):
        check_random_step(seed + 1000 * len(weights), HOST, "max", weights)
