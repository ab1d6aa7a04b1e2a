"""Write a decision tree as core `case`s, each on one constructor level, as a person would have nested them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence

from perplc.types import building, tree
from perplc.types.instances import Ground
from perplc.types.model import INT, TUPLE
from perplc.types.tree import Decision, Leaf, Place, Test
from perplc_ir import core
from perplc_ir.domains import BOOL
from perplc_ir.source import Span

MOST_DEFAULTS = 8
"""A default for more of an enumeration's constructors than this is reached by `==`, and so is written only once."""

Body = Callable[[int, Mapping[tree.Local, core.Local]], core.Term]
"""Writes the body of a branch, given what its variables are."""


class Branching:
    def __init__(self, body: Body, result: core.Type, span: Span) -> None:
        self.body, self.result, self.span = body, result, span
        self.values: dict[Place, tuple[core.Term, Ground]] = {}
        self.opened: dict[Place, tuple[int, Sequence[Place]]] = {}
        """The places that have been taken apart on the current path."""

    def match(self, root: Place, decision: Decision, value: core.Term, type: Ground) -> core.Term:
        bindings: list[core.Binding] = []
        decision = self._take(root, decision, value, type, bindings)
        return building.let(bindings, self._decision(decision), self.span)

    def _take(
        self, place: Place, decision: Decision, value: core.Term, type: Ground, bindings: list[core.Binding]
    ) -> Decision:
        """Evaluate the scrutinee. A tuple that is written only to be matched is never built."""
        is_next = isinstance(decision, Test) and decision.place is place
        if isinstance(decision, Test) and is_next and isinstance(value, core.Tuple):
            fields, decision = decision.outcomes[0]
            self.opened[place] = (0, fields)
            self.values[place] = (value, type)
            for field, part, part_type in zip(fields, value.fields, type.arguments):
                self.values[field] = (building.named(part, field.name, bindings), part_type)
            return decision
        is_read_once = isinstance(decision, Test) and is_next and not place.variable and not _compares(decision, type)
        self.values[place] = (value if is_read_once else building.named(value, place.name, bindings), type)
        return decision

    def _decision(self, decision: Decision) -> core.Term:
        span = self.span
        if isinstance(decision, Leaf):
            bindings: list[core.Binding] = []
            locals = {
                local: building.named(self._whole(place, local.span), local.name, bindings).local
                for local, place in decision.bindings
            }
            return building.let(bindings, self.body(decision.branch, locals), span)

        value, type = self.values[decision.place]
        if type.head == TUPLE:
            fields, body = self._branch(decision, 0)
            return building.let([core.Binding(fields, value)], body, span)
        if type.head is INT and len(decision.outcomes) > MOST_DEFAULTS:
            return self._many_numbers(decision, value, type)
        if _compares(decision, type):
            assert decision.default
            term = self._decision(decision.default)
            for case, outcome in reversed(decision.outcomes.items()):
                test = core.Equal((value, building.construct(case, (), type, span)), BOOL, span)
                term = building.conditional(test, self._decision(outcome.decision), term, span)
            return term
        branches = [self._branch(decision, case) for case in range(len(type.cases))]
        return building.select(value, type, branches, self.result, span)

    def _many_numbers(self, test: Test, value: core.Term, type: Ground) -> core.Term:
        """One alternative for each number and one for the default, which tests each run of consecutive numbers once."""
        assert test.default
        span, false = self.span, core.Construct(0, (), BOOL, self.span)
        nothing = core.Amb((), self.result, span)

        def compared(operator: core.Word, number: int) -> core.Term:
            return core.Primitive(operator, (value, building.construct(number, (), type, span)), BOOL, span)

        default = self._decision(test.default)
        for _, group in itertools.groupby(enumerate(sorted(test.outcomes)), lambda each: each[1] - each[0]):
            run = [number for _, number in group]
            is_inside = building.conditional(compared(">=", run[0]), compared("<=", run[-1]), false, span)
            default = building.conditional(is_inside, nothing, default, span)
        alternatives = [
            building.conditional(
                core.Equal((value, building.construct(number, (), type, span)), BOOL, span),
                self._decision(outcome.decision),
                nothing,
                span,
            )
            for number, outcome in test.outcomes.items()
        ]
        return core.Amb((*alternatives, default), self.result, span)

    def _branch(self, test: Test, case: int) -> core.Branch:
        types = self.values[test.place][1].cases[case]
        if case in test.outcomes:
            fields, decision = test.outcomes[case]
        else:
            assert test.default
            fields, decision = [Place(test.place.variable) for _ in types], test.default
        locals = []
        for field, type in zip(fields, types):
            locals.append(core.Local(field.name, type.core, self.span))
            self.values[field] = (core.Use(locals[-1], self.span), type)
        self.opened[test.place] = (case, fields)
        body = self._decision(decision)
        del self.opened[test.place]
        return core.Branch(tuple(locals), body)

    def _whole(self, place: Place, span: Span) -> core.Term:
        """The value at a place. Taking it apart has used it up unless it is copyable, so then it is built again."""
        value, type = self.values[place]
        if place not in self.opened or (type.is_copyable and isinstance(value, core.Use)):
            return value
        case, fields = self.opened[place]
        return building.construct(case, [self._whole(field, span) for field in fields], type, span)


def _compares(test: Test, type: Ground) -> bool:
    """Whether to test with a chain of `==`. The last of its k branches is under k tests, so k must be small."""
    if type.head is INT:
        return True
    tested, others = len(test.outcomes), len(type.cases) - len(test.outcomes)
    return others > MOST_DEFAULTS and (tested <= MOST_DEFAULTS or tested**2 <= others) and not any(type.cases)
