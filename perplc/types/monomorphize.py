"""Write out, as core, one copy of each definition for each type and tags at which the final term reaches it.

A group of mutually recursive definitions is copied as a whole, since inside it each has one type. A `fix` becomes a
definition whose first parameters are what it captures; so do a large branch that its `case` reaches in several ways,
and each piece of a long list.
"""

from __future__ import annotations

import itertools
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple, assert_never

from perplc.support.diagnostics import beyond
from perplc.types import building, model, tree
from perplc.types.addition import Addition
from perplc.types.branching import Branching
from perplc.types.instances import Ground, Instances, Substitution
from perplc.types.report import too_large
from perplc_ir import core
from perplc_ir.core_walk import IntMentions
from perplc_ir.interface import Extent
from perplc_ir.source import Span
from perplc_runtime.support.limits import INSTANCES, PROGRAM_SIZE

MOST_REPEATED_NODES = 24


def monomorphize(
    main: tree.Definition, externs: Sequence[tree.Extern], open_types: Sequence[str], extents: Mapping[str, Extent]
) -> core.Program:
    program = _Program(has_extents=bool(extents))
    assert main.body
    try:
        term = _Writer(program, program.new_copy({}), "main", {}).term(main.body)
        while program.waiting:
            name, definition, copy = program.waiting.popleft()
            assert definition.body
            parameters, body = _Writer(program, copy, name, {}).function((), definition.body)
            span, hidden = copy.caller or definition.span, copy.caller is not None
            program.definitions[name] = core.Definition(definition.name, parameters, body, span, hidden)
        declared = [(extern.is_input, program.extern(extern)) for extern in externs]
    except model.TooLarge:
        raise too_large(program.instances.span) from None
    return core.Program(
        program.instances.datatypes,
        program.definitions,
        term,
        tuple(open_types),
        parameters=tuple(extern for is_input, extern in declared if not is_input),
        inputs=tuple(extern for is_input, extern in declared if is_input),
        extents=extents,
    )


class _Lifted(NamedTuple):
    name: str
    captured: Sequence[tree.Local]
    arity: int


class _Copy(NamedTuple):
    """One instance of a group, with the names of its members and of what has been lifted out of them.

    The prelude's code is placed at the `caller` that it was copied for, so that later passes speak of the user's lines.
    """

    ground: Substitution
    caller: Span | None
    names: dict[tree.Definition, str]
    lifted: dict[tree.Term, _Lifted]


class _Program:
    def __init__(self, has_extents: bool) -> None:
        self.has_extents = has_extents
        self.instances = Instances()
        self.definitions: dict[str, core.Definition] = {}
        self.addition = Addition(self.definitions, self.new_name)
        self.copies: dict[tuple[tree.Definition | None, frozenset[tuple[model.Cell, Ground | int]]], _Copy] = {}
        self.waiting: deque[tuple[str, tree.Definition, _Copy]] = deque()
        self.counts: Counter[str] = Counter()
        self.plain_names: set[str] = set()
        self.ints = IntMentions()
        self.instances_left, self.nodes_left = INSTANCES.value, PROGRAM_SIZE.value

    def new_copy(self, given: Mapping[model.Cell, Ground | int], caller: Span | None = None) -> _Copy:
        return _Copy(Substitution(self.instances, given), caller, {}, {})

    def new_name(self, stem: str, kind: str = "inst") -> str:
        self.counts[stem] += 1
        return f"{stem}/{kind}{self.counts[stem] - 1}"

    def instance(self, use: tree.Global, copy: _Copy) -> str:
        """The name of the copy of a global that a use in `copy` refers to."""
        definition = use.definition
        if use.instance is not None:
            ground = copy.ground
            values = [ground.tag(cell) if isinstance(cell, model.Tag) else ground.apply(cell) for cell in use.instance]
            if definition.is_overloaded:
                values = [value.tags[0] for value in values if isinstance(value, Ground)]
            given = dict(zip(definition.cells, values))
            key = (definition.group, frozenset(given.items()))
            if key not in self.copies:
                self.copies[key] = self.new_copy(given, definition.first_use and (copy.caller or use.span))
            copy = self.copies[key]
        if definition not in copy.names:
            name = definition.name
            if definition.cells or name in self.plain_names:
                name = self.new_name(name)
                self.instances_left -= 1
                if self.instances_left < 0:
                    note = "a global is copied for each type that it is used at, and each list or number has its own"
                    raise beyond(INSTANCES, f"with those of `{definition.name}`, the globals have", use.span, [note])
            self.plain_names.add(name)
            copy.names[definition] = name
            self.waiting.append((name, definition, copy))
        return copy.names[definition]

    def extern(self, extern: tree.Extern) -> core.Extern:
        self.instances.span = extern.span
        return core.Extern(extern.name, tuple([type.core for type in self.stored_types(extern)]), extern.span)

    def stored_types(self, extern: tree.Extern) -> list[Ground]:
        instances = self.instances
        return _curried(
            instances.finish(instances.erase(Substitution(instances, {}).apply(model.retag(extern.stored))))
        )

    def spend(self, nodes: int, span: Span) -> None:
        self.nodes_left -= nodes
        self.instances.span = span
        if self.nodes_left < 0:
            raise beyond(PROGRAM_SIZE, "by this point the program has grown to", span)


