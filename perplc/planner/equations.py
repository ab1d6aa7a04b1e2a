"""Questions about a plan's equations as a whole: who reads whom, what is live, and what depends on an input."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from perplc_ir.graphs import components, productive
from perplc_ir.plan import Access, Computed, Given, Plan, Tensor, Term, returned_tensors


class Group(NamedTuple):
    """Tensors that depend on each other, with the terms that define them."""

    tensors: list[int]
    terms: list[Term]
    is_recursive: bool


def terms_by_head(terms: Iterable[Term]) -> dict[int, list[Term]]:
    found = defaultdict(list)
    for term in terms:
        found[term.head.tensor].append(term)
    return found


def groups(terms: Iterable[Term], roots: Iterable[int]) -> list[Group]:
    """The groups that the roots depend on, each after those that it reads."""
    defining = terms_by_head(terms)

    def reads(tensor: int) -> list[int]:
        return [operand.tensor for term in defining[tensor] for operand in term.operands]

    return [
        Group(part, [term for tensor in part for term in defining[tensor]], len(part) > 1 or part[0] in reads(part[0]))
        for part in components(roots, reads)
    ]


def until_stable(order: Iterable[Group], visit: Callable[[Term], bool]) -> None:
    """Visit each group's terms, again and again if it is recursive, until no visit reports a change."""
    for group in order:
        while sum(map(visit, group.terms)) and group.is_recursive:
            pass


def prune(plan: Plan) -> Plan:
    """Keep the tensors that can be nonzero and that an output depends on."""
    nonzero = {number for number, tensor in enumerate(plan.tensors) if tensor.source is not None}
    rules = [(term.head.tensor, [operand.tensor for operand in term.operands]) for term in plan.equations]
    terms = [plan.equations[number] for number in sorted(productive(rules, nonzero))]
    nonzero.update(term.head.tensor for term in terms)
    plan = replace(plan, outputs=tuple(output for output in plan.outputs if output.tensor in nonzero))
    live = groups(terms, returned_tensors(plan))
    numbers = {old: new for new, old in enumerate(tensor for group in live for tensor in group.tensors)}
    return Plan(
        plan.interface,
        tuple(plan.tensors[old] for old in numbers),
        tuple(redirect(term, numbers) for group in live for term in group.terms),
        tuple(replace(output, tensor=numbers[output.tensor]) for output in plan.outputs),
        kept=tuple(numbers[old] for old in plan.kept),
    )


def redirect(term: Term, numbers: Mapping[int, int]) -> Term:
    def access(old: Access) -> Access:
        return Access(numbers[old.tensor], old.positions, old.symbols, old.path)

    if all(numbers[old.tensor] == old.tensor for old in (term.head, *term.operands)):
        return term
    return replace(term, head=access(term.head), operands=tuple(map(access, term.operands)))


def stage_of(
    tensors: Sequence[Tensor], heads: Iterable[int], terms: Iterable[Term]
) -> Literal["constant", "bind", "input"]:
    """The earliest stage at which a group can be computed, given the stages of what it reads."""
    members = set(heads)
    own = [tensors[head] for head in members]
    stages = {"input" for tensor in own if tensor.positions}
    stages |= {tensor.stage for tensor in own if isinstance(tensor.source, Given | Computed)}
    stages |= {"bind" for tensor in own if str in map(type, tensor.sizes)}
    for term in terms:
        symbols = dict(term.symbols)
        if term.positions or term.reads or any(not symbols.keys() >= set(test.value.names) for test in term.tests):
            stages.add("input")
        stages |= {"bind" for size in symbols.values() if isinstance(size, str)}
        stages |= {tensors[operand.tensor].stage for operand in term.operands if operand.tensor not in members}
    return "input" if "input" in stages else "bind" if "bind" in stages else "constant"


def assign_stages(plan: Plan) -> Plan:
    tensors = list(plan.tensors)
    for group in groups(plan.equations, returned_tensors(plan)):
        stage = stage_of(tensors, group.tensors, group.terms)
        for number in group.tensors:
            tensors[number] = replace(tensors[number], stage=stage)
    return replace(plan, tensors=tuple(tensors))
