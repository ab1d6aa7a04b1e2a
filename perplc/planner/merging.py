"""Join the terms that a test on Ints cut apart for nothing.

`if i == n && j == m then a else b` has one copy of b for i < n and one for i = n. The second is the first on the
boundary of its range, so one term with the range i <= n does for both, in one loop.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from perplc.planner.terms import tidy
from perplc.planner.zones import as_polyhedron, fits_zone, position_constraints, symbol_tests, term_zone
from perplc_ir.affine import Test
from perplc_ir.plan import Plan, Tensor, Term

MOST_ALIKE = 16


def merge_boundaries(plan: Plan) -> Plan:
    """The plan must have its supports."""
    alike: dict[object, list[Term]] = defaultdict(list)
    for term in plan.equations:
        alike[term.head.tensor, tuple(operand.tensor for operand in term.operands), term.weight, term.uses].append(term)
    changes: dict[int, Term | None] = {}
    for terms in (terms for terms in alike.values() if 1 < len(terms) <= MOST_ALIKE):
        for term in (term for term in terms if not fits_zone(term, plan.tensors)):
            for other in (other for other in terms if other is not term and id(other) not in changes):
                if (inner := changes.get(id(term), term)) and (wider := _with_boundary(inner, other, plan.tensors)):
                    changes[id(term)], changes[id(other)] = wider, None
    return replace(plan, equations=tuple(filter(None, (changes.get(id(term), term) for term in plan.equations))))


def _with_boundary(term: Term, other: Term, tensors: Sequence[Tensor]) -> Term | None:
    """The term with one test loosened by 1, if what that adds is just the other term."""
    if len(other.positions) >= len(term.positions):
        return None
    for test in (test for test in term.tests if test.relation == ">=" and test.value in position_constraints(term)):
        rest = tuple(each for each in term.tests if each != test)
        boundary = tidy(replace(term, tests=(*rest, Test(test.value + 1, "=="))))
        if boundary and _is_same(boundary, other, tensors):
            return tidy(replace(term, tests=(*rest, Test(test.value + 1))))
    return None


def _is_same(one: Term, other: Term, tensors: Sequence[Tensor]) -> bool:
    if replace(one, tests=tuple(symbol_tests(one))) != replace(other, tests=tuple(symbol_tests(other))):
        return False
    ours, theirs = (as_polyhedron(term_zone(term, tensors)) for term in (one, other))
    return all(map(ours.implies, theirs.constraints)) and all(map(theirs.implies, ours.constraints))
