"""Run passes that recurse on the nesting of a program, on a stack deep enough for the `nesting` limit."""

from __future__ import annotations

import contextlib
import gc
import sys
import threading
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

from perplc_runtime.support.errors import LimitError
from perplc_runtime.support.limits import NESTING

P = ParamSpec("P")
T = TypeVar("T")

FRAMES_PER_LEVEL = 24
BYTES_PER_FRAME = 1024
MOST_FRAMES = 1 << 21
COLLECT_AFTER = 200_000
"""Allocations between garbage collections. Passes build large trees that stay alive, so collecting often is wasted."""

_here = threading.local()
_lock = threading.Lock()
_outer_settings: list[tuple[int, int]] = []


def run_deep(function: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
    """Call a function on a thread with a large stack, and wait for it. On such a thread this is a plain call."""
    if getattr(_here, "is_deep", False):
        return function(*arguments, **keywords)
    results: list[T] = []
    faults: list[BaseException] = []

    def run() -> None:
        _here.is_deep = True
        try:
            results.append(function(*arguments, **keywords))
        except RecursionError:
            faults.append(LimitError(f"the program nests too deeply for the limit on nesting; {NESTING.advice}"))
        except BaseException as fault:
            faults.append(fault)

    frames = min(max(NESTING.value, 1024) * FRAMES_PER_LEVEL, MOST_FRAMES)
    thread = threading.Thread(target=run, name="perplc", daemon=True)
    with _interpreter_settings(frames):
        _start(thread, frames * BYTES_PER_FRAME)
        thread.join()
    if faults:
        raise faults.pop()
    return results.pop()


@contextlib.contextmanager
def _interpreter_settings(frames: int) -> Iterator[None]:
    """These are the whole interpreter's, so only the last caller to finish puts them back."""
    with _lock:
        limit, threshold = sys.getrecursionlimit(), gc.get_threshold()[0]
        _outer_settings.append((limit, threshold))
        sys.setrecursionlimit(max(frames, limit))
        gc.set_threshold(threshold and max(COLLECT_AFTER, threshold))
    try:
        yield
    finally:
        with _lock:
            limit, threshold = _outer_settings.pop()
            if not _outer_settings:
                sys.setrecursionlimit(limit)
                gc.set_threshold(threshold)


def _start(thread: threading.Thread, size: int) -> None:
    with _lock:
        usual = threading.stack_size(size + -size % (1 << 20))
        try:
            thread.start()
        except RuntimeError:
            raise LimitError(f"cannot reserve {size >> 20} MiB of stack; set a lower limit on `nesting`") from None
        finally:
            threading.stack_size(usual)
