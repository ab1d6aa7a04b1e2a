"""Match a clause's goals against the blocks of their relations, by unification.

A block is a pattern with a tensor. Its variables are the tensor's axes, or else *free*: the weight is the same for any
value there, of whatever domain. That is how a continuation's answer passes through a call without becoming an axis.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from perplc.planner.clauses import Clause, Goal
from perplc_ir.domains import Domain, Node, Pattern, substitute


class Block(NamedTuple):
    """`axes` has the variable for each of the tensor's axes, positions first."""

    tensor: int
    arguments: tuple[Pattern, ...]
    variables: tuple[Domain, ...]
    axes: tuple[int, ...]


class Match(NamedTuple):
    """A clause's head and the axes of one block for each goal, all over `variables`.

    `loose` has the variables that stand for a sum of their own, unless the head or an axis has them.
    """

    arguments: tuple[Pattern, ...]
    operands: tuple[tuple[int, tuple[Pattern, ...]], ...]
    variables: tuple[Domain, ...]
    loose: tuple[int, ...]


class _Bindings:
    def __init__(self) -> None:
        self.values: dict[int, Pattern] = {}

    def follow(self, pattern: Pattern) -> Pattern:
        while isinstance(pattern, int) and pattern in self.values:
            pattern = self.values[pattern]
        return pattern

    def unify(self, ours: Pattern, theirs: Pattern) -> bool:
        ours, theirs = self.follow(ours), self.follow(theirs)
        if isinstance(theirs, int):
            if ours != theirs:
                self.values[theirs] = ours
        elif isinstance(ours, int):
            self.values[ours] = theirs
        else:
            return ours.case == theirs.case and all(map(self.unify, ours.fields, theirs.fields))
        return True

    def resolve(self, pattern: Pattern) -> Pattern:
        pattern = self.follow(pattern)
        return pattern if isinstance(pattern, int) else Node(pattern.case, tuple(map(self.resolve, pattern.fields)))

    def undo(self, count: int) -> None:
        while len(self.values) > count:
            self.values.popitem()


def may_match(ours: Pattern, theirs: Pattern) -> bool:
    if isinstance(ours, int) or isinstance(theirs, int):
        return True
    return ours.case == theirs.case and all(map(may_match, ours.fields, theirs.fields))


def narrowed_goals(clause: Clause, place: int, block: Block) -> list[Goal]:
    """The clause's goals as they are once one of them has matched a block; none if it cannot."""
    bindings, first = _Bindings(), len(clause.variables)
    renamed = (substitute(pattern, range(first, first + len(block.variables))) for pattern in block.arguments)
    if not all(map(bindings.unify, clause.goals[place].arguments, renamed)):
        return []
    return [goal._replace(arguments=tuple(map(bindings.resolve, goal.arguments))) for goal in clause.goals]


def matches(clause: Clause, choices: Sequence[Sequence[Block]]) -> Iterator[Match]:
    """Every way to take one of `choices[k]` for each goal k. The search keeps its own stack, for long clauses."""
    bindings = _Bindings()
    domains = list(clause.variables)
    taken: list[tuple[Block, int]] = []
    stack = [(iter(choices[0]), 0, len(domains))] if choices else []
    if not choices:
        yield _match(clause, bindings, domains, taken)
    while stack:
        rest, bound, first = stack[-1]
        depth = len(stack) - 1
        bindings.undo(bound)
        del domains[first:], taken[depth:]
        if (block := next(rest, None)) is None:
            stack.pop()
            continue
        fresh = range(first, first + len(block.variables))
        renamed = (substitute(pattern, fresh) for pattern in block.arguments)
        if all(map(bindings.unify, clause.goals[depth].arguments, renamed)):
            domains += block.variables
            taken.append((block, first))
            if depth + 1 == len(choices):
                yield _match(clause, bindings, domains, taken)
            else:
                stack.append((iter(choices[depth + 1]), len(bindings.values), len(domains)))


def _match(clause: Clause, bindings: _Bindings, domains: list[Domain], taken: list[tuple[Block, int]]) -> Match:
    operands = tuple(
        (block.tensor, tuple(bindings.resolve(first + axis) for axis in block.axes)) for block, first in taken
    )
    ends = {bindings.follow(variable) for variable in range(len(clause.variables), len(domains))}
    loose = tuple(sorted(end for end in ends if isinstance(end, int)))
    return Match(tuple(map(bindings.resolve, clause.arguments)), operands, tuple(domains), loose)
