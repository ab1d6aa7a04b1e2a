"""Tables as pandas, R, NumPy and spreadsheets save them. Any warning that a test does not expect fails it."""

import datetime
import math
import sys

import numpy as np
import pytest

from api_programs import command, write
from perplc_ir.domains import BOOL, UNIT, Constructor, Data, Open, Product
from perplc_ir.interface import Interface, Parameter
from perplc_runtime.binding.bindings import Bindings, extend, resolve
from perplc_runtime.support.errors import DataError, DataWarning, PerplError

pd = pytest.importorskip("pandas")
openpyxl = pytest.importorskip("openpyxl")
pytestmark = pytest.mark.filterwarnings("error")

STATE, WORD = Open("State"), Open("Word")
DATATYPES = {"Bool": (Constructor("False"), Constructor("True")), "Base": tuple(map(Constructor, "ACGT"))}
PARAMETERS = {
    "word": (WORD,),
    "step": (STATE, STATE),
    "emit": (STATE, WORD),
    "letter": (STATE, Data("Base")),
    "second": (STATE, STATE, WORD),
    "coin": (BOOL,),
    "score": (STATE, WORD, UNIT),
    "pair": (Product((STATE, WORD)),),
}
WEATHER = {("Hot", "Hot"): 0.7, ("Hot", "Cold"): 0.3, ("Cold", "Hot"): 0.4, ("Cold", "Cold"): 0.6}
WORDS = {"a": 0.25, "b": 0.75}


def read(name, given):
    interface = Interface(DATATYPES, ("State", "Word"), (Parameter(name, PARAMETERS[name]),), (), UNIT, UNIT)
    resolved = resolve(interface, extend(resolve(interface, Bindings()), {name: given}))
    table = resolved.like_table(name, [block.floats() for block in resolved.blocks[name]])
    return table if isinstance(table, dict) else table.tolist()


@pytest.fixture
def text(tmp_path):
    return lambda name, content: read(name, write(tmp_path / "t.csv", content.replace(" / ", "\n") + "\n"))


SAVERS = {
    "t.csv": lambda frame, path, **how: frame.to_csv(path, **how),
    "t.tsv": lambda frame, path, **how: frame.to_csv(path, sep="\t", **how),
    "german.csv": lambda frame, path, **how: frame.to_csv(path, sep=";", decimal=",", **how),
    "quoted.csv": lambda frame, path, **how: frame.to_csv(path, quoting=1, encoding="utf-8-sig", **how),
    "t.xlsx": lambda frame, path, **how: frame.to_excel(path, **how),
}


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    def save(frame, **how):
        SAVERS[request.param](frame, tmp_path / request.param, **how)
        return tmp_path / request.param

    return save


def weights(*shape):
    return np.random.default_rng(0).integers(1, 10_000, shape) / 10_000


@pytest.mark.parametrize("rows", [1, 2, 3, 40])
def test_a_labelled_matrix_of_any_size_and_order(saved, rows):
    for columns in (1, 2, 3, 4, 7):
        for states, words in [([f"s{n}" for n in range(rows)], list("gfedcba")[:columns]), (None, None)]:
            frame = pd.DataFrame(weights(rows, columns), states, words).iloc[::-1]
            expected = {(str(state), str(word)): weight for (state, word), weight in frame.stack().items()}
            assert read("emit", saved(frame)) == expected


@pytest.mark.parametrize("states", [["Hot", "Cold"], ["a", "b", "c"], ["1", "2"], ["2", "0", "1"]])
@pytest.mark.parametrize("corner", [None, "from"])
def test_a_square_matrix_of_counts_or_of_fractions(saved, states, corner):
    for values in (weights(len(states), len(states)), np.arange(len(states) ** 2).reshape(len(states), -1) + 5):
        frame = pd.DataFrame(values, pd.Index(states, name=corner), states[::-1])
        assert read("step", saved(frame)) == frame.stack().to_dict() == read("step", frame)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("titles", [None, ["from", "to", "weight"], ["a", "b", "P(b)"]])
def test_entries_with_any_header_and_index(saved, titles, index):
    frame = pd.DataFrame([(*key, weight) for key, weight in WEATHER.items()], [7, 2, 9, 4], titles)
    assert read("step", saved(frame, index=index)) == WEATHER == read("step", frame)


