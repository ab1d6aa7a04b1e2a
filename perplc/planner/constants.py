"""Run the constant stage now, and keep its results as tables in the plan."""

from __future__ import annotations

from dataclasses import replace

from perplc_ir.plan import Closure, Entries, Plan, Solve, returned_tensors
from perplc_runtime.exact.constants import evaluate_constants


def fold_constants(plan: Plan) -> Plan:
    def results(group: Solve | Closure) -> tuple[int, ...]:
        return group.tensors if isinstance(group, Solve) else tuple(number for _, _, number in group.results)

    constant = {number for number, tensor in enumerate(plan.tensors) if tensor.stage == "constant"}
    early = tuple(group for group in plan.groups if results(group)[0] in constant)
    later = tuple(group for group in plan.groups if results(group)[0] not in constant)
    equations = tuple(term for term in plan.equations if term.head.tensor not in constant)
    read = {operand.tensor for term in (*equations, *plan.steps) for operand in term.operands}
    read |= {o.tensor for group in later if isinstance(group, Solve) for term in group.terms for o in term.operands}
    read |= set(returned_tensors(plan))
    tables = evaluate_constants(plan, early, constant & read)

    tensors = list(plan.tensors)
    for number in constant:
        if number in read:
            coordinates, mantissas, exponents = tables[number].entries()
            columns = tuple(map(tuple, coordinates.T.tolist()))
            source = Entries(columns, tuple(mantissas.tolist()), tuple(exponents.tolist()))
            tensors[number] = replace(tensors[number], source=source)
        else:
            tensors[number] = replace(tensors[number], sizes=(), source=Entries((), ()))
    return replace(plan, tensors=tuple(tensors), equations=equations, groups=later)
