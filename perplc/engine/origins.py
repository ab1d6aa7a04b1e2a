"""Say in the user's words which part of a program a block of its plan computes.

A block of a global is named after it. Generated code is named by its purpose, and placed by the code that was moved
into it: a refunctionalized type has blocks for its `case`s, which stand in other definitions than the type does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from perplc.lower.translation import START
from perplc_ir import ast
from perplc_ir.plan import Plan
from perplc_ir.source import Span

if TYPE_CHECKING:
    from perplc.pipeline import Compilation


def describe_block(plan: Plan, number: int, compilation: Compilation) -> str:
    """Without the program's source, a block of generated code has only the name of its nonterminal."""
    tensor = plan.tensors[number]
    if tensor.definition or not compilation.is_source:
        return f"`{tensor.definition or tensor.name}`" + _line(tensor.span, plan)
    name = tensor.name.removeprefix(START).partition("#")[0]
    mufree = compilation.mufree
    found = [each for each in (name, name.partition(".")[0]) if each in mufree.definitions]
    if not found:
        return "the final expression" + _line(tensor.span, plan)
    purpose, span = mufree.definitions[found[0]].purpose, tensor.span
    for folded in mufree.folded.values():
        if folded.definition == found[0]:
            sites = compilation.order.sites.folds if folded.defunctionalized else compilation.order.sites.unfolds
            terms = [term.span for term in plan.equations if term.head.tensor == number]
            terms = terms or [step.span for step in plan.steps if step.head.tensor == number]
            span = _busiest([site.term.span for site in sites.get(folded.unfolded, ())], terms) or span
    owners = [each for each in compilation.ast.declarations if isinstance(each, ast.Define) and each.span.holds(span)]
    # A block that reads an input holds one `case` on it, and so the work of the definition that the `case` is in.
    if owners and purpose == "the input":
        return f"`{owners[0].name.text}`" + _line(span, plan)
    return purpose + "".join(f" in `{each.name.text}`" for each in owners) + _line(span, plan)


def _busiest(sites: Sequence[Span], terms: Sequence[Span]) -> Span | None:
    """The site in which most of the terms were written; of nested ones, the innermost."""
    return max(sites, key=lambda site: (sum(map(site.holds, terms)), site), default=None)


def _line(span: Span, plan: Plan) -> str:
    elsewhere = f" of {span.file}" * (span.file != plan.interface.span.file)
    return f" (line {span.line}{elsewhere})" * bool(span.line)
