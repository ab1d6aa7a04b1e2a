"""Groups, forests and graphs as arrays. No function takes more than a logarithmic number of whole-array steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Column = NDArray[np.integer[Any]]

FEW_GROUPS = 8


def grouped(keys: Column) -> dict[int, Column]:
    """For each key in ascending order, the places that have it."""
    if not len(keys):
        return {}
    least, greatest = int(keys.min()), int(keys.max())
    if greatest - least < FEW_GROUPS:
        return {key: places for key in range(least, greatest + 1) if len(places := (keys == key).nonzero()[0])}
    # NumPy sorts 16-bit integers in linear time.
    order = np.argsort((keys - least).astype(np.uint16) if greatest - least < 1 << 16 else keys, kind="stable")
    ordered = keys[order]
    starts = [0, *((ordered[1:] != ordered[:-1]).nonzero()[0] + 1).tolist()]
    ends = [*starts[1:], len(keys)]
    return {key: order[start:end] for key, start, end in zip(ordered[starts].tolist(), starts, ends)}


def distinct_rows(columns: Sequence[Column], size: int) -> tuple[Column, Column]:
    """One row of each kind that the columns have, and the number of each row's kind."""
    numbers: Column = np.zeros(size, np.int64)
    count = 1
    for column in columns:
        least = int(column.min())
        width = int(column.max()) - least + 1
        if count * width <= 4 * size:
            codes = numbers * width + (column - least)
            numbers = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
        else:
            numbers = np.unique(numbers * size + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
        count = int(numbers.max()) + 1
    rows = np.empty(count, np.int64)
    rows[numbers] = np.arange(size)
    return rows, numbers


def roots(pointers: Column) -> Column:
    """Where following the pointers ends, at a node that points to itself."""
    while ((further := pointers[pointers]) != pointers).any():
        pointers = further
    return pointers


def connected(count: int, left: Column, right: Column) -> Column:
    """For each of `count` nodes, the least node that the edges connect it to."""
    labels: Column = np.arange(count)
    while len(left):
        np.minimum.at(labels, np.maximum(left, right), np.minimum(left, right))
        labels = roots(labels)
        left, right = labels[left], labels[right]
        apart = left != right
        left, right = left[apart], right[apart]
    return labels


def edges_of_preorder(arities: Column, firsts: Column) -> tuple[Column, Column, Column]:
    """Parents, children, and which child each is, for trees whose nodes are in preorder and start at `firsts`.

    A first child follows its parent. A walk would push each other child on a stack, and the node that it stands for is
    the next to be popped at that height.
    """
    eldest = (arities > 0).nonzero()[0]
    forks = (arities > 1).nonzero()[0]
    if not len(forks):
        return eldest, eldest + 1, np.zeros(len(eldest), np.int8)
    heights = np.cumsum(arities - 1) - (arities - 1)
    counts = arities[forks] - 1
    parents = np.repeat(forks, counts)
    ranks = np.arange(1, len(parents) + 1) - np.repeat(np.cumsum(counts) - counts, counts)
    pushes = np.argsort(heights[parents] + arities[parents] - 1 - ranks, kind="stable")
    is_popped = np.ones(len(arities), bool)
    is_popped[eldest + 1] = is_popped[firsts] = False
    popped = is_popped.nonzero()[0]
    return (
        np.concatenate([eldest, parents[pushes]]),
        np.concatenate([eldest + 1, popped[np.argsort(heights[popped], kind="stable")]]),
        np.concatenate([np.zeros(len(eldest), np.int64), ranks[pushes]]),
    )


def preorder(parents: Column, keys: Column) -> Column:
    """Each node's number in preorder. Node 0 is the root and its own parent. Siblings go in order of their keys."""
    count = len(parents)
    nodes = np.arange(count + 1)
    order = np.lexsort((keys[1:], parents[1:])) + 1
    owners = parents[order]
    has_next = owners[:-1] == owners[1:]
    elder, younger = order[:-1][has_next], order[1:][has_next]
    # After a subtree comes the next sibling of the nearest ancestor that has one. The node `count` ends the list.
    after, upward = np.full(count + 1, count), np.append(parents, count)
    after[elder], upward[elder] = younger, elder
    following = after[roots(upward)]
    is_eldest = np.ones(len(order), bool)
    is_eldest[1:] = ~has_next
    following[owners[is_eldest]] = order[is_eldest]
    if (following[:-1] == nodes[1:]).all():
        return nodes[:-1]
    remaining = (nodes < count).astype(np.int64)
    while following[0] != count:
        remaining += remaining[following]
        following = following[following]
    return count - remaining[:-1]
