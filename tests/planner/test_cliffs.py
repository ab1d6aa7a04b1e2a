"""Programs whose obvious spelling must cost what the job does, and what the user is told where it does not."""

import functools
import itertools
import math
from pathlib import Path

import numpy as np
import pytest

import perplc
from perplc.api.kernel import model_of
from perplc_ir.plan import Closure
from perplc_ir.plan_text import show_monomial
from plain_loops import PROGRAMS

CLIFFS = Path(__file__).parent / "cliffs"


def load(name):
    return perplc.load_kernel(CLIFFS / f"{name}.ppl", backend="numpy")


def leading_term(plan):
    return show_monomial(plan, plan.time[0])


def test_a_context_that_is_carried_along_is_read_from_the_input():
    rng = np.random.default_rng(0)
    start, step, emit = rng.random(2), rng.random((2, 2)), rng.random((2, *[4] * 6))
    model = load("context").bind(State=2, start=start, step=step, emit=emit)
    plan = model_of(model).plan
    assert (leading_term(plan), plan.time[0].coefficient) == ("n·|State|²", 1)
    for n in (0, 1, 4, 5, 6, 9):
        w, state = rng.integers(4, size=n).tolist(), start
        for i in range(n):
            state = state * emit[(slice(None), *([0] * 5 + w)[i : i + 6])] @ step
        assert model(w=["ACGT"[base] for base in w]).weight() == pytest.approx(state.sum())


def test_the_last_label_of_a_collapsed_string_is_read_from_the_target():
    blank, scores = np.array([0.7, 0.3, 0]), np.random.default_rng(0).random((5, 3))
    model = load("collapse").bind(Ch=3, blank=blank)
    for y in ([], [2], [1, 1, 2], [2, 0]):
        expected = sum(
            blank[b] * scores[range(5), x].prod()
            for b, x in itertools.product(range(3), itertools.product(range(3), repeat=5))
            if [label for label, _ in itertools.groupby(x) if label != b] == y
        )
        assert model(x=perplc.Scores(scores), y=y).weight() == pytest.approx(expected)
    scored, _ = model_of(model).for_call({"x": perplc.Scores(scores), "y": []})
    assert leading_term(scored.runner().plan) == leading_term(model_of(model).plan) == "n·m·|entries of blank|"


DIE = "define die = amb 1 2 3 4 5 6\n"


def test_a_chain_of_sums_is_contracted_in_pairs():
    model = perplc.compile(DIE + " + ".join(["die"] * 8), backend="numpy")
    ways = functools.reduce(np.convolve, [[0, 1, 1, 1, 1, 1, 1]] * 8)
    assert dict(model().items()) == {total: ways[total] for total in range(8, 49)}
    assert max(math.prod(tensor.sizes) for tensor in model_of(model).plan.tensors) < 10**5


@pytest.mark.parametrize(
    ("ending", "w"),
    [("total == size w", [0] * 5), ("if null w then total == 5 else total + size w == 7", [1, 0])],
)
def test_a_chain_of_sums_is_contracted_in_pairs_beside_an_input(ending, w, monkeypatch):
    monkeypatch.setattr("perplc.lower.enumeration.MOST_FOLDED", 20)
    text = f"""
extern data Word
extern w : List Word
define size xs = case xs of [] => Zero | _ :: more => Succ (size more)
define coin = amb 0 1 2
define total = coin + coin + coin + coin
{ending}"""
    model = perplc.compile(text, backend="numpy").bind(Word=2)
    assert "take few values" in model.explain()
    assert model(w=w).weight(True) == functools.reduce(np.convolve, [[1, 1, 1]] * 4)[5]


def test_a_long_sum_that_is_tested_keeps_one_running_total():
    model = perplc.compile(DIE + f"({' + '.join(['die'] * 14)}, amb True False)", backend="numpy")
    ways = functools.reduce(np.convolve, [[0, 1, 1, 1, 1, 1, 1]] * 14)
    assert dict(model().items()) == {(total, b): ways[total] for total in range(14, 85) for b in (False, True)}
    assert max(len(tensor.positions) for tensor in model_of(model).plan.tensors) == 1


