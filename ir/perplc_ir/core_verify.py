"""Check a core program against the invariants of its stage: scope, types, which nodes occur, and uses of locals."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, assert_never

from perplc_ir import core
from perplc_ir.core import Local, Program, Term, Type
from perplc_ir.core_show import show_type
from perplc_ir.core_walk import TypeFacts, subterms, targets, type_parts
from perplc_ir.domains import BOOL, INT, Data, Open, Position
from perplc_ir.integers import COMPARISONS, LARGEST
from perplc_ir.source import InvalidIR, require


@dataclass(frozen=True, slots=True)
class _Stage:
    name: str
    linear: bool
    banned: tuple[type, ...]


def verify_affine(program: Program) -> None:
    _Checker(program, _Stage("affine", False, (core.InputRoot, core.InputNode, Position))).check()


def verify_linear(program: Program) -> None:
    _Checker(program, _Stage("linear", True, (core.Read, core.Literal))).check()


def verify_mufree(program: Program) -> None:
    _Checker(program, _Stage("μ-free", True, (core.Read, core.Literal, core.Fold, core.Unfold, core.Recursive))).check()


class _Usage(NamedTuple):
    """The locals that a term uses and cannot copy. If it `fails` on every path, it may leave others unused."""

    locals: frozenset[Local] = frozenset()
    fails: bool = False


_NOTHING = _Usage()


class _Checker:
    def __init__(self, program: Program, stage: _Stage) -> None:
        self.program, self.stage = program, stage
        self.facts = TypeFacts(program.datatypes)
        self.parameters = {extern.name: extern.types for extern in program.parameters}
        self.inputs = {extern.name: extern.types[0] for extern in program.inputs}
        self.scope: set[Local] = set()
        self.finished: dict[Type, bool] = {}

    def check(self) -> None:
        program = self.program
        require("Bool" in program.datatypes, "there is no datatype Bool")
        require((program.interface is not None) == self.stage.linear, "only a linear program has an interface")
        for name in program.datatypes:
            self.well_formed(Data(name))
        scopes = [(name, each.parameters, each.body) for name, each in program.definitions.items()]
        for name, parameters, body in [*scopes, ("the final term", (), program.main)]:
            try:
                self.under(parameters, body)
            except InvalidIR as fault:
                raise InvalidIR(f"in {name}: {fault}") from None

    def well_formed(self, type: Type) -> None:
        if type in self.finished:
            require(self.finished[type], "a datatype contains itself without a fold")
            return
        self.finished[type] = False
        if isinstance(type, self.stage.banned):
            raise InvalidIR(f"a {self.stage.name} program has the type {show_type(type)}")
        if isinstance(type, Data | core.Recursive):
            require(type.name in self.program.datatypes, f"there is no datatype {type.name}")
        for part in type_parts(type, self.program.datatypes):
            self.well_formed(part)
        self.finished[type] = True

    def term(self, term: Term) -> _Usage:
        if isinstance(term, self.stage.banned):
            raise InvalidIR(f"a {self.stage.name} program has a {type(term).__name__}")
        if not self.finished.get(term.type):
            self.well_formed(term.type)
        if not self.well_typed(term):
            raise InvalidIR(f"the types of a {type(term).__name__} on line {term.span.line} do not fit")
        match term:
            case core.Use():
                if term.local not in self.scope:
                    raise InvalidIR(f"{term.local.name} is not in scope")
                return _NOTHING if self.facts.copyable(term.type) else _Usage(frozenset([term.local]))
            case core.Construct(fields=()):
                return _NOTHING
            case core.Factor() | core.Fold():
                return self.term(term.body)
            case core.Amb() | core.AdditiveTuple():
                return self.either([self.term(part) for part in subterms(term)])
            case core.Case():
                return self.both(
                    [self.term(term.scrutinee), self.either([self.under(*each) for each in term.branches])]
                )
            case core.Lambda():
                return self.under([term.parameter], term.body)
            case core.Unfold():
                return self.both([self.term(term.value), self.under([term.local], term.body)])
            case core.Let():
                usages = []
                for binding in term.bindings:
                    usages.append(self.term(binding.value))
                    self.enter(targets(binding))
                usage = self.both([*usages, self.term(term.body)])
                return self.leave([local for binding in term.bindings for local in targets(binding)], usage)
            case _:
                parts = subterms(term)
                return self.both([self.term(part) for part in parts]) if parts else _NOTHING

    def under(self, locals: Sequence[Local], body: Term) -> _Usage:
        if not locals:
            return self.term(body)
        self.enter(locals)
        return self.leave(locals, self.term(body))

    def enter(self, locals: Iterable[Local]) -> None:
        for local in locals:
            if local in self.scope:
                raise InvalidIR(f"{local.name} is bound inside its own scope")
            self.well_formed(local.type)
            self.scope.add(local)

    def leave(self, locals: Sequence[Local], usage: _Usage) -> _Usage:
        self.scope.difference_update(locals)
        if self.stage.linear and not usage.fails:
            for local in locals:
                require(local in usage.locals or self.facts.copyable(local.type), f"{local.name} is not used")
        return _Usage(usage.locals.difference(locals), usage.fails) if locals else usage

    def both(self, usages: Sequence[_Usage]) -> _Usage:
        usages = [usage for usage in usages if usage is not _NOTHING]
        if len(usages) < 2:
            return usages[0] if usages else _NOTHING
        used = frozenset().union(*[usage.locals for usage in usages])
        require(len(used) == sum(len(usage.locals) for usage in usages), "a local that is not copyable is used twice")
        return _Usage(used, any(usage.fails for usage in usages))

    def either(self, usages: Sequence[_Usage]) -> _Usage:
        used = frozenset().union(*[usage.locals for usage in usages])
        if self.stage.linear:
            require(all(fails or locals == used for locals, fails in usages), "a branch leaves a local unused")
        return _Usage(used, all(usage.fails for usage in usages))

    def well_typed(self, term: Term) -> bool:
        """Whether the term's type follows from those of its parts."""
        type = term.type
        match term:
            case core.Use():
                return True
            case core.Construct():
                cases = self.cases(type)
                return 0 <= term.case < len(cases) and _types(term.fields) == cases[term.case].fields
            case core.Call():
                called = self.program.definitions.get(term.definition)
                return bool(called and _types(term.arguments) == _types(called.parameters) and type == called.body.type)
            case core.Factor():
                return term.weight >= 0 and term.body.type == type
            case core.Fold():
                return isinstance(type, core.Recursive) and term.body.type == Data(type.name)
            case core.Amb():
                return all(alternative.type == type for alternative in term.alternatives)
            case core.Tuple():
                return type == core.Tensor(_types(term.fields))
            case core.Case():
                return (
                    isinstance(term.scrutinee.type, Data)
                    and [_types(branch.fields) for branch in term.branches]
                    == [case.fields for case in self.cases(term.scrutinee.type)]
                    and all(branch.body.type == type for branch in term.branches)
                )
            case core.Let():
                return term.body.type == type and all(
                    value.type == (target.type if isinstance(target, Local) else core.Tensor(_types(target)))
                    for target, value in term.bindings
                )
            case core.Lookup():
                return self.parameters.get(term.parameter) == (*_types(term.arguments), type)
            case core.Lambda():
                return type == core.Function(term.parameter.type, term.body.type)
            case core.Apply():
                return term.function.type == core.Function(term.argument.type, type)
            case core.AdditiveTuple():
                return type == core.Additive(_types(term.components))
            case core.Project():
                additive = term.operand.type
                return isinstance(additive, core.Additive) and additive.components[term.index : term.index + 1] == (
                    type,
                )
            case core.Unfold():
                folded = term.value.type
                return isinstance(folded, core.Recursive) and (Data(folded.name), type) == _types(
                    [term.local, term.body]
                )
            case core.Equal():
                first = term.operands[0].type
                is_whole = first == INT or not self.facts.has_ints(first)
                simple = len(term.operands) == 2 and self.facts.copyable(first) and is_whole
                alike = len({self.untagged(operand.type) for operand in term.operands}) == 1
                return type == BOOL and alike and (simple if self.stage.linear else len(term.operands) > 1)
            case core.Read():
                return term.input in self.inputs and self.untagged(self.inputs[term.input]) == self.untagged(type)
            case core.Literal():
                return self.spells_a_value(term)
            case core.InputRoot():
                return type == Position(term.input)
            case core.InputNode():
                return term.position.type == Position(term.input) and self.facts.copyable(type)
            case core.Primitive():
                return self.fits_its_operator(term)
            case _:
                assert_never(term)

    def fits_its_operator(self, term: core.Primitive) -> bool:
        types = (*_types(term.arguments), term.type)
        match term.operator:
            case "index":
                return any(types in ((INT, Open(name)), (Open(name), INT)) for name in self.program.extents)
            case str():
                return types == (INT, INT, BOOL if term.operator in COMPARISONS else INT)
            case core.Numeral(value):
                return types == (INT,) and abs(value) <= LARGEST
            case core.Length(input):
                return types == (INT,) and input in self.inputs
            case core.Element(input):
                return not self.stage.linear and types[:-1] == (INT,) and input in self.inputs
            case core.Seek(input):
                return types == (INT, Position(input))
            case core.Weigh():
                return types == (INT,) * len(term.arguments) + (core.UNIT,)
            case _:
                assert_never(term.operator)

    def cases(self, type: Type) -> tuple[core.Constructor, ...]:
        return self.program.datatypes[type.name].constructors if isinstance(type, Data) else ()

    def untagged(self, type: Type) -> str:
        return show_type(type, lambda named: self.program.datatypes[named.name].untagged)

    def spells_a_value(self, literal: core.Literal) -> bool:
        waiting = [literal.type]
        for case in literal.cases:
            type = waiting.pop() if waiting else None
            if isinstance(type, (core.Recursive, Data)):
                if not 0 <= case < len(self.program.datatypes[type.name].constructors):
                    return False
            elif type != INT and not (isinstance(type, core.Tensor) and case == 0):
                return False
            assert type is not None
            waiting += self.facts.fields(type, case)[::-1]
        return not waiting


def _types(typed: Iterable[Term | Local]) -> tuple[Type, ...]:
    return tuple([each.type for each in typed])
