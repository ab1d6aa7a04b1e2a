"""`best` and `top` against enumeration, published answers and hmmlearn, on both backends."""

import functools
import itertools
import json
import math
import pickle
from collections import Counter, defaultdict

import numpy as np
import pytest

import perplc
from lowering import LIST, Given, Runs, affine
from perplc.api.kernel import model_of
from perplc.queries.calls.call import walk
from perplc_ir import fgg
from random_programs import EXTERNS, random_program
from small_models import PROGRAMS, SMALL, kernel

BACKENDS = ("numpy", "native")


def heavier_than(least, grammar, given):
    """Every derivation of the grounded grammar that weighs at least `least`, as (weight, value, entries used)."""
    solved = given.solve(grammar)
    by_head, most = defaultdict(list), defaultdict(float)
    for instance in solved.instances:
        by_head[instance.head].append((instance, solved.callees(instance)))
    for _ in range(40):
        for head, instances in by_head.items():
            most[head] = max(each.weight * math.prod(most[part] for part in parts) for each, parts in instances)
    for value in solved.entries[grammar.start]:
        waiting = [(1.0, [(grammar.start, value)], ())]
        while waiting:
            weight, goals, used = waiting.pop()
            if weight * math.prod(most[goal] for goal in goals) < least:
                continue
            if not goals:
                yield weight, given.types.from_node(value[0], grammar.interface.result_type), tuple(sorted(used))
            for instance, parts in by_head[goals[0]] if goals else ():
                edges = zip(grammar.rules[instance.rule].edges, instance.edges)
                more = [(edge.label.parameter, entry) for edge, entry in edges if isinstance(edge.label, fgg.Factor)]
                waiting.append((weight * instance.weight, parts + goals[1:], (*used, *more)))


def entries_of(derivation, given):
    domains = {each.name: each.domains for each in given.interface.parameters}
    return tuple(
        sorted(
            (name, tuple(map(given.types.node, key if len(domains[name]) > 1 else [key], domains[name])))
            for name, table in derivation.counts.items()
            for key, count in table.items()
            for _ in range(count)
        )
    )


@pytest.mark.parametrize("name", SMALL)
def test_top_is_the_start_of_the_enumeration(name):
    small = SMALL[name]
    model = small.model()
    grammar = model_of(model).program.compilation.fgg
    given = Given(grammar.interface, **small.externs, **small.inputs)
    found = model.top(60, **small.inputs)
    logs = [each.log_weight for each in found]
    assert logs == sorted(logs, reverse=True)
    assert len(set(found)) == len(found)
    expected = sorted(heavier_than(found[-1].weight * (1 - 1e-9), grammar, given), reverse=True)
    assert [each.weight for each in found] == pytest.approx([weight for weight, _, _ in expected[:60]], rel=1e-11)
    allowed = Counter((round(math.log(weight), 8), value, used) for weight, value, used in expected)
    assert Counter((round(each.log_weight, 8), each.value, entries_of(each, given)) for each in found) <= allowed
    if len(found) < 60:
        assert sum(each.weight for each in found) == pytest.approx(model(**small.inputs).weight())
    assert all(each.calls for each in found)


@pytest.mark.parametrize("name", SMALL)
def test_backends_choose_the_same_best(name):
    small = SMALL[name]
    plain, native = (small.model(backend) for backend in BACKENDS)
    assert native.best(**small.inputs) == plain.top(2, **small.inputs)[0]
    assert native.top(5, **small.inputs) == plain.top(5, **small.inputs)
    for value in plain(**small.inputs):
        ours, theirs = native.best(value, **small.inputs), plain.best(value, **small.inputs)
        assert (ours, ours.value) == (theirs, value)
        assert ours.log_weight == pytest.approx(theirs.log_weight)


