"""Where a program only puts back what it took apart, use the value that it started from.

    unfold u = v in case u of Cons a more -> f (fold (Cons a more))      becomes      ... -> f v

Such a fold captures `more`, which stands in the way of defunctionalizing. Using `v` again is right if unfolding it is
free and always gives the same: that is, if every other fold of its type, and of each type inside it, is *plain data*,
made of constructors, copyable locals and nodes of inputs. Those types are marked `rereadable`. They are always
defunctionalized, so their values are positions or constants, which can be copied and dropped.

A soft input gives each reading of a node its own weight and element, so it is not plain data.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from perplc.lower.sites import find_sites, folded_name
from perplc_ir import core
from perplc_ir.core import Local, Program, Term
from perplc_ir.core_walk import FreeLocals, TypeFacts, all_terms, bodies, map_subterms, type_parts, with_subterms
from perplc_ir.domains import Data, Position


def reread(program: Program, soft_inputs: Collection[str] = (), excluded: Collection[str] = ()) -> Program:
    """Inputs and literals have been expanded. The `excluded` recursive types are left as they are."""
    if not any(isinstance(term, core.Unfold) for term in all_terms(bodies(program))):
        return program
    trial = _Rewriter(program, program.datatypes)
    rewritten = trial.program()
    if not trial.blocked:
        return program
    plain = _plain_types(rewritten, soft_inputs).difference(excluded)
    groups = [_types_within(name, program) for name in trial.blocked]
    chosen = {name for group in groups if group is not None and group <= plain for name in group}
    if not chosen:
        return program
    datatypes = {**program.datatypes, **{name: replace(program.datatypes[name], rereadable=True) for name in chosen}}
    return replace(_Rewriter(program, chosen).program(), datatypes=datatypes)


def rereadable_types(linear: Program) -> set[str]:
    return {name for name, datatype in linear.datatypes.items() if datatype.rereadable}


def _types_within(name: str, program: Program) -> set[str] | None:
    """A recursive type and all those that its values contain; None if they contain a function or an additive tuple."""
    found: list[core.Type] = [core.Recursive(name)]
    for type in found:
        if isinstance(type, core.Function | core.Additive):
            return None
        parts = [Data(type.name)] if isinstance(type, core.Recursive) else type_parts(type, program.datatypes)
        found += [part for part in dict.fromkeys(parts) if part not in found]
    return {type.name for type in found if isinstance(type, core.Recursive)}


def _plain_types(program: Program, soft_inputs: Collection[str]) -> set[str]:
    facts = TypeFacts(program.datatypes)

    def is_plain(term: Term) -> bool:
        match term:
            case core.InputNode() | core.InputRoot():
                return term.input not in soft_inputs
            case core.Primitive(operator):
                return operator in ("+", "-", "*") or isinstance(operator, core.Numeral | core.Length)
            case core.Call():
                return is_reader(term.definition)
            case _:
                return isinstance(term, core.Use | core.Construct | core.Tuple | core.Fold | core.Case | core.Let)

    def is_reader(name: str) -> bool:
        """A reader's body is a fold, which is judged with the others of its type."""
        return any(isinstance(parameter.type, Position) for parameter in program.definitions[name].parameters)

    return set(program.datatypes) - {
        name
        for name, sites in find_sites(program).folds.items()
        for fold, captured in sites
        if not all(facts.copyable(local.type) for local in captured) or not all(map(is_plain, all_terms([fold])))
    }


class _Rewriter:
    """Replaces the folds of some types. `blocked` gains each type that had one which captured a recursive value."""

    def __init__(self, program: Program, types: Collection[str]) -> None:
        self.source, self.types = program, types
        self.facts, self.free = TypeFacts(program.datatypes), FreeLocals()
        self.blocked: dict[str, None] = {}
        self.reused: set[Local] = set()
        self.open_folds = 0
        # What is known on the way to the current term.
        self.aliases: dict[Local, Local] = {}
        self.unfolded: dict[Local, Local] = {}
        self.opened: dict[Local, tuple[int, Sequence[Local]]] = {}

    def program(self) -> Program:
        definitions = {name: replace(each, body=self.term(each.body)) for name, each in self.source.definitions.items()}
        return replace(self.source, definitions=definitions, main=self.term(self.source.main))

    def term(self, term: Term) -> Term:
        match term:
            case core.Fold():
                return self.fold(term)
            case core.Unfold() if folded_name(term) in self.types:
                return self.unfold(term)
            case core.Case():
                return self.case(term)
            case core.Let():
                return self.block(term)
            case _:
                return map_subterms(term, self.term)

    def fold(self, fold: core.Fold) -> Term:
        original = next((local for local in reversed(self.unfolded) if self.spells(fold, local)), None)
        if original is not None:
            blocks = not all(self.facts.copyable(local.type) for local in self.free.of(fold))
            if blocks:
                self.blocked[folded_name(fold)] = None
            # A fold that blocked nothing must not make the one around it capture a recursive value.
            if blocks or not self.open_folds:
                self.reused.add(original)
                return core.Use(original, fold.span)
        self.open_folds += 1
        body = self.term(fold.body)
        self.open_folds -= 1
        return with_subterms(fold, [body])

    def unfold(self, unfold: core.Unfold) -> Term:
        value, span = self.term(unfold.value), unfold.span
        whole = self.named(value) or Local("", value.type, span)
        earlier, self.unfolded = self.unfolded, {**self.unfolded, whole: unfold.local}
        body = self.term(unfold.body)
        self.unfolded = earlier
        if isinstance(value, core.Use) or whole not in self.reused:
            return with_subterms(unfold, [value, body])
        inner = with_subterms(unfold, [core.Use(whole, span), body])
        return core.Let((core.Binding(whole, value),), inner, inner.type, span)

    def case(self, case: core.Case) -> Term:
        parts = [self.term(case.scrutinee)]
        whole, earlier = self.named(parts[0]), self.opened
        for index, (fields, body) in enumerate(case.branches):
            if whole and self.unfolded:
                self.opened = {**earlier, whole: (index, fields)}
            parts.append(self.term(body))
        self.opened = earlier
        return with_subterms(case, parts)

    def block(self, let: core.Let) -> Term:
        parts, earlier = [], self.opened
        for target, value in let.bindings:
            parts.append(self.term(value))
            whole = self.named(parts[-1])
            if whole and isinstance(target, Local):
                self.aliases[target] = whole
            elif whole and self.unfolded and not isinstance(target, Local):
                self.opened = {**self.opened, whole: (0, target)}
        parts.append(self.term(let.body))
        self.opened = earlier
        return with_subterms(let, parts)

    def named(self, term: Term) -> Local | None:
        """The first local that was bound to the term's value, if the term is a local."""
        return self.aliases.get(term.local, term.local) if isinstance(term, core.Use) else None

    def spells(self, term: Term, local: Local) -> bool:
        """Whether the term is sure to give the local's value, at no cost."""
        if term.type != local.type:
            return False
        match term:
            case core.Fold():
                return local in self.unfolded and self.spells(term.body, self.unfolded[local])
            case core.Construct() | core.Tuple() if local in self.opened:
                case, fields = self.opened[local]
                is_same_case = isinstance(term, core.Tuple) or term.case == case
                return is_same_case and all(map(self.spells, term.fields, fields))
            case _:
                return self.named(term) is local
