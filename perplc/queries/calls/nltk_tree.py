"""A derivation's calls as an `nltk.Tree`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from perplc.queries.calls.call import Call, walk
from perplc.queries.view import View
from perplc.support.extras import require


def to_nltk_tree(calls: Sequence[Call], words: Sequence[str] | None, view: View) -> Any:
    """Calls as an `nltk.Tree` of their labels. With `words`, a call with no children has those that it spans."""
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