def test_a_chain_of_operations_on_lists_is_contracted_in_pairs():
    text = "extern heads : Bool\ndefine piece = if heads then [1] else [2, 0]\ndefine join xs ys = append xs ys\n"
    text += "join (" * 6 + "piece" + ") piece" * 6 + " == [1, 2, 0, 1, 1, 1, 2, 0, 1]"
    model = perplc.compile(text, backend="numpy").bind(heads={True: 0.75, False: 0.25})
    assert "take few values" in model.explain()
    assert model().weight(True) == pytest.approx(0.75**5 * 0.25**2)
    assert "#" not in str(model.best(True))


def test_an_enumerated_type_leaves_the_other_instances_of_its_datatype_alone(monkeypatch):
    monkeypatch.setattr("perplc.lower.linear.has_huge_closures", lambda _: True)
    text = "define bits = amb [True] [False, True]\n(if null bits then [] else [False], bits == [True])"
    model = perplc.compile(text, backend="numpy")
    assert "take few values" in model.explain()
    assert model().weight(([False], True)) == model().weight(([False], False)) == 2


def test_explain_names_each_chart_and_counts_the_work_of_binding():
    text = load("local_profile").explain()
    assert all(f"`{name}` (line" in text for name in ("flank", "tailc", "match", "go"))
    assert "binding: up to 27 |Node|³" in text


def test_planning_stops_at_its_limit_and_names_the_definition():
    text = (
        f"data T = A Bool | B Bool | C\ndefine c = amb (A True) (B False) C\ndefine many = ({', '.join('c' * 7)})\nmany"
    )
    perplc.set_limits(planning=10)
    try:
        with pytest.raises(perplc.LimitError, match=r"planning `many` takes more than 10 terms(.|\n)*usually helps"):
            perplc.compile(text, backend="numpy")()
    finally:
        perplc.set_limits(planning=None)


def test_the_tables_that_the_compiler_works_out_count_against_the_limit(monkeypatch):
    monkeypatch.setattr("perplc.planner.budget.ENTRIES_PER_TERM", 0)
    text = "define tree = amb (factor 0.1 in let () = tree in tree) (factor 0.3 in ())\ntree"
    with pytest.raises(perplc.LimitError, match=r"planning (.|\n)*usually helps"):
        perplc.compile(text, backend="numpy")


def test_ranges_that_would_take_minutes_are_refused_at_once():
    rules = (f"(gen (mod (x * {k} + 1) 17) (gen (mod (x + {k}) 17) rest))" for k in range(2, 100))
    text = f"extern w : List Int\ndefine gen (x : Int) rest = amb (mod x 5 :: rest) {' '.join(rules)}\n"
    with pytest.raises(perplc.LimitError, match=r"planning `gen` takes(.|\n)*use a datatype"):
        perplc.compile(text + "observe gen 0 [] == w in ()", backend="numpy")


def test_a_blank_that_is_one_of_few_costs_nothing_for_the_other_labels():
    model = load("collapse").bind(Ch=40, blank={0: 1.0})
    scores, y = np.random.default_rng(0).random((6, 40)), [3, 3, 7]
    narrow = load("collapse").bind(Ch=3, blank={0: 1.0})
    expected = narrow(x=perplc.Scores(scores[:, [0, 3, 7]]), y=[1, 1, 2]).weight()
    assert model(x=perplc.Scores(scores), y=y).weight() == pytest.approx(expected)
    assert model.bind(blank=np.zeros(40))(x=perplc.Scores(scores), y=y).weight() == 0
    both = model.bind(blank={0: 1.0, 9: 1.0})
    assert both(x=[9, 3, 9], y=[3]).weight() == both(x=[0, 3, 3], y=[3]).weight() == 1
    assert both.exact(x=[9, 3, 9], y=[3]).weight() == 1
    assert model.grad(x=[9, 3, 9], y=[9, 3, 9])["blank"][0] == pytest.approx(1)


