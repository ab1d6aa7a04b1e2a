"""Restate a program so that some recursive types are finite, given every value that a search saw them take.

A fold becomes a call of `pack`, which looks the constructor and its fields up, and an unfold a call of `unpack`.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace

from perplc.lower.builders import failure, fresh_locals, put_together, take_apart, uses
from perplc.lower.possible_values import Value
from perplc.lower.recording import MOST_VALUES, SUCC, ZERO, Recording
from perplc_ir import core
from perplc_ir.core import Local, Program, Recursive, Tensor, Term, Type
from perplc_ir.core_walk import Retyping, TypeFacts, all_terms, subterms, type_parts
from perplc_ir.domains import BOOL, INT, Data
from perplc_ir.source import Span

FEW_SUMS = 64
PREFIX = "values["


def is_enumeration(instance: str) -> bool:
    """Whether a datatype was added here. To the user its values are still recursive."""
    return instance.startswith(PREFIX)


def reached_types(type: Type, program: Program) -> set[Type]:
    found = [type]
    for each in found:
        parts = type_parts(Data(each.name) if isinstance(each, Recursive) else each, program.datatypes)
        found += [part for part in dict.fromkeys(parts) if part not in found]
    return set(found)


def _word(word: core.Word, left: Term, right: Term, span: Span) -> Term:
    return core.Primitive(word, (left, right), BOOL if word in ("<=", ">=") else INT, span)


def _only_if(test: Term, term: Term) -> Term:
    outcomes = failure(term.type, test.span), term
    return core.Case(test, tuple(core.Branch((), each) for each in outcomes), term.type, test.span)


def _let(value: Term, body: Callable[[Term], Term]) -> Term:
    local = Local("", value.type, value.span)
    rest = body(core.Use(local, value.span))
    return core.Let((core.Binding(local, value),), rest, rest.type, value.span)


class Packer:
    """A kind that is `counted` has one constructor, around an Int. Any other has one for each of its values."""

    def __init__(
        self, program: Program, kinds: Mapping[str, str], search: Recording, values: Mapping[str, set[Value]]
    ) -> None:
        self.program, self.search, self.kinds, self.facts = program, search, kinds, TypeFacts(program.datatypes)
        self.built = {name: frozenset(search.built[name]) for name in kinds}
        self.counted = {kinds[name] for name in kinds.keys() & large_sums(program, search)}
        self.values = {kind: sorted(found) for kind, found in values.items()}
        self.numbers = {kind: {value: k for k, value in enumerate(found)} for kind, found in self.values.items()}
        self.retyping = Retyping(self._change)
        self.datatypes = {name: self._datatype(name) for name in program.datatypes}
        self.helpers: dict[str, core.Definition] = {}

    def _change(self, old: Type, new: Type) -> Type:
        return self._listed(old.name) if isinstance(old, Recursive) and old.name in self.kinds else new

    def _datatype(self, name: str) -> core.Datatype:
        """One that comes to hold an enumeration is no longer the type that the user wrote."""
        new = self.retyping.datatype(self.program.datatypes[name])
        parts = reached_types(Data(name), self.program)
        held = sorted(
            {self.kinds[part.name] for part in parts if isinstance(part, Recursive) and part.name in self.kinds}
        )
        return replace(new, untagged=f"{new.untagged} of {', '.join(held)}") if held else new

    def _listed(self, name: str) -> Data:
        return Data(f"{PREFIX}{self.kinds[name]}]")

    def run(self) -> Program:
        program = self.program
        for kind, values in self.values.items():
            old, key = program.datatypes[kind], self._listed(kind).name
            names = (f"{old.constructors[self.search.parts[value][0]].name}#{k}" for k, value in enumerate(values))
            cases = [core.Constructor("Number", (INT,))] if kind in self.counted else map(core.Constructor, names)
            self.datatypes[key] = core.Datatype(key, tuple(cases), old.span)
        main, definitions = self._shown(self.term(program.main), program.main.type), dict[str, core.Definition]()
        waiting = [main]
        for body in waiting:
            for name in (term.definition for term in all_terms([body]) if isinstance(term, core.Call)):
                if name not in definitions:
                    definitions[name] = self.helpers.get(name) or self._definition(name)
                    waiting.append(definitions[name].body)
        return replace(program, datatypes=self.datatypes, definitions=definitions, main=main)

    def _shown(self, value: Term, old: Type) -> Term:
        """The result, with an Int for each sum in it. The two print alike, and are the same in Python."""
        if isinstance(old, Recursive) and old.name in self.kinds:
            return self._as_int(old.name, value)
        if not (isinstance(old, Tensor) and isinstance(value.type, Tensor)) or old == value.type:
            return value
        fields = fresh_locals(value.type.fields, value.span)
        parts = tuple(map(self._shown, uses(fields, value.span), old.fields))
        whole = core.Tuple(parts, Tensor(tuple(part.type for part in parts)), value.span)
        return core.Let((core.Binding(fields, value),), whole, whole.type, value.span)

    def _definition(self, name: str) -> core.Definition:
        old = self.program.definitions[name]
        return self.retyping.definition(old, self.term(old.body))

    def _is_counted_sum(self, term: Term) -> bool:
        if not isinstance(term, core.Call) or self.program.definitions[term.definition].purpose != core.ADDITION:
            return False
        is_packed = all(_name(each.type) in self.kinds for each in term.arguments)
        return is_packed and self.kinds.get(_name(term.type)) in self.counted

    def _total(self, term: Term) -> Term:
        """A whole tree of sums becomes one expression, in which the planner chooses the partial sums."""
        if not self._is_counted_sum(term):
            return self._as_int(_name(term.type), self.term(term))
        return functools.reduce(lambda a, b: _word("+", a, b, term.span), map(self._total, subterms(term)))

    def term(self, term: Term) -> Term:
        if self._is_counted_sum(term):
            return _let(self._total(term), lambda number: self._from_int(_name(term.type), number))
        parts = [self.term(part) for part in subterms(term)]
        match term:
            case core.Fold(type=Recursive(name)) if name in self.kinds:
                return self._call("pack", name, parts[0], self._listed(name), self._pack)
            case core.Unfold(local=Local(type=Data(name))) if name in self.kinds:
                opened = self._call("unpack", name, parts[0], Data(name), self._unpack)
                binding = core.Binding(self.retyping.local(term.local), opened)
                return core.Let((binding,), parts[1], self.retyping.type(term.type), term.span)
            case core.Literal() if any(
                isinstance(t, Recursive) and t.name in self.kinds for t in reached_types(term.type, self.program)
            ):
                self.search.steps_left = 2 * len(term.cases) + MOST_VALUES
                return self._constant(self.search.literal(term), term.type, term.span)
        return self.retyping.term(term, parts)

    def _call(self, job: str, name: str, argument: Term, result: Type, body: Callable[[str, Term], Term]) -> Term:
        """A call of the helper that does this job for an instance."""
        key, datatype = f"{job}[{name}]", self.program.datatypes[name]
        if key not in self.helpers:
            local = Local("", argument.type, datatype.span)
            purpose = f"the values of `{datatype.untagged}`"
            self.helpers[key] = core.Definition("", (local,), failure(result, local.span), local.span, purpose=purpose)
            self.helpers[key] = replace(self.helpers[key], body=body(name, core.Use(local, local.span)))
        return core.Call(key, (argument,), result, argument.span)

    def _constant(self, value: Value, old: Type, span: Span) -> Term:
        new = self.retyping.type(old)
        if isinstance(old, Recursive) and old.name in self.kinds:
            # A literal that no run reaches has no number.
            if (number := self.numbers[self.kinds[old.name]].get(value)) is None:
                return failure(new, span)
            if self.kinds[old.name] in self.counted:
                return put_together(new, 0, [put_together(INT, self.search.number(value), (), span)], span)
            return put_together(new, number, (), span)
        case, *fields = self.search.parts[value]
        parts = [self._constant(field, type, span) for field, type in zip(fields, self.facts.fields(old, case))]
        return put_together(new, case, parts, span)

    def _pack(self, name: str, form: Term) -> Term:
        kind, listed, span = self.kinds[name], self._listed(name), form.span
        if kind in self.counted:
            zero, one = (put_together(INT, k, (), span) for k in (0, 1))

            def count(case: int, fields: tuple[Local, ...]) -> Term:
                return _word("+", self._as_int(name, core.Use(fields[0], span)), one, span) if fields else zero

            return _let(take_apart(form, count, INT, self.datatypes), lambda number: self._from_int(name, number))
        tests = {
            self.numbers[kind][value]: core.Equal((form, self._constant(value, Data(name), span)), BOOL, span)
            for value in sorted(self.built[name])
        }
        return core.Amb(
            tuple(_only_if(test, put_together(listed, k, (), span)) for k, test in tests.items()), listed, span
        )

    def _unpack(self, name: str, packed: Term) -> Term:
        kind, unfolded, span = self.kinds[name], Data(name), packed.span
        if kind in self.counted:
            zero, one = (put_together(INT, k, (), span) for k in (0, 1))

            def opened(number: Term) -> Term:
                less = put_together(self._listed(name), 0, [_word("-", number, one, span)], span)
                forms = put_together(unfolded, ZERO, (), span), put_together(unfolded, SUCC, [less], span)
                tests = core.Equal((number, zero), BOOL, span), _word(">=", number, one, span)
                return core.Amb(tuple(map(_only_if, tests, forms)), unfolded, span)

            return _let(self._as_int(name, packed), opened)

        def form(k: int, _: object) -> Term:
            value = self.values[kind][k]
            return self._constant(value, unfolded, span) if value in self.built[name] else failure(unfolded, span)

        return take_apart(packed, form, unfolded, self.datatypes)

    def _as_int(self, name: str, packed: Term) -> Term:
        kind = self.kinds[name]

        def number(k: int, fields: tuple[Local, ...]) -> Term:
            if fields:
                return core.Use(fields[0], packed.span)
            return put_together(INT, self.search.number(self.values[kind][k]), (), packed.span)

        if kind in self.counted:
            return take_apart(packed, number, INT, self.datatypes)
        return self._call("number", name, packed, INT, lambda _, own: take_apart(own, number, INT, self.datatypes))

    def _from_int(self, name: str, number: Term) -> Term:
        """The search found no larger value, and saying so gives the Int its range."""
        most = put_together(INT, len(self.values[self.kinds[name]]) - 1, (), number.span)
        return _only_if(
            _word("<=", number, most, number.span), put_together(self._listed(name), 0, [number], most.span)
        )


def large_sums(program: Program, search: Recording) -> set[str]:
    """The instances of `Nat` that `+` gives and that take many values, and the literals and sums that go into those."""
    sums = [each for each in program.definitions.values() if each.purpose == core.ADDITION]
    others = [program.main, *(each.body for each in program.definitions.values() if each.purpose != core.ADDITION)]
    folded = {_name(term.type) for term in all_terms(others) if isinstance(term, core.Fold)}
    operands: dict[str, list[str]] = defaultdict(list)
    for each in sums:
        operands[_name(each.body.type)] += [_name(local.type) for local in each.parameters]
    found = [name for name in operands if len(search.built[name]) > FEW_SUMS]
    for name in found:
        found += {*operands.get(name, ())}.difference(found, folded)
    return set(found)


def _name(type: Type) -> str:
    assert isinstance(type, Recursive)
    return type.name