@pytest.mark.parametrize("seed", range(25))
def test_top_lists_every_run_of_a_random_program(seed):
    def shape(call):
        return call.name, tuple(map(shape, call.children))

    def source_shape(call):
        return call[0], tuple(map(source_shape, call[3]))

    text = random_program(seed)
    try:
        model = perplc.compile(text, "numpy")
    except perplc.CompileError as error:
        assert "cannot be eliminated" in str(error)
        return
    program = affine(text)
    runs = Runs(program, Given(model_of(model).interface, **EXTERNS))
    expected = Counter(
        (runs.text(value, program.main.type), round(weight), tuple(sorted(map(source_shape, calls))))
        for value, weight, calls in runs.all
    )
    found = model.top(len(runs.all) + 1, **EXTERNS) if runs.all else []
    assert Counter((d.value_text, round(d.weight), tuple(sorted(map(shape, d.calls)))) for d in found) == expected


def grammar(rules, backend, start="S"):
    return kernel("cfg").bind(rule=rules, start={start: 1.0}, backend=backend)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("forth, back", [(1.0, 1.0), (0.25, 4.0), (0.1, 10.0)])
def test_a_cycle_of_weight_one_is_left(backend, forth, back):
    rules = {("S", ("Unary", "T")): forth, ("T", ("Unary", "S")): back, ("T", ("Unary", "U")): 1.0}
    model = grammar(rules | {("U", ("Lexical", "a")): 0.5}, backend)
    assert [call.args[0] for _, call in walk(model.best(w=["a"]).calls)] == ["S", "T", "U"]
    found = model.top(4, w=["a"])
    assert [each.counts["rule"]["T", ("Unary", "S")] for each in found] == [0, 1, 2, 3]
    assert [each.weight for each in found] == pytest.approx([forth / 2] * 4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_ties_everywhere(backend):
    """Every rule weighs 1, so every cycle ties, the branching ones through empty constituents too."""
    sides = [*[("Binary", *pair) for pair in itertools.product("STU", repeat=2)], *[("Unary", each) for each in "STU"]]
    rules = dict.fromkeys([*itertools.product("STU", sides), ("U", "Empty"), ("T", ("Lexical", "a"))], 1.0)
    for words in ([], ["a"], ["a"] * 4):
        found = grammar(rules, backend).top(30, w=words)
        assert {each.log_weight for each in found} == {0}
        assert len({each.calls for each in found}) == 30
        assert grammar(rules, backend).best(w=words) == found[0]


@pytest.mark.parametrize("backend", BACKENDS)
def test_no_answer_says_why(backend):
    rules = {("S", ("Lexical", "a")): 0.5, ("T", ("Lexical", "b")): 1.0, ("T", ("Unary", "T")): 2.0}
    assert grammar(rules, backend).best(w=["a"]).weight == 0.5
    with pytest.raises(perplc.QueryError, match="no derivation for this input"):
        grammar(rules, backend).best(w=["b"])
    with pytest.raises(perplc.QueryError, match="a cycle gains weight"):
        grammar(rules, backend, "T").top(3, w=["b"])
    with pytest.raises(perplc.QueryError, match="infinite weight"):
        grammar({("S", ("Lexical", "a")): math.inf}, backend).best(w=["a"])
    with pytest.raises(perplc.QueryError, match="no derivation of False"):
        perplc.compile("True", backend).best(False)
    with pytest.raises(perplc.QueryError, match="no derivation"):
        perplc.compile("extern n : Nat; if True then fail else n == Zero", backend).best(n=2)


def test_bad_arguments():
    coin = perplc.compile("amb True False")
    assert coin.top(0) == []
    for count in (-1, 1.5, "2", None):
        with pytest.raises(perplc.DataError, match="whole number"):
            coin.top(count)
    with pytest.raises(perplc.DataError, match="result value"):
        coin.best("Maybe")
    with pytest.raises(perplc.DataError, match="no input"):
        coin.best(w=[])


def test_equal_branches_are_different_derivations():
    model = perplc.compile("data C = R | G; define c = amb R (factor 3 in G) (factor 2 in R) R; c")
    assert [(each.value, round(each.weight)) for each in model.top(9)] == [("G", 3), ("R", 2), ("R", 1), ("R", 1)]
    assert len(set(model.top(9))) == 4


TREES = "data T = Leaf | Fork T Bool T; define bit = amb True (factor 0.5 in False);"
TREES += "define grow = amb (factor 0.5 in Leaf) (factor 0.125 in Fork grow bit grow); (bit, grow)"


@pytest.mark.parametrize("backend", BACKENDS)
def test_results_of_recursive_type(backend):
    model = perplc.compile(TREES, backend)
    assert [each.value for each in model.top(3)] == [
        (True, "Leaf"),
        (False, "Leaf"),
        (True, ("Fork", "Leaf", True, "Leaf")),
    ]
    value = (False, ("Fork", ("Fork", "Leaf", False, "Leaf"), True, "Leaf"))
    (found,) = model.top(5, value)
    assert (found.value, found.weight) == (value, pytest.approx(0.5**5 * 0.125**2))
    assert found.bracketed() == "( (bit = False) (grow (grow (grow) (bit = False) (grow)) (bit = True) (grow)))"


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_result_made_from_an_input(backend):
    text = LIST + "extern w : List Letter; define noisy xs = case xs of Nil -> Nil | Cons x more ->"
    model = perplc.compile(text + " Cons (amb (factor 0.75 in x) (factor 0.25 in A)) (noisy more); noisy w", backend)
    assert model.best(w=["B", "A"] * 50).value == ("B", "A") * 50
    assert [each.weight for each in model.top(5, ["A", "A"], w=["B", "A"])] == pytest.approx([3 / 16, 1 / 16])
    with pytest.raises(perplc.QueryError, match=r"no derivation of \[B\]"):
        model.best(["B"], w=["A"])


@pytest.mark.parametrize("backend", BACKENDS)
def test_weights_beyond_the_double_range(backend):
    rules = {("S", ("Binary", "S", "T")): 1e-300, ("S", ("Binary", "T", "S")): 3e-300, ("S", ("Lexical", "a")): 1e-310}
    best = grammar(rules | {("T", ("Lexical", "a")): 1e250}, backend).best(w=["a"] * 12)
    assert best.used["rule"]["S", ("Binary", "T", "S")] == 11
    assert best.log_weight == pytest.approx(11 * math.log(3e-50) + math.log(1e-310))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_zero_in_any_of_many_factors_is_no_derivation(backend):
    text = "extern data S; extern n : Nat; extern draw : S;"
    text += "define twin s k = case k of Zero -> (if s == draw then () else fail) | Succ k -> twin s k;"
    text += "".join(
        f"extern t{k} : S -> (); define f{k} s k = case k of Zero -> t{k} s | Succ k -> f{k} s k;" for k in range(4)
    )
    text += "let s = draw in (twin s n, f0 s n, f1 s n, f2 s n, f3 s n)"
    tables = {f"t{k}": 1 - np.eye(6)[:, [k]] for k in range(4)}
    found = perplc.compile(text, backend).bind(draw=np.arange(1.0, 7), **tables).top(6, n=2)
    assert [each.weight for each in found] == pytest.approx([36, 25])


@pytest.mark.parametrize("backend", BACKENDS)
def test_paths_through_a_tree(backend):
    text = "data T = Leaf | Fork T T; extern t : T; define down t = amb t (case t of Leaf -> fail"
    text += " | Fork l r -> amb (factor 2 in down l) (factor 3 in down r));"
    text += "case down t of Leaf -> () | Fork _ _ -> fail"
    found = perplc.compile(text, backend).top(9, t=("Fork", ("Fork", "Leaf", "Leaf"), "Leaf"))
    assert [each.weight for each in found] == pytest.approx([6, 4, 3])


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_best_for_scores_is_the_best_over_all_lists(backend):
    model, scores = SMALL["cfg"].model(backend), np.array([[0.9, 0.1], [0.2, 0.8], [0.0, 1.0]])
    lists = {words: scores[range(3), words].prod() for words in itertools.product(range(2), repeat=3)}
    words = max(lists, key=lambda words: lists[words] * model.best(w=np.array(words)).weight)
    soft, hard = model.best(w=perplc.Scores(scores)), model.best(w=np.array(words))
    assert soft.weight == pytest.approx(lists[words] * hard.weight)
    assert (soft.calls, soft.counts["rule"]) == (hard.calls, hard.counts["rule"])


def test_a_chain_of_large_tables_is_not_searched_all_at_once():
    text = "extern data S; extern first : S; extern f : S -> S; extern last : S -> (); last (f (f (f (f (f first)))))"
    rng = np.random.default_rng(0)
    first, step, last = rng.random(200), rng.random((200, 200)), rng.random((200, 1))
    most = functools.reduce(lambda row, _: (row[:, None] * step).max(0), range(5), first) * last[:, 0]
    best = perplc.compile(text).bind(first=first, f=step, last=last).best()
    assert best.weight == pytest.approx(most.max())
    assert best.counts["f"].dtype == np.int64
    assert (first ** best.counts["first"]).prod() * (step ** best.counts["f"]).prod() == pytest.approx(
        most.max() / last[most.argmax(), 0]
    )


@pytest.mark.parametrize("backend, length", [("numpy", 200), ("native", 20_000)])
def test_viterbi_path_is_hmmlearns(backend, length):
    hmm = pytest.importorskip("hmmlearn.hmm")
    rng = np.random.default_rng(0)
    theirs = hmm.CategoricalHMM(6, n_features=5)
    theirs.startprob_, theirs.transmat_ = rng.dirichlet(np.ones(6)), rng.dirichlet(np.ones(6), 6)
    theirs.emissionprob_ = rng.dirichlet(np.ones(5), 6)
    words = rng.integers(5, size=length)
    log_weight, path = theirs.decode(words[:, None])
    tables = {"start": theirs.startprob_, "step": theirs.transmat_, "emit": theirs.emissionprob_}
    best = kernel("hmm").bind(**tables, backend=backend).best(w=words)
    ours = np.array([call.args[0] for _, call in walk(best.calls)][1:])
    assert best.log_weight == pytest.approx(log_weight, rel=1e-12)
    # Within a run of one word, two loops can be taken in either order; such ties may break differently.
    assert Counter(zip(ours, ours[1:], words[1:])) == Counter(zip(path, path[1:], words[1:]))
    assert (ours == path).mean() > 0.99


@pytest.mark.parametrize("backend, count", [("numpy", 4), ("native", 40)])
def test_atis(shared, backend, count):
    folder = shared / "data/atis_pcfg"
    model = grammar(folder / "rule.tsv", backend, "TOP")
    expected = json.loads((folder / "expected.json").read_text())["best_log_weight"]
    rules = model.tables["rule"]
    for line, log_weight in zip((folder / "sentences.txt").read_text().splitlines()[:count], expected):
        best = model.best(w=line.split())
        assert best.log_weight == pytest.approx(log_weight, rel=1e-9)
        assert sum(n * math.log(rules[rule]) for rule, n in best.used["rule"].items()) == pytest.approx(log_weight)


def test_commandtalk_has_the_published_numbers_of_parses(shared):
    folder = shared / "data/commandtalk"
    model = perplc.load_kernel(PROGRAMS / "cfg.ppl").bind(rule=folder / "rule.tsv", start={"SIGMA": 1.0})
    sentences = (folder / "sentences.txt").read_text(encoding="utf-8").splitlines()
    for line, count in zip(sentences, map(int, (folder / "parses.txt").read_text().split()), strict=True):
        if count:
            found = model.top(100, w=line.split())
            assert len(found) == len({each.calls for each in found}) == count
        else:
            with pytest.raises(perplc.QueryError):
                model.top(100, w=line.split())


def test_a_derivation_outlives_its_input_and_pickles():
    words = ["a", "b", "a"]
    best, again = (SMALL["cfg"].model().best(w=words) for _ in range(2))
    text = str(again)
    words.clear()
    copy = pickle.loads(pickle.dumps(best))
    assert (copy, str(copy), copy.counts, copy.log_weight) == (again, text, again.counts, again.log_weight)