def profile_tables(count, rng):
    nodes = range(count)
    return {
        "Node": count,
        "Res": 3,
        "entry": rng.random(count) / count,
        "next": {(k, k + 1): 1.0 for k in nodes[:-1]},
        "trans": rng.random((count, 3, 3)) * [[1, 0.2, 0.2], [1, 1, 0], [1, 0, 1.9]],
        "emit": rng.random((count, 3)),
        "loop": 0.9,
        "move": 0.1,
    }


def profile_weight(entry, trans, emit, loop, move, w, **_):
    """Backward, with a row for each state. The last node has no next one."""
    count, tail, flank = len(entry), move, 0.0
    go, match = np.zeros((count + 1, 3)), np.zeros(count + 1)
    for letter in [None, *w[::-1]]:
        later = go.copy()
        if letter is not None:
            match[:count] = emit[:, letter] * ((tail + flank) / 2 + later[:count, 0])
            tail, flank = tail * loop, flank * loop + move * entry @ match[:count]
        for k in reversed(range(count)):
            delete = ((tail + flank) / 2 + go[k + 1, 2]) * (k + 1 < count)
            go[k] = trans[k] @ [match[k + 1], later[k, 1], delete]
    return flank


def entries_read(model):
    bound = model_of(model).runner().bound
    read = {operand.tensor for number in bound.live for operand in bound.plan.steps[number].operands}
    return sum(bound.tables[number].count_nonzero() for number in read & bound.tables.keys())


def test_silent_states_on_a_sparse_chain_cost_about_their_number():
    kernel, rng, w = load("local_profile"), np.random.default_rng(0), [0, 2, 1, 1]
    for count in (5, 300):
        model = kernel.bind(**(tables := profile_tables(count, rng)))
        assert model(w=w).weight() == pytest.approx(profile_weight(w=w, **tables), rel=1e-12)
    assert entries_read(model) < 50 * 300
    before, after = (model_of(each).runner().bound for each in (model, model.bind(move=0.2)))
    (closure,) = (group for group in before.plan.groups if isinstance(group, Closure))
    assert all(before.tables[n] is after.tables[n] for _, _, n in closure.results + closure.second)
    slope = (profile_weight(w=w, **tables | {"loop": 0.9 + 1e-7}) / profile_weight(w=w, **tables) - 1) / 1e-7
    assert model.grad(w=w)["loop"] == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("children", [3, 4])
def test_a_sparse_rule_with_many_children_needs_no_cell_over_two_symbols(children):
    fields = "abcd"[:children]
    text = f"""
extern data S
data Rhs = Leaf | Pair S S | Long{" S" * children}
extern rule : S -> Rhs
extern start : S
extern w : List ()
define gen x rest = case rule x of
  Leaf => () :: rest
  Pair a b => gen a (gen b rest)
  Long {" ".join(fields)} => {"".join(f"gen {each} (" for each in fields)}rest{")" * children}
observe gen start [] == w in ()"""
    rng, w = np.random.default_rng(0), [()] * 5
    rules = {(f"s{k}", "Leaf"): 0.5 for k in range(3)}
    for name, count in [("Pair", 2)] * 4 + [("Long", children)] * 9:
        left, *right = (f"s{k}" for k in rng.integers(3, size=count + 1))
        rules[left, (name, *right)] = rng.random()
    kernel = perplc.compile(text, backend="numpy")
    small, large = (kernel.bind(S=[f"s{k}" for k in range(size)], rule=rules, start="s0") for size in (3, 1000))
    assert large(w=w).weight() == pytest.approx(small(w=w).weight()) != 0
    bound = model_of(large).runner().bound
    assert max(len(bound.plan.tensors[bound.plan.steps[number].head.tensor].sizes) for number in bound.live) == 1
    assert large.counts(w=w)["rule"] == pytest.approx(small.counts(w=w)["rule"])
    assert large.best(w=w).log_weight == pytest.approx(small.best(w=w).log_weight)


