"""Schedule a plan's equations again. The tensors that they mention keep their numbers."""

from __future__ import annotations

from dataclasses import replace

from perplc.planner.schedule import schedule
from perplc_ir.plan import Given, Numbering, Plan, returned_tensors


def with_knots(plan: Plan) -> Plan:
    """The plan for tables whose closures would be too large: the solver is given each knot at each level."""
    plan = unscheduled(plan)
    # No output need depend on a static tensor that a derivative's last groups read, but it has to be computed too.
    heads = {term.head.tensor for term in plan.equations if plan.tensors[term.head.tensor].stage != "input"}
    read = sorted(heads & {o.tensor for group in plan.finish for term in group.terms for o in term.operands})
    scheduled = schedule(replace(plan, kept=(*plan.kept, *read)), closures=False)
    return replace(scheduled, kept=(*plan.kept, *scheduled.kept[len(plan.kept) + len(read) :]))


def unscheduled(plan: Plan) -> Plan:
    """Scheduling added temporaries after the equations' own tensors, and will add them anew."""
    rests = {group.rest for group in plan.groups if isinstance(group, Numbering)}
    parts = {number for number in plan.kept if plan.tensors[number].mask in rests}
    finish = tuple(
        replace(group, terms=tuple(t for t in group.terms if parts.isdisjoint(o.tensor for o in t.operands)))
        for group in plan.finish
    )
    plan = replace(plan, kept=tuple(number for number in plan.kept if number not in parts), finish=finish)
    terms = (*plan.equations, *(term for group in plan.finish for term in group.terms))
    used = {access.tensor for term in terms for access in (term.head, *term.operands)}.union(returned_tensors(plan))
    used |= {n for n, each in enumerate(plan.tensors) if isinstance(each.source, Given) or each.adjoint_of is not None}
    tensors = tuple(replace(tensor, layout=None) for tensor in plan.tensors[: 1 + max(used, default=-1)])
    return replace(plan, tensors=tensors)
