"""Small plans written out directly, in which any einsum can stand for the symbol loops of a step."""

from dataclasses import replace

import numpy as np

from perplc_ir.affine import LEVEL, Affine, Bound, Let, Loop, Read, Test
from perplc_ir.domains import UNIT
from perplc_ir.interface import FIRST_LEAF, Input, Interface
from perplc_ir.plan import Access, Layout, Plan, Stage, Step, Sweep, Tensor
from perplc_runtime.binding.bound import BoundPlan, Encoded
from perplc_runtime.weights.table import Table

i, j, k, n, level, p0, p1 = map(Affine.of, ("i", "j", "k", "n0", LEVEL, "p0", "p1"))
ZERO = Affine()
INTERFACE = Interface({}, (), (), (Input("w", UNIT),), UNIT, UNIT)


def loop(name, lower, upper):
    return Loop(name, (Bound(lower),), (Bound(upper),))


def spans(least, window=None):
    return Layout(p1 - p0, (Test(level - least), loop("p0", ZERO, n - level), Let("p1", p0 + level)), window)


def each_span(least):
    return (Test(level - least), loop("i", ZERO, n - level), Let("k", i + level))


WORDS = (Test(level - 1, "=="), loop("i", ZERO, n - 1), Let("k", i + 1))
WORD = (Read("w", 0, FIRST_LEAF, i),)
SPLITS = (loop("j", i + 1, k - 1),)


def indices(letters):
    """Digits are constants, `w` is the word, and any other letter is a symbol whose type has the same name."""
    return tuple(int(letter) if letter.isdigit() else letter for letter in letters)


def symbols(*groups):
    return tuple((letter, letter) for letter in sorted(set("".join(groups))) if letter.isalpha() and letter != "w")


def static(name, sizes):
    return Tensor(name, (), tuple(sizes), "bind")


def parser(form="dense"):
    """CYK. Its tensors are the chart G, the pairs T, the lexicon and the binary rules."""
    tensors = (
        Tensor("G", (0, 0), ("x",), layout=spans(1)),
        Tensor("T", (0, 0), ("x", "x"), layout=spans(2, 1)),
        static("lexicon", "xw"),
        static("binary", "xxx"),
    )
    x, y, z = ((name, "x") for name in "xyz")
    head, left, right = Access(0, (i, k), ("x",)), Access(0, (i, j), ("y",)), Access(0, (j, k), ("z",))
    pairs, rule = Access(1, (i, k), ("y", "z")), Access(3, (), ("x", "y", "z"))
    steps = [Step(head, (Access(2, (), ("x", "w")),), (x,), WORDS, WORD, form)]
    if form == "dense":
        steps += [Step(head, (rule, pairs), (x, y, z), each_span(2), ())]
        steps += [Step(pairs, (left, right), (y, z), each_span(2), SPLITS)]
        stages = (Stage((1,), (2,)), Stage((0,), (0, 1)))
    else:
        steps += [Step(head, (rule, left, right), (x, y, z), each_span(2), SPLITS, form)]
        stages = (Stage((0,), (0, 1)),)
    sweep = Sweep((Bound(ZERO + 1),), (Bound(n),), stages)
    return Plan(INTERFACE, tensors, (), (), sweeps=(sweep,), steps=tuple(steps), kept=(0,))


def knotted_parser(form):
    """The sparse parser, in which a span also feeds itself: through its first word, and quadratically."""
    plan = parser("sparse")
    x, y, z = ((name, "x") for name in "xyz")
    own = [Access(0, (i, k), (name,)) for name in "xyz"]
    steps = (
        *plan.steps,
        Step(own[0], (Access(4, (), ("w", "x", "y")), own[1]), (x, y), each_span(1), WORD, form),
        Step(own[0], (Access(3, (), ("x", "y", "z")), own[1], own[2]), (x, y, z), each_span(1), (), "sparse"),
    )
    sweep = replace(plan.sweeps[0], stages=(Stage((0,), (0, 1, 2, 3), knot=True),))
    return replace(plan, tensors=(*plan.tensors, static("unary", "wxx")), steps=steps, sweeps=(sweep,))


def bind(plan, sizes, tables, semiring="sum"):
    tables = {number: t if isinstance(t, Table) else Table(t.shape, t) for number, t in tables.items()}
    return BoundPlan(plan, sizes, tables, frozenset(range(len(plan.steps))), semiring)


def encode(words):
    return Encoded((len(words),), (np.array([*words, 0], np.int32),))


def one_step(head, left, right, table, form="dense", *, splits=True, scalar=False, total=False, test=None):
    """Fill two charts from the words, then `H[head] += table[...] * A[left] * B[right]`, leaving out each None.

    With `splits` A and B are the two parts of H's span. A `total` head has no positions, and the step pushes into it.
    `test` is a relation that the word must have to 1.
    """

    def shape(letters):
        return tuple("c" if letter.isdigit() else letter for letter in letters or "")

    def fill(chart, source, letters):
        names = [f"s{number}" for number in range(len(shape(letters)))]
        operand = Access(source, (), ("w", *names))
        own = tuple(zip(names, shape(letters)))
        return Step(Access(chart, (i, k), tuple(names)), (operand,), own, each_span(1), WORD)

    masked = 5 if form == "sampled" else None
    alone = Layout(ZERO, (Test(level, "=="),))
    tensors = (
        Tensor("A", (0, 0), shape(left), layout=spans(1)),
        Tensor("B", (0, 0), shape(right), layout=spans(1)),
        Tensor("H", () if total else (0, 0), shape(head), layout=alone if total else spans(2), mask=masked),
        static("a", ("w", *shape(left))),
        static("b", ("w", *shape(right))),
        static("table", shape(table)),
        static("scalar", "w"),
    )
    operands = [Access(5, (), indices(table))] if table is not None else []
    operands += [Access(0, (i, j if splits else k - 1), indices(left))] if left is not None else []
    operands += [Access(1, (j if splits else i + 1, k), indices(right))] if right is not None else []
    operands += [Access(6, (), ("w",))] * scalar
    sums = (*SPLITS, Read("w", 0, FIRST_LEAF, j)) if splits else WORD
    sums += (Test(Affine.of("w", -1), test),) if test else ()
    cells, sums = (each_span(2) + sums, ()) if "w" in head else (each_span(2), sums)
    target = Access(2, () if total else (i, k), indices(head))
    step = Step(target, tuple(operands), symbols(left or "", right or "", table or ""), cells, sums, form, total)
    stages = (Stage((0,), (0,)), Stage((1,), (1,)), Stage(() if total else (2,), (2,)))
    sweeps = [Sweep((Bound(ZERO + 1),), (Bound(n),), stages)]
    sweeps += [Sweep((Bound(ZERO),), (Bound(ZERO),), (Stage((2,), ()),))] * total
    steps = fill(0, 3, left), fill(1, 4, right), step
    return Plan(INTERFACE, tensors, (), (), sweeps=tuple(sweeps), steps=steps, kept=(2,))


def assert_same(got, expected):
    """Two executors' results for one call agree, entry by entry, however small the entry."""
    for number in got.keys() | expected.keys():
        found = []
        for tables in (got, expected):
            table = tables[number].sparse() if number in tables else None
            found.append({} if table is None else dict(zip(map(tuple, table.coordinates.tolist()), table.logs())))
        assert found[0].keys() == found[1].keys()
        np.testing.assert_allclose(list(found[0].values()), [found[1][key] for key in found[0]], rtol=1e-13, atol=1e-11)
