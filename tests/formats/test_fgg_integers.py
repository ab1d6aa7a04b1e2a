"""Programs with Ints and `Fin` tables, written as FGG JSON once their sizes are bound, and the paper's other flags."""

import json
from pathlib import Path

import numpy as np
import pytest

from api_programs import command, write
from fgg_oracle import evaluate

CHAIN = """
extern n : Int
extern emit : Fin n -> Bool -> ()
define label i tag = let () = emit i tag in if i + 1 == n then tag else label (i + 1) (amb tag (not tag))
label 0 True
"""
CASES = {
    "a sum": (
        "let a = range (-2) 2 in let b = uniform 0 3 in a + b",
        [],
        {-2: 1 / 3, -1: 2 / 3, 0: 1, 1: 1, 2: 2 / 3, 3: 1 / 3},
    ),
    "far apart": ("let a = range 0 3 in mod (a * 5) 4 + 1000000", [], {1000000: 1, 1000001: 1, 1000002: 1}),
    "a formula": (
        "extern n : Int\nlet k = range 0 n in factor (k / n) in div k 2",
        ["--input=n=4"],
        {0: 0.25, 1: 1.25},
    ),
    "a fault unreached": (
        "let k = range 0 3 in observe k != 1 in factor (1 / ((k - 1) * (k - 1))) in k",
        [],
        {0: 1, 2: 1},
    ),
    "a list": (
        "extern w : List Bool\nlet i = range 0 (len w) in observe at w i in i",
        ["--input=w=[True, False, True]"],
        {0: 1, 2: 1},
    ),
    "a tree": (
        "data T = L Int | F T T\nextern t : T\n"
        "define pick t = case t of L k => k | F a b => amb (pick a) (pick b)\npick t",
        ["--input=t=F (L 7) (F (L (-3)) (L 7))"],
        {-3: 1, 7: 2},
    ),
    "an implied extent": (CHAIN, ["--param=emit=[[1, 2], [3, 4]]"], {False: 6, True: 8}),
    "a longer table": (CHAIN, ["--param=emit=[[1, 2], [3, 4], [5, 6]]", "--input=n=2"], {False: 6, True: 8}),
    "logarithms": (CHAIN, ["--param=emit=[[-1, 0], [0, 0]]", "--log=emit"], {False: 1, True: 1}),
    "a tuple": ("let a = range (-2) 0 in (a, a * 3)", [], {"(-2, -6)": 1, "(-1, -3)": 1}),
    "a recursive result": (
        "let k = range 4 6 in [k, 0 - k]",
        [],
        {f"Cons ({k}) (Cons (-{k}) (Nil))": 1 for k in (4, 5)},
    ),
}


def printed(*arguments):
    done = command("-p", *arguments)
    assert done.status == 0, done.err
    return {
        value: float(weight) for value, weight in (line.split("\t") for line in done.out.splitlines()) if float(weight)
    }


@pytest.mark.parametrize("name", CASES)
def test_what_is_written_means_the_same_to_another_reader(name):
    source, flags, expected = CASES[name]
    expected = pytest.approx({str(value): weight for value, weight in expected.items()})
    done = command(path := write(Path("p.ppl"), source), *flags)
    assert done.status == 0, done.err
    content = json.loads(done.out)
    [label] = content["grammar"]["nonterminals"][content["grammar"]["start"]]["type"]
    values = content["interpretation"]["domains"][label]["values"]
    assert {value: weight for value, weight in zip(values, evaluate(content)) if weight} == expected
    assert printed(path, *flags) == expected


def test_a_table_that_is_not_given_has_its_extent():
    content = json.loads(command(write(Path("p.ppl"), CHAIN), "--input=n=3").out)
    assert content["interpretation"]["domains"]["Fin n"]["values"] == ["0", "1", "2"]
    assert content["grammar"]["nonterminals"]["emit"] == {"type": ["Fin n", "Bool", "()"]}


def test_a_long_chain_takes_little_space():
    np.save("emit.npy", np.full((500, 2), 0.5))
    done = command(write(Path("p.ppl"), CHAIN), "--param=emit=emit.npy", "-o", "p.json")
    assert done.status == 0 and Path("p.json").stat().st_size < 50_000


@pytest.mark.parametrize(
    ("source", "flags", "complaint"),
    [
        (CHAIN, [], "add --input n=TEXT"),
        (CHAIN, ["--param=emit=[[1, 2]]", "--input=n=2"], "shorter than its extent"),
        (CHAIN, ["--input=n=-1"], "cannot be negative"),
        ("define up i = amb i (up (i + 1))\nup (-1)", [], "no finite range"),
        ("let k = range 0 3 in factor (k - 1) in ()", [], "negative weight"),
    ],
)
def test_what_cannot_be_written_says_why(source, flags, complaint):
    done = command(write(Path("p.ppl"), source), *flags)
    assert done.status == 1 and complaint in done.err and not done.out


@pytest.mark.parametrize("flag", ["-t", "-m", "-l", "-e"])
def test_each_stage_is_printed(flag):
    done = command(flag, write(Path("p.ppl"), CHAIN))
    assert done.status == 0 and "label" in done.out
