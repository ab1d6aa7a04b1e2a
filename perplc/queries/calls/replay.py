"""Turn a derivation of the FGG into the tree of calls that the source program would have made.

The μ-free program is run, by value, and the derivation settles each `amb` and each draw from a table. That puts the
code that elimination moved back where it was written:

- A function is used exactly once, so its body has one sub-derivation, in the rule that made it. It runs when it is
  applied, and so a refunctionalized unfold runs under the call that wrote it.
- A defunctionalized fold keeps a place among the calls of the one that made it, and its body's calls go there.

Each term is evaluated by a generator that yields the subterms it needs, so the Python stack stays flat.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, assert_never

from perplc.lower.finite_types import FiniteTypes
from perplc.lower.path import Mark
from perplc.lower.translation import translate
from perplc.queries.calls.call import Call
from perplc.queries.calls.describe import Describer, Signature, signatures
from perplc.queries.calls.extents import Extent, Extents, Place
from perplc.rewrites.rule_uses import InputRows, RuleTree
from perplc.support.deep import run_deep
from perplc_ir import core
from perplc_ir.core import Local, Program, Term
from perplc_ir.domains import FALSE, TRUE, Data, Node, field_domains, substitute
from perplc_ir.interface import node_variants
from perplc_runtime.values.types import Code, Types

Value = Any
"""A `Node`, a `_Closure` or a `_Postponed`."""


class _Frame(NamedTuple):
    """The locals of a running definition, and the use of a rule that says which way it goes."""

    values: dict[Local, Value]
    marks: Mapping[Term, Mark]
    edges: Sequence[Any]


@dataclass(slots=True)
class _Closure:
    """A function or an additive tuple. Once it has been used, its `case` and `fields` are its value in the FGG."""

    term: core.Lambda | core.Menu
    frame: _Frame
    case: int = 0
    fields: tuple[Value, ...] = ()


@dataclass(slots=True)
class _Postponed:
    """A defunctionalized fold. `place` is where in an input it stood when it was first passed along with one."""

    case: int
    fields: tuple[Value, ...]
    made: list[_Made] = field(default_factory=list)
    place: Place | None = None


class _Record(NamedTuple):
    """A call of one of the user's globals. `values` has its arguments and then its result."""

    signature: Signature
    values: list[Value]
    made: list[_Made]


_Made = _Record | _Postponed
_Evaluation = Generator[tuple[Term, _Frame, list[_Made]], Value, Value]


class Replay(NamedTuple):
    calls: tuple[Call, ...]
    result: Code


class Replayer:
    """Serves every derivation of `to_fgg(mufree)`, which it keeps as `grammar`."""

    def __init__(self, mufree: Program) -> None:
        self.program = mufree
        self.grammar, self.marks = run_deep(translate, mufree)
        self.extents = Extents(mufree)
        self.signatures = {
            name: each for name, each in signatures(mufree).items() if not mufree.definitions[name].hidden
        }
        self.unfolders = {folded.definition for folded in mufree.folded.values() if folded.defunctionalized}
        types = FiniteTypes(mufree)
        self.result_unfolders = {types.data(name).name: folded.definition for name, folded in types.listed().items()}
        interface = self.grammar.interface
        self.variants = {each.name: node_variants(each.type, interface.datatypes) for each in interface.inputs}
        self.known = {each.name: each.known for each in interface.inputs if each.known is not None}

    def replay(self, tree: RuleTree, types: Types, inputs: InputRows) -> Replay:
        run, outermost = _Run(self, tree, {**inputs, **self.known}), list[_Made]()
        result = run.spell(run.run(self.program.main, run.frame(0, {}), outermost))
        return Replay(_assemble(outermost, self.extents, Describer(self.grammar.interface, types, inputs)), result)