def test_series_and_frames_with_several_levels(saved):
    assert read("word", saved(pd.Series(WORDS))) == WORDS == read("word", pd.Series(WORDS).to_frame())
    assert read("word", saved(pd.Series(WORDS).rename_axis("word"))) == WORDS
    assert read("word", saved(pd.DataFrame(WORDS.items()))) == WORDS
    assert read("word", saved(pd.DataFrame(WORDS.items()), index=False)) == WORDS
    assert read("word", saved(pd.DataFrame([WORDS]))) == WORDS
    assert read("step", saved(pd.Series(WEATHER))) == WEATHER
    assert read("step", saved(pd.Series(WEATHER).rename_axis(["from", "to"]))) == WEATHER
    frame = pd.DataFrame(weights(4, 2), pd.MultiIndex.from_tuples(WEATHER), ["x", "y"])
    assert read("second", saved(frame)) == frame.stack().to_dict() == read("second", frame)


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (2, 5)])
def test_weights_alone_under_the_default_header(saved, shape):
    assert read("emit", saved(pd.DataFrame(weights(*shape)), index=False)) == weights(*shape).tolist()


def test_cells_with_line_breaks_and_separators(saved):
    words = {"two\nlines": 0.5, "a\n\nb": 0.25, 'say "x",\n;y': 2.0, "a\tb": 0.125, "a,b;c": 3.0, '"': 4.0}
    assert read("word", saved(pd.Series(words, name="weight"))) == words
    frame = pd.DataFrame([words], ["s"])
    assert read("emit", saved(frame)) == frame.stack().to_dict()


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("step", '"Hot","Cold" / "Hot",0.7,0.3 / "Cold",0.4,0.6', WEATHER),
        ("step", "Weather,, / ,, / ,Hot,Cold / Hot,70%,30% / Cold,2/5,60 %", WEATHER),
        ("word", '"word","p" / "1","a",0.25 / "2","b",0.75', WORDS),
        ("word", ",Unnamed: 0,word,p / 0,0,a,0.25 / 1,1,b,0.75", WORDS),
        ("word", "0,1 / 0,0.25 / 1,0.75", {"0": 0.25, "1": 0.75}),
        ("word", "a,0 / b,1", {"a": 0, "b": 1}),
        ("word", '"\t0.5 / a\t1 / b"\t2', {'"': 0.5, "a": 1, 'b"': 2}),
        ("word", ",p / a,0.5", {"a": 0.5}),
        ("emit", '"\tx\t1 / s\t"\t2 / "a\tb"\t3', {('"', "x"): 1, ("s", '"'): 2, ('"a', 'b"'): 3}),
        ("word", "word,weight / 0,1 / 0.5,2", {"0": 1, "0.5": 2}),
        ("word", "weight / 0.25 / 0.75", [0.25, 0.75]),
        ("coin", "0,1 / True,1 / False,3", {True: 1, False: 3}),
        ("step", "# a b / 7.0e-01 3.0e-01 / 4.0e-01 6.0e-01", [[0.7, 0.3], [0.4, 0.6]]),
        ("step", "# weather / 0.7,0.3 / 0.4,0.6", [[0.7, 0.3], [0.4, 0.6]]),
        ("step", "0,1,0.5 / 1,0,0.25", {("0", "1"): 0.5, ("1", "0"): 0.25}),
        ("letter", "state,T,A / x,1,2", {("x", "T"): 1, ("x", "A"): 2}),
        ("score", "s,a,0.5", {("s", "a", ()): 0.5}),
        ("score", "s,a,(),0.5", {("s", "a", ()): 0.5}),
        ("score", ",a,b / s,0.5,2", {("s", "a", ()): 0.5, ("s", "b", ()): 2}),
        ("pair", "s,a,0.5", {("s", "a"): 0.5}),
        ("pair", "(s, a),0.5", {("s", "a"): 0.5}),
    ],
)
def test_a_file_with_one_reading(text, name, content, expected):
    assert text(name, content) == expected


