"""Copy blocks for the constants that they are called with, where one convex support would be too coarse.

`fib 10` has no bound that is affine in its argument, but each of its ten calls has one. And a fold over RNA whose pairs
have a limited span needs short spans and suffixes, whose convex hull is every span: with a copy for the suffixes, the
other spans stay short.
"""

from __future__ import annotations

from perplc.planner.cloning import CallPattern, clone_blocks
from perplc.planner.equations import groups, prune
from perplc.planner.polyhedra import Polyhedron
from perplc.planner.supports import find_supports
from perplc.planner.widths import typical_volume
from perplc.planner.zones import tensor_zone
from perplc_ir.affine import INTEGER, Affine
from perplc_ir.plan import Access, Plan, Term, returned_tensors

MOST_UNROLLED = 200
MOST_PATTERNS = 4
WORTH_COPIES = 8


def unroll(plan: Plan, tensors: set[int]) -> Plan | None:
    """Copy these blocks for every constant that they are called with. None if there are too many."""

    def pattern_of(term: Term, operand: Access) -> CallPattern:
        positions = tuple((k, value) for k, value in enumerate(operand.positions) if not value.terms)
        symbols = tuple((k, index) for k, index in enumerate(operand.symbols) if isinstance(index, int))
        return CallPattern(positions, symbols) if operand.tensor in tensors else CallPattern()

    return clone_blocks(plan, pattern_of, MOST_UNROLLED)


def peel_edges(plan: Plan) -> Plan:
    """Copy a recursion over two or more positions for a value that it is started at, if that shrinks the charts.

    The plan must have its supports, and keeps them.
    """
    for group in groups(plan.equations, returned_tensors(plan)):
        axes = [plan.tensors[number].positions for number in group.tensors]
        if not group.is_recursive or not any(len(each) > 1 and INTEGER in each for each in axes):
            continue
        members = set(group.tensors)
        calls = [
            (t, o) for t in plan.equations if t.head.tensor not in members for o in t.operands if o.tensor in members
        ]
        starts = {v for term, o in calls for v in o.positions if dict(term.positions).keys().isdisjoint(v.names)}
        for start in sorted(starts, reverse=True)[:MOST_PATTERNS]:
            if (peeled := _peeled(plan, members, start)) and _cells(peeled) * WORTH_COPIES < _cells(plan):
                return peeled
    return plan


def _peeled(plan: Plan, members: set[int], start: Affine) -> Plan | None:
    def pattern_of(term: Term, operand: Access) -> CallPattern:
        fixed = tuple((k, value) for k, value in enumerate(operand.positions) if value == start)
        return CallPattern(fixed if operand.tensor in members else ())

    cloned = clone_blocks(plan, pattern_of, MOST_PATTERNS)
    return cloned and prune(find_supports(prune(cloned)))


def _cells(plan: Plan) -> float:
    regions = (tensor_zone(tensor, tensor.support) for tensor in plan.tensors if not tensor.source)
    return sum(typical_volume(region) for region in regions if isinstance(region, Polyhedron))
