"""Give each case of a result its own tensor, where every term says which case it adds to.

A cell has one exponent in native code. `True` may weigh 1e-500 where `False` weighs nearly 1, and in one cell that
would take the slow tier.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from perplc_ir.domains import Node, Pattern, substitute
from perplc_ir.plan import Index, Output, Plan, Term

MOST_CASES = 16


def split_results(plan: Plan) -> Plan:
    """The plan must have its stages. The tensors that are split are left with no terms and no output."""
    read = {operand.tensor for term in plan.equations for operand in term.operands}
    read |= {output.tensor for output in plan.outputs if output.unfolds} | set(plan.kept)
    tensors, terms, outputs = list(plan.tensors), list(plan.equations), list(plan.outputs)
    writers: dict[int, list[int]] = defaultdict(list)
    for place, term in enumerate(terms):
        writers[term.head.tensor].append(place)
    for number in sorted({output.tensor for output in plan.outputs} - read):
        tensor, heads = tensors[number], [terms[place].head.symbols for place in writers[number]]
        axes = [axis for axis in range(len(tensor.sizes)) if all(isinstance(head[axis], int) for head in heads)]
        cases = sorted({tuple(int(head[axis]) for axis in axes) for head in heads})
        if tensor.stage != "input" or tensor.positions or not 1 < len(cases) <= MOST_CASES:
            continue
        parts = {case: len(tensors) + offset for offset, case in enumerate(cases)}
        sizes = tuple(size for axis, size in enumerate(tensor.sizes) if axis not in axes)
        tensors += [replace(tensor, sizes=sizes)] * len(cases)
        for place in writers[number]:
            terms[place] = _into_part(terms[place], axes, parts)
        own = [output for output in outputs if output.tensor == number]
        outputs = [output for output in outputs if output.tensor != number]
        for case, part in parts.items():
            outputs += [_of_part(output, part, len(tensor.sizes), dict(zip(axes, case))) for output in own]
    return replace(plan, tensors=tuple(tensors), equations=tuple(terms), outputs=tuple(outputs))


def _into_part(term: Term, axes: list[int], parts: dict[tuple[int, ...], int]) -> Term:
    symbols = term.head.symbols
    rest: tuple[Index, ...] = tuple(index for axis, index in enumerate(symbols) if axis not in axes)
    part = parts[tuple(int(symbols[axis]) for axis in axes)]
    return replace(term, head=term.head._replace(tensor=part, symbols=rest))


def _of_part(output: Output, part: int, rank: int, fixed: dict[int, int]) -> Output:
    values: list[Pattern] = list(range(len(output.positions)))
    for axis in range(rank):
        values.append(Node(fixed[axis]) if axis in fixed else sum(isinstance(value, int) for value in values))
    return replace(output, tensor=part, pattern=substitute(output.pattern, values))
