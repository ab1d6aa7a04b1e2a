"""The plan as an IR: its verifier, its printer, and the cells that its schedule touches."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import perplc
from perplc.api.kernel import model_of
from perplc.pipeline import Compilation
from perplc.planner.derivative import differentiate
from perplc.planner.elimination import elimination_order
from perplc.planner.nests import write_nests
from perplc.planner.zones import Zone
from perplc_ir import plan_check, plan_walk
from perplc_ir.affine import LEVEL, Affine, Let
from perplc_ir.plan import read_columns
from perplc_ir.source import InvalidIR
from perplc_runtime.inputs.encoder import Encoder
from plain_loops import MODELS, PROGRAMS, sample


def compiled(name):
    return Compilation((PROGRAMS / f"{name}.ppl").read_text(), f"{name}.ppl")


@pytest.mark.parametrize("name", ["cfg", "phylogeny"])
def test_golden_plan(name, golden):
    golden(f"planner/{name}.plan", compiled(name).show("plan"))


def test_golden_explanation(golden):
    golden("planner/cfg.explain", perplc.load_kernel(PROGRAMS / "cfg.ppl", backend="numpy").explain())


def audit(plan, model, given):
    call = Encoder(plan, model_of(model).resolved.types)(given)
    return plan_walk.check_cells(plan, call.lengths, dict(zip(read_columns(plan), call.columns)))


@pytest.mark.parametrize("name", MODELS)
def test_every_access_is_stored_final_and_in_its_window(name):
    _, bindings, inputs = case = sample(name)
    model = perplc.load_kernel(case.path, backend="numpy").bind(**bindings)
    for plan in (model_of(model).plan, differentiate(model_of(model).plan, lambda tensor: True)):
        plan_check.verify(plan)
        assert sum(audit(plan, model, given) for given in inputs) > 0


def with_step(plan, **changes):
    return replace(plan, steps=(replace(plan.steps[0], **changes), *plan.steps[1:]))


@pytest.mark.parametrize(
    ("corrupt", "complaint"),
    [
        (lambda plan: with_step(plan, cells=()), "unbound"),
        (lambda plan: with_step(plan, sums=(Let(LEVEL, Affine()),)), "bound twice"),
        (lambda plan: with_step(plan, operands=plan.steps[0].operands * 3), "operands with symbols"),
        (lambda plan: with_step(plan, head=plan.steps[0].head._replace(symbols=())), "wrong number of indices"),
        (lambda plan: with_step(plan, pushes=True), "wrong stage"),
        (lambda plan: replace(plan, sweeps=plan.sweeps[::-1]), "later sweep"),
        (lambda plan: replace(plan, groups=plan.groups[::-1]), "before its matrix"),
        (lambda plan: replace(plan, sweeps=plan.sweeps[:1]), "never computed"),
    ],
)
def test_the_verifier_objects(corrupt, complaint):
    with pytest.raises(InvalidIR, match=complaint):
        plan_check.verify(corrupt(compiled("cfg").plan))


def test_the_audit_objects_to_a_short_window_and_a_wrong_order():
    _, bindings, inputs = case = sample("hmm")
    model = perplc.load_kernel(case.path, backend="numpy").bind(**bindings)
    plan, (first, *others) = model_of(model).plan, model_of(model).plan.sweeps
    short = tuple(replace(t, layout=replace(t.layout, window=1)) if t.layout else t for t in plan.tensors)
    with pytest.raises(InvalidIR, match="window"):
        audit(replace(plan, tensors=short), model, inputs[-1])
    with pytest.raises(InvalidIR, match="not final"):
        audit(replace(plan, sweeps=(replace(first, stages=first.stages[::-1]), *others)), model, inputs[-1])


@pytest.mark.parametrize("seed", range(60))
def test_nests_visit_each_point_of_a_random_zone_once(seed):
    rng = np.random.default_rng(seed)
    names, n = ["a", "b", "c", "d"], 4
    pairs = [rng.choice(names, 2, replace=False).tolist() for _ in range(rng.integers(5))]
    constraints = [Affine.of(u) - Affine.of(v) + int(rng.integers(-1, 2)) for u, v in pairs]
    everything = [dict(zip(names, point)) for point in itertools.product(range(n + 1), repeat=4)]
    inside = [point for point in everything if all(value.evaluate(point) >= 0 for value in constraints)]
    zone = Zone([(name, 0) for name in names], (), constraints)
    assert zone.is_empty == (not inside)
    if inside:
        level = Affine.sum(zip(names[:3], rng.integers(-1, 2, size=3).tolist()), 3 * n)
        cells, sums = write_nests(zone, level, names[:3])
        found = [p for k in range(6 * n + 1) for p in plan_walk.points(cells + sums, {LEVEL: k, "n0": n}, {})]
        assert all(level.evaluate(point) == point[LEVEL] for point in found)
        assert sorted([point[name] for name in names] for point in found) == [list(point.values()) for point in inside]


def test_a_hub_is_eliminated_after_its_spokes():
    spokes = [f"v{k}" for k in range(200)]
    order = elimination_order(
        [frozenset({"hub", v}) for v in spokes], frozenset(), dict.fromkeys([*spokes, "hub"], 1.0)
    )
    assert order.index("hub") >= 199


RESTARTED = """
extern n : Int
extern m : Int
define row i = if i == n then () else let k = range 0 m in cell i k
define cell i k = amb (row (i + 1)) (observe k + 1 < m in factor (1 / (i + k + 2)) in cell i (k + 1))
observe n >= 0 in row 0
"""


def test_a_loop_that_starts_again_in_each_level_is_a_scan():
    plan = Compilation(RESTARTED).plan
    assert [stage.scan for sweep in plan.sweeps for stage in sweep.stages if stage.knot] == [-1]
    assert plan_walk.check_cells(plan, [3, 4], {})
    turned = [replace(w, stages=tuple(replace(s, scan=-s.scan) for s in w.stages)) for w in plan.sweeps]
    with pytest.raises(InvalidIR, match="later in the scan"):
        plan_walk.check_cells(replace(plan, sweeps=tuple(turned)), [3, 4], {})
