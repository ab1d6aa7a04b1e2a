"""Programs whose obvious spelling could cost far more than the job needs, at a usual size and at ten times that.

Each job runs once, in a process of its own with a cap on its memory.
"""

from __future__ import annotations

import functools
import math
import os
import resource
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import perplc
from bench import sources, workloads
from bench.markup import Block, amount, at_most, duration, in_group, number, table, verdict
from bench.rows import Case, Row, WrongAnswer, require_close
from bench.settings import PROGRAMS, ROOT, Settings
from bench.timing import in_new_process, timed

TITLE = "Obvious programs"
CLIFFS = ROOT / "tests" / "planner" / "cliffs"
MEMORY_CAP = 4 << 30
SLACK = 2
REFUSAL_SECONDS = 5
METHOD = f"""
Each job runs once, in a new process whose address space is capped at {MEMORY_CAP >> 30} GiB. Its source is not in the
cache. A job that starts from source includes compiling it; the others start from a kernel whose native code is built.
Growth meets its target if it is at most {SLACK} times that of the work that the job needs. Memory is the peak resident
size of the whole process. Each answer is checked against a closed form or a plain loop.
"""

Job = tuple[Callable[[], float], float]
"""What is timed, and the log weight that it must give."""


class Cliff(NamedTuple):
    """`growth` is that of the job's work, from `size` to ten times it. `seconds` is a target at the size `judged`."""

    name: str
    make: Callable[[int], Job]
    size: int
    growth: float = 10
    seconds: float | None = None
    judged: str = "small"


