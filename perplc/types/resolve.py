"""Resolve the names in one definition and remove its sugar.

    a && b  is  if a then b else False          observe c in e  is  let () = if c then () else fail in e
    a || b  is  if a then True else b           bernoulli p     is  amb (factor p in True) (factor 1 - p in False)
    a != b  is  if a == b then False else True  [a, b]          is  Cons a (Cons b Nil)

`fold` and `unfold` leave no trace, because every constructor of a recursive type folds and every match unfolds.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, assert_never, cast

from perplc.support.diagnostics import error
from perplc.types import long_lists, patterns, tree, weights
from perplc.types.constants import Constants
from perplc.types.externs import element_type
from perplc.types.model import INT, TRUE, Constructor, Variable, function
from perplc.types.names import NamedWeight, Names
from perplc.types.scope import Scope
from perplc.types.tree import Term
from perplc.types.weighing import Weigher, boolean, on_ints
from perplc_ir import ast, core
from perplc_ir.source import Span

LIST_PIECE = 32
"""A list that is not constant is cut into pieces of this many elements."""


def resolve_definition(definition: tree.Definition, scope: Scope) -> None:
    names, syntax = Names(scope, definition), definition.syntax
    resolver = _Resolver(names)
    if definition.name and names.defines_weight(definition):
        resolver.weigher.named(syntax.body)
        return
    names.in_signature = True
    signature = names.annotation(syntax.type) if syntax.type else None
    parameters, steps = resolver.parameters(syntax.parameters)
    names.in_signature = False
    if signature and syntax.type and any(isinstance(node, ast.TypedPattern) for node in ast.walk(*syntax.parameters)):
        for parameter in reversed(parameters):
            signature = function(parameter.type, signature, syntax.name.span)
    definition.type = signature or Variable()
    definition.body = resolver.function(parameters, steps, syntax.body, syntax.name.span)


class _Step(NamedTuple):
    """A binding whose pattern may be nested."""

    pattern: tree.Pattern
    value: Term
    first_inner: int


class _Resolver:
    def __init__(self, names: Names) -> None:
        self.names, self.definition = names, names.definition
        self.constants = Constants(names)
        self.weigher = Weigher(names, self.term)

    def term(self, syntax: ast.Term) -> Term:
        names = self.names
        names.descend(syntax.span)
        mark = len(names.hidden)
        items = self.constants.flatten(syntax) if isinstance(syntax, _MAY_BE_CONSTANT) else None
        term = tree.Constant(syntax.span, items) if items else self._compound(syntax)
        names.unbind(mark)
        names.levels_left += 1
        return term

    def terms(self, syntax: Sequence[ast.Term]) -> list[Term]:
        return [self.term(each) for each in syntax]

    def _compound(self, syntax: ast.Term) -> Term:
        span = syntax.span
        match syntax:
            case ast.Name():
                return self._name(syntax)
            case ast.Apply():
                return self._apply(syntax)
            case ast.Block():
                return self._block(syntax)
            case ast.Amb(alternatives):
                return tree.Amb(span, self.terms(alternatives))
            case ast.Case():
                return self._case(syntax)
            case ast.If(condition, then, otherwise):
                return tree.If(span, self.term(condition), self.term(then), self.term(otherwise))
            case ast.Lambda(parameters, body):
                locals, steps = self.parameters(parameters)
                return self.function(locals, steps, body, span)
            case ast.Fix(name, body):
                fix = tree.Fix(span, name.text, self.names.next_local)
                self.names.bind(name.text, fix)
                fix.body = self.term(body)
                return fix
            case ast.Tuple(fields):
                return tree.Tuple(span, self.terms(fields))
            case ast.AdditiveTuple(components):
                return tree.AdditiveTuple(span, self.terms(components))
            case ast.Project(value, component):
                if not weights.is_natural(component) or weights.natural(component) == 0:
                    raise error("components are numbered 1, 2, 3 and so on", component.span)
                return tree.Project(span, self.term(value), weights.natural(component) - 1)
            case ast.List():
                return long_lists.as_loop(syntax, self.names, self.term) or self._list(syntax)
            case ast.Equal(operands):
                return tree.Equal(span, self.terms(operands))
            case ast.Operation():
                return self._operation(syntax)
            case ast.Typed(term, annotation):
                return tree.Typed(span, self.term(term), self.names.annotation(annotation))
            case ast.Number():
                raise AssertionError("a numeral is a constant")
            case _:
                assert_never(syntax)

    def _name(self, name: ast.Name) -> Term:
        found, span = self.names.find(name), name.span
        match found:
            case tree.Local():
                found.is_used = True
                return tree.Use(span, found)
            case Constructor():
                return tree.Construct(span, found)
            case tree.Definition() if not self.names.defines_weight(found):
                self.definition.mentions[found] = None
                return tree.Global(span, found)
            case tree.Extern():
                return tree.External(span, found)
            case tree.Fix():
                return tree.Recur(span, found)
            case None if name.text in ("div", "mod", "range"):
                return on_ints(cast(core.Word, name.text), span)
            case None if name.text == "uniform":
                return self.weigher.uniform(span)
            case None:
                raise self.names.unbound(name)
            case _:
                return self.weigher.as_value(name, found)

    def _apply(self, syntax: ast.Apply) -> Term:
        head, arguments, span = syntax.function, syntax.arguments, syntax.span
        if self.names.is_word(head, "fold", "unfold"):
            inner = self.term(arguments[0])
            return tree.Apply(span, inner, self.terms(arguments[1:])) if arguments[1:] else inner
        if self.names.is_word(head, "bernoulli") and len(arguments) == 1:
            return self.weigher.bernoulli(arguments[0], span)
        if isinstance(head, ast.Name) and self.names.is_word(head, "len", "at"):
            reader = self._list_reader(head.text, arguments[0], span)
            return tree.Apply(span, reader, self.terms(arguments[1:])) if arguments[1:] else reader
        function = self.term(head)
        # `(f x) y` is one call.
        if isinstance(function, tree.Apply):
            return tree.Apply(span, function.function, [*function.arguments, *self.terms(arguments)])
        return tree.Apply(span, function, self.terms(arguments))

    def _list_reader(self, word: str, list: ast.Term, span: Span) -> Term:
        """`len w`, or the function `at w`."""
        extern = self.term(list)
        if not isinstance(extern, tree.External):
            raise error(
                f"`{word}` needs the name of a list input",
                list.span,
                notes=["an input is declared as in `extern w : List Word`, and can be named in any definition"],
                help=f"for any other list there is `{'length' if word == 'len' else 'nth'}`, which counts in `Nat`",
            )
        name, element = extern.extern.name, element_type(extern.extern, word, list.span)
        if word == "len":
            return tree.Primitive(span, core.Length(name), 0, INT.fresh(span))
        return tree.Primitive(span, core.Element(name), 1, element)

    def _list(self, syntax: ast.List) -> Term:
        elements, span, first_inner = syntax.elements, syntax.span, self.names.next_local
        levels = min(len(elements), LIST_PIECE)
        self.names.descend(span, levels)
        heads, term = self.terms(elements), self.term(syntax.rest or ast.Name("Nil", span))
        self.names.levels_left += levels
        pieces, holes = [], []
        for index, head in reversed(list(enumerate(heads))):
            place = span._replace(line=head.span.line, column=head.span.column) if index else span
            term = tree.Apply(place, self._name(ast.Name("Cons", place)), [head, term])
            if index and index % LIST_PIECE == 0:
                pieces.append(term)
                holes.append(term := tree.Hole(place))
        return tree.Chain(span, [term, *reversed(pieces)], holes[::-1], first_inner) if pieces else term

    def _operation(self, syntax: ast.Operation) -> Term:
        operator, left, right, span = syntax.operator, syntax.left, syntax.right, syntax.span
        if probability := self.names.probability(syntax):
            return self.weigher.bernoulli(probability, span)
        match operator:
            case "&&":
                return tree.If(span, self.term(left), self._condition(right), boolean(False, span))
            case "||":
                return tree.If(span, self.term(left), boolean(True, span), self.term(right))
            case "!=":
                return tree.If(
                    span, tree.Equal(span, self.terms([left, right])), boolean(False, span), boolean(True, span)
                )
            case "+":
                return tree.Plus(span, self.term(left), self.term(right))
            case "/":
                raise error(
                    "`/` works on weights, not on values",
                    span,
                    notes=["a weight goes after `factor` or `bernoulli`"],
                    help="to divide an `Int` and round down, write `div a b`",
                )
            case _:
                return tree.Apply(span, on_ints(cast(core.Word, operator), span), self.terms([left, right]))

    def _condition(self, syntax: ast.Term) -> Term:
        return tree.Typed(syntax.span, self.term(syntax), TRUE.datatype.fresh(syntax.span))

    def _case(self, syntax: ast.Case) -> Term:
        names, scrutinee = self.names, self.term(syntax.scrutinee)
        read = patterns.core_branch if patterns.is_core_case(syntax.branches, names) else patterns.branch
        branches = []
        for branch in syntax.branches:
            mark = len(names.hidden)
            pattern, first_inner = read(branch.pattern, names), names.next_local
            branches.append(tree.Branch(pattern, self.term(branch.body), first_inner))
            names.unbind(mark)
        self.definition.cases.append(tree.Case(syntax.span, scrutinee, branches))
        return self.definition.cases[-1]

    def _block(self, syntax: ast.Block) -> Term:
        names, steps = self.names, list[_Step]()
        # A last `factor` keeps its usual form. Any other becomes a binding, so that the chain stays flat.
        last = syntax.steps[-1] if isinstance(syntax.steps[-1], ast.Factor) else None
        for step in syntax.steps[: -1 if last else None]:
            span = step.span
            match step:
                case ast.Let(ast.NamePattern(name, ()), value) if names.arithmetic(
                    value
                ).is_weight and not names.probability(value):
                    formula, arguments, bindings = self.weigher.named(value)
                    steps += [_Step(*binding, 0) for binding in bindings]
                    names.bind(name.text, NamedWeight(formula, arguments, names.arithmetic(value), name.span))
                case ast.Let(pattern, value):
                    steps.append(self._step(pattern, self.term(value)))
                case ast.Factor():
                    weight = self.weigher.weight(step.weight)
                    steps += [_Step(*binding, 0) for binding in weight.bindings]
                    steps.append(_Step(tree.Pattern(span, 0), weight.then(_unit(span), span), 0))
                case ast.Observe(condition):
                    test = tree.If(span, self.term(condition), _unit(span), tree.Amb(span, ()))
                    steps.append(_Step(tree.Pattern(span, 0), test, 0))
        if last:
            span = syntax.span._replace(line=last.span.line, column=last.span.column)
            weight = self.weigher.weight(last.weight)
            steps += [_Step(*binding, 0) for binding in weight.bindings]
            return self._after(
                steps, weight.then(self.term(syntax.body), last.span if weight.arguments else span), syntax.span
            )
        return self._after(steps, self.term(syntax.body), syntax.span)

    def _step(self, syntax: ast.Pattern, value: Term) -> _Step:
        if isinstance(syntax, ast.TypedPattern) and isinstance(syntax.pattern, ast.AdditivePattern):
            value = tree.Typed(value.span, value, self.names.annotation(syntax.type))
            syntax = syntax.pattern
        if isinstance(syntax, ast.AdditivePattern):
            parts = syntax.components
            chosen = [i for i, part in enumerate(parts) if not (patterns.is_name(part) and ast.show_node(part) == "_")]
            if len(chosen) != 1:
                raise error(
                    "a `<...>` binder must name exactly one component, and have `_` for the others",
                    syntax.span,
                    notes=["only one component of an additive tuple is ever run"],
                )
            self.names.descend(syntax.span)
            step = self._step(parts[chosen[0]], tree.Project(value.span, value, chosen[0], len(parts)))
            self.names.levels_left += 1
            return step
        return _Step(patterns.binder(syntax, self.names), value, self.names.next_local)

    def _after(self, steps: Sequence[_Step], body: Term, span: Span) -> Term:
        """A run of simple bindings is one `Let`. A nested pattern is a `Case` around all that follows it."""
        run: list[tree.Binding] = []
        for pattern, value, first_inner in reversed(steps):
            if not isinstance(pattern.head, Constructor | tree.Numeral) and all(
                field.head is None for field in pattern.fields
            ):
                run.append(tree.Binding(pattern, value))
                continue
            body, run = tree.Let(span, run[::-1], body) if run else body, []
            body = tree.Case(pattern.span, value, [tree.Branch(pattern, body, first_inner)], is_binder=True)
            self.definition.cases.append(body)
        return tree.Let(span, run[::-1], body) if run else body

    def parameters(self, syntax: Sequence[ast.Pattern]) -> tuple[list[tree.Local], list[_Step]]:
        """A local for each parameter, and the steps that take apart those that are patterns."""
        locals, steps = [], []
        for parameter in syntax:
            inner = parameter.pattern if isinstance(parameter, ast.TypedPattern) else parameter
            if patterns.is_name(inner):
                pattern = patterns.binder(parameter, self.names)
                assert pattern.local
                local = pattern.local
                local.type = pattern.annotations[0] if pattern.annotations else local.type
            else:
                local = self.names.new_local("argument", parameter.span)
                steps.append(self._step(parameter, tree.Use(parameter.span, local)))
            locals.append(local)
        return locals, steps

    def function(self, parameters: Sequence[tree.Local], steps: Sequence[_Step], body: ast.Term, span: Span) -> Term:
        self.names.descend(span, len(parameters))
        term = self._after(steps, self.term(body), span)
        self.names.levels_left += len(parameters)
        for parameter in reversed(parameters):
            term = tree.Lambda(span, parameter, term)
        return term


_MAY_BE_CONSTANT = (ast.Name, ast.Apply, ast.Number, ast.Tuple, ast.List)


def _unit(span: Span) -> Term:
    return tree.Constant(span, [(0, span)])
