"""OpenFst's text format and objects, and `--lattice`."""

import ast
import math
import re
from pathlib import Path

import pytest

from api_programs import command, write
from perplc import DataError, Lattice

GRAMMAR = "S -> 'the' N [1.0]\nN -> 'cat' [0.5] | 'cap' [0.25] | '<unk>' [0.25]\n"
UTTERANCE = "0 1 the\n1 2 cat 2\n1 2 cap 0.5\n2 3 <eps>\n3 0.25\n"
SYMBOLS = "<eps> 0\nthe 1\ncat 2\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("5 6 the 0.5\n6 2 <eps>\n2 1.5\n", {}),
        ("5\t6\tTHE\tthe\t0.5\r\n\r\n6\t2\tx\t<epsilon>\r\n2\t1.5\r\n", {}),
        ("5 6 the THE 0.5\n6 2 <eps> x\n2 1.5", {"side": "input"}),
        ("5 6 1 1 0.5\n6 2 0 0\n2 9\n2 1.5\n", {"symbols": "file"}),
        ("5 6 the 0.5\n6 2 <eps> 0\n2 1.5\n", {"symbols": {"the": 1}}),
        ("5 6 1 -0.5\n6 2 0 0\n2 -1.5\n", {"symbols": {1: "the"}, "weights": "log"}),
        ("utterance-1\n5 6 the 0.25,2.5,7_8\n6 2 <eps> 0,0,\n2 1.5,0,\n", {"acoustic_scale": 0.1}),
    ],
)
def test_the_spellings_of_one_lattice(text, options, tmp_path):
    if options.get("symbols") == "file":
        options = options | {"symbols": write(tmp_path / "words.txt", SYMBOLS)}
    lattice = Lattice.read(write(tmp_path / "arcs.txt", text), **options)
    assert (lattice.arcs, lattice.start, lattice.final) == ([(5, 6, "the", -0.5), (6, 2, None, 0)], 5, {2: -1.5})


def test_numbers_with_no_table_and_odd_weights(tmp_path):
    def arcs(text, **options):
        return Lattice.read(write(tmp_path / "arcs.txt", text), **options).arcs

    assert arcs("0 1 7\n1 2 0 Infinity\n") == [(0, 1, "7", 0), (1, 2, None, -math.inf)]
    assert arcs("0 1 0\n1 2 x\n") == [(0, 1, "0", 0), (1, 2, "x", 0)]
    assert arcs("0 1 a 0.5\n1 2 a\n", weights="probability") == [(0, 1, "a", 0.5), (1, 2, "a", 1)]
    assert (arcs("0 1 7 8\n", acceptor=True), arcs("0 1 7 8\n", acceptor=False)) == (
        [(0, 1, "7", -8)],
        [(0, 1, "8", 0)],
    )
    assert arcs("") == []


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0 1 a\n\n1 x b\n", {}, ":3: a state is a whole number, not `x`"),
        ("0 1 a\n1 2 b c d\n", {}, ":2: this line has 5 fields, but an acceptor's arc has 3 or 4"),
        ("0 1 a\n1 2 b heavy\n", {}, ":2: a weight is a number, not `heavy`"),
        ("0 1 a\n1 nan\n", {}, ":2: a weight is a number, not `nan`"),
        ("0 1 a -1\n", {"weights": "probability"}, ":1: a weight is a number that is not negative"),
        ("0 1 7 8\n1\n", {}, ":1: the fourth field of each arc may be a weight or an output label"),
        ("0 1 1\n1 2 3\n", {"symbols": {1: "a"}}, ":2: the symbol table has no label `3`"),
        (b"\xd6\xfd\xb2\x7e\x06\0\0\0vector", {}, " is a compiled FST, not text"),
    ],
)
def test_a_malformed_file_gets_its_line(text, options, message, tmp_path):
    with pytest.raises(DataError, match=f"arcs.txt{message}"):
        Lattice.read(write(tmp_path / "arcs.txt", text), **options)


