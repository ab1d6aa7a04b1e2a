"""Keep the garbage collector from looking through many new objects again and again."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collecting_later() -> Iterator[None]:
    """For work that makes no cycles. Looking for some among a million objects would take longer than making them."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """An import makes many objects and no garbage, so collecting during it would only slow the start."""
    was_collecting = gc.isenabled()
    with collecting_later():
        yield
        # This moves them to the oldest generation at once, where the next collections do not look.
        if was_collecting and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
