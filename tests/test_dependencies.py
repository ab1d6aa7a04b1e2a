"""What perplc assumes of numba and llvmlite, and what it says when a library lets it down. See docs/dependencies.md."""

import ctypes
import importlib.metadata
import os
import pickle
import re
import tomllib
from pathlib import Path

import pytest

import perplc
from api_programs import BAG, python, write
from perplc.api.kernel import model_of
from perplc.codegen import build, toolchain
from perplc.support import extras
from perplc_ir.source import InvalidIR
from perplc_runtime.native import code
from perplc_runtime.support import cache
from perplc_runtime.support.errors import NativeUnavailable

ROOT = Path(__file__).resolve().parents[1]
WAY_OUT = 'give backend="numpy"'


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PERPLC_CACHE", str(tmp_path / "cache"))


def compile_text(text):
    """Take a module of LLVM down the road that every object takes."""
    from perplc.codegen import modules, objects

    target = code.host_target()
    return toolchain.cached("test", target, [text], lambda _: modules.Module(objects.parse(text, target), ["f"]))


def test_numbas_settings_do_not_reach_our_code_and_are_kept_for_the_user(empty_cache):
    settings = ["DISABLE_JIT", "BOUNDSCHECK", "DEBUGINFO", "DEBUG_JIT", "JIT_COVERAGE", "EXTEND_VARIABLE_LIFETIMES"]
    environment = os.environ | {f"NUMBA_{name}": "1" for name in settings}
    program = """
import os, numba, perplc
from perplc.codegen import large_systems
from perplc.codegen import modules

os.environ["NUMBA_OPT"] = "0"
large_systems.WORTH_COMPILING = 0
model = perplc.compile("extern p : Bool; define go = if p then let () = go in go else (); go")
print(round(model.bind(p=[0.25, 0.75])().weight(), 9), modules._solver_text.cache_info().currsize)
print([word for word in ("printf", "DICompileUnit", "out of bounds") if word in modules._solver_text()])
print(numba.config.DISABLE_JIT, numba.config.BOUNDSCHECK, int(numba.config.OPT))
"""
    assert python(program, env=environment | {"NUMBA_CPU_NAME": "generic"}) == "0.333333333 1\n[]\n1 1 0"


def test_every_kind_of_object_links_without_numba_and_outlives_a_collection(tmp_path):
    target = code.host_target()
    made = [build._library(target, "sum"), build._solver(target), build._walker(target)]
    program = """
import ctypes, gc, pickle, sys
from perplc_runtime.native.code import load_object

addresses = [load_object(*each)[each[1][0]] for each in pickle.load(open(sys.argv[1], "rb"))]
starts = [ctypes.string_at(address, 16) for address in addresses]
gc.collect()
print(starts == [ctypes.string_at(address, 16) for address in addresses], "numba" in sys.modules)
"""
    assert python(program, write(tmp_path / "objects", pickle.dumps([*map(tuple, made)]))) == "True False"


def test_code_loads_when_small_gaps_in_memory_are_far_from_large_ones():
    """Constants would fit in a gap of one page, and code only on the other side of 3 GB."""
    program = """
import mmap, sys, perplc
model = perplc.compile(sys.argv[1]).bind(emit={"a": 0.5})
pages = [mmap.mmap(-1, mmap.PAGESIZE) for _ in range(20_000)]
large = mmap.mmap(-1, (3 << 30) + 1, mmap.MAP_PRIVATE, prot=0)  # A round size is aligned, which leaves a large gap.
del pages[1::2]
print(model(w=["a", "a"]).weight())
"""
    perplc.compile(BAG)
    assert python(program, BAG) == "0.25"


def test_code_that_calls_into_numba_is_not_cached(empty_cache, monkeypatch):
    monkeypatch.setattr(toolchain, "_series", lambda name: toolchain.TESTED[name][1])
    with pytest.raises(InvalidIR, match="needs numba_gil_ensure"):
        compile_text("declare void @numba_gil_ensure()\ndefine void @f() { call void @numba_gil_ensure() ret void }")
    assert [entry for entry in cache.entries() if not entry.path.endswith(".version")] == []


def test_an_untested_numba_that_fails_is_named(empty_cache, monkeypatch):
    from perplc.codegen import objects

    toolchain.compiler_version()
    monkeypatch.setattr(toolchain, "_version", {"numba": "1.2.0rc1", "llvmlite": "0.50.0"}.get)
    monkeypatch.delattr(objects.typed_passes, "type_inference_stage")
    with pytest.raises(NativeUnavailable, match=r"numba 1\.2\.0rc1.*type_inference_stage.*pip install") as caught:
        build._walker.__wrapped__(code.host_target())
    assert WAY_OUT in str(caught.value)


