"""An extern that the final expression does not reach may be left out, or given."""

import math

import pytest

import perplc
from api_programs import command

PROGRAM = """extern data Word
extern data Tag
extern weight : Word -> ()
extern tagger : Word -> Tag
extern w : List Word
extern tags : List Tag
define all xs = case xs of [] => () | x :: more => let () = weight x in all more
define unreached x = (tagger x, tags)
all w"""
WEIGHTS = {("a", ()): 2.0, ("b", ()): 3.0}


def test_left_out():
    model = perplc.compile(PROGRAM, backend="numpy").bind(weight=WEIGHTS)
    assert model.parameters == ("weight",)
    assert model(w="a b", threads=1).weight() == model.exact(w="a b").weight() == 6
    assert model.batch({"w": ["a", ""]}).log_weight() == pytest.approx([math.log(2), 0])
    assert model.counts(w="a a") == model.best(w="a a").counts == {"weight": {("a", ()): 2, ("b", ()): 0}}
    assert list(perplc.fit(model, {"w": ["a b"]}, iterations=1).tables) == ["weight"]
    assert "tags" not in model.explain()


def test_given():
    model = perplc.compile(PROGRAM, backend="numpy").bind(weight=WEIGHTS).bind(tagger={("a", "N"): 1.0})
    assert model(w="a b", tags="N").weight() == model.best(w="a b", tags="N").weight == pytest.approx(6)
    assert model.counts(w="a")["tagger"] == {("a", "N"): 0}
    with pytest.raises(perplc.PerplError, match="in the input `tags`"):
        model(w="a", tags="V")


def test_what_is_used_is_still_needed():
    kernel = perplc.compile(PROGRAM, backend="numpy")
    with pytest.raises(perplc.PerplError, match=r"^the parameter `weight`[^`]* is not given$"):
        kernel(w="a")
    with pytest.raises(perplc.PerplError, match="the input `w`"):
        kernel.bind(weight=WEIGHTS)()
    with pytest.raises(perplc.PerplError, match="the open type `Word` is not given"):
        perplc.compile(PROGRAM.replace("\nall w", "\nw == []"), backend="numpy")(w="")


def test_command_line(tmp_path):
    source, table, corpus, grammar = (tmp_path / name for name in ("all.ppl", "weight.tsv", "w.txt", "all.json"))
    source.write_text(PROGRAM)
    table.write_text("a\t()\t2\nb\t()\t3\n")
    corpus.write_text("a b\nb\n")
    given = source, "--param", f"weight={table}"
    assert command("run", *given, "--input", "w=a b", "--json").totals == [6]
    assert command("run", *given, "--input", "w=a", "--param", f"tagger={table}", "--json").totals == [2]
    assert command("counts", *given, "--corpus", f"w={corpus}").status == 0
    assert command("fit", *given, "--corpus", f"w={corpus}", "-o", tmp_path / "fitted.tsv").status == 0
    grammar.write_text(command(*given, "--input", "w=b b").out)
    assert command("run", grammar, "--json").totals == [9]
