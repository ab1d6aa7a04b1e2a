"""Measure perplc, check its answers, and write docs/performance.md."""

from __future__ import annotations

import argparse
import importlib.util
import os
import re
import sys
import time
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path

from bench import page, results
from bench.markup import Table, render
from bench.settings import ROOT, SCRATCH, Settings
from bench.timing import in_new_process

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def main() -> int:
    options = _parse_arguments()
    limit = 0 if options.warm or options.cpu_time else options.limit
    settings = Settings(options.data.resolve(), options.quick, options.cpu_time, options.only, limit)
    # A trial must not replace the published figures.
    output = options.output or (SCRATCH if options.quick or options.cpu_time or options.only else None)
    folder = output / "results" if output else ROOT / "bench" / "results"
    path = (output or ROOT / "docs") / "performance.md"
    names = [] if options.page else options.sections or list(results.SECTIONS)
    os.environ.update(ONE_THREAD)
    is_sound = [_run(name, settings, None if options.warm else folder) for name in names]
    if not options.warm:
        sections = page.write_page(results.load(folder), path)
        tables = [block for name in names for block in sections.get(name, ()) if isinstance(block, Table)]
        print(*filter(None, map(render, tables)), f"wrote {path}", sep="\n\n")
    return 0 if all(is_sound) else 1


def _run(name: str, settings: Settings, folder: Path | None) -> bool:
    """Measure a section into the folder, or with no folder only warm it. Says whether nothing went wrong."""
    start = time.perf_counter()
    action = partial(results.measure, name, settings, folder) if folder else partial(results.warm, name, settings)
    try:
        rows = in_new_process(action)
    except BrokenProcessPool:
        print(f"{name}: the process died, and nothing was stored", file=sys.stderr)
        return False
    print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
    return all(row.get("problem") in (None, "skipped") for row in rows)


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"default: all of {', '.join(results.SECTIONS)}")
    step = parser.add_mutually_exclusive_group()
    step.add_argument("--warm", action="store_true", help="only compile the kernels and C loops that are needed")
    step.add_argument("--page", action="store_true", help="only write the page, from the stored results")
    data = ROOT.parent / "shared" / "data"
    parser.add_argument("--data", type=Path, default=data, metavar="DIR", help="default: ../shared/data")
    parser.add_argument("--output", type=Path, metavar="DIR", help="a folder for the results and the page")
    parser.add_argument("--limit", type=float, default=60, metavar="SECONDS", help="for one row; default 60, none if 0")
    trial = parser.add_argument_group("trials, whose default output is build/bench")
    trial.add_argument("--quick", action="store_true", help="small sizes and few runs")
    trial.add_argument("--cpu-time", action="store_true", help="for a busy machine: CPU time, and no limit")
    trial.add_argument("--only", default="", metavar="REGEX", help="the rows whose group and name match")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in results.SECTIONS]:
        parser.error(f"there is no section {unknown[0]}; choose from {', '.join(results.SECTIONS)}")
    if not 0 <= options.limit <= 1e6:
        parser.error("--limit is from 0 to 1000000 seconds")
    try:
        re.compile(options.only)
    except re.error as error:
        parser.error(f"--only is no regular expression: {error}")
    if not options.warm and importlib.util.find_spec("matplotlib") is None:
        parser.error("the plots need matplotlib: pip install -e '.[bench]'")
    return options


if __name__ == "__main__":
    sys.exit(main())
