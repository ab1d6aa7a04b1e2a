"""Restate a program whose recursive result cannot be defunctionalized, given all the values that it can take.

    let c = one of the candidates in if result == c then c else fail

Each value matches exactly one candidate, so the weights are the same. The candidates are plain data with tags of their
own, which can be defunctionalized; the original result is now only taken apart, so it can be refunctionalized.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from perplc.lower.builders import failure, take_apart, unit
from perplc_ir import core
from perplc_ir.core import Local, Program, Term, Type
from perplc_ir.core_walk import Retyping, TypeFacts
from perplc_ir.domains import BOOL, Data
from perplc_ir.interface import CANDIDATES

CANDIDATE = "#candidate"
CHOOSE = "choose[result]"
LIST = core.Recursive("candidates[result]")
RETAGGED = "/listed"
END, LINK = 0, 1


def match_against_candidates(affine: Program, candidates: Sequence[tuple[int, ...]] | None) -> Program:
    """With no `candidates`, they are the input `CANDIDATES`, to be found for each call."""
    span = affine.main.span
    listed, datatypes = _retagged_result(affine)
    cases = core.Constructor("End"), core.Constructor("Candidate", (listed, LIST))
    datatypes[LIST.name] = core.Datatype(LIST.name, cases, span, rereadable=True)

    def choose(case: int, fields: tuple[Local, ...]) -> Term:
        if case == END:
            return failure(listed, span)
        first, rest = [core.Use(field, span) for field in fields]
        return core.Amb((first, core.Call(CHOOSE, (rest,), listed, span)), listed, span)

    remaining = Local("", LIST, span)
    body = take_apart(core.Use(remaining, span), choose, listed, datatypes)
    chooser = core.Definition("", (remaining,), body, span, purpose="listing the result")
    source: Term
    if candidates is None:
        source, inputs = core.Read(CANDIDATES, LIST, span), (*affine.inputs, core.Extern(CANDIDATES, (LIST,), span))
    else:
        spelled = [case for candidate in candidates for case in (LINK, *candidate)]
        source, inputs = core.Literal((*spelled, END), LIST, span), affine.inputs

    candidate = core.Use(Local("", listed, span), span)
    outcomes = core.Branch((), failure(listed, span)), core.Branch((), candidate)
    test = core.Case(core.Equal((affine.main, candidate), BOOL, span), outcomes, listed, span)
    main = core.Let((core.Binding(candidate.local, core.Call(CHOOSE, (source,), listed, span)),), test, listed, span)
    definitions = {**affine.definitions, CHOOSE: chooser}
    return replace(affine, datatypes=datatypes, definitions=definitions, main=main, inputs=inputs)


def compare_with_input(affine: Program) -> Program:
    """The program whose one value, `()`, has the weight that the result gives to a new input, `CANDIDATE`."""
    span = affine.main.span
    listed, datatypes = _retagged_result(affine)
    test = core.Equal((affine.main, core.Read(CANDIDATE, listed, span)), BOOL, span)
    main = core.Case(test, (core.Branch((), failure(core.UNIT, span)), core.Branch((), unit(span))), core.UNIT, span)
    inputs = (*affine.inputs, core.Extern(CANDIDATE, (listed,), span))
    return replace(affine, datatypes=datatypes, main=main, inputs=inputs)


def holds_candidates(instance: str) -> bool:
    """Whether a datatype is one that was added here."""
    return instance == LIST.name or instance.endswith(RETAGGED)


def _retagged_result(affine: Program) -> tuple[Type, dict[str, core.Datatype]]:
    """The result's type with new tags, and the datatypes with those added."""
    facts = TypeFacts(affine.datatypes)
    copied: list[str] = []

    def retagged(old: Type, new: Type) -> Type:
        if not isinstance(old, Data | core.Recursive) or not facts.recursives(old):
            return new
        copied.append(old.name)
        return replace(old, name=old.name + RETAGGED)

    retyping = Retyping(retagged)
    listed = retyping.type(affine.main.type)
    datatypes = dict(affine.datatypes)
    for name in copied:
        datatypes[name + RETAGGED] = replace(retyping.datatype(affine.datatypes[name]), rereadable=True)
    return listed, datatypes
