"""Make the plan that derivations are read from: its terms name their rules, and it keeps every block whole.

Its first kept tensor is the *root*, a scalar that adds up the outputs. A table that was folded from rules has one more
axis, for the number of the entry, so that two rules with the same constants stay two derivations.
"""

from __future__ import annotations

import math
from dataclasses import replace

from perplc.planner import to_equations
from perplc.planner.elimination import split_long_terms
from perplc.planner.equations import assign_stages, prune
from perplc.planner.hoisting import hoist_static_work
from perplc.planner.numbering import is_wide
from perplc.planner.schedule import schedule
from perplc.planner.supports import find_supports
from perplc_ir.affine import Affine
from perplc_ir.fgg import FGG
from perplc_ir.plan import Access, Entries, Plan, Tensor, Term

FEW_INSTANCES = 4096
MOST_SPLITS = 4


def traced_plan(grammar: FGG, optimize: bool = True, per_row: frozenset[str] = frozenset()) -> Plan:
    """The grammar's result must have no folded part."""
    plan = to_equations(grammar, trace=True, optimize=optimize, per_row=per_row)
    if any(map(_has_many_instances, plan.equations)):
        plan = prune(find_supports(split_long_terms(plan, _has_many_instances)))
        plan = prune(hoist_static_work(assign_stages(plan)))
    plan = assign_stages(_add_root(_number_entries(plan)))
    blocks = [number for number, tensor in enumerate(plan.tensors) if tensor.stage == "input" and not tensor.source]
    return schedule(replace(plan, kept=tuple(dict.fromkeys([*plan.kept, *blocks]))))


def _has_many_instances(term: Term) -> bool:
    """Whether listing an entry's instances could cost far more than contracting the term in a good order."""
    in_head = {name for position in term.head.positions for name in position.names} | set(term.head.symbols)
    searched = dict(term.positions).keys() - in_head - {read.name for read in term.reads}
    sizes = {name: size for name, size in term.symbols if name not in in_head}
    count = math.prod(size if isinstance(size, int) else FEW_INSTANCES for size in sizes.values())
    is_one_table = any(sizes.keys() <= set(operand.symbols) for operand in term.operands)
    # Splitting a long rule of a sparse grammar would make a chart over several of its symbols.
    most_searched = MOST_SPLITS if is_one_table and sum(map(is_wide, sizes.values())) > 2 else 2
    return len(searched) > most_searched or (len(sizes) > 2 and count > FEW_INSTANCES and not is_one_table)


def _number_entries(plan: Plan) -> Plan:
    tensors, terms = list(plan.tensors), list(plan.equations)
    for number, tensor in enumerate(plan.tensors):
        if isinstance(source := tensor.source, Entries) and source.rules:
            sizes = (*tensor.sizes, len(source.rules))
            columns = (*source.columns, tuple(range(len(source.rules))))
            tensors.append(replace(tensor, sizes=sizes, source=replace(source, columns=columns)))
            terms.append(_total(number, len(tensor.sizes), len(tensors) - 1, tensors[-1]))
            tensors[number] = replace(tensor, source=None)
    return replace(plan, tensors=tuple(tensors), equations=tuple(terms))


def _add_root(plan: Plan) -> Plan:
    root = len(plan.tensors)
    terms = [_total(root, 0, output.tensor, plan.tensors[output.tensor]) for output in plan.outputs]
    tensors = (*plan.tensors, Tensor("#root", (), (), span=plan.interface.span))
    return replace(plan, tensors=tensors, equations=(*plan.equations, *terms), kept=(root,))


def _total(head: int, axes: int, operand: int, tensor: Tensor) -> Term:
    """The term that sums out the operand's positions, and all but the first `axes` of its symbols."""
    names = tuple(f"s{number}" for number in range(len(tensor.sizes)))
    positions = tuple((f"i{k}", number) for k, number in enumerate(tensor.positions))
    whole = Access(operand, tuple(Affine.of(name) for name, _ in positions), names, ())
    return Term(Access(head, (), names[:axes]), (whole,), symbols=tuple(zip(names, tensor.sizes)), positions=positions)
