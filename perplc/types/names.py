"""What each name means at one point of one definition."""

from __future__ import annotations

from typing import NamedTuple

from perplc.support.diagnostics import CompileError, Label, beyond, error
from perplc.support.wording import suggestion
from perplc.types import tree, weights
from perplc.types.model import FALSE, TRUE, Constructor, Shape, Type, Variable, retag
from perplc.types.scope import Scope, Value
from perplc_ir import ast
from perplc_ir.fgg import Weight
from perplc_ir.source import Span
from perplc_runtime.support.limits import NESTING

LOWER_CASE_BOOLS = {"true": TRUE, "false": FALSE}
WORDS = ("bernoulli", "fold", "unfold")
"""These mean something when they are applied and nothing else has their name."""


class NamedWeight(NamedTuple):
    value: Weight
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

    def weight(self, term: ast.Term) -> Weight:
        return weights.evaluate(term, self._named_weight)

    def is_weight(self, term: ast.Term) -> bool:
        """Whether this can only be a weight. A natural number alone could also be a `Nat`."""
        is_sum = True
        while isinstance(term, ast.Operation) and term.operator in weights.ARITHMETIC:
            is_sum = is_sum and term.operator == "+" and not self.is_weight(term.right)
            term = term.left
        if isinstance(term, ast.Number):
            return not is_sum or not weights.is_natural(term)
        if not isinstance(term, ast.Name):
            return False
        found = self.find(term)
        if isinstance(found, tree.Definition):
            return not is_sum or self.defines_weight(found)
        return isinstance(found, NamedWeight)

    def defines_weight(self, definition: tree.Definition) -> bool:
        known, syntax = self.scope.is_weight, definition.syntax
        if definition not in known:
            known[definition] = False
            known[definition] = not (syntax.parameters or syntax.type) and Names(self.scope, definition).is_weight(
                syntax.body
            )
        return known[definition]

    def _named_weight(self, name: ast.Name) -> Weight:
        found = self.find(name)
        if found is None:
            raise self.unbound(name)
        if isinstance(found, NamedWeight):
            return found.value
        if not isinstance(found, tree.Definition) or found.syntax.parameters:
            raise error(
                f"a weight must be a constant, but `{name.text}` is a value",
                name.span,
                related=[Label(found.span, "bound here")],
                help="name a weight with `define p = 1/3`; for weights given at run time, declare an `extern`",
            )
        known = self.scope.weights
        if found not in known:
            known[found] = None
            try:
                known[found] = Names(self.scope, found).weight(found.syntax.body)
            except CompileError:
                del known[found]
                raise
        value = known[found]
        if value is None:
            raise error(f"the weight `{name.text}` is defined in terms of itself", name.span)
        return value
