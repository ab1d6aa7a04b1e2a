"""Find the values that an affine program's result can take, by running it on sets of values, without weights.

Each call is tabled by its arguments. It is run when it is first met, and again whenever a call that it made gains a
value. So loops end, as long as the program meets only finitely many values; the search gives up when it has taken too
many steps to believe that.
The answer can have values of weight 0, as when a table that is not given yet may hold any entry, but it misses none.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, assert_never

from perplc_ir import core
from perplc_ir.core import Local, Program, Term, Type
from perplc_ir.core_walk import FreeLocals, TypeFacts, subterms, targets
from perplc_ir.domains import INT, Data, Node, Open, Pattern
from perplc_ir.integers import LARGEST, calculate
from perplc_ir.interface import NodeVariant
from perplc_runtime.support.limits import LISTING_STEPS

Value = int
"""The number of a (case, field...) or of a (lambda or additive tuple, captured value...). Equal data has one number."""
Call = tuple[str, tuple[Value, ...]]

DEEPEST = 32
"""A call below this many others that are still running waits its turn, which keeps the stack short."""


class GiveUp(Exception):
    """The values seem endless, or depend on something that is not known yet."""


class Externs(NamedTuple):
    """What a call is given: each input's variants and rows, and the results that a table allows for some arguments."""

    inputs: Mapping[str, tuple[Sequence[NodeVariant], Sequence[Sequence[int]]]]
    draws: Callable[[str, tuple[Node, ...]], Iterable[Node]]


def possible_results(program: Program, externs: Externs | None = None) -> list[tuple[int, ...]] | None:
    """The cases of each value, as in a `Literal`.

    None if they seem endless, or if they depend on an input or an open type and there are no `externs`.
    """
    search = Search(program, externs)
    try:
        return [search.cases(value) for value in search.results()]
    except GiveUp:
        return None


