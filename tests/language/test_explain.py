"""`explain` speaks of generated code in the user's words."""

import re

import pytest

import perplc

HEADER = "data Letter = A | B\nextern w : List Letter\n"
BLOCKS = {
    "the `==` (line 3)": "w == w",
    "the `==` in `same` (line 3)": "define same xs = xs == w\ndefine gen = amb [] (A :: gen)\nsame gen",
    "the `fix` in `walk` (line 4)": "define walk =\n  fix go. \\xs. case xs of [] => () | _ :: r => go r\nwalk w",
    "dropping `List Letter` in `first` (line 3)": "define first xs = case xs of [] => A | x :: rest => x\nfirst w",
    "taking apart `List Letter` in `run` (line 4)": """define run stack ws =
  case stack of
    [] => observe ws == [] in ()
    a :: below => amb (run (a :: B :: below) ws) (case ws of [] => fail | b :: more => observe a == b in run below more)
run [A] w""",
}


@pytest.mark.parametrize("block", BLOCKS)
def test_blocks(block):
    text = perplc.compile(HEADER + BLOCKS[block], backend="numpy").explain()
    recursion = text.partition("recursion over the inputs:")[2]
    assert f"  {block} over [" in recursion
    assert not re.search(r"/inst|\w\[|#", recursion)


def test_a_recursion_with_no_input_is_explained_by_its_unknowns():
    source = """extern data Square; extern origin : Square; extern move : Square -> Maybe Square;
        define race mine yours = case move mine of Nothing -> () | Just next -> race yours next;
        race origin origin"""
    assert "a recursion for `race`, with up to |Square|² unknowns" in perplc.compile(source).explain()
