"""Make a μ-free program say under which call each piece of its code runs.

In an FGG the calls inside a function belong to the rule that made the function, and those inside a defunctionalized
fold to the rule that unfolds it. In the source they belong to the call that applies the function, and to the one that
writes the fold. So this pass hands a *context* to every definition, function and additive tuple, and stores one in
every such fold:

    g a            ->  g a context
    f a            ->  f (a, here context)
    \\x. e          ->  \\(x, context). e
    Fold_i a       ->  Fold_i a (here context)

`CONTEXT` has one value and `here` is the identity, so no weight changes and the plan gains no axis. But in a
derivation each edge that takes a context can be traced back to the edge that supplied it. That is its parent.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from perplc_ir import core
from perplc_ir.core import Local, Program, Term, Type
from perplc_ir.core_walk import Retyping, all_terms, bodies, subterms, type_parts
from perplc_ir.domains import Data, Position
from perplc_ir.source import Span

CONTEXT = Data("#Context")
HERE = "#here"


def is_shown(definition: core.Definition) -> bool:
    """Whether derivations list its calls."""
    return bool(definition.source) and not definition.hidden


def moves_calls(mufree: Program) -> bool:
    """Whether a function, an additive tuple or a defunctionalized fold can make a call that derivations list."""
    delayed = [term for term in all_terms(bodies(mufree)) if isinstance(term, core.Lambda | core.AdditiveTuple)]
    names = [*_called(delayed), *_unfolders(mufree)]
    seen = set(names)
    for name in names:
        if is_shown(definition := mufree.definitions[name]):
            return True
        names += (fresh := set(_called([definition.body])) - seen)
        seen |= fresh
    return False


def with_contexts(mufree: Program) -> Program:
    """Every definition but those that unfold gets a last parameter of type `CONTEXT`."""
    return _Threader(mufree).program()


def is_written_fold(program: Program, type: Type, case: int) -> bool:
    """Whether this is a defunctionalized fold that the program wrote, and not the rest of an input."""
    folded = program.folded.get(type.name) if isinstance(type, Data) else None
    if not isinstance(type, Data) or folded is None or not folded.defunctionalized:
        return False
    fields = program.datatypes[type.name].constructors[case].fields
    return len(fields) != 1 or not isinstance(fields[0], Position)


def _called(roots: Iterable[Term]) -> Iterator[str]:
    return (term.definition for term in all_terms(roots) if isinstance(term, core.Call))


def _unfolders(program: Program) -> set[str]:
    return {folded.definition for folded in program.folded.values() if folded.defunctionalized}


def _constant(span: Span) -> Term:
    return core.Construct(0, (), CONTEXT, span)


class _Threader:
    def __init__(self, source: Program) -> None:
        self.source, self.unfolders = source, _unfolders(source)
        self.unchanged = self.public_types()
        # A method is applied as soon as it is projected, so the function's context serves both.
        methods = (source.datatypes[name] for name, folded in source.folded.items() if not folded.defunctionalized)
        self.unchanged |= {datatype.constructors[0].fields[0] for datatype in methods}
        self.retyping = Retyping(self.type)

    def public_types(self) -> set[Type]:
        """The types within the externs and the result, whose values the user sees and which must keep their shape."""
        source = self.source
        found = [source.main.type, *(type for extern in source.parameters for type in extern.types)]
        found += [term.type for term in all_terms(bodies(source)) if isinstance(term, core.InputNode)]
        seen = set(found)
        for type in found:
            folded = source.folded.get(type.name) if isinstance(type, Data) else None
            found += (fresh := set([Data(folded.unfolded)] if folded else type_parts(type, source.datatypes)) - seen)
            seen |= fresh
        return seen

    def type(self, old: Type, new: Type) -> Type:
        if old in self.unchanged:
            return new
        if isinstance(new, core.Function):
            return core.Function(core.Tensor((new.argument, CONTEXT)), new.result)
        if isinstance(new, core.Additive):
            return core.Additive(tuple([core.Function(CONTEXT, component) for component in new.components]))
        return new

    def program(self) -> Program:
        source, span = self.source, self.source.main.span
        datatypes = {name: self.datatype(name) for name in source.datatypes}
        datatypes[CONTEXT.name] = core.Datatype(CONTEXT.name, (core.Constructor("Context"),))
        definitions = {name: self.definition(name) for name in source.definitions}
        context = Local("", CONTEXT, span)
        definitions[HERE] = core.Definition("", (context,), core.Use(context, span), span)
        body = self.term(source.main, outermost := Local("", CONTEXT, span))
        main = core.Let((core.Binding(outermost, _constant(span)),), body, body.type, span)
        return replace(source, datatypes=datatypes, definitions=definitions, main=main)

    def datatype(self, name: str) -> core.Datatype:
        datatype = self.retyping.datatype(self.source.datatypes[name])
        constructors = [
            core.Constructor(constructor, fields + (CONTEXT,) * is_written_fold(self.source, Data(name), case))
            for case, (constructor, fields) in enumerate(datatype.constructors)
        ]
        return replace(datatype, constructors=tuple(constructors))

    def definition(self, name: str) -> core.Definition:
        old = self.source.definitions[name]
        if name in self.unfolders:
            return self.retyping.definition(old, self.term(old.body, None))
        context = Local("", CONTEXT, old.span)
        new = self.retyping.definition(old, self.term(old.body, context))
        return replace(new, parameters=(*new.parameters, context))

    def term(self, term: Term, context: Local | None) -> Term:
        """Only an unfolder has no `context`, outside the folds that the program wrote."""
        span, type = term.span, self.retyping.type(term.type)
        if isinstance(term, core.Lambda) and term.type not in self.unchanged:
            parameter, inner = self.retyping.local(term.parameter), Local("", CONTEXT, span)
            pair, body = Local("", core.Tensor((parameter.type, CONTEXT)), span), self.term(term.body, inner)
            opened = core.Let((core.Binding((parameter, inner), core.Use(pair, span)),), body, body.type, span)
            return core.Lambda(pair, opened, type, span)
        if isinstance(term, core.AdditiveTuple) and term.type not in self.unchanged:
            return core.AdditiveTuple(tuple(map(self.delayed, term.components)), type, span)
        if isinstance(term, core.Case):
            branches = [self.branch(term, case, context) for case in range(len(term.branches))]
            return core.Case(self.term(term.scrutinee, context), tuple(branches), type, span)

        parts = [self.term(part, context) for part in subterms(term)]
        current = core.Use(context, span) if context else _constant(span)
        here = core.Call(HERE, (current,), CONTEXT, span)
        if isinstance(term, core.Call) and term.definition not in self.unfolders:
            parts.append(current)
        elif isinstance(term, core.Construct) and is_written_fold(self.source, term.type, term.case):
            parts.append(here)
        elif isinstance(term, core.Apply) and term.function.type not in self.unchanged:
            parts[1] = core.Tuple((parts[1], here), core.Tensor((parts[1].type, CONTEXT)), span)
        elif isinstance(term, core.Project) and term.operand.type not in self.unchanged:
            return core.Apply(core.Project(parts[0], term.index, core.Function(CONTEXT, type), span), here, type, span)
        return self.retyping.term(term, parts)

    def delayed(self, component: Term) -> Term:
        context = Local("", CONTEXT, component.span)
        body = self.term(component, context)
        return core.Lambda(context, body, core.Function(CONTEXT, body.type), component.span)

    def branch(self, term: core.Case, case: int, context: Local | None) -> core.Branch:
        old, body = term.branches[case]
        fields = tuple(map(self.retyping.local, old))
        if not is_written_fold(self.source, term.scrutinee.type, case):
            return core.Branch(fields, self.term(body, context))
        stored = Local("", CONTEXT, term.span)
        return core.Branch((*fields, stored), self.term(body, stored))
