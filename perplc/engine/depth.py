"""Work on types and values that nest more deeply than Python's usual stack allows."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def at_any_depth(function: Callable[P, T]) -> Callable[P, T]:
    """A thread with a deep stack takes time to start, so the function is run on one only after it has overflowed."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except Exception as error:
            if not (isinstance(error, RecursionError) or isinstance(error.__context__, RecursionError)):
                raise
        return on_deep_stack(lambda: function(*arguments, **keywords))

    return call


def on_deep_stack(function: Callable[[], T]) -> T:
    from perplc.support.deep import run_deep

    return run_deep(function)
