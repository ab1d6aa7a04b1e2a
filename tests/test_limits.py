"""Programs and files of absurd size, each given to the command line under a 4 GB cap on address space.

The time allowed is the processor's, so a busy machine does not matter.
"""

import ctypes
import gzip
import io
import json
import random
import re
import resource
import struct
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import perplc
from perplc import LimitError
from perplc_runtime.support import limits, machine, text

ADDRESS_SPACE = 4 << 30
SECONDS = 30
EPDA = Path(__file__).parent / "language" / "programs" / "epda.ppl"


@pytest.fixture
def run(tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))

    def run(content, *flags, name="program.ppl", allowed=SECONDS):
        nonlocal seconds
        seconds = allowed
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        command = [sys.executable, "-m", "perplc", "run", name, "--json", *flags]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, preexec_fn=cap)
        assert done.returncode in (0, 1) and not re.search("Traceback|internal error|out of memory", done.stderr), (
            done.stderr[-2000:]
        )
        assert len(done.stderr) < 5000
        return done

    seconds = SECONDS
    return run


def weights(done):
    assert done.returncode == 0, done.stderr
    return {row["value"]: row["weight"] for row in json.loads(done.stdout)["weights"]}


def refusal(done):
    assert done.returncode == 1
    return done.stderr + done.stdout


DOUBLINGS = {
    "by let": "let x0 = True in " + "".join(f"let x{k + 1} = (x{k}, x{k}) in " for k in range(30)) + "x30",
    "by a function": "define d x = (x, x); " + "d (" * 30 + "True" + ")" * 30,
    "by definitions": "define f0 = True;" + "".join(f"define f{k + 1} = (f{k}, f{k});" for k in range(30)) + "f30",
    "by aliases": "type T0 = Bool;" + "".join(f"type T{k + 1} = (T{k}, T{k});" for k in range(30)) + "fail : T30",
    "by datatypes": "data T0 = A | B; define f0 = amb A B;"
    + "".join(f"data T{k + 1} = C{k} T{k} T{k}; define f{k + 1} = C{k} f{k} f{k};" for k in range(30))
    + "f30",
    "by a parameter": "data P a = P a a; define d x = P x x; " + "d (" * 30 + "True" + ")" * 30,
}


@pytest.mark.parametrize("how", DOUBLINGS)
def test_a_type_that_doubles_30_times_is_refused(run, how):
    assert "--limit" in refusal(run(DOUBLINGS[how]))


def test_a_result_of_70_booleans_is_refused(run):
    assert "result_size" in refusal(run(f"define flip = amb True False; ({', '.join(['flip'] * 70)})"))


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_a_chart_too_large_for_memory_is_refused_with_its_size(run, tmp_path, backend):
    moves = ["Pop", "Scan a", "Push S S", "PushAbove S S", "PushBelow S S"]
    (tmp_path / "move.tsv").write_text("".join(f"S\t{move}\t0.1\n" for move in moves))
    flags = ["--param", "move=move.tsv", "--param", "start=S", "--input", "w=" + "a " * 4000, "--backend", backend]
    # On an empty cache the native back end first builds its library.
    message = refusal(run(EPDA.read_text(), *flags, allowed=4 * SECONDS))
    assert re.search(r"needs (at least |about )?[\d.]+ [GTP]iB", message) and "memory" in message


@pytest.mark.parametrize(
    ("content", "name", "answer"),
    [
        pytest.param("(" * 100_000 + "True" + ")" * 100_000, "program.ppl", {"True": 1}, id="parentheses"),
        pytest.param("(" * 100_000, "program.ppl", None, id="unclosed parentheses"),
        pytest.param("not (" * 100_000 + "True" + ")" * 100_000, "program.ppl", {"True": 1}, id="calls"),
        pytest.param("fail : " + "(" * 100_000 + "Bool" + ",())" * 100_000, "program.ppl", {}, id="types"),
        pytest.param("{-" * 100_000 + "-}" * 100_000 + "True", "program.ppl", {"True": 1}, id="comments"),
        pytest.param(f"even {'1234567890' * 3}", "program.ppl", {"True": 1}, id="a numeral of 30 digits"),
        pytest.param(random.Random(0).randbytes(1 << 20), "program.ppl", None, id="a binary file"),
        pytest.param('{"grammar": ' + "[" * 100_000 + "]" * 100_000 + "}", "program.json", None, id="JSON"),
    ],
)
def test_absurd_input_is_answered_or_refused(run, content, name, answer):
    done = run(content, name=name)
    assert weights(done) == answer if done.returncode == 0 else "error" in done.stderr


def test_a_file_larger_than_memory_is_refused_unread(run, tmp_path):
    with open(tmp_path / "huge.tsv", "wb") as file:
        file.truncate(2 * ADDRESS_SPACE)
    assert "reading huge.tsv needs at least 8 GiB" in refusal(run("extern p : Bool; p", "--param", "p=huge.tsv"))


def test_an_endless_binary_corpus_is_refused(run):
    flags = "--corpus", "n=/dev/zero", "--backend", "numpy"
    assert "not a text file" in refusal(run("extern n : Nat; even n", *flags))


