"""List the ways in which a condition on Ints can come out true, or false.

`a && b`, `a || b` and `not a` are each a `case` on a Bool. Following those gives disjoint *ways*, each a sequence of
simple tests with their outcomes, in the order in which they run. A rule for each way has plain constraints on its Ints,
from which the planner can work out their ranges.
"""

from __future__ import annotations

from typing import NamedTuple

from perplc_ir import core
from perplc_ir.core import Term, fails
from perplc_ir.core_walk import IntMentions
from perplc_ir.domains import BOOL, INT
from perplc_ir.integers import COMPARISONS

MOST_WAYS = 8
MOST_TESTS = 256
"""A condition with more ways to one outcome, or more tests in one way, counts as a single test."""


class Test(NamedTuple):
    term: Term
    outcome: bool


Way = tuple[Test, ...]


class Conditions:
    def __init__(self) -> None:
        self.ints = IntMentions()
        self.known: dict[Test, list[Way]] = {}

    def branches_on_ints(self, term: Term) -> bool:
        return isinstance(term, core.Case) and term.scrutinee.type == BOOL and self.ints.within(term.scrutinee)

    def ways(self, term: Term, outcome: bool) -> list[Way]:
        test = Test(term, outcome)
        if test not in self.known:
            ways = self._ways(term, outcome)
            is_small = len(ways) <= MOST_WAYS and all(len(way) <= MOST_TESTS for way in ways)
            self.known[test] = ways if is_small else [(test,)]
        return self.known[test]

    def _ways(self, term: Term, outcome: bool) -> list[Way]:
        if isinstance(term, core.Construct) or fails(term):
            return [()] if isinstance(term, core.Construct) and term.case == outcome else []
        if not (isinstance(term, core.Case) and term.scrutinee.type == BOOL):
            return [(Test(term, outcome),)]
        return [
            first + rest
            for case, branch in enumerate(term.branches)
            for rest in self.ways(branch.body, outcome)
            for first in self.ways(term.scrutinee, bool(case))
        ]


def comparison(term: Term) -> tuple[str, Term, Term] | None:
    """The operator and the operands, if the term compares two Ints."""
    match term:
        case core.Equal((left, right)) if left.type == INT:
            return "==", left, right
        case core.Primitive(str() as operator, (left, right)) if operator in COMPARISONS:
            return operator, left, right
    return None
