"""Turn a plan's equations into its groups and sweeps.

Static groups are left to bind's evaluator. Each other group gets ranks, loses the knots that can be hoisted, and is
contracted into pieces; then the pieces get loops, and the tensors layouts and windows.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from perplc.planner.contraction import Draft, Piece, Workshop, contract
from perplc.planner.costs import step_cost, storage_cost
from perplc.planner.equations import Group, groups
from perplc.planner.factoring import factor_out
from perplc.planner.knots import hoist_knot, level_order
from perplc.planner.nests import write_nests
from perplc.planner.ranks import common_bound, find_ranks, upper_bound
from perplc.planner.scopes import Scope
from perplc.planner.terms import bindings
from perplc.planner.zones import Region, Zone, as_polyhedron, at_access, symbol_tests, tensor_zone, term_zone
from perplc_ir import cost
from perplc_ir.affine import INTEGER, Affine, Bound, item_expressions
from perplc_ir.plan import Closure, Layout, Plan, Solve, Stage, Step, Sweep, Tensor, returned_tensors


def schedule(plan: Plan) -> Plan:
    shop = Workshop(list(plan.tensors))
    static: list[Solve | Closure] = []
    masks = [tensor.mask for tensor in plan.tensors if tensor.mask is not None]
    for group in groups(plan.equations, (*masks, *returned_tensors(plan))):
        first = plan.tensors[group.tensors[0]]
        if first.source is not None:
            continue
        if first.stage == "input":
            static += _draft(group, shop)
        else:
            static.append(Solve(tuple(group.tensors), tuple(group.terms)))

    tensors = shop.tensors
    steps: list[Step] = []
    sweeps = [_sweep(draft, tensors, steps) for draft in shop.drafts]
    windows = _windows(shop.drafts, sweeps, tensors, returned_tensors(plan))
    for draft, sweep in zip(shop.drafts, sweeps):
        for number, rank in draft.ranks.items():
            zone = _at_levels(tensor_zone(tensors[number], tensors[number].support), sweep.first)
            cells, _ = write_nests(zone, rank, list(zone.inputs))
            tensors[number] = replace(tensors[number], layout=Layout(rank, cells, windows.get(number)))
    dense = _dense_side([piece for draft in shop.drafts for piece in draft.pieces])
    return replace(
        plan,
        tensors=tuple(tensors),
        groups=tuple(static),
        sweeps=tuple(sweeps),
        steps=tuple(steps),
        choices=shop.finished_choices(),
        time=cost.total(part for piece in dense for part in step_cost(piece.term, tensors, is_driven=False)),
        memory=cost.total(
            part for n in {piece.term.head.tensor for piece in dense} for part in storage_cost(tensors[n])
        ),
    )


def _draft(group: Group, shop: Workshop) -> list[Solve | Closure]:
    """Add the group's draft to the workshop, and give the static work that was hoisted from its knots."""
    ranks, terms = find_ranks(group, shop.tensors), group.terms
    static: list[Solve | Closure] = []
    knotted: set[int] = set()
    for part, is_knot in level_order(terms, ranks, shop.tensors):
        if is_knot and (hoisted := hoist_knot(part, terms, ranks, shop.tensors)):
            terms = hoisted.terms
            static += hoisted.static
        elif is_knot:
            knotted.update(part)
    draft = Draft(ranks)
    for term in terms:
        contract(term, draft, shop, may_push=term.head.tensor not in knotted)
    if not knotted:
        factor_out(draft, shop.tensors)
    shop.drafts.append(draft)
    return static


def _sweep(draft: Draft, tensors: Sequence[Tensor], steps: list[Step]) -> Sweep:
    """The draft's sweep. Its steps are added to `steps`."""
    first, last = _levels(draft, tensors)
    writers: dict[int | None, list[int]] = defaultdict(list)
    for piece in draft.pieces:
        writers[piece.term.head.tensor if piece.driver is None else None].append(len(steps))
        steps.append(_step(piece, draft, tensors, first))
    pulls = [piece.term for piece in draft.pieces if piece.driver is None]
    stages = [
        Stage(tuple(part), tuple(step for number in part for step in writers[number]), is_knot)
        for part, is_knot in level_order(pulls, draft.ranks, tensors)
    ]
    stages += [Stage((), tuple(writers[None]))] * bool(writers[None])
    return Sweep(first, last, tuple(stages))


