import json
import math
import os
import select
import signal
import subprocess
import sys

import pytest

import perplc
from api_programs import BAG, CFG, COIN, RULES_TSV, command, write
from perplc.cli.emit import STAGES
from perplc.cli.main import COMMANDS

PERPLC = [sys.executable, "-m", "perplc"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in {"coin.ppl": COIN, "cfg.ppl": CFG, "bag.ppl": BAG, "rule.tsv": RULES_TSV}.items():
        write(tmp_path / name, content)
    write(tmp_path / "emit.tsv", "A\t2\nC\t3\ncafé\t5\n<unk>\t7\n")


def bag(*arguments, stdin=b""):
    return command("run", "bag.ppl", "--param", "emit=emit.tsv", "--json", "--backend=numpy", *arguments, stdin=stdin)


def test_run_prints_a_table_or_json():
    assert command("run", "coin.ppl").out.splitlines() == [
        "value  weight  log weight",
        "False  0.5     -0.69314718056",
        "True   0.25    -1.38629436112",
    ]
    assert command("run", "-", "--json", stdin=b"amb (factor Infinity in True) (factor 0 in False)").objects == [
        {"weights": [{"value": "True", "weight": "inf", "log_weight": "inf"}]}
    ]
    assert command("run", "coin.ppl", "--normalize", "--json").totals == [pytest.approx(1)]


def test_build_prints_only_the_path_and_the_kernel_runs():
    for output in ([], ["-o", "cfg.kernel"]):
        done = command("build", "cfg.ppl", "--param", "rule=rule.tsv", *output)
        (path,) = done.out.splitlines()
        ran = command("run", path, "--param", "start=S", "--input", "w=a café", "--json")
        assert ran.objects[0]["weights"][0]["log_weight"] == pytest.approx(math.log(0.018))
    assert "n" in command("explain", path).out


@pytest.mark.parametrize("stage", STAGES)
def test_emit_prints_every_stage(stage):
    done = command("emit", stage, "bag.ppl")
    assert done.status == 0 and done.out.count("\n") > 3


@pytest.mark.parametrize("name", COMMANDS)
def test_every_help_has_an_example(name):
    done = command(name, "--help")
    assert done.status == 0 and f"perplc {name}" in done.out.split("examples:")[1]


def test_version_check_and_limits():
    assert command("--version").out == f"perplc {perplc.__version__}\n"
    assert command("check", "coin.ppl").out == "ok: the result has type Bool\n"
    assert "result_size" in command("limits").out


def test_an_error_in_a_program_is_located():
    done = command("check", "-", stdin=b"let x = True in\ny")
    assert (done.status, done.out) == (1, "")
    assert done.err.startswith("<stdin>:2:1: error: ") and "^" in done.err and "\x1b" not in done.err


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("run absent.ppl", "cannot read absent.ppl"),
        ("run cfg.ppl --param rule=rule.tsv --input w=a", "`start` : Symbol is not given; add --param start="),
        ("run bag.ppl --param emit=emit.tsv", "is not given; add --input w="),
        ("run bag.ppl --param emit=emit.tsv --input w=cafe", "did you mean `café`"),
        ("run bag.ppl --param emit=emit.tsv --input w=ACCA", "--chars"),
        ("run bag.ppl --param emit=emit.tsv --input w=emit.tsv", "--corpus w=emit.tsv"),
        ("run bag.ppl --param emit=emit.tsv --input w=A --unknown=U", "--unknown must be a word"),
        ("run bag.ppl --param emit=rule.tsv --input w=A", "rule.tsv:1:1: error: "),
        ("run bag.ppl --param Word=3", "give it with --type"),
        ("run bag.ppl --param emit=[1,2] --type Word=3", r"needs (3,)"),
        ("build coin.ppl -o absent/k", "cannot write absent/k"),
    ],
)
def test_a_fault_in_the_data_has_status_1(arguments, complaint):
    done = command(*arguments.split())
    assert (done.status, done.out) == (1, "") and complaint in done.err


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "rnu",
        "run",
        "emit nothing coin.ppl",
        "run coin.ppl --param x",
        "run coin.ppl --threads 0",
        "run coin.ppl --limit nothing=1",
        "run bag.ppl --param emit=A --param emit=C",
        "run - --corpus w=-",
        "build coin.ppl -o coin.ppl",
    ],
)
def test_a_fault_in_the_command_line_has_status_2(arguments):
    assert command(*arguments.split()).status == 2


def test_a_misspelt_start_symbol_is_warned_of():
    done = command("run", "cfg.ppl", "--param=rule=rule.tsv", "--param=start=s", "--input=w=a", "--backend=numpy")
    assert done.status == 0 and "no table mentions `s`" in done.err and "did you mean `S`" in done.err


