"""Every query on a lattice agrees with the same query on the lists of its paths."""

import functools
import itertools
import math
import random
from pathlib import Path

import numpy as np
import pytest

import perplc
from lattice_samples import KINDS, Enumeration, random_lattice
from perplc.api.kernel import model_of
from perplc_ir.domains import INT

ROOT = Path(__file__).resolve().parents[2]
COUNTER = """
data Letter = A | B
extern w : List Letter
extern most : Int
define count (depth : Int) words = observe depth >= 0 && depth <= most in case words of
  | [] -> factor (1 / (depth + 1)) in ()
  | A :: more -> count (depth + 1) more
  | B :: more -> amb (count (depth - 1) more) (factor 0.5 in count depth more)
count 0 w
"""


@functools.cache
def example(name):
    """A model, its lattice's name and elements, its other inputs, and a global that has spans."""
    tables = np.random.default_rng(0).random

    def load(file, **externs):
        return perplc.load_kernel(ROOT / file).bind(**externs)

    if name == "hmm":
        model = load("bench/programs/hmm.ppl", start=tables(3), step=tables((3, 3)) / 2, emit=tables((3, 2)))
        return model, "w", [0, 1], {}, "leave"
    if name == "cfg":
        model = load("bench/programs/cfg.ppl", Symbol=2, Word=2, start=tables(2), rule=tables((2, 9)) / 6)
        return model, "w", [0, 1], {}, "gen"
    if name == "pda":
        model = load("bench/programs/pda.ppl", Symbol=2, Word=2, start=tables(2), move=tables((2, 6)) / 3)
        return model, "w", [0, 1], {}, "run"
    if name == "epda":
        model = load("bench/programs/epda.ppl", Symbol=1, Word=2, start=[1], move=tables((1, 6)) / 6)
        return model, "w", [0, 1], {}, "run"
    if name == "align":
        return load("bench/programs/align.ppl", Letter=2, edit=tables(8) / 2), "x", [0, 1], {"y": (0, 1)}, "align"
    if name == "rna":
        return load("examples/rna.ppl"), "w", list("GC"), {}, "part"
    return perplc.compile(COUNTER), "w", ["A", "B"], {"most": 2}, "count"


@functools.cache
def enumeration(name, kind, backend="numpy", seed=0):
    model, lattice_name, elements, others, _ = example(name)
    lattice = random_lattice(random.Random(f"{name} {kind} {seed}"), elements, kind, 5 if name == "rna" else 4)
    found = Enumeration(model, lattice_name, lattice, backend, **others)
    assert found.total > 0
    return found


@pytest.mark.parametrize(
    ("name", "kind"),
    [*itertools.product(["hmm", "cfg"], KINDS), *itertools.product(["pda", "align", "rna", "counter"], KINDS[3:7:3])],
)
def test_the_weight_is_the_sum_over_paths(name, kind):
    enumeration(name, kind).check_weight()


def test_an_embedded_pushdown_automaton():
    enumeration("epda", "empty arcs").check_weight()


@pytest.mark.parametrize(("name", "kind"), [("hmm", "path"), ("cfg", "empty arcs"), ("hmm", "empty loops")])
def test_counts_and_gradients(name, kind):
    enumeration(name, kind).check_counts()


@pytest.mark.parametrize(
    ("name", "kind"), [("hmm", "path"), ("hmm", "cyclic"), ("cfg", "empty arcs"), ("pda", "sausage")]
)
def test_the_heaviest_derivations_are_those_of_their_lists(name, kind):
    enumeration(name, kind).check_top()


def test_entropy_samples_and_marginals():
    each = enumeration("pda", "empty arcs")
    each.check_entropy()
    each.check_samples()
    each.check_marginals("run")


def test_native_code():
    each = enumeration("pda", "empty arcs", "native")
    each.check_weight()
    each.check_samples()


@pytest.mark.parametrize("kind", KINDS[2:])
def test_a_hidden_markov_model_is_a_composition(kind):
    pynini = pytest.importorskip("pynini", reason="pynini is not installed")
    model, tables = example("hmm")[0], example("hmm")[0].tables
    lattice = random_lattice(random.Random(kind), [0, 1], kind, states=8, cycle_weight=0.5)

    def fst(arcs, start, finals):
        made, numbers = pynini.Fst("log64"), {}
        for state in dict.fromkeys([start, *(end for arc in arcs for end in arc[:2])]):
            numbers[state] = made.add_state()
        made.set_start(numbers[start])
        for source, target, element, weight in arcs:
            label = 0 if element is None else element + 1
            cost = pynini.Weight("log64", -math.log(weight))
            made.add_arc(numbers[source], pynini.Arc(label, label, cost, numbers[target]))
        for state, weight in finals.items():
            made.set_final(numbers[state], pynini.Weight("log64", -math.log(weight)))
        return made

    rows = {"start": tables["start"], **dict(enumerate(tables["step"]))}
    arcs = [(x, y, a, row[y] * tables["emit"][y, a]) for x, row in rows.items() for y in range(3) for a in range(2)]
    ours = fst(lattice.arcs, lattice.start, lattice.final)
    both = pynini.compose(ours, fst(arcs, "start", {"start": tables["start"].sum(), 0: 1, 1: 1, 2: 1}).arcsort())
    expected = -float(pynini.shortestdistance(both, delta=1e-12, reverse=True)[both.start()])
    assert model(w=lattice, backend="numpy").log_weight() == pytest.approx(expected, abs=1e-6)
    converted = perplc.Lattice.from_fst(ours, {1: 0, 2: 1})
    assert model(w=converted, backend="numpy").log_weight() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["hmm", "cfg", "align"])
@pytest.mark.parametrize("kind", ["acyclic", "empty arcs"])
def test_the_work_follows_the_arcs(name, kind):
    """No knot, no axis for the vocabulary, and no higher degree than a string's, bands aside."""
    model, lattice_name, _, others, _ = example(name)
    split = model_of(model).for_call({lattice_name: enumeration(name, kind).lattice, **others})[0]
    plan, inputs = split.plan, split.interface.inputs
    assert not any(stage.knot for sweep in plan.sweeps for stage in sweep.stages)
    charts = [tensor for tensor in plan.tensors if tensor.stage == "input" and not tensor.source]
    assert not any({"Word", "Letter"} & {*tensor.sizes} for tensor in charts)

    def degree(time):
        return max(sum(kind == "length" and inputs[of].type != INT for kind, of in each.factors) for each in time)

    assert degree(plan.time) == degree(model_of(model).plan.time)


def test_a_loop_keeps_the_schedule_by_width():
    plan = model_of(example("cfg")[0]).for_call({"w": enumeration("cfg", "loops").lattice})[0].plan
    (chart,) = (tensor for tensor in plan.tensors if tensor.name == "gen/inst0" and len(tensor.positions) == 2)
    assert str(chart.layout.level) == "p1 - p0"
