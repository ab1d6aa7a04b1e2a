"""A section's result is a list of rows, each a JSON object with a `group`, a `name`, and figures or a `problem`.

A row that cannot be measured, or whose answer is wrong, says so and has no figures; the rows after it still run.
"""

from __future__ import annotations

import contextlib
import importlib.util
import re
import signal
import subprocess
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bench.settings import Settings

Row = dict[str, Any]


class Skipped(Exception):
    """Something that the row needs is absent."""


class WrongAnswer(Exception):
    """The two sides disagree, so their times mean nothing."""


class TooSlow(Exception):
    """The row was stopped at the time limit."""


class Case(NamedTuple):
    group: str
    name: str
    measure: Callable[[], Row]


def measure_cases(cases: Iterable[Case], settings: Settings) -> Iterator[Row]:
    for group, name, measure in cases:
        if re.search(settings.only, f"{group} {name}"):
            yield {"group": group, "name": name, **_attempt(measure, settings.limit)}


def _attempt(measure: Callable[[], Row], limit: float) -> Row:
    try:
        with _time_limit(limit):
            return measure()
    except TooSlow:
        return {"problem": "slow", "reason": f"stopped after {limit:g} s"}
    except Skipped as reason:
        return {"problem": "skipped", "reason": str(reason)}
    except WrongAnswer as reason:
        return {"problem": "wrong", "reason": str(reason)}
    except Exception as error:
        traceback.print_exc()
        if isinstance(error, subprocess.CalledProcessError):
            print(error.stderr)
        return {"problem": "failed", "reason": type(error).__name__}


@contextlib.contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise TooSlow

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def require_peer(module: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise Skipped(f"{module} is not installed")


def require_close(found: ArrayLike, expected: ArrayLike, rtol: float = 1e-11, atol: float = 1e-9) -> None:
    ours, theirs = np.ravel(found), np.ravel(expected)
    if ours.shape != theirs.shape:
        raise WrongAnswer(f"{len(ours)} values in place of {len(theirs)}")
    for index in np.flatnonzero(~np.isclose(ours, theirs, rtol=rtol, atol=atol)):
        raise WrongAnswer(f"{ours[index]} in place of {theirs[index]}")
