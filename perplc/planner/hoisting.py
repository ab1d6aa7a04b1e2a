"""Move the work that depends on no input out of the input stage's terms.

Afterwards each such term has weight 1 and no test on a summed symbol, each of its symbols is in an operand, and each
static operand is a whole table with distinct indices. Tables are multiplied at bind when the product is no larger than
one of them, so a low-rank factorization stays factored.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction

from perplc.planner.equations import stage_of
from perplc.planner.terms import tidy
from perplc_ir.affine import Test
from perplc_ir.domains import Size
from perplc_ir.plan import Access, Plan, Tensor, Term, Weight

SMALL_TABLE = 256


@dataclass(frozen=True, eq=False)
class _Table:
    """A product of static pieces, over the symbols in `names`."""

    names: tuple[str, ...]
    operands: tuple[Access, ...] = ()
    tests: tuple[Test, ...] = ()
    weight: Weight = Fraction(1)


def hoist_static_work(plan: Plan) -> Plan:
    tensors = list(plan.tensors)
    made: dict[Term, int] = {}
    terms = [
        _hoist(term, tensors, made) if tensors[term.head.tensor].stage == "input" else term for term in plan.equations
    ]
    static = [replace(term, head=term.head._replace(tensor=number)) for term, number in made.items()]
    return replace(plan, tensors=tuple(tensors), equations=(*static, *filter(None, terms)))


def _names(access: Access) -> tuple[str, ...]:
    return tuple(dict.fromkeys(index for index in access.symbols if isinstance(index, str)))


def _hoist(term: Term, tensors: list[Tensor], made: dict[Term, int]) -> Term | None:
    free = dict(term.symbols)
    dynamic = [operand for operand in term.operands if tensors[operand.tensor].stage == "input"]
    tests = [test for test in term.tests if free.keys().isdisjoint(test.value.names)]
    tables = [_Table(_names(operand), (operand,)) for operand in term.operands if operand not in dynamic]
    tables += [_Table(test.value.names, (), (test,)) for test in term.tests if test not in tests]
    covered = {name for table in tables for name in table.names} | {n for operand in dynamic for n in _names(operand)}
    tables += [_Table((name,)) for name in free if name not in covered]
    tables += [_Table((), weight=term.weight)] * (term.weight != 1)

    sizes: dict[str, Size] = {
        index: size
        for access in term.operands
        for index, size in zip(access.symbols, tensors[access.tensor].sizes)
        if isinstance(index, str)
    } | free
    for test in term.tests:
        sizes |= {name: free[other] for name in test.value.names for other in test.value.names if other in free}
    outside = {name for access in (term.head, *dynamic) for name in _names(access)} | (sizes.keys() - free.keys())

    def axes(*parts: _Table) -> tuple[str, ...]:
        needed = outside | {name for table in tables if table not in parts for name in table.names}
        return tuple(dict.fromkeys(name for part in parts for name in part.names if name in needed))

    def can_merge(one: _Table, other: _Table) -> bool:
        shapes = [[sizes[name] for name in names] for names in (axes(one, other), axes(one), axes(other))]
        is_linked = not (shapes[1] and shapes[2] and set(one.names).isdisjoint(other.names))
        # A term that runs once a call is not worth a product of matrices.
        is_worthwhile = term.positions or one.tests or other.tests or min(map(len, shapes[1:])) < 2
        return (
            is_linked
            and bool(is_worthwhile)
            and (_is_no_larger(shapes[0], shapes[1]) or _is_no_larger(shapes[0], shapes[2]))
        )

    while pairs := [pair for pair in itertools.combinations(tables, 2) if can_merge(*pair)]:
        one, other = min(pairs, key=lambda pair: len(axes(*pair)))
        names = tuple(dict.fromkeys(one.names + other.names))
        merged = _Table(names, one.operands + other.operands, one.tests + other.tests, one.weight * other.weight)
        tables = [table for table in tables if table not in (one, other)] + [merged]

    static = [_store(table, axes(table), sizes, term, tensors, made) for table in tables]
    used = {name for access in (*static, *dynamic) for name in _names(access)}
    symbols = tuple(symbol for symbol in term.symbols if symbol[0] in used)
    return tidy(replace(term, operands=(*static, *dynamic), weight=Fraction(1), symbols=symbols, tests=tuple(tests)))


def _is_no_larger(shape: list[Size], other: list[Size]) -> bool:
    def fixed(sizes: list[Size]) -> int:
        return math.prod(size for size in sizes if isinstance(size, int))

    ours, theirs = (Counter(size for size in sizes if isinstance(size, str)) for sizes in (shape, other))
    return ours <= theirs and fixed(shape) <= max(fixed(other), SMALL_TABLE if not ours or ours != theirs else 1)


def _store(
    table: _Table,
    axes: tuple[str, ...],
    sizes: dict[str, Size],
    owner: Term,
    tensors: list[Tensor],
    made: dict[Term, int],
) -> Access:
    if len(table.operands) == 1 and table.operands[0].symbols == axes and not table.tests and table.weight == 1:
        return table.operands[0]
    symbols = tuple((name, sizes[name]) for name in table.names)
    term = tidy(Term(Access(-1, (), axes), table.operands, table.weight, symbols, tests=table.tests, span=owner.span))
    assert term is not None
    if term not in made:
        made[term] = len(tensors)
        like = tensors[table.operands[0].tensor if table.operands else owner.head.tensor]
        tensors.append(
            Tensor(like.name, (), tuple(sizes[name] for name in axes), definition=like.definition, span=owner.span)
        )
        tensors[-1] = replace(tensors[-1], stage=stage_of(tensors, [made[term]], [term]))
    is_traced = any(operand.path is not None for operand in table.operands)
    return Access(made[term], (), axes, () if is_traced else None)
