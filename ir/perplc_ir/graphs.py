"""Strongly connected components, which are the groups of anything that can be mutually recursive."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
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


def is_cycle(component: list[T], successors: Callable[[T], Iterable[T]]) -> bool:
    return len(component) > 1 or component[0] in successors(component[0])
