"""Monomorphic types: one object for each, and one core datatype for each instance of a datatype.

Two instances differ if their arguments or their tags do. Tags that can make no difference to a value (those of a finite
type, and those in an argument that the datatype does not use) are set to 0, so that a finite type has one instance.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

from perplc.support.diagnostics import beyond
from perplc.syntax import prelude
from perplc.types import model
from perplc.types.model import ADDITIVE, FUNCTION, INT, TUPLE, Cell, Datatype, Head, Tag, Type, Variable
from perplc.types.spelling import Spelling, spell
from perplc_ir import core
from perplc_ir.domains import Data, Integer, Open
from perplc_ir.graphs import components, is_cycle
from perplc_ir.source import NOWHERE
from perplc_runtime.support.limits import INSTANCES, TYPE_SIZE

EMPTY = Datatype("(empty)", 0, NOWHERE)
"""The type that nothing determines."""


class Ground:
    """A type without variables. `cases` has the fields of each constructor, or else its parts as the one case.

    `size` counts the parts of the type as written, and `width` those of its largest value, down to recursive types.
    """

    __slots__ = ("arguments", "cases", "core", "head", "is_copyable", "is_recursive", "size", "tags", "width")
    cases: Sequence[Sequence[Ground]]
    core: core.Type
    is_copyable: bool
    width: int

    def __init__(self, head: Head, arguments: tuple[Ground, ...], tags: tuple[int, ...]) -> None:
        self.head, self.arguments, self.tags = head, arguments, tags
        self.size: int = 1 + sum([argument.size for argument in arguments])
        self.is_recursive = False


class Instances:
    def __init__(self) -> None:
        self.datatypes: dict[str, core.Datatype] = {}
        self.interned: dict[tuple[Head, tuple[Ground, ...], tuple[int, ...]], Ground] = {}
        self.finished: set[Ground] = set()
        self.erased: dict[Ground, Ground] = {}
        self.counts: Counter[str] = Counter()
        self.tags = itertools.count(1)
        self.span = NOWHERE
        """The place being compiled, for when a limit is passed."""
        self.most_parts, self.instances_left = TYPE_SIZE.value, INSTANCES.value
        self.bool = self.finish(self.make(model.BOOL, (), ()))

    def make(self, head: Head, arguments: tuple[Ground, ...], tags: tuple[int, ...]) -> Ground:
        if isinstance(head, Datatype):
            if len(head.used) < len(arguments):
                arguments = tuple([each if i in head.used else self.erase(each) for i, each in enumerate(arguments)])
            if tags and not head.recursive:
                tags = (0,) * len(tags)
        ground = self.interned.get((head, arguments, tags))
        if ground is None:
            ground = self.interned[head, arguments, tags] = Ground(head, arguments, tags)
            if ground.size > self.most_parts:
                raise model.TooLarge
        return ground

    def erase(self, type: Ground) -> Ground:
        if type not in self.erased:
            arguments = tuple([self.erase(argument) for argument in type.arguments])
            self.erased[type] = self.make(type.head, arguments, (0,) * len(type.tags))
        return self.erased[type]

    def retag(self, type: Ground) -> Ground:
        arguments = tuple([self.retag(argument) for argument in type.arguments])
        return self.make(type.head, arguments, tuple([next(self.tags) for _ in type.tags]))

    def finish(self, root: Ground) -> Ground:
        """Fill in what a type contains and how the core writes it, and likewise for all that it contains."""
        if root in self.finished:
            return root
        groups = components([root], self._unfinished_parts)
        for group in groups:
            is_recursive = is_cycle(group, lambda type: itertools.chain(*type.cases))
            for type in group:
                if isinstance(type.head, Datatype):
                    type.is_recursive = is_recursive
                    type.core = self._name(type, type.head)
            for type in sorted(group, key=lambda type: type.size):
                if isinstance(type.head, str):
                    type.core = _structural(type)
                is_data = not is_recursive and type.head not in (FUNCTION, ADDITIVE)
                type.is_copyable = is_data and all(part.is_copyable for case in type.cases for part in case)
            for type in group:
                cases = () if is_recursive else type.cases
                type.width = 1 + max([sum([part.width for part in case]) for case in cases], default=0)
                if type.width > self.most_parts:
                    raise model.TooLarge
                self._declare(type)
            self.finished.update(group)
        return root

    def _unfinished_parts(self, type: Ground) -> list[Ground]:
        head = type.head
        if isinstance(head, str):
            type.cases = [type.arguments]
        else:
            self.instances_left -= bool(type.arguments or type.tags)
            if self.instances_left < 0:
                raise beyond(INSTANCES, f"with those of `{head.name}`, the datatypes have", self.span)
            fields = Substitution(self, dict(zip(head.parameters, type.arguments)) | dict(zip(head.tags, type.tags)))
            type.cases = [[fields.apply(field) for field in each.fields] for each in head.constructors]
        return [part for case in type.cases for part in case if part not in self.finished]

    def _name(self, type: Ground, head: Datatype) -> core.Type:
        if head is INT:
            return Integer()
        if head.is_open:
            return Open(head.name)
        name = head.name
        if type.arguments or type.tags:
            name = f"{name}/inst{self.counts[name]}"
            self.counts[head.name] += 1
        return core.Recursive(name) if type.is_recursive else Data(name)

    def _declare(self, type: Ground) -> None:
        if isinstance(type.head, Datatype) and isinstance(type.core, Data | core.Recursive):
            constructors = [
                core.Constructor(constructor.name, tuple([field.core for field in fields]))
                for constructor, fields in zip(type.head.constructors, type.cases)
            ]
            span = self.span if type.head.span.file == prelude.FILE else type.head.span
            self.datatypes[type.core.name] = core.Datatype(_spelling(type)[0], tuple(constructors), span)


class Substitution:
    """What the variables and tags of one instance stand for. Those that it is not given are chosen as they are met."""

    def __init__(self, instances: Instances, given: Mapping[Cell, Ground | int]) -> None:
        self.instances = instances
        self.types: dict[Type, Ground] = {}
        self.tags: dict[Tag, int] = {}
        self.shapes: dict[model.Shape, Ground] = {}
        for cell, value in given.items():
            if isinstance(cell, Tag):
                assert isinstance(value, int)
                self.tags[cell] = value
            else:
                assert isinstance(value, Ground)
                self.types[cell] = value
                if cell.shape:
                    self.shapes[cell.shape] = value

    def __call__(self, type: Type) -> Ground:
        return self.instances.finish(self.apply(type))

    def apply(self, type: Type) -> Ground:
        type = model.resolve(type)
        ground = self.types.get(type)
        if ground is None:
            instances = self.instances
            if not isinstance(type, Variable):
                arguments = tuple([self.apply(argument) for argument in type.arguments])
                ground = instances.make(type.head, arguments, tuple([self.tag(tag) for tag in type.tags]))
            elif type.shape in self.shapes:
                ground = instances.retag(self.shapes[type.shape])
            else:
                ground = instances.make(EMPTY, (), ())
            self.types[type] = ground
        return ground

    def tag(self, tag: Tag) -> int:
        tag = model.resolve_tag(tag)
        if tag not in self.tags:
            self.tags[tag] = next(self.instances.tags)
        return self.tags[tag]


def unfolding(type: Ground) -> Data:
    assert isinstance(type.core, Data | core.Recursive)
    return Data(type.core.name)


def _structural(type: Ground) -> core.Type:
    parts = tuple([argument.core for argument in type.arguments])
    if type.head == FUNCTION:
        return core.Function(*parts)
    return core.Tensor(parts) if type.head == TUPLE else core.Additive(parts)


def _spelling(type: Ground) -> Spelling:
    return spell(type.head, [_spelling(argument) for argument in type.arguments])
