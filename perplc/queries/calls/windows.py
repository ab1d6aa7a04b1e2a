"""Make the array of a long derivation's calls from one window of its trace at a time.

`Reading` has several temporaries for each row. Where the calls form a chain, as those of an HMM do, their order is that
of the rows, and their values are nearly always told by rows close by. So each window is read with a margin on either
side, and the memory is that of one window, which also fits the processor's cache.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from perplc.queries.calls.axes import Axis
from perplc.queries.calls.inputs import Inputs
from perplc.queries.calls.reading import Reading, is_chain
from perplc.queries.calls.source import Source
from perplc.queries.calls.terms import Fragment, Terms
from perplc.queries.calls.trees import Column, edges_of_preorder
from perplc.queries.calls.variables import Components, Unknown, Variables
from perplc.queries.walk.traces import Trace

WINDOW, MARGIN = 1 << 16, 1 << 8


def array_by_windows(
    source: Source, terms: Terms, trace: Trace, inputs: Inputs, instances: Collection[str], axes: tuple[Axis, ...]
) -> NDArray[np.int64] | None:
    """`Reading.array` of one derivation, or None if that needs its whole trace at once."""
    if source.has_contexts or terms.lattices:
        return None
    # Rows that are never written take no memory.
    array, count, fragments = np.empty((len(trace), len(axes)), np.int64), 0, set[Fragment]()
    for start in range(0, len(trace), WINDOW):
        window = _Window(terms, trace, start, inputs)
        if not fragments.issuperset(window.rows) and not is_chain(fragments := fragments.union(window.rows), instances):
            return None
        part = Reading(source, window).array(1, instances, axes)
        if window.is_doubtful[window.firsts[1] : window.firsts[2]].any():
            return None
        if count + len(part) > len(array):
            array.resize((count + max(len(part), len(trace)), len(axes)), refcheck=False)
        array[count : (count := count + len(part))] = part
    array.resize((count, len(axes)), refcheck=False)
    return array


class _Window(Variables):
    """Some consecutive rows of a derivation. `firsts` divides them into a margin, the window proper, and a margin.

    A row `is_doubtful` if a value that was found for it may depend on rows that are not here. Once the rows have been
    linked, `_is_cut` says which have a parent or a child that is not here.
    """

    def __init__(self, terms: Terms, trace: Trace, start: int, inputs: Inputs) -> None:
        first, stop = max(start - MARGIN, 0), min(start + WINDOW, len(trace))
        firsts = np.array([first, start, stop]) - first
        super().__init__(terms, trace[first : stop + MARGIN], firsts, np.zeros(3, np.int64), inputs)
        self.is_doubtful, self._is_cut = np.zeros((2, len(self.trace)), bool)
        self._has_root = first == 0

    def _edges(self, arities: Column) -> tuple[Column, Column, Column]:
        """The rows are a forest, whose last tree is completed with leaves."""
        count, heights = len(arities), np.cumsum(arities - 1)
        lowest = np.minimum.accumulate(np.append(0, heights[:-1]))
        roots = np.append(0, (lowest[1:] < lowest[:-1]).nonzero()[0] + 1)
        leaves = np.zeros(heights[-1] - lowest[-1] + 1, np.int64)
        parents, children, orders = edges_of_preorder(np.append(arities, leaves), roots)
        is_inside = children < count
        self._is_cut[roots[self._has_root :]] = self._is_cut[parents[~is_inside]] = True
        self._parents, self._children = parents[is_inside], children[is_inside]
        return self._parents, self._children, orders[is_inside]

    def _spread(self, components: Components, wanted: list[Unknown]) -> dict[Unknown, Column]:
        """A component is in doubt if it may go on to its source elsewhere, or may have a doubtful row for a source."""
        rows = np.concatenate([self.rows[each.fragment] for each in components.starts])
        labels = np.arange(len(rows)) if components.labels is None else components.labels
        in_doubt = np.zeros(len(rows), bool)
        in_doubt[labels[self._is_cut[rows]]] = True
        in_doubt[labels[np.concatenate(components.known)]] = False
        if self.is_doubtful.any():
            is_near = np.zeros(len(self.trace), bool)
            is_near[self._parents[self.is_doubtful[self._children]]] = True
            is_near[self._children[self.is_doubtful[self._parents]]] = True
            in_doubt[labels[is_near[rows]]] = True
        for each in wanted:
            own = self.rows[each.fragment]
            self.is_doubtful[own[in_doubt[labels[components.starts[each] :][: len(own)]]]] = True
        return super()._spread(components, wanted)
