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
OLD_COLLECTIONS_AFTER = 1000
"""Collections of new objects between those of older ones, each of which would go through all the trees again."""

HAS_C_RECURSION_LIMIT = sys.implementation.name == "cpython" and (3, 12) <= sys.version_info < (3, 14)
"""These versions count recursion that passes through C, as comparing nested tuples does, against a fixed limit."""

_here = threading.local()
_lock = threading.Lock()
_outer_settings: list[tuple[int, tuple[int, ...]]] = []


def run_deep(function: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
    """Call a function on a thread with a large stack, and wait for it. On such a thread this is a plain call.

    The function must be safe to start again if it is cut short.
    """
    if getattr(_here, "is_deep", False):
        return function(*arguments, **keywords)
    results: list[T] = []
    faults: list[BaseException] = []
    wanted = min(max(NESTING.value, 1024) * FRAMES_PER_LEVEL, MOST_FRAMES)
    frames = _frames_allowed(wanted)

    def run() -> None:
        _here.is_deep = True
        try:
            results.append(_with_c_recursion(frames, lambda: function(*arguments, **keywords)))
        except RecursionError:
            if frames < wanted or frames == MOST_FRAMES:
                faults.append(LimitError("the program nests too deeply for the largest stack that a thread can have"))
            else:
                faults.append(LimitError(f"the program nests too deeply for the limit on nesting; {NESTING.advice}"))
        except BaseException as fault:
            faults.append(fault)

    thread = threading.Thread(target=run, name="perplc", daemon=True)
    with _interpreter_settings(frames):
        _start(thread, _stack_size(frames))
        thread.join()
    if faults:
        raise faults.pop()
    return results.pop()


def _with_c_recursion(frames: int, function: Callable[[], T]) -> T:
    """Where recursion through C has a limit of its own, raise it for this thread if the function needs that.

    The limit has no setting, but each call of `Py_LeaveRecursiveCall` gives the thread one more level. So many calls
    take longer than most passes do, which is why they are not made beforehand.
    """
    try:
        return function()
    except RecursionError:
        if not HAS_C_RECURSION_LIMIT:
            raise
    import ctypes

    leave = ctypes.PYFUNCTYPE(None)(("Py_LeaveRecursiveCall", ctypes.pythonapi))
    for _ in range(frames):
        leave()
    return function()


def _stack_size(frames: int) -> int:
    size = frames * BYTES_PER_FRAME
    return size + -size % (1 << 20)


def _frames_allowed(frames: int) -> int:
    """As many of these as the system lets a thread have a stack for. Windows allows less than 256 MiB."""
    with _lock:
        while True:
            try:
                threading.stack_size(threading.stack_size(_stack_size(frames)))
            except ValueError:
                if frames * BYTES_PER_FRAME < 1 << 20:
                    raise LimitError("this system does not let a thread have a stack of 1 MiB") from None
                frames -= frames // 16
            else:
                return frames


@contextlib.contextmanager
def _interpreter_settings(frames: int) -> Iterator[None]:
    """These are the whole interpreter's, so only the last caller to finish puts them back."""
    with _lock:
        limit, thresholds = sys.getrecursionlimit(), gc.get_threshold()
        _outer_settings.append((limit, thresholds))
        sys.setrecursionlimit(max(frames, limit))
        gc.set_threshold(thresholds[0] and max(COLLECT_AFTER, thresholds[0]), OLD_COLLECTIONS_AFTER)
    try:
        yield
    finally:
        with _lock:
            limit, saved = _outer_settings.pop()
            if not _outer_settings:
                sys.setrecursionlimit(limit)
                gc.set_threshold(*saved)


def _start(thread: threading.Thread, size: int) -> None:
    with _lock:
        usual = threading.stack_size(size)
        try:
            thread.start()
        except RuntimeError:
            raise LimitError(f"cannot reserve {size >> 20} MiB of stack; set a lower limit on `nesting`") from None
        finally:
            threading.stack_size(usual)
