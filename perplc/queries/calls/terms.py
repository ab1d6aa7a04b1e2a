"""What each term of a traced plan says about the FGG derivation that a row of a trace is part of.

A term applies some rules, each at a path below its head. Unifying them gives a pattern for every *place*: an argument
of the edge at some path. A variable of those patterns has a *source* if the row itself tells its value. Otherwise it
is at a place that the row shares with its parent or a child, and `variables` finds it there.

Besides its arguments, an edge of a nonterminal has the place `EDGE`, whose value identifies that edge in the trace.
The rule below it sees the same value, and so knows its parent.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from perplc.lower.path import Path as Unifier
from perplc.queries.calls.values import Route, follow, parts
from perplc.queries.walk.traces import Layout, Noted, children_of
from perplc.rewrites.contexts import CONTEXT
from perplc_ir import fgg
from perplc_ir.domains import UNIT, Integer, Node, Pattern, Position, Product, substitute, variants
from perplc_ir.fgg import FGG
from perplc_ir.graphs import productive
from perplc_ir.interface import ELEMENT_ARC, Topology
from perplc_ir.plan import Entries, Given, Path, Plan

EDGE = -1
PATH = Topology("path")

Place = tuple[Path, int]


class Identity(NamedTuple):
    """The identity of the row's edge of this number. It is never 0."""

    number: int


class Unfolded(NamedTuple):
    """The input's node whose position is the pattern `at`."""

    label: fgg.Unfold
    at: Pattern


class Taken(NamedTuple):
    """The position that the row's arc of this number leads to. Its value is as `Inputs.span` takes it."""

    number: int


class ArcUse(NamedTuple):
    """The patterns are for the position that it starts at, and for the arc. Reading the root counts as an arc -1."""

    input: str
    has_element: bool
    start: Pattern
    arc: Pattern


Source = Noted | Identity | Unfolded | Taken


class Mention(NamedTuple):
    """An edge of `nonterminal` in a rule of `within`. `context` is what the rule passes as one, if it does."""

    path: Path
    nonterminal: str
    within: str
    context: Pattern | None


class Fragment:
    """What a row of one term says. Where a table was folded from rules, each of its `rule`s has its own fragment."""

    def __init__(self, terms: Terms, number: int, rule: int | None) -> None:
        self.grammar, term = terms.grammar, terms.plan.equations[number]
        self.head, self.children = term.head.tensor, children_of(terms.plan, term)
        self.mentions: list[Mention] = []
        self.arcs: list[ArcUse] = []
        self._lattices = terms.lattices
        self.unpaired: set[Place] = set()
        self._unifier, self._patterns = Unifier(), dict[Place, Pattern]()
        self._found: list[tuple[int, Source]] = []
        uses = list(term.uses)
        for operand, columns in terms.layout.tables(number):
            table = terms.plan.tensors[operand.tensor].source
            if isinstance(table, Given) and operand.path is not None:
                self._add_entry(operand.path, terms.entry_patterns[table.parameter][table.variant], columns)
            elif rule is not None and operand.path is not None:
                uses.append((operand.path, rule))
        for (path, argument, _), noted in zip(term.notes, terms.layout.notes(number)):
            self._meet((path, argument), self._sourced(noted))
        for path, used in sorted(uses):
            self._add_rule(path, self.grammar.rules[used])

        self.patterns = {place: self.resolved(pattern) for place, pattern in self._patterns.items()}
        self.sources: dict[int, list[tuple[Route, Source]]] = defaultdict(list)
        for variable, source in sorted(self._found, key=lambda pair: isinstance(pair[1], Unfolded)):
            for route, part in parts(self.resolved(variable)):
                if isinstance(part, int):
                    self.sources[part].append((route, source))
        self.occurrences: dict[int, list[tuple[Place, Route]]] = defaultdict(list)
        for place in sorted(self.unpaired):
            for route, part in parts(self.patterns[place]):
                if isinstance(part, int):
                    self.occurrences[part].append((place, route))

    def resolved(self, pattern: Pattern) -> Pattern:
        pattern = self._unifier.head(pattern)
        return pattern if isinstance(pattern, int) else Node(pattern.case, tuple(map(self.resolved, pattern.fields)))

    def at(self, place: Place, route: Route) -> tuple[Pattern | Place, Route]:
        """As `follow` gives it. A place that this row only passes between its neighbours stands for itself."""
        return follow(self.patterns[place], route) if place in self.patterns else (place, route)

    def _fresh(self) -> int:
        return self._unifier.fresh(UNIT)

    def _sourced(self, source: Source) -> int:
        self._found.append((variable := self._fresh(), source))
        return variable

    def _meet(self, place: Place, pattern: Pattern) -> None:
        """A derivation mentions each place twice: in the rule that has the edge, and in what the edge stands for."""
        self._unifier.unify(self._patterns.setdefault(place, pattern), pattern)
        self.unpaired ^= {place}

    def _add_entry(self, path: Path, pattern: Pattern, columns: Sequence[Noted]) -> None:
        entry = substitute(pattern, [self._sourced(column) for column in columns])
        assert isinstance(entry, Node)
        for argument, field in enumerate(entry.fields):
            self._meet((path, argument), field)

    def _add_rule(self, path: Path, rule: fgg.Rule) -> None:
        variables = [self._fresh() for _ in rule.variables]
        for argument, pattern in enumerate(rule.arguments):
            self._meet((path, argument), substitute(pattern, variables))
        self._meet((path, EDGE), self._fresh())
        for number, (label, patterns) in enumerate(rule.edges):
            arguments = {argument: substitute(pattern, variables) for argument, pattern in enumerate(patterns)}
            below, domains = (*path, number), fgg.label_domains(label, self.grammar)
            if isinstance(label, fgg.Call):
                identity = arguments[EDGE] = self._sourced(Identity(len(self.mentions)))
                context = None
                if CONTEXT in domains[:-1]:
                    context, arguments[domains.index(CONTEXT)] = arguments[domains.index(CONTEXT)], identity
                self.mentions.append(Mention(below, label.nonterminal, rule.lhs, context))
            elif not isinstance(label, fgg.Factor):
                self._add_primitive(label, arguments)
                # The planner notes the positions and Ints of these edges.
                is_noted = not isinstance(label, fgg.Root | fgg.Equal | fgg.Weigh | fgg.Near)
                arguments = {1: arguments[1]} if isinstance(label, fgg.Arc) else arguments
                arguments = {
                    k: v for k, v in arguments.items() if is_noted and isinstance(domains[k], Position | Integer)
                }
            for argument, pattern in arguments.items():
                self._meet((below, argument), pattern)

    def _add_primitive(self, label: fgg.Label, arguments: dict[int, Pattern]) -> None:
        if isinstance(label, fgg.Root) and label.input in self._lattices:
            self._unifier.unify(arguments[0], self._sourced(Taken(len(self.arcs))))
            self.arcs.append(ArcUse(label.input, False, Node(0), Node(-1)))
        elif isinstance(label, fgg.Root):
            self._unifier.unify(arguments[0], self._sourced(Noted(None, 0)))
        elif isinstance(label, fgg.Unfold):
            self._unifier.unify(arguments[1], self._sourced(Unfolded(label, arguments[0])))
        elif isinstance(label, fgg.Arc):
            self._unifier.unify(arguments[2], self._sourced(Taken(len(self.arcs))))
            self.arcs.append(ArcUse(label.input, label.kind == ELEMENT_ARC, arguments[0], arguments[1]))
        elif isinstance(label, fgg.Index | fgg.Number) or (isinstance(label, fgg.Near) and label.is_same):
            self._unifier.unify(arguments[0], arguments[1])


