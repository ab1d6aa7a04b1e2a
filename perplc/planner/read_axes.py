"""Drop a symbol axis that the input determines.

A bigram model passes the last word along, so its block is X[p, a]. But every reader wants X[p, w[p - 1]], which is one
entry of each cell: the block can look the word up itself, and no step ranges over the vocabulary. Where readers want
different things, as at the start of the input, the block is copied for each.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

from perplc.planner.cloning import CallPattern, Lookup, SameAs, clone_blocks, with_lookups
from perplc.planner.elimination import OPEN_SIZE
from perplc.planner.equations import groups, terms_by_head
from perplc.planner.numbering import is_wide
from perplc.planner.terms import Equalities
from perplc_ir.affine import Affine, axis
from perplc_ir.domains import Domain
from perplc_ir.interface import node_variants
from perplc_ir.plan import Access, Plan, Term, returned_tensors

MOST_COPIES = 32
WORTH_COPIES = 16
"""Copies add steps, so they must make a cell this many times smaller."""

_Axis = tuple[int, int]
"""A tensor and the number of one of its symbol axes."""
_Use = tuple[Term, Access]


def drop_read_axes(plan: Plan) -> Plan:
    lists = {number for number, given in enumerate(plan.interface.inputs) if _is_plain_list(given.type, plan)}
    uses: dict[_Axis, list[_Use]] = defaultdict(list)
    fixed = {*returned_tensors(plan), *(number for number, tensor in enumerate(plan.tensors) if tensor.source)}
    plan = _with_written_lookups(plan, lists, fixed) if lists else plan
    for term in plan.equations if lists else ():
        for operand in (operand for operand in term.operands if operand.positions and operand.tensor not in fixed):
            for k in range(len(operand.symbols)):
                uses[operand.tensor, k].append((term, operand))
    lookups = {(t, k): [_lookups(*use, k, lists) for use in found] for (t, k), found in uses.items()}
    if not any(map(any, lookups.values())):
        return plan
    always = {key: min(shared) for key, found in lookups.items() if (shared := set(found[0]).intersection(*found))}
    determined = _determined(plan, uses, {key: list(map(bool, found)) for key, found in lookups.items()})

    distances: Counter[_Axis] = Counter()

    def pattern_of(term: Term, operand: Access) -> CallPattern:
        axes = [k for k in range(len(operand.symbols)) if (operand.tensor, k) in determined]
        kept = {index: SameAs(k) for k, index in enumerate(operand.symbols) if k not in axes}
        settled: list[tuple[int, int | Lookup | SameAs]] = []
        for k in axes:
            index, found = operand.symbols[k], _lookups(term, operand, k, lists)
            if isinstance(index, int):
                settled.append((k, index))
            elif found:
                settled.append((k, always[operand.tensor, k] if always.get((operand.tensor, k)) in found else found[0]))
                distances[operand.tensor, k] = max(distances[operand.tensor, k], abs(found[0].at.constant))
            elif index in kept:
                settled.append((k, kept[index]))
        return CallPattern((), tuple(settled))

    while determined:
        if cloned := clone_blocks(plan, pattern_of, MOST_COPIES):
            return cloned
        # A symbol that is carried along for good is ever further back, and would need a copy for each distance.
        determined = {key for key in determined if distances[key] < max(distances.values(), default=0) - 1}
        distances.clear()
    determined = set(always)
    return (clone_blocks(plan, pattern_of, MOST_COPIES) if always else None) or plan


def _with_written_lookups(plan: Plan, lists: Collection[int], fixed: Collection[int]) -> Plan:
    """Where a block is nonzero only at the symbol that the input has, let its readers ask for just that symbol."""
    written: dict[_Axis, Lookup] = {}
    for number, terms in terms_by_head(plan.equations).items():
        for k, size in enumerate(plan.tensors[number].sizes if number not in fixed and terms[0].head.positions else ()):
            found = [set(_lookups(term, term.head, k, lists)) for term in terms] if is_wide(size) else [set()]
            if shared := set.intersection(*found):
                written[number, k] = min(shared)
    # A symbol that a reader only hands on would be tied to the input there, and stay an axis all the same.
    for term in plan.equations if written else ():
        handed = {index for k, index in enumerate(term.head.symbols) if (term.head.tensor, k) not in written}
        for operand in term.operands if term.head.positions else ():
            for k in (k for k, index in enumerate(operand.symbols) if index in handed):
                written.pop((operand.tensor, k), None)

    def narrowed(term: Term) -> Term | None:
        wanted = [
            (operand, k, lookup)
            for operand in term.operands
            for k in range(len(operand.symbols))
            if (lookup := written.get((operand.tensor, k))) and lookup not in _lookups(term, operand, k, lists)
        ]
        return with_lookups(term, wanted) if wanted else term

    return replace(plan, equations=tuple(filter(None, map(narrowed, plan.equations)))) if written else plan


def _is_plain_list(domain: Domain, plan: Plan) -> bool:
    """In any other input a column holds several kinds of thing, and may be read only where the node's kind is known."""
    shapes = sorted(node_variants(domain, plan.interface.datatypes), key=lambda shape: len(shape.leaves))
    return [len(shape.children) for shape in shapes] == [0, 1] and not shapes[0].leaves


