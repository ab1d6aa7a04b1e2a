"""Find each block's support.

Abstract interpretation over zones runs forward, for the cells that can be nonzero, and then backward, for those that
the result demands. A support is both. A plan that needs polyhedra is left to `ranges`.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

from perplc.planner.equations import groups, until_stable
from perplc.planner.ranges import infer_ranges
from perplc.planner.zones import Bounds, Region, Zone, as_constraints, fits_zone, tensor_zone, term_zone
from perplc_ir.affine import Affine, axis
from perplc_ir.plan import Access, Plan, Term, returned_tensors

CHANGES_BEFORE_WIDENING = 4


class _Hulls:
    """For each tensor, a zone that holds all the cells added so far."""

    def __init__(self, plan: Plan) -> None:
        self.tensors = plan.tensors
        self.bounds: dict[int, Bounds] = {}
        self.constraints: dict[int, list[Affine]] = {}
        self.changes: Counter[int] = Counter()
        self.seen: dict[int, list[object]] = {}

    def is_news(self, term: Term, sources: list[object]) -> bool:
        """Whether a term's cells come from other constraints than at its last visit."""
        before, self.seen[id(term)] = self.seen.get(id(term)), sources
        return before != sources

    def add(self, access: Access, zone: Region) -> bool:
        assert isinstance(zone, Zone)
        number, tensor = access.tensor, self.tensors[access.tensor]
        new, old = zone.project(access.positions, tensor.positions), self.bounds.get(number)
        if old is not None:
            grown = {pair: bound for pair, bound in new.items() if bound > old[pair]}
            if not grown:
                return False
            self.changes[number] += 1
            if self.changes[number] > CHANGES_BEFORE_WIDENING:
                grown = {pair: max(bound, -1) if bound <= 0 else math.inf for pair, bound in grown.items()}
            new = old | grown
        self.bounds[number] = new
        self.constraints[number] = list(tensor_zone(tensor, as_constraints(new)).constraints)
        return True


def find_supports(plan: Plan) -> Plan:
    """Set every support, and remove the terms that have no point in them."""
    if not all(fits_zone(term, plan.tensors) for term in plan.equations):
        return infer_ranges(plan)
    if not plan.interface.inputs:
        return plan
    order = groups(plan.equations, returned_tensors(plan))
    nonzero, demanded = _Hulls(plan), _Hulls(plan)
    nonzero.constraints = {number: [] for number, tensor in enumerate(plan.tensors) if tensor.source}

    def forward(term: Term) -> bool:
        if any(operand.tensor not in nonzero.constraints for operand in term.operands):
            return False
        if not nonzero.is_news(term, [nonzero.constraints[operand.tensor] for operand in term.operands]):
            return False
        zone = term_zone(term, plan.tensors, nonzero.constraints, head_support=())
        return not zone.is_empty and nonzero.add(term.head, zone)

    def backward(term: Term) -> bool:
        wanted = demanded.constraints.get(term.head.tensor)
        if wanted is None or any(operand.tensor not in nonzero.constraints for operand in term.operands):
            return False
        if not demanded.is_news(term, [wanted]):
            return False
        zone = term_zone(term, plan.tensors, nonzero.constraints, wanted)
        return not zone.is_empty and sum(demanded.add(operand, zone) for operand in term.operands) > 0

    until_stable(order, forward)
    for number in returned_tensors(plan):
        whole = Access(number, tuple(Affine.of(axis(k)) for k in range(len(plan.tensors[number].positions))))
        demanded.add(whole, tensor_zone(plan.tensors[number], ()))
    until_stable((group._replace(terms=group.terms[::-1]) for group in reversed(order)), backward)

    tensors, live = list(plan.tensors), set()
    for number in demanded.constraints.keys() & nonzero.constraints.keys():
        zone = tensor_zone(tensors[number], nonzero.constraints[number] + demanded.constraints[number])
        if not zone.is_empty:
            tensors[number] = replace(tensors[number], support=zone.constraints)
            live.add(number)
    terms = [
        term
        for term in plan.equations
        if all(access.tensor in live for access in (term.head, *term.operands))
        and not term_zone(term, tensors).is_empty
    ]
    return replace(plan, tensors=tuple(tensors), equations=tuple(terms))
