"""Give a block a copy of its own for each way in which it is called, without the axes that the call settles.

This is polyvariant specialisation. Copies are made from the result downward, so only those that are needed exist. The
passes that use it differ in what they take a call to settle.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from perplc.planner.equations import terms_by_head
from perplc.planner.position_axes import with_positions
from perplc.planner.terms import tidy
from perplc.planner.zones import at_access, term_zone
from perplc_ir.affine import Affine, Read, Test, length
from perplc_ir.plan import Access, Index, Plan, Term, returned_tensors


class Lookup(NamedTuple):
    """An entry of a list input's column. `at` is in terms of a block's own axes."""

    input: int
    column: int
    at: Affine


class SameAs(NamedTuple):
    axis: int


class CallPattern(NamedTuple):
    """The axes that are settled, by number: a position as a form in the lengths, a symbol in one of three ways."""

    positions: tuple[tuple[int, Affine], ...] = ()
    symbols: tuple[tuple[int, int | Lookup | SameAs], ...] = ()

    def rest(self, access: Access) -> Access:
        return access._replace(
            positions=tuple(value for k, value in enumerate(access.positions) if k not in dict(self.positions)),
            symbols=tuple(index for k, index in enumerate(access.symbols) if k not in dict(self.symbols)),
        )


def clone_blocks(plan: Plan, pattern_of: Callable[[Term, Access], CallPattern], most_copies: int) -> Plan | None:
    """None if a block would need more than `most_copies`. Supports are out of date afterwards."""
    bodies, returned = terms_by_head(plan.equations), returned_tensors(plan)
    tensors = [replace(tensor, support=()) for tensor in plan.tensors]
    numbers = {(number, CallPattern()): number for number in returned}
    waiting, terms = list(numbers), []
    copies: Counter[int] = Counter()

    def redirect(term: Term, operand: Access) -> Access:
        like = plan.tensors[operand.tensor]
        pattern = CallPattern() if like.source or operand.tensor in returned else pattern_of(term, operand)
        if (key := (operand.tensor, pattern)) not in numbers:
            waiting.append(key)
            numbers[key] = operand.tensor if pattern == CallPattern() else len(tensors)
            if pattern != CallPattern():
                copies[operand.tensor] += 1
                axes = [k for k in range(len(like.positions)) if k not in dict(pattern.positions)]
                sizes = tuple(size for k, size in enumerate(like.sizes) if k not in dict(pattern.symbols))
                tensors.append(replace(with_positions(like, axes), sizes=sizes))
        return pattern.rest(operand)._replace(tensor=numbers[key])

    for number, pattern in waiting:
        if copies[number] > most_copies:
            return None
        for term in filter(None, (_settle(term, pattern) for term in bodies[number])):
            if pattern.positions and term_zone(term, plan.tensors).is_empty:
                continue
            head = pattern.rest(term.head)._replace(tensor=numbers[number, pattern])
            terms.append(tidy(replace(term, head=head, operands=tuple(redirect(term, o) for o in term.operands))))
    return replace(plan, tensors=tuple(tensors), equations=tuple(filter(None, terms)))


def _settle(term: Term, pattern: CallPattern) -> Term | None:
    if pattern == CallPattern():
        return term
    head = term.head
    tests = [Test(head.positions[k] - value, "==") for k, value in pattern.positions]
    lookups = [(head, k, how) for k, how in pattern.symbols if isinstance(how, Lookup)]
    equal = [
        (head.symbols[k], head.symbols[how.axis] if isinstance(how, SameAs) else how)
        for k, how in pattern.symbols
        if not isinstance(how, Lookup)
    ]
    return with_lookups(replace(term, tests=(*term.tests, *tests)), lookups, equal)


def with_lookups(
    term: Term, lookups: Iterable[tuple[Access, int, Lookup]], equal: Iterable[tuple[Index, Index]] = ()
) -> Term | None:
    """The term in which some symbol axes of its accesses have what the input does, and some other pairs are equal."""
    reads, tests, pairs = list(term.reads), list(term.tests), list(equal)
    for access, k, lookup in lookups:
        reads.append(read := Read(f"own{len(reads)}", lookup.input, lookup.column, at_access(lookup.at, access)))
        tests += [Test(read.at), Test(Affine.of(length(read.input)) - read.at - 1)]
        pairs.append((access.symbols[k], read.name))
    return tidy(replace(term, reads=tuple(reads), tests=tuple(tests)), pairs)
