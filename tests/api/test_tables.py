import csv
import json
import math
import unicodedata
from fractions import Fraction

import numpy as np
import pytest

from api_programs import write
from perplc_ir.domains import BOOL, UNIT, Constructor, Data, Open
from perplc_ir.interface import Interface, Parameter
from perplc_runtime.binding.bindings import Bindings, extend, resolve
from perplc_runtime.binding.table_writer import write_table
from perplc_runtime.support.errors import DataError, LimitError

SYMBOL, WORD = Open("Symbol"), Open("Word")
DATATYPES = {
    "Bool": (Constructor("False"), Constructor("True")),
    "Rhs": (Constructor("Empty"), Constructor("Lexical", (WORD,)), Constructor("Binary", (SYMBOL, SYMBOL))),
}
PARAMETERS = {"start": (SYMBOL,), "rule": (SYMBOL, Data("Rhs")), "p": (UNIT,), "coin": (BOOL,), "emit": (SYMBOL, WORD)}
RULES = {("S", ("Binary", "S", "NP")): 0.25, ("NP", ("Lexical", "café")): 1.5, ("NP", ("Lexical", ",")): 0.0}
TSV = 'S\tBinary S NP\t0.25\nNP\tLexical café\t1.5\nNP\tLexical ","\t0\n'


def bound(earlier=None, **given):
    parameters = tuple(Parameter(name, domains) for name, domains in PARAMETERS.items() if name in given)
    interface = Interface(DATATYPES, ("Symbol", "Word"), parameters, (), UNIT, UNIT)
    earlier = earlier or resolve(interface, Bindings())
    return resolve(earlier.interface, extend(earlier, given))


def table(resolved, name):
    return resolved.like_table(name, [block.floats() for block in resolved.blocks[name]])


def open_types(resolved):
    return {name: names.given for name, names in resolved.types.open_types.items()}


def test_a_mapping_stays_sparse_and_keeps_its_zeros():
    resolved = bound(rule=RULES, Symbol=["S", "NP", *map("X{}".format, range(10_000))])
    assert [len(block.mantissas) for block in resolved.blocks["rule"]] == [0, 2, 1]
    assert resolved.blocks["rule"][2].shape == (10_002,) * 3
    assert list(table(resolved, "rule").items()) == list(RULES.items())


def test_a_dense_table_is_copied_and_split_in_canonical_order():
    array = np.arange(16.0).reshape(2, 8)
    resolved = bound(rule=np.asfortranarray(array))
    given, array[0, 0] = array.copy(), 99
    empty, lexical, binary = (block.mantissas for block in resolved.blocks["rule"])
    assert open_types(resolved) == {"Symbol": 2, "Word": 3}
    assert (empty.tolist(), lexical[1].tolist(), binary[1].tolist()) == ([0, 8], [9, 10, 11], [[12, 13], [14, 15]])
    assert np.array_equal(table(resolved, "rule"), given)


def test_open_types_are_the_names_in_order_of_first_mention():
    resolved = bound(start="NP", rule=RULES)
    assert open_types(resolved) == {"Symbol": ("NP", "S"), "Word": ("café", ",")}
    assert open_types(bound(resolved, rule=np.ones((2, 7)))) == open_types(resolved)
    assert open_types(bound(resolved, rule={("NP", ("Lexical", "x")): 1})) == {"Symbol": ("NP",), "Word": ("x",)}
    assert open_types(bound(emit={(2, 0): 1})) == {"Symbol": 3, "Word": 1}


