"""Make an affine program linear: wherever a local that is not copyable goes unused, discard it.

A local is discarded as early as it is known to be unused, so that no fold or unfold captures it needlessly, and never
in a branch that fails. Data is discarded by a generated function that takes it apart, which keeps the weight of making
it. A function or an additive tuple is discarded through one more additive component, which discards what it captured.
Only the types that are really dropped somewhere get that component.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from perplc.lower.builders import take_apart, unit, unused_name
from perplc_ir import core
from perplc_ir.core import UNIT, Local, Program, Term, Type, fails
from perplc_ir.core_show import show_type
from perplc_ir.core_walk import Retyping, TypeFacts, rebuild, subterms, targets, with_subterms
from perplc_ir.domains import Data
from perplc_ir.source import Span

Used = tuple[Local, ...]
"""The free locals of a term that are not copyable."""


def insert_discards(program: Program) -> Program:
    discarder = _Discarder(program)
    definitions = {name: discarder.definition(each) for name, each in program.definitions.items()}
    main, _ = discarder.term(program.main)
    linear = replace(program, definitions=definitions | discarder.generated(), main=main)
    return _add_discard_components(linear, discarder) if any(map(_is_closure, discarder.names)) else linear


def _is_closure(type: Type) -> bool:
    return isinstance(type, core.Function | core.Additive)


class _Discarder:
    def __init__(self, program: Program) -> None:
        self.facts = TypeFacts(program.datatypes)
        self.names: dict[Type, str] = {}
        self.dropped: list[Local] = []
        self.closures: dict[Type, dict[Term, Used]] = {}

    def definition(self, definition: core.Definition) -> core.Definition:
        return replace(definition, body=self.scope(definition.parameters, definition.body)[0])

    def generated(self) -> dict[str, core.Definition]:
        """The discard of each dropped datatype and tuple. Making them adds to the types that are dropped."""
        definitions = {}
        for first in self.dropped:
            type, span = first.type, first.span
            if _is_closure(type):
                for captured in self.closures.get(type, {}).values():
                    self.discards(captured, span)
                continue
            value = Local("", type, span)
            body = take_apart(core.Use(value, span), _constantly(unit(span)), UNIT, self.facts.datatypes)
            named = isinstance(type, Data | core.Recursive) and self.facts.datatypes[type.name].untagged
            purpose = f"dropping `{named}`" if named else "dropping a tuple"
            definitions[self.names[type]] = self.definition(core.Definition("", (value,), body, span, purpose=purpose))
        return definitions

    def term(self, term: Term) -> tuple[Term, Used]:
        match term:
            case core.Use():
                return term, () if self.facts.copyable(term.local.type) else (term.local,)
            case core.Amb():
                parts, used = self.either([self.term(part) for part in term.alternatives])
            case core.AdditiveTuple():
                parts, used = self.either([self.term(part) for part in term.components])
            case core.Case():
                scrutinee, used = self.term(term.scrutinee)
                branches, in_branches = self.either([self.scope(*branch) for branch in term.branches])
                parts, used = [scrutinee, *branches], used + in_branches
            case core.Lambda():
                body, used = self.scope([term.parameter], term.body)
                parts = [body]
            case core.Unfold():
                (value, used), (body, in_body) = self.term(term.value), self.scope([term.local], term.body)
                parts, used = [value, body], used + in_body
            case core.Let():
                return self.block(term)
            case _:
                parts, used = self.both(subterms(term))
        linear = with_subterms(term, parts) if parts else term
        if isinstance(term, core.Lambda | core.AdditiveTuple):
            self.closures.setdefault(term.type, {})[linear] = used
        return linear, used

    def both(self, terms: Iterable[Term]) -> tuple[list[Term], Used]:
        results = [self.term(term) for term in terms]
        return [term for term, _ in results], tuple([local for _, used in results for local in used])

    def either(self, branches: Sequence[tuple[Term, Used]]) -> tuple[list[Term], Used]:
        """Each branch discards what only the others use."""
        in_any = {local: None for _, used in branches for local in used}
        evened = [
            body
            if len(used) == len(in_any)
            else self.after_discarding([each for each in in_any if each not in used], body)
            for body, used in branches
        ]
        return evened, tuple(in_any)

    def scope(self, bound: Sequence[Local], body: Term) -> tuple[Term, Used]:
        body, used = self.term(body)
        if not bound:
            return body, used
        body = self.after_discarding([local for local in bound if local not in used], body)
        return body, tuple([local for local in used if local not in bound])

    def block(self, let: core.Let) -> tuple[Term, Used]:
        parts, used = self.both(subterms(let))
        free = dict.fromkeys(used)
        bindings = []
        for binding, value in zip(let.bindings, parts):
            unused = [local for local in targets(binding) if free.pop(local, True)]
            bindings += [core.Binding(binding.target, value), *self.discards(unused, value.span)]
        return core.Let(tuple(bindings), parts[-1], let.type, let.span), tuple(free)

    def after_discarding(self, locals: Iterable[Local], body: Term) -> Term:
        bindings = [] if fails(body) else self.discards(locals, body.span)
        return core.Let(tuple(bindings), body, body.type, body.span) if bindings else body

    def discards(self, locals: Iterable[Local], span: Span) -> list[core.Binding]:
        bindings = []
        for local in locals:
            if self.facts.copyable(local.type):
                continue
            if local.type not in self.names:
                self.names[local.type] = unused_name(f"discard[{show_type(local.type)}]", self.names.values())
                self.dropped.append(local)
            bindings.append(core.Binding((), core.Call(self.names[local.type], (core.Use(local, span),), UNIT, span)))
        return bindings


def _constantly(term: Term) -> Callable[[int, tuple[Local, ...]], Term]:
    return lambda case, fields: term


def _add_discard_components(program: Program, discarder: _Discarder) -> Program:
    """`a -> b` becomes `<a -> b, ()>` and `<a, b>` becomes `<a, b, ()>`, if that type is dropped."""
    dropped = {type for type in discarder.names if _is_closure(type)}
    discard_names = {discarder.names[type] for type in dropped}

    def extended(old: Type, new: Type) -> Type:
        if old not in dropped:
            return new
        return core.Additive((*new.components, UNIT) if isinstance(new, core.Additive) else (new, UNIT))

    retyping = Retyping(extended)

    def components(type: Type) -> tuple[Type, ...]:
        additive = retyping.type(type)
        assert isinstance(additive, core.Additive)
        return additive.components

    def change(term: Term) -> Term:
        parts, span = [change(part) for part in subterms(term)], term.span
        match term:
            case core.Lambda() | core.AdditiveTuple() if term.type in dropped:
                discard = change(discarder.after_discarding(discarder.closures[term.type][term], unit(span)))
                if isinstance(term, core.Lambda):
                    parts = [rebuild(term, parts, components(term.type)[0], retyping.local)]
                return core.AdditiveTuple((*parts, discard), retyping.type(term.type), span)
            case core.Apply() if term.function.type in dropped:
                parts[0] = core.Project(parts[0], 0, components(term.function.type)[0], span)
            case core.Call() if term.definition in discard_names:
                return core.Project(parts[0], len(components(term.arguments[0].type)) - 1, UNIT, span)
        return retyping.term(term, parts)

    return replace(
        program,
        datatypes={name: retyping.datatype(each) for name, each in program.datatypes.items()},
        definitions={name: retyping.definition(each, change(each.body)) for name, each in program.definitions.items()},
        main=change(program.main),
    )