@pytest.mark.parametrize("module", ["numba", "llvmlite.binding"])
def test_a_library_that_cannot_be_imported_leaves_numpy(empty_cache, module):
    program = """
import sys, perplc
sys.modules[sys.argv[1]] = None
try:
    perplc.compile(sys.argv[2])
except perplc.PerplError as error:
    print(error)
print(perplc.compile(sys.argv[2], "numpy").bind(emit={"a": 0.5})(w=["a", "a"]).weight())
"""
    reason, way_out, weight = python(program, module, BAG).splitlines()
    assert module.partition(".")[0] in reason and WAY_OUT in way_out and weight == "0.25"


@pytest.mark.parametrize("module", ["numba", "llvmlite.binding"])
def test_auto_and_large_systems_do_without_a_library(empty_cache, module):
    program = """
import sys, warnings, perplc
from perplc.codegen import large_systems
from perplc.engine import runner
sys.modules[sys.argv[1]] = None
large_systems.WORTH_COMPILING = runner.COMPILE_SECONDS = 0
model = perplc.compile("extern p : Bool; define go = if p then let () = go in go else (); go", "numpy")
print(round(model.bind(p=[0.25, 0.75])().weight(), 9))
with warnings.catch_warnings(record=True, action="always") as caught:
    model = perplc.compile(sys.argv[2], "auto").bind(emit={"a": 0.5})
    print(model(w=["a", "a"]).weight(), model.best(w=["a"]).weight, model.counts(w=["a"])["emit"]["a"])
print(*(each.message for each in caught), sep="\\n")
"""
    solved, answers, warning = python(program, module, BAG).splitlines()
    assert (solved, answers) == ("0.333333333", "0.25 0.5 1.0")
    assert warning.startswith("running on NumPy") and module.partition(".")[0] in warning


def test_a_platform_without_native_code_is_refused(monkeypatch):
    plan = model_of(perplc.compile(BAG, "numpy")).plan
    monkeypatch.setattr(code, "os", type("os", (), {"name": "nt"}))
    for attempt in (lambda: build.compile_plan(plan), lambda: code.load(code.NativeCode(b"", code.host_target(), {}))):
        with pytest.raises(NativeUnavailable, match="POSIX"):
            attempt()


def test_code_that_cannot_be_linked_is_explained(empty_cache):
    image, symbols = compile_text("define i32 @f() { ret i32 7 }")
    with pytest.raises(NativeUnavailable, match=r"llvmlite [\d.]+\S* cannot load"):
        code.load_object(image, ["absent"])
    assert ctypes.CFUNCTYPE(ctypes.c_int32)(code.load_object(image, symbols)["f"])() == 7


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_waits_for_a_thread_that_is_about_to_load_code(tmp_path):
    program = """
import ctypes, faulthandler, os, sys, threading, time
from perplc.engine.program import compiling
from perplc_runtime.native.code import load_object

def call():
    return ctypes.CFUNCTYPE(ctypes.c_int32)(load_object(open(sys.argv[1], "rb").read(), ["f"])["f"])()

def load():
    with compiling:
        holding.set()
        time.sleep(0.2)
        call()

faulthandler.dump_traceback_later(60, exit=True)
holding = threading.Event()
threading.Thread(target=load).start()
holding.wait()
if os.fork() == 0:
    os._exit(call())
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert python(program, write(tmp_path / "f.o", compile_text("define i32 @f() { ret i32 7 }").image)) == "7"


def test_a_package_without_its_record_still_has_a_version(monkeypatch):
    def version(name):
        raise importlib.metadata.PackageNotFoundError(name)

    expected = toolchain._version("llvmlite")
    monkeypatch.setattr(importlib.metadata, "version", version)
    assert toolchain._version("llvmlite") == expected


def test_an_extra_that_is_broken_is_named(tmp_path, monkeypatch):
    write(tmp_path / "broken_extra.py", "raise OSError('libgomp.so.1: cannot open shared object file')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(perplc.PerplError, match=r"installed but cannot be imported.*libgomp"):
        extras.require("broken_extra", "torch", "this")


def test_no_pattern_repeats_a_group_possessively():
    """Python 3.11.2, which Debian 12 has, lets `(?:-(?!>))*+` take `->`. An atomic group says the same, and works."""
    sources = [path for folder in ("perplc", "ir", "runtime") for path in (ROOT / folder).rglob("*.py")]
    assert sources and [path for path in sources if re.search(r"\)[*+?]\+", path.read_text(encoding="utf-8"))] == []


def test_the_floors_are_those_that_are_documented_and_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
    wanted = " ".join(each for group in [project["dependencies"], *extras] for each in group)
    floors = dict(re.findall(r"(\w+)\S*>=(\S+)", wanted))
    page = (ROOT / "docs" / "dependencies.md").read_text(encoding="utf-8").lower()
    assert [name for name, floor in floors.items() if not re.search(rf"{name}`? \| {re.escape(floor)}\b", page)] == []
    assert all(floors[name] == "{}.{}".format(*first) for name, (first, _) in toolchain.TESTED.items())