@pytest.mark.parametrize("given", [0.5, [0.5], np.float32(0.5), Fraction(1, 2), {(): 0.5}, "0.5", "1/2", "[0.5]"])
def test_a_table_of_unit_type(given):
    assert bound(p=given).blocks["p"][0].mantissas.sum() == 0.5


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"coin": [1, -2]}, r"`coin`, at \[1\]: the weight -2.0 is negative"),
        ({"coin": [math.nan, 1]}, "`coin`.*NaN"),
        ({"coin": [None, 1]}, "`coin`"),
        ({"coin": {True: math.nan}}, "`coin`.*NaN"),
        ({"coin": {True: "1"}}, "must be a number"),
        ({"coin": [1, Fraction(1, 10**5000)]}, "outside the range"),
        ({"coin": {True: 1, "True": 1}}, "twice"),
        ({"coin": [1, 2, 3]}, r"shape \(3,\), but needs \(2,\)"),
        ({"coin": [[1], [2, 3]]}, "rectangular"),
        ({"coin": [1j, 1]}, "real numbers"),
        ({"coin": "Maybe"}, "neither a file nor a value"),
        ({"rule": np.ones(3)}, "must have 2 axes"),
        ({"rule": np.ones((2, 8)), "Symbol": 2, "Word": 4}, r"needs \(2, 9\)"),
        ({"rule": RULES, "Symbol": ["S", "Np"]}, "`NP` is not a value of Symbol; did you mean `Np`"),
        ({"rule": {"S": 1}}, "expected a tuple"),
        ({"rule": "absent.tsv"}, "cannot read absent.tsv"),
        ({"start": {"S": 1, 0: 1}}, "both names and integers"),
        ({"Symbol": ["S", "S"]}, "twice"),
        ({"Symbol": {"S"}}, "order"),
        ({"Symbol": -1}, "size"),
        ({"Symbl": 2}, "did you mean `Symbol`"),
    ],
)
def test_a_bad_binding_is_named(given, complaint):
    with pytest.raises(DataError, match=complaint):
        bound(**given)


FILES = {
    "plain.tsv": TSV,
    "UPPER.TSV": TSV,
    "wide.txt": TSV.replace("\n", "\r\n").encode("utf-16"),
    "legacy.tsv": TSV.encode("cp1252"),
    "decomposed.tsv": unicodedata.normalize("NFD", TSV),
    "loose.tsv": "\n" + TSV.replace("\n", " \t\n\t\t\n").replace("\tB", "\t B"),
    "header.tsv": "left\tright\tweight\n" + TSV,
    "title.tsv": "My grammar\t\t\n\nleft\tright\tP(rule)\n" + TSV,
    "title alone.tsv": "My grammar\n\n" + TSV,
    "commas.tsv": TSV.replace(".", ","),
    "typed.csv": 'S, Binary S NP, 1/4\nNP, Lexical café, 1.5\nNP, Lexical ",", 0\n',
    "quoted.csv": '"S","Binary S NP","0.25"\n"NP","Lexical café","1.5"\n"NP","Lexical "",""","0"\n',
    "german.csv": 'sep=;\nS;Binary S NP;0,25\nNP;Lexical café;1,5E+00\nNP;"Lexical "",""";0\n;;\n',
    "nested.json": json.dumps({"S": {"Binary S NP": 0.25}, "NP": {"Lexical café": 1.5, 'Lexical ","': 0}}),
}


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(tmp_path, name):
    assert table(bound(rule=write(tmp_path / name, FILES[name])), "rule") == RULES


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (TSV + "S\tBinary S NP\t0.5\n", ":4: a duplicate row: .* also on line 1"),
        (TSV + "\tEmpty\t1\n", ":4: cell 1 is empty"),
        ("S\tEmpty\t\n" + TSV, ":1: .* has 3 cells"),
        ("S\tEmpty\tabc\n" + TSV, ":1: the weight `abc` is not a number"),
        (TSV + "S\tEmpty\t-1\n", ":4: the weight -1.0 is negative"),
        (TSV + "S\tEmpty\tnan\n", ":4: the weight is NaN"),
        (TSV + "S\tEmpty\t-1e-400\n", ":4: .* negative"),
        (TSV + "S\tEmpty\t1,234\n", ":4: the weight 1,234 is ambiguous"),
        ("S;Empty;0,5\nT;Empty;1.234\n", ":2: the weight 1.234 is ambiguous"),
        (TSV + "S\tBinry S S\t1\n", ":4: .*did you mean `Binary`"),
        ("weight\tleft\tright\n1\tS\tEmpty\n", ":1: .*then the weight.*, but the header has `weight`"),
        ("left\tright\tp\nS\tEmpty\tabc\n" + TSV, ":2: the weight `abc`"),
        ("\n\n", "is empty"),
    ],
)
def test_a_doubtful_row_is_named_with_its_line(tmp_path, content, complaint):
    with pytest.raises(DataError, match=complaint):
        bound(rule=write(tmp_path / "rule.tsv", content))


