"""Read the equations of `equations.path_plan` as the rules of a multiple context-free grammar over the list.

A run reads each node of the list once, so the arcs that it uses form one path. An entry of a tensor therefore covers
some *spans* of that path, each from one of its state axes to another. A `Coverage` says which. It is found bottom up,
and the order of the spans from left to right is then found top down. The list has a mark before it and one after it,
so the program's result covers the one span from `BEFORE` to `AFTER`.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from perplc_ir.graphs import components
from perplc_ir.plan import Access, Given, Plan, Term
from perplc_runtime.support.errors import QueryError

STATE, FIRST, ARC, LAST = "#state", "#first", "#arc", "#last"
"""The names that `rewrites.stream_inputs` gives. They are repeated so that a stored plan needs no compiler."""

BEFORE, AFTER = -1, -2

Span = tuple[int, int]
Piece = tuple[int, int]
"""A stretch `[start, end)` of the slots of a rule. Each operand's span has a slot, and so has each gap of the head."""


class Coverage(NamedTuple):
    """`states` has, for each state axis, the first such axis that it always equals. Spans are between those."""

    states: tuple[int, ...] = ()
    spans: tuple[Span, ...] = ()


TWICE = Coverage((), ((BEFORE, BEFORE),))
"""Stands for whatever is not part of one path."""


class Nonterminal(NamedTuple):
    """The entries of a tensor that have one coverage, whose spans are in order from left to right."""

    tensor: int
    coverage: Coverage


class Child(NamedTuple):
    access: Access
    nonterminal: Nonterminal
    pieces: tuple[Piece, ...]


class Rule(NamedTuple):
    """One use of an equation. The operands that are not `children` are tables."""

    equation: int
    head: Nonterminal
    children: tuple[Child, ...]


class Rules(NamedTuple):
    """A nonterminal in `starts` that has no span stands for the runs that never mention the input."""

    starts: tuple[Nonterminal, ...]
    rules: tuple[Rule, ...]


class _Use(NamedTuple):
    """`chains` has the operands' spans that make up each span of the head, as (operand, span)."""

    equation: int
    operands: tuple[Coverage, ...]
    chains: dict[Span, list[tuple[int, Span]]]


def is_table(plan: Plan, number: int) -> bool:
    """Whether a tensor's weights are known before the grammar is made."""
    tensor = plan.tensors[number]
    return STATE not in tensor.sizes and (tensor.stage != "input" or tensor.source is not None)


def find_rules(plan: Plan, name: str) -> Rules:
    uses = _uses(plan)
    starts = [Nonterminal(output.tensor, each) for output in plan.outputs for each in uses[output.tensor]]
    if any(start.coverage == TWICE for start in starts):
        raise QueryError(
            f"a stream needs a program that reads `{name}` once, but a run of this one can mention it twice, so the "
            f"weight of a list is not a sum over one pass. Write `let text = {name} in` and go through `text` once"
        )
    found, seen, rules = list(starts), set(starts), []
    for head in found:
        states, spans = head.coverage
        for use in uses[head.tensor][Coverage(states, tuple(sorted(spans)))]:
            slots = [slot for span in spans for slot in (*use.chains[span], None)]
            children = []
            for k, (access, coverage) in enumerate(zip(_children(plan, plan.equations[use.equation]), use.operands)):
                own = [(place, slot[1]) for place, slot in enumerate(slots) if slot and slot[0] == k]
                child = Nonterminal(access.tensor, coverage._replace(spans=tuple(span for _, span in own)))
                children.append(Child(access, child, tuple((place, place + 1) for place, _ in own)))
                if child not in seen:
                    seen.add(child)
                    found.append(child)
            rules.append(Rule(use.equation, head, tuple(children)))
    return Rules(tuple(starts), tuple(rules))


def _children(plan: Plan, term: Term) -> list[Access]:
    return [operand for operand in term.operands if not is_table(plan, operand.tensor)]


def _uses(plan: Plan) -> dict[int, dict[Coverage, list[_Use]]]:
    """For each tensor that is no table, its coverages and the ways to get each."""
    found: dict[int, dict[Coverage, list[_Use]]] = defaultdict(dict)
    leaves = {FIRST: Coverage((0,), ((BEFORE, 0),)), ARC: Coverage((0, 1), ((0, 1),))}
    leaves[LAST] = Coverage((0,), ((0, AFTER),))
    for number, tensor in enumerate(plan.tensors):
        if isinstance(tensor.source, Given) and tensor.source.parameter in leaves:
            found[number][leaves[tensor.source.parameter]] = []
    defining, children = defaultdict(list), [_children(plan, term) for term in plan.equations]
    for number, term in enumerate(plan.equations):
        if not is_table(plan, term.head.tensor):
            defining[term.head.tensor].append(number)
    tried: set[tuple[int, tuple[Coverage, ...]]] = set()
    for group in components(list(defining), lambda head: [c.tensor for k in defining[head] for c in children[k]]):
        count = -1
        while count != (count := len(tried)):
            for number in (k for head in group for k in defining[head]):
                for operands in itertools.product(*[list(found[child.tensor]) for child in children[number]]):
                    if (number, operands) not in tried:
                        tried.add((number, operands))
                        term = plan.equations[number]
                        if (made := _chain(plan, term, children[number], operands)) is not None:
                            found[term.head.tensor].setdefault(made[0], []).append(_Use(number, operands, made[1]))
    return found


def _chain(
    plan: Plan, term: Term, children: Sequence[Access], operands: Sequence[Coverage]
) -> tuple[Coverage, dict[Span, list[tuple[int, Span]]]] | None:
    """Put the operands' spans end to end. None if they form a cycle, which no list has."""
    if TWICE in operands:
        return TWICE, {}
    same: dict[object, object] = {}

    def state(name: object) -> object:
        while name in same:
            name = same[name]
        return name

    def axes(access: Access) -> list[object]:
        return [state(i) for i, size in zip(access.symbols, plan.tensors[access.tensor].sizes) if size == STATE]

    for access, coverage in zip(children, operands):
        for axis, first in enumerate(coverage.states):
            if (names := axes(access))[axis] != names[first]:
                same[names[axis]] = names[first]
    leaving: dict[object, tuple[object, int, Span]] = {}
    for k, (access, coverage) in enumerate(zip(children, operands)):
        ends = {**dict(enumerate(axes(access))), BEFORE: BEFORE, AFTER: AFTER}
        leaving |= {ends[span[0]]: (ends[span[1]], k, span) for span in coverage.spans}
    entered = {end for end, _, _ in leaving.values()}
    if len(entered) < sum(len(coverage.spans) for coverage in operands):
        return TWICE, {}
    head = axes(term.head)
    labels: dict[object, int] = {BEFORE: BEFORE, AFTER: AFTER, **{name: head.index(name) for name in head}}
    chains = {}
    for start in [name for name in leaving if name not in entered]:
        end, chain = start, []
        while end in leaving:
            end, k, span = leaving.pop(end)
            chain.append((k, span))
        if start not in labels or end not in labels:
            return TWICE, {}
        chains[labels[start], labels[end]] = chain
    return None if leaving else (Coverage(tuple(labels[name] for name in head), tuple(sorted(chains))), chains)


def without_path(plan: Plan) -> Plan:
    """The plan as an encoder should see it, with no table to be given for the automaton."""
    tensors = [replace(each, source=None) if STATE in each.sizes else each for each in plan.tensors]
    return replace(plan, tensors=tuple(tensors))
