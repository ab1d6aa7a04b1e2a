"""What users already rely on: the public names, today's kernel files, and the example in the manual."""

import concurrent.futures
import inspect
import multiprocessing
import re
from pathlib import Path

import pytest

import perplc
from api_programs import BAG

HERE = Path(__file__).parent


def test_the_public_spellings():
    assert {"load_kernel", "compile", "Kernel", "Result", "PerplError", "set_limits"} <= set(perplc.__all__)
    assert list(inspect.signature(perplc.load_kernel).parameters)[:2] == ["path", "backend"]
    assert list(inspect.signature(perplc.Kernel.batch).parameters)[1:4] == ["inputs", "threads", "executor"]
    assert all(issubclass(getattr(perplc, name), perplc.PerplError) for name in perplc.__all__ if "Error" in name)


@pytest.mark.parametrize("plan_only", [False, True])
def test_a_kernel_file_of_format_1_still_opens(plan_only):
    """Never regenerate the file: add another for a new format."""
    model = perplc.load_kernel(HERE / "format1.kernel", "numpy", plan_only=plan_only)
    assert model.open_types == {"Symbol": ("S",), "Word": ("a", "café")}
    assert model(w="a café").weight() == pytest.approx(0.5 * 0.1 * 0.6 * 0.3)


def test_the_manuals_first_example_runs():
    code = re.findall(r"```python\n(.*?)```", (HERE / "../../docs/api.md").read_text(encoding="utf-8"), re.DOTALL)[0]
    exec(code, scope := {})
    assert scope["result"].items() == [((), 0.1875)]


def test_a_batch_runs_on_an_executors_workers():
    model = perplc.compile(BAG, backend="numpy").bind(emit=[2, 3])
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert model.batch({"w": [[0], [1], [0, 1], [], [1, 1]]}, executor=pool).weight().tolist() == [2, 3, 6, 1, 9]


@pytest.mark.parametrize("plan_only", [False, True])
def test_a_fitted_kernel_and_table_of_format_1_still_open(plan_only):
    """Two states take turns, and the table was fitted to `café 'd café` and `"a b" 'd café "a b"`."""
    model = perplc.load_kernel(HERE / "format1_fitted.kernel", "numpy", plan_only=plan_only)
    emptied = model.bind(emit={(False, "café"): 0})
    for each in (model, emptied.bind(emit=HERE / "format1_fitted.tsv")):
        assert each(w=["café", "'d", "a b", "a b"]).weight() == pytest.approx(3 / 4 * 2 / 3 * 1 / 4 * 1 / 3)
