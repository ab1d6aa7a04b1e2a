"""Every argument of the public API, given every kind of wrong value, gives a `PerplError` but for those listed."""

import math
from pathlib import Path

import numpy as np
import pytest

import perplc
from api_programs import CFG, RULES

WRONG = (
    *(None, -1, 1.5, math.nan, 10**30, "", "x", "a\0b", "\ud800", b"x", Path("missing/x"), ".", object()),
    *([], [None], [[1]], ["\ud800"], (), {1, 2}, {}, {1: 2}, {"Nat": "x"}, {"w": None}, np.zeros(1)),
)
ONE, MANY = {"w": ["a"]}, {"w": [["a"]]}
USES = {
    "source": lambda model, wrong: perplc.compile(wrong, "numpy"),
    "file": lambda model, wrong: perplc.compile("Tru", file=wrong),
    "forced": lambda model, wrong: perplc.compile("even 2", forced=wrong),
    "method": lambda model, wrong: perplc.compile("even 2", forced={"Nat": wrong}),
    "kernel": lambda model, wrong: perplc.load_kernel(wrong),
    "network": lambda model, wrong: perplc.load_network(wrong),
    "table": lambda model, wrong: model.bind(rule=wrong),
    "open type": lambda model, wrong: model.bind(Word=wrong),
    "input": lambda model, wrong: model(w=wrong),
    "scores": lambda model, wrong: model(w=perplc.Scores(wrong)),
    "threads": lambda model, wrong: model(**ONE, threads=wrong),
    "backend": lambda model, wrong: model(**ONE, backend=wrong),
    "batch": lambda model, wrong: model.batch(wrong),
    "column": lambda model, wrong: model.batch({"w": wrong}),
    "row": lambda model, wrong: model.batch({"w": [["a"]] * 4 + [wrong]}),
    "executor": lambda model, wrong: model.batch(MANY, executor=wrong),
    "value": lambda model, wrong: model(**ONE).weight(wrong),
    "counts": lambda model, wrong: model.counts(wrong, **ONE),
    "marginals": lambda model, wrong: model.marginals(wrong, **ONE),
    "best": lambda model, wrong: model.best(wrong, **ONE),
    "top": lambda model, wrong: model.top(wrong, **ONE),
    "sample": lambda model, wrong: model.sample(wrong, **ONE),
    "seed": lambda model, wrong: model.sample(**ONE, seed=wrong),
    "save": lambda model, wrong: model.save(wrong),
    "saved parameter": lambda model, wrong: model.save_table(wrong, "rule.tsv"),
    "saved table's path": lambda model, wrong: model.save_table("rule", wrong),
    "corpus": lambda model, wrong: perplc.fit(model, wrong, 1),
} | {
    f"fit's {name}": lambda model, wrong, name=name: perplc.fit(model, MANY, 1, **{name: wrong})
    for name in ("learn", "values", "tolerance", "smoothing", "checkpoint", "callback")
}


HUGE = 10**30
ACCEPTED = {
    "forced": [None, "", [], (), {}, np.zeros(1)],
    "table": [{}],
    "input": ["", [], ()],
    "scores": [[], ()],
    "threads": [None, HUGE],
    "column": [[], [[1]], (), {}],
    "row": ["", [], ()],
    "executor": [None],
    "value": [[], ()],
    "counts": [[], ()],
    "best": [[], ()],
    "top": [HUGE],
    "seed": [None, HUGE],
    "save": ["x", b"x"],
    "fit's learn": [None],
    "fit's values": [None],
    "fit's tolerance": [None, 1.5, HUGE],
    "fit's smoothing": [1.5, HUGE],
    "fit's checkpoint": [None, "x"],
    "fit's callback": [None],
}
"""The values in `WRONG` that mean something for a use: a default, an empty list, the result, a number or a path."""


@pytest.fixture(scope="module")
def model():
    return perplc.compile(CFG, "numpy").bind(rule=RULES, start="S")


@pytest.mark.parametrize("use", USES)
def test_a_wrong_argument_is_explained(model, use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    accepted = []
    for wrong in WRONG:
        try:
            USES[use](model, wrong)
        except perplc.PerplError as error:
            assert str(error)
        else:
            accepted.append(wrong)
    assert ascii(accepted) == ascii(ACCEPTED.get(use, []))


def test_a_path_can_name_the_source_in_messages():
    with pytest.raises(perplc.CompileError, match=r"coin\.ppl:1:1"):
        perplc.compile("Tru", file=Path("coin.ppl"))