@pytest.mark.parametrize(
    ("name", "content", "warning", "expected"),
    [
        ("word", "0,1 / a,5 / b,3", "read as pandas' default header", {"a": 5, "b": 3}),
        ("word", "0,1 / 1,0.5", "read as an entry", {"0": 1, "1": 0.5}),
        ("word", "a,1 / b,2 / Total,3", ":3: .*Is it a total", {"a": 1, "b": 2, "Total": 3}),
        ("word", "token,0 / a,0.5", "read as an entry", {"token": 0, "a": 0.5}),
        ("word", "n,word,p / 1,a,0.25 / 2,b,0.75", "read as row numbers", WORDS),
        ("word", "a,b / 0.25,0.75", "read as a matrix", WORDS),
        ("word", "0 / 0.25 / 0.75", "read as a header", [0.25, 0.75]),
        ("emit", "state,x,y / s,0.7,0.3", "read as a matrix", {("s", "x"): 0.7, ("s", "y"): 0.3}),
        ("emit", "state,dose,p / a,0.5,0.1", "`0.5` is read as a name", {("a", "0.5"): 0.1}),
        ("emit", ",height,weight / s,0.7,0.3", "`0.7` is read as a name", {("s", "0.7"): 0.3}),
        ("emit", ",word,p / 0,a,0.5 / 1,b,2", "read as values", {("0", "a"): 0.5, ("1", "b"): 2}),
        ("emit", "a,4,9,2 / s,1,2,3", "read as labels", {("s", "4"): 1, ("s", "9"): 2, ("s", "2"): 3}),
        ("emit", "state,x,y / s,7,3", "read as an entry on each row", {("s", "7"): 3}),
        ("emit", "state,20,21 / 10,4,6", "read as an entry on each row", {("state", "20"): 21, ("10", "4"): 6}),
        ("emit", ",0.3 / 0.4,0.6", "a missing weight", {("0.4", "0.3"): 0.6}),
        ("emit", ",x,y / s,,0.3", ":2: an empty cell is read as weight 0", {("s", "x"): 0, ("s", "y"): 0.3}),
        ("emit", "0.5,0.25,0.25 / 0.1,0.1,0.8", "weights alone", [[0.5, 0.25, 0.25], [0.1, 0.1, 0.8]]),
        ("step", "1,0,0 / 0,1,0 / 0,0,1", "not as a matrix", {("1", "0"): 0, ("0", "1"): 0, ("0", "0"): 1}),
        ("word", '"a,1 / b",2', "goes on to line 2", {"a,1\nb": 2}),
    ],
)
def test_a_file_with_two_readings_says_which_was_taken(text, name, content, warning, expected):
    with pytest.warns(DataWarning, match=warning):
        assert text(name, content) == expected


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("emit", ",a,b,c / 0,1,2,3 / 1,4,5,6", ":1: .*two ways.*decimal point.*ends in `weight`"),
        ("step", "0,0.7,0.3 / 1,0.4,0.6", ":1: .*two ways.*row numbers"),
        ("step", "A,B,C / 0.1,0.2,0.7 / 0.3,0.3,0.4", ":2: the rows seem to have no labels"),
        ("step", "Hot,Cold / 0.7,0.3 / 0.4,0.6", ":2: the rows seem to have no labels"),
        ("step", ",Hot,Cold / Hot,0.7,0.3 / Cold,x,0.6", ":3: the weight `x` is not a number"),
        ("step", ",Hot,Cold / Hot,n/a,0.3 / Cold,0.4,0.6", ":2: the weight `n/a` is not a number"),
        ("emit", ",x,y / Hot,#DIV/0!,0.3 / Cold,0.4,0.6", ":2: the weight `#DIV/0!` is not a number"),
        ("step", ",Hot,Cold / Hot,0.7,0.3 / Cold,-0.4,0.6", ":3: .*negative"),
        ("step", ",Hot,Cold / Hot,0.7,0.3 / Hot,0.4,0.6", ":3: a duplicate row"),
        ("step", ",Hot,Hot / Hot,0.7,0.3", ":1: .*`Hot` is also the label of column 2"),
        ("step", ",Hot,Cold / Hot,0.7,0.3 / Cold,0.4,0.5,0.1", ":3: this row has 3 weights"),
        ("step", ",a,b,Total / a,1,2,3 / b,3,4,7", ":1: the last column, `Total`, is the sum"),
        ("step", ",a,b,p / 0,1,1,0.5 / 1,1,1,0.25", ":3: a duplicate row"),
        ("step", "a,b,c,weight / x,1,2,0.5", ":1: .* has 3 cells"),
        ("letter", ",A,U / x,0.5,0.5", "`U` is not a value of Base"),
        ("step", "0.5,0.5 / n/a,0.5", ":2: the weight `n/a` is not a number"),
        ("step", "0.5,0.5 / 0.5,-0.5", ":2: .*negative"),
    ],
)
def test_a_file_with_no_sure_reading_is_refused(text, name, content, complaint):
    with pytest.raises(DataError, match=complaint):
        text(name, content)