class _Writer:
    """Writes one core definition."""

    def __init__(self, program: _Program, copy: _Copy, name: str, locals: dict[tree.Local, core.Local]) -> None:
        self.program, self.copy, self.name, self.locals = program, copy, name, locals
        self.ground = copy.ground

    def bind(self, local: tree.Local) -> core.Local:
        self.locals[local] = core.Local(local.name, self.ground(local.type).core, self.copy.caller or local.span)
        return self.locals[local]

    def function(self, captured: Sequence[tree.Local], term: tree.Term) -> tuple[tuple[core.Local, ...], core.Term]:
        parameters, body = tree.leading_lambdas(term)
        return tuple([self.bind(local) for local in (*captured, *parameters)]), self.term(body)

    def terms(self, terms: Sequence[tree.Term]) -> tuple[core.Term, ...]:
        return tuple([self.term(term) for term in terms])

    def term(self, term: tree.Term) -> core.Term:
        span = self.copy.caller or term.span
        self.program.spend(1, span)
        type = self.ground(term.type)
        match term:
            case tree.Use():
                return core.Use(self.locals[term.local], span)
            case tree.Constant():
                value = building.constant(term.items, type, span)
                # A literal is flat, and far cheaper than as many nodes.
                self.program.spend(len(value.cases) // 8 if isinstance(value, core.Literal) else 0, span)
                return value
            case tree.Factor():
                return core.Factor(term.weight, self.term(term.body), type.core, span)
            case tree.Apply():
                return self._call(term.function, self.terms(term.arguments), span)
            case tree.Global() | tree.External() | tree.Construct() | tree.Primitive() | tree.Fix() | tree.Recur():
                return self._call(term, (), span)
            case tree.Amb():
                return core.Amb(self.terms(term.alternatives), type.core, span)
            case tree.Let():
                return building.let([self._binding(binding) for binding in term.bindings], self.term(term.body), span)
            case tree.If():
                condition, then, otherwise = self.terms(tree.children(term))
                return building.conditional(condition, then, otherwise, span)
            case tree.Case():
                return self._case(term, type, span)
            case tree.Lambda():
                return core.Lambda(self.bind(term.parameter), self.term(term.body), type.core, span)
            case tree.Tuple():
                return core.Tuple(self.terms(term.fields), type.core, span)
            case tree.AdditiveTuple():
                return core.AdditiveTuple(self.terms(term.components), type.core, span)
            case tree.Project():
                return self._project(term, type)
            case tree.Equal():
                return core.Equal(self.terms(term.operands), type.core, span)
            case tree.Plus() if type.head is model.INT:
                return core.Primitive("+", self.terms([term.left, term.right]), type.core, span)
            case tree.Plus():
                operands = [(self.term(operand), self.ground(operand.type)) for operand in (term.left, term.right)]
                return self.program.addition.add(operands, type, span)
            case tree.Typed():
                return self.term(term.term)
            case tree.Chain():
                for hole, piece in reversed(list(zip(term.holes, term.pieces[1:]))):
                    self._lift(hole, piece, term.first_inner)
                return self.term(term.pieces[0])
            case tree.Hole():
                return self._lifted(term, term, 0, (), span)
            case _:
                assert_never(term)

    def _binding(self, binding: tree.Binding) -> core.Binding:
        pattern, value = binding.pattern, self.term(binding.value)
        if pattern.local:
            return core.Binding(self.bind(pattern.local), value)
        return core.Binding(tuple([self.bind(field.local) for field in pattern.fields if field.local]), value)

    def _project(self, term: tree.Project, type: Ground) -> core.Term:
        value, span = self.term(term.value), term.span
        if isinstance(value.type, core.Additive):
            return core.Project(value, term.index, type.core, span)
        assert isinstance(value.type, core.Tensor)
        names = ["component" if i == term.index else "_" for i in range(len(value.type.fields))]
        fields = tuple([core.Local(name, field, span) for name, field in zip(names, value.type.fields)])
        return building.let([core.Binding(fields, value)], core.Use(fields[term.index], span), span)

    def _call(self, function: tree.Term, arguments: Sequence[core.Term], span: Span) -> core.Term:
        build: building.Saturated
        type = self.ground(function.type)
        match function:
            case tree.Construct(constructor=constructor):
                arity = len(constructor.fields)
                build = lambda fields, result: building.construct(constructor.number, fields, result, span)  # noqa: E731
            case tree.Global(definition=definition) if _is_identity(definition, type) and arguments:
                return arguments[0]
            case tree.Global(definition=definition) if (
                definition.is_prelude("not") and arguments and self.program.ints.within(arguments[0])
            ):
                # Written out, it lets lowering see the comparisons under it.
                false, true = [building.construct(case, (), self.program.instances.bool, span) for case in (0, 1)]
                return building.conditional(arguments[0], false, true, span)
            case tree.Global(definition=definition) if definition.is_overloaded and type.arguments[0].head is model.INT:
                arity = 2
                build = lambda given, _: building.extreme("<=" if definition.name == "min" else ">=", given, span)  # noqa: E731
            case tree.Global(definition=definition):
                assert definition.body
                name, arity = self.program.instance(function, self.copy), len(tree.leading_lambdas(definition.body)[0])
                build = lambda given, result: core.Call(name, given, result.core, span)  # noqa: E731
            case tree.External(extern=extern) if model.is_int(extern.stored):
                return core.Primitive(core.Length(extern.name), (), type.core, span)
            case tree.External(extern=extern) if extern.is_input:
                return core.Read(extern.name, type.core, span)
            case tree.External(extern=extern):
                arity = len(_curried(type)) - 1
                build = lambda given, _: self._lookup(extern, given, _curried(type), span)  # noqa: E731
            case tree.Primitive(operator=operator, arity=arity):
                build = lambda given, result: core.Primitive(operator, given, result.core, span)  # noqa: E731
            case tree.Lambda(parameter=tree.Local(name="")) if len(arguments) == len(tree.leading_lambdas(function)[0]):
                # A built-in function is written as a lambda. With its arguments in place, its constants can be folded.
                parameters, body = self.function((), function)
                return building.let([core.Binding(*each) for each in zip(parameters, arguments)], body, span)
            case tree.Fix() | tree.Recur():
                fix = function if isinstance(function, tree.Fix) else function.fix
                return self._lifted(fix, fix.body, fix.first_inner, arguments, span)
            case _:
                return building.call(lambda *_: self.term(function), 0, type, arguments, span)
        return building.call(build, arity, type, arguments, span)

    def _lookup(
        self, extern: tree.Extern, arguments: Sequence[core.Term], types: Sequence[Ground], span: Span
    ) -> core.Term:
        stored = self.program.stored_types(extern) if self.program.has_extents else types
        indices = tuple([building.convert(*each) for each in zip(arguments, types, stored)])
        return building.convert(core.Lookup(extern.name, indices, stored[-1].core, span), stored[-1], types[-1])

    def _lifted(
        self, owner: tree.Term, body: tree.Term, first_inner: int, arguments: Sequence[core.Term], span: Span
    ) -> core.Term:
        """A call of the definition that `body` becomes."""
        name, captured, arity = self._lift(owner, body, first_inner)
        passed = tuple([core.Use(self.locals[local], span) for local in captured])
        type = self.ground(body.type)
        return building.call(
            lambda given, result: core.Call(name, passed + given, result.core, span), arity, type, arguments, span
        )

    def _lift(self, owner: tree.Term, body: tree.Term, first_inner: int) -> _Lifted:
        """Make `body` a definition, unless that has been done. Locals numbered below `first_inner` are passed to it."""
        program, lifted = self.program, self.copy.lifted
        if owner not in lifted:
            kind = (
                "fix"
                if isinstance(owner, tree.Fix) and owner.name
                else "list"
                if isinstance(owner, tree.Fix | tree.Hole)
                else "branch"
            )
            name = program.new_name(self.name, kind)
            lifted[owner] = _Lifted(name, self._captured(body, first_inner), len(tree.leading_lambdas(body)[0]))
            parameters, term = _Writer(program, self.copy, self.name, {}).function(lifted[owner].captured, body)
            purpose = "the `fix`" if kind == "fix" else f"the {kind}"
            program.definitions[name] = core.Definition("", parameters, term, owner.span, purpose=purpose)
        return lifted[owner]

    def _captured(self, body: tree.Term, first_inner: int) -> list[tree.Local]:
        used: set[tree.Local] = set()
        for term in tree.descendants(body):
            self.program.spend(1, term.span)
            if isinstance(term, tree.Use):
                used.add(term.local)
            elif called := self.copy.lifted.get(term.fix if isinstance(term, tree.Recur) else term):
                used.update(called.captured)
        return sorted([local for local in used if local.number < first_inner], key=lambda local: local.number)

    def _case(self, case: tree.Case, type: Ground, span: Span) -> core.Term:
        def body(index: int, locals: Mapping[tree.Local, core.Local]) -> core.Term:
            pattern, term, first_inner = case.branches[index]
            self.locals.update(locals)
            is_shared = index in case.repeated and not isinstance(term, tree.Fix) and _is_large(term)
            if is_shared and not _puts_back(pattern, term):
                return self._lifted(term, term, first_inner, (), term.span)
            return self.term(term)

        value, scrutinee = self.term(case.scrutinee), self.ground(case.scrutinee.type)
        return Branching(body, type.core, span).match(case.root, case.decision, value, scrutinee)


def _curried(type: Ground) -> list[Ground]:
    """The type of each argument, and then of the result."""
    return [type.arguments[0], *_curried(type.arguments[1])] if type.head == model.FUNCTION else [type]


def _is_identity(definition: tree.Definition, type: Ground) -> bool:
    """The prelude's `rebuild` only changes a list's tag. From a tag to itself it would just obstruct elimination."""
    return definition.is_prelude("rebuild") and type.arguments[0] is type.arguments[1]


def _is_large(term: tree.Term) -> bool:
    nodes = list(itertools.islice(tree.descendants(term), MOST_REPEATED_NODES + 1))
    return len(nodes) > MOST_REPEATED_NODES or any(isinstance(node, tree.Case) and node.repeated for node in nodes)


def _puts_back(pattern: tree.Pattern, body: tree.Term) -> bool:
    """Whether a branch may rebuild what it matched. Lowering can see that only if the branch stays in its `case`."""
    patterns = [pattern]
    for each in patterns:
        patterns += each.fields
    fields = {
        (each.head, field.local)
        for each in patterns
        if isinstance(each.head, model.Constructor) and each.head.datatype.recursive
        for field in each.fields
    }
    return any(
        (term.function.constructor, argument.local) in fields
        for term in (tree.descendants(body) if fields else ())
        if isinstance(term, tree.Apply) and isinstance(term.function, tree.Construct)
        for argument in term.arguments
        if isinstance(argument, tree.Use)
    )
