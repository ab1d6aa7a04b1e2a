"""Read an `nltk.CFG` or an `nltk.PCFG`, without importing NLTK."""

from __future__ import annotations

from typing import Any

from perplc.formats.grammars.binarize import is_helper
from perplc.formats.grammars.grammar import Grammar, Production, Word
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote


def read_nltk(grammar: Any) -> Grammar:
    """The rules of an `nltk.CFG` each weigh 1."""
    if not hasattr(grammar, "productions"):
        raise DataError(f"expected an nltk.CFG or an nltk.PCFG, not {quote(grammar)}")
    rules: dict[Production, float] = {}
    for production in grammar.productions():
        items = tuple(_symbol(item) if hasattr(item, "symbol") else Word(str(item)) for item in production.rhs())
        rule = Production(_symbol(production.lhs()), items)
        rules[rule] = rules.get(rule, 0.0) + production.prob() if hasattr(production, "prob") else 1.0
    return Grammar(_symbol(grammar.start()), rules)


def _symbol(nonterminal: Any) -> str:
    symbol = nonterminal.symbol()
    if not isinstance(symbol, str | int | tuple):
        raise DataError("a feature grammar is not context-free as it stands, and cannot be imported")
    if is_helper(str(symbol)):
        raise DataError(f"the symbol {quote(symbol)} has a name that is kept for binarization; rename it")
    return str(symbol)
