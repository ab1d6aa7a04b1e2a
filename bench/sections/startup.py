"""What comes before the first answer: whole processes beside bare imports, one call's overhead, and a huge source."""

from __future__ import annotations

import compileall
import json
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import perplc
import perplc_ir
import perplc_runtime
from bench import sources, workloads
from bench.markup import Block, amount, at_most, both_times, duration, in_group, ratio, table, verdict
from bench.rows import Case, Row, WrongAnswer, require_close
from bench.settings import PROGRAMS, Settings
from bench.timing import best_times, in_new_process, run_python, timed
from perplc.api.kernel import model_of
from perplc_runtime.support import cache

TITLE = "Start-up"
MOST_CALLS = 49
LINEAR_SLACK = 1.5
METHOD = """
Each time is that of a whole process, beside one that only imports the baseline's modules. Bytecode is compiled first,
as it is in an installed package. An empty cache is a new folder for every run, so `build` also compiles the library
that all kernels share.
"""
BRANCHES = f"""
A random grammar is written with one `amb` branch for each rule, and compiled from source to native code with the shared
library already cached. Time counts as linear if ten times the branches take at most {10 * LINEAR_SLACK:g} times as
long. The part up to the plan is shown apart, because the cost of generating code does not grow and would hide the rest.
"""
LOAD_AND_CALL = """
import sys, perplc
print(perplc.load_kernel(sys.argv[1])(w=["A"] * 5).log_weight(True), *{"numba", "lark"} & set(sys.modules))
"""


def cases(settings: Settings) -> Iterator[Case]:
    # An editable install has no bytecode if PYTHONDONTWRITEBYTECODE is set.
    for package in (perplc, perplc_ir, perplc_runtime):
        compileall.compile_dir(package.__path__[0], quiet=1)
    yield Case("process", "`import perplc`, `load_kernel` from a warm cache, one call", partial(_load, settings))
    two_lines = partial(_run, sources.TWO_LINES, math.log(0.25), 2, settings)
    yield Case("process", "`perplc run` on two lines, empty cache", two_lines)
    literal = partial(_run, sources.paper_with_literal(100), workloads.paper_log_weight(100), 8, settings)
    yield Case("process", "`perplc run` on the paper's benchmark with a literal of 100 symbols, empty cache", literal)
    yield Case("process", "`perplc build cfg.ppl`, empty cache", partial(_build, settings))
    yield Case("call", "`cfg.ppl` on five words", _python_calls)
    branches = settings.pick(30_000, 3000)
    yield Case("branches", f"{branches:,} branches", partial(_branches, branches, settings))


def warm(settings: Settings) -> Iterator[Case]:
    yield Case("process", "paper", partial(workloads.warm, workloads.paper))
    yield Case("call", "dense", partial(workloads.warm, workloads.dense))


def _load(settings: Settings) -> Row:
    load = partial(run_python, "-c", LOAD_AND_CALL, PROGRAMS / "paper_cyk.ppl")
    load()
    log_weight, *imported = load().split()
    require_close(float(log_weight), workloads.paper_log_weight(5))
    if imported:
        raise WrongAnswer(f"it imports {' and '.join(imported)}")
    return _beside_import(load, "numpy, llvmlite.binding", 1.5, settings)


def _run(source: str, log_weight_of_true: float, target: float, settings: Settings) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "program.ppl")
        program.write_text(source, encoding="utf-8")
        printed = json.loads(_with_empty_cache("run", program, "--json"))
        found = [row["log_weight"] for row in printed["weights"] if row["value"] == "True"]
        require_close(found, log_weight_of_true)
        return _beside_import(partial(_with_empty_cache, "run", program), "numpy, lark", target, settings)


def _build(settings: Settings) -> Row:
    (ours,) = best_times(
        settings, partial(_with_empty_cache, "build", PROGRAMS / "cfg.ppl"), rounds=settings.pick(2, 1)
    )
    (theirs,) = best_times(settings, partial(run_python, "-c", "import numba"))
    return {"ours": ours, "theirs": theirs, "baseline": "numba", "target": 25}


def _with_empty_cache(*arguments: str | Path) -> str:
    with tempfile.TemporaryDirectory() as empty:
        return run_python("-m", "perplc", *arguments, cache=empty)


def _beside_import(process: Callable[[], object], modules: str, target: float, settings: Settings) -> Row:
    ours, theirs = best_times(settings, process, partial(run_python, "-c", f"import {modules}"), rounds=7)
    return {"ours": ours, "theirs": theirs, "baseline": modules, "target": target}


def _python_calls() -> Row:
    work = workloads.dense(5, 8)
    model, events = work.model(), []
    require_close(model(**work.inputs[0]).log_weight(), work.in_c()())
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        model(**work.inputs[0])
    finally:
        sys.setprofile(None)
    return {"calls": events.count("call")}


def _branches(count: int, settings: Settings) -> Row:
    small, large = (in_new_process(partial(_compile_branches, size, settings)) for size in (count // 10, count))
    return {"small": small, "large": large, "cfg_bytes": _code_bytes(workloads.kernel(PROGRAMS / "cfg.ppl"))}


def _compile_branches(count: int, settings: Settings) -> Row:
    rules = workloads.random_rules(count // 10, 10, 3)
    sentence = [f"w{k}" for k in range(8)]
    source = sources.as_branches(rules, "N0")
    with tempfile.TemporaryDirectory() as empty:
        _copy_shared_library(empty)
        os.environ["PERPLC_CACHE"] = empty
        perplc.compile(sources.TWO_LINES)  # The compiler's imports are no part of the growth.
        model, planning = timed(settings, lambda: perplc.compile(source, "numpy"))
        _, generating = timed(settings, model.build)
        found = model(w=[word.upper() for word in sentence], backend="native").log_weight()
        require_close(found, workloads.sparse(rules, "N0", [sentence]).in_c()())
        return {"planning": planning, "total": planning + generating, "bytes": _code_bytes(model)}


def _copy_shared_library(folder: str) -> None:
    for path in Path(cache.folder()).glob("*.library"):
        shutil.copy(path, folder)


def _code_bytes(model: perplc.Kernel) -> int:
    return len(model_of(model).program.code().image)


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def process(row: Row) -> list[str]:
        return [f"`{row['baseline']}`", *both_times(row), *at_most(ratio(row), row["target"])]

    def branches(row: Row) -> list[str]:
        small, large = row["small"], row["large"]
        growth = at_most(large["planning"] / small["planning"], 10 * LINEAR_SLACK)
        size = [amount(large["bytes"]), f"≤ {amount(row['cfg_bytes'])}", verdict(large["bytes"] <= row["cfg_bytes"])]
        return [duration(large["total"]), duration(large["planning"]), *growth, *size]

    yield METHOD
    yield table(["process", "baseline", "perplc", "imports", "ratio", "target", ""], in_group(rows, "process"), process)
    headings = ["one call", "Python function calls", "target", ""]
    yield table(headings, in_group(rows, "call"), lambda row: at_most(row["calls"], MOST_CALLS))
    yield BRANCHES
    headings = [
        "grammar",
        "compiling",
        "up to the plan",
        "over a tenth's",
        "target",
        "",
        "object code",
        "`cfg.ppl`'s",
        "",
    ]
    yield table(headings, in_group(rows, "branches"), branches)