def _levels(draft: Draft, tensors: Sequence[Tensor]) -> tuple[tuple[Bound, ...], tuple[Bound, ...]]:
    ranks = [(rank, tensor_zone(tensors[number], tensors[number].support)) for number, rank in draft.ranks.items()]
    lowest = _highest([(-rank, zone) for rank, zone in ranks])
    return tuple(Bound(-value + (divisor - 1), divisor) for value, divisor in lowest), _highest(ranks)


def _highest(values: Sequence[tuple[Affine, Region]]) -> tuple[Bound, ...]:
    """Bounds in the lengths, of which the largest is at least each value in its region."""
    if not all(isinstance(zone, Zone) for _, zone in values) and (common := common_bound(values)) is not None:
        return (Bound(common),)
    natural = {name for _, zone in values if isinstance(zone, Zone) for name in zone.natural}
    ends = sorted({upper_bound(value, zone) for value, zone in values})

    def is_never_less(one: Bound, other: Bound) -> bool:
        gap = one.value - other.value
        return one.divisor == other.divisor and gap.constant >= 0 and all(c > 0 and n in natural for n, c in gap.terms)

    return tuple(end for end in ends if not any(other != end and is_never_less(other, end) for other in ends))


def _at_levels(zone: Region, first: Sequence[Bound]) -> Region:
    """The loops of a zone take for granted that the level is not negative."""
    return zone if all(not value.terms and value.constant >= 0 for value, _ in first) else as_polyhedron(zone)


def _level(piece: Piece, draft: Draft) -> Affine:
    access = piece.term.head if piece.driver is None else piece.term.operands[piece.driver]
    return at_access(draft.ranks[access.tensor], access)


def _step(piece: Piece, draft: Draft, tensors: Sequence[Tensor], first: Sequence[Bound]) -> Step:
    term, scope = piece.term, Scope(piece.term)
    outer = scope.in_order(scope.variables(term.head) & scope.inputs.keys())
    if piece.driver is not None and term.head.positions:
        # The large temporary's cell stays in the cache while its row of heads goes by.
        driving = scope.in_order(scope.variables(term.operands[piece.driver]) & scope.inputs.keys())
        outer = list(dict.fromkeys(driving + outer))
    # An Int cannot be traced back to where it was read or computed, so the loops over those come first.
    items = bindings(term)
    for _ in items:
        sources = (
            v
            for each in items
            if each.name in outer and scope.inputs[each.name] == INTEGER
            for v in item_expressions(each)
        )
        outer = list(dict.fromkeys([*scope.in_order(frozenset().union(*map(scope.variables, sources))), *outer]))
    zone, pushes = _at_levels(term_zone(term, tensors), first), piece.driver is not None
    cells, sums = write_nests(zone, _level(piece, draft), outer, items, symbol_tests(term), pushes)
    return Step(term.head, term.operands, term.symbols, cells, sums, piece.form, pushes, piece.when, term.span)


def _windows(
    drafts: list[Draft], sweeps: list[Sweep], tensors: Sequence[Tensor], returned: Sequence[int]
) -> dict[int, int]:
    """For each tensor whose readers look back only a fixed number of levels, that number."""
    homes = {number: (draft, sweep) for draft, sweep in zip(drafts, sweeps) for number in draft.ranks}
    reach = {number: 0.0 for number, (draft, _) in homes.items() if draft.ranks[number].terms}
    reach |= dict.fromkeys(returned, math.inf)
    for draft in drafts:
        for piece in draft.pieces:
            zone = term_zone(piece.term, tensors)
            if piece.driver is not None:
                reach[piece.term.head.tensor] = math.inf
            for operand in (operand for operand in piece.term.operands if operand.tensor in reach):
                if operand.tensor not in homes:
                    continue
                home, sweep = homes[operand.tensor]
                nows = [Bound(_level(piece, draft))] if home is draft else sweep.last
                then = at_access(home.ranks[operand.tensor], operand)
                reach[operand.tensor] = max(reach[operand.tensor], *(zone.maximum(now - then * d) for now, d in nows))
    return {number: int(distance) + 1 for number, distance in reach.items() if distance < math.inf}


def _dense_side(pieces: list[Piece]) -> list[Piece]:
    """The pieces that run when every choice goes to its dense side."""
    read_sparsely = {o.tensor for piece in pieces if piece.form != "dense" for o in piece.term.operands}
    dense = [piece for piece in pieces if piece.form == "dense" and (piece.when is None or piece.when[1] == "dense")]
    read_densely = {operand.tensor for piece in dense for operand in piece.term.operands}
    return [piece for piece in dense if piece.term.head.tensor not in read_sparsely - read_densely]
