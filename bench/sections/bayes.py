"""The Bayesian networks beside pgmpy, as `bench.networks` measures them."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench import networks
from bench.markup import Block, at_least, both_times, duration, ratio, table
from bench.rows import Case, Row, WrongAnswer
from bench.settings import Settings
from bench.workloads import data_set

TITLE = "Bayesian networks"
NETWORKS = ("cancer", "insurance", "alarm", "hepar2")
METHOD = """
The peer is pgmpy's variable elimination, and the target is to be ahead of it. A process loads the network and answers
one query; most of pgmpy's time there is its import. The other rows are for a network that is already loaded, and are
means over three sets of evidence. Each query's posterior is checked to 1e-7. All times are by the wall clock.
"""


def cases(settings: Settings) -> Iterator[Case]:
    for name in settings.pick(NETWORKS, NETWORKS[:1]):
        # pgmpy takes seconds to import. Its first process may also have to read it from disk, so that one is repeated.
        runs = 2 if name == NETWORKS[0] and not settings.quick else 1
        yield Case("networks", name, partial(_beside_pgmpy, f"{name}.bif", runs, settings))


def warm(settings: Settings) -> Iterator[Case]:
    """A network has no input, so it needs no native code."""
    return iter(())


def _beside_pgmpy(file: str, runs: int, settings: Settings) -> Row:
    folder = data_set(settings.data, "bayes")
    questions = json.loads((folder / "expected.json").read_text(encoding="utf-8"))[file]
    has_peer = importlib.util.find_spec("pgmpy") is not None
    try:
        found = list(networks.measurements(folder / file, questions, runs, has_peer))
    except SystemExit as complaint:
        raise WrongAnswer(str(complaint)) from None
    return {"peer": has_peer and f"pgmpy {importlib.metadata.version('pgmpy')}", "times": found}


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def cells(row: Row) -> list[str]:
        if not row["theirs"]:
            return [duration(row["ours"]), "", "", "", "skipped: pgmpy is not installed"]
        return [*both_times(row), *at_least(1 / ratio(row), 1)]

    lines = []
    for row in rows:
        each = [{"name": f"{row['name']}: {what}", "ours": a, "theirs": b} for what, a, b in row.get("times", ())]
        lines += each or [row]
    peer = next((row["peer"] for row in rows if row.get("peer")), "pgmpy")
    yield METHOD
    yield table(["network", "perplc", peer, "times as fast", "target", ""], lines, cells)
