"""Eliminate every recursive type of a linear program, in a legal order, to give a μ-free program.

Each type becomes a *folded* datatype, and one generated definition gets the code that moves:

    defunctionalized    fold e_i               ->  Fold_i captured_i
                        unfold x = e in b      ->  let x = unfold[T] e in b
                        unfold[T] f            =   case f of Fold_i captured_i -> e_i | ...

    refunctionalized    fold e                 ->  fold[T] e
                        unfold x = e in b_i    ->  case e of Methods m -> m.i captured_i
                        fold[T] x              =   Methods <\\captured_i. b_i, ...>

A folded value is used exactly once, so the work that moves is still done exactly once. Neither rewriting changes any
term's free locals, so one pass eliminates all the types. The order ensures that no folded datatype contains itself.
"""

from __future__ import annotations

from dataclasses import replace

from perplc.lower.builders import put_together, uses
from perplc.lower.inputs import MOST_FOLDS
from perplc.lower.order import Order
from perplc.lower.sites import Site, folded_name
from perplc_ir import core
from perplc_ir.core import Local, Program, Term, Type
from perplc_ir.core_walk import Retyping, subterms
from perplc_ir.domains import Data


def eliminate(linear: Program, order: Order) -> Program:
    eliminator = _Eliminator(linear, order)
    retyping = eliminator.retyping
    datatypes = {name: retyping.datatype(datatype) for name, datatype in linear.datatypes.items()}
    definitions = {
        name: retyping.definition(each, eliminator.term(each.body)) for name, each in linear.definitions.items()
    }
    main = eliminator.term(linear.main)

    folded = {}
    # Moved code can mention a type that has no sites and that nothing else mentions, so this list may still grow.
    for name in eliminator.recursive_types:
        defunctionalized = name not in eliminator.refunctionalized
        constructors, moved_code = eliminator.unfolder(name) if defunctionalized else eliminator.folder(name)
        datatypes[_folded(name).name] = core.Datatype(_folded(name).name, constructors, linear.datatypes[name].span)
        definitions[eliminator.definition_name(name)] = moved_code
        folded[_folded(name).name] = core.Folded(name, eliminator.definition_name(name), defunctionalized)
    return replace(linear, datatypes=datatypes, definitions=definitions, main=main, folded=folded)


def _folded(name: str) -> Data:
    return Data(f"folded[{name}]")


def _constant(term: Term, folds: int) -> tuple[object, ...] | None:
    """A key for a term that is made of constructors alone, with folds nested at most so deep."""
    if isinstance(term, core.Fold):
        return _constant(term.body, folds - 1) if folds else None
    if isinstance(term, core.Primitive) and isinstance(term.operator, core.Numeral):
        return (term.operator.value,)
    if not isinstance(term, core.Construct | core.Tuple):
        return None
    key: list[object] = [term.case if isinstance(term, core.Construct) else 0]
    for field in term.fields:
        key.append(_constant(field, folds))
        if key[-1] is None:
            return None
    return tuple(key)


