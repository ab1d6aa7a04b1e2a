"""Make sure that every Int has a finite range, or say which has none.

Some ranges are finite but not convex in the lengths. A count from 0 up to an extern n stops at max(0, n), and a product
of two Ints below n stays below n * n. Such a bound becomes one more input, which the runtime derives from the others.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from perplc.planner.equations import groups, prune
from perplc.planner.growth import find_growth
from perplc.planner.polyhedra import Polyhedron
from perplc.planner.position_axes import drop_pinned_axes
from perplc.planner.supports import find_supports
from perplc.planner.unrolling import unroll
from perplc.planner.zones import at_access, tensor_zone, term_zone
from perplc.support import diagnostics
from perplc_ir.affine import INTEGER, Affine, Test, axis, length
from perplc_ir.domains import INT
from perplc_ir.interface import Derived, Input, Interface
from perplc_ir.plan import Plan, Tensor, Term, returned_tensors

MOST_ROUNDS = 5
ONE = Affine((), 1)


def bound_integers(plan: Plan) -> Plan:
    """The plan must have its supports. The cheapest means that works is used."""
    if _is_finite(plan):
        return plan
    for start in _attempts(plan):
        attempt = start
        for _ in range(MOST_ROUNDS):
            attempt = prune(find_supports(attempt))
            if _is_finite(attempt):
                return attempt
            before, attempt = attempt, _with_growth(_with_products(attempt))
            if attempt.equations == before.equations:
                break
        plan = attempt if start.interface != plan.interface else plan
    raise _unbounded(plan)


def _attempts(plan: Plan) -> Iterator[Plan]:
    yield plan
    for signs in ((1,), (1, -1)):
        if (signed := _with_signs(plan, signs)).interface != plan.interface:
            yield signed
    order = groups(plan.equations, returned_tensors(plan))
    loose = {n for group in order for n in group.tensors if any(_loose_axes(plan.tensors[t]) for t in group.tensors)}
    if loose and (unrolled := unroll(plan, loose)):
        yield prune(drop_pinned_axes(prune(find_supports(prune(unrolled)))))


def derive(interface: Interface, derived: Derived) -> tuple[Interface, int]:
    """The interface with an input of this value, and that input's number."""
    known = [given.derived for given in interface.inputs]
    if derived in known:
        return interface, known.index(derived)
    added = Input(f"#{len(known)}", INT, derived=derived)
    return replace(interface, inputs=(*interface.inputs, added)), len(known)


def _loose_axes(tensor: Tensor) -> list[int]:
    cells = tensor_zone(tensor, tensor.support)
    loose = cells.unbounded if isinstance(cells, Polyhedron) and not tensor.source else []
    return [k for k in range(len(tensor.positions)) if axis(k) in loose]


def _loose_terms(plan: Plan) -> Iterator[tuple[Term, Polyhedron]]:
    for term in plan.equations:
        if INTEGER in dict(term.positions).values():
            region = term_zone(term, plan.tensors)
            if isinstance(region, Polyhedron) and region.unbounded:
                yield term, region


def _is_finite(plan: Plan) -> bool:
    return not any(map(_loose_axes, plan.tensors)) and not any(_loose_terms(plan))


def _with_signs(plan: Plan, signs: Sequence[int]) -> Plan:
    """Add the input max(0, sign * n) for each Int input n that the terms mention."""
    interface = plan.interface
    values = [test.value for term in plan.equations for test in term.tests]
    values += [value for term in plan.equations for access in (term.head, *term.operands) for value in access.positions]
    values += [side for term in plan.equations for compute in term.computes for side in (compute.left, compute.right)]
    mentioned = {name for value in values for name in value.names}
    for number, given in enumerate(plan.interface.inputs):
        if given.type == INT and length(number) in mentioned:
            for side in (Affine.of(length(number)) * sign for sign in signs):
                interface, _ = derive(interface, Derived(side))
    return replace(plan, interface=interface)


