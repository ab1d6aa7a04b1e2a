"""Corpora that go together, FASTQ, Ints, logarithms, and tables that come with each record."""

import gzip
import json
import math

import numpy as np
import pytest

from api_programs import BAG, command, write

SAME = "data L = A | B; extern v : List L; extern w : List L; observe v == w in ()"
CRF = """
extern data Tag
extern step : Tag -> Tag
extern start : Tag
extern n : Int
extern emit : Fin n -> Tag -> ()
define label i tag = let () = emit i tag in if i + 1 == n then () else label (i + 1) (step tag)
label 0 start
"""
START, STEP = np.array([0.6, 0.4]), np.array([[0.7, 0.3], [0.2, 0.8]])
TABLES = [np.random.default_rng(length).random((length, 2)) for length in (3, 1, 2)]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sources = {"same.ppl": SAME, "bag.ppl": BAG, "crf.ppl": CRF, "emit.tsv": "A\t2\nC\t3\nG\t5\n"}
    for name, content in sources.items():
        write(tmp_path / name, content)
    return lambda name, content: write(tmp_path / name, content).name


def run(*arguments, stdin=b""):
    return command("run", *arguments, "--json", "--backend=numpy", stdin=stdin)


def bag(*arguments, stdin=b""):
    return run("bag.ppl", "--param=emit=emit.tsv", *arguments, stdin=stdin)


def crf(*arguments, stdin=b""):
    return run("crf.ppl", f"--param=start={START.tolist()}", f"--param=step={STEP.tolist()}", *arguments, stdin=stdin)


def partition(emit):
    forward = START * emit[0]
    for row in emit[1:]:
        forward = forward @ STEP * row
    return pytest.approx(forward.sum())


def test_a_line_that_is_blank_in_some_corpora_is_that_records_error(files):
    left, right = files("l.txt", "\nA\n\nA B\n\nB B\nA A\n\n\n"), files("r.txt", "\nA\nB\nA B\n\nB A\n\n")
    done = run("same.ppl", f"--corpus=v={left}", f"--corpus=w={right}")
    assert (done.status, [total if isinstance(total, int | float) else total[:27] for total in done.totals]) == (
        1,
        [1, "l.txt:3: this line is blank", 1, 0, "r.txt:7: this line is blank"],
    )


def test_fasta_goes_with_lines_record_by_record(files):
    done = run("same.ppl", "--corpus=v=-", "--corpus=w=" + files("w.fa", ">x\nA\nB\n\n>y\nB\n"), stdin=b"A B\nA\n")
    assert (done.totals, [line["id"] for line in done.objects]) == ([1, 0], ["x", "y"])


READS = "@one first\nACg\n+\n@+I\n@empty\n\n+\n\n@two\nAA\nC\n+two\n+I\n@\n@bad\nANC\n+\nIII\n"


@pytest.mark.parametrize("name", ["r.fastq", "r.fq.gz", "reads"])
def test_fastq(files, name):
    done = bag(f"--corpus=w={files(name, gzip.compress(READS.encode()) if name.endswith('gz') else READS)}")
    assert [line["id"] for line in done.objects] == ["one", "empty", "two", "bad"]
    assert done.totals[:3] == [30, 1, 12] and f"{name}:15: letter 2: `N`" in done.totals[3]


@pytest.mark.parametrize(
    ("damaged", "complaint"),
    [("@b\nAC\n+\nI\n", "not as many qualities"), ("@b\nAC\n", "no `+` line"), ("b\nA\n+\nI\n", "starts with a line")],
)
def test_the_records_before_a_damaged_one_in_fastq_are_answered(files, damaged, complaint):
    done = bag("--corpus=w=" + files("r.fq", "@a\nA\n+\nI\n" + damaged))
    assert (done.status, done.totals) == (1, [2]) and done.err.startswith("r.fq:5:") and complaint in done.err


def test_ambiguous_codes():
    codes = ["--ambiguous=N=ACG", "--ambiguous=R=AG"]
    assert bag(*codes, "--corpus=w=-", stdin=b">x\nANr\n>y\nAC\n>z\nR\n").totals == pytest.approx([140, 6, 7])
    assert bag(*codes, "--input=w=N A").totals == bag(*codes, "--chars", "--input=w=NA").totals == pytest.approx([20])
    assert "must stand for symbols" in bag("--ambiguous=N=ACGT", "--input=w=A").err


