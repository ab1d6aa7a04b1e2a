"""Unification of types and tags, and the diagnostic for when it fails."""

from __future__ import annotations

from perplc.support.diagnostics import CompileError, Label, error
from perplc.types.model import (
    FUNCTION,
    INT,
    NAT,
    UNKNOWN,
    Applied,
    Type,
    Variable,
    check_size,
    parts,
    resolve,
    resolve_tag,
    retag,
)
from perplc.types.spelling import Speller
from perplc_ir.source import Span


class Clash(Exception):
    """The innermost parts of two types that cannot be made equal. `is_cyclic` if one would contain the other."""

    def __init__(self, expected: Type, found: Type, is_cyclic: bool = False) -> None:
        self.expected, self.found, self.is_cyclic = expected, found, is_cyclic


def unify(expected: Type, found: Type) -> None:
    waiting, size = [(expected, found)], 0
    while waiting:
        left, right = waiting.pop()
        left, right = resolve(left), resolve(right)
        if left is right:
            continue
        if isinstance(left, Variable) and isinstance(right, Variable):
            _join(left, right)
        elif isinstance(left, Variable):
            assert isinstance(right, Applied)
            _bind(left, right, (left, right))
        elif isinstance(right, Variable):
            _bind(right, left, (left, right))
        elif left.head == right.head and len(left.arguments) == len(right.arguments):
            size += 1
            check_size(size)
            for one, other in zip(left.tags, right.tags):
                one, other = resolve_tag(one), resolve_tag(other)
                if one is not other:
                    other.link = one
            waiting += zip(left.arguments[::-1], right.arguments[::-1])
        elif UNKNOWN in (left.head, right.head):
            waiting += [(left if left.head == UNKNOWN else right, part) for part in left.arguments + right.arguments]
        else:
            raise Clash(left, right)


def _join(left: Variable, right: Variable) -> None:
    if left.shape and right.shape and left.shape is not right.shape:
        small, large = sorted([left.shape, right.shape], key=lambda shape: len(shape.members))
        is_numeric_and_rigid = (small.numeric and large.rigid) or (small.rigid and large.numeric)
        if is_numeric_and_rigid or any(owner in large.rigid for owner in small.rigid):
            raise Clash(left, right)
        for member in small.members:
            member.shape = large
        large.members += small.members
        large.rigid.update(small.rigid)
        large.numeric = large.numeric or small.numeric
    if left.shape or not right.shape:
        right.link = left
    else:
        left.link = right


def _bind(variable: Variable, type: Applied, sides: tuple[Type, Type]) -> None:
    """Link a variable, and give every other variable of its shape a copy of the type with tags of its own."""
    shape = variable.shape
    if shape and shape.rigid:
        if type.head == UNKNOWN:
            return
        raise Clash(*sides)
    if shape and shape.numeric and type.head not in (NAT, INT, UNKNOWN):
        raise Clash(*sides)
    if type.arguments:
        for part in parts(type):
            if isinstance(part, Variable) and (part is variable or (shape and part.shape is shape)):
                raise Clash(*sides, is_cyclic=True)
    variable.link = type
    for member in shape.members if shape else ():
        member.link = member.link or retag(type)


def mismatch(clash: Clash, expected: Type, found: Type, span: Span, help: str = "") -> CompileError:
    """The error for the term or pattern at `span`, with the place that each of the clashing types came from."""
    show = Speller()
    wanted, given = show(expected), show(found)
    if clash.is_cyclic:
        variable, whole = sorted([clash.expected, clash.found], key=lambda side: isinstance(side, Applied))
        return error(
            f"this would need an infinite type: {show(variable)} would have to be {show(whole)}",
            span,
            f"expected {wanted}, but this is {given}",
            notes=["inside its own definition, and those that it is mutually recursive with, a global has one type"],
            help="to nest values to any depth, declare a recursive datatype",
        )
    related, notes = [], []
    if (origin := _origin(clash.expected)).line and origin != span:
        related.append(Label(origin, f"{show(clash.expected)} is expected because of this"))
    if (origin := _origin(clash.found)).line and not span.holds(origin):
        related.append(Label(origin, f"{show(clash.found)} comes from this"))
    if (show(clash.expected), show(clash.found)) != (wanted, given):
        notes.append(f"they differ where one has {show(clash.expected)} and the other has {show(clash.found)}")
    for side in (clash.expected, clash.found):
        if isinstance(side, Variable) and side.shaped().rigid:
            notes.append(f"{show(side)} is a type variable of the signature, so it must work for every type")
        elif isinstance(side, Applied) and not isinstance(side.head, str) and side.head.name.startswith("Prelude."):
            notes.append(f"`{side.head.name}` is the prelude's type, which the program's own of that name hides")
    if {side.head for side in (clash.expected, clash.found) if isinstance(side, Applied)} == {NAT, INT}:
        help = "`Nat` and `Int` do not mix: the prelude counts in `Nat`, and `len w` gives an `Int`"
    if not help and _is_function(found) and not _is_function(expected):
        help = "this is a function: is an argument missing?"
    return error(f"expected {wanted}, but found {given}", span, f"this is {given}", related, notes, help)


def _origin(type: Type) -> Span:
    if isinstance(type, Variable):
        return type.shaped().numeric or next(iter(type.shaped().rigid.values()))[1]
    return type.origin


def _is_function(type: Type) -> bool:
    type = resolve(type)
    return isinstance(type, Applied) and type.head == FUNCTION
