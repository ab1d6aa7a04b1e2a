"""Hindley-Milner inference for one group of mutually recursive definitions.

The expected type is pushed into each term, so that a mismatch is found at the smallest term that has it. Only globals
are polymorphic, and nothing is left in scope around a group, so every variable and tag left in its types generalizes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import assert_never

from perplc.support.diagnostics import Label, error
from perplc.support.wording import counted
from perplc.types import affine, marks, model, tree
from perplc.types.model import ADDITIVE, BOOL, FUNCTION, INT, NAT, TUPLE, UNKNOWN, Applied, Type, Variable, resolve
from perplc.types.report import too_large
from perplc.types.spelling import Speller
from perplc.types.unify import Clash, mismatch, unify
from perplc_ir import ast
from perplc_ir.source import NOWHERE, Span


def infer_group(group: Sequence[tree.Definition]) -> list[model.Demand]:
    """Give each member its polymorphic type. The demands that are returned have yet to be met."""
    checker = _Checker()
    try:
        for definition in group:
            assert definition.body
            _check_signature(definition)
            checker.check(definition.body, definition.type)
        checker.finish_projections()
        checker.default_numbers(group)
        for definition in group:
            assert definition.body
            checker.span = definition.span
            checker.demands += affine.copies(definition.body)
            definition.group, definition.cells = group[0], _cells(definition.type)
    except model.TooLarge:
        raise too_large(checker.span) from None
    return checker.demands


def _cells(type: Type) -> list[model.Cell]:
    cells: dict[model.Cell, None] = {}
    for part in model.parts(type):
        cells.update(dict.fromkeys([part] if isinstance(part, Variable) else map(model.resolve_tag, part.tags)))
    return list(cells)


def _check_signature(definition: tree.Definition) -> None:
    """Catch the likeliest mistake, an annotation meant for the result, while it can still be explained."""
    syntax, type = definition.syntax, resolve(definition.type)
    for _ in syntax.parameters if syntax.type else ():
        if isinstance(type, Variable) or type.head == UNKNOWN:
            return
        if type.head != FUNCTION:
            assert syntax.type
            name, first = definition.name, ast.show_node(syntax.parameters[0])
            raise error(
                f"`{name}` has {counted(len(syntax.parameters), 'parameter')}, "
                f"but its type {Speller()(definition.type)} does not take that many",
                syntax.type.span,
                notes=[f"when no parameter has a type, the annotation is the type of `{name}`, not of its result"],
                help=f"write the whole function type, or give a parameter its type, as in `({first}: ...)`",
            )
        type = resolve(type.arguments[1])


class _Checker:
    def __init__(self) -> None:
        self.demands: list[model.Demand] = []
        self.projections: list[tree.Project] = []
        self.numbers: list[Variable] = []
        self.matched_numbers: list[Type] = []
        self.span = NOWHERE

    def expect(self, expected: Type, found: Type, span: Span, help: str = "") -> None:
        self.span = span
        try:
            unify(expected, found)
        except Clash as clash:
            raise mismatch(clash, expected, found, span, help) from None

    def infer(self, term: tree.Term) -> Type:
        self.check(term, Variable())
        return term.type

    def check(self, term: tree.Term, expected: Type) -> None:
        term.type, span = expected, term.span
        match term:
            case tree.Constant():
                self._constant(term, expected)
            case tree.Use():
                self.expect(expected, term.local.type, span)
            case tree.Apply():
                self._apply(term, expected)
            case tree.Factor():
                self.check(term.body, expected)
            case tree.Global():
                self.expect(expected, self._instantiate(term), span)
            case tree.Construct():
                result = term.constructor.datatype.fresh(span)
                type: Type = result
                for field in reversed(model.field_types(term.constructor, result)):
                    type = model.function(field, type, span)
                self.expect(expected, type, span)
            case tree.External():
                self.expect(expected, model.retag(term.extern.type), span)
            case tree.Primitive():
                type = term.result
                for _ in range(term.arity):
                    type = model.function(INT.fresh(span), type, span)
                self.expect(expected, type, span)
            case tree.Amb():
                for alternative in term.alternatives:
                    self.check(alternative, expected)
            case tree.Let():
                for pattern, value in term.bindings:
                    annotation = pattern.annotations[-1] if pattern.annotations else Variable()
                    self.check(value, annotation)
                    self._pattern(pattern, annotation)
                self.check(term.body, expected)
            case tree.If():
                self.check(term.condition, BOOL.fresh(term.condition.span))
                self.check(term.then, expected)
                self.check(term.otherwise, expected)
            case tree.Case():
                scrutinee = self.infer(term.scrutinee)
                for branch in term.branches:
                    self._pattern(branch.pattern, scrutinee)
                for branch in term.branches:
                    self.check(branch.body, expected)
            case tree.Lambda():
                argument, body = self._open(expected, FUNCTION, 2, span).arguments
                self.expect(argument, term.parameter.type, term.parameter.span)
                self.check(term.body, body)
            case tree.Fix():
                self.check(term.body, expected)
            case tree.Recur():
                self.expect(expected, term.fix.type, span)
            case tree.Tuple() | tree.AdditiveTuple():
                parts = tree.children(term)
                opened = self._open(expected, TUPLE if isinstance(term, tree.Tuple) else ADDITIVE, len(parts), span)
                for part, type in zip(parts, opened.arguments):
                    self.check(part, type)
            case tree.Project():
                if term.width is None:
                    self.infer(term.value)
                else:
                    self.check(term.value, self._open(Variable(), ADDITIVE, term.width, span))
                if not self._project(term):
                    self.projections.append(term)
            case tree.Equal():
                first = self.infer(term.operands[0])
                for operand in term.operands[1:]:
                    self.check(operand, model.retag(first))
                message = "values of type {} cannot be compared"
                self.demands.append(model.Demand("compare", first, message, Label(span, "compared here")))
                self.expect(expected, BOOL.fresh(span), span)
            case tree.Plus():
                total = self._number(expected, span)
                self.check(term.left, model.retag(total))
                self.check(term.right, model.retag(total))
            case tree.Typed() if term.help:
                self.expect(term.annotation, self.infer(term.term), span, term.help)
                self.expect(expected, term.annotation, span)
            case tree.Typed():
                self.check(term.term, term.annotation)
                self.expect(expected, term.annotation, span)
            case tree.Chain():
                self.check(term.pieces[0], expected)
                for hole, piece in zip(term.holes, term.pieces[1:]):
                    self.check(piece, hole.type)
            case tree.Hole():
                pass
            case _:
                assert_never(term)

    def _open(self, type: Type, head: model.Head, width: int, span: Span) -> Applied:
        """Make sure that the type of what is at `span` has this head, and give it."""
        type = resolve(type)
        if isinstance(type, Applied) and type.head == head and len(type.arguments) == width:
            return type
        if isinstance(head, str):
            found = Applied(head, tuple([Variable() for _ in range(width)]), (), span)
        else:
            found = head.fresh(span)
        self.expect(type, found, span)
        return found

    def _number(self, type: Type, span: Span) -> Type:
        """Make sure that the type of what is at `span` is `Nat` or `Int`, and give it."""
        type = resolve(type)
        if not (type.head in (NAT, INT) if isinstance(type, Applied) else model.is_numeric(type)):
            self.numbers.append(Variable(model.Shape(span)))
            self.expect(type, self.numbers[-1], span)
        return type

    def default_numbers(self, group: Sequence[tree.Definition]) -> None:
        """A number that nothing has made an `Int` is a `Nat`, unless each use of the group can decide for itself.

        It can if the number is in the type of every member, and no pattern looks at it.
        """
        if not self.numbers:
            return
        shapes = [{part.shape for part in model.parts(each.type) if isinstance(part, Variable)} for each in group]
        generic = set.intersection(*shapes) if group[0].name else set()
        for type in [*self.matched_numbers, *[each for each in self.numbers if each.shape not in generic]]:
            type = resolve(type)
            if isinstance(type, Variable) and type.shape and type.shape.numeric:
                unify(type, NAT.fresh(type.shape.numeric))

    def _fields(self, type: Type, head: model.Constructor | int, span: Span) -> Sequence[Type]:
        if isinstance(head, int):
            return self._open(type, TUPLE, head, span).arguments
        return model.field_types(head, self._open(type, head.datatype, len(head.datatype.parameters), span))

    def _constant(self, term: tree.Constant, expected: Type) -> None:
        """A long literal has the same few constructors at the same types again and again."""
        waiting = [expected]
        known: dict[tuple[object, ...], Sequence[Type]] = {}
        for head, span in term.items:
            type = resolve(waiting.pop())
            if isinstance(head, tree.Numeral):
                self._number(type, span)
            elif isinstance(type, Applied):
                if (fields := known.get(key := (head, type.head, type.arguments, type.tags))) is None:
                    fields = known[key] = self._fields(type, head, span)[::-1]
                waiting += fields
            else:
                waiting += self._fields(type, head, span)[::-1]

    def _pattern(self, pattern: tree.Pattern, type: Type) -> None:
        for annotation in pattern.annotations:
            self.expect(type, annotation, pattern.span)
        if pattern.local:
            pattern.local.type = type
        if isinstance(pattern.head, tree.Numeral):
            if pattern.head.value < 0:
                self.expect(type, INT.fresh(pattern.span), pattern.span)
            pattern.type = self._number(type, pattern.span)
            self.matched_numbers.append(type)
        elif pattern.head is not None:
            for field, part in zip(pattern.fields, self._fields(type, pattern.head, pattern.span)):
                self._pattern(field, part)

    def _apply(self, term: tree.Apply, expected: Type) -> None:
        function = term.function
        type = self.infer(function)
        if isinstance(function, tree.Construct) and len(term.arguments) == len(function.constructor.fields):
            # What a constructor builds is known before its fields are, and tells what they should be.
            result = type
            for _ in term.arguments:
                result = self._open(result, FUNCTION, 2, term.span).arguments[1]
            self.expect(expected, result, term.span)
        for given, argument in enumerate(term.arguments):
            type = resolve(type)
            if type.head not in (FUNCTION, UNKNOWN) if isinstance(type, Applied) else model.is_numeric(type):
                raise _too_many_arguments(term, given)
            parameter, type = self._open(type, FUNCTION, 2, term.span).arguments
            self.check(argument, parameter)
        self.expect(expected, type, term.span)

    def _instantiate(self, term: tree.Global) -> Type:
        definition = term.definition
        if definition.group is None:
            return definition.type
        if definition.is_overloaded:
            shape = model.Shape(term.span)
            left, right, result = term.instance = [Variable(shape) for _ in definition.cells]
            self.numbers.append(result)
            return model.function(left, model.function(right, result, term.span), term.span)
        types: dict[Variable, Type] = {}
        tags: dict[model.Tag, model.Tag] = {}
        shapes: dict[model.Shape, model.Shape] = {}
        instance: list[model.Cell] = []
        for cell in definition.cells:
            if isinstance(cell, model.Tag):
                instance.append(tags.setdefault(cell, model.Tag()))
                continue
            if cell.shape and cell.shape not in shapes:
                shapes[cell.shape] = model.Shape(
                    term.span if definition.first_use and cell.shape.numeric else cell.shape.numeric
                )
            copy = types[cell] = Variable(shapes[cell.shape] if cell.shape else None)
            if model.is_numeric(copy):
                self.numbers.append(copy)
            instance.append(copy)
            for mark in cell.shape.marks.values() if cell.shape else ():
                self.demands.append(marks.inherited(mark, copy, definition.name, term.span))
        term.instance = instance
        origin = term.span if definition.first_use else None
        return model.substitute(definition.type, types, tags, origin) if instance or origin else definition.type

    def _project(self, term: tree.Project) -> bool:
        """Give a projection its type, if the tuple's is known by now."""
        whole = resolve(term.value.type)
        if isinstance(whole, Variable) and not model.is_numeric(whole):
            return False
        if isinstance(whole, Variable) or (
            whole.head != UNKNOWN and (whole.head not in (ADDITIVE, TUPLE) or term.index >= len(whole.arguments))
        ):
            raise error(f"a value of type {Speller()(whole)} has no component {term.index + 1}", term.span)
        self.expect(term.type, whole if whole.head == UNKNOWN else whole.arguments[term.index], term.span)
        return True

    def finish_projections(self) -> None:
        while waiting := self.projections:
            self.projections = [term for term in waiting if not self._project(term)]
            if len(self.projections) == len(waiting):
                raise error(
                    "nothing says how many components this tuple has",
                    waiting[0].value.span,
                    help="give it a type, as in `(pair: A & B)`, or take it apart with `let <x, _> = pair in`",
                )


def _too_many_arguments(term: tree.Apply, taken: int) -> Exception:
    function = term.function
    match function:
        case tree.Use():
            name, declared = f"`{function.local.name}`", function.local.span
        case tree.Global():
            name, declared = f"`{function.definition.name}`", function.definition.span
        case tree.External():
            name, declared = f"`{function.extern.name}`", function.extern.span
        case tree.Primitive(operator=str() as word) if word.isalpha():
            name, declared = f"`{word}`", NOWHERE
        case tree.Construct(constructor=head) | tree.Constant(items=[(model.Constructor() as head, _)]):
            name, declared = f"`{head.name}`", head.span
        case _:
            name, declared = "this", NOWHERE
    extra = term.arguments[taken].span
    is_below = extra.line > function.span.end_line
    return error(
        f"{name} takes {counted(taken, 'argument')}, but is given {len(term.arguments)}",
        extra,
        "one too many",
        [Label(function.span, f"this is {Speller()(function.type)}"), Label(declared, "declared here")],
        help="this line continues the one before it; is a `;`, a `|` or an `in` missing?" if is_below else "",
    )
