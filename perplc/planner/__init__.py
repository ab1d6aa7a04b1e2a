"""FGG to plan: blocks, the axes that they need, their supports, and then an order and a schedule for their terms."""

from __future__ import annotations

import math

from perplc.planner.blocks import to_blocks
from perplc.planner.budget import allowance, check_contractions, check_integer_terms
from perplc.planner.clauses import to_clauses
from perplc.planner.constants import fold_constants
from perplc.planner.elimination import split_long_terms, split_sums
from perplc.planner.equations import assign_stages, prune
from perplc.planner.families import merge_families
from perplc.planner.finiteness import bound_integers
from perplc.planner.formulas import tabulate_formulas
from perplc.planner.hoisting import hoist_static_work
from perplc.planner.inline import inline_blocks
from perplc.planner.merging import merge_boundaries
from perplc.planner.position_axes import drop_pinned_axes, sort_axes
from perplc.planner.read_axes import drop_read_axes
from perplc.planner.results import split_results
from perplc.planner.reversal import reverse_tail_calls
from perplc.planner.schedule import schedule
from perplc.planner.supports import find_supports
from perplc.planner.symbol_axes import drop_symbol_axes
from perplc.planner.tabulate import tabulate
from perplc.planner.unrolling import peel_edges
from perplc.support.diagnostics import CompileLimitError, Diagnostic
from perplc_ir.affine import INTEGER
from perplc_ir.fgg import FGG, Call
from perplc_ir.plan import Plan
from perplc_runtime.support import limits

__all__ = ["fold_constants", "make_plan", "to_equations"]

MOST_ROUNDS = 8


def make_plan(
    grammar: FGG,
    *,
    trace: bool = False,
    fold: bool = True,
    optimize: bool = True,
    effort: float = math.inf,
    per_row: frozenset[str] = frozenset(),
) -> Plan:
    """With `trace`, every term says which rules it applies. With `fold`, the constant stage is run now.

    The tables of the parameters in `per_row` come with each call, and the others at bind.

    A grammar whose rules make more than about `effort` terms each is given up on, with a `LimitError`.
    """
    plan = schedule(to_equations(grammar, trace=trace, optimize=optimize, effort=effort, per_row=per_row))
    return fold_constants(plan) if fold and not trace else plan


def to_equations(
    grammar: FGG,
    *,
    trace: bool = False,
    optimize: bool = True,
    effort: float = math.inf,
    per_row: frozenset[str] = frozenset(),
) -> Plan:
    """A plan with its equations, supports and stages, and no schedule yet."""
    relations = to_clauses(grammar, trace, per_row)
    if optimize:
        merge_families(relations, [Call(name) for name in (grammar.start, *grammar.unfolds.values())])
        tabulate(relations)
    plan = prune(to_blocks(relations, grammar, effort * (len(grammar.rules) + 20)))
    _check_result_size(plan)
    # A comparison that is left as a block bounds nothing, so Ints need their blocks inlined.
    has_integers = any(INTEGER in tensor.positions for tensor in plan.tensors)
    if optimize or has_integers:
        plan = _simplify(prune(drop_symbol_axes(plan)) if has_integers else plan, allowance(grammar))
        if not trace and (turned := reverse_tail_calls(plan)).equations != plan.equations:
            plan = _simplify(prune(turned), allowance(grammar))
    plan = prune(find_supports(split_long_terms(plan)))
    if has_integers:
        plan = merge_boundaries(peel_edges(bound_integers(plan)))
    plan = prune(tabulate_formulas(sort_axes(plan)))
    return check_contractions(prune(hoist_static_work(split_results(assign_stages(plan)))), allowance(grammar))


def _simplify(plan: Plan, allowed: float) -> Plan:
    """Each of these passes can give the others more to do."""

    def size(plan: Plan) -> tuple[int, int, int]:
        axes = sum(len(tensor.positions) + len(tensor.sizes) for tensor in plan.tensors)
        return len(plan.tensors), len(plan.equations), axes

    for _ in range(MOST_ROUNDS):
        before = size(plan)
        plan = prune(drop_read_axes(prune(drop_symbol_axes(prune(inline_blocks(plan))))))
        plan = prune(drop_pinned_axes(prune(find_supports(check_integer_terms(split_sums(plan), allowed)))))
        if size(plan) == before:
            break
    return plan


def _check_result_size(plan: Plan) -> None:
    shapes = [plan.tensors[output.tensor].sizes for output in plan.outputs if output.unfolds is None]
    count = sum(math.prod(size for size in shape if isinstance(size, int)) for shape in shapes)
    if count > limits.RESULT_SIZE.value:
        complaint = limits.RESULT_SIZE.complaint(count, "the result can take")
        raise CompileLimitError(Diagnostic(complaint, plan.interface.span, help=limits.RESULT_SIZE.advice))
