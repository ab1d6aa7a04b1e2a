"""Write types as a user would, without their tags."""

from __future__ import annotations

import itertools
import string
from collections.abc import Sequence

from perplc.types.model import ADDITIVE, FUNCTION, TUPLE, UNKNOWN, Datatype, Head, Shape, Type, Variable, resolve

ATOM, APPLICATION, ARROW = range(3)
Spelling = tuple[str, int]
"""A type's text, and how loosely it binds."""

MOST_PARTS = 60


def spell(head: Head, arguments: Sequence[Spelling]) -> Spelling:
    def within(level: int, spelling: Spelling) -> str:
        return spelling[0] if spelling[1] <= level else f"({spelling[0]})"

    if isinstance(head, Datatype):
        return " ".join([head.name, *[within(ATOM, each) for each in arguments]]), APPLICATION if arguments else ATOM
    if head == FUNCTION:
        return f"{within(APPLICATION, arguments[0])} -> {arguments[1][0]}", ARROW
    inside = ", ".join([text for text, _ in arguments])
    return {TUPLE: f"({inside})", ADDITIVE: f"<{inside}>", UNKNOWN: "_"}[head], ATOM


class Speller:
    """Spells the types of one message, so that a variable has the same name throughout."""

    def __init__(self) -> None:
        self.names: dict[Variable | Shape, str] = {}
        self.remaining = 0

    def __call__(self, type: Type) -> str:
        self.remaining = MOST_PARTS
        return f"`{self._spell(type)[0]}`"

    def _spell(self, type: Type) -> Spelling:
        type = resolve(type)
        self.remaining -= 1
        if isinstance(type, Variable):
            return self._name(type), ATOM
        if self.remaining < 0 and type.arguments:
            return "...", ATOM
        arguments = [self._spell(argument) for argument in type.arguments[:MOST_PARTS]]
        return spell(type.head, arguments + [("...", ATOM)] * (len(type.arguments) > MOST_PARTS))

    def _name(self, variable: Variable) -> str:
        """A variable of a signature keeps its name. The others are `?a`, `?b`, ..., which no signature can have."""
        if variable.shape and variable.shape.rigid:
            return next(iter(variable.shape.rigid.values()))[0]
        if variable.shape and variable.shape.numeric:
            return "Nat"
        letters = (f"?{letter}{lap or ''}" for lap in itertools.count() for letter in string.ascii_lowercase)
        return self.names.setdefault(variable.shape or variable, next(itertools.islice(letters, len(self.names), None)))