def test_rows_out_of_order_are_never_taken_for_a_header(tmp_path):
    with pytest.raises(DataError, match=":2: the weight `S` is not a number"):
        bound(start=write(tmp_path / "start.csv", "p,name\n0.5,S\n2,1984\n"))


@pytest.mark.parametrize("cell", ["1,234.5", "1.234,5", "1\xa0234,5", "1234,5"])
def test_grouped_digits(tmp_path, cell):
    assert table(bound(start=write(tmp_path / "start.csv", f"S;{cell}\n")), "start") == {"S": 1234.5}


def test_an_unknown_name_in_a_file_has_its_line(tmp_path):
    with pytest.raises(DataError, match=r"rule.tsv:3: `,` is not a value of Word"):
        bound(rule=write(tmp_path / "rule.tsv", TSV), Word=write(tmp_path / "words.txt", "café\n\n"))


def test_npy_files_are_never_unpickled_nor_trusted_for_their_size(tmp_path):
    path = tmp_path / "coin.npy"
    np.save(path, np.array([1, 2], object), allow_pickle=True)
    with pytest.raises(DataError, match="holds object"):
        bound(coin=path)
    np.save(path, np.array([1, 2], ">i2"))
    assert table(bound(coin=path), "coin").tolist() == [1, 2]
    with pytest.raises(DataError, match="not a whole"):
        bound(coin=write(path, path.read_bytes()[:-1]))


AWKWARD = [
    "=1+1",
    "@x",
    "-",
    '"',
    "a\\b",
    "a,b;c",
    "two words",
    " pad ",
    "",
    "\t\n",
    "007",
    "e\u0301x",
    "猫",
    "weight",
    "(",
]


@pytest.mark.parametrize("suffix", [".tsv", ".csv", ".json"])
def test_written_tables_read_back_exactly(tmp_path, suffix):
    weights = [0.1, 1 / 3, 1.234, 5e-324, 1.7e308, math.inf, 0.0] * 3
    given = {
        "emit": {(name, name): weight for name, weight in zip(AWKWARD, weights)},
        "rule": {(name, ("Lexical", name)): weight for name, weight in zip(AWKWARD, weights)},
    }
    for name, entries in given.items():
        write_table(tmp_path / f"t{suffix}", bound(**{name: entries}), name)
        assert table(bound(**{name: tmp_path / f"t{suffix}"}), name) == entries
        if suffix != ".json":
            with open(tmp_path / f"t{suffix}", encoding="utf-8") as file:
                cells = [cell for row in csv.reader(file, delimiter="," if suffix == ".csv" else "\t") for cell in row]
            assert not any(cell.startswith(tuple("=+-@")) for cell in cells)


@pytest.mark.parametrize("suffix", [".tsv", ".csv", ".json", ".npy"])
def test_a_dense_table_reads_back_exactly(tmp_path, suffix):
    array = np.random.default_rng(0).random((2, 8)) * (np.arange(8) % 3 > 0)
    write_table(tmp_path / f"t{suffix}", bound(rule=array), "rule")
    write_table(tmp_path / "back.npy", bound(rule=tmp_path / f"t{suffix}", Symbol=2, Word=3), "rule")
    assert np.array_equal(np.load(tmp_path / "back.npy"), array)


def test_a_huge_sparse_table_is_not_written_dense(tmp_path):
    with pytest.raises(LimitError, match="dense"):
        write_table(tmp_path / "t.npy", bound(rule={(0, "Empty"): 1}, Symbol=100_000), "rule")