def cases(settings: Settings) -> Iterator[Case]:
    for cliff in (
        Cliff("a sum of dice", _dice, 8, 100),
        Cliff("`cfg.ppl` on three words, with two random unary rules for each of these symbols", _unary_rules, 2000),
        Cliff("`most_probable` on a chain of binary variables", _most_probable, 800, seconds=0.6),
        Cliff("CTC by `collapse`, 1,000 frames and 100 targets; labels", _collapse, 500),
        Cliff("five bases carried as arguments, 8 states; bases", _context, 100_000),
        Cliff("a local profile on 300 residues; nodes", _profile, 400, 10 * math.log(4000) / math.log(400)),
        Cliff("the same, binding one scalar anew and calling on two residues; nodes", _rebind, 400),
        Cliff("a list literal; computed elements", _literal, 10_000, seconds=5, judged="large"),
        Cliff("a `case`; branches", _wide_case, 3000, seconds=5, judged="large"),
        Cliff("a nested tuple; levels", _nested_tuple, 400),
    ):
        size = settings.pick(cliff.size, max(cliff.size // 20, 3))
        yield Case("growth", f"{cliff.name} {size:,} → {10 * size:,}", partial(_both, cliff, size, settings))
    for name, source in (
        ("a tuple of 14 variants", sources.many_shapes(14)),
        ("a loop with 12 `Maybe` arguments", sources.many_maybes(12)),
        ("120 rules over Ints under `mod`", sources.many_remainders(120)),
    ):
        yield Case("refusal", name, partial(in_new_process, partial(_refusal, source, settings)))


def warm(settings: Settings) -> Iterator[Case]:
    for make, size in ((_unary_rules, 20_000), (_unary_rules, 5), (_collapse, 5), (_context, 5), (_profile, 5)):
        yield Case("growth", make.__name__, partial(in_new_process, partial(_once, make, size, settings)))


def _both(cliff: Cliff, size: int, settings: Settings) -> Row:
    sizes = {"small": size, "large": 10 * size}
    row: Row = {key: in_new_process(partial(_once, cliff.make, each, settings)) for key, each in sizes.items()}
    return row | {"growth": cliff.growth, "target": cliff.seconds, "judged": cliff.judged}


def _once(make: Callable[[int], Job], size: int, settings: Settings) -> Row:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    job, expected = make(size)
    found, seconds = timed(settings, job)
    require_close(found, expected)
    return {"seconds": seconds, "peak": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}


def _refusal(source: str, settings: Settings) -> Row:
    def refused() -> float:
        try:
            _from_source(source, ())
        except perplc.LimitError as error:
            if "usually helps" in str(error):
                return 0.0
        raise WrongAnswer("the limit on planning did not stop it")

    _empty_cache()
    return _once(lambda _: (refused, 0.0), 0, settings)


@functools.cache
def _empty_cache() -> tempfile.TemporaryDirectory[str]:
    """The compiler's imports are done now, since they are no part of the growth."""
    folder = tempfile.TemporaryDirectory()
    os.environ["PERPLC_CACHE"] = folder.name
    perplc.compile(sources.long_literal(20))()
    return folder


def _from_source(source: str, value: Any) -> float:
    return perplc.compile(source)().log_weight(value)


def _compiling(source: str, value: Any, expected: float) -> Job:
    _empty_cache()
    return partial(_from_source, source, value), expected


def _dice(count: int) -> Job:
    ways = functools.reduce(np.convolve, [np.array([0.0, 1, 1, 1, 1, 1, 1])] * count)
    return _compiling(sources.dice(count), 3 * count, math.log(ways[3 * count]))


def _literal(count: int) -> Job:
    return _compiling(sources.long_literal(count, "not "), (), count * math.log(0.5))


def _wide_case(count: int) -> Job:
    return _compiling(sources.wide_case(count), True, 0.0)


def _nested_tuple(depth: int) -> Job:
    return _compiling(sources.nested_tuple(depth), True, 0.0)


def _most_probable(count: int) -> Job:
    path = Path(_empty_cache().name, "chain.bif")
    path.write_text(sources.chain_network(count), encoding="utf-8")
    network = perplc.load_network(path)
    return lambda: network.most_probable({"x1": "a"}).log_weight, math.log(0.4) + (count - 1) * math.log(0.9)


def _native(path: Path) -> perplc.Kernel:
    return perplc.load_kernel(path, backend="native")


def _unary_rules(count: int) -> Job:
    """Binding is timed too, since that is where a closure is made."""
    rng, names = np.random.default_rng(0), [f"N{k}" for k in range(count)]
    binary, unary = (np.unique(rng.integers(count, size=shape), axis=0) for shape in ((5 * count, 3), (2 * count, 2)))
    binary, lexical = np.unique(np.vstack([binary, [0, 0, 0]]), axis=0), np.arange(0, count, 400)
    rules: workloads.Rules = {(names[x], ("Lexical", "a")): 0.05 for x in lexical}
    rules |= {(names[x], ("Unary", names[y])): 0.05 for x, y in unary}
    rules |= {(names[x], ("Binary", names[y], names[z])): 0.05 for x, y, z in binary}
    inside: list[Any] = [None]
    for width in (1, 2, 3):
        products = sum(inside[k][binary[:, 1]] * inside[width - k][binary[:, 2]] for k in range(1, width))
        cell = base = 0.05 * (
            np.bincount(binary[:, 0], products, count) if width > 1 else np.isin(range(count), lexical)
        )
        for _ in range(60):
            cell = base + 0.05 * np.bincount(unary[:, 0], cell[unary[:, 1]], count)
        inside.append(cell)
    kernel = _native(PROGRAMS / "cfg.ppl")
    return lambda: kernel.bind(Symbol=names, rule=rules, start="N0")(w=["a"] * 3).log_weight(), math.log(inside[3][0])


def _collapse(labels: int) -> Job:
    """With equal scores, each alignment of distinct neighbours weighs the same, and there are C(n + m, 2m) of them."""
    frames, target = 1000, [1 + k % 2 for k in range(100)]
    model, scores = _native(CLIFFS / "collapse.ppl").bind(Ch=labels, blank={0: 1.0}), np.full((frames, labels), 0.5)
    model(x=perplc.Scores(scores[:2]), y=target[:1])
    expected = math.log(math.comb(frames + len(target), 2 * len(target))) + frames * math.log(0.5)
    return lambda: model(x=perplc.Scores(scores), y=target).log_weight(), expected


def _context(length: int) -> Job:
    tables = {"start": np.full(8, 1 / 8), "step": np.full((8, 8), 1 / 8), "emit": np.full((8, *[4] * 6), 1 / 4)}
    model, w = (
        _native(CLIFFS / "context.ppl").bind(State=8, **tables),
        np.random.default_rng(0).integers(4, size=length),
    )
    model(w=w[:9])
    return lambda: model(w=w).log_weight(), length * math.log(1 / 4)


def _profile_model(count: int) -> tuple[perplc.Kernel, Callable[[Any, float], float]]:
    """The model, and its log weight for a sequence and a value of `move`."""
    emit, moves = 2 * np.random.default_rng(0).random((count, 3)), [[0.9, 0.05, 0.05], [0.6, 0.4, 0], [0.6, 0, 0.4]]
    tables = {"entry": np.full(count, 1 / count), "trans": np.tile(moves, (count, 1, 1)), "emit": emit, "loop": 0.9}
    chain = {(k, k + 1): 1.0 for k in range(count - 1)}
    model = _native(CLIFFS / "local_profile.ppl").bind(Node=count, Res=3, next=chain, move=0.1, **tables)

    def backward(w: Any, move: float) -> float:
        tail, flank, go, match = move, 0.0, np.zeros((count, 3)), np.zeros(count + 1)
        for letter in [None, *w[::-1]]:
            if letter is not None:
                match[:count] = emit[:, letter] * ((tail + flank) / 2 + go[:, 0])
                tail, flank = 0.9 * tail, 0.9 * flank + move * match.sum() / count
            delete, following = [0.0], match.tolist()
            for k in reversed(range(1, count)):
                delete.append((tail + flank) / 2 + 0.6 * following[k + 1] + 0.4 * delete[-1])
            go = np.stack([match[1:], go[:, 1], delete[::-1]], axis=1) @ np.transpose(moves)
        return math.log(flank)

    model(w=[0, 1])
    return model, backward


def _profile(count: int) -> Job:
    (model, backward), w = _profile_model(count), np.random.default_rng(1).integers(3, size=300)
    return lambda: model(w=w).log_weight(), backward(w, 0.1)


def _rebind(count: int) -> Job:
    model, backward = _profile_model(count)
    return lambda: model.bind(move=0.2)(w=[0, 1]).log_weight(), backward([0, 1], 0.2)


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def growth(row: Row) -> list[str]:
        small, large, target = row["small"], row["large"], row["target"]
        judged = row[row["judged"]]["seconds"]
        return [
            f"{duration(small['seconds'])} → {duration(large['seconds'])}",
            f"{amount(small['peak'])} → {amount(large['peak'])}",
            *([f"≤ {number(target)} s when {row['judged']}", verdict(judged <= target)] if target else ["", ""]),
            *at_most(large["seconds"] / small["seconds"], SLACK * row["growth"]),
        ]

    def refusal(row: Row) -> list[str]:
        target = [f"≤ {REFUSAL_SECONDS} s", verdict(row["seconds"] <= REFUSAL_SECONDS)]
        return [duration(row["seconds"]), amount(row["peak"]), *target]

    yield METHOD
    yield table(["job", "time", "memory", "target", "", "growth", "target", ""], in_group(rows, "growth"), growth)
    yield table(["stopped by the limit `planning`", "time", "memory", "target", ""], in_group(rows, "refusal"), refusal)
