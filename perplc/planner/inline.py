"""Put a block's terms in place of its uses, where storing it would gain nothing.

A block goes if it only rewires, if it is a single product used once (the contraction order can do no worse than the
source did), or if it has more axes than anything it is made from. A block that reads itself stays, so every cycle
keeps one; larger blocks go first, so it keeps a small one. What is nonzero only at a lattice's arcs goes too.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from perplc.planner.arcs import has_read_element, spans_only_arcs
from perplc.planner.equations import assign_stages, terms_by_head
from perplc.planner.terms import bindings, declared_names, rename, tidy
from perplc_ir.affine import INTEGER, Test
from perplc_ir.plan import Index, Path, Plan, Term, Weight, returned_tensors

LARGEST_BODY = 6
MOST_COPIES = 16
FEW_CHARTS = 3
MOST_GROWTH, SPARE_TERMS = 4, 200
"""Each block with several terms multiplies the terms that use it, so past this they are left alone."""
LARGEST_WEIGHT = 1 << 2048
"""A block whose weight has a larger numerator or denominator stays: each use in a square would double its digits."""

_Rule = Callable[[Plan, int, list[Term], list[Term]], bool]


def inline_blocks(plan: Plan) -> Plan:
    plan = assign_stages(plan)
    most_terms = MOST_GROWTH * len(plan.equations) + SPARE_TERMS
    while True:
        for rule in (_only_rewires, _is_not_worth_storing):
            if chosen := _choose(plan, rule, may_copy=len(plan.equations) < most_terms):
                terms = (
                    new for term in plan.equations if term.head.tensor not in chosen for new in _expand(term, chosen)
                )
                plan = replace(plan, equations=tuple(terms))
                break
        else:
            return plan


def _is_rewiring(term: Term) -> bool:
    in_head = {name for position in term.head.positions for name in position.names} | set(term.head.symbols)
    in_head |= {each.name for each in bindings(term)}
    summed = [name for name, _ in term.positions if name not in in_head]
    equations = [test for test in term.tests if test.relation == "==" and not set(summed).isdisjoint(test.value.names)]
    return (
        len(term.operands) <= 1 and all(name in in_head for name, _ in term.symbols) and len(summed) <= len(equations)
    )


def _has_many_charts(term: Term) -> bool:
    return sum(bool(operand.positions) for operand in term.operands) > FEW_CHARTS


def _only_rewires(plan: Plan, tensor: int, body: list[Term], uses: list[Term]) -> bool:
    return len(body) == 1 and _is_rewiring(body[0])


def _is_not_worth_storing(plan: Plan, tensor: int, body: list[Term], uses: list[Term]) -> bool:
    block = plan.tensors[tensor]
    is_copied = len(uses) == 1 and _is_rewiring(uses[0]) and block.stage == plan.tensors[uses[0].head.tensor].stage
    if is_copied and (len(body) == 1 or block.stage == "input"):
        return True
    if any(len(term.operands) > LARGEST_BODY for term in body):
        return False
    if all(spans_only_arcs(term, plan.tensors) for term in body) or any(map(has_read_element, body)):
        return True
    if len(body) == len(uses) == 1 and (block.stage == "input") == (plan.tensors[uses[0].head.tensor].stage == "input"):
        return True
    is_choice = len(body) > 1 and INTEGER in block.positions and not any(term.positions for term in body)
    if is_choice and any(map(_has_many_charts, uses)):
        # A few numbers to choose from, as in a long sum of dice. Copies of that sum would multiply.
        return False
    parts = [plan.tensors[operand.tensor] for term in body for operand in term.operands]
    if block.stage == "input":
        parts = [part for part in parts if part.stage == "input"]
    elif len(body) > 1:
        return False
    return len(body) * len(uses) <= 2 * MOST_COPIES and (
        len(block.sizes) > max((len(part.sizes) for part in parts), default=0)
        or len(block.positions) > max((len(part.positions) for part in parts), default=0)
    )


def _choose(plan: Plan, rule: _Rule, may_copy: bool) -> dict[int, list[Term]]:
    """Blocks that the rule accepts, none of which reads another, with their terms."""
    bodies = terms_by_head(plan.equations)
    uses = defaultdict(list)
    for term in plan.equations:
        for operand in term.operands:
            uses[operand.tensor].append(term)
    copies: dict[int, int] = defaultdict(lambda: 1)
    barred = set(returned_tensors(plan))
    chosen = {}
    for tensor in sorted(bodies, key=lambda t: (-len(plan.tensors[t].positions), -len(plan.tensors[t].sizes))):
        body, users = bodies[tensor], uses[tensor]
        reads = {operand.tensor for term in body for operand in term.operands}
        if tensor in barred or tensor in reads or not rule(plan, tensor, body, users):
            continue
        if len(body) > 1 and not may_copy:
            continue
        if any(t.weight != math.inf and max(t.weight.as_integer_ratio()) > LARGEST_WEIGHT for t in body):
            continue
        grown = {id(term): copies[id(term)] for term in users}
        for term in users:
            grown[id(term)] *= len(body)
        if all(grown[id(term)] <= MOST_COPIES or len(term.operands) == 1 for term in users):
            copies |= grown
            chosen[tensor] = body
            barred |= reads | {term.head.tensor for term in users}
    return chosen


def _expand(term: Term, bodies: dict[int, list[Term]]) -> Iterator[Term]:
    if not any(operand.tensor in bodies for operand in term.operands):
        yield term
        return
    for picks in itertools.product(*(bodies.get(operand.tensor, [None]) for operand in term.operands)):
        if (expanded := _graft(term, picks)) is not None:
            yield expanded


def _graft(term: Term, picks: Sequence[Term | None]) -> Term | None:
    operands, parts, tests, uses = [], [term], [], list(term.uses)
    notes = list(term.notes)
    equal: list[tuple[Index, Index]] = []
    for place, (operand, pick) in enumerate(zip(term.operands, picks)):
        if pick is None:
            operands.append(operand)
            continue
        body = rename(pick, {name: f"{name}_{place}" for name in declared_names(pick)})
        parts.append(body)
        operands += [inner._replace(path=_below(operand.path, inner.path)) for inner in body.operands]
        uses += [(operand.path + path, rule) for path, rule in body.uses if operand.path is not None]
        notes += [(operand.path + path, k, value) for path, k, value in body.notes if operand.path is not None]
        tests += [Test(ours - theirs, "==") for ours, theirs in zip(operand.positions, body.head.positions)]
        equal += zip(operand.symbols, body.head.symbols)
    weights: list[Weight] = [part.weight for part in parts if part.weight != 1]
    whole = Term(
        term.head,
        tuple(operands),
        math.inf if math.inf in weights else math.prod(weights, start=term.weight**0),
        tuple(symbol for part in parts for symbol in part.symbols),
        tuple(position for part in parts for position in part.positions),
        tuple(read for part in parts for read in part.reads),
        (*tests, *(test for part in parts for test in part.tests)),
        max(parts, key=lambda part: (part.span.line > 0, len(part.operands))).span,
        tuple(uses),
        tuple(compute for part in parts for compute in part.computes),
        tuple(notes),
    )
    return tidy(whole, equal)


def _below(outer: Path | None, inner: Path | None) -> Path | None:
    return None if outer is None or inner is None else outer + inner
