"""Time the Bayesian networks beside pgmpy's variable elimination:  python bench/networks.py [FOLDER]

FOLDER has `.bif` files and an `expected.json` of queries with their posteriors. Every answer is checked. Three things
are timed: a new process that loads a network and answers one query (ours with an empty cache, and with a warm one),
one more query in a process that has loaded it, and every variable's marginal. Each figure is the least of some runs.
"""

from __future__ import annotations

import argparse
import importlib.util
import json
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import perplc

DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data" / "bayes"
TOLERANCE = 1e-7
PEER_PROCESS = """
import json, sys
from pgmpy.inference import VariableElimination
from pgmpy.readwrite import BIFReader
engine = VariableElimination(BIFReader(sys.argv[1]).get_model())
print(engine.query([sys.argv[2]], json.loads(sys.argv[3]), show_progress=False))
"""


class Engine(NamedTuple):
    query: Callable[[str, Mapping[str, str]], dict[str, float]]
    marginals: Callable[[Mapping[str, str]], object]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--runs", type=int, default=3, help="of each process; a query runs ten times as often")
    options = parser.parse_args()
    if not (options.folder / "expected.json").is_file():
        parser.error(f"{options.folder} has no expected.json")
    has_peer = importlib.util.find_spec("pgmpy") is not None
    if not has_peer:
        print("pgmpy: skipped, since it is not installed (pip install pgmpy)")
    print(f"{'network':15}{'measure':28}{'perplc ms':>10}{'pgmpy ms':>10}{'ratio':>8}")
    for name, questions in json.loads((options.folder / "expected.json").read_text()).items():
        for measure, ours, theirs in measurements(options.folder / name, questions, options.runs, has_peer):
            peer = f"{theirs * 1e3:10.2f}{ours / theirs:8.2f}" if theirs else f"{'skipped':>10}"
            print(f"{name:15}{measure:28}{ours * 1e3:10.2f}{peer}", flush=True)
    return 0


def measurements(path: Path, questions: list[Any], runs: int, has_peer: bool) -> Iterator[tuple[str, float, float]]:
    variable, evidence = questions[-1]["query"], questions[-1]["evidence"]
    command = ["-m", "perplc", "run", str(path), "--query", variable]
    command += [f"--evidence={name}={state}" for name, state in evidence.items()]
    peer_command = ["-c", PEER_PROCESS, str(path), variable, json.dumps(evidence)]
    with tempfile.TemporaryDirectory() as folder:
        peer = least(lambda: process(peer_command, folder), runs) if has_peer else 0.0
        yield "process, empty cache", least(lambda: process(command, tempfile.mkdtemp(dir=folder)), runs), peer
        yield "process, warm cache", least(lambda: process(command, folder), runs + 1), peer
    network = perplc.load_network(path)
    ours = engine_times(Engine(network.query, network.marginals), questions, 10 * runs)
    theirs = engine_times(peer_engine(path), questions, 10 * runs) if has_peer else (0.0, 0.0)
    yield from zip(("one query (mean)", "every marginal"), ours, theirs)


def peer_engine(path: Path) -> Engine:
    warnings.simplefilter("ignore")
    from pgmpy.inference import VariableElimination
    from pgmpy.readwrite import BIFReader

    logging.disable(logging.WARNING)
    model = BIFReader(str(path)).get_model()
    engine = VariableElimination(model)

    def query(variable: str, evidence: Mapping[str, str]) -> dict[str, float]:
        factor = engine.query([variable], evidence, show_progress=False)
        return dict(zip(factor.state_names[variable], factor.values))

    return Engine(query, lambda evidence: [query(name, evidence) for name in model.nodes if name not in evidence])


def engine_times(engine: Engine, questions: list[Any], runs: int) -> tuple[float, float]:
    """The questions take turns, so that no answer can be one that was kept from the call before."""
    for question in questions:
        found = engine.query(question["query"], question["evidence"])
        if any(abs(found[state] - share) > TOLERANCE for state, share in question["posterior"].items()):
            sys.exit(f"a wrong answer: {found} for {question}")
    rounds = [[least(engine.query, 1, each["query"], each["evidence"]) for each in questions] for _ in range(runs)]
    everything = [[least(engine.marginals, 1, each["evidence"]) for each in questions] for _ in range(runs // 10)]
    return statistics.mean(map(min, zip(*rounds))), statistics.mean(map(min, zip(*everything)))


def process(arguments: list[str], cache: str) -> None:
    subprocess.run(
        [sys.executable, *arguments], env={**os.environ, "PERPLC_CACHE": cache}, check=True, capture_output=True
    )


def least(action: Callable[..., object], runs: int, *arguments: object) -> float:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        action(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    sys.exit(main())