def test_long_paths_through_silent_states_keep_native_code_in_its_fast_tier():
    kernel, w = perplc.load_kernel(CLIFFS / "local_profile.ppl", backend="native"), [0, 2, 1, 1]
    tables = profile_tables(300, np.random.default_rng(0))
    tables["trans"][:, 2, 2] = 1e-3
    model = kernel.bind(**tables)
    assert model(w=w).weight() == pytest.approx(profile_weight(w=w, **tables), rel=1e-12)
    executor = model_of(model).runner().executor("native")
    assert executor._fast_tier(summing=False) and executor.reruns == 0


@pytest.mark.parametrize(("count", "has_reruns"), [(170, False), (400, True)])
def test_a_long_path_counts_where_it_is_the_only_one(count, has_reruns):
    text = """
extern data Node
extern first : Node
extern next : Node -> Node
extern last : Node -> ()
extern w : List ()
define go k xs = amb (go (next k) xs) (case xs of [] => last k | _ :: more => observe last k == () in go k more)
go first w"""
    steps = {(k, k + 1): 2.0**-4 for k in range(count - 1)}
    model = perplc.compile(text, backend="native").bind(Node=count, first={0: 1.0}, next=steps, last={count - 1: 1.0})
    assert model(w=[(), ()]).log_weight() == pytest.approx(-4 * (count - 1) * math.log(2), rel=1e-14)
    assert bool(model_of(model).runner().executor("native").reruns) == has_reruns


def unary_rules(count):
    rng, rules = np.random.default_rng(0), {("N0", ("Binary", "N0", "N0")): 0.1}
    for left, right in zip(2 * [*range(count)], rng.integers(count, size=2 * count)):
        rules[f"N{left}", ("Unary", f"N{right}")] = 0.3 * rng.random()
    return rules | {(f"N{left}", ("Lexical", "a")): 0.2 for left in range(1, count, 3)}


def test_a_closure_that_would_be_too_large_is_left_to_the_solver(monkeypatch):
    def answers():
        model = perplc.load_kernel(PROGRAMS / "cfg.ppl", backend="numpy").bind(rule=unary_rules(60), start="N0")
        counts, w = model.counts(w=["a"] * 3)["rule"], ["a"] * 3
        found = [model(w=w).log_weight(), model.best(w=w).log_weight, *(counts[rule] for rule in sorted(counts))]
        return found, any(isinstance(group, Closure) for group in model_of(model).runner().plan.groups)

    expected, has_closure = answers()
    assert has_closure and expected[0] > -math.inf
    monkeypatch.setattr("perplc_runtime.static.closure.MOST_PATHS", -3000)
    found, has_closure = answers()
    assert not has_closure and found == pytest.approx(expected, rel=1e-12)


def test_a_closure_of_rules_in_the_source_may_be_too_large_too(monkeypatch):
    branches = (f"  N{k} => amb (factor 0.5 in gen N{(k + 1) % 50} xs) (factor 0.25 in () :: xs)" for k in range(50))
    text = f"data S = {' | '.join(f'N{k}' for k in range(50))}\nextern w : List ()\ndefine gen x xs = case x of\n"
    monkeypatch.setattr("perplc_runtime.static.closure._fills_in", lambda matrix: True)
    monkeypatch.setattr("perplc_runtime.exact.constants.MOST_BITS", 8)
    model = perplc.compile(text + "\n".join(branches) + "\nobserve gen N0 [] == w in ()", backend="numpy")
    assert any(stage.knot for sweep in model_of(model).plan.sweeps for stage in sweep.stages)
    assert model(w=[()]).weight() == pytest.approx(0.5)
