"""A progress bar on standard error, which appears only on a terminal and only once the work has taken a while.

tqdm draws it, and is imported only then, so quick work does not wait for the import.
"""

from __future__ import annotations

import os
import sys
import time
from typing import Any, Self

DELAY = 0.5


class Progress:
    """Use as `with Progress("parsing", total) as bar`, calling `bar.advance()`. With no total it only counts."""

    def __init__(self, label: str, total: int | None = None, enabled: bool = True) -> None:
        self.label, self.total = label, total
        self.done = 0
        self._enabled = enabled and sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._due = time.monotonic() + DELAY
        self._bar: Any = None
        self._is_cleared = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int = 1, note: str = "") -> None:
        self.done += count
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            if not self._bar.update(count) and self._is_cleared:
                self._bar.refresh()
            self._is_cleared = False
        elif self._enabled and time.monotonic() >= self._due:
            self._bar = _new_bar(self.label, self.total, self.done, note)

    def clear(self) -> None:
        """Take the bar off the screen until it next advances, so that something else can be printed."""
        if self._bar is not None:
            self._bar.clear()
            self._is_cleared = True


def _new_bar(label: str, total: int | None, done: int, note: str) -> Any:
    from tqdm import tqdm

    try:
        has_size = all(os.get_terminal_size(sys.stderr.fileno()))
    except (OSError, ValueError):
        has_size = False
    # tqdm would draw nothing on a terminal that reports a size of 0.
    size = {"dynamic_ncols": True} if has_size else {"ncols": 79, "nrows": 24}
    return tqdm(desc=label, total=total, initial=done, postfix=note, unit="", leave=False, miniters=1, **size)
