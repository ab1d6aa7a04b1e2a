"""Prefix weights against sums over lists, the chain rule, lattices, pynini, and published figures."""

import itertools
import json
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import perplc
import stream_models as models
from api_programs import CFG
from stream_models import AB, kernel

MODELS = {
    "dense grammar": lambda: models.cfg(8),
    "sparse grammar": lambda: models.cfg(4, zeros=0.7),
    "hmm": models.hmm,
    "pda": models.pda,
    "epda": models.epda,
    "profile": models.profile,
    "rna": models.rna,
    "counter": lambda: kernel(models.COUNTER).bind(deepest=2),
    "tagger": lambda: kernel(models.TAGGER),
    "copy": lambda: kernel(models.COPY),
}
BACKENDS = ["numpy", "native"]


def close(found, wanted):
    assert_allclose(found, wanted, rtol=1e-10, atol=1e-10)


def lists(elements, longest):
    return [list(each) for length in range(longest + 1) for each in itertools.product(elements, repeat=length)]


def starting_with(words, elements):
    """The lattice of all the lists that start with some words."""
    arcs = [(k, k + 1, word, 1.0) for k, word in enumerate(words)]
    return perplc.Lattice(arcs + [(len(words), len(words), each, 1.0) for each in elements], 0, {len(words): 1.0})


@pytest.mark.parametrize("name", MODELS)
def test_the_chain_rule_holds_and_the_end_is_the_weight(name):
    model = MODELS[name]()
    words = lists(model.stream().elements, 3)
    weights = model.batch({"w": words}).log_weight()
    assert np.isfinite(weights).sum() > 1
    for backend in BACKENDS if name not in ("epda", "copy") else ["numpy"]:
        states = {(): model.stream("w", backend=backend)}
        for each, weight in zip(words, weights):
            if each:
                before = states[tuple(each[:-1])]
                states[tuple(each)] = before.push(each[-1])
                close(states[tuple(each)].log_weight, before.log_next()[before.elements.index(each[-1])])
            state = states[tuple(each)]
            close(state.log_end(), weight)
            close(np.logaddexp.reduce([*state.log_next(), weight]), state.log_weight)
            assert state.allowed().tolist() == (state.log_next() > -math.inf).tolist()
        assert math.isfinite(states[()].log_weight)
        close(model.prefixes(w=words[-2], backend=backend), [states[tuple(words[-2][:k])].log_weight for k in range(4)])


@pytest.mark.parametrize("name", ["dense grammar", "hmm", "pda", "epda"])
def test_a_long_list_ends_with_its_weight(name):
    model = MODELS[name]()
    words = [AB[k] for k in np.random.default_rng(0).integers(2, size=7 if name == "epda" else 60)]
    close(model.stream(backend="native").extend(words).log_end(), model(w=words).log_weight())


@pytest.mark.parametrize("name", ["sparse grammar", "hmm", "counter"])
def test_a_prefix_is_a_lattice_whose_last_state_loops(name):
    model = MODELS[name]()
    first, second = elements = model.stream().elements
    words = [first, first, second]
    close(model.prefixes(w=words)[1:], [model(w=starting_with(words[:k], elements)).log_weight() for k in (1, 2, 3)])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(4))