def test_a_frame_of_integers_is_not_taken_for_a_matrix_in_silence():
    edges = pd.DataFrame({"i": [0, 1], "j": [1, 0], "p": [0.5, 0.25]})
    assert read("emit", edges.rename(columns={"p": "weight"})) == {(0, 1): 0.5, (1, 0): 0.25}
    assert read("letter", edges) == {(0, "C"): 0.5, (1, "A"): 0.25}
    assert read("letter", edges.set_axis(list("ACG"), axis=1))[1, "G"] == 0.25
    assert read("emit", edges.astype(float))[1, "p"] == 0.25
    assert read("emit", pd.DataFrame([[1, 2, 3]])) == {(0, 0): 1, (0, 1): 2, (0, 2): 3}
    with pytest.warns(DataWarning, match="read as an entry on each row"):
        assert read("emit", edges) == {(0, 1): 0.5, (1, 0): 0.25}
    with pytest.warns(DataWarning, match="read as a matrix"):
        assert read("emit", pd.DataFrame({"x": [1], "y": [2], "z": [3]})) == {(0, "x"): 1, (0, "y"): 2, (0, "z"): 3}


def test_a_frame_with_a_gap_or_of_the_wrong_form_is_refused():
    with pytest.raises(DataError, match="NaN"):
        read("emit", pd.DataFrame([[0.5, math.nan]], ["s"], ["a", "b"]))
    with pytest.raises(DataError, match="is a matrix with the result in its columns"):
        read("second", pd.DataFrame(np.eye(2)))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_sheet_of_a_workbook_is_never_guessed(tmp_path):
    path = workbook(tmp_path / "t.xlsx", word=[[], [None, "a", 1.234]], other=[[True, 2]])
    assert read("word", path) == {"a": 1.234}
    assert read("coin", f"{path}#other") == {True: 2}
    with pytest.raises(DataError, match=r"has the sheets `word`, `other`: choose one, as in .*t.xlsx#word"):
        read("coin", path)
    with pytest.raises(DataError, match="did you mean `other`"):
        read("coin", f"{path}#othr")


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        (["b", "=1/2"], "B2 is a formula"),
        (["#REF!", 1], "A2 has the error #REF!"),
        ([datetime.date(2020, 9, 2), 1], "A2 is a date"),
    ],
)
def test_a_cell_with_no_value_is_named(tmp_path, row, complaint):
    with pytest.raises(DataError, match=f"t.xlsx:2: the cell {complaint}"):
        read("word", workbook(tmp_path / "t.xlsx", only=[["a", 1], row]))


def test_a_workbook_that_cannot_be_read_is_explained(tmp_path, monkeypatch):
    path = workbook(tmp_path / "t.xlsx", only=[["a", 1]])
    with pytest.raises(DataError, match="an OpenDocument spreadsheet"):
        read("word", write(tmp_path / "t.ods", path.read_bytes()))
    with pytest.raises(DataError, match="not a whole"):
        read("word", write(tmp_path / "cut.xlsx", path.read_bytes()[:-30]))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(PerplError, match=r"perplc\[xlsx\]"):
        read("word", path)


def test_the_command_line_prints_a_warning_in_its_own_form(tmp_path):
    path = write(tmp_path / "t.csv", "0,1\na,5\n")
    done = command("run", "-", f"--param=word={path}", "--json", stdin=b"extern data Word; extern word : Word; word")
    assert done.totals == [5] and done.err.startswith(f"{path}:1:1: warning: `0 1` is read as")
