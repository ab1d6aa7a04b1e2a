"""Turn a plan's equations into its groups and sweeps.

Static groups are left to bind's evaluator. Each other group gets ranks, loses the knots that can be hoisted, and is
contracted into steps; then the steps get loops, and the tensors layouts and windows.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from perplc.planner.contraction import PlanBuilder, UnscheduledStep, UnscheduledSweep, contract
from perplc.planner.costs import in_given_lengths, step_cost, storage_cost
from perplc.planner.equations import Group, groups
from perplc.planner.factoring import factor_out
from perplc.planner.knots import hoist_knot, level_order, scan_direction
from perplc.planner.nests import write_nests
from perplc.planner.numbering import number_drawn_symbols, spread_back
from perplc.planner.ranks import common_bound, find_ranks, upper_bound
from perplc.planner.scopes import Scope
from perplc.planner.terms import bindings
from perplc.planner.zones import Region, Zone, as_polyhedron, at_access, symbol_tests, tensor_zone, term_zone
from perplc_ir.affine import INTEGER, Affine, Bound, item_expressions
from perplc_ir.plan import Access, Layout, Plan, Solve, Stage, StaticGroup, Step, Sweep, Tensor, Term, returned_tensors


def schedule(plan: Plan, *, closures: bool = True) -> Plan:
    """Without `closures`, every knot is left to the solver."""
    equations = plan.equations
    plan, drawn = number_drawn_symbols(plan)
    numberings = {each.members: each for each in drawn}
    # These terms only put each numbering after its table.
    ordering = [Term(Access(each.members), (Access(each.table),)) for each in drawn]
    builder = PlanBuilder(list(plan.tensors))
    static: list[StaticGroup] = []
    masks = [tensor.mask for tensor in plan.tensors if tensor.mask is not None]
    for group in groups([*plan.equations, *ordering], (*masks, *returned_tensors(plan))):
        first = plan.tensors[group.tensors[0]]
        if first.source is not None:
            continue
        if first.stage == "input":
            static += _add_group(group, builder, closures)
        else:
            static.append(numberings.get(group.tensors[0]) or Solve(tuple(group.tensors), tuple(group.terms)))
    static += builder.numberings.values()

    tensors = builder.tensors
    steps: list[Step] = []
    sweeps = [_sweep(pending, tensors, steps) for pending in builder.sweeps]
    windows = _windows(builder.sweeps, sweeps, tensors, (*returned_tensors(plan), *builder.parts))
    for pending, sweep in zip(builder.sweeps, sweeps):
        for number, rank in pending.ranks.items():
            zone = _at_levels(tensor_zone(tensors[number], tensors[number].support), sweep.first)
            cells, _ = write_nests(zone, rank, list(zone.inputs))
            tensors[number] = replace(tensors[number], layout=Layout(rank, cells, windows.get(number)))
    sweeps = [_with_scans(sweep, pending, tensors) for pending, sweep in zip(builder.sweeps, sweeps)]
    dense = _dense_side([product for pending in builder.sweeps for product in pending.steps])
    written = {product.term.head.tensor for product in dense}
    return replace(
        plan,
        tensors=tuple(tensors),
        equations=equations,
        kept=(*plan.kept, *builder.parts),
        finish=tuple(
            replace(
                each, terms=(*each.terms, *(new for term in each.terms for new in spread_back(term, builder.parts)))
            )
            for each in plan.finish
        ),
        groups=tuple(static),
        sweeps=tuple(sweeps),
        steps=tuple(steps),
        choices=builder.finished_choices(),
        time=in_given_lengths((part for p in dense for part in step_cost(p.term, tensors, False)), plan.interface),
        memory=in_given_lengths((part for number in written for part in storage_cost(tensors[number])), plan.interface),
    )


def _add_group(group: Group, builder: PlanBuilder, closures: bool) -> list[StaticGroup]:
    """Add the group's sweep to the builder, and give the static work that was hoisted from its knots."""
    ranks, terms = find_ranks(group, builder.tensors), group.terms
    static: list[StaticGroup] = []
    knotted: set[int] = set()
    for part, is_knot in level_order(terms, ranks, builder.tensors):
        hoisted = hoist_knot(part, terms, ranks, builder.tensors, closures) if is_knot else None
        if hoisted:
            terms = hoisted.terms
            static += hoisted.static
        if is_knot and not (hoisted and closures):
            knotted.update(part)
    pending = UnscheduledSweep(ranks)
    for term in terms:
        contract(term, pending, builder, may_scatter=term.head.tensor not in knotted)
    if not knotted:
        factor_out(pending, builder.tensors)
    builder.sweeps.append(pending)
    return static


