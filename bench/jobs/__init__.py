"""Whole jobs, from a user's data to the array that they want, in perplc and in the tool that they would use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass
class Job:
    """`target` is for perplc's time over the peer's."""

    target: float
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    agree: Callable[[Any, Any], bool] = lambda ours, theirs: np.allclose(ours, theirs, rtol=1e-7, atol=1e-9)