def _with_products(plan: Plan) -> Plan:
    """Bound each product that has no bound, if both its factors have."""
    interface, bounded = plan.interface, {}
    for term, region in _loose_terms(plan):
        tests = []
        for compute in (each for each in term.computes if each.operator == "*" and each.name in region.unbounded):
            for sign in (sign for sign in (1, -1) if not region.upper_bounds(Affine.of(compute.name) * sign)):
                # The product has this sign in two quadrants, and is largest at the far corner of one of them.
                corners = []
                for ours in (1, -1):
                    sides = (compute.left * ours, compute.right * (ours * sign))
                    if not (quadrant := region.meet([side - 1 for side in sides])).is_empty:
                        corners.append([_far_end(quadrant, side) for side in sides])
                total = Affine()
                for first, second in corners:
                    if first is None or second is None:
                        break
                    interface, number = derive(interface, Derived(first, second))
                    total += Affine.of(length(number))
                else:
                    tests.append(Test(total - Affine.of(compute.name) * sign))
        bounded[term] = replace(term, tests=(*term.tests, *tests))
    return replace(plan, interface=interface, equations=tuple(bounded.get(term, term) for term in plan.equations))


def _with_growth(plan: Plan) -> Plan:
    """Bound each Int that a recursion of bounded depth adds bounded amounts to."""
    interface, terms = plan.interface, plan.equations

    def product(left: Affine, right: Affine = ONE) -> Affine:
        nonlocal interface
        interface, number = derive(interface, Derived(left, right))
        return Affine.of(length(number))

    def greatest(values: Collection[Affine]) -> Affine:
        """At least each of the values."""
        tops = list({value.terms: value for value in sorted(values)}.values())
        if len(tops) == 1:
            return tops[0]
        return sum((product(top) if top.terms else Affine((), max(top.constant, 0)) for top in tops), Affine())

    for forms, starts, steps, depth in find_growth(plan, dict(enumerate(map(_loose_axes, plan.tensors)))):
        step = greatest(steps)
        bound = greatest(starts) + (product(depth, step) if step.terms else depth * max(step.constant, 0))
        terms = tuple(
            replace(term, tests=(*term.tests, Test(bound - at_access(forms[term.head.tensor], term.head))))
            if term.head.tensor in forms
            else term
            for term in terms
        )
    return replace(plan, interface=interface, equations=terms)


def _far_end(region: Polyhedron, value: Affine) -> Affine | None:
    """A bound on a positive value, in terms of the lengths."""
    if region.inputs.keys().isdisjoint(value.names):
        return value
    return min((bound.value for bound in region.upper_bounds(value)), key=lambda end: len(end.terms), default=None)


def _unbounded(plan: Plan) -> diagnostics.CompileError:
    """Blame a parameter of a recursion if one is to blame, since the other Ints get their values from those."""
    recursive = {
        n for group in groups(plan.equations, returned_tensors(plan)) if group.is_recursive for n in group.tensors
    }
    suspects = [
        (number not in recursive, not any(tensor.labels[k : k + 1]), not tensor.definition, number, k)
        for number, tensor in enumerate(plan.tensors)
        for k in _loose_axes(tensor)
    ]
    if suspects:
        *_, number, k = min(suspects)
        tensor = plan.tensors[number]
        region, variable, span = tensor_zone(tensor, tensor.support), axis(k), tensor.span
        name, place = "".join(tensor.labels[k : k + 1]), tensor.definition
    else:
        term, region = next(_loose_terms(plan))
        variable, span, name, place = region.unbounded[0], term.span, "", plan.tensors[term.head.tensor].definition
    assert isinstance(region, Polyhedron)
    has_upper, has_lower = (bool(region.upper_bounds(Affine.of(variable) * sign)) for sign in (1, -1))
    side = "lower bound" if has_upper else "upper bound" if has_lower else "bounds"
    subject = f"the Int `{name}`" if name else f"an Int that `{place}` computes" if place else "an Int here"
    shown = name or "x"
    test = " && ".join([f"{shown} >= -1000"] * (not has_lower) + [f"{shown} <= 1000"] * (not has_upper))
    return diagnostics.error(
        f"{subject} has no finite range",
        span if span.line else plan.interface.span,
        f"no {side} can be found for {f'`{name}`' if name else 'it'}",
        notes=["ranges are inferred from constants, comparisons, extents and lengths"],
        help=("" if name else "name it with `let x = ... in`, and ")
        + f"give it a range, as in `observe {test} in ...`; runs outside the range then weigh 0",
    )
