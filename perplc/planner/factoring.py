"""Add up the small factors of steps that are otherwise the same: A·X + B·X is (A + B)·X, in half the work."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

from perplc.planner.contraction import UnscheduledStep, UnscheduledSweep
from perplc.planner.costs import position_degree
from perplc.planner.knots import level_order
from perplc.planner.terms import tidy
from perplc.planner.zones import tensor_zone, term_zone
from perplc_ir.affine import Affine, axis
from perplc_ir.plan import Access, Tensor, Term
from perplc_ir.source import NOWHERE

_Shape = tuple[Term, Affine]
"""A step whose last operand is left open, with that operand's rank."""
_Member = tuple[UnscheduledStep, Access]


def factor_out(pending: UnscheduledSweep, tensors: list[Tensor]) -> None:
    """The sweep must have no knot. It is left as it is if a sum would tie its parts into one."""
    count, factored = len(tensors), UnscheduledSweep(dict(pending.ranks), list(pending.steps))
    _add_sums(factored, tensors)
    gathers = [product.term for product in factored.steps if product.driver is None]
    if len(tensors) > count and not any(is_knot for _, is_knot in level_order(gathers, factored.ranks, tensors)):
        pending.ranks, pending.steps = factored.ranks, factored.steps
    else:
        del tensors[count:]


def _add_sums(pending: UnscheduledSweep, tensors: list[Tensor]) -> None:
    alike: dict[_Shape, list[_Member]] = defaultdict(list)
    for product in pending.steps:
        for shape, small in _shapes(product, pending, tensors):
            alike[shape].append((product, small))
    parts = [(shape, part) for shape, members in alike.items() for part in _nested(members, tensors) if len(part) > 1]
    for (term, rank), members in parts:
        if Counter(product for product, _ in members) - Counter(pending.steps):
            continue
        total, sizes = term.operands[-1]._replace(tensor=len(tensors)), dict(term.symbols)
        symbols = tuple((str(name), sizes[str(name)]) for name in total.symbols)
        like = tensors[members[0][1].tensor]
        tensors.append(replace(like, name=f"{like.name}.sum", sizes=tuple(size for _, size in symbols)))
        pending.ranks[total.tensor] = rank
        cell = tuple(Affine.of(axis(k)) for k in range(len(like.positions)))
        inputs = tuple((axis(k), number) for k, number in enumerate(like.positions))
        for product, small in members:
            head, operand = total._replace(positions=cell), small._replace(positions=cell)
            copy = tidy(Term(head, (operand,), symbols=symbols, positions=inputs, span=product.term.span))
            assert copy is not None
            pending.steps[pending.steps.index(product)] = UnscheduledStep(copy, "dense", product.when)
        whole = replace(term, operands=(term.operands[0], total), span=members[0][0].term.span)
        pending.steps.append(UnscheduledStep(whole, "dense"))


def _nested(members: list[_Member], tensors: list[Tensor]) -> Iterator[list[_Member]]:
    """Sets of steps in which the first one's small operand has every cell that the others' have."""

    def holds(outer: _Member, inner: _Member) -> bool:
        ours, theirs = tensors[outer[1].tensor], tensors[inner[1].tensor]
        return ours.positions == theirs.positions and all(
            map(tensor_zone(theirs, theirs.support).implies, ours.support)
        )

    while len(members) > 1:
        widest = max(members, key=lambda member: sum(holds(member, other) for other in members))
        part = [widest, *(other for other in members if other is not widest and holds(widest, other))]
        members = [member for member in members if not any(member is each for each in part)]
        yield part


def _shapes(
    product: UnscheduledStep, pending: UnscheduledSweep, tensors: list[Tensor]
) -> Iterator[tuple[_Shape, Access]]:
    """The step's shape and its small operand, for each operand that has few enough positions to be worth adding."""
    term = product.term
    if product.form != "dense" or product.driver is not None or len(term.operands) != 2 or term.reads or term.computes:
        return
    for large, small in (term.operands, term.operands[::-1]):
        names = {index for index in small.symbols if isinstance(index, str)}
        is_plain = len(names) == len(small.symbols) and small.tensor in pending.ranks
        spared = position_degree(term, term_zone(term, tensors), dict(term.positions)) - len(small.positions)
        if is_plain and len(small.positions) <= len(large.positions) and spared >= (1 if small.positions[1:] else 2):
            tidied = tidy(replace(term, operands=(large, small), span=NOWHERE))
            assert tidied is not None
            other, summed = tidied.operands
            blank = Access(-1, summed.positions, tuple(sorted(summed.symbols)))
            yield (replace(tidied, operands=(other, blank)), pending.ranks[summed.tensor]), summed
