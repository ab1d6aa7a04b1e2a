"""The import directions between the packages, and the wheel that holds them."""

import ast
import functools
import graphlib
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


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((path.name, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


def imports(folder):
    return [pair for path in (ROOT / folder).rglob("*.py") for pair in imports_of(path)]


def outside(folder, allowed):
    return [pair for pair in imports(folder) if pair[1].split(".")[0] not in {*allowed, *sys.stdlib_module_names}]


# Each may import only itself and those before it. The names in one string may not import each other.
LAYERS = {
    "perplc": """versions, support, syntax, types, lower, rewrites, planner, codegen, pipeline, engine, queries,
        batching, formats, api, training decoding draw notebook kernel scores derivations, torch,
        __init__, cli, __main__""",
    "perplc_runtime": """__init__, support, weights, values, solver, static, binding, inputs, results, exact,
        numpy_executor native kernel_file, fused streams""",
}
PACKAGES = {"perplc": "perplc", "perplc_ir": "ir/perplc_ir", "perplc_runtime": "runtime/perplc_runtime"}


@functools.cache
def import_graph():
    """What each module imports of the three packages, wherever the statement stands."""
    paths = {
        ".".join([name, *path.relative_to(ROOT / folder).with_suffix("").parts]).removesuffix(".__init__"): path
        for name, folder in PACKAGES.items()
        for path in (ROOT / folder).rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        named = [name if name in paths else name.rpartition(".")[0] for _, name in imports_of(path)]
        graph[module] = {name for name in named if name in paths and name != module}
    return graph


def test_no_import_closes_a_cycle():
    graph = import_graph()
    assert "perplc.queries.gradients" in graph["perplc.api.kernel"], "an import inside a function must count"
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("package", LAYERS)
def test_a_folder_imports_only_the_layers_below_it(package):
    layer = {name: place for place, names in enumerate(LAYERS[package].split(",")) for name in names.split()}

    def folder(module):
        return f"{module}.__init__".split(".")[1] if module.split(".")[0] == package else None

    edges = [(module, other) for module, imported in import_graph().items() for other in imported]
    crossing = [(a, b) for a, b in edges if folder(a) and folder(b) and folder(a) != folder(b)]
    assert len(crossing) > 100
    assert [(a, b) for a, b in crossing if layer[folder(b)] >= layer[folder(a)]] == []


@pytest.mark.parametrize("package", LAYERS)
def test_few_modules_are_loose(package):
    assert len(list((ROOT / PACKAGES[package]).glob("*.py"))) <= 10


def test_a_kernel_shows_only_what_the_manual_lists():
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    members = [name for name in dir(perplc.compile("True")) if not name.startswith("_")]
    assert [name for name in members if f"`{name}`" not in manual and f"`{name}(" not in manual] == []


def test_the_irs_import_only_the_standard_library():
    assert outside("ir", ["perplc_ir"]) == []


def test_the_runtime_imports_only_the_plan_side():
    assert outside("runtime", ["perplc_runtime", "perplc_ir", "numpy", "llvmlite", "openpyxl"]) == []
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