@pytest.mark.parametrize("name", ["words.txt.gz", "-"])
def test_a_stream_is_refused_once_it_outgrows_memory(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(limits, "usable_memory", lambda: 4 << 20)
    monkeypatch.setenv("PERPLC_LIMIT_MEMORY", "4M")
    content = b"word\n" * (1 << 20)
    Path("words.txt.gz").write_bytes(gzip.compress(content))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    with pytest.raises(LimitError, match="needs at least"):
        text.decode_text(text.read_bytes(name), name)


@pytest.mark.parametrize(
    ("listing", "folder", "name"),
    [("0::/jobs/7\n", "", "memory.max"), ("5:cpu:/\n4:memory:/jobs/7\n0::/\n", "memory", "memory.limit_in_bytes")],
)
def test_a_batch_job_has_the_memory_of_its_control_groups(tmp_path, listing, folder, name):
    files = {"proc/self/cgroup": listing}
    files |= {
        f"sys/fs/cgroup/{folder}/{group}/{name}": size for group, size in [("jobs", "900\n"), ("jobs/7", "max\n")]
    }
    for path, content in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(content)
    assert machine.memory_quotas(str(tmp_path)) == [900]


@pytest.mark.parametrize(
    ("listing", "files", "cores"),
    [
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 64),
        ("0::/\n", {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/pods/7\n", {"pods/cpu.max": "10000 100000\n", "pods/7/cpu.max": "800000 100000\n"}, 1),
        ("3:cpu,cpuacct:/docker/7\n", {"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ("3:cpu,cpuacct:/\n", {"cpu,cpuacct/cpu.cfs_quota_us": "10\n", "cpu,cpuacct/cpu.cfs_period_us": "5\n"}, 2),
        ("3:cpu:/\n", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        ("nonsense\n", {}, 64),
    ],
)
def test_a_container_has_the_cores_of_its_quota(tmp_path, monkeypatch, listing, files, cores):
    files = {"proc/self/cgroup": listing} | {f"sys/fs/cgroup/{path}": content for path, content in files.items()}
    for path, content in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(content)
    quotas = machine.cpu_quotas(str(tmp_path))
    monkeypatch.setattr(machine, "cpu_quotas", lambda: quotas)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert machine.cpu_count() == cores


def test_on_windows_the_memory_limit_is_the_machines(monkeypatch):
    def report(status):
        assert struct.unpack_from("<I", status) == (64,)
        struct.pack_into("<7Q", status, 8, 10 << 30, 1 << 30, 20 << 30, 2 << 30, 1 << 47, 1 << 46, 0)
        return 1

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=report))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    monkeypatch.setattr(machine, "sys", SimpleNamespace(platform="win32"))
    assert machine.usable_memory.__wrapped__() == 8 << 30


@pytest.mark.parametrize("count", [40, 63, 70])
@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_more_axes_than_an_array_can_have_are_answered_or_refused(count, backend):
    state, only = f"({', '.join(['A'] * count)})", ("a",) * count
    header = f"extern data A; extern a : A; extern s : {state}; extern p : {state} -> {state}; extern n : Nat;"
    programs = {
        "define go x k = case k of Zero -> () | Succ j -> go (p x) j; go s n": 0.125,
        "case n of Zero -> fail | Succ _ -> s": 1,
        f"({', '.join(['a'] * count)})": 1,
    }
    for main, weight in programs.items():
        try:
            model = perplc.compile(header + main, backend).bind(a={"a": 1}, s={only: 1}, p={(only, only): 0.5})
            assert model(n=3).weight() == weight
        except LimitError as error:
            assert "an array can have at most 64" in str(error)


def test_a_variable_with_70_parents_is_refused(run):
    names = [f"v{k}" for k in range(70)]
    bif = "".join(f"variable {v} {{ type discrete [1] {{ s }}; }} probability ({v}) {{ table 1; }}" for v in names)
    bif += f"variable c {{ type discrete [1] {{ s }}; }} probability (c | {', '.join(names)}) {{ table 1; }}"
    assert "71 axes" in refusal(run(bif, name="wide.bif"))


FLIP = "define flip b = amb (factor 0.999 in b) (factor 0.001 in not b);\n"
AFTER_4000_FLIPS = pytest.approx({"True": (1 + 0.998**4000) / 2, "False": (1 - 0.998**4000) / 2}, rel=1e-10)


def test_4000_chained_lets_are_answered(run):
    lets = "".join(f"let x{k + 1} = flip x{k} in\n" for k in range(4000))
    assert weights(run(f"{FLIP}let x0 = True in\n{lets}x4000")) == AFTER_4000_FLIPS


def test_4000_definitions_are_answered(run):
    defines = "".join(f"define f{k + 1} = flip f{k};\n" for k in range(4000))
    assert weights(run(f"{FLIP}define f0 = True;\n{defines}f4000")) == AFTER_4000_FLIPS


def test_a_list_of_50000_nested_constructors_is_answered(run):
    elements = random.Random(0).choices([True, False], k=50_000)
    items = "".join(f"(Cons {element} " for element in elements) + "Nil" + ")" * len(elements)
    parity = "define parity xs = case xs of Nil -> False | Cons x rest -> x != parity rest;\n"
    assert weights(run(f"{parity}parity {items}")) == {str(sum(elements) % 2 == 1): 1}
