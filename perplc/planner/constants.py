"""Run the constant stage now, and keep its results as tables in the plan."""

from __future__ import annotations

from dataclasses import replace

from perplc.planner.budget import EntryBudget
from perplc.planner.rescheduling import with_knots
from perplc_ir.plan import Entries, Plan, returned_tensors, tensors_of
from perplc_runtime.exact.constants import evaluate_constants
from perplc_runtime.support.errors import ClosureTooLarge


def fold_constants(plan: Plan) -> Plan:
    constant = {number for number, tensor in enumerate(plan.tensors) if tensor.stage == "constant"}
    early = tuple(group for group in plan.groups if tensors_of(group)[0] <= constant)
    later = tuple(group for group in plan.groups if not tensors_of(group)[0] <= constant)
    equations = tuple(term for term in plan.equations if term.head.tensor not in constant)
    read = {operand.tensor for term in equations + plan.steps for operand in term.operands}
    read = read.union(returned_tensors(plan), *(tensors_of(group)[1] for group in later))
    try:
        tables = evaluate_constants(plan, early, constant & read, EntryBudget(plan, read).spend)
    except ClosureTooLarge:
        return fold_constants(with_knots(plan))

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
