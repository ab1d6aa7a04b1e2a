"""Run a section and store its rows, with how and where they were measured, as one JSON file."""

from __future__ import annotations

import contextlib
import datetime
import importlib.metadata
import json
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

from bench import c_loops
from bench.markup import Block, problem
from bench.rows import Case, Row, measure_cases
from bench.sections import (
    bayes,
    cliffs,
    growth,
    jobs,
    lattices,
    paper,
    peers,
    queries,
    startup,
    streams,
    sweep,
    threads,
    throughput,
)
from bench.settings import Settings
from perplc_runtime.native import host_target
from perplc_runtime.support.files import write_atomically


class Section(Protocol):
    TITLE: str

    def cases(self, settings: Settings) -> Iterator[Case]:
        """The rows to measure."""

    def warm(self, settings: Settings) -> Iterator[Case]:
        """Cases that compile what the rows need, and measure nothing."""

    def write(self, rows: list[Row], pictures: Path) -> Iterator[Block]:
        """The section's part of the page. Its plots go in the folder `pictures`."""


SECTIONS: dict[str, Section] = {
    "throughput": throughput,
    "jobs": jobs,
    "sweep": sweep,
    "threads": threads,
    "peers": peers,
    "queries": queries,
    "lattices": lattices,
    "streams": streams,
    "networks": bayes,
    "paper": paper,
    "startup": startup,
    "growth": growth,
    "cliffs": cliffs,
}


def warm(name: str, settings: Settings) -> list[Row]:
    return [row for row in measure_cases(SECTIONS[name].warm(settings), settings) if "problem" in row]


def measure(name: str, settings: Settings, folder: Path) -> list[Row]:
    rows = []
    for row in measure_cases(SECTIONS[name].cases(settings), settings):
        rows.append(row)
        if "problem" in row:
            print(f"{row['group']}, {row['name']}: {problem(row)}", flush=True)
    stored = {
        "date": datetime.date.today().isoformat(),
        "machine": _machine(),
        "caveats": [
            *["small sizes and few runs"] * settings.quick,
            *["CPU time"] * settings.cpu_time,
            *["only some rows"] * bool(settings.only),
        ],
        "rows": rows,
    }
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / f"{name}.json", json.dumps(stored, indent=1, ensure_ascii=False) + "\n")
    return rows


def load(folder: Path) -> dict[str, Any]:
    """What is stored, by section."""
    paths = {name: folder / f"{name}.json" for name in SECTIONS}
    return {name: json.loads(path.read_text(encoding="utf-8")) for name, path in paths.items() if path.exists()}


def _machine() -> str:
    model = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        model = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    libraries = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("numpy", "numba", "llvmlite"))
    return (
        f"{model} (`{host_target().cpu}`), {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}. "
        f"Python {platform.python_version()}, {libraries}. C compiler: {c_loops.compiler_version()}."
    )
