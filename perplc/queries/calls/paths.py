"""Put the arcs that some derivations take in order, as paths through a lattice.

A path may come back to a state, and two mentions of an input may take the same arc, so the states cannot tell the
order. But each arc starts at the very position that the arc before it gave, which the variables of a trace do tell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from perplc.queries.calls.trees import Column

OFFSET_BITS = 32


class Paths(NamedTuple):
    """An entry for each use of an arc, in the order of the `identities` of those uses.

    `firsts` has the entry that starts its path, `ranks` how many come before it there, and `offsets` how many elements
    the path has once it is taken. `lengths` has how many it has in all.
    """

    identities: Column
    arcs: Column
    firsts: Column
    ranks: Column
    offsets: Column
    lengths: Column

    def positions(self, identities: Column) -> Column:
        """For some of the uses, the offset, and above `OFFSET_BITS` one more than the length of the whole list."""
        entries = self.identities.searchsorted(identities)
        return self.offsets[entries] + ((self.lengths[entries] + 1) << OFFSET_BITS)


def linked(identities: Column, previous: Column, arcs: Column, has_element: Column) -> Paths:
    """`previous` has the identity of the use before each, or some other number if it has none. By pointer jumping."""
    order = np.argsort(identities, kind="stable")
    identities, previous, has_element = identities[order], previous[order], has_element[order].astype(np.int64)
    places = np.minimum(identities.searchsorted(previous), len(order) - 1)
    follows = identities[places] == previous
    firsts = np.where(follows, places, np.arange(len(order)))
    ranks, offsets = follows.astype(np.int64), has_element * follows
    while not np.array_equal(further := firsts[firsts], firsts):
        ranks, offsets, firsts = ranks + ranks[firsts], offsets + offsets[firsts], further
    lengths = np.bincount(firsts, has_element, len(order)).astype(np.int64)[firsts]
    return Paths(identities, arcs[order], firsts, ranks, offsets + has_element[firsts], lengths)
