"""Add up the small factors of steps that are otherwise the same: A·X + B·X is (A + B)·X, in half the work."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from perplc.planner.contraction import UnscheduledStep, UnscheduledSweep
from perplc.planner.terms import tidy
from perplc_ir.affine import Affine, axis
from perplc_ir.plan import Access, Tensor, Term
from perplc_ir.source import NOWHERE

_Shape = tuple[Term, tuple[Affine, ...], Affine]
"""A step whose last operand is left open, with that operand's support and rank."""


def factor_out(pending: UnscheduledSweep, tensors: list[Tensor]) -> None:
    alike: dict[_Shape, list[tuple[UnscheduledStep, Access]]] = defaultdict(list)
    for product in pending.steps:
        for shape, small in _shapes(product, pending, tensors):
            alike[shape].append((product, small))
    for (term, _, rank), members in alike.items():
        if len(members) < 2:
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


def _shapes(
    product: UnscheduledStep, pending: UnscheduledSweep, tensors: list[Tensor]
) -> Iterator[tuple[_Shape, Access]]:
    """The step's shape and its small operand, if it has one with at least two positions fewer than itself."""
    term = product.term
    if product.form != "dense" or product.driver is not None or len(term.operands) != 2 or term.reads or term.computes:
        return
    large, small = sorted(term.operands, key=lambda operand: -len(operand.positions))
    is_plain = all(isinstance(index, str) for index in small.symbols) and len(set(small.symbols)) == len(small.symbols)
    if is_plain and small.tensor in pending.ranks and len(small.positions) + 2 <= len(term.positions):
        tidied = tidy(replace(term, operands=(large, small), span=NOWHERE))
        assert tidied is not None
        large, small = tidied.operands
        blank = Access(-1, small.positions, tuple(sorted(small.symbols)))
        yield (
            (replace(tidied, operands=(large, blank)), tensors[small.tensor].support, pending.ranks[small.tensor]),
            small,
        )
