"""Programs whose obvious spelling must cost what the job does, and what the user is told where it does not."""

import functools
import itertools
import math
from pathlib import Path

import numpy as np
import pytest

import perplc
from perplc.api.kernel import model_of
from perplc_ir.plan_text import show_monomial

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
    # The axis that is left is the blank's, which the program draws from a table.
    assert leading_term(scored.runner().plan) == leading_term(model_of(model).plan) == "n·m·|Ch|"


DIE = "define die = amb 1 2 3 4 5 6\n"


def test_a_chain_of_sums_is_contracted_in_pairs():
    model = perplc.compile(DIE + " + ".join(["die"] * 8), backend="numpy")
    ways = functools.reduce(np.convolve, [[0, 1, 1, 1, 1, 1, 1]] * 8)
    assert dict(model().items()) == {total: ways[total] for total in range(8, 49)}
    assert max(math.prod(tensor.sizes) for tensor in model_of(model).plan.tensors) < 10**5


def test_a_chain_of_operations_on_lists_is_contracted_in_pairs():
    text = "extern heads : Bool\ndefine piece = if heads then [1] else [2, 0]\n"
    text += "append piece (" * 9 + "piece" + ")" * 9 + " == [1, 2, 0, 1, 1, 1, 2, 0, 1, 1, 1, 2, 0]"
    model = perplc.compile(text, backend="numpy").bind(heads={True: 0.75, False: 0.25})
    assert model().weight(True) == pytest.approx(0.75**7 * 0.25**3)


def test_explain_names_each_chart_and_counts_the_work_of_binding():
    text = load("local_profile").explain()
    assert all(f"`{name}` (line" in text for name in ("flank", "tailc", "match", "insert"))
    assert "binding: up to 2 |Node|³" in text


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
