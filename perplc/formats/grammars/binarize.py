"""A grammar as a table for one fixed program, and the way back to the user's rules.

A right side of three or more keeps its first symbol and leaves the rest to a *helper* symbol, shared by all rules that
end alike. A word beside other items gets a helper too. A helper has one rule, of weight 1, so derivations correspond
one to one, and a user's rule has the weight, count and gradient of its first entry. A helper is known by its name.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

from perplc.formats.grammars.grammar import Production, Word

T = TypeVar("T")

PROGRAM = """\
-- The total weight of the sentence `w` under a context-free grammar.

extern data Symbol;
extern data Word;
data List a = Nil | Cons a (List a);
data Rhs = Empty | Lexical Word | Unary Symbol | Binary Symbol Symbol;

extern start : Symbol;
extern rule : Symbol -> Rhs;
extern w : List Word;

define say word rest = Cons word rest;

-- The words that `symbol` derives, in front of `rest`.
define gen symbol rest = case rule symbol of
  | Empty -> rest
  | Lexical word -> say word rest
  | Unary only -> gen only rest
  | Binary left right -> gen left (gen right rest);

if gen start Nil == w then () else fail
"""

Entry = tuple[str, Any]
"""A symbol and a value of `Rhs`."""


def is_helper(symbol: str) -> bool:
    return symbol.startswith(("<rest ", "<word "))


def rule_bindings(rules: Mapping[Production, float]) -> dict[str, Any]:
    """`rule`, and the open types that it mentions. The user's symbols come first."""
    table = binarize(rules)
    items = dict.fromkeys(item for lhs, rhs in rules for item in (lhs, *rhs))
    symbols = [item for item in items if isinstance(item, str)] + [lhs for lhs, _ in table if is_helper(lhs)]
    return {"Symbol": symbols, "Word": [item.text for item in items if isinstance(item, Word)], "rule": table}


def binarize(rules: Mapping[Production, float]) -> dict[Entry, float]:
    table: dict[Entry, float] = {}
    helpers: dict[Any, str] = {}

    def symbol(item: str | Word) -> str:
        if isinstance(item, str):
            return item
        return helpers.setdefault(("Lexical", item.text), f"<word {item.text}>")

    for (lhs, items), weight in rules.items():
        rhs: Any = "Empty"
        if len(items) == 1:
            rhs = ("Unary", items[0]) if isinstance(items[0], str) else ("Lexical", items[0].text)
        elif items:
            rhs = ("Binary", symbol(items[-2]), symbol(items[-1]))
            for item in reversed(items[:-2]):
                rest = helpers.setdefault(rhs, f"<rest {len(helpers)}>")
                rhs = ("Binary", symbol(item), rest)
        table[lhs, rhs] = weight
    return table | {(helper, rhs): 1.0 for rhs, helper in helpers.items()}


def unbinarize(table: Mapping[Entry, T]) -> dict[Production, T]:
    """The numbers of the user's rules. The table has an entry for each helper that it mentions."""
    helpers = {lhs: rhs for lhs, rhs in table if is_helper(lhs)}

    def items(rhs: Any) -> tuple[str | Word, ...]:
        found: list[str | Word] = []
        waiting = [rhs]
        while waiting:
            if (part := waiting.pop()) == "Empty":
                continue
            if part[0] == "Binary":
                waiting += [helpers.get(symbol, ("Unary", symbol)) for symbol in (part[2], part[1])]
            else:
                found.append(Word(part[1]) if part[0] == "Lexical" else part[1])
        return tuple(found)

    return {Production(lhs, items(rhs)): value for (lhs, rhs), value in table.items() if lhs not in helpers}
