"""Translate a μ-free program to a factor graph grammar with the same meaning.

Each definition is a nonterminal over its parameters and its result. A rule is one path through the choices that stand
in tail position: an `amb`'s alternative, a `case`'s branch, an additive tuple's component. Along the path a value is a
pattern: a function is the pair of its argument and result, so applying it is unification, as is taking data apart.
Only calls, table entries, `==`, reads of an input and operations on Ints leave edges, in evaluation order. A path that
clashes or fails has weight 0 and gives no rule. A condition on Ints is a choice too, among the ways it can come out.

A choice anywhere else is *outlined*: it gets a nonterminal over its free locals. So is one that follows a long shared
prefix, which keeps the grammar linear in the size of the program.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple, assert_never

from perplc.lower.arithmetic import Arithmetic, checked
from perplc.lower.conditions import Conditions, Test, Way, comparison
from perplc.lower.finite_types import FiniteTypes
from perplc.lower.path import Clash, Path
from perplc_ir import core, fgg
from perplc_ir.affine import Affine
from perplc_ir.core import Local, Program, Term, Type, fails
from perplc_ir.core_walk import FreeLocals, TypeFacts, all_terms
from perplc_ir.domains import Node, Open, Pattern
from perplc_ir.fgg import FGG, Weight
from perplc_ir.source import Span

START = "#start"
ONE = Fraction(1)

SHORT_PREFIX_EDGES = 4
SHORT_PREFIX_INDEXING = 24
SHORT_PREFIX_VARIABLES = 48
SHORT_SCRUTINEE_TERMS = 24
FEW_PATHS = 4
FEW_LOCALS = 4
MOST_COPIED_TERMS = 600
"""The code after a condition is translated once for each way through it, while all the copies stay within this size."""

INDEXING = (fgg.Linear, fgg.Length, fgg.Number, fgg.Index)

Choice = core.Amb | core.Case | core.AdditiveTuple


class Body(NamedTuple):
    """The code of a nonterminal, which has a domain for each parameter and then one for the term."""

    name: str
    parameters: tuple[Local, ...]
    term: Term


def to_fgg(mufree: Program) -> FGG:
    grammar = _Grammar(mufree)
    grammar.declare(Body(START, (), mufree.main), "", mufree.main.span)
    listed = grammar.types.listed()
    unfolds = {
        grammar.types.data(name).name: grammar.call(each.definition).nonterminal for name, each in listed.items()
    }
    while grammar.waiting:
        _Walk(grammar, grammar.waiting.popleft()).run()
    return FGG(grammar.types.interface(), grammar.nonterminals, tuple(grammar.rules), START, unfolds)


class _Grammar:
    """The grammar so far. A nonterminal is declared when it is first called, and its rules are made later."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.types, self.free = FiniteTypes(program), FreeLocals()
        self.facts, self.conditions = TypeFacts(program.datatypes), Conditions()
        self.nonterminals: dict[str, fgg.Nonterminal] = {}
        self.rules: list[fgg.Rule] = []
        self.waiting: deque[Body] = deque()
        self.labels: dict[str | Term, fgg.Call] = {}

    def declare(self, body: Body, source: str, span: Span) -> fgg.Call:
        domains = tuple(self.types.domain(each.type) for each in (*body.parameters, body.term))
        is_global = bool(source) and body.name in self.program.definitions
        parameters = tuple([fgg.Binder(local.name, local.span) for local in body.parameters])
        self.nonterminals[body.name] = fgg.Nonterminal(domains, source, is_global, span, parameters)
        self.waiting.append(body)
        return fgg.Call(body.name)

    def call(self, name: str) -> fgg.Call:
        if name not in self.labels:
            called = self.program.definitions[name]
            self.labels[name] = self.declare(Body(name, called.parameters, called.body), called.source, called.span)
        return self.labels[name]

    def outline(self, term: Term, within: str) -> fgg.Call:
        if term not in self.labels:
            name = f"{within.partition('#')[0]}#{len(self.nonterminals)}"
            body = Body(name, self.free.of(term), term)
            self.labels[term] = self.declare(body, self.nonterminals[within].definition, term.span)
        return self.labels[term]