def test_binary_and_deeply_nested_files_are_refused(tmp_path):
    write(tmp_path / "deep.json", "[" * 200_000)
    write(tmp_path / "binary.ppl", bytes(range(256)))
    for arguments in (["deep.json"], ["binary.ppl"], ["bag.ppl", "--param", "emit=deep.json"]):
        assert command("run", *arguments).status == 1


CORPORA = {
    "plain.txt": "A C\n\n  café \n[]\n",
    "wide.txt": "A\tC\r\ncafe\u0301\r\n[]".encode("utf-16"),
    "legacy.txt": "[A, C]\ncafé\n[]\n".encode("latin-1"),
    "lines.jsonl": '["A", "C"]\n"café"\n[]\n',
    "objects": '{"w": "A C", "id": 1}\n{"w": ["cafe\\u0301"]}\n{"w": ""}\n',
}


@pytest.mark.parametrize("name", CORPORA)
def test_corpora_as_people_save_them(tmp_path, name):
    content = write(tmp_path / name, CORPORA[name]).read_bytes()
    assert bag("--corpus", f"w={name}").totals == [6, 5, 1]
    if name != "lines.jsonl":
        assert bag("--corpus", "w=-", stdin=content).totals == [6, 5, 1]


def test_fasta_and_characters():
    done = bag("--corpus", "w=-", stdin=b">one first\nAC\nca\n; remark\n>empty\n>bad\nAXC\n")
    assert [line["id"] for line in done.objects] == ["one", "empty", "bad"]
    assert done.totals[:2] == [36, 1] and "<stdin>:6: letter 2: `X`" in done.totals[2]
    assert (
        bag("--chars", "--corpus", "w=-", stdin=b"AC A\n").totals == bag("--chars", "--input", "w=ACA").totals == [12]
    )


def test_an_unknown_word_fails_only_its_own_line():
    done = bag("--corpus", "w=-", stdin=b"A\n\nA cafe\nC\n")
    assert (done.status, done.totals[::2]) == (1, [2, 3])
    assert "<stdin>:3" in done.totals[1] and "did you mean `café`" in done.totals[1]
    assert bag("--corpus", "w=-", "--unknown", "<unk>", stdin=b"A cafe\n").totals == [14]


def test_corpora_go_together_line_by_line(tmp_path):
    write(tmp_path / "same.ppl", "extern x : Nat; extern y : Nat; if x == y then () else fail")
    write(tmp_path / "x.txt", "1\n2\n3\n")
    run = ["run", "same.ppl", "--json", "--backend=numpy", "--corpus", "x=x.txt"]
    assert command(*run, "--input", "y=2").totals == [0, 1, 0]
    done = command(*run, "--corpus", "y=-", stdin=b"1\n1\n")
    assert (done.status, done.totals) == (1, [1, 0]) and "differ in length" in done.err


def start(*arguments, **options):
    line = [*PERPLC, "run", "bag.ppl", "--param=emit=emit.tsv", "--json", "--backend=numpy", *arguments]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen(line, **pipes | options)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("ending", ["interrupt", "close"])
def test_a_pipe_is_answered_line_by_line_and_ends_quietly(ending):
    with start(
        "--corpus", "w=-", bufsize=0, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        process.stdin.write(b"A A\n")
        assert json.loads(process.stdout.readline())["weights"][0]["weight"] == 4
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            process.stdin.write(b"A\n")
        assert (process.wait(60), process.stderr.read()) == (130 if ending == "interrupt" else 141, b"")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("no_colour", ["", "1"])
def test_a_terminal_gets_progress_and_colour(monkeypatch, no_colour):
    from perplc.cli.main import main

    reader, writer = os.openpty()
    monkeypatch.setattr("perplc.support.progress.DELAY", 0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("NO_COLOR", no_colour)
    with open(writer, "w") as terminal, open(reader, "rb", buffering=0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        main(["run", "bag.ppl", "--param=emit=emit.tsv", "--corpus=w=rule.tsv", "--backend=numpy"])
        print("end", file=terminal, flush=True)
        shown = b""
        while b"end" not in shown:
            shown += screen.read(4096)
        monkeypatch.undo()
    assert b"3/3" in shown and (b"\x1b[1;31m" in shown) == (not no_colour)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_one_long_call_shows_a_running_clock(monkeypatch):
    """The call here lasts until the clock has been drawn twice."""
    from perplc.cli import run
    from perplc.cli.main import main

    def slow(*arguments, weigh=run._weigh):
        shown = b""
        while shown.count(b"running 00:") < 2:
            assert select.select([screen], [], [], 60)[0]
            shown += screen.read(4096)
        return weigh(*arguments)

    reader, writer = os.openpty()
    for name, value in {"support.progress.DELAY": 0, "support.progress.TICK": 0.02, "cli.run._weigh": slow}.items():
        monkeypatch.setattr(f"perplc.{name}", value)
    monkeypatch.setenv("TERM", "xterm")
    with open(writer, "w") as terminal, open(reader, "rb", buffering=0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        status = main(["run", "coin.ppl"])
        monkeypatch.undo()
    assert status == 0
