"""Drop a symbol axis that is always asked for the symbol at one of the block's own positions.

A bigram model passes the last word along, so its block is X[p, a]. But every reader wants X[p, w[p - 1]], which is one
entry of each cell: the block can look the word up itself, and no step ranges over the vocabulary.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from perplc.planner.symbol_axes import without_axes
from perplc.planner.terms import tidy
from perplc_ir.affine import Affine, Read, Test, length
from perplc_ir.domains import Domain
from perplc_ir.interface import node_variants
from perplc_ir.plan import Access, Index, Plan, Term, returned_tensors


class _Lookup(NamedTuple):
    """The entry of a column at `offset` from the position on a block's `axis`."""

    input: int
    column: int
    axis: int
    offset: int


def drop_read_axes(plan: Plan) -> Plan:
    lists = {number for number, given in enumerate(plan.interface.inputs) if _is_plain_list(given.type, plan)}
    always: dict[tuple[int, int], set[_Lookup]] = {}
    for term in plan.equations:
        reads = {read.name: read for read in term.reads if read.input in lists}
        for operand in (operand for operand in term.operands if operand.positions):
            for k, index in enumerate(operand.symbols):
                found = _lookups(operand, reads[index]) if isinstance(index, str) and index in reads else set()
                always[operand.tensor, k] = always.get((operand.tensor, k), found) & found
    pinned: dict[int, dict[int, _Lookup]] = {number: {} for number in range(len(plan.tensors))}
    for (number, k), lookups in always.items():
        if lookups and plan.tensors[number].source is None and number not in returned_tensors(plan):
            pinned[number][k] = min(lookups)
    terms = [_look_up(term, own) if (own := pinned[term.head.tensor]) else term for term in plan.equations]
    plan = replace(plan, equations=tuple(filter(None, terms)))
    return without_axes(plan, {number: set(axes) for number, axes in pinned.items()})


def _is_plain_list(domain: Domain, plan: Plan) -> bool:
    """In any other input a column holds several kinds of thing, and may be read only where the node's kind is known."""
    shapes = sorted(node_variants(domain, plan.interface.datatypes), key=lambda shape: len(shape.leaves))
    return [len(shape.children) for shape in shapes] == [0, 1] and not shapes[0].leaves


def _lookups(operand: Access, read: Read) -> set[_Lookup]:
    gaps = enumerate(read.at - position for position in operand.positions)
    return {_Lookup(read.input, read.column, axis, gap.constant) for axis, gap in gaps if not gap.terms}


def _look_up(term: Term, lookups: Mapping[int, _Lookup]) -> Term | None:
    reads = {
        k: Read(f"own{k}", lookup.input, lookup.column, term.head.positions[lookup.axis] + lookup.offset)
        for k, lookup in lookups.items()
    }
    inside = [Test(side) for read in reads.values() for side in (read.at, Affine.of(length(read.input)) - read.at - 1)]
    equal: list[tuple[Index, Index]] = [(term.head.symbols[k], read.name) for k, read in reads.items()]
    return tidy(replace(term, reads=(*term.reads, *reads.values()), tests=(*term.tests, *inside)), equal)
