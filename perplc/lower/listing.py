"""Restate a program whose recursive result cannot be defunctionalized, given all the values that it can take.

    let i = amb I1 ... In in if result == candidate i then candidate i else fail

Each value matches exactly one candidate, so the weights are the same. The candidates are literals with tags of their
own, which can be defunctionalized; the original result is now only taken apart, so it can be refunctionalized.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from perplc.lower.builders import failure
from perplc_ir import core
from perplc_ir.core import Local, Program, Type
from perplc_ir.core_walk import Retyping, TypeFacts
from perplc_ir.domains import BOOL, Data

CANDIDATE = "candidate[result]"
INDEX = Data("index[result]")


def match_against_candidates(affine: Program, candidates: Sequence[tuple[int, ...]]) -> Program:
    facts, span = TypeFacts(affine.datatypes), affine.main.span
    copied: list[str] = []

    def retagged(old: Type, new: Type) -> Type:
        if not isinstance(old, Data | core.Recursive) or not facts.recursives(old):
            return new
        copied.append(old.name)
        return replace(old, name=f"{old.name}/listed")

    retyping = Retyping(retagged)
    listed = retyping.type(affine.main.type)
    datatypes = dict(affine.datatypes)
    for name in copied:
        datatypes[f"{name}/listed"] = retyping.datatype(affine.datatypes[name])
    numbers = range(len(candidates))
    datatypes[INDEX.name] = core.Datatype(INDEX.name, tuple(core.Constructor(f"Index{k + 1}") for k in numbers), span)

    index = Local("", INDEX, span)
    branches = tuple(core.Branch((), core.Literal(cases, listed, span)) for cases in candidates)
    definition = core.Definition("", (index,), core.Case(core.Use(index, span), branches, listed, span), span)
    candidate = core.Call(CANDIDATE, (core.Use(index, span),), listed, span)
    outcomes = core.Branch((), failure(listed, span)), core.Branch((), candidate)
    test = core.Case(core.Equal((affine.main, candidate), BOOL, span), outcomes, listed, span)
    choice = core.Amb(tuple(core.Construct(k, (), INDEX, span) for k in numbers), INDEX, span)
    main = core.Let((core.Binding(index, choice),), test, listed, span)
    return replace(affine, datatypes=datatypes, definitions={**affine.definitions, CANDIDATE: definition}, main=main)