class _Walk:
    """Follows every path through one body."""

    def __init__(self, grammar: _Grammar, body: Body) -> None:
        self.grammar, self.body, self.path = grammar, body, Path()
        self.domain = grammar.types.domain
        self.arithmetic, self.conditions = Arithmetic(self.path), grammar.conditions
        self.values: dict[Local, Pattern] = {}
        self.bind(body.parameters, [self.fresh(local.type) for local in body.parameters])
        self.arguments = (*self.values.values(), self.fresh(body.term.type))
        self.weight: Weight = ONE
        self.copies = 1
        """How many paths come to the current term through the same branches, by different ways."""

    def bind(self, locals: Iterable[Local], values: Iterable[Pattern]) -> None:
        for local, value in zip(locals, values):
            self.values[local] = value
            if self.grammar.facts.has_ints(local.type):
                self.path.binders.append((value, fgg.Binder(local.name if local.name != "_" else "", local.span)))

    def fresh(self, type: Type) -> int:
        return self.path.fresh(self.domain(type))

    def run(self) -> None:
        try:
            self.tail(self.body.term, self.arguments[-1])
        except Clash:
            return

    def tail(self, term: Term, result: Pattern) -> None:
        """Make a rule for each way in which the term, the last thing on the path, can give the result."""
        match term:
            case core.Factor():
                self.tail(self.prefix(term), result)
            case core.Let():
                self.block(term, 0, result)
            case core.Amb() | core.Case() | core.AdditiveTuple() if self.worth_sharing(term):
                self.finish(self.outlined(term), result, term.span)
            case core.Case() if self.conditions.branches_on_ints(term):
                self.conditional(term, result)
            case core.Amb() | core.Case() | core.AdditiveTuple():
                self.branch(term, result)
            case core.Equal() | core.Primitive() if comparison(term):
                for outcome in (False, True):
                    with self.attempt():
                        self.assume([Test(term, outcome)])
                        self.finish(Node(int(outcome)), result, term.span)
            case core.Lambda():
                inner = self.fresh(term.body.type)
                self.path.unify(result, Node(0, (self.parameter(term), inner)))
                self.tail(term.body, inner)
            case core.Construct(case, (core.AdditiveTuple() as additive,)):
                inner = self.fresh(additive.type)
                self.path.unify(result, Node(case, (inner,)))
                self.tail(additive, inner)
            case _:
                self.finish(self.value(term), result, term.span)

    def finish(self, value: Pattern, result: Pattern, span: Span) -> None:
        self.path.unify(result, value)
        self.grammar.rules.append(self.path.rule(self.body.name, self.arguments, self.weight, span))

    def branch(self, choice: Choice, result: Pattern) -> None:
        scrutinee = self.scrutinee(choice)
        known = None if scrutinee is None else self.path.head(scrutinee)
        for index in [known.case] if isinstance(known, Node) else _live(choice):
            with self.attempt():
                option = self.choose(choice, index, scrutinee)
                inner = result
                if isinstance(choice, core.AdditiveTuple):
                    inner = self.fresh(option.type)
                    self.path.unify(result, Node(index, (inner,)))
                self.tail(option, inner)

    @contextlib.contextmanager
    def attempt(self, copies: int = 1) -> Iterator[None]:
        """Follow the path further, and then come back."""
        checkpoint, earlier = self.path.checkpoint(), (self.weight, self.copies)
        self.copies *= copies
        with contextlib.suppress(Clash):
            yield
        self.path.restore(checkpoint)
        self.weight, self.copies = earlier

    def conditional(self, choice: core.Case, result: Pattern) -> None:
        for index in _live(choice):
            ways, body = self.conditions.ways(choice.scrutinee, bool(index)), choice.branches[index].body
            is_copied = self.can_copy([body], len(ways))
            for way in ways:
                with self.attempt(len(ways)):
                    self.assume(way)
                    if is_copied:
                        self.tail(body, result)
                    else:
                        self.finish(self.outlined(body), result, body.span)

    def block(self, let: core.Let, start: int, result: Pattern) -> None:
        """The bindings from `start` on, and the body. An `observe` that can hold in several ways splits the path."""
        for index in range(start, len(let.bindings)):
            target, value = let.bindings[index]
            ways, body = self.guard(value)
            later = (let.bindings[k].value for k in range(index + 1, len(let.bindings)))
            if len(ways) > 1 and self.can_copy(itertools.chain([body, let.body], later), len(ways)):
                for way in ways:
                    with self.attempt(len(ways)):
                        self.assume(way)
                        self.assign(target, self.value(body))
                        self.block(let, index + 1, result)
                return
            self.assign(target, self.value(value))
        self.tail(let.body, result)

    def guard(self, term: Term) -> tuple[Sequence[Way], Term]:
        """If the term is a condition on Ints with one live branch: the ways into that, and its body."""
        live = list(_live(term)) if isinstance(term, core.Case) and self.conditions.branches_on_ints(term) else []
        if isinstance(term, core.Case) and len(live) == 1:
            return self.conditions.ways(term.scrutinee, bool(live[0])), term.branches[live[0]].body
        return (), term

    def can_copy(self, terms: Iterable[Term], ways: int) -> bool:
        parts = (part for term in terms for part in all_terms([term]))
        return ways <= 1 or not _exceeds(parts, max(1, MOST_COPIED_TERMS // (self.copies * ways)))

    def assume(self, way: Iterable[Test]) -> None:
        for term, outcome in way:
            if compared := comparison(term):
                operator, left, right = compared
                self.arithmetic.compare(operator, self.form(left), self.form(right), outcome, term.span)
            else:
                self.path.unify(self.value(term), Node(int(outcome)))

    def worth_sharing(self, choice: Choice) -> bool:
        """Whether to outline a choice in tail position, so that the path so far is not copied into each of its rules.

        A few copies are better than a nonterminal over many locals.
        """
        variables = len(self.path.domains) - len(self.arguments)
        indexing = sum(isinstance(edge.label, INDEXING) for edge in self.path.edges)
        has_few_edges = len(self.path.edges) - indexing <= SHORT_PREFIX_EDGES and indexing <= SHORT_PREFIX_INDEXING
        if has_few_edges and variables <= SHORT_PREFIX_VARIABLES:
            return False
        if not _exceeds(_live(choice), 1):
            return False
        return _exceeds(_ends(choice), FEW_PATHS) or len(self.grammar.free.of(choice)) <= FEW_LOCALS

    def scrutinee(self, choice: Choice) -> Pattern | None:
        if not isinstance(choice, core.Case):
            return None
        is_long = _exceeds(all_terms([choice.scrutinee]), SHORT_SCRUTINEE_TERMS)
        shared = is_long and _exceeds(_live(choice), FEW_PATHS)
        return self.outlined(choice.scrutinee) if shared else self.value(choice.scrutinee)

    def choose(self, choice: Choice, index: int, scrutinee: Pattern | None) -> Term:
        """Go into one option, and give its body."""
        if isinstance(choice, core.Amb):
            return choice.alternatives[index]
        if isinstance(choice, core.AdditiveTuple):
            return choice.components[index]
        assert scrutinee is not None
        self.take_apart(scrutinee, index, choice.branches[index].fields)
        return choice.branches[index].body

    def take_apart(self, value: Pattern, case: int, locals: Sequence[Local]) -> None:
        known = self.path.head(value)
        if isinstance(known, int):
            known = Node(case, tuple([self.fresh(local.type) for local in locals]))
            self.path.unify(value, known)
        elif known.case != case:
            raise Clash
        self.bind(locals, known.fields)

    def prefix(self, term: core.Factor | core.Let) -> Term:
        """Run what comes before the body, and give the body."""
        if isinstance(term, core.Factor):
            self.scale(term.weight)
            return term.body
        for target, value in term.bindings:
            self.assign(target, self.value(value))
        return term.body

    def scale(self, weight: Weight) -> None:
        self.weight = weight if self.weight is ONE else _times(self.weight, weight)

    def assign(self, target: Local | tuple[Local, ...], value: Pattern) -> None:
        if isinstance(target, Local):
            self.bind([target], [value])
        else:
            self.take_apart(value, 0, target)

    def parameter(self, function: core.Lambda) -> Pattern:
        self.bind([function.parameter], [self.fresh(function.parameter.type)])
        return self.values[function.parameter]

    def value(self, term: Term) -> Pattern:
        """Extend the path by a term that is not the last thing on it."""
        match term:
            case core.Use():
                return self.values[term.local]
            case core.Construct():
                return Node(term.case, tuple([self.value(field) for field in term.fields]))
            case core.Call() | core.Lookup():
                arguments = [self.value(argument) for argument in term.arguments]
                label = (
                    self.grammar.call(term.definition) if isinstance(term, core.Call) else fgg.Factor(term.parameter)
                )
                return self.edge(label, arguments, term.type)
            case core.Tuple():
                return Node(0, tuple([self.value(field) for field in term.fields]))
            case core.Factor() | core.Let():
                return self.value(self.prefix(term))
            case core.Amb() | core.Case() | core.AdditiveTuple():
                return self.choice(term)
            case core.Lambda():
                return Node(0, (self.parameter(term), self.value(term.body)))
            case core.Apply():
                function, argument, result = self.value(term.function), self.value(term.argument), self.fresh(term.type)
                self.path.unify(function, Node(0, (argument, result)))
                return result
            case core.Project():
                result = self.fresh(term.type)
                self.path.unify(self.value(term.operand), Node(term.index, (result,)))
                return result
            case core.Equal() | core.Primitive() if comparison(term):
                return self.outlined(term)
            case core.Primitive():
                return self.primitive(term)
            case core.Equal():
                operands = [self.value(operand) for operand in term.operands]
                return self.edge(fgg.Equal(self.domain(term.operands[0].type)), operands, term.type)
            case core.InputRoot():
                return self.edge(fgg.Root(term.input), [], term.type)
            case core.InputNode():
                position = self.value(term.position)
                return self.edge(fgg.Unfold(term.input, term.kind, self.domain(term.type)), [position], term.type)
            case core.Fold() | core.Unfold() | core.Read() | core.Literal():
                raise AssertionError("the program is not μ-free")
            case _:
                assert_never(term)

    def primitive(self, term: core.Primitive) -> Pattern:
        match term.operator, term.arguments:
            case "index", [argument] if isinstance(argument.type, Open):
                value, number = self.value(argument), self.arithmetic.fresh(term.span)
                self.path.edges.append(fgg.Edge(fgg.Index(argument.type.name), (number, value)))
                return number
            case "index", [argument] if isinstance(term.type, Open):
                return self.edge(fgg.Index(term.type.name), [self.value(argument)], term.type)
            case core.Seek(input), [argument]:
                index, position = self.value(argument), self.fresh(term.type)
                self.path.edges.append(fgg.Edge(fgg.Number(input), (position, index)))
                return position
            case core.Weigh(formula), arguments:
                self.scale(self.arithmetic.weigh(formula, [self.form(argument) for argument in arguments], term.span))
                return Node(0)
        return self.arithmetic.variable(self.form(term), term.span)

    def form(self, term: Term) -> Affine:
        """Extend the path by a term of type Int."""
        if not isinstance(term, core.Primitive) or term.operator == "index":
            return self.arithmetic.form(self.value(term))
        match term.operator, [self.form(argument) for argument in term.arguments]:
            case core.Numeral(value), []:
                return Affine((), value)
            case core.Length(input), []:
                return self.arithmetic.length(input, term.span)
            case ("+" | "-") as operator, [left, right]:
                return checked(left + right if operator == "+" else left - right, term.span)
            case ("*" | "div" | "mod") as operator, [left, right]:
                return self.arithmetic.combine(operator, left, right, term.span)
            case "range", [low, high]:
                return self.arithmetic.range(low, high, term.span)
        raise AssertionError("the term is not an Int")

    def choice(self, choice: Choice) -> Pattern:
        match list(itertools.islice(_live(choice), 2)):
            case []:
                raise Clash
            case [_] if self.conditions.branches_on_ints(choice):
                ways, body = self.guard(choice)
                if len(ways) != 1:
                    return self.outlined(choice)
                self.assume(ways[0])
                return self.value(body)
            case [index]:
                value = self.value(self.choose(choice, index, self.scrutinee(choice)))
                return Node(index, (value,)) if isinstance(choice, core.AdditiveTuple) else value
            case _:
                return self.outlined(choice)

    def outlined(self, term: Term) -> Pattern:
        arguments = [self.values[local] for local in self.grammar.free.of(term)]
        return self.edge(self.grammar.outline(term, self.body.name), arguments, term.type)

    def edge(self, label: fgg.Label, arguments: Sequence[Pattern], type: Type) -> Pattern:
        result = self.fresh(type)
        self.path.edges.append(fgg.Edge(label, (*arguments, result)))
        return result


def _options(choice: Choice) -> Iterator[Term]:
    if isinstance(choice, core.Case):
        return (branch.body for branch in choice.branches)
    return iter(choice.alternatives if isinstance(choice, core.Amb) else choice.components)


def _live(choice: Choice) -> Iterator[int]:
    return (index for index, option in enumerate(_options(choice)) if not fails(option))


def _ends(choice: Choice) -> Iterator[Term]:
    """The term that ends each path through a choice in tail position, the shortest paths first."""
    waiting: deque[Iterator[Term]] = deque([_options(choice)])
    while waiting:
        for term in waiting.popleft():
            while isinstance(term, core.Factor | core.Let | core.Lambda):
                term = term.body
            if isinstance(term, Choice):
                waiting.append(_options(term))
            else:
                yield term


def _exceeds(items: Iterator[object], count: int) -> bool:
    return next(itertools.islice(items, count, None), None) is not None


def _times(left: Weight, right: Weight) -> Weight:
    """Neither is 0. A huge rational must not be converted to a float on its way to infinity."""
    return math.inf if isinstance(left, float) or isinstance(right, float) else left * right