class _Eliminator:
    def __init__(self, linear: Program, order: Order) -> None:
        self.datatypes, self.sites = linear.datatypes, order.sites
        self.refunctionalized = {step.instance for step in order.steps if step.method == "R"}
        self.recursive_types: list[str] = []
        self.retyping = Retyping(self.type)
        self.places = {
            site.term: (index, site) for group in self.sites.unfolds.values() for index, site in enumerate(group)
        }
        self.folds: dict[str, list[Site]] = {}
        for name in self.sites.folds.keys() - self.refunctionalized:
            self.number_folds(name)
        self.method_types: dict[str, core.Additive] = {}

    def number_folds(self, name: str) -> None:
        """Folds of one constant share a constructor, so that literals share their common ends."""
        distinct = self.folds[name] = []
        numbers: dict[object, int] = {}
        for site in self.sites.folds[name]:
            number = numbers.setdefault(_constant(site.term, MOST_FOLDS) or site.term, len(distinct))
            distinct += [site] * (number == len(distinct))
            self.places[site.term] = number, site

    def type(self, old: Type, new: Type) -> Type:
        if not isinstance(old, core.Recursive):
            return new
        self.recursive_types.append(old.name)
        return _folded(old.name)

    def definition_name(self, name: str) -> str:
        return f"fold[{name}]" if name in self.refunctionalized else f"unfold[{name}]"

    def term(self, term: Term) -> Term:
        if isinstance(term, core.Fold):
            return self.fold(term)
        if isinstance(term, core.Unfold):
            return self.unfold(term)
        return self.retyping.term(term, [self.term(part) for part in subterms(term)])

    def fold(self, term: core.Fold) -> Term:
        name, type = folded_name(term), self.retyping.type(term.type)
        if name in self.refunctionalized:
            return core.Call(self.definition_name(name), (self.term(term.body),), type, term.span)
        index, site = self.places[term]
        return core.Construct(index, uses(self.captured(site), term.span), type, term.span)

    def unfold(self, term: core.Unfold) -> Term:
        name, type, span = folded_name(term), self.retyping.type(term.type), term.span
        if name not in self.refunctionalized:
            unfolded = core.Call(self.definition_name(name), (self.term(term.value),), Data(name), span)
            binding = core.Binding(self.retyping.local(term.local), unfolded)
            return core.Let((binding,), self.term(term.body), type, span)
        index, site = self.places[term]
        methods = Local("methods", self.methods(name), span)
        method = core.Project(core.Use(methods, span), index, self.methods(name).components[index], span)
        argument = put_together(self.captured_type(site), 0, uses(self.captured(site), span), span)
        branch = core.Branch((methods,), core.Apply(method, argument, type, span))
        return core.Case(self.term(term.value), (branch,), type, span)

    def captured(self, site: Site) -> tuple[Local, ...]:
        return tuple(map(self.retyping.local, site.captured))

    def captured_type(self, site: Site) -> core.Tensor:
        return core.Tensor(tuple([local.type for local in self.captured(site)]))

    def methods(self, name: str) -> core.Additive:
        if name not in self.method_types:
            sites = self.sites.unfolds.get(name, ())
            functions = [core.Function(self.captured_type(site), self.retyping.type(site.term.type)) for site in sites]
            self.method_types[name] = core.Additive(tuple(functions))
        return self.method_types[name]

    def unfolder(self, name: str) -> tuple[tuple[core.Constructor, ...], core.Definition]:
        """The constructors of a defunctionalized type, and the definition that holds the bodies of its folds."""
        sites = self.folds.get(name, [])
        span = self.datatypes[name].span
        value = Local("folded", _folded(name), span)
        constructors = [
            core.Constructor(f"Fold{i}", self.captured_type(site).fields) for i, site in enumerate(sites, 1)
        ]
        branches = [core.Branch(self.captured(site), self.term(site.term.body)) for site in sites]
        body = core.Case(core.Use(value, span), tuple(branches), Data(name), span)
        purpose = f"building `{self.datatypes[name].untagged}`"
        return tuple(constructors), core.Definition("", (value,), body, span, purpose=purpose)

    def folder(self, name: str) -> tuple[tuple[core.Constructor, ...], core.Definition]:
        """The constructor of a refunctionalized type, and the definition that holds the bodies of its unfolds."""
        span, methods = self.datatypes[name].span, self.methods(name)
        value = Local("unfolded", Data(name), span)
        functions = []
        for site, type in zip(self.sites.unfolds.get(name, ()), methods.components):
            assert isinstance(site.term, core.Unfold)
            here, body = site.term.span, self.term(site.term.body)
            argument = Local("captured", self.captured_type(site), here)
            bindings = (
                core.Binding(self.captured(site), core.Use(argument, here)),
                core.Binding(self.retyping.local(site.term.local), core.Use(value, here)),
            )
            functions.append(core.Lambda(argument, core.Let(bindings, body, body.type, here), type, here))
        body = core.Construct(0, (core.AdditiveTuple(tuple(functions), methods, span),), _folded(name), span)
        purpose = f"taking apart `{self.datatypes[name].untagged}`"
        return (core.Constructor("Methods", (methods,)),), core.Definition("", (value,), body, span, purpose=purpose)
