"""Drop the symbol axes that carry no information.

An axis goes if it is fixed or equals another, in every entry that can be nonzero (forward) or that is read (backward);
or if the block does not depend on it. This is what keeps the Bool of a comparison out of a parser's cubic loop.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from perplc.planner.equations import groups, until_stable
from perplc.planner.terms import Equalities, tidy
from perplc_ir.domains import Size
from perplc_ir.plan import Access, Index, Plan, Term, returned_tensors

Shape = tuple[Index, ...]
"""For each axis its constant, or the number (as a string) of the first axis that it equals."""


def drop_symbol_axes(plan: Plan) -> Plan:
    plan = _restrict(plan, _nonzero_shapes(plan))
    plan = _restrict(plan, _demanded_shapes(plan))
    return _drop_unused_axes(plan)


def _fixed_tensors(plan: Plan) -> set[int]:
    """The tensors whose axes someone outside the equations relies on."""
    return {number for number, tensor in enumerate(plan.tensors) if tensor.source} | set(returned_tensors(plan))


def _whole_shapes(plan: Plan) -> dict[int, Shape]:
    return {number: tuple(map(str, range(len(plan.tensors[number].sizes)))) for number in _fixed_tensors(plan)}


def _pairs(access: Access, shape: Shape) -> list[tuple[Index, Index]]:
    """What must be equal for an access to fit a shape."""
    return [
        (index, slot if isinstance(slot, int) else access.symbols[int(slot)])
        for index, slot in zip(access.symbols, shape)
    ]


def _widen(plan: Plan, shapes: dict[int, Shape], access: Access, equalities: Equalities) -> bool:
    """Constants can coincide on axes of different sizes, but only axes of one size can become one."""
    indices = tuple(map(equalities.find, access.symbols))
    old = shapes.get(access.tensor)
    first: dict[tuple[Index, Index, Size], str] = {}
    shapes[access.tensor] = tuple(
        new if isinstance(new, int) and new == known else first.setdefault((known, new, size), str(k))
        for k, (known, new, size) in enumerate(zip(old or indices, indices, plan.tensors[access.tensor].sizes))
    )
    return shapes[access.tensor] != old


def _fit(accesses: Sequence[Access], shapes: Mapping[int, Shape]) -> Equalities | None:
    equalities = Equalities()
    for access in accesses:
        if access.tensor not in shapes or not all(equalities.join(*p) for p in _pairs(access, shapes[access.tensor])):
            return None
    return equalities


def _nonzero_shapes(plan: Plan) -> dict[int, Shape]:
    shapes = _whole_shapes(plan)

    def visit(term: Term) -> bool:
        equalities = _fit(term.operands, shapes)
        return equalities is not None and _widen(plan, shapes, term.head, equalities)

    until_stable(groups(plan.equations, returned_tensors(plan)), visit)
    return shapes


def _demanded_shapes(plan: Plan) -> dict[int, Shape]:
    shapes = _whole_shapes(plan)

    def visit(term: Term) -> bool:
        equalities = _fit([term.head], shapes)
        return (
            equalities is not None and sum(_widen(plan, shapes, operand, equalities) for operand in term.operands) > 0
        )

    order = groups(plan.equations, returned_tensors(plan))
    until_stable((group._replace(terms=group.terms[::-1]) for group in reversed(order)), visit)
    return shapes


def _restrict(plan: Plan, shapes: Mapping[int, Shape]) -> Plan:
    """Keep only the entries that fit the shapes. A tensor with no shape has none."""
    dropped = {t: {k for k, slot in enumerate(shape) if slot != str(k)} for t, shape in shapes.items()}
    terms = []
    for term in plan.equations:
        accesses = (term.head, *term.operands)
        if any(access.tensor not in shapes for access in accesses):
            continue
        pairs = [
            pair for access in accesses if dropped[access.tensor] for pair in _pairs(access, shapes[access.tensor])
        ]
        if (fitted := tidy(term, pairs) if pairs else term) is not None:
            terms.append(fitted)
    return _without_axes(replace(plan, equations=tuple(terms)), dropped)


def _drop_unused_axes(plan: Plan) -> Plan:
    fixed = _fixed_tensors(plan)
    unused = {t: set() if t in fixed else set(range(len(tensor.sizes))) for t, tensor in enumerate(plan.tensors)}

    def visit(term: Term) -> bool:
        if not unused[term.head.tensor]:
            return False
        uses = Counter(term.head.symbols)
        uses.update(name for test in term.tests for name in test.value.names)
        uses.update(
            s for access in term.operands for k, s in enumerate(access.symbols) if k not in unused[access.tensor]
        )
        symbols = dict(term.symbols)
        used = {k for k, index in enumerate(term.head.symbols) if index not in symbols or uses[index] > 1}
        changed = not used.isdisjoint(unused[term.head.tensor])
        unused[term.head.tensor] -= used
        return changed

    until_stable(groups(plan.equations, returned_tensors(plan)), visit)
    terms = []
    for term in plan.equations:
        gone = {term.head.symbols[k] for k in unused[term.head.tensor]}
        terms.append(replace(term, symbols=tuple(s for s in term.symbols if s[0] not in gone)) if gone else term)
    return _without_axes(replace(plan, equations=tuple(terms)), unused)


def _without_axes(plan: Plan, dropped: Mapping[int, set[int]]) -> Plan:
    if not any(dropped.values()):
        return plan

    def access(old: Access) -> Access:
        return old._replace(symbols=tuple(s for k, s in enumerate(old.symbols) if k not in dropped[old.tensor]))

    tensors = tuple(
        replace(tensor, sizes=tuple(size for k, size in enumerate(tensor.sizes) if k not in dropped.get(number, ())))
        for number, tensor in enumerate(plan.tensors)
    )
    terms = (
        replace(term, head=access(term.head), operands=tuple(map(access, term.operands))) for term in plan.equations
    )
    return replace(plan, tensors=tensors, equations=tuple(terms))
