"""Ways through core terms and types that every pass shares, so that a pass spells out only the nodes it changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import assert_never

from perplc_ir import core
from perplc_ir.core import Additive, Datatype, Function, Local, Recursive, Tensor, Term, Type
from perplc_ir.domains import INT, Data, Integer, Open, Position


def subterms(term: Term) -> tuple[Term, ...]:
    """The terms directly inside, in the order written."""
    match term:
        case core.Use():
            return ()
        case core.Construct() | core.Tuple():
            return term.fields
        case core.Call() | core.Lookup() | core.Primitive():
            return term.arguments
        case core.Factor() | core.Fold() | core.Lambda():
            return (term.body,)
        case core.Amb():
            return term.alternatives
        case core.Case():
            return (term.scrutinee, *[branch.body for branch in term.branches])
        case core.Let():
            return (*[binding.value for binding in term.bindings], term.body)
        case core.Unfold():
            return term.value, term.body
        case core.Apply():
            return term.function, term.argument
        case core.AdditiveTuple():
            return term.components
        case core.Project():
            return (term.operand,)
        case core.Equal():
            return term.operands
        case core.InputNode():
            return (term.position,)
        case core.Read() | core.Literal() | core.InputRoot():
            return ()
        case _:
            assert_never(term)


def rebuild(
    term: Term, parts: Sequence[Term], type: Type, rename: Callable[[Local], Local] = lambda same: same
) -> Term:
    """A copy with other `subterms`, another type, and the locals that it uses or binds renamed."""
    span = term.span
    match term:
        case core.Use():
            return core.Use(rename(term.local), span)
        case core.Construct():
            return core.Construct(term.case, tuple(parts), type, span)
        case core.Call():
            return core.Call(term.definition, tuple(parts), type, span)
        case core.Factor():
            return core.Factor(term.weight, parts[0], type, span)
        case core.Fold():
            return core.Fold(parts[0], type, span)
        case core.Amb():
            return core.Amb(tuple(parts), type, span)
        case core.Tuple():
            return core.Tuple(tuple(parts), type, span)
        case core.Case():
            branches = [
                core.Branch(tuple(map(rename, old.fields)), body) for old, body in zip(term.branches, parts[1:])
            ]
            return core.Case(parts[0], tuple(branches), type, span)
        case core.Let():
            bindings = [
                core.Binding(rename(target) if isinstance(target, Local) else tuple(map(rename, target)), value)
                for (target, _), value in zip(term.bindings, parts)
            ]
            return core.Let(tuple(bindings), parts[-1], type, span)
        case core.Lookup():
            return core.Lookup(term.parameter, tuple(parts), type, span)
        case core.Lambda():
            return core.Lambda(rename(term.parameter), parts[0], type, span)
        case core.Unfold():
            return core.Unfold(rename(term.local), parts[0], parts[1], type, span)
        case core.Apply():
            return core.Apply(parts[0], parts[1], type, span)
        case core.AdditiveTuple():
            return core.AdditiveTuple(tuple(parts), type, span)
        case core.Project():
            return core.Project(parts[0], term.index, type, span)
        case core.Equal():
            return core.Equal(tuple(parts), type, span)
        case core.InputNode():
            return core.InputNode(term.input, term.kind, parts[0], type, span)
        case core.Primitive():
            return core.Primitive(term.operator, tuple(parts), type, span)
        case core.Read() | core.Literal() | core.InputRoot():
            return replace(term, type=type)
        case _:
            assert_never(term)


def with_subterms(term: Term, parts: Sequence[Term]) -> Term:
    """The term with other `subterms`: itself, if they are the same."""
    return term if tuple(parts) == subterms(term) else rebuild(term, parts, term.type)


def map_subterms(term: Term, change: Callable[[Term], Term]) -> Term:
    old = subterms(term)
    if not old:
        return term
    new = tuple([change(part) for part in old])
    return term if new == old else rebuild(term, new, term.type)


def all_terms(roots: Iterable[Term]) -> Iterator[Term]:
    """The roots and every term inside them, in the order written."""
    waiting = list(roots)[::-1]
    while waiting:
        term = waiting.pop()
        yield term
        waiting += subterms(term)[::-1]


def bodies(program: core.Program) -> list[Term]:
    return [*(definition.body for definition in program.definitions.values()), program.main]


def targets(binding: core.Binding) -> tuple[Local, ...]:
    return (binding.target,) if isinstance(binding.target, Local) else binding.target


def bound_locals(term: Term) -> Sequence[Local]:
    """The locals that this node binds."""
    match term:
        case core.Case():
            return [local for branch in term.branches for local in branch.fields]
        case core.Let():
            return [local for binding in term.bindings for local in targets(binding)]
        case core.Lambda():
            return (term.parameter,)
        case core.Unfold():
            return (term.local,)
        case _:
            return ()


class FreeLocals:
    """The free locals of terms, in order of first use. Answers are kept, so nested questions take linear time."""

    def __init__(self) -> None:
        self._known: dict[Term, tuple[Local, ...]] = {}

    def of(self, term: Term) -> tuple[Local, ...]:
        if isinstance(term, core.Use):
            return (term.local,)
        if term not in self._known:
            used = {local: None for part in subterms(term) for local in self.of(part)}
            for local in bound_locals(term):
                used.pop(local, None)
            self._known[term] = tuple(used)
        return self._known[term]


class IntMentions:
    """Whether terms have a part of type `Int`. Answers are kept, so nested questions take linear time."""

    def __init__(self) -> None:
        self._known: dict[Term, bool] = {}

    def within(self, term: Term) -> bool:
        if term not in self._known:
            self._known[term] = isinstance(term.type, Integer) or True in [self.within(part) for part in subterms(term)]
        return self._known[term]


def type_parts(type: Type, datatypes: Mapping[str, Datatype]) -> Sequence[Type]:
    """The types directly inside. A `Recursive` has none: its fields belong to its unfolding."""
    match type:
        case Data(name):
            return [field for constructor in datatypes[name].constructors for field in constructor.fields]
        case Tensor(parts) | Additive(parts):
            return parts
        case Function(argument, result):
            return argument, result
        case Open() | Position() | Integer() | Recursive():
            return ()
        case _:
            assert_never(type)


def map_type_parts(type: Type, change: Callable[[Type], Type]) -> Type:
    """Change the types that are written inside; those behind a datatype's name stay."""
    match type:
        case Tensor(fields):
            return Tensor(tuple([change(field) for field in fields]))
        case Additive(components):
            return Additive(tuple([change(component) for component in components]))
        case Function(argument, result):
            return Function(change(argument), change(result))
        case Open() | Position() | Integer() | Data() | Recursive():
            return type
        case _:
            assert_never(type)


