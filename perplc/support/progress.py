"""A progress bar on standard error, which appears only on a terminal and only once the work has taken a while.

tqdm draws it, and is imported only then, so quick work does not wait for the import. A thread keeps its clock running
while one long step, such as a call into native code, does not advance it.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from typing import Any, Self

DELAY = 0.5
TICK = 0.5


class Progress:
    """Use as `with Progress("parsing", total) as bar`, calling `bar.advance()`.

    With no total it only counts. With a total of 1 it only shows the time taken.
    """

    def __init__(self, label: str, total: int | None = None, enabled: bool = True) -> None:
        self.label, self.total = label, total
        self.done = 0
        self._enabled = enabled and sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._due = time.monotonic() + DELAY
        self._bar: Any = None
        self._note = ""
        self._is_cleared = False
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._clock = threading.Thread(target=self._tick, name="perplc progress", daemon=True)

    def __enter__(self) -> Self:
        if self._enabled:
            self._clock.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        if self._clock.is_alive():
            self._clock.join()
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int = 1, note: str = "") -> None:
        self.done += count
        if self._enabled:
            with self._lock:
                was_cleared, self._is_cleared, self._note = self._is_cleared, False, note
                self._draw(at_once=was_cleared)

    def clear(self) -> None:
        """Take the bar off the screen until it next advances, so that something else can be printed."""
        with self._lock:
            self._is_cleared = True
            if self._bar is not None:
                self._bar.clear()

    def _tick(self) -> None:
        while not self._ended.wait(TICK):
            with self._lock:
                if not self._is_cleared:
                    self._draw(at_once=True)

    def _draw(self, at_once: bool) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(self._note, refresh=False)
            if not self._bar.update(self.done - self._bar.n) and at_once:
                self._bar.refresh()
        elif time.monotonic() >= self._due:
            self._bar = _new_bar(self.label, self.total, self.done, self._note)


def _new_bar(label: str, total: int | None, done: int, note: str) -> Any:
    from tqdm import tqdm

    try:
        has_size = all(os.get_terminal_size(sys.stderr.fileno()))
    except (OSError, ValueError):
        has_size = False
    # tqdm would draw nothing on a terminal that reports a size of 0.
    form: dict[str, Any] = {"dynamic_ncols": True} if has_size else {"ncols": 79, "nrows": 24}
    form |= {"bar_format": "{desc} {elapsed}"} if total == 1 else {}
    return tqdm(desc=label, total=total, initial=done, postfix=note, unit="", leave=False, miniters=1, **form)
