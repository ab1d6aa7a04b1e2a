"""Find the terms that are plain values, and flatten them, so that no later pass recurses along a long literal."""

from __future__ import annotations

from collections.abc import Sequence

from perplc.types import weights
from perplc.types.model import Constructor
from perplc.types.names import Names
from perplc.types.tree import Item, Numeral
from perplc_ir import ast


class Constants:
    def __init__(self, names: Names) -> None:
        self.names = names
        self.nonconstant: set[int] = set()
        """The terms known to have a part that is not constant. Remembering them keeps the whole search linear."""

    def flatten(self, term: ast.Term) -> list[Item] | None:
        """The preorder of a term made only of saturated constructors, tuples, lists and numerals."""
        items: list[Item] = []
        ancestors: list[ast.Term] = []
        waiting: list[ast.Term | Item | None] = [term]
        while waiting:
            part = waiting.pop()
            if part is None:
                ancestors.pop()
            elif isinstance(part, tuple):
                items.append(part)
            elif id(part) not in self.nonconstant and (pieces := self._pieces(part)) is not None:
                ancestors.append(part)
                waiting += [None, *reversed(pieces)]
            else:
                self.nonconstant.update(map(id, ancestors))
                return None
        return items

    def _pieces(self, term: ast.Term) -> Sequence[ast.Term | Item] | None:
        span = term.span
        match term:
            case ast.Name():
                head = self._constructor(term, 0)
                return [(head, span)] if head else None
            case ast.Apply(ast.Name() as name, arguments):
                if head := self._constructor(name, len(arguments)):
                    return [(head, span), *arguments]
                return arguments if len(arguments) == 1 and self.names.is_word(name, "fold") else None
            case ast.Number():
                return [(Numeral(weights.natural(term)), span)]
            case ast.Tuple(fields):
                return [(len(fields), span), *fields]
            case ast.List(elements, rest):
                cons = self._constructor(ast.Name("Cons", span), 2)
                if cons is None:
                    return None
                link = (cons, span)
                return [*[piece for element in elements for piece in (link, element)], rest or ast.Name("Nil", span)]
            case _:
                return None

    def _constructor(self, name: ast.Name, arity: int) -> Constructor | None:
        found = self.names.find(name)
        return found if isinstance(found, Constructor) and len(found.fields) == arity else None
