"""Index by the entries of a sparse table, where an axis over all the values of its types would be nearly empty.

A rule with three children is contracted through a temporary over two of them, of which only the pairs that some rule
has are needed. A symbol that is drawn once and then carried through a recursion, like the blank of CTC, needs only the
values that it can be drawn with. In both cases bind numbers those values, and the axis runs over the numbers.

This comes after differentiation, which needs the entries that are 0 too.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from perplc.planner.equations import terms_by_head
from perplc.planner.hoisting import hoist_static_work
from perplc.planner.terms import declared_names, rename, tidy
from perplc_ir.domains import Size
from perplc_ir.graphs import components
from perplc_ir.plan import Access, Index, Numbering, Plan, Tensor, Term, is_fin, returned_tensors

FEW_VALUES = 32

_Axis = tuple[int, int]
"""A tensor and the number of one of its symbol axes."""


def is_wide(size: Size) -> bool:
    return not is_fin(size) if isinstance(size, str) else size > FEW_VALUES


def new_numbering(table: int, axes: tuple[int, ...], tensors: list[Tensor]) -> Numbering:
    like, count = tensors[table], len(tensors)
    name = like.name.partition("/")[0]
    size = f"{'entries' if len(axes) == len(like.sizes) else 'tuples'} of {name}#{count}"
    others = tuple(each for axis, each in enumerate(like.sizes) if axis not in axes)
    for suffix, sizes in (("members", (size, *(like.sizes[axis] for axis in axes))), ("rest", (*others, size))):
        tensors.append(Tensor(f"{like.name}.{suffix}", (), sizes, "bind", definition=like.definition, span=like.span))
    return Numbering(size, table, axes, count, count + 1)


def with_numbering(term: Term, place: int, numbering: Numbering) -> Term:
    """The same term, with the table at `place` as the product of the numbering's two."""
    name, indices = f"p{len(term.symbols)}", term.operands[place].symbols
    members = Access(numbering.members, (), (name, *(indices[axis] for axis in numbering.axes)))
    rest = Access(numbering.rest, (), (*(s for axis, s in enumerate(indices) if axis not in numbering.axes), name))
    operands = (*term.operands[:place], rest, *term.operands[place + 1 :], members)
    return replace(term, operands=operands, symbols=(*term.symbols, (name, numbering.size)))


def with_numbered_head(term: Term, numbering: Numbering, head: int) -> Term:
    """A term of a masked tensor, for the tensor `head` that has the numbering's `rest` as its mask."""
    both = with_numbering(replace(term, operands=(term.head, *term.operands)), 0, numbering)
    return replace(both, head=both.operands[0]._replace(tensor=head), operands=both.operands[1:])


def spread_back(term: Term, parts: Mapping[int, tuple[int, Numbering]]) -> Iterator[Term]:
    """For a term that reads a masked tensor, the terms that read its numbered `parts` in the same way."""
    for place, operand in enumerate(term.operands):
        for part, (whole, numbering) in parts.items():
            if whole == operand.tensor:
                yield (spread := with_numbering(term, place, replace(numbering, rest=part)))
                yield from spread_back(spread, parts)


def number_drawn_symbols(plan: Plan) -> tuple[Plan, list[Numbering]]:
    """The old tensors keep their numbers and their axes, but some are no longer read."""
    numberings = []
    for axes in _carried_classes(plan):
        if (table := _drawing_table(plan, axes)) is not None:
            tensors = list(plan.tensors)
            numberings.append(new_numbering(table, (0,), tensors))
            plan = _renumbered(replace(plan, tensors=tuple(tensors)), axes, numberings[-1])
            plan, more = number_drawn_symbols(hoist_static_work(plan))
            return plan, numberings + more
    return plan, numberings


def _is_chart(plan: Plan, number: int) -> bool:
    tensor = plan.tensors[number]
    is_own = tensor.source is None and tensor.mask is None and tensor.adjoint_of is None
    return tensor.stage == "input" and is_own


def _carried_classes(plan: Plan) -> Iterator[set[_Axis]]:
    """Sets of charts' axes that hold one symbol, which a recursion hands on."""
    returned = set(returned_tensors(plan))
    linked: dict[_Axis, list[_Axis]] = defaultdict(list)
    for term in plan.equations:
        first: dict[Index, _Axis] = {}
        for access in (term.head, *term.operands):
            if access.symbols and access.tensor not in returned and _is_chart(plan, access.tensor):
                for k, index in enumerate(access.symbols):
                    if is_wide(plan.tensors[access.tensor].sizes[k]):
                        other = first.setdefault(index, (access.tensor, k))
                        linked[other].append((access.tensor, k))
                        linked[access.tensor, k].append(other)
    for axes in components(list(linked), linked.__getitem__):
        if len({plan.tensors[t].sizes[k] for t, k in axes}) == 1 and any(plan.tensors[t].positions for t, _ in axes):
            yield set(axes)


