"""The warning for a total weight of 0 or infinity."""

import json

import pytest

from perplc.cli.main import main

SPIN = "define spin = amb spin ();\n"
LIST = "data L = Nil | Cons Bool L;\nextern w : L;\n"

CASES = {
    "a loop below two callers": (
        SPIN + "define ok = True;\ndefine use = let () = spin in ok;\nuse",
        ":1:8: warning: the total weight is infinite, because the weights of `spin`",
    ),
    "a loop that is never used is innocent": (
        SPIN + "define never = never;\ndefine b = amb b ();\namb (let () = spin in never) b",
        "infinite, because the weights of `b`",
    ),
    "no way out": ("define ok = True;\ndefine stuck x = stuck x;\nif ok then stuck ok else False", "`stuck` never"),
    "a test that cannot pass": (
        "define no = False;\ndefine check = if no then () else fail;\ndefine outer = check;\nouter",
        ":2:8: warning: the total weight is 0, because `check` never returns",
    ),
    "the final term": ("define no = False;\nif no then () else fail", ":2:1: warning: the total weight is 0\n"),
    "with an input": (
        LIST + SPIN + "define eat xs = case xs of Nil -> spin | Cons _ more -> eat more;\neat w",
        "because the weights of `spin`",
    ),
}


def run(text, tmp_path, capsys):
    (tmp_path / "main.ppl").write_text(text)
    assert main(["run", str(tmp_path / "main.ppl"), "--json", *["--input", "w=True"] * ("extern" in text)]) == 0
    out, err = capsys.readouterr()
    assert list(json.loads(out)) == ["weights"]
    return err


@pytest.mark.parametrize("name", CASES)
def test_warning(name, tmp_path, capsys):
    assert CASES[name][1] in run(CASES[name][0], tmp_path, capsys)


@pytest.mark.parametrize("text", ["factor 1e-999 in ()", LIST + "case w of Nil -> () | Cons _ _ -> fail"])
def test_a_tiny_weight_and_a_rejected_input_are_ordinary(text, tmp_path, capsys):
    assert run(text, tmp_path, capsys) == ""


def test_wording(tmp_path, capsys, golden):
    texts = [run(CASES[name][0], tmp_path, capsys) for name in ("a loop below two callers", "a test that cannot pass")]
    golden("total_weight_warnings.txt", "\n".join(texts).replace(str(tmp_path / "main.ppl"), "main.ppl"))
