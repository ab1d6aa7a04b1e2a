"""Remember what has been worked out from some bound tables, for as long as they are alive.

Tables never change once they are bound, and binding one anew leaves the others as they are. So a table is known by
the identity of its arrays.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from perplc_runtime.weights.table import Table

T = TypeVar("T")

MOST_ENTRIES = 4096

_known: dict[Hashable, tuple[Any, list[object]]] = {}


def remembered(purpose: Hashable, tables: Sequence[Table], make: Callable[[], T]) -> T:
    """What `make` gives must not refer to the tables' mantissas, since it would keep them alive."""
    parts = [part for table in tables for part in table]
    key = purpose, *((id(part), "array") if isinstance(part, np.ndarray) else part for part in parts)
    if (found := _known.get(key)) is None:
        known = _known  # The callbacks may run when the module's names are gone.
        watches = [weakref.ref(part, lambda _: known.pop(key, None)) for part in parts if isinstance(part, np.ndarray)]
        found = make(), list(watches)
        if len(known) >= MOST_ENTRIES:
            known.clear()
        known[key] = found
    return found[0]


def once_per_table(function: Callable[[Table], T]) -> Callable[[Table], T]:
    @functools.wraps(function)
    def call(table: Table) -> T:
        return remembered(function, [table], lambda: function(table))

    return call
