"""To and from NLTK's objects. NLTK is imported only to make one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from perplc.extras import require
from perplc.formats.grammars.binarize import is_helper
from perplc.formats.grammars.grammar import Grammar, Production, Word
from perplc.formats.importers import from_grammar
from perplc.formats.view import View
from perplc.kernel import Kernel
from perplc.loading import from_imported, make_kernel
from perplc_runtime.errors import DataError
from perplc_runtime.names import quote

if TYPE_CHECKING:
    from perplc.derivations.calls import Call


def from_nltk(grammar: Any, backend: str | None = None) -> Kernel:
    """A kernel, with the input `w`, for an `nltk.CFG` (whose rules each weigh 1) or an `nltk.PCFG`."""
    if not hasattr(grammar, "productions"):
        raise DataError(f"expected an nltk.CFG or an nltk.PCFG, not {quote(grammar)}")
    rules: dict[Production, float] = {}
    for production in grammar.productions():
        items = tuple(_symbol(item) if hasattr(item, "symbol") else Word(str(item)) for item in production.rhs())
        rule = Production(_symbol(production.lhs()), items)
        rules[rule] = rules.get(rule, 0.0) + production.prob() if hasattr(production, "prob") else 1.0
    imported = from_grammar(Grammar(_symbol(grammar.start()), rules))
    return make_kernel(from_imported(imported, "<nltk grammar>"), backend)


def _symbol(nonterminal: Any) -> str:
    symbol = nonterminal.symbol()
    if not isinstance(symbol, str | int | tuple):
        raise DataError("a feature grammar is not context-free as it stands, and cannot be imported")
    if is_helper(str(symbol)):
        raise DataError(f"the symbol {quote(symbol)} has a name that is kept for binarization; rename it")
    return str(symbol)


def to_nltk_tree(calls: Sequence[Call], words: Sequence[str] | None, view: View) -> Any:
    """Calls as an `nltk.Tree` of their labels. With `words`, a call with no children has those that it spans."""
    from perplc.derivations.calls import walk

    tree = require("nltk", "nltk", "making an nltk.Tree").Tree
    made: list[Any] = []
    for _, call in reversed(list(walk(calls))):
        children = [made.pop() for _ in call.children]
        if (word := view.word(call)) is not None:
            made.append(word)
        else:
            leaves = list(words[slice(*call.span)]) if words is not None and call.span and not children else []
            made.append(tree(call.label or call.name, children + leaves))
    return made[0] if len(made) == 1 else tree("", made[::-1])
