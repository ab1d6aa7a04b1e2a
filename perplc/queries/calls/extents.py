"""Read the part of an input that a call accounts for from its arguments and result, after elimination.

A *consumer* is given a position, and stops at the position that it returns or passes to a continuation. A *producer*
returns a refunctionalized value, whose method is asked about the position where the value starts; it stops where its
accumulator, an argument of such a type, is asked about. With nowhere to stop, a call accounts for all the rest: of a
list, or of the subtree at its start.

The same reading serves the values of a replayed derivation and the patterns of a probe, so the two agree.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from perplc_ir import core
from perplc_ir.core import Local, Program, Type
from perplc_ir.core_walk import TypeFacts, all_terms, bodies, targets, type_parts
from perplc_ir.domains import Data, Position

Shape = Any
"""A variable (an int), or anything with a `case` and `fields`. A function's fields are its argument and result."""


class Place(NamedTuple):
    """The node `back` places before `position`."""

    input: str
    position: Shape
    back: int = 0


class Extent(NamedTuple):
    start: Place
    end: Place | None
    is_produced: bool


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
    def __init__(self, mufree: Program) -> None:
        assert mufree.interface is not None
        self.program, self.facts = mufree, TypeFacts(mufree.datatypes)
        self.inputs = {each.name for each in mufree.interface.inputs if each.is_given}
        self.lookahead = _lookahead(mufree)
        self._has_positions: dict[Type, bool] = {}

    def has_positions(self, type: Type) -> bool:
        known = self._has_positions.get(type)
        if known is None:
            inside = any(map(self.has_positions, type_parts(type, self.program.datatypes)))
            known = self._has_positions[type] = type.input in self.inputs if isinstance(type, Position) else inside
        return known

    def folded(self, type: Type) -> core.Folded | None:
        return self.program.folded.get(type.name) if isinstance(type, Data) else None

    def is_postponed(self, type: Type, case: int) -> bool:
        """Whether this is a defunctionalized fold that the program wrote, and not the rest of an input."""
        folded = self.folded(type)
        if folded is None or not folded.defunctionalized:
            return False
        fields = self.facts.fields(type, case)
        return len(fields) != 1 or not isinstance(fields[0], Position)

    def extent(self, values: Sequence[Shape], types: Sequence[Type]) -> Extent | None:
        """`values` and `types` are those of a call's arguments and then of its result."""
        found: list[tuple[_Role, Place]] = []
        for index, (value, type) in enumerate(zip(values, types), 1):
            inside: list[tuple[_Role, Place]] = []
            self._gather(value, type, _Role.LEFT if index == len(types) else _Role.GIVEN, 0, inside)
            # Only an accumulator, which has the type of the result, ends where what it is turned into starts.
            found += [each for each in inside if each[0] is not _Role.TURNED_INTO or type == types[-1]]
        for opening, closings in (
            (_Role.GIVEN, (_Role.LEFT, _Role.PASSED_ON)),
            (_Role.PRODUCED_FROM, (*_ENDS_OF_PRODUCT, _Role.LEFT)),
        ):
            for role, start in found:
                if role is opening:
                    ends = [
                        end for each in closings for role, end in found if role is each and end.input == start.input
                    ]
                    return Extent(start, ends[0] if ends else None, opening is _Role.PRODUCED_FROM)
        return None

    def first_place(self, values: Sequence[Shape], types: Sequence[Type]) -> Place | None:
        """The first position in some data."""
        found: list[tuple[_Role, Place]] = []
        for value, type in zip(values, types):
            self._gather(value, type, _Role.PASSED_ON, 0, found)
        return found[0][1] if found else None

    def _gather(self, value: Shape, type: Type, role: _Role, back: int, found: list[tuple[_Role, Place]]) -> None:
        if not self.has_positions(type):
            return
        if isinstance(type, Position):
            found.append((role, Place(type.input, value, back)))
        elif isinstance(value, int) or not value.fields or self.is_postponed(type, value.case):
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

    def _gather_method(self, methods: Shape, type: Type, role: _Role, found: list[tuple[_Role, Place]]) -> None:
        if role not in _OF_METHOD_ARGUMENT or not methods.fields:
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


def _lookahead(program: Program) -> set[tuple[Type, int]]:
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
    assert isinstance(menu, core.Menu)
    for method in menu.components:
        assert isinstance(method, core.Lambda)
        assert isinstance(method.body, core.Let)
        yield targets(method.body.bindings[0])
