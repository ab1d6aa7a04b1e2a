"""Differentiate a plan in forward mode, along a direction in which every weight may move.

Each term `h += a * b` gives `h' += a' * b` and `h' += a * b'`. The tangent of a source tensor is given: it is that
tensor's part of the direction, and is not negative. So an output's tangent is its derivative along the direction, and
the gradient of that is a second derivative.

`perplc_ir.plan_tangents` names the given tangents. That of a row table is a row table.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from perplc.planner.derivative import dependents, gradient_plan
from perplc.planner.equations import assign_stages, prune
from perplc.planner.hoisting import hoist_static_work
from perplc.planner.schedule import schedule
from perplc_ir.plan import Access, Computed, Entries, Given, Plan, Tensor
from perplc_ir.plan_tangents import LOG_SIGN, TANGENT, tangent_of


def tangent_plan(equations: Plan) -> Plan:
    """The plan whose outputs are the tangents of those of `equations`."""
    plan, tangents = _with_tangents(equations)
    outputs = tuple(replace(output, tensor=tangents[output.tensor]) for output in plan.outputs)
    # The tables in the program keep their numbers, since their tangents are worked out from them.
    return schedule(hoist_static_work(replace(plan, outputs=outputs)))


def second_derivative_plan(equations: Plan, is_wanted: Callable[[Tensor], bool]) -> Plan:
    """The plan that has the outputs of `equations`, and the gradient of their tangents."""
    plan, tangents = _with_tangents(equations)
    seeded = {output.tensor: tangents[output.tensor] for output in plan.outputs}
    return gradient_plan(replace(plan, kept=tuple(seeded.values())), seeded, is_wanted)


def _with_tangents(plan: Plan) -> tuple[Plan, dict[int, int]]:
    """The plan with a tangent for each output and each tensor that depends on a weight, and their numbers."""
    plan = prune(_weights_as_tables(plan))
    tensors = list(plan.tensors)

    def add(tensor: Tensor) -> int:
        tensors.append(tensor)
        return len(tensors) - 1

    moving = dependents(plan, lambda tensor: True) | {output.tensor for output in plan.outputs}
    tangents: dict[int, int] = {}
    # The ways to stand in for an operand: a tensor, and the scalars that multiply it.
    choices: dict[int, list[tuple[int, tuple[Access, ...]]]] = defaultdict(list)
    for number in sorted(moving):
        tensor = plan.tensors[number]
        if isinstance(tensor.source, Computed):
            for sign in (1, -1):
                switch = add(Tensor("sign", (), (), "bind", Given(LOG_SIGN, int(sign > 0))))
                signed = add(replace(tensor, source=replace(tensor.source, log_sign=sign)))
                choices[number].append((signed, (Access(switch),)))
        else:
            tangents[number] = add(_tangent(tensor, number))
            choices[number].append((tangents[number], ()))
    terms = [
        replace(
            term,
            head=term.head._replace(tensor=tangents[term.head.tensor]),
            operands=(*term.operands[:place], operand._replace(tensor=moved), *term.operands[place + 1 :], *scalars),
        )
        for term in plan.equations
        for place, operand in enumerate(term.operands)
        for moved, scalars in choices[operand.tensor]
    ]
    added = tuple(replace(each, name=tangent_of(each.name)) for each in plan.interface.parameters)
    interface = replace(plan.interface, parameters=plan.interface.parameters + added)
    return replace(plan, interface=interface, tensors=tuple(tensors), equations=(*plan.equations, *terms)), tangents


def _tangent(tensor: Tensor, number: int) -> Tensor:
    source = tensor.source
    if isinstance(source, Given):
        source = replace(source, parameter=tangent_of(source.parameter))
    elif source is not None:
        source = Given(TANGENT, number)
    return replace(tensor, name=f"d{tensor.name}", source=source, stage="input" if tensor.stage == "input" else "bind")


def _weights_as_tables(plan: Plan) -> Plan:
    """Make each term's weight a table of one entry, so that it has a derivative too."""
    tensors = list(plan.tensors)
    numbers: dict[Fraction | float, int] = {}
    terms = []
    for term in plan.equations:
        if term.weight != 1:
            if term.weight not in numbers:
                numbers[term.weight] = len(tensors)
                tensors.append(Tensor("factor", (), (), "constant", Entries((), (term.weight,)), span=term.span))
            term = replace(term, operands=(*term.operands, Access(numbers[term.weight])), weight=Fraction(1))
        terms.append(term)
    return assign_stages(replace(plan, tensors=tuple(tensors), equations=tuple(terms)))
