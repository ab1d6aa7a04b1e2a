"""Read the part of an input that a call accounts for from its arguments and result, after elimination.

A *consumer* is given a position, and stops at the position that it returns or passes to a continuation. A *producer*
returns a refunctionalized value, whose method is asked about the position where the value starts; it stops where its
accumulator, an argument of such a type, is asked about. With nowhere to stop, a call accounts for all the rest: of a
list, or of the subtree at its start.

Derivations and probes are both read through the same patterns, so the two agree.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from perplc.queries.calls.values import Route
from perplc.rewrites.contexts import is_written_fold
from perplc_ir import core
from perplc_ir.core import Local, Program, Type
from perplc_ir.core_walk import TypeFacts, all_terms, bodies, targets, type_parts
from perplc_ir.domains import Data, Node, Pattern, Position

Part = tuple[int, Route]
"""A part of one of a call's values: the value's place in the signature, and the route into it."""


class Place(NamedTuple):
    """The node `back` places before the one that the variable `position` stands for."""

    input: str
    position: int
    back: int = 0


class Extent(NamedTuple):
    start: Place
    end: Place | None
    is_produced: bool


class Shape(NamedTuple):
    """The calls whose values fit `patterns`, in which variable k is at `parts[k]`. The first extent is `Call.span`."""

    patterns: tuple[Pattern, ...]
    parts: Sequence[Part]
    extents: Mapping[str, Extent]


class _Role(Enum):
    GIVEN = auto()
    LEFT = auto()
    PASSED_ON = auto()
    PRODUCED_FROM = auto()
    PRODUCED_UP_TO = auto()
    TURNED_INTO = auto()
    """Where what an argument is turned into, by a transducer say, is compared with an input."""


_OF_ARGUMENT = {_Role.GIVEN: _Role.PASSED_ON, _Role.LEFT: _Role.GIVEN}
_ENDS_OF_PRODUCT = (_Role.PRODUCED_UP_TO, _Role.TURNED_INTO)
_OF_METHOD_ARGUMENT = {_Role.GIVEN: _Role.PRODUCED_UP_TO, _Role.LEFT: _Role.PRODUCED_FROM}


class Extents:
    def __init__(self, mufree: Program, lookahead: Collection[tuple[Type, int]]) -> None:
        assert mufree.interface is not None
        self.program, self.facts = mufree, TypeFacts(mufree.datatypes)
        self.inputs = {each.name for each in mufree.interface.inputs if each.is_given}
        self.lookahead = lookahead
        self._has_positions: dict[Type, bool] = {}
        self._known: dict[object, dict[str, Extent]] = {}

    def has_positions(self, type: Type) -> bool:
        known = self._has_positions.get(type)
        if known is None:
            inside = any(map(self.has_positions, type_parts(type, self.program.datatypes)))
            known = self._has_positions[type] = type.input in self.inputs if isinstance(type, Position) else inside
        return known

    def folded(self, type: Type) -> core.Folded | None:
        return self.program.folded.get(type.name) if isinstance(type, Data) else None

    def shapes(self, types: Sequence[Type], cases: Callable[[Part, int], Iterable[int]]) -> Iterator[Shape]:
        """Disjoint patterns for a call's arguments and result, which go just deep enough to show their positions.

        Given a part and its number of constructors, `cases` says which of them to cover.
        """
        parts: list[Part] = []
        columns = [list(self._patterns(type, (place, ()), cases, parts)) for place, type in enumerate(types)]
        for patterns in itertools.product(*columns):
            if (key := (patterns, *types)) not in self._known:
                self._known[key] = self._extents(patterns, types)
            yield Shape(patterns, parts, self._known[key])

    def inputs_of(self, types: Sequence[Type]) -> tuple[str, ...]:
        """The inputs that a call can have a span of. One value is enough to start a span, so each is tried alone."""
        alone = (
            [each if other == place else core.UNIT for other, each in enumerate(types)] for place in range(len(types))
        )
        shapes = (shape for some in alone for shape in self.shapes(some, every_case))
        return tuple(dict.fromkeys(input for shape in shapes for input in shape.extents))

    def _patterns(
        self, type: Type, part: Part, cases: Callable[[Part, int], Iterable[int]], parts: list[Part]
    ) -> Iterator[Pattern]:
        if isinstance(type, Position) or not self.has_positions(type):
            parts.append(part)
            yield len(parts) - 1
            return
        count = len(type.components) if isinstance(type, core.Additive) else 1
        count = len(self.program.datatypes[type.name].constructors) if isinstance(type, Data) else count
        for case in cases(part, count) if count > 1 else range(count):
            is_opaque = is_written_fold(self.program, type, case)
            columns = [
                list(self._patterns(core.UNIT if is_opaque else field, (part[0], (*part[1], (case, k))), cases, parts))
                for k, field in enumerate(self.field_types(type, case))
            ]
            yield from (Node(case, fields) for fields in itertools.product(*columns))

    def _extents(self, values: Sequence[Pattern], types: Sequence[Type]) -> dict[str, Extent]:
        found: list[tuple[_Role, Place]] = []
        for index, (value, type) in enumerate(zip(values, types), 1):
            inside: list[tuple[_Role, Place]] = []
            self._gather(value, type, _Role.LEFT if index == len(types) else _Role.GIVEN, 0, inside)
            # Only an accumulator, which has the type of the result, ends where what it is turned into starts.
            found += [each for each in inside if each[0] is not _Role.TURNED_INTO or type == types[-1]]
        extents: dict[str, Extent] = {}
        for opening, closings in (
            (_Role.GIVEN, (_Role.LEFT, _Role.PASSED_ON)),
            (_Role.PRODUCED_FROM, (*_ENDS_OF_PRODUCT, _Role.LEFT)),
        ):
            for role, start in found:
                if role is opening and start.input not in extents:
                    ends = [
                        end for each in closings for role, end in found if role is each and end.input == start.input
                    ]
                    extents[start.input] = Extent(start, ends[0] if ends else None, opening is _Role.PRODUCED_FROM)
        return extents

    def _gather(self, value: Pattern, type: Type, role: _Role, back: int, found: list[tuple[_Role, Place]]) -> None:
        if not self.has_positions(type):
            return
        if isinstance(type, Position):
            assert isinstance(value, int)
            found.append((role, Place(type.input, value, back)))
        elif isinstance(value, int) or not value.fields or is_written_fold(self.program, type, value.case):
            return
        elif isinstance(type, core.Function):
            if role in _OF_ARGUMENT:
                self._gather(value.fields[0], type.argument, _OF_ARGUMENT[role], 0, found)
            if role is _Role.LEFT:
                self._gather(value.fields[1], type.result, role, 0, found)
        elif (folded := self.folded(type)) and not folded.defunctionalized:
            self._gather_method(value.fields[0], type, role, found)
        else:
            for field, part in zip(value.fields, self.field_types(type, value.case)):
                self._gather(field, part, role, back, found)

    def _gather_method(self, methods: Pattern, type: Type, role: _Role, found: list[tuple[_Role, Place]]) -> None:
        if role not in _OF_METHOD_ARGUMENT or isinstance(methods, int) or not methods.fields:
            return
        (function,), (signature,) = methods.fields, self.field_types(self.field_types(type, 0)[0], methods.case)
        if isinstance(function, int) or not function.fields:
            return
        argument, result = self.field_types(signature, 0)
        back = int((type, methods.case) in self.lookahead)
        self._gather(function.fields[0], argument, _OF_METHOD_ARGUMENT[role], back, found)
        returned: list[tuple[_Role, Place]] = []
        self._gather(function.fields[1], result, role, 0, returned)
        if role is _Role.LEFT:
            found += returned
        else:
            found += [(_Role.TURNED_INTO, place) for inner, place in returned if inner in _ENDS_OF_PRODUCT]

    def field_types(self, type: Type, case: int) -> tuple[Type, ...]:
        if isinstance(type, core.Function):
            return type.argument, type.result
        return (type.components[case],) if isinstance(type, core.Additive) else self.facts.fields(type, case)


def every_case(part: Part, count: int) -> Iterable[int]:
    return range(count)


def lookahead(program: Program) -> set[tuple[Type, int]]:
    """The methods that are given a node of an input already taken apart: an element, and the position after it."""
    unfolders = {folded.definition for folded in program.folded.values() if folded.defunctionalized}
    terms = [term for term in all_terms(bodies(program)) if isinstance(term, core.Let | core.Case)]
    unfolded = {
        target
        for term in terms
        if isinstance(term, core.Let)
        for target, value in term.bindings
        if isinstance(value, core.Call) and value.definition in unfolders
    }
    siblings: Mapping[Local, tuple[Local, ...]] = {
        field: branch.fields
        for term in terms
        if isinstance(term, core.Case) and isinstance(term.scrutinee, core.Use) and term.scrutinee.local in unfolded
        for branch in term.branches
        for field in branch.fields
    }
    return {
        (Data(name), index)
        for name, folded in program.folded.items()
        if not folded.defunctionalized
        for index, captured in enumerate(_captured_by_methods(program.definitions[folded.definition]))
        if any(local in siblings and set(siblings[local]) <= set(captured) for local in captured)
    }


def _captured_by_methods(folder: core.Definition) -> Iterator[tuple[Local, ...]]:
    assert isinstance(folder.body, core.Construct)
    (menu,) = folder.body.fields
    assert isinstance(menu, core.AdditiveTuple)
    for method in menu.components:
        assert isinstance(method, core.Lambda)
        assert isinstance(method.body, core.Let)
        yield targets(method.body.bindings[0])
