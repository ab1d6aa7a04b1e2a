"""Make sure that every Int has a finite range, or say which has none.

Some ranges are finite but not convex in the lengths. A count from 0 up to an extern n stops at max(0, n), and a product
of two Ints below n stays below n * n. Such a bound becomes one more input, which the runtime derives from the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from perplc.planner.equations import groups, prune
from perplc.planner.polyhedra import Polyhedron
from perplc.planner.supports import find_supports
from perplc.planner.zones import tensor_zone, term_zone
from perplc.support import diagnostics
from perplc_ir.affine import INTEGER, Affine, Test, axis, length
from perplc_ir.domains import INT
from perplc_ir.interface import Derived, Input, Interface
from perplc_ir.plan import Plan, Tensor, Term, returned_tensors

MOST_NESTED_PRODUCTS = 4


def bound_integers(plan: Plan) -> Plan:
    """The plan must have its supports."""
    if _is_finite(plan):
        return plan
    attempt = _with_signs(plan)
    for _ in range(MOST_NESTED_PRODUCTS + 1):
        attempt = prune(find_supports(attempt))
        if _is_finite(attempt):
            return attempt
        before, attempt = attempt, _with_products(attempt)
        if attempt.equations == before.equations:
            break
    raise _unbounded(attempt)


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


def _with_signs(plan: Plan) -> Plan:
    """Give the terms max(0, n) and max(0, -n) to be bounded by, for each Int input n that is tested."""
    interface, facts = plan.interface, []
    values = [test.value for term in plan.equations for test in term.tests]
    values += [value for term in plan.equations for access in (term.head, *term.operands) for value in access.positions]
    values += [side for term in plan.equations for compute in term.computes for side in (compute.left, compute.right)]
    mentioned = {name for value in values for name in value.names}
    for number, given in enumerate(plan.interface.inputs):
        if given.type == INT and length(number) in mentioned:
            for side in (Affine.of(length(number)), -Affine.of(length(number))):
                interface, part = derive(interface, Derived(side))
                facts += [Test(Affine.of(length(part))), Test(Affine.of(length(part)) - side)]
    terms = (
        replace(term, tests=(*term.tests, *facts)) if INTEGER in _kinds(term, plan) else term for term in plan.equations
    )
    return replace(plan, interface=interface, equations=tuple(terms))


def _kinds(term: Term, plan: Plan) -> list[int]:
    axes = [number for access in (term.head, *term.operands) for number in plan.tensors[access.tensor].positions]
    return axes + [number for _, number in term.positions]


def _with_products(plan: Plan) -> Plan:
    """Bound each product that has no bound, if both its factors have."""
    interface, bounded = plan.interface, {}
    for term, region in _loose_terms(plan):
        tests = []
        for compute in (each for each in term.computes if each.operator == "*" and each.name in region.unbounded):
            ends = [region.upper_bounds(side * sign) for side in (compute.left, compute.right) for sign in (1, -1)]
            if all(ends):
                sizes = []
                for bounds in ends:
                    interface, number = derive(interface, Derived(bounds[0].value, divisor=bounds[0].divisor))
                    sizes.append(Affine.of(length(number)))
                interface, number = derive(interface, Derived(sizes[0] + sizes[1], sizes[2] + sizes[3]))
                tests += [Test(Affine.of(length(number)) + Affine.of(compute.name) * sign) for sign in (1, -1)]
        bounded[term] = replace(term, tests=(*term.tests, *tests))
    return replace(plan, interface=interface, equations=tuple(bounded.get(term, term) for term in plan.equations))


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
