"""Resolve the weights of one definition, and write the terms that apply them.

A weight that mentions Ints is a formula applied to locals. Each Int expression in it is bound to one of those first, so
it runs once, even where the weight is named and used twice, or is the p of `bernoulli p`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

from perplc.support.diagnostics import Label, error
from perplc.types import tree, weights
from perplc.types.model import FALSE, INT, TRUE, TUPLE, Applied
from perplc.types.names import NamedWeight, Names
from perplc.types.tree import Term
from perplc_ir import ast, core
from perplc_ir.formulas import Argument, Formula, Operation
from perplc_ir.integers import COMPARISONS
from perplc_ir.source import Span

ONLY_INTS = (
    "a weight is made of constants and `Int`s;\n"
    "to let it depend on another value, put a `factor` in each branch of a `case`, or declare an `extern`"
)


class Applicable(NamedTuple):
    """A formula with its `arguments`, and the `bindings` that must run before it."""

    formula: Formula
    arguments: tuple[tree.Local, ...]
    bindings: Sequence[tree.Binding]

    def then(self, body: Term, span: Span) -> Term:
        """The body, weighted. The `bindings` are not included."""
        if not isinstance(self.formula, Argument | Operation):
            return tree.Factor(span, self.formula, body)
        weigh = tree.Primitive(span, core.Weigh(self.formula), len(self.arguments), Applied(TUPLE, (), (), span))
        weighed = tree.Apply(span, weigh, [tree.Use(span, local) for local in self.arguments])
        return tree.Let(span, [tree.Binding(tree.Pattern(span, 0), weighed)], body)


class Weigher:
    """`resolve` is for the Int expressions."""

    def __init__(self, names: Names, resolve: Callable[[ast.Term], Term]) -> None:
        self.names, self.resolve = names, resolve
        self.expanding: set[tree.Definition] = set()

    def signed(self, syntax: ast.Term) -> Applicable:
        """An expression that may be negative."""
        arguments: dict[tree.Local, int] = {}
        bindings: list[tree.Binding] = []

        def argument(local: tree.Local) -> Argument:
            return Argument(arguments.setdefault(local, len(arguments)))

        def operand(part: ast.Term) -> Formula:
            found = self.names.find(part) if isinstance(part, ast.Name) else None
            if isinstance(found, NamedWeight):
                return _substitute(found.formula, [argument(local) for local in found.arguments])
            if isinstance(found, tree.Definition) and self.names.defined_arithmetic(found).is_constant:
                return self.names.constant(found, part.span)
            if isinstance(found, tree.Definition) and self.names.defines_weight(found):
                return self._expand(found, part.span, operand)
            if isinstance(found, tree.Local) and found in arguments:
                return argument(found)
            local = self.names.new_local("", part.span)
            value = tree.Typed(part.span, self.resolve(part), INT.fresh(syntax.span), ONLY_INTS)
            bindings.append(tree.Binding(tree.Pattern(part.span, None, local=local), value))
            return argument(found if isinstance(found, tree.Local) else local)

        return Applicable(weights.evaluate(syntax, operand), tuple(arguments), bindings)

    def _expand(self, definition: tree.Definition, span: Span, operand: Callable[[ast.Term], Formula]) -> Formula:
        """A global weight that mentions Ints is written out at each mention, where it sees no locals."""
        if definition in self.expanding:
            raise error(f"the weight `{definition.name}` is defined in terms of itself", span)
        self.expanding.add(definition)
        outer, self.names.locals = self.names.locals, {}
        formula = weights.evaluate(definition.syntax.body, operand)
        self.names.locals = outer
        self.expanding.remove(definition)
        return formula

    def weight(self, syntax: ast.Term) -> Applicable:
        weight = self.signed(syntax)
        if not isinstance(weight.formula, Argument | Operation) and weight.formula < 0:
            raise error(f"a weight cannot be negative, but this is {weight.formula}", syntax.span)
        return weight

    def named(self, syntax: ast.Term) -> Applicable:
        """What a `let` or a `define` names. A whole number may be negative, since it can serve as an Int."""
        return self.signed(syntax) if self.names.arithmetic(syntax).is_whole else self.weight(syntax)

    def as_value(self, name: ast.Name, found: NamedWeight | tree.Definition) -> Term:
        span = name.span
        if not self.names.arithmetic(name).is_whole:
            related, advice = [Label(found.span, "defined here")], "a weight goes after `factor` or `bernoulli`"
            raise error(f"`{name.text}` is a weight, not a value", span, related=related, help=advice)
        value = self.signed(name).formula
        assert isinstance(value, Fraction)
        return tree.Typed(span, tree.Constant(span, [(tree.Numeral(int(value)), span)]), INT.fresh(span))

    def bernoulli(self, probability: ast.Term, span: Span) -> Term:
        weight = self.weight(probability)
        p = weight.formula
        if not isinstance(p, Argument | Operation) and p > 1:
            raise error(f"a probability cannot be more than 1, but this is {p}", probability.span)
        rest = weight._replace(formula=Operation("-", Fraction(1), p) if isinstance(p, Argument | Operation) else 1 - p)
        draw = tree.Amb(span, [weight.then(boolean(True, span), span), rest.then(boolean(False, span), span)])
        return tree.Let(span, weight.bindings, draw) if weight.bindings else draw

    def uniform(self, span: Span) -> Term:
        """`\\lo hi. let k = range lo hi in factor 1 / (hi - lo) in k`"""
        low, high, drawn, width = [self.names.new_local("", span) for _ in range(4)]

        def bind(local: tree.Local, word: core.Word, *operands: tree.Local) -> tree.Binding:
            value = tree.Apply(span, on_ints(word, span), [tree.Use(span, operand) for operand in operands])
            return tree.Binding(tree.Pattern(span, None, local=local), value)

        share = Applicable(Operation("/", Fraction(1), Argument(0)), (width,), ())
        bindings = [bind(drawn, "range", low, high), bind(width, "-", high, low)]
        return tree.Lambda(
            span, low, tree.Lambda(span, high, tree.Let(span, bindings, share.then(tree.Use(span, drawn), span)))
        )


def on_ints(word: core.Word, span: Span) -> tree.Primitive:
    """An operator that takes two Ints."""
    return tree.Primitive(span, word, 2, (TRUE.datatype if word in COMPARISONS else INT).fresh(span))


def boolean(value: bool, span: Span) -> Term:
    return tree.Constant(span, [(TRUE if value else FALSE, span)])


def _substitute(formula: Formula, arguments: Sequence[Formula]) -> Formula:
    if isinstance(formula, Operation):
        return Operation(formula.operator, _substitute(formula.left, arguments), _substitute(formula.right, arguments))
    return arguments[formula.number] if isinstance(formula, Argument) else formula
