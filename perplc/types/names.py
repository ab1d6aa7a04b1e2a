"""What each name means at one point of one definition."""

from __future__ import annotations

from typing import NamedTuple

from perplc.support.diagnostics import CompileError, beyond, error
from perplc.support.wording import suggestion
from perplc.types import tree, weights
from perplc.types.model import FALSE, TRUE, Constructor, Shape, Type, Variable, retag
from perplc.types.scope import Scope, Value
from perplc.types.weights import Arithmetic
from perplc_ir import ast
from perplc_ir.fgg import Weight
from perplc_ir.formulas import Argument, Formula, Operation
from perplc_ir.source import Span
from perplc_runtime.support.limits import NESTING

LOWER_CASE_BOOLS = {"true": TRUE, "false": FALSE}
WORDS = ("bernoulli", "fold", "unfold", "div", "mod", "range", "uniform", "len", "at")
"""These mean something when they are applied and nothing else has their name."""


NOT_ARITHMETIC = Arithmetic(is_constant=False, is_whole=True, is_sum=True)


class NamedWeight(NamedTuple):
    """The name that a `let` gives to a weight. `arguments` are the Ints that its formula is applied to."""

    formula: Formula
    arguments: tuple[tree.Local, ...]
    arithmetic: Arithmetic
    span: Span


Meaning = tree.Local | tree.Fix | NamedWeight | Value


class Names:
    def __init__(self, scope: Scope, definition: tree.Definition) -> None:
        self.scope, self.definition = scope, definition
        self.locals: dict[str, Meaning] = {}
        self.hidden: list[tuple[str, Meaning | None]] = []
        self.type_variables: dict[str, Variable] = {}
        self.in_signature = False
        self.next_local = 0
        self.levels_left = NESTING.value

    def descend(self, span: Span, levels: int = 1) -> None:
        """Count levels of nesting. The caller adds them back to `levels_left` afterwards."""
        self.levels_left -= levels
        if self.levels_left < 0:
            raise beyond(NESTING, "this is nested", span)

    def bind(self, name: str, meaning: Meaning) -> None:
        self.hidden.append((name, self.locals.get(name)))
        self.locals[name] = meaning

    def unbind(self, mark: int) -> None:
        """Undo the bindings made since `hidden` had this length."""
        while len(self.hidden) > mark:
            name, earlier = self.hidden.pop()
            if earlier is None:
                del self.locals[name]
            else:
                self.locals[name] = earlier

    def new_local(self, name: str, span: Span) -> tree.Local:
        self.next_local += 1
        return tree.Local(name, self.next_local - 1, span)

    def find(self, name: ast.Name) -> Meaning | None:
        text = name.text
        if text == "_":
            return None
        found = self.locals.get(text) or self.scope.find_value(text, self.definition, name.span)
        return found or LOWER_CASE_BOOLS.get(text)

    def find_constructor(self, name: ast.Name) -> Constructor | None:
        return self.scope.find_constructor(name.text, self.definition, name.span) or LOWER_CASE_BOOLS.get(name.text)

    def is_word(self, term: ast.Term, *words: str) -> bool:
        return isinstance(term, ast.Name) and term.text in words and self.find(term) is None

    def unbound(self, name: ast.Name) -> CompileError:
        text = name.text
        if text == "_":
            return error("`_` stands for a value that is ignored, so it cannot be read", name.span)
        advice = {
            "bernoulli": "write `bernoulli p`, where `p` is a weight from 0 to 1",
            "len": "write `len w`, where `w` is a list input",
            "at": "write `at w i`, where `w` is a list input",
            "fold": "write `fold e`",
            "unfold": "write `unfold e` or `unfold x = e in e`",
            "fix": "write `fix x. e`",
            "and": "`and` goes between two conditions",
            "or": "write `||`",
            "observe": "write `observe condition in e`",
            "map": "a function can be called only once, so there is no `map`; write the recursion out",
        }.get(text) or suggestion(text, [*WORDS, *self.scope.value_names(), *self.locals])
        notes = [f"`{text}` is a type, not a value"] if text in self.scope.types else []
        return error(f"`{text}` is not defined here", name.span, notes=notes, help=advice)

    def annotation(self, syntax: ast.Type) -> Type:
        """A type variable lasts for the whole definition. One of the signature must stay a variable."""

        def invent(name: ast.Name) -> Variable:
            shape = Shape()
            if self.in_signature:
                shape.rigid[self.definition.span] = (name.text, name.span)
            return self.type_variables.setdefault(name.text, Variable(shape))

        return retag(self.scope.reader.read(syntax, self.type_variables, invent))

    def arithmetic(self, term: ast.Term) -> Arithmetic:
        kinds = [self._arithmetic_part(part) for part in weights.parts(term)]
        return Arithmetic(*map(all, zip(*kinds)))

    def _arithmetic_part(self, part: ast.Term) -> Arithmetic:
        if weights.is_operation(part):
            return Arithmetic(True, part.operator != "/", part.operator == "+")
        if isinstance(part, ast.Number):
            return Arithmetic(True, weights.is_natural(part), weights.is_natural(part))
        found = self.find(part) if isinstance(part, ast.Name) else None
        if isinstance(found, NamedWeight):
            return found.arithmetic
        return self.defined_arithmetic(found) if isinstance(found, tree.Definition) else NOT_ARITHMETIC

    def defined_arithmetic(self, definition: tree.Definition) -> Arithmetic:
        known, syntax = self.scope.arithmetic, definition.syntax
        if definition not in known:
            known[definition] = Arithmetic(True, True, True)  # A cycle is reported when it is evaluated.
            names = Names(self.scope, definition)
            is_other = syntax.parameters or names.probability(syntax.body)
            known[definition] = NOT_ARITHMETIC if is_other else names.arithmetic(syntax.body)
        return known[definition]

    def defines_weight(self, definition: tree.Definition) -> bool:
        return not definition.syntax.type and self.defined_arithmetic(definition).is_weight

    def probability(self, term: ast.Term) -> ast.Term | None:
        """The p of `bernoulli p`. `bernoulli 1/6` parses as `(bernoulli 1) / 6`, but can only mean one thing."""
        chain = []
        while weights.is_operation(term) and term.operator != "+":
            chain.append(term)
            term = term.left
        if not (isinstance(term, ast.Apply) and len(term.arguments) == 1 and self.is_word(term.function, "bernoulli")):
            return None
        probability = term.arguments[0]
        for operation in reversed(chain):
            probability = ast.Operation(operation.operator, probability, operation.right, operation.span)
        return probability

    def constant(self, definition: tree.Definition, span: Span) -> Weight:
        """The value of a global whose arithmetic is constant, for its mention at `span`."""
        known, names = self.scope.weights, Names(self.scope, definition)

        def operand(name: ast.Term) -> Weight:
            found = names.find(name) if isinstance(name, ast.Name) else None
            assert isinstance(found, tree.Definition)
            return self.constant(found, name.span)

        if definition not in known:
            known[definition] = None
            try:
                formula = weights.evaluate(definition.syntax.body, operand)
            except CompileError:
                del known[definition]
                raise
            assert not isinstance(formula, Argument | Operation)
            known[definition] = formula
        value = known[definition]
        if value is None:
            raise error(f"the weight `{definition.name}` is defined in terms of itself", span)
        return value