class TypeFacts:
    """What types contain, each worked out once."""

    def __init__(self, datatypes: Mapping[str, Datatype]) -> None:
        self.datatypes = datatypes
        self._copyable: dict[Type, bool] = {}
        self._recursives: dict[Type, tuple[str, ...]] = {}
        self._has_ints: dict[Type, bool] = {INT: True}

    def copyable(self, type: Type) -> bool:
        known = self._copyable.get(type)
        if known is None:
            if isinstance(type, Function | Additive | Recursive):
                known = isinstance(type, Recursive) and self.datatypes[type.name].rereadable
            else:
                known = all(map(self.copyable, type_parts(type, self.datatypes)))
            self._copyable[type] = known
        return known

    def recursives(self, type: Type) -> tuple[str, ...]:
        """The recursive types that it reaches without passing through one."""
        if isinstance(type, Recursive):
            return (type.name,)
        if type not in self._recursives:
            names = [name for part in type_parts(type, self.datatypes) for name in self.recursives(part)]
            self._recursives[type] = tuple(dict.fromkeys(names))
        return self._recursives[type]

    def has_ints(self, type: Type) -> bool:
        """Whether it reaches `Int` without passing through a recursive type."""
        if type not in self._has_ints:
            self._has_ints[type] = True in [self.has_ints(part) for part in type_parts(type, self.datatypes)]
        return self._has_ints[type]

    def fields(self, type: Type, case: int) -> tuple[Type, ...]:
        """The types of the fields of a tuple, or of one constructor of a datatype or its unfolding. An Int has none."""
        if isinstance(type, (Recursive, Data)):
            return self.datatypes[type.name].constructors[case].fields
        if isinstance(type, Integer):
            return ()
        assert isinstance(type, Tensor)
        return type.fields

    def literal_types(self, literal: core.Literal) -> Iterator[Type]:
        """The type of each of the literal's cases."""
        waiting = [literal.type]
        for case in literal.cases:
            yield waiting[-1]
            waiting += self.fields(waiting.pop(), case)[::-1]


class Retyping:
    """A change of types, carried to locals and datatypes. `change` says what becomes of a type, given its new parts."""

    def __init__(self, change: Callable[[Type, Type], Type]) -> None:
        self._change = change
        self._types: dict[Type, Type] = {}
        self._locals: dict[Local, Local] = {}

    def type(self, old: Type) -> Type:
        new = self._types.get(old)
        if new is None:
            new = self._types[old] = self._change(old, map_type_parts(old, self.type))
        return new

    def local(self, old: Local) -> Local:
        new = self._locals.get(old)
        if new is None:
            new = self._locals[old] = Local(old.name, self.type(old.type), old.span)
        return new

    def term(self, old: Term, parts: Sequence[Term]) -> Term:
        return rebuild(old, parts, self.type(old.type), self.local)

    def definition(self, old: core.Definition, body: Term) -> core.Definition:
        return replace(old, parameters=tuple(map(self.local, old.parameters)), body=body)

    def datatype(self, old: Datatype) -> Datatype:
        constructors = [core.Constructor(name, tuple(map(self.type, fields))) for name, fields in old.constructors]
        return replace(old, constructors=tuple(constructors))
