"""How many threads to use, and a map over them for work that releases the interpreter's lock."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from perplc_runtime.support.errors import DataError
from perplc_runtime.support.machine import cpu_count
from perplc_runtime.values.names import is_integer, quote

T = TypeVar("T")

SHARES_PER_THREAD = 8


def thread_count(threads: int | None) -> int:
    if threads is None:
        return cpu_count()
    if not is_integer(threads) or threads < 1:
        raise DataError(f"the number of threads must be at least 1, or None for every core, not {quote(threads)}")
    return int(threads)


def in_threads(function: Callable[[int], T], count: int, threads: int | None) -> list[T]:
    """`function` of each number below `count`. Of several errors, the one for the least number is raised."""
    if (threads := min(thread_count(threads), count)) < 2:
        return [*map(function, range(count))]
    from concurrent.futures import ThreadPoolExecutor

    size = -(-count // (SHARES_PER_THREAD * threads))
    pool = ThreadPoolExecutor(threads)
    try:
        shares = pool.map(lambda first: [*map(function, range(count)[first : first + size])], range(0, count, size))
        return [answer for share in shares for answer in share]
    finally:
        pool.shutdown(cancel_futures=True)
