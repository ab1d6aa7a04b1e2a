"""The form of a program in which calls can be read: every query about calls is planned from its grammar.

A call's span is read from its arguments and result. They hold positions only if the inputs are defunctionalized, and
the data that is compared with an input is refunctionalized. So those methods are used here wherever they are legal,
whichever order computes the weight.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from perplc import lower
from perplc.engine.program import CompiledProgram
from perplc.lower.finite_types import FiniteTypes
from perplc.lower.packing import is_enumeration
from perplc.pipeline import Compilation
from perplc.queries.calls.extents import Extents, lookahead
from perplc.queries.calls.signatures import Signature
from perplc.rewrites.comparisons import with_outcomes
from perplc.rewrites.contexts import CONTEXT, is_shown, moves_calls, with_contexts
from perplc_ir import core, core_verify
from perplc_ir.core_walk import TypeFacts, type_parts
from perplc_ir.domains import Data, Position
from perplc_ir.fgg import FGG
from perplc_runtime.support.errors import PerplError, QueryError


class Source(NamedTuple):
    """`signatures` and `types` are by nonterminal. With `has_contexts`, see `rewrites.contexts`."""

    grammar: FGG
    signatures: Mapping[str, Signature]
    types: Mapping[str, tuple[core.Type, ...]]
    extents: Extents
    has_contexts: bool


def source_of(program: CompiledProgram) -> Source:
    if program.origin.fgg:
        raise QueryError("this program is a factor graph grammar and has no globals; `counts` gives its marginals")
    compilation = program.compilation
    return program.cached(
        "calls", lambda: compilation.run("calls", None, lambda: _source(compilation, program.rewritten))
    )


def _source(compilation: Compilation, rewritten: Callable[[FGG], FGG]) -> Source:
    order = _order_with_positions(compilation.linear, compilation.order)
    plain = compilation.mufree if order is compilation.order else lower.eliminate(compilation.linear, order)
    mufree = with_contexts(plain) if (has_contexts := moves_calls(plain)) else plain
    if mufree is plain and order is compilation.order:
        grammar = compilation.fgg
    else:
        core_verify.verify_mufree(mufree)
        grammar = rewritten(lower.to_fgg(mufree))
    extents, finite_types = Extents(mufree, lookahead(plain)), FiniteTypes(mufree)

    def is_finite(type: core.Type) -> bool:
        is_folded = isinstance(type, Data) and (type.name in mufree.folded or is_enumeration(type.name))
        if is_folded or isinstance(type, core.Function | core.Additive | Position):
            return False
        return all(map(is_finite, set(type_parts(type, mufree.datatypes))))

    signatures, types = {}, {}
    for instance, definition in mufree.definitions.items():
        if definition.source:
            parameters = [local for local in definition.parameters if local.type != CONTEXT]
            own = types[instance] = (*(local.type for local in parameters), definition.body.type)
            signatures[instance] = Signature(
                definition.source,
                tuple(local.name for local in parameters),
                tuple(finite_types.domain(type) if is_finite(type) else None for type in own),
                (*range(len(parameters)), len(definition.parameters)),
                extents.inputs_of(own),
                is_shown(definition),
            )
    return Source(with_outcomes(grammar), signatures, types, extents, has_contexts)


def _order_with_positions(linear: core.Program, chosen: lower.Order) -> lower.Order:
    """`chosen`, or an order that departs from it to put positions in the globals' values."""
    methods: dict[str, str] = {step.instance: step.method for step in chosen.steps}
    inputs = [step.instance for step in chosen.steps if step.inputs]
    wanted = {**dict.fromkeys(inputs, "D"), **dict.fromkeys(_compared_results(linear, chosen, inputs), "R")}
    order, held = chosen, dict[str, str]()
    for instance, method in wanted.items():
        for others in (methods, {}) if methods[instance] != method else ():
            with contextlib.suppress(PerplError):
                order = next(lower.orders(linear, {**others, **held, instance: method}))
                methods = {step.instance: step.method for step in order.steps}
                break
        held[instance] = methods[instance]
    return order


def _compared_results(linear: core.Program, order: lower.Order, inputs: list[str]) -> list[str]:
    """The recursive types that a global returns and that are taken apart beside an input, or beside another such."""
    facts = TypeFacts(linear.datatypes)
    beside = {
        name: {
            other
            for term, captured in sites
            for type in (term.type, *(local.type for local in captured))
            for other in facts.recursives(type)
        }
        for name, sites in order.sites.unfolds.items()
    }
    compared = list(inputs)
    for known in compared:
        compared += [name for name, others in beside.items() if known in others and name not in compared]
    returned = {
        name for each in linear.definitions.values() if each.source for name in facts.recursives(each.body.type)
    }
    return [name for name in compared[len(inputs) :] if name in returned]
