"""A section's result is a list of rows, each a JSON object with a `group`, a `name`, and figures or a `problem`.

A row that cannot be measured, or whose answer is wrong, says so and has no figures; the rows after it still run.
"""

from __future__ import annotations

import importlib.util
import re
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


class Case(NamedTuple):
    group: str
    name: str
    measure: Callable[[], Row]


def measure_cases(cases: Iterable[Case], settings: Settings) -> Iterator[Row]:
    for group, name, measure in cases:
        if re.search(settings.only, f"{group} {name}"):
            yield {"group": group, "name": name, **_attempt(measure)}


def _attempt(measure: Callable[[], Row]) -> Row:
    try:
        return measure()
    except Skipped as reason:
        return {"problem": "skipped", "reason": str(reason)}
    except WrongAnswer as reason:
        return {"problem": "wrong", "reason": str(reason)}
    except Exception as error:
        traceback.print_exc()
        if isinstance(error, subprocess.CalledProcessError):
            print(error.stderr)
        return {"problem": "failed", "reason": type(error).__name__}


def require_peer(module: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise Skipped(f"{module} is not installed")


def require_close(found: ArrayLike, expected: ArrayLike, rtol: float = 1e-11, atol: float = 1e-9) -> None:
    ours, theirs = np.ravel(found), np.ravel(expected)
    if ours.shape != theirs.shape:
        raise WrongAnswer(f"{len(ours)} values in place of {len(theirs)}")
    for index in np.flatnonzero(~np.isclose(ours, theirs, rtol=rtol, atol=atol)):
        raise WrongAnswer(f"{ours[index]} in place of {theirs[index]}")