class _Run:
    def __init__(self, replayer: Replayer, tree: RuleTree, inputs: InputRows) -> None:
        self.replayer, self.tree, self.inputs = replayer, tree, inputs
        self.marks: dict[int, dict[Term, Mark]] = {}

    def spell(self, result: Value) -> Code:
        """The result's code. Unfolding its parts makes the calls that were written inside their constructors."""
        program, interface = self.replayer.program, self.replayer.grammar.interface
        code, waiting, uses = [], [(result, interface.result)], itertools.count(1)
        while waiting:
            value, domain = waiting.pop()
            if isinstance(domain, Data) and domain.name in interface.unfolded:
                unfolder = program.definitions[self.replayer.result_unfolders[domain.name]]
                frame = self.frame(next(uses), {unfolder.parameters[0]: value})
                value = self.run(unfolder.body, frame, value.made if isinstance(value, _Postponed) else [])
                domain = interface.unfolded[domain.name]
            code.append(value.case)
            waiting += reversed([*zip(value.fields, field_domains(domain, value.case, interface.datatypes))])
        return tuple(code)

    def run(self, term: Term, frame: _Frame, made: list[_Made]) -> Value:
        stack = [self.evaluate(term, frame, made)]
        value = None
        while stack:
            try:
                term, frame, made = stack[-1].send(value)
            except StopIteration as finished:
                stack.pop()
                value = finished.value
                continue
            if isinstance(term, core.Use):
                value = frame.values[term.local]
            else:
                stack.append(self.evaluate(term, frame, made))
                value = None
        return value

    def frame(self, use: int, values: dict[Local, Value]) -> _Frame:
        rule, edges = self.tree[use]
        if rule not in self.marks:
            self.marks[rule] = {mark.term: mark for mark in self.replayer.marks[rule]}
        return _Frame(values, self.marks[rule], edges)

    def evaluate(self, term: Term, frame: _Frame, made: list[_Made]) -> _Evaluation:
        """The term's value. The calls that it makes go on the end of `made`."""
        while True:
            mark = frame.marks.get(term)
            if mark is not None and mark.outlined:
                frame = self.frame(frame.edges[mark.number], frame.values)
                continue
            values = frame.values
            match term:
                case core.Use():
                    return values[term.local]
                case core.Case():
                    scrutinee = yield term.scrutinee, frame, made
                    locals, term = term.branches[scrutinee.case]
                    values.update(zip(locals, scrutinee.fields))
                case core.Call():
                    assert mark is not None
                    arguments = []
                    for argument in term.arguments:
                        arguments.append((yield argument, frame, made))
                    name, called = term.definition, self.replayer.program.definitions[term.definition]
                    term = called.body
                    frame = self.frame(frame.edges[mark.number], dict(zip(called.parameters, arguments)))
                    self.align(arguments, called.parameters)
                    if name in self.replayer.signatures:
                        made.append(record := _Record(self.replayer.signatures[name], arguments, []))
                        arguments.append((yield term, frame, record.made))
                        return arguments[-1]
                    if name in self.replayer.unfolders and isinstance(arguments[0], _Postponed):
                        made = arguments[0].made
                case core.Let():
                    for target, bound in term.bindings:
                        value = yield bound, frame, made
                        values.update([(target, value)] if isinstance(target, Local) else zip(target, value.fields))
                    term = term.body
                case core.Construct() | core.Tuple():
                    fields = []
                    for part in term.fields:
                        fields.append((yield part, frame, made))
                    case = term.case if isinstance(term, core.Construct) else 0
                    if not self.replayer.extents.is_postponed(term.type, case):
                        return Node(case, tuple(fields))
                    made.append(postponed := _Postponed(case, tuple(fields)))
                    return postponed
                case core.Lookup():
                    assert mark is not None
                    for argument in term.arguments:
                        yield argument, frame, made
                    return frame.edges[mark.number][-1]
                case core.InputNode():
                    assert mark is not None
                    position, entry = (yield term.position, frame, made), frame.edges[mark.number]
                    return entry[-1] if entry else self.input_node(term.input, position.case)
                case core.Equal():
                    left = yield term.operands[0], frame, made
                    return TRUE if left == (yield term.operands[1], frame, made) else FALSE
                case core.Amb():
                    assert mark is not None
                    term = term.alternatives[mark.number]
                case core.Factor():
                    term = term.body
                case core.Lambda() | core.Menu():
                    return _Closure(term, frame)
                case core.Apply():
                    function = yield term.function, frame, made
                    argument = yield term.argument, frame, made
                    function.frame.values[function.term.parameter] = argument
                    function.fields = argument, (yield function.term.body, function.frame, made)
                    return function.fields[1]
                case core.Project():
                    menu = yield term.menu, frame, made
                    menu.case = term.index
                    menu.fields = ((yield menu.term.components[term.index], menu.frame, made),)
                    return menu.fields[0]
                case core.InputRoot():
                    return Node(0)
                case core.Fold() | core.Unfold() | core.Read() | core.Literal():
                    raise AssertionError("the program is not μ-free")
                case _:
                    assert_never(term)

    def input_node(self, input: str, position: int) -> Value:
        variant, *leaves = self.inputs[input][position]
        return substitute(self.replayer.variants[input][variant].pattern, [Node(leaf) for leaf in leaves])

    def align(self, arguments: Sequence[Value], parameters: Sequence[Local]) -> None:
        """A defunctionalized value has no method to be asked about a position, but it is passed along with the same."""
        for argument in arguments:
            if isinstance(argument, _Postponed) and argument.place is None:
                argument.place = self.replayer.extents.first_place(arguments, [each.type for each in parameters])


