"""Time calls and whole processes. The sides of a comparison take turns, and each keeps its best time."""

from __future__ import annotations

import math
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

from bench.settings import Settings

T = TypeVar("T")


def best_times(settings: Settings, *sides: Callable[[], object], seconds: float = 2.0, rounds: int = 3) -> list[float]:
    """Go on until there have been this many rounds and this many seconds."""
    clock = clock_of(settings)
    seconds, rounds = settings.pick((seconds, rounds), (seconds / 10, min(rounds, 2)))
    best = [math.inf] * len(sides)
    deadline = clock() + seconds
    while rounds > 0 or clock() < deadline:
        for index, side in enumerate(sides):
            start = clock()
            side()
            best[index] = min(best[index], clock() - start)
        rounds -= 1
    return best


def timed(settings: Settings, action: Callable[[], T]) -> tuple[T, float]:
    """One run of something too slow to repeat: its result and its time."""
    clock = clock_of(settings)
    start = clock()
    return action(), clock() - start


def clock_of(settings: Settings) -> Callable[[], float]:
    return _cpu_seconds if settings.cpu_time else time.perf_counter


def _cpu_seconds() -> float:
    """Of this process and the children that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def run_python(*arguments: str | Path, cache: str | Path | None = None) -> str:
    """What a new Python process prints. `cache` is a folder to use in place of the user's kernel cache."""
    environment = {**os.environ, **({"PERPLC_CACHE": str(cache)} if cache else {})}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout


def in_new_process(action: Callable[[], T]) -> T:
    """Its memory is its own, and a crash is an exception here."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(action).result()
        except BaseException:
            # Leaving the pool would wait for work that is no longer wanted.
            for child in multiprocessing.active_children():
                child.kill()
            raise