def test_a_malformed_symbol_table_gets_its_line(tmp_path):
    with pytest.raises(DataError, match=r"words\.txt:4: 2 is already the number of `cat`"):
        Lattice.read(write(tmp_path / "arcs.txt", "0"), write(tmp_path / "words.txt", SYMBOLS + "dog 2\n"))


def test_pynini_and_what_it_prints(tmp_path):
    pynini = pytest.importorskip("pynini", reason="pynini is not installed")
    fst = pynini.union(pynini.accep("ab", weight=1.5), pynini.cross("x", "c"))
    lattice = Lattice.from_fst(fst)
    assert {arc[2] for arc in lattice.arcs} - {None} == {"a", "b", "c"}
    assert sorted(lattice.final.values()) == [-1.5, 0]
    printed = Lattice.read(
        write(tmp_path / "arcs.txt", fst.print()), {code: chr(code) for code in range(128)}, acceptor=False
    )
    assert (printed.arcs, printed.start, printed.final) == (lattice.arcs, lattice.start, lattice.final)
    table = pynini.SymbolTable()
    for word in ("<eps>", "cat"):
        table.add_symbol(word)
    assert Lattice.from_fst(pynini.accep("cat", token_type=table).set_output_symbols(table)).arcs == [(0, 1, "cat", 0)]
    assert Lattice.from_fst(pynini.Fst()).final == {}
    with pytest.raises(DataError, match="expected a pynini"):
        Lattice.from_fst("ab")


def test_the_commands(tmp_path):
    (folder := tmp_path / "lattices").mkdir()
    grammar = write(tmp_path / "english.pcfg", GRAMMAR), "--backend", "numpy"
    one = "--lattice", f"w={write(folder / 'a.txt', UTTERANCE)}"
    total = math.exp(-0.25) * (0.5 * math.exp(-2) + 0.25 * math.exp(-0.5))
    assert command("run", *grammar, *one, "--json").totals == [pytest.approx(total)]
    assert command("best", *grammar, *one, "--tree", "bracketed").out.splitlines()[1:] == [
        "  w = the cap",
        "  (S the (N cap))",
    ]
    (drawn,) = command("sample", *grammar, *one, "--json").objects[0]["derivations"]
    assert (drawn["inputs"]["w"][0], drawn["paths"]["w"][0][::2]) == ("the", [0, 3])
    (counts,) = command("counts", *grammar, *one, "--json").objects
    assert {"parameter": "w", "entry": "3: 2 3 <eps>", "count": pytest.approx(1)} in counts["counts"]

    write(folder / "b.txt", "0 1 the\n1 2 dog\n2\n")
    write(folder / "c.txt", "0 1 the\n1 x\n")
    many = "--lattice", f"w={folder}"
    done = command("run", *grammar, *many, "--json", "--unknown", "<unk>")
    assert (done.status, done.totals[:2]) == (1, pytest.approx([total, 0.25]))
    assert done.totals[2].endswith("c.txt: line 2: a weight is a number, not `x`")
    assert "b.txt:2: `dog` is not a value of Word" in command("run", *grammar, *many).err
    command("fit", *grammar, *many, "--iterations", "1", "-o", tmp_path / "trained.pcfg")
    assert "'cap' [0.6914" in (tmp_path / "trained.pcfg").read_text()


def test_the_manuals_example(tmp_path, monkeypatch):
    page = (Path(__file__).resolve().parents[2] / "docs" / "lattices.md").read_text()
    grammar, code, arcs = re.findall(r"^```\w*\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)[:3]
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "animals.pcfg", grammar)
    exec(code.replace('pcfg")', 'pcfg", "numpy")'), names := {})
    shown = re.findall(r"^(.*?) +# (.*)$", code, re.MULTILINE)
    assert len(shown) == 4
    for expression, value in shown:
        expected = ast.literal_eval(value)
        assert eval(expression, names) == (expected if "best" in expression else pytest.approx(expected))
    assert Lattice.read(write(tmp_path / "arcs.txt", arcs)).final == {3: -0.5}
