import json
import math
from pathlib import Path

import pytest

from api_programs import COIN, command, write
from perplc.formats.spelling import spell_weight

ODD = """
data List a = Nil | Cons a (List a);
define gen = amb (factor 0.5 in Nil) (factor 0.5 in Cons () gen);
define odd xs = case xs of Nil -> False | Cons x rest -> if odd rest then False else True;
odd gen
"""


def paper(source, *flags):
    return command(*flags, write(Path("p.ppl"), source))


@pytest.mark.parametrize(
    "text", ["0.0", "0.1", "0.25", "9.99e-2", "1.0e-2", "1.0", "9999999.0", "1.0e7", "1.2345e300", "5.0e-324"]
)
def test_weights_are_spelled_as_haskell_shows_them(text):
    assert spell_weight(float(text)) == text
    assert spell_weight(math.inf) == "Infinity"


def test_z_and_p_list_every_value_in_canonical_order():
    source = "data T = A | Pair Bool (); amb (factor 0.01 in (Pair True (), False)) (factor Infinity in (A, True))"
    assert paper(source, "-z").out == "[0.0, Infinity, 0.0, 0.0, 1.0e-2, 0.0]\n"
    assert paper(source, "-p").out.splitlines()[1:5:3] == ["(A, True)\tInfinity", "(Pair (True) (()), False)\t1.0e-2"]


def test_an_empty_type_and_a_recursive_one():
    assert (paper("fail", "-z").out, paper("fail", "-p").out) == ("[]\n", "\n")
    assert paper("amb 0 (factor 2 in 1)", "-p").out == "Zero\t1.0\nSucc (Zero)\t2.0\n"


def test_flags_combine_in_any_order():
    write(Path("p.ppl"), COIN)
    assert command("p.ppl", "-sz", "-O0", "-oout.txt").out == ""
    assert Path("out.txt").read_text() == "[0.5, 0.25]\n"
    assert command("p.ppl", "-o", "a", "-o", "b").status == 2
    assert command("p.ppl", "p.ppl").status == 2


def test_the_earliest_stage_wins():
    texts = {flag: paper(ODD, flag).out for flag in ("-t", "-m", "-l", "-e")}
    assert "List/inst0" in texts["-m"] and "List/inst0" not in texts["-t"] and texts["-e"] != texts["-l"]
    assert paper(ODD, "-zem").out == texts["-m"] and paper(ODD, "-p", "-l", "-e").out == texts["-l"]
    assert paper("if () then True else False", "-t").status == 1


@pytest.mark.parametrize("flag", ["-d", "-r"])
def test_a_method_can_be_forced(flag):
    assert json.loads(paper(ODD, "-z", flag, "List/inst0").out) == pytest.approx([2 / 3, 1 / 3])
    assert paper(ODD, flag, "Tree").status == 1


def test_an_error_leaves_the_output_file_alone():
    write(Path("out.json"), "old")
    done = paper("undefined", "-o", "out.json")
    assert (done.status, done.out, Path("out.json").read_text()) == (1, "", "old")
    assert done.err.startswith("p.ppl:1:1: error: ")
