"""The import directions between the packages, and the wheel that holds them."""

import ast
import importlib.metadata
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import perplc
from api_programs import COIN, python

ROOT = Path(__file__).resolve().parents[2]
COMPILER_IRS = ("perplc_ir.ast", "perplc_ir.core", "perplc_ir.fgg")


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


def outside(folder, allowed):
    return [pair for pair in imports(folder) if pair[1].split(".")[0] not in {*allowed, *sys.stdlib_module_names}]


def test_the_irs_import_only_the_standard_library():
    assert outside("ir", ["perplc_ir"]) == []


def test_the_runtime_imports_only_the_plan_side():
    assert outside("runtime", ["perplc_runtime", "perplc_ir", "numpy", "llvmlite"]) == []
    assert [pair for pair in imports("runtime") if pair[1].startswith(COMPILER_IRS)] == []


def test_nothing_is_unpickled_from_a_file():
    assert [pair for pair in imports("runtime") if "pickle" in pair[1]] == []


def test_importing_perplc_loads_nothing_else():
    modules = python("import perplc, sys; print(*sys.modules)").split()
    assert [name for name in modules if name.startswith(("perplc", "numpy"))] == ["perplc"]


def test_every_public_name_exists():
    assert all(getattr(perplc, name) for name in perplc.__all__)
    assert perplc.__version__ == importlib.metadata.version("perplc")


def test_the_wheel_works_outside_the_checkout(tmp_path):
    pytest.importorskip("hatchling")
    building = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(building, cwd=ROOT, check=True, capture_output=True, timeout=300)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert {f"{name}/py.typed" for name in ("perplc", "perplc_ir", "perplc_runtime")} <= set(wheel.namelist())
    (tmp_path / "coin.ppl").write_text(COIN)
    code = """
import os, sys
os.environ["PERPLC_CACHE"] = "cache"
sys.path.insert(0, os.path.abspath("site"))
import perplc, perplc.cli.main
perplc.cli.main.main(["build", "coin.ppl", "-o", "coin.kernel"])
homes = {module.__file__.startswith(sys.path[0]) for name, module in sys.modules.items() if name.startswith("perplc")}
print(perplc.load_kernel("coin.kernel")().weight(), homes)
"""
    assert python(code, cwd=tmp_path) == "coin.kernel\n0.75 {True}"