def _indices(access: Access, axes: set[_Axis]) -> list[Index]:
    return [index for k, index in enumerate(access.symbols) if (access.tensor, k) in axes]


def _comparisons(plan: Plan) -> dict[int, Term]:
    """The static tensors that only test their indices."""
    return {
        number: terms[0]
        for number, terms in terms_by_head(plan.equations).items()
        if len(terms) == 1 and plan.tensors[number].stage != "input" and terms[0].tests and not terms[0].operands
        if sorted(map(str, terms[0].head.symbols)) == sorted(dict(terms[0].symbols))
    }


def _drawing_table(plan: Plan, axes: set[_Axis]) -> int | None:
    """A static vector, outside of whose entries these axes are never needed.

    A symbol that is never compared with another mostly picks among tables, as in a mixture, and takes all its values.
    """
    uses = [
        (term, index) for term in plan.equations for o in (term.head, *term.operands) for index in _indices(o, axes)
    ]
    vectors = {o.tensor for term, index in uses for o in term.operands if o.symbols == (index,)}
    vectors = {number for number in vectors if plan.tensors[number].stage != "input"}
    comparisons = _comparisons(plan) if vectors else {}
    if not vectors or not any(
        index not in dict(term.symbols) or any(o.tensor in comparisons and index in o.symbols for o in term.operands)
        for term, index in uses
    ):
        return None
    return next((table for table in sorted(vectors) if _is_confined(uses, axes, table)), None)


def _is_confined(uses: Sequence[tuple[Term, Index]], axes: set[_Axis], table: int) -> bool:
    """Whether each term either hands the symbol to its head, or is 0 where the table is."""

    def is_guarded(term: Term, index: Index) -> bool:
        return any((o.tensor, o.symbols) == (table, (index,)) or index in _indices(o, zero) for o in term.operands)

    zero = set(axes)
    while nonzero := zero.intersection(
        (term.head.tensor, k)
        for term, index in uses
        for k, own in enumerate(term.head.symbols)
        if own == index and not is_guarded(term, index)
    ):
        zero -= nonzero
    return all(index in _indices(term.head, axes) or is_guarded(term, index) for term, index in uses)


def _renumbered(plan: Plan, axes: set[_Axis], numbering: Numbering) -> Plan:
    tensors, comparisons, copies = list(plan.tensors), _comparisons(plan), {}
    for number in sorted({number for number, _ in axes}):
        sizes = tuple(numbering.size if (number, k) in axes else size for k, size in enumerate(tensors[number].sizes))
        copies[number] = len(tensors)
        tensors.append(replace(tensors[number], sizes=sizes))

    def renumber(term: Term) -> Term | None:
        indices = dict.fromkeys(index for access in (term.head, *term.operands) for index in _indices(access, axes))
        if not indices:
            return term
        names = {index: f"p{k}" for k, index in enumerate(indices)}

        def access(old: Access) -> Access:
            symbols = tuple(names[s] if (old.tensor, k) in axes else s for k, s in enumerate(old.symbols))
            return old._replace(tensor=copies.get(old.tensor, old.tensor), symbols=symbols)

        # A comparison with the numbered values is far smaller than one with all of them, so it is made again.
        tested = [o for o in term.operands if o.tensor in comparisons and not names.keys().isdisjoint(o.symbols)]
        tested = [o for o in tested if all(isinstance(index, str) for index in o.symbols)]
        bodies = [_at(comparisons[o.tensor], o) for o in tested]
        head, operands = access(term.head), [access(o) for o in term.operands if o not in tested]
        tests = (*term.tests, *(test for body in bodies for test in body.tests))
        used = {s for each in (head, *operands) for s in each.symbols} | {s for t in tests for s in t.value.names}
        spare = (names.keys() & dict(term.symbols).keys()) - used
        operands += [Access(numbering.members, (), (new, old)) for old, new in names.items() if old not in spare]
        symbols = (*(s for s in term.symbols if s[0] not in spare), *((new, numbering.size) for new in names.values()))
        weight = math.prod((body.weight for body in bodies), start=term.weight)
        return tidy(replace(term, head=head, operands=tuple(operands), symbols=symbols, tests=tests, weight=weight))

    return replace(plan, tensors=tuple(tensors), equations=tuple(filter(None, map(renumber, plan.equations))))


def _at(body: Term, use: Access) -> Term:
    names = dict(zip(body.head.symbols, use.symbols))
    return rename(body, {name: str(names[name]) for name in declared_names(body)})
