"""Check that types allow what is done with them: copying, and comparing or listing.

A demand on a type variable marks it. The mark is part of the global's type, and becomes a demand at each use.
"""

from __future__ import annotations

from perplc.support.diagnostics import Label, error
from perplc.types.model import (
    ADDITIVE,
    FUNCTION,
    NAT,
    Applied,
    Datatype,
    Demand,
    Need,
    Type,
    Variable,
    contents,
    is_numeric,
    resolve,
)
from perplc.types.spelling import Speller
from perplc_ir.source import Span


def inherited(mark: Demand, type: Type, name: str, span: Span) -> Demand:
    """What a mark in the type of the global `name` asks of one use."""
    if is_numeric(mark.type):
        return mark._replace(type=type, related=(*mark.related, Label(span, "nothing makes it an `Int` in this use")))
    verb = "copies" if mark.need == "copy" else "compares"
    related = (mark.place, *mark.related) if mark.place.text else mark.related
    return Demand(
        mark.need, type, f"`{name}` {verb} a value that here has type {{}}, which is not allowed", Label(span), related
    )


def meet(demand: Demand) -> None:
    for part in contents(demand.type):
        if isinstance(part, Variable):
            part.shaped().marks.setdefault(demand.need, demand)
        elif obstacle := _obstacle(part, demand.need):
            show = Speller()
            message = demand.message.format(show(demand.type))
            notes = [_reason(resolve(demand.type), obstacle, demand.need, show)]
            raise error(message, *demand.place, demand.related, notes, demand.help or _remedy(obstacle, demand.need))


def _obstacle(type: Applied, need: Need) -> Applied | Datatype | None:
    if isinstance(type.head, Datatype):
        return type.head.opaque or (type.head.recursive if need == "copy" else None)
    return type if type.head in (FUNCTION, ADDITIVE) else None


def _reason(whole: Type, obstacle: Applied | Datatype, need: Need, show: Speller) -> str:
    if isinstance(obstacle, Datatype):
        is_whole = isinstance(whole, Applied) and whole.head is obstacle
        subject = (
            f"{show(whole)} is a recursive type"
            if is_whole
            else f"{show(whole)} contains the recursive type `{obstacle.name}`"
        )
        return f"{subject}, and a value of a recursive type can be used only once"
    kind = "a function" if obstacle.head == FUNCTION else "an additive tuple"
    subject = f"{show(whole)} is {kind}" if obstacle is whole else f"{show(whole)} contains {kind}, {show(obstacle)}"
    if need == "compare":
        return f"{subject}, which stands for work that has not been done and so has no value to look at"
    return f"{subject}, and {kind} can be used only once"


def _remedy(obstacle: Applied | Datatype, need: Need) -> str:
    if need == "compare":
        return ""
    if isinstance(obstacle, Datatype):
        bounded = "to use a number many times, make it an `Int`, as in `(n: Int)`;\nor "
        return (
            f"{bounded * (obstacle is NAT)}compute all that you need in one pass over it;\n"
            "or mention a global or an input twice, since a global is run afresh at each mention"
        )
    return "make it a global with `define`: a global is run afresh at each mention, so it can be mentioned many times"