def _extent(record: _Record, extents: Extents) -> Extent | None:
    if found := extents.extent(record.values, record.signature.types):
        return found
    *places, start = [value.place if isinstance(value, _Postponed) else None for value in record.values]
    if start is None:
        return None
    return Extent(start, next((place for place in places if place and place.input == start.input), None), True)


def _assemble(outermost: list[_Made], extents: Extents, describer: Describer) -> tuple[Call, ...]:
    """Make the calls, children first."""
    groups = [_records(outermost)]
    for group in groups:
        groups += [_records(record.made) for record in group]
    # Groups are in breadth-first order, so each record's children are the last group that has not been claimed.
    finished: list[tuple[Call, ...]] = [()] * len(groups)
    unclaimed = len(groups)
    for index in reversed(range(len(groups))):
        unclaimed -= len(groups[index])
        siblings = []
        for offset, record in enumerate(groups[index]):
            args, result, label = describer.describe(record.signature, record.signature.finite(record.values))
            extent = _extent(record, extents)
            span = extent and describer.span(
                extent.start.input, _index(extent.start), extent.end and _index(extent.end)
            )
            children = finished[unclaimed + offset]
            call = Call(record.signature.name, args, result, span, children, label, extent and extent.start.input)
            siblings.append((call, extent))
        finished[index] = _in_input_order(siblings)
    return finished[0]


def _index(place: Place) -> int:
    return max(int(place.position.case) - place.back, 0)


def _records(made: list[_Made]) -> list[_Record]:
    """The calls in order, with those of each postponed fold where the fold was made."""
    records, waiting = [], made[::-1]
    while waiting:
        if isinstance(item := waiting.pop(), _Record):
            records.append(item)
        else:
            waiting += item.made[::-1]
    return records


def _in_input_order(siblings: Sequence[tuple[Call, Extent | None]]) -> tuple[Call, ...]:
    """Calls that have spans of one input go left to right. Producers that tie were made from the right."""
    calls = [call for call, _ in siblings]
    spanned = [(index, call, extent) for index, (call, extent) in enumerate(siblings) if extent]
    if len(spanned) > 1 and len({extent.start.input for _, _, extent in spanned}) == 1:
        ordered = sorted(spanned, key=lambda each: (each[1].span, -each[0] if each[2].is_produced else each[0]))
        for (index, _, _), (_, call, _) in zip(spanned, ordered):
            calls[index] = call
    return tuple(calls)