@pytest.mark.parametrize("table", ["A,-800\nC,-1.5\nG,-inf\n", ",A,C,G\n0,-800,-1.5,-inf\n"])
def test_a_table_of_logarithms(files, table):
    given = ["bag.ppl", f"--param=emit={files('logs.csv', table)}", "--corpus=w=-"]
    first, second = run(*given, "--log=emit", stdin=b"A A C\nG\n").objects
    assert (first["weights"][0]["log_weight"], second["weights"]) == (pytest.approx(-1601.5), [])
    assert "--log" in run(*given).err
    assert run(*given, "--log=emti").status == 2


def test_an_int_and_a_table_with_a_fin_axis(files):
    np.save("emit.npy", TABLES[0])
    rows = "".join(f"{i},{tag},{weight}\n" for (i, tag), weight in np.ndenumerate(TABLES[0]))
    matrix = ",1,0\n" + "".join(f"{i},{TABLES[0][i, 1]},{TABLES[0][i, 0]}\n" for i in (2, 0, 1))
    for table in ("emit.npy", files("rows.csv", "i,tag,weight\n" + rows), files("matrix.csv", matrix)):
        assert crf(f"--param=emit={table}").totals == [partition(TABLES[0])]
        assert crf(f"--param=emit={table}", "--input=n=2").totals == [partition(TABLES[0][:2])]
    done = crf("--param=emit=emit.npy", "--corpus=n=-", stdin=b"1\n4\nx\n3\n")
    assert done.totals[::3] == [partition(TABLES[0][:1]), partition(TABLES[0])]
    assert "<stdin>:2: " in done.totals[1] and "shorter than its extent" in done.totals[1]
    assert "<stdin>:3: " in done.totals[2]


@pytest.mark.parametrize("is_log", [False, True])
def test_tables_come_with_each_record(files, is_log):
    expected, flags = list(map(partition, TABLES)), ["--log=emit"] * is_log
    given = [np.log(table) if is_log else table for table in TABLES]
    lines = "".join(json.dumps({"n": len(table), "emit": [*table.tolist(), [None, "inf"]]}) + "\n" for table in given)
    assert crf(f"--corpus=emit={files('r.jsonl', lines)}", "--corpus=n=r.jsonl", *flags).totals == expected
    bare = "".join(f"{table.tolist()}\n" for table in given)
    assert crf("--corpus=emit=-", *flags, stdin=bare.encode()).totals == expected
    padded = np.full((3, 4, 2), math.nan, np.float32)
    for row, table in zip(padded, given):
        row[: len(table)] = table
    np.save("emit.npy", padded)
    np.save("n.npy", [3, 1, 2])
    for lengths in ("n.npy", files("n.txt", "3\n1\n2\n")):
        assert crf("--corpus=emit=emit.npy", f"--corpus=n={lengths}", *flags).totals == expected


def test_a_bad_table_fails_only_its_own_record():
    lines = b'[1]\n[[1, 1]]\n[[1, null]]\n[[1, -1]]\n[[1], [1, 2]]\n[[1e-400, 0]]\n[[1, 1, 1]]\n{"w": 1}\n[[2, 2]]\n'
    done = crf("--corpus=emit=-", stdin=lines)
    assert (done.status, done.totals[1], done.totals[8]) == (1, pytest.approx(1), pytest.approx(2))
    complaints = {0: "axes", 2: "NaN", 3: "negative", 4: "rectangular", 5: "range", 6: "shape", 7: 'no key "emit"'}
    for row, complaint in complaints.items():
        assert done.totals[row].startswith(f"<stdin>:{row + 1}: ") and complaint in done.totals[row]
    assert "rectangular" in crf("--corpus=emit=-", stdin=b'["a"]\n').totals[0]


def test_a_kernel_keeps_the_inputs_that_it_was_built_with(files):
    source = files("k.ppl", "extern data Word; extern w : List Word; extern t : Word; observe [t] == w in ()")
    built = command("build", source, "--param=t=emit.tsv", "--input=w=x", "--unknown=C", "-o", "k.kernel")
    assert built.status == 0
    assert (run("k.kernel").totals, run("k.kernel", "--input=w=G").totals) == ([3], [5])
    assert "give it with --param" in command("build", source, "--input=t=A").err


def test_the_gradient_of_a_records_table_names_its_entries():
    given = ["--param=start=[0.6,0.4]", f"--param=step={STEP.tolist()}", "--corpus=emit=-", "--backend=numpy"]
    (line,) = command("counts", "crf.ppl", *given, "--grad", "--json", stdin=b"[[1, 1]]\n").objects
    found = {each["entry"]: each["derivative"] for each in line["grad"] if each["parameter"] == "emit"}
    assert found == pytest.approx({"(0, 0, ())": 0.6, "(0, 1, ())": 0.4})