def _sweep(pending: UnscheduledSweep, tensors: Sequence[Tensor], steps: list[Step]) -> Sweep:
    """Give a sweep its stages. Its steps are added to `steps`."""
    first, last = _levels(pending, tensors)
    writers: dict[int | None, list[int]] = defaultdict(list)
    for product in pending.steps:
        writers[product.term.head.tensor if product.driver is None else None].append(len(steps))
        steps.append(_step(product, pending, tensors, first))
    gathers = [product.term for product in pending.steps if product.driver is None]
    stages = [
        Stage(tuple(part), tuple(step for number in part for step in writers[number]), is_knot)
        for part, is_knot in level_order(gathers, pending.ranks, tensors)
    ]
    stages += [Stage((), tuple(writers[None]))] * bool(writers[None])
    return Sweep(first, last, tuple(stages))


def _with_scans(sweep: Sweep, pending: UnscheduledSweep, tensors: Sequence[Tensor]) -> Sweep:
    gathers = [product.term for product in pending.steps if product.driver is None]
    stages = (
        replace(stage, scan=scan_direction(stage.tensors[0], gathers, tensors))
        if stage.knot and len(stage.tensors) == 1
        else stage
        for stage in sweep.stages
    )
    return replace(sweep, stages=tuple(stages))


def _levels(pending: UnscheduledSweep, tensors: Sequence[Tensor]) -> tuple[tuple[Bound, ...], tuple[Bound, ...]]:
    ranks = [(rank, tensor_zone(tensors[number], tensors[number].support)) for number, rank in pending.ranks.items()]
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


def _level(product: UnscheduledStep, pending: UnscheduledSweep) -> Affine:
    access = product.term.head if product.driver is None else product.term.operands[product.driver]
    return at_access(pending.ranks[access.tensor], access)


def _step(
    product: UnscheduledStep, pending: UnscheduledSweep, tensors: Sequence[Tensor], first: Sequence[Bound]
) -> Step:
    term, scope = product.term, Scope(product.term)
    outer = scope.in_order(scope.variables(term.head) & scope.inputs.keys())
    if product.driver is not None and term.head.positions:
        # The large temporary's cell stays in the cache while its row of heads goes by.
        driving = scope.in_order(scope.variables(term.operands[product.driver]) & scope.inputs.keys())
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
    zone, scatters = _at_levels(term_zone(term, tensors), first), product.driver is not None
    cells, sums = write_nests(zone, _level(product, pending), outer, items, symbol_tests(term), scatters)
    return Step(term.head, term.operands, term.symbols, cells, sums, product.form, scatters, product.when, term.span)


def _windows(
    unscheduled: list[UnscheduledSweep], sweeps: list[Sweep], tensors: Sequence[Tensor], returned: Sequence[int]
) -> dict[int, int]:
    """For each tensor whose readers look back only a fixed number of levels, that number."""
    homes = {number: (pending, sweep) for pending, sweep in zip(unscheduled, sweeps) for number in pending.ranks}
    reach = {number: 0.0 for number, (pending, _) in homes.items() if pending.ranks[number].terms}
    reach |= dict.fromkeys(returned, math.inf)
    for pending in unscheduled:
        for product in pending.steps:
            zone = term_zone(product.term, tensors)
            if product.driver is not None:
                reach[product.term.head.tensor] = math.inf
            for operand in (operand for operand in product.term.operands if operand.tensor in reach):
                if operand.tensor not in homes:
                    continue
                home, sweep = homes[operand.tensor]
                nows = [Bound(_level(product, pending))] if home is pending else sweep.last
                then = at_access(home.ranks[operand.tensor], operand)
                reach[operand.tensor] = max(reach[operand.tensor], *(zone.maximum(now - then * d) for now, d in nows))
    return {number: int(distance) + 1 for number, distance in reach.items() if distance < math.inf}


def _dense_side(products: list[UnscheduledStep]) -> list[UnscheduledStep]:
    """The steps that run when every choice goes to its dense side."""
    read_sparsely = {o.tensor for product in products if product.form != "dense" for o in product.term.operands}
    dense = [
        product
        for product in products
        if product.form == "dense" and (product.when is None or product.when[1] == "dense")
    ]
    read_densely = {operand.tensor for product in dense for operand in product.term.operands}
    return [product for product in dense if product.term.head.tensor not in read_sparsely - read_densely]
