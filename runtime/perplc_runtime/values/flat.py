"""The value of an input as a flat list, so that however deep it is it can be copied and stored without recursion.

The list is the value's parts in preorder. A container is `[kind, number of parts]`, and any other part is a string, an
integer, a Boolean or an array of numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.values.logs import Log
from perplc_runtime.values.names import quote
from perplc_runtime.values.scores import Scores, WeightedLists
from perplc_runtime.values.types import Applied, as_array, is_sequence, spelled_letters

if TYPE_CHECKING:
    from perplc_runtime.values.arcs import Arcs

PART_BYTES = 256


def _lattice(parts: list[Any]) -> Any:
    from perplc_runtime.values.arcs import from_parts

    return from_parts(parts)


CONTAINERS: dict[str, Callable[[list[Any]], Any]] = {
    "list": list,
    "tuple": tuple,
    "applied": Applied,
    "scores": lambda parts: Scores(*parts),
    "log": lambda parts: Log(*parts),
    "lattice": _lattice,
}


def flatten(value: Any) -> list[Any]:
    """It shares nothing that can change with the value."""
    flat: list[Any] = []
    waiting, most = [value], MEMORY.value // PART_BYTES
    while waiting:
        head, parts = _opened(waiting.pop())
        flat.append(head)
        waiting += reversed(parts)
        if len(flat) > most:
            MEMORY.check(len(flat) * PART_BYTES, "reading this input needs over")
    return flat


def _opened(value: Any) -> tuple[Any, Sequence[Any]]:
    if isinstance(value, str | int):
        return value, ()
    if isinstance(value, Scores):
        return ["scores", 1], [value.matrix]
    if isinstance(value, WeightedLists):
        parts = cast("Arcs", value).parts()
        return ["lattice", len(parts)], parts
    if isinstance(value, Log):
        return ["log", 1], [value.table]
    if (letters := spelled_letters(value)) is not None:
        return letters, ()
    if hasattr(value, "__array__"):
        array = as_array(value).copy()
        if array.ndim and array.dtype.kind in "iuf":
            return array, ()
        if isinstance(value := array.tolist(), str | int):
            return value, ()
    if not is_sequence(value):
        raise DataError(f"{quote(value)} is not a name, an integer, a tuple or a list")
    kind = "applied" if isinstance(value, Applied) else "tuple" if isinstance(value, tuple) else "list"
    return [kind, len(value)], value


def unflatten(flat: Sequence[Any]) -> Any:
    made: list[Any] = []
    for part in reversed(flat):
        if isinstance(part, list):
            kind, count = part
            part = CONTAINERS[kind]([made.pop() for _ in range(count)])
        made.append(part)
    (value,) = made
    return value
