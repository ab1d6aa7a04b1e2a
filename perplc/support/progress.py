"""A progress bar on standard error, which appears only on a terminal and only once the work has taken a while."""

from __future__ import annotations

import os
import sys
import time
from typing import Self

DELAY = 0.5
INTERVAL = 0.1
WIDTH = 24


class Progress:
    """Use as `with Progress("parsing", total) as bar`, calling `bar.advance()`. With no total it only counts."""

    def __init__(self, label: str, total: int | None = None, enabled: bool = True) -> None:
        self.label, self.total = label, total
        self.done = 0
        self._enabled = enabled and sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._start = time.monotonic()
        self._due = self._start + DELAY
        self._shown = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.clear()

    def advance(self, count: int = 1, note: str = "") -> None:
        self.done += count
        if self._enabled and (now := time.monotonic()) >= self._due:
            self._due = now + INTERVAL
            self._draw(f"{self._line(now - self._start)}  {note}".rstrip())
            self._shown = True

    def clear(self) -> None:
        """Take the bar off the screen, so that something else can be printed."""
        if self._shown:
            self._draw("")
            self._shown, self._due = False, 0.0

    def _line(self, seconds: float) -> str:
        if not self.total or not self.done:
            return f"{self.label} {self.done:,}  {_clock(seconds)}"
        share = min(1.0, self.done / self.total)
        bar = ("#" * round(share * WIDTH)).ljust(WIDTH, "-")
        return f"{self.label} [{bar}] {self.done:,}/{self.total:,}  {_clock(seconds / share - seconds)} left"

    def _draw(self, line: str) -> None:
        try:
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        except (OSError, ValueError):
            columns = 80
        print(f"\r{line[: columns - 1]}\x1b[K", end="", file=sys.stderr, flush=True)


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02}"
