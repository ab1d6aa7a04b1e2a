"""Bound an Int that a recursion adds to, by the depth of the recursion times the most that one call adds.

The sum of a list of Ints is at most its length times the greatest of them. No convex set says so, since it is a product
of two lengths. The depth comes from a rank over the axes that are already bounded.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from perplc.planner.equations import Group, groups
from perplc.planner.ranks import common_bound, find_ranks
from perplc.planner.zones import as_polyhedron, at_access, tensor_zone, term_zone
from perplc_ir.affine import Affine, axis
from perplc_ir.plan import Access, Plan, Term, returned_tensors

MOST_SELECTIONS = 32


class Growth(NamedTuple):
    """Each tensor's form never exceeds the greatest of `starts`, plus `depth` times the greatest of 0 and `steps`."""

    forms: Mapping[int, Affine]
    starts: frozenset[Affine]
    steps: frozenset[Affine]
    depth: Affine


_Flow = tuple[Term, Access, Sequence[Access]]
"""In a term, an access that gets its Int from one of some others."""


def find_growth(plan: Plan, loose: Mapping[int, Sequence[int]]) -> Iterator[Growth]:
    """`loose` has the axes of each tensor that its support does not bound."""
    for group in groups(plan.equations, returned_tensors(plan)):
        members = [number for number in group.tensors if loose[number]]
        if not group.is_recursive or not members:
            continue
        ranks = find_ranks(group, plan.tensors, {number: set(map(axis, loose[number])) for number in members})
        cells = {
            number: as_polyhedron(tensor_zone(plan.tensors[number], plan.tensors[number].support)) for number in ranks
        }
        last, before = (common_bound([(rank * sign, cells[n]) for n, rank in ranks.items()]) for sign in (1, -1))
        if last is None or before is None:
            continue
        selections = itertools.islice(itertools.product(*(loose[number] for number in members)), MOST_SELECTIONS)
        for axes, sign in itertools.product(selections, (1, -1)):
            forms = {number: Affine.of(axis(k)) * sign for number, k in zip(members, axes)}
            if not all(cells[number].upper_bounds(form) for number, form in forms.items()):
                found = (_follow(plan, flows, forms, ranks, last + before) for flows in _flows(plan, group, forms))
                yield from itertools.islice(filter(None, found), 1)


def _flows(plan: Plan, group: Group, forms: Mapping[int, Affine]) -> Iterator[list[_Flow]]:
    """A result flows from the operands to the head, and an accumulator from the head to the operands."""
    yield [(term, term.head, term.operands) for term in group.terms if term.head.tensor in forms]
    if forms.keys().isdisjoint(returned_tensors(plan)):
        yield [(term, o, [term.head]) for term in plan.equations for o in term.operands if o.tensor in forms]


def _follow(
    plan: Plan, flows: Sequence[_Flow], forms: Mapping[int, Affine], ranks: Mapping[int, Affine], depth: Affine
) -> Growth | None:
    starts, steps = set(), set()
    for term, target, sources in flows:
        region, value = as_polyhedron(term_zone(term, plan.tensors)), at_access(forms[target.tensor], target)
        if ends := [end for end, divisor in region.upper_bounds(value) if divisor == 1]:
            starts.add(min(ends, key=lambda end: len(end.terms)))
            continue
        for source in (source for source in sources if source.tensor in forms):
            gain = value - at_access(forms[source.tensor], source)
            gap = at_access(ranks[target.tensor], target) - at_access(ranks[source.tensor], source)
            ends = [end for end, divisor in region.upper_bounds(gain) if divisor == 1]
            if region.implies(-gain):
                break
            if ends and (region.implies(gap - 1) or region.implies(-gap - 1)):
                steps.add(min(ends, key=lambda end: len(end.terms)))
                break
        else:
            return None
    return Growth(forms, frozenset(starts), frozenset(steps), depth)
