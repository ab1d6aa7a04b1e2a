"""A derivation of an FGG, as the queries that find one hand it over: flat, however deep it is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from perplc_ir.domains import Node


class RuleUse(NamedTuple):
    """One use of `fgg.rules[rule]`, with an item for each of the rule's edges, in order.

    For a `Call` edge the item is the index of the child's use. For a `Factor` edge it is the entry: a value for each of
    the edge's arguments. For any other edge it may be None, since the entry follows from the rest; but an `Unfold` edge
    of a soft input has its entry too.
    """

    rule: int
    edges: Sequence[int | Sequence[Node] | None]


RuleTree = Sequence[RuleUse]
"""Item 0 is a use of a rule of the start symbol. If the result has folded parts, their unfoldings come next, in
preorder. The others come in any order, and may be shared or unreached.
"""

InputRows = Mapping[str, Sequence[Sequence[int]]]
"""For each input that the user gives, a row `(variant, leaf, ...)` for each node, as in `Input.known`."""