class Terms:
    """The fragments of a traced plan of `grammar`, each made on first use."""

    def __init__(self, plan: Plan, grammar: FGG, layout: Layout) -> None:
        self.plan, self.grammar, self.layout = plan, grammar, layout
        self.entry_patterns = {
            each.name: [variant.pattern for variant in variants(Product(each.domains), plan.interface.datatypes)]
            for each in plan.interface.parameters
        }
        self.lattices = [each.name for each in grammar.interface.inputs if each.topology not in (None, PATH)]
        self.arities = [len(children_of(plan, term)) for term in plan.equations]
        self.rule_tables = dict(self._rule_tables())
        self._fragments: dict[tuple[int, int | None], Fragment] = {}
        self._shared: dict[int, frozenset[Place]] = {}

    def fragment(self, term: int, entry: int = 0) -> Fragment:
        """`entry` is the number of the entry that the row takes from a table of rules, if the term has one."""
        key = term, self.rule_tables[term][1][entry] if term in self.rule_tables else None
        if key not in self._fragments:
            self._fragments[key] = Fragment(self, *key)
        return self._fragments[key]

    def shared(self, tensor: int) -> frozenset[Place]:
        """The places that a row of this tensor shares with its parent.

        They are those that its subtree mentions only once, and are the same for all its derivations.
        """
        if not self._shared:
            shared: dict[int, frozenset[Place]] = {}
            terms = self.plan.equations
            needs = [(term.head.tensor, [each.tensor for each in children_of(self.plan, term)]) for term in terms]
            for number in productive(needs):
                if terms[number].head.tensor not in shared:
                    fragment = self.fragment(number)
                    places = set(fragment.unpaired)
                    for child in fragment.children:
                        if child.path is not None:
                            places ^= {(child.path + path, argument) for path, argument in shared[child.tensor]}
                    shared[fragment.head] = frozenset(places)
            self._shared = shared
        return self._shared[tensor]

    def _rule_tables(self) -> Iterator[tuple[int, tuple[Noted, tuple[int, ...]]]]:
        """For each term that reads a table of rules, where a row has the entry's number, and each entry's rule."""
        for number in range(len(self.plan.equations)):
            for operand, columns in self.layout.tables(number):
                if isinstance(source := self.plan.tensors[operand.tensor].source, Entries) and source.rules:
                    yield number, (columns[-1], source.rules)
