"""Search a program for every value that each of its recursive types can take, whatever its inputs are.

What comes from an input or an open type is one *unknown* value, and a `case` on it takes every branch. A type is not
recorded if one of its folds has an unknown part, or is in such a branch, since its values could then be endless.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from perplc.lower.possible_values import Call, GiveUp, Search, Value
from perplc_ir import core
from perplc_ir.core import Local, Program, Recursive, Term, Type
from perplc_ir.core_walk import targets
from perplc_ir.domains import BOOL, Data
from perplc_ir.source import NOWHERE

ZERO, SUCC = 0, 1
MOST_VALUES = 5_000

_GUESSED = Local("", BOOL, NOWHERE)
"""In the scope of a branch of a `case` on the unknown value."""


class Recording(Search):
    """`built` has the values of each recursive type, but only some of those of the `unrecorded` ones."""

    def __init__(self, program: Program) -> None:
        super().__init__(program, None)
        self.built: dict[str, set[Value]] = defaultdict(set)
        self.unrecorded: set[str] = set()
        self.unknown = super().make(None)
        self.partly_unknown = {self.unknown}
        self.naturals = [self.make(ZERO)]
        self.places = {self.naturals[0]: 0}

    def make(self, *parts: object) -> Value:
        value = super().make(*parts)
        if not self.partly_unknown.isdisjoint(parts[1:]):
            self.partly_unknown.add(value)
        return value

    def natural(self, number: int) -> Value:
        while len(self.naturals) <= number:
            self.naturals.append(self.make(SUCC, self.naturals[-1]))
            self.places[self.naturals[-1]] = len(self.places)
        return self.naturals[number]

    def number(self, natural: Value) -> int:
        while natural not in self.places:
            self.natural(len(self.naturals))
        return self.places[natural]

    def call(self, call: Call) -> Iterable[Value]:
        called = self.program.definitions[call[0]]
        if called.purpose != core.ADDITION or not self.partly_unknown.isdisjoint(call[1]):
            return super().call(call)
        assert isinstance(called.body.type, Recursive)
        total, built = sum(map(self.number, call[1])), self.built[called.body.type.name]
        if total > MOST_VALUES:
            raise GiveUp
        if self.natural(total) not in built:
            built.update(self.naturals[: total + 1])
        return [self.naturals[total]]

    def run(self, term: Term, scope: Mapping[Local, Value]) -> list[Value]:
        if isinstance(term, core.Equal):
            rows = self.rows(term.operands, scope)
            is_known = self.partly_unknown.isdisjoint
            return [self.make(int(len(set(row)) == 1)) if is_known(row) else self.unknown for row in rows]
        found = super().run(term, scope)
        if isinstance(term, core.Fold) and isinstance(term.type, Recursive) and found:
            if _GUESSED in scope or not self.partly_unknown.isdisjoint(found):
                self.unrecorded.add(term.type.name)
                return [self.unknown]
            self.built[term.type.name].update(found)
            if len(self.built[term.type.name]) > MOST_VALUES:
                raise GiveUp
        return found

    def branches(self, term: core.Case, value: Value) -> Iterator[tuple[Term, Mapping[Local, Value]]]:
        if value != self.unknown:
            return super().branches(term, value)
        return ((body, dict.fromkeys([*fields, _GUESSED], value)) for fields, body in term.branches)

    def bind(self, binding: core.Binding, value: Value) -> dict[Local, Value]:
        return dict.fromkeys(targets(binding), value) if value == self.unknown else super().bind(binding, value)

    def closure(self, value: Value) -> tuple[Any, ...]:
        if value == self.unknown:
            raise GiveUp
        return super().closure(value)

    def primitive(self, term: core.Primitive, numbers: Sequence[int]) -> list[Value]:
        is_about_input = isinstance(term.operator, core.Length | core.Element) or term.operator == "index"
        return [self.unknown] if is_about_input or None in numbers else super().primitive(term, numbers)

    def extern(self, name: str, arguments: tuple[Value, ...]) -> list[Value]:
        return [self.unknown]

    def every(self, type: Type) -> list[Value]:
        return super().every(type) if isinstance(type, Data | core.Tensor) else [self.unknown]

    def literal(self, literal: core.Literal) -> Value:
        waiting = [(whole := super().literal(literal), literal.type)]
        for value, type in waiting:
            case, *fields = self.parts[value]
            if isinstance(type, Recursive):
                self.built[type.name].add(value)
            waiting += zip(fields, self.facts.fields(type, case))
        return whole
