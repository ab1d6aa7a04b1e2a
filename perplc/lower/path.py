"""A rule under construction: what one path through a body has gathered so far, with a way back to try the next."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from perplc_ir.domains import Domain, Node, Pattern
from perplc_ir.fgg import Binder, Edge, Rule, Weight
from perplc_ir.source import Span


class Clash(Exception):
    """The path has weight 0, so it gives no rule."""


class Checkpoint(NamedTuple):
    variables: int
    bindings: int
    edges: int
    definitions: int
    binders: int


class Path:
    """`definitions` has, for some Ints, the edge that gives their value. It is left out if nothing needs that value."""

    def __init__(self) -> None:
        self.domains: list[Domain] = []
        self.bound: dict[int, Pattern] = {}
        self.edges: list[Edge] = []
        self.definitions: dict[int, Edge] = {}
        self.binders: list[tuple[Pattern, Binder]] = []

    def fresh(self, domain: Domain) -> int:
        self.domains.append(domain)
        return len(self.domains) - 1

    def head(self, pattern: Pattern) -> Pattern:
        """The pattern's outermost constructor, or the unbound variable that it stands for."""
        while isinstance(pattern, int) and pattern in self.bound:
            pattern = self.bound[pattern]
        return pattern

    def unify(self, left: Pattern, right: Pattern) -> None:
        """No domain is recursive, so a variable cannot occur in what it is bound to."""
        left, right = self.head(left), self.head(right)
        if isinstance(left, Node) and isinstance(right, Node):
            if left.case != right.case:
                raise Clash
            for pair in zip(left.fields, right.fields):
                self.unify(*pair)
        elif isinstance(left, int) and (isinstance(right, Node) or right < left):
            self.bound[left] = right
        elif isinstance(right, int) and right != left:
            self.bound[right] = left

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(
            len(self.domains),
            len(self.bound),
            len(self.edges),
            len(self.definitions),
            len(self.binders),
        )

    def restore(self, checkpoint: Checkpoint) -> None:
        del self.domains[checkpoint.variables :], self.edges[checkpoint.edges :]
        for _ in range(len(self.bound) - checkpoint.bindings):
            self.bound.popitem()
        for _ in range(len(self.definitions) - checkpoint.definitions):
            self.definitions.popitem()
        del self.binders[checkpoint.binders :]

    def rule(self, lhs: str, arguments: Sequence[Pattern], weight: Weight, span: Span) -> Rule:
        """Variables are numbered by first occurrence, so the rules for paths of one shape differ only in constants."""
        numbers: dict[int, int] = {}

        def resolve(pattern: Pattern) -> Pattern:
            pattern = self.head(pattern)
            if isinstance(pattern, int):
                return numbers.setdefault(pattern, len(numbers))
            return (
                Node(pattern.case, tuple([resolve(field) for field in pattern.fields])) if pattern.fields else pattern
            )

        left = tuple([resolve(argument) for argument in arguments])
        edges = [Edge(label, tuple([resolve(each) for each in patterns])) for label, patterns in self.edges]
        if self.definitions:
            mentions = Counter(self.head(each) for edge in self.definitions.values() for each in edge.arguments)
            needed = [
                edge
                for defined, edge in self.definitions.items()
                if self.head(defined) in numbers or mentions[self.head(defined)] > 1
            ]
            edges += [Edge(label, tuple([resolve(each) for each in patterns])) for label, patterns in needed]
        domains = tuple([self.domains[variable] for variable in numbers])
        return Rule(lhs, left, domains, tuple(edges), weight, span, self._binders(numbers))

    def _binders(self, numbers: Mapping[int, int]) -> tuple[tuple[int, Binder], ...]:
        """For each variable, the first binder with a name that is bound to it, or else to what holds it."""
        found: dict[int, Binder] = {}
        for pattern, binder in sorted(
            self.binders, key=lambda each: (not each[1].name, isinstance(self.head(each[0]), Node))
        ):
            waiting = [pattern]
            while waiting:
                part = self.head(waiting.pop())
                if isinstance(part, Node):
                    waiting += part.fields
                elif part in numbers:
                    found.setdefault(numbers[part], binder)
        return tuple(sorted(found.items()))