class Search:
    def __init__(self, program: Program, externs: Externs | None) -> None:
        self.externs = externs
        self.given: dict[Call, list[Value]] = {}
        self.program, self.facts, self.free = program, TypeFacts(program.datatypes), FreeLocals()
        self.steps_left = LISTING_STEPS.value
        self.parts: list[tuple[Any, ...]] = []
        self.numbers: dict[tuple[Any, ...], Value] = {}
        self.running: list[Call] = []
        self.found: dict[Call, dict[Value, None]] = {("", ()): {}}
        self.callers: dict[Call, dict[Call, None]] = {("", ()): {}}
        self.waiting: dict[Call, None] = {("", ()): None}

    def results(self) -> Iterable[Value]:
        while self.waiting:
            self.update(self.waiting.popitem()[0])
        return self.found["", ()]

    def update(self, call: Call) -> None:
        name, arguments = call
        called = self.program.definitions[name] if name else core.Definition("", (), self.program.main)
        self.running.append(call)
        values = dict.fromkeys(self.run(called.body, dict(zip(called.parameters, arguments))))
        self.running.pop()
        if len(values) > len(self.found[call]):
            self.found[call] = values
            self.waiting |= self.callers[call]

    def step(self) -> None:
        self.steps_left -= 1
        if self.steps_left < 0:
            raise GiveUp

    def make(self, *parts: object) -> Value:
        self.step()
        number = self.numbers.setdefault(parts, len(self.parts))
        self.parts += [parts] * (number == len(self.parts))
        return number

    def rows(self, terms: Sequence[Term], scope: Mapping[Local, Value]) -> Iterator[tuple[Value, ...]]:
        for row in itertools.product(*[dict.fromkeys(self.run(term, scope)) for term in terms]):
            self.step()
            yield row

    def run(self, term: Term, scope: Mapping[Local, Value]) -> list[Value]:
        self.step()
        match term:
            case core.Use():
                return [scope[term.local]]
            case core.Call():
                rows = self.rows(term.arguments, scope)
                return [value for row in rows for value in self.call((term.definition, row))]
            case core.Construct():
                return [self.make(term.case, *row) for row in self.rows(term.fields, scope)]
            case core.Tuple():
                return [self.make(0, *row) for row in self.rows(term.fields, scope)]
            case core.Amb() | core.Factor() | core.Fold():
                return [value for part in subterms(term) for value in self.run(part, scope)]
            case core.Equal():
                return [self.make(int(len(set(row)) == 1)) for row in self.rows(term.operands, scope)]
            case core.Lambda() | core.AdditiveTuple():
                return [self.make(term, *[scope[local] for local in self.free.of(term)])]
            case core.Case() | core.Unfold() | core.Let() | core.Apply() | core.Project():
                return [value for body, inner in self.continuations(term, scope) for value in self.run(body, inner)]
            case core.Literal():
                return [self.literal(term)]
            case core.Lookup() if self.externs is None:
                return self.every(term.type) if list(self.rows(term.arguments, scope)) else []
            case core.Lookup():
                return [value for row in self.rows(term.arguments, scope) for value in self.extern(term.parameter, row)]
            case core.Read():
                return self.extern(term.input, ())
            case core.Primitive():
                return [
                    value
                    for row in self.rows(term.arguments, scope)
                    for value in self.primitive(term, [self.parts[each][0] for each in row])
                ]
            case core.InputRoot() | core.InputNode():
                raise AssertionError("the program is not affine")
            case _:
                assert_never(term)

    def continuations(
        self, term: core.Case | core.Unfold | core.Let | core.Apply | core.Project, scope: Mapping[Local, Value]
    ) -> Iterator[tuple[Term, Mapping[Local, Value]]]:
        """Each body that gives the term's value, with the scope that it runs in."""
        match term:
            case core.Case():
                for (value,) in self.rows([term.scrutinee], scope):
                    yield from ((body, {**scope, **fields}) for body, fields in self.branches(term, value))
            case core.Unfold():
                yield from ((term.body, {**scope, term.local: value}) for (value,) in self.rows([term.value], scope))
            case core.Let():
                scopes = [scope]
                for binding in term.bindings:
                    rows = [(outer, value) for outer in scopes for (value,) in self.rows([binding.value], outer)]
                    scopes = [{**outer, **self.bind(binding, value)} for outer, value in rows]
                yield from ((term.body, inner) for inner in scopes)
            case core.Apply():
                for closure, argument in self.rows([term.function, term.argument], scope):
                    function, *captured = self.closure(closure)
                    yield function.body, {**dict(zip(self.free.of(function), captured)), function.parameter: argument}
            case core.Project():
                for (closure,) in self.rows([term.operand], scope):
                    additive, *captured = self.closure(closure)
                    yield additive.components[term.index], dict(zip(self.free.of(additive), captured))
            case _:
                assert_never(term)

    def branches(self, term: core.Case, value: Value) -> Iterator[tuple[Term, Mapping[Local, Value]]]:
        case, *fields = self.parts[value]
        yield term.branches[case].body, dict(zip(term.branches[case].fields, fields))

    def closure(self, value: Value) -> tuple[Any, ...]:
        return self.parts[value]

    def primitive(self, term: core.Primitive, numbers: Sequence[int]) -> list[Value]:
        match term.operator:
            case "range":
                return [self.make(number) for number in range(*numbers)]
            case "index":
                finite = term.arguments[0].type if term.type == INT else term.type
                assert isinstance(finite, Open)
                return [self.make(*numbers)] if 0 <= numbers[0] < self.extent(finite) else []
            case "div" | "mod" if numbers[1] == 0:
                return []
            case str():
                number = calculate(term.operator, *numbers)
                if abs(number) > LARGEST:
                    raise GiveUp
                return [self.make(number)]
            case core.Numeral(value):
                return [self.make(value)]
            case core.Length(input):
                return [self.make(self.length(input))]
            case core.Element(input) if 0 <= numbers[0] < self.length(input):
                variants, rows = self.given_input(input)
                variant, *leaves = rows[numbers[0]]
                link = variants[variant].pattern
                assert isinstance(link, Node)
                return [self.fill(link.fields[0], [self.make(leaf) for leaf in leaves])]
            case core.Element():
                return []
            case core.Weigh():
                return [self.make(0)]
            case core.Seek():
                raise AssertionError("the program is not affine")
            case _:
                assert_never(term.operator)

    def given_input(self, name: str) -> tuple[Sequence[NodeVariant], Sequence[Sequence[int]]]:
        if self.externs is None:
            raise GiveUp
        return self.externs.inputs[name]

    def length(self, input: str) -> int:
        variants, rows = self.given_input(input)
        return rows[0][1] if variants[0].kind == INT else len(rows) - 1

    def extent(self, finite: Open) -> int:
        of, offset = self.program.extents[finite.name]
        return offset + (self.length(of) if of else 0)

    def bind(self, binding: core.Binding, value: Value) -> dict[Local, Value]:
        return dict(zip(targets(binding), [value] if isinstance(binding.target, Local) else self.parts[value][1:]))

    def call(self, call: Call) -> Iterable[Value]:
        if call not in self.found:
            self.found[call], self.callers[call] = {}, {}
            if len(self.running) < DEEPEST:
                self.update(call)
            else:
                self.waiting[call] = None
        self.callers[call][self.running[-1]] = None
        return self.found[call]

    def extern(self, name: str, arguments: tuple[Value, ...]) -> list[Value]:
        if self.externs is None:
            raise GiveUp
        if (name, arguments) not in self.given:
            if name in self.externs.inputs:
                values = [self.input(*self.externs.inputs[name])]
            else:
                values = [self.fill(node, ()) for node in self.externs.draws(name, tuple(map(self.node, arguments)))]
            self.given[name, arguments] = values
        return self.given[name, arguments]

    def input(self, variants: Sequence[NodeVariant], rows: Sequence[Sequence[int]]) -> Value:
        values = [0] * len(rows)
        for position in reversed(range(len(rows))):
            variant, leaves = variants[rows[position][0]], rows[position][1:]
            parts = [values[leaf] if k in variant.children else self.make(leaf) for k, leaf in enumerate(leaves)]
            values[position] = self.fill(variant.pattern, parts)
        return values[0]

    def fill(self, pattern: Pattern, leaves: Sequence[Value]) -> Value:
        if isinstance(pattern, int):
            return leaves[pattern]
        return self.make(pattern.case, *[self.fill(field, leaves) for field in pattern.fields])

    def node(self, value: Value) -> Node:
        case, *fields = self.parts[value]
        return Node(case, tuple(map(self.node, fields)))

    def literal(self, literal: core.Literal) -> Value:
        made: list[Value] = []
        for case, type in reversed(list(zip(literal.cases, self.facts.literal_types(literal)))):
            made.append(self.make(case, *[made.pop() for _ in self.facts.fields(type, case)]))
        return made[0]

    def every(self, type: Type) -> list[Value]:
        if isinstance(type, Open) and type.name in self.program.extents:
            return [self.make(number) for number in range(self.extent(type))]
        if not isinstance(type, Data | core.Tensor):
            raise GiveUp
        cases = range(len(self.program.datatypes[type.name].constructors) if isinstance(type, Data) else 1)
        columns = [[self.every(field) for field in self.facts.fields(type, case)] for case in cases]
        return [self.make(case, *row) for case in cases for row in itertools.product(*columns[case])]

    def cases(self, value: Value) -> tuple[int, ...]:
        cases, waiting = [], [value]
        while waiting:
            self.step()
            case, *fields = self.parts[waiting.pop()]
            cases.append(case)
            waiting += fields[::-1]
        return tuple(cases)