def test_a_finite_language_against_enumeration(seed, backend):
    """Symbol x has unary rules to any symbol of its level, and binary ones to the level below."""
    rng, rules = np.random.default_rng(seed), {}
    for x in range(6):
        level, below = range(x // 2 * 2, x // 2 * 2 + 2), range(x // 2 * 2 + 2, min(x // 2 * 2 + 4, 6))
        sides = ["Empty", *(("Lexical", a) for a in AB), *(("Unary", y) for y in level)]
        sides += [("Binary", y, z) for y in below for z in below]
        rules |= {(x, side): 0.4 * rng.random() for side in sides if rng.random() < 0.7}
    model = kernel(CFG).bind(Symbol=6, Word=AB, start={0: 1.0}, rule=rules)
    words = lists(AB, 4)
    weights = model.batch({"w": words}).weight()
    wanted = [sum(w for each, w in zip(words, weights) if each[: len(start)] == start) for start in words]
    found = model.each({"w": words}, backend=backend).prefixes()
    assert_allclose([math.exp(logs[-1]) for logs in found], wanted, rtol=1e-10)


def test_the_copy_language_has_its_closed_form():
    """A B A goes on as the whole of one half, or ends the list A B A B, or starts A B A A B A and longer ones."""
    state = kernel(models.COPY).stream().extend(["A", "B", "A"])
    assert type(state._parser).__name__ == "GeneralParser"
    close(math.exp(state.log_weight), 0.2 * 0.3 * 0.2 + 0.2 * 0.3 * 0.5)
    close(np.exp(state.log_next()), [0.2 * 0.3 * 0.2 * (0.2 + 0.5), 0.2 * 0.3 * (0.2 * 0.3 + 0.5)])


def test_an_automaton_against_pynini():
    pynini = pytest.importorskip("pynini")
    source = """
    extern data State; extern data Word
    extern arc : State -> Word -> State
    extern final : State -> ()
    extern start : State
    extern w : List Word
    define run state words = case words of [] => final state | a :: more => run (arc state a) more
    run start w
    """
    arc, final = models.table(0, 3, 2, 3, total=0.3, zeros=0.3), [0.1, 0.0, 0.7]
    model = kernel(source).bind(State=3, Word=2, arc=arc, final=final, start=[1.0, 0, 0])

    def acceptor(arcs, finals):
        fst = pynini.Fst("log64")
        fst.add_states(6)
        fst.set_start(0)
        for p, a, q, weight in arcs:
            fst.add_arc(p, pynini.Arc(a + 1, a + 1, pynini.Weight("log64", -math.log(weight)), q))
        for state, weight in finals.items():
            fst.set_final(state, -math.log(weight))
        return fst.arcsort()

    automaton = acceptor([(*map(int, at), arc[tuple(at)]) for at in np.argwhere(arc)], {0: 0.1, 2: 0.7})
    words, wanted = [1, 0, 0, 1], []
    for n in range(5):
        prefix = acceptor([*((k, words[k], k + 1, 1) for k in range(n)), (n, 0, n, 1), (n, 1, n, 1)], {n: 1})
        both = pynini.compose(prefix, automaton)
        wanted.append(-float(pynini.shortestdistance(both, delta=1e-12, reverse=True)[both.start()]))
    assert_allclose(model.prefixes(w=words), wanted, atol=1e-6)


def test_the_next_word_of_a_treebank_grammar(shared):
    folder = shared / "data" / "atis_pcfg"
    expected = json.loads((folder / "expected.json").read_text())
    model = perplc.load_kernel(folder / "atis.pcfg", "numpy")
    state = model.stream(backend="native").extend(expected["next_word"]["prefix"])
    found = {word: math.exp(log) for word, log in zip(state.elements, state.log_next()) if log > -math.inf}
    assert found == pytest.approx(expected["next_word"]["weights"], rel=1e-9)
    empty = model.stream(backend="native")
    sentences = (folder / "sentences.txt").read_text().splitlines()
    close([empty.extend(line.split()).log_end() for line in sentences], expected["log_weight"])


def test_a_critical_grammar_has_total_1(tmp_path):
    model = models.grammar(tmp_path, "S -> S S [0.5] | 'a' [0.5]")
    close(np.exp(model.prefixes(w="a a a")), [1, 1, 0.5, 0.375])


@pytest.mark.parametrize("backend", BACKENDS)
def test_infinite_weights_still_say_what_is_allowed(tmp_path, backend):
    model = models.grammar(tmp_path, "S -> '(' S ')' S |  | T\nT -> T | 'x'\nU -> 'y'")
    state = model.stream(backend=backend).extend(["(", "("])
    assert state.log_weight == math.inf and state.log_end() == -math.inf
    assert {word for word, ok in zip(state.elements, state.allowed()) if ok} == {"(", ")", "x"}
    assert set(state.log_next()) == {math.inf, -math.inf}
    assert state.extend([")", ")"]).log_end() == 0
    assert state.extend(["x", ")", ")"]).log_end() == math.inf
    dead = state.push("y").push("(")
    assert dead.log_weight == dead.log_end() == -math.inf and not dead.allowed().any()


def test_a_run_that_never_mentions_the_input_weighs_every_list():
    model = kernel("extern w : List Bool; amb (factor 0.25 in ()) (observe w == [True] in ())")
    state = model.stream()
    assert state.log_weight == math.inf and state.allowed().all()
    close([state.log_end(), state.push(True).log_end()], np.log([0.25, 1.25]))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_state_that_falls_far_behind_is_not_lost(backend):
    """Only the second state can emit b, and by then it is 1e-3000 of the first."""
    emit = [[0.5, 0], [0.5e-10, 0.25]]
    model = kernel("bench/programs/hmm.ppl").bind(State=2, Word=AB, start=[1, 1], step=np.eye(2), emit=emit)
    state = model.stream(backend=backend).extend(["a"] * 300)
    assert state.allowed().all()
    close(state.log_next(), [301 * math.log(0.5) + math.log(2), 300 * math.log(0.5e-10) + math.log(0.25 / 0.75)])


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_dense_grammar_whose_weights_are_far_outside_the_doubles(backend):
    rng = np.random.default_rng(0)
    rule = -3 - np.abs(rng.normal(size=(6, 45))) * rng.choice([1, 100, 3000], (6, 45))
    model = kernel(CFG).bind(Symbol=6, Word=AB, start=np.ones(6), rule=perplc.Log(rule))
    words = list("abbabaab")
    state = model.stream(backend=backend).extend(words)
    close(state.log_end(), model(w=words).log_weight())
    close(np.logaddexp.reduce([*state.log_next(), state.log_end()]), state.log_weight)


def test_other_inputs_and_tables_go_by_name():
    tables = {"step": models.table(0, 3, 3), "both": models.table(1, 2, 2, total=0.4)}
    model = kernel("examples/models/pair_hmm.ppl").bind(Letter=AB, alone=[1, 1], **tables)
    lattice = perplc.Lattice([(0, 1, "a", 0.5), (0, 2, "b", 0.25), (1, 2, "b", 1.0)], 0, {2: 1.0})
    for x in (["a", "b", "b"], perplc.Scores([[0.5, 0.25], [0, 1]]), lattice):
        for alone in (np.array([0.5, 0.25]), {"a": 0.125}):
            state = model.stream("y", x=x, alone=alone).extend("b a")
            close(state.log_end(), model(x=x, y="b a", alone=alone).log_weight())
            close(np.logaddexp.reduce([*state.log_next(), state.log_end()]), state.log_weight)
    close(model.prefixes("y", x=x, y="b a", alone=alone)[-1], state.log_weight)
    rows = model.each({"x": ["a", "b b"], "y": ["b", "a b"], "alone": np.array([[0.5, 0.25], [0.1, 0.2]])})
    close(rows.prefixes("x")[1], model.prefixes("x", x="b b", y="a b", alone=[0.1, 0.2]))


def test_elements_may_be_of_any_finite_type():
    source = """
    data Event = Quiet | Pair Bool Bool
    extern w : List Event
    define go events = case events of
      [] => ()
      | Quiet :: more => factor 0.125 in go more
      | Pair x y :: more => observe x != y in if x then factor 0.25 in go more else factor 0.5 in go more
    go w
    """
    state = kernel(source).stream()
    assert state.elements[:3] == ("Quiet", ("Pair", False, False), ("Pair", False, True))
    close(np.exp(state.log_next()), [1, 0, 4, 2, 0])
    close(np.exp(kernel(source).prefixes(w=[("Pair", True, False), "Quiet"])), [8, 2, 0.25])
    close(state.push(("Pair", False, True)).log_weight, math.log(4))


@pytest.mark.parametrize("name", ["hmm", "epda"])
def test_unknown_words_and_ambiguous_codes(name):
    plain = MODELS[name]()
    model = plain.reading(unknown="b", ambiguous={"N": "ab"})
    wanted = np.logaddexp(*(plain.prefixes(w=[first, "b"])[-1] for first in AB))
    close(model.stream().push("N").push("zebra").log_weight, wanted)
    close(model.prefixes(w=["N", "zebra"])[-1], wanted)
    close(model.each({"w": [["a"], ["N", "zebra"]]}).prefixes()[1][-1], wanted)


def test_a_result_that_is_searched_for_is_only_summed():
    source = """
    extern w : List Bool
    define turn words done = case words of [] => done | a :: more => factor 0.25 in turn more (a :: done)
    turn w []
    """
    assert any(each.name == "#candidates" for each in kernel(source)._model.interface.inputs)
    close(np.exp(kernel(source).prefixes(w=[True, False])), [2, 0.5, 0.125])


@pytest.mark.parametrize("seed", range(6))
def test_tables_with_dense_and_empty_parts(seed):
    """Blocks are then only partly predicted, and some of their weights are far from the others."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(9, 20))

    def logs(*shape):
        found = np.log(models.table(seed, math.prod(shape[:1]), math.prod(shape[1:]), total=0.3)).reshape(shape)
        for axis, length in enumerate(shape):
            found[(slice(None),) * axis + (rng.random(length) < 0.1,)] -= rng.choice([math.inf, 30, 400])
        return found.reshape(size, -1)

    rule = np.hstack([logs(size, 1), logs(size, 2), logs(size, size), logs(size, size, size)]) - 0.2
    grammar = kernel(CFG).bind(Symbol=size, Word=AB, start=np.ones(size), rule=perplc.Log(rule))
    tables = {"start": np.ones(size), "step": perplc.Log(logs(size, size)), "emit": perplc.Log(logs(size, 2))}
    for model in (grammar, kernel("bench/programs/hmm.ppl").bind(State=size, Word=AB, **tables)):
        words, state = rng.integers(2, size=7), model.stream(backend="native")
        for word in words:
            following = state.log_next()
            close(np.logaddexp.reduce([*following, state.log_end()]), state.log_weight)
            close((state := state.push(word)).log_weight, following[word])
        close(state.log_end(), model(w=words).log_weight())