def _lookups(term: Term, operand: Access, k: int, lists: Collection[int]) -> list[Lookup]:
    """The ways in which an operand could itself read the symbol that it is given; the nearest first."""
    equal, found = Equalities(), []
    for test in term.tests:
        if test.relation == "==" and not test.value.constant and sorted(c for _, c in test.value.terms) == [-1, 1]:
            equal.join(*test.value.names)
    wanted = equal.find(operand.symbols[k])
    for read in (read for read in term.reads if equal.find(read.name) == wanted and read.input in lists):
        if dict(term.positions).keys().isdisjoint(read.at.names):
            found.append(Lookup(read.input, read.column, read.at))
        gaps = enumerate(read.at - position for position in operand.positions)
        found += [Lookup(read.input, read.column, Affine.of(axis(j), gap.constant)) for j, gap in gaps if not gap.terms]
    return sorted(found, key=lambda lookup: (abs(lookup.at.constant), lookup))


def _determined(plan: Plan, uses: Mapping[_Axis, list[_Use]], is_read: Mapping[_Axis, list[bool]]) -> set[_Axis]:
    """The axes that some read reaches, and that are never summed over, unless once, on the way into a recursion."""
    order = groups(plan.equations, returned_tensors(plan))
    recursion = {number: place for place, group in enumerate(order) if group.is_recursive for number in group.tensors}

    def sources(term: Term, operand: Access, k: int) -> set[_Axis]:
        return {(term.head.tensor, j) for j, index in enumerate(term.head.symbols) if index == operand.symbols[k]}

    def is_settled(term: Term, operand: Access, k: int) -> bool:
        index = operand.symbols[k]
        is_entry = operand.tensor in recursion and recursion.get(term.head.tensor) != recursion[operand.tensor]
        is_repeat = any(other == index and (operand.tensor, j) not in found for j, other in enumerate(operand.symbols))
        return is_entry or is_repeat or isinstance(index, int) or not found.isdisjoint(sources(term, operand, k))

    # A symbol that is only compared with the input, and passed on, does not come from it.
    found = {
        key for key in uses if any(read and not sources(*use, key[1]) for use, read in zip(uses[key], is_read[key]))
    }
    while more := {
        key for key in uses.keys() - found if any(set() < sources(*use, key[1]) <= found for use in uses[key])
    }:
        found |= more
    while gone := {
        key for key in found if not all(read or is_settled(*use, key[1]) for use, read in zip(uses[key], is_read[key]))
    }:
        found -= gone
    sizes = ([plan.tensors[t].sizes[k] for t, k in found if t == number] for number in {t for t, _ in found})
    largest = max((math.prod(OPEN_SIZE if isinstance(s, str) else s for s in each) for each in sizes), default=0)
    return found if largest >= WORTH_COPIES else set()
