"""A slip on the command line loses no file, and a number that a double cannot hold misleads nobody."""

from pathlib import Path

import pytest

from api_programs import BAG, COIN, command, write

NETWORK = "network n {}\nvariable A { type discrete [2] { y, n }; }\nprobability (A) { table 0.3, 0.7; }\n"
FILES = {
    "coin.ppl": COIN,
    "bag.ppl": BAG,
    "net.bif": NETWORK,
    "two.ppl": "extern p : Bool; extern q : Bool; p == q",
    "emit.tsv": "A\t2\nC\t3\n",
    "words.json": '["A", "C"]\n',
    "values.csv": "True\n",
    "unknown.txt": "X\n",
    "empty.txt": "",
}
FIT_BAG = "fit bag.ppl --param emit=emit.tsv --backend numpy -n 1"
FIT_TWO = "fit two.ppl --param p=[1,2] --param q=[3,4] -n 1"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        write(tmp_path / name, content)


@pytest.mark.parametrize(
    "arguments",
    [
        "coin.ppl -o coin.ppl",
        "-z coin.ppl -o ./coin.ppl",
        "bag.ppl --param emit=emit.tsv --input w=A -o emit.tsv",
        "emit fgg coin.ppl -o coin.ppl",
        "draw rules coin.ppl --format dot -o coin.ppl",
        "build net.bif -o net.bif",
        f"{FIT_BAG} --corpus w=words.json -o words.json",
        f"{FIT_TWO} --values values.csv -o p=values.csv",
    ],
)
def test_the_output_does_not_replace_what_is_read(arguments):
    done = command(*arguments.split())
    assert done.status == 2 and "would overwrite" in done.err
    assert {name: Path(name).read_text() for name in FILES} == FILES


def test_a_file_may_be_replaced_by_its_new_version():
    for arguments in (
        "build coin.ppl -o coin.kernel",
        "build coin.kernel -o coin.kernel",
        "coin.ppl -o coin.json",
        "-s coin.json -o coin.json",
        f"{FIT_BAG} --corpus w=words.json -o emit.tsv",
    ):
        assert command(*arguments.split()).status == 0, arguments


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (f"{FIT_TWO} --value True -o p=x.tsv -o q=./x.tsv", 2, "written twice"),
        (f"{FIT_TWO} --value True -o p=x.json --checkpoint x.json", 2, "by --checkpoint"),
        (f"{FIT_TWO} --value True -o p=", 2, "as in -o p=p.tsv"),
        (f"{FIT_TWO} --value True -o p=.", 2, "needs a file's name"),
        (f"{FIT_TWO} --values empty.txt", 1, "empty.txt is empty"),
        (f"{FIT_BAG} --corpus w=unknown.txt", 1, "no line of the corpus could be read"),
        (f"{FIT_BAG} --corpus w=- --values -", 2, "only one file can be standard input"),
        (f"{FIT_BAG} --corpus w=", 2, "needs a file's name"),
        ("emit fgg coin.ppl --output=", 2, "it is empty"),
        ("--json run coin.ppl", 2, "as in `perplc run --json ...`"),
        ("draw derivation coin.ppl --value Ture", 1, "in --value: "),
    ],
)
def test_the_message_names_the_slip(arguments, status, complaint):
    done = command(*arguments.split())
    assert (done.status, done.out) == (status, "") and complaint in done.err


def test_an_output_may_have_the_name_of_a_command():
    assert command("-zo", "best", "coin.ppl").status == 0 and Path("best").read_text() == "[0.5, 0.25]\n"


def test_learn_takes_spaces_after_its_commas():
    assert command(*FIT_TWO.split(), "--value", "True", "--learn", "p, q").status == 0


@pytest.mark.parametrize("flag", ["-z", "-p"])
@pytest.mark.parametrize(
    ("source", "printed", "warning"),
    [
        ("factor 1e-400 in ()", "0.0", "printed as 0.0 is 1e-400"),
        ("factor 1e400 in ()", "Infinity", "printed as Infinity is 1e+400"),
        ("define loop = amb loop (); loop", "Infinity", "the weights of `loop` have no finite sum"),
        ("factor 1e-300 in ()", "1.0e-300", ""),
    ],
)
def test_the_papers_formats_tell_rounding_from_divergence(flag, source, printed, warning):
    done = command(flag, "-", stdin=source.encode())
    assert (done.status, done.out) == (0, f"[{printed}]\n" if flag == "-z" else f"()\t{printed}\n")
    assert warning in done.err and done.err.count("warning:") == bool(warning)


@pytest.mark.parametrize("table", ["[1,0]", '{"False":1,"True":0}'])
def test_a_derivative_that_overflows_is_warned_of(table):
    source = b"extern p : Bool; amb (factor 1e400 in observe p in ()) ()"
    done = command("counts", "-", "--param", f"p={table}", "--grad", "--json", stdin=source)
    assert done.objects[0]["grad"][0]["derivative"] == "inf" and "is finite" in done.err


def test_a_misspelt_global_is_reported_once_for_a_whole_corpus():
    write(Path("corpus.txt"), "A C\nC\nA\n")
    asked = "counts bag.ppl --param emit=emit.tsv --backend numpy --corpus w=corpus.txt --json --marginals"
    done = command(*asked.split(), "al")
    assert (done.status, done.out, done.err.count("did you mean `all`?")) == (1, "", 1)
    assert [len(line["marginals"]) for line in command(*asked.split(), "all").objects] == [3, 2, 2]
