"""A rule under construction: what one path through a body has gathered so far, with a way back to try the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from perplc_ir.core import Term
from perplc_ir.domains import Domain, Node, Pattern
from perplc_ir.fgg import Edge, Rule, Weight
from perplc_ir.source import Span


class Clash(Exception):
    """The path has weight 0, so it gives no rule."""


class Mark(NamedTuple):
    """What a rule did at a term: its choice at an `Amb`, or its edge for a `Call`, `Lookup` or `InputNode`.

    If the term is `outlined`, whatever its kind, then the number is that of the edge to its own nonterminal.
    """

    term: Term
    number: int
    outlined: bool = False


class Checkpoint(NamedTuple):
    variables: int
    bindings: int
    edges: int
    marks: int


class Path:
    def __init__(self) -> None:
        self.domains: list[Domain] = []
        self.bound: dict[int, Pattern] = {}
        self.edges: list[Edge] = []
        self.marks: list[Mark] = []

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
        return Checkpoint(len(self.domains), len(self.bound), len(self.edges), len(self.marks))

    def restore(self, checkpoint: Checkpoint) -> None:
        del self.domains[checkpoint.variables :], self.edges[checkpoint.edges :], self.marks[checkpoint.marks :]
        for _ in range(len(self.bound) - checkpoint.bindings):
            self.bound.popitem()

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
        edges = tuple([Edge(label, tuple([resolve(each) for each in patterns])) for label, patterns in self.edges])
        return Rule(lhs, left, tuple([self.domains[variable] for variable in numbers]), edges, weight, span)
