"""The degree of each plan's cost, and that a model costs and weighs the same however it is written."""

import re
from pathlib import Path

import numpy as np
import pytest

import perplc
from perplc.api.kernel import model_of
from perplc.engine.explain import growth
from perplc.pipeline import Compilation
from perplc_ir import cost
from plain_loops import PROGRAMS, sample

REWRITTEN = sorted((Path(__file__).parent / "programs").glob("*.ppl"))
GROWTH = {
    "cfg": ("n³", "n²"),
    "paper_cyk": ("n³", "n²"),
    "pda": ("n³", "n²"),
    "next_word": ("n³", "n²"),
    "hmm": ("n", "1"),
    "phylogeny": ("n", "n"),
    "align": ("n·m", "n"),
    "epda": ("n⁶", "n⁴"),
}


def headers(path):
    return dict(re.findall(r"^-- (\w+): (\S+)$", path.read_text(encoding="utf-8"), re.MULTILINE))


def plan_of(path):
    return Compilation(path.read_text(encoding="utf-8")).plan


@pytest.mark.parametrize("name", GROWTH)
def test_growth_of_the_classic_models(name):
    plan = plan_of(PROGRAMS / f"{name}.ppl")
    assert (growth(plan, plan.time), growth(plan, plan.memory)) == GROWTH[name]
    assert not any(stage.knot for sweep in plan.sweeps for stage in sweep.stages)


@pytest.mark.parametrize("path", REWRITTEN, ids=lambda path: path.stem)
def test_growth_of_other_programs(path):
    plan, expected = plan_of(path), headers(path)
    assert growth(plan, plan.time) == expected["time"]
    assert growth(plan, plan.memory) == expected.get("memory", growth(plan, plan.memory))


@pytest.mark.parametrize("path", [path for path in REWRITTEN if "like" in headers(path)], ids=lambda path: path.stem)
def test_a_rewritten_model_has_the_same_weights_and_leading_cost(path):
    loop, bindings, inputs = case = sample(headers(path)["like"])
    model = perplc.load_kernel(path, backend="numpy").bind(**bindings)
    assert model_of(model).plan.time[0].factors == plan_of(case.path).time[0].factors
    for given in inputs[1:]:
        assert model(**given).weight() == pytest.approx(loop(**bindings, **given), rel=1e-11, abs=0)


def test_the_answer_of_a_comparison_stays_out_of_the_cubic_loop():
    assert plan_of(PROGRAMS / "paper_cyk.ppl").time[0] == (pytest.approx(1 / 6), (cost.Quantity("length", 0),) * 3)


def test_the_next_word_multiplies_no_length():
    plan = plan_of(PROGRAMS / "next_word.ppl")
    assert all(cost.degree((term,)) == 0 for term in plan.time if cost.Quantity("size", "Word") in term.factors)


def test_a_reversed_recursion_gives_the_last_state():
    _, bindings, inputs = sample("hmm")
    model = perplc.load_kernel(REWRITTEN[0].with_name("hmm_filter.ppl"), backend="numpy").bind(**bindings)
    assert max(len(term.factors) for term in model_of(model).plan.time) == 3
    for given in inputs:
        state = bindings["start"]
        for word in given["w"]:
            state = state * bindings["emit"][:, word] @ bindings["step"]
        assert [weight for _, weight in model(**given).items()] == pytest.approx(state)


def written_grammar(symbols, style):
    """The same random grammar as source text and as a table. Each symbol has a rule of each shape."""
    rng = np.random.default_rng(symbols)
    call = "s{}".format if style == "globals" else "gen S{}".format
    rule, bodies = {}, []
    for x in range(symbols):
        y, z, u, a = (*rng.integers(symbols, size=3).tolist(), x % 2)
        rule |= {(x, ("Binary", y, z)): 0.25, (x, ("Unary", u)): 0.125, (x, ("Lexical", a)): 0.5}
        bodies.append(
            f"amb (factor 0.25 in {call(y)} ({call(z)} rest)) (factor 0.125 in {call(u)} rest)"
            f" (factor 0.5 in Cons {'AB'[a]} rest)"
        )
    if style == "globals":
        text = "".join(f"define s{x} rest = {body};\n" for x, body in enumerate(bodies))
    else:
        text = f"data Symbol = {' | '.join(f'S{x}' for x in range(symbols))};\ndefine gen x rest = case x of\n"
        text += "".join(f" | S{x} -> {body}\n" for x, body in enumerate(bodies)) + ";\n"
    return f"data Word = A | B;\nextern w : List Word;\n{text}if {call(0)} Nil == w then () else fail", rule


@pytest.mark.parametrize("style", ["case", "globals"])
def test_a_grammar_in_the_source_becomes_tables(style):
    text, rule = written_grammar(300, style)
    model = perplc.compile(text, backend="numpy")
    tabled = perplc.load_kernel(PROGRAMS / "cfg.ppl", backend="numpy")
    tabled = tabled.bind(Symbol=300, Word=2, rule=rule, start={0: 1.0})
    assert len(model_of(model).plan.steps) <= len(model_of(tabled).plan.steps)
    sentences = [np.array(word) for length in (1, 2, 3) for word in np.ndindex((2,) * length)]
    expected = tabled.batch({"w": sentences}).weight()
    assert expected.any()
    assert model.batch({"w": sentences}).weight() == pytest.approx(expected, rel=1e-12, abs=0)


def test_long_rules_in_the_source_are_indexed_by_rule():
    def branch(x):
        a, b, c, d = (f"gen S{k % 5}" for k in (x + 1, 2 * x, 3 * x, 4 * x))
        return f"S{x} -> amb (Cons () rest) ({a} ({b} ({c} ({d} rest))))"

    text = "data S = S0 | S1 | S2 | S3 | S4; extern w : List ();"
    text += f"define gen x rest = case x of {' | '.join(map(branch, range(5)))}; observe gen S0 Nil == w in ()"
    # The full trees of degree 4 with three inner nodes.
    assert perplc.compile(text, backend="numpy")(w=[()] * 10).weight() == 22


def test_words_that_are_passed_along_are_looked_up_again():
    table = np.random.default_rng(0).random((3, 3, 3))
    model = perplc.load_kernel(REWRITTEN[0].with_name("trigrams.ppl"), backend="numpy").bind(Word=3, follows=table)
    assert model_of(model).plan.time[0].factors == (cost.Quantity("length", 0),)
    words = [2, 0, 1, 1, 2, 0]
    for w in (words[:end] for end in range(7)):
        assert model(w=w).weight() == pytest.approx(table[w[:-2], w[1:-1], w[2:]].prod())
