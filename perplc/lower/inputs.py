"""Replace each mention of an input, and each literal, by ordinary folds.

An input is one more fold site, whose free variable is a position in the run-time value:

    read p = fold (case node p of Nil -> Nil | Cons a q -> Cons a (read q))

That is right whether the type is then defunctionalized or refunctionalized. A long literal is an input that happens to
be known, so it gets one fold site and the same speed. A short one keeps a fold for each constructor.

`at w i` needs no fold: it takes apart the node at position i.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from perplc.lower.builders import failure, put_together, take_apart
from perplc.lower.user_types import component_name, untagged, with_extremes
from perplc_ir import core
from perplc_ir.core import Local, Program, Term, Type
from perplc_ir.core_walk import TypeFacts, map_subterms, type_parts
from perplc_ir.domains import INT, Data, Domain, Pattern, Position, is_enumeration, show_domain
from perplc_ir.interface import Input, node_variants
from perplc_ir.source import NOWHERE, Span

MOST_FOLDS = 12
"""A literal with more folds than this becomes a known input."""


def expand_inputs(program: Program) -> Program:
    assert program.interface is not None
    reader = _Reader(program)
    definitions = {name: replace(each, body=reader.expand(each.body)) for name, each in program.definitions.items()}
    main = reader.expand(program.main)
    return replace(
        program,
        datatypes=reader.datatypes,
        definitions=definitions | reader.definitions,
        main=main,
        interface=with_extremes(replace(program.interface, inputs=(*program.interface.inputs, *reader.known.values()))),
    )


class _Reader:
    def __init__(self, program: Program) -> None:
        assert program.interface is not None
        self.program = program
        self.user_datatypes = dict(program.interface.datatypes)
        self.datatypes = dict(program.datatypes)
        self.facts = TypeFacts(self.datatypes)
        self.definitions: dict[str, core.Definition] = {}
        self.readers: dict[tuple[str, Type], str] = {}
        self.known: dict[tuple[Domain, tuple[int, ...]], Input] = {}

    def expand(self, term: Term) -> Term:
        match term:
            case core.Read():
                return self.read(term.input, term.type, term.span)
            case core.Literal() if self.is_long(term):
                return self.read(self.known_input(term).name, term.type, term.span)
            case core.Literal():
                return self.spell(term.type, iter(term.cases), term.span)
            case core.Primitive(core.Element(input), (index,)):
                return self.element(input, self.expand(index), term.type, term.span)
            case _:
                return map_subterms(term, self.expand)

    def element(self, input: str, index: Term, type: Type, span: Span) -> Term:
        (kind,) = next(extern.types for extern in self.program.inputs if extern.name == input)
        assert isinstance(kind, core.Recursive)
        position = core.Primitive(core.Seek(input), (index,), Position(input), span)
        node = core.InputNode(input, self.domain(kind), position, self.shape(input, Data(kind.name)), span)
        return take_apart(
            node, lambda _, fields: core.Use(fields[0], span) if fields else failure(type, span), type, self.datatypes
        )

    def is_long(self, literal: core.Literal) -> bool:
        folds = (type for type in self.facts.literal_types(literal) if isinstance(type, core.Recursive))
        return next(itertools.islice(folds, MOST_FOLDS, None), None) is not None

    def spell(self, type: Type, cases: Iterator[int], span: Span) -> Term:
        case = next(cases)
        return put_together(
            type, case, [self.spell(field, cases, span) for field in self.facts.fields(type, case)], span
        )

    def read(self, input: str, type: Type, span: Span) -> Term:
        root = core.InputRoot(input, Position(input), span)
        return self.convert(input, root, type) if isinstance(type, core.Recursive) else self.node(input, root, type)

    def node(self, input: str, position: Term, kind: Type) -> Term:
        """The value of the node at a position, not yet folded."""
        unfolded = Data(kind.name) if isinstance(kind, core.Recursive) else kind
        node = core.InputNode(input, self.domain(kind), position, self.shape(input, unfolded), position.span)
        return self.convert(input, node, unfolded)

    def shape(self, input: str, type: Type) -> Type:
        """The type with a position in place of each recursive part, and its domain's data in place of a function."""
        if isinstance(type, core.Recursive):
            return Position(input)
        if self.is_its_own_shape(type):
            return type
        if isinstance(type, Data):
            datatype = self.datatypes[type.name]
            return self.shaped_datatype(input, datatype.untagged, datatype.constructors, datatype.span)
        parts = type_parts(type, self.datatypes)
        if isinstance(type, core.Additive):
            cases = [core.Constructor(component_name(index), (part,)) for index, part in enumerate(parts)]
            return self.shaped_datatype(input, show_domain(self.domain(type)), cases, NOWHERE)
        return core.Tensor(tuple([self.shape(input, part) for part in parts]))

    def is_its_own_shape(self, type: Type) -> bool:
        return not self.facts.recursives(type) and self.facts.copyable(type)

    def shaped_datatype(self, input: str, untagged: str, cases: Sequence[core.Constructor], span: Span) -> Data:
        name = f"{untagged}@{input}"
        shaped = [
            core.Constructor(constructor, tuple([self.shape(input, field) for field in fields]))
            for constructor, fields in cases
        ]
        # Instances of one type can still differ in a field's unused parameter, and then need a shape each.
        wanted = core.Datatype(name, tuple(shaped), span)
        while self.datatypes.setdefault(name, wanted) != wanted:
            name += "'"
        return Data(name)

    def convert(self, input: str, shaped: Term, type: Type) -> Term:
        """From the `shape` of a type to the type, reading each child."""
        span = shaped.span
        if isinstance(type, core.Recursive):
            return core.Call(self.reader(input, type, span), (shaped,), type, span)
        if self.is_its_own_shape(type):
            return shaped
        if isinstance(type, core.Function | core.Additive):
            # A literal's type may have one, in a constructor that the literal does not use.
            return failure(type, span)

        def branch(case: int, fields: tuple[Local, ...]) -> Term:
            wanted = self.facts.fields(type, case)
            parts = [self.convert(input, core.Use(field, span), part) for field, part in zip(fields, wanted)]
            return put_together(type, case, parts, span)

        return take_apart(shaped, branch, type, self.datatypes)

    def reader(self, input: str, type: core.Recursive, span: Span) -> str:
        if (input, type) not in self.readers:
            name = self.readers[input, type] = f"read[{input}, {type.name}]"
            position = Local("", Position(input), span)
            body = core.Fold(self.node(input, core.Use(position, span), type), type, span)
            self.definitions[name] = core.Definition("", (position,), body, span, purpose="the input")
        return self.readers[input, type]

    def domain(self, type: Type) -> Domain:
        return untagged(type, self.program, self.user_datatypes)

    def known_input(self, literal: core.Literal) -> Input:
        root = self.domain(literal.type)
        if (root, literal.cases) not in self.known:
            name = f"literal#{len(self.known) + 1}"
            self.known[root, literal.cases] = Input(name, root, self.rows(literal, root), literal.span)
        return self.known[root, literal.cases]

    def rows(self, literal: core.Literal, root: Domain) -> tuple[tuple[int, ...], ...]:
        """Cut the literal into nodes. A node's cases, other than its leaves, tell which variant it is."""
        types = list(self.facts.literal_types(literal))
        # Types are looked up by their identities here, which is several times as quick as by their values.
        distinct = {id(type): type for type in types}
        leaves = {key for key, type in distinct.items() if type == INT or self.is_enumeration(type)}
        nodes: list[tuple[list[int], list[int]]] = []
        owners = [0]
        for case, type in zip(literal.cases, types):
            owner = owners.pop()
            if isinstance(type, core.Recursive) or not nodes:
                if nodes:
                    nodes[owner][1].append(len(nodes))
                owner = len(nodes)
                nodes.append(([id(type)], []))
            nodes[owner][id(type) in leaves].append(case)
            owners += [owner] * len(self.facts.fields(type, case))
        variants = node_variants(root, self.user_datatypes)
        numbers = {(variant.kind, *_skeleton(variant.pattern)): number for number, variant in enumerate(variants)}

        @functools.cache
        def number(kind: int, *skeleton: int) -> int:
            return numbers[self.domain(distinct[kind]), *skeleton]

        return tuple([(number(*skeleton), *found) for skeleton, found in nodes])

    def is_enumeration(self, type: Type) -> bool:
        return isinstance(type, Data) and is_enumeration(self.user_datatypes[self.datatypes[type.name].untagged])


def _skeleton(pattern: Pattern) -> list[int]:
    if isinstance(pattern, int):
        return []
    return [pattern.case, *(case for field in pattern.fields for case in _skeleton(field))]
