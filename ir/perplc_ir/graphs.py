"""Two questions about anything that can be mutually recursive: which are its groups, and which rules can finish."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T", bound=Hashable)


def components(roots: Iterable[T], successors: Callable[[T], Iterable[T]]) -> list[list[T]]:
    """The components that the roots reach, each after all that it reaches. This is Tarjan's algorithm, as a loop."""
    found: list[list[T]] = []
    unplaced: list[T] = []
    rank: dict[T, int | None] = {}
    path: list[tuple[int, Iterator[T]]] = [(-1, iter(roots))]
    lowest = [-1]
    while path:
        own, remaining = path[-1]
        for node in remaining:
            if node not in rank:
                rank[node] = len(unplaced)
                path.append((len(unplaced), iter(successors(node))))
                lowest.append(len(unplaced))
                unplaced.append(node)
                break
            if (reached := rank[node]) is not None:
                lowest[-1] = min(lowest[-1], reached)
        else:
            path.pop()
            low = lowest.pop()
            if low < own:
                lowest[-1] = min(lowest[-1], low)
            elif path:
                found.append(unplaced[own:])
                rank.update(dict.fromkeys(found[-1]))
                del unplaced[own:]
    return found


def productive(rules: Sequence[tuple[T, Iterable[T]]], given: Iterable[T] = ()) -> list[int]:
    """A rule is a head and its parts. Gives the numbers of those each of whose parts is `given` or an earlier head."""
    known = set(given)
    missing = [set(parts) - known for _, parts in rules]
    readers: dict[T, list[int]] = defaultdict(list)
    for number, parts in enumerate(missing):
        for part in parts:
            readers[part].append(number)
    ready = [number for number, parts in enumerate(missing) if not parts]
    for number in ready:
        for reader in readers.pop(head := rules[number][0], ()):
            missing[reader].remove(head)
            if not missing[reader]:
                ready.append(reader)
    return ready


def is_cycle(component: list[T], successors: Callable[[T], Iterable[T]]) -> bool:
    return len(component) > 1 or component[0] in successors(component[0])
