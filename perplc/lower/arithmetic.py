"""Write the Int operations on one path as edges.

Sums and multiples are folded into affine forms over the path's variables, so they leave no edges of their own. A form
gets a variable, and the `Linear` edge that defines it, only where a pattern needs one. A test of constants is decided.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Literal

from perplc.lower.path import Clash, Path
from perplc.support.diagnostics import error
from perplc_ir import fgg
from perplc_ir.affine import HOLDS, Affine, Operator
from perplc_ir.domains import INT, Pattern
from perplc_ir.formulas import Formula, formula_value
from perplc_ir.integers import LARGEST, calculate
from perplc_ir.source import Span

Relation = Literal[">=", "==", "!="]


class Arithmetic:
    """In a form, the name of a variable is its number."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def form(self, value: Pattern) -> Affine:
        assert isinstance(value, int)
        for variable in (value, self.path.head(value)):
            assert isinstance(variable, int)
            if variable in self.path.definitions:
                label, (_, *others) = self.path.definitions[variable]
                assert isinstance(label, fgg.Linear)
                return -Affine.sum(zip(map(str, others), label.coefficients[1:]), label.constant)
        return Affine.of(str(variable))

    def fresh(self, span: Span) -> int:
        variable = self.path.fresh(INT)
        self.path.binders.append((variable, fgg.Binder("", span)))
        return variable

    def variable(self, form: Affine, span: Span) -> int:
        if not form.constant and [coefficient for _, coefficient in form.terms] == [1]:
            return int(form.names[0])
        variable = self.fresh(span)
        self.path.definitions[variable] = _edge(-form, "==", span, first=variable)
        return variable

    def require(self, form: Affine, relation: Relation, span: Span) -> None:
        if form.terms:
            self.path.edges.append(_edge(form, relation, span))
        elif not HOLDS[relation](form.constant, 0):
            raise Clash

    def compare(self, operator: str, left: Affine, right: Affine, outcome: bool, span: Span) -> None:
        """Keep the runs in which the comparison has this outcome."""
        if operator == "==":
            self.require(left - right, "==" if outcome else "!=", span)
            return
        excess = (left - right if operator.startswith(">") else right - left) - (not operator.endswith("="))
        self.require(excess if outcome else -excess - 1, ">=", span)

    def combine(self, operator: Operator, left: Affine, right: Affine, span: Span) -> Affine:
        if operator == "*" and not (left.terms and right.terms):
            return checked(left * right.constant if left.terms else right * left.constant, span)
        if right == Affine():
            raise Clash
        if not left.terms and not right.terms:
            return Affine((), calculate(operator, left.constant, right.constant))
        operands, result = (self.variable(left, span), self.variable(right, span)), self.fresh(span)
        self.path.edges.append(fgg.Edge(fgg.Arithmetic(operator, span), (*operands, result)))
        return self.form(result)

    def range(self, low: Affine, high: Affine, span: Span) -> Affine:
        width, drawn = high - low, self.fresh(span)
        if not width.terms and width.constant <= 0:
            raise Clash
        self.path.edges.append(_edge(-low, ">=", span, first=drawn))
        self.require(high - self.form(drawn) - 1, ">=", span)
        return self.form(drawn)

    def length(self, input: str, span: Span) -> Affine:
        label = fgg.Length(input)
        known = next((edge.arguments[0] for edge in self.path.edges if edge.label == label), None)
        if known is None:
            known = self.fresh(span)
            self.path.edges.append(fgg.Edge(label, (known,)))
        return self.form(known)

    def weigh(self, formula: Formula, arguments: Sequence[Affine], span: Span) -> Fraction:
        """Give the weight if it is a valid constant. Otherwise add an edge for it, and give 1."""
        if not any(argument.terms for argument in arguments):
            weight = formula_value(formula, [argument.constant for argument in arguments])
            if weight == 0:
                raise Clash
            if weight is not None and weight > 0:
                return weight
        variables = tuple([self.variable(argument, span) for argument in arguments])
        self.path.edges.append(fgg.Edge(fgg.Weigh(formula, len(variables), span), variables))
        return Fraction(1)


def checked(form: Affine, span: Span) -> Affine:
    if any(abs(number) > LARGEST for number in (form.constant, *dict(form.terms).values())):
        raise error("this arithmetic overflows the 64 bits of an `Int`", span)
    return form


def _edge(form: Affine, relation: Relation, span: Span, first: int | None = None) -> fgg.Edge:
    """`first + form relation 0`."""
    terms = sorted((int(name), coefficient) for name, coefficient in checked(form, span).terms)
    variables, coefficients = zip(*(terms if first is None else [(first, 1), *terms]))
    return fgg.Edge(fgg.Linear(coefficients, form.constant, relation), variables)
