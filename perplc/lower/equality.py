"""Replace `==` on data that is recursive or holds Ints by generated functions, and other chains of `==` by pairs.

There is one function for each list of operand types, so each operand keeps its own tags. `equal` gives a Bool, and
drops what is left after a mismatch. Where a mismatch would only lead to `fail`, `match` is used instead: it fails at
once, so it needs no discards.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum

from perplc.lower.builders import failure, fresh_locals, take_apart, unit, unused_name, uses
from perplc.lower.sites import Sites, find_sites
from perplc_ir import core
from perplc_ir.core import Local, Program, Term, Type, fails
from perplc_ir.core_show import show_type
from perplc_ir.core_walk import TypeFacts, map_subterms
from perplc_ir.domains import BOOL, INT, Position
from perplc_ir.source import Span


class _Test(Enum):
    """A kind of comparison. Its value is the type of its answer."""

    EQUAL = BOOL
    MATCH = core.UNIT

    def same(self, span: Span) -> Term:
        return core.Construct(1, (), BOOL, span) if self is _Test.EQUAL else unit(span)

    def different(self, span: Span) -> Term:
        return core.Construct(0, (), BOOL, span) if self is _Test.EQUAL else failure(core.UNIT, span)

    def then(self, first: Term, rest: Term) -> Term:
        """Go on to `rest` if the first comparison, of either kind, finds no difference."""
        if first.type == core.UNIT:
            return core.Let((core.Binding((), first),), rest, rest.type, first.span)
        branches = core.Branch((), self.different(first.span)), core.Branch((), rest)
        return core.Case(first, branches, rest.type, first.span)


def expand_equality(program: Program) -> Program:
    comparer = _Comparer(program)
    definitions = {name: replace(each, body=comparer.expand(each.body)) for name, each in program.definitions.items()}
    main = comparer.expand(program.main)
    return replace(program, definitions=definitions | comparer.definitions, main=main)


class _Comparer:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.facts = TypeFacts(program.datatypes)
        self.definitions: dict[str, core.Definition] = {}
        self.names: dict[tuple[_Test, tuple[Type, ...]], str] = {}

    @functools.cached_property
    def sites(self) -> Sites:
        return find_sites(self.program)

    def needs_function(self, type: Type) -> bool:
        return bool(self.facts.recursives(type)) or (type != INT and self.facts.has_ints(type))

    def expand(self, term: Term) -> Term:
        match term:
            case core.Case(core.Equal(operands, _, span), ((_, unequal), (_, equal))) if fails(
                unequal
            ) and self.needs_function(operands[0].type):
                matched = self.call(_Test.MATCH, [self.expand(operand) for operand in operands], span)
                return _Test.MATCH.then(matched, self.expand(equal))
            case core.Equal(operands, _, span) if self.needs_function(operands[0].type):
                return self.call(_Test.EQUAL, [self.expand(operand) for operand in operands], span)
            case core.Equal(operands, _, span) if len(operands) > 2:
                locals = fresh_locals([operand.type for operand in operands], span)
                bindings = [core.Binding(local, self.expand(operand)) for local, operand in zip(locals, operands)]
                return core.Let(tuple(bindings), self.all_equal(_Test.EQUAL, [locals], span), BOOL, span)
            case _:
                return map_subterms(term, self.expand)

    def all_equal(self, test: _Test, groups: Sequence[Sequence[Local]], span: Span) -> Term:
        """Whether the locals within each group are equal."""
        simple = [group for group in groups if not self.needs_function(group[0].type)]
        steps: list[Term] = [
            core.Equal(uses(pair, span), BOOL, span) for group in simple for pair in itertools.pairwise(group)
        ]
        steps += [self.call(test, uses(group, span), span) for group in groups if group not in simple]
        rest = steps.pop() if steps and steps[-1].type == test.value else test.same(span)
        for step in reversed(steps):
            rest = test.then(step, rest)
        return rest

    def call(self, test: _Test, operands: Sequence[Term], span: Span) -> Term:
        types = tuple(operand.type for operand in operands)
        if (test, types) not in self.names:
            name = unused_name(f"{test.name.lower()}[{', '.join(map(show_type, types))}]", self.names.values())
            self.names[test, types] = name
            parameters = fresh_locals(types, span)
            body = self.compare(test, parameters, span)
            self.definitions[name] = core.Definition("", parameters, body, span, purpose="the `==`")
        return core.Call(self.names[test, types], tuple(operands), test.value, span)

    def compare(self, test: _Test, operands: Sequence[Local], span: Span) -> Term:
        """Take the operands apart, each inside the one before, and compare their fields."""

        nesting = sorted(operands, key=self.need_to_be_outermost, reverse=True)

        def go_on(wanted: int | None, opened: dict[Local, tuple[Local, ...]]) -> Term:
            if len(opened) == len(operands):
                return self.all_equal(test, list(zip(*[opened[operand] for operand in operands])), span)
            operand = nesting[len(opened)]

            def branch(case: int, fields: tuple[Local, ...]) -> Term:
                return go_on(case, {**opened, operand: fields}) if wanted in (None, case) else test.different(span)

            return take_apart(core.Use(operand, span), branch, test.value, self.program.datatypes)

        return go_on(None, {})

    def need_to_be_outermost(self, operand: Local) -> tuple[bool, bool, bool]:
        """How likely the operand is to be refunctionalized.

        The outermost unfold becomes one method, which takes just the other operands. An inner one becomes a method for
        each constructor, which takes that constructor's fields too.
        """
        name = operand.type.name if isinstance(operand.type, core.Recursive) else ""
        captured = [local.type for site in self.sites.folds.get(name, ()) for local in site.captured]
        held = {inner for type in captured for inner in self.facts.recursives(type)}
        return name in held, bool(held), not any(isinstance(type, Position) for type in captured)
