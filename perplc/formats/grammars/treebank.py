"""Read a grammar off bracketed trees, as in the Penn Treebank. A rule weighs its share of its symbol's uses.

As is usual for parsing, empty elements (`-NONE-`) are dropped with the phrases that they leave empty, function tags and
indices are cut from labels (`NP-SBJ-1` is `NP`), and a phrase whose only child has the same label is merged with it.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from perplc.formats.grammars.grammar import Grammar, Production, Word
from perplc.formats.places import Place
from perplc.formats.spelling import Namespace

UNKNOWN = "<unk>"
EMPTY = "-NONE-"
GAP = re.compile(r"(?:\s|^(?:\*x\*|#|%%|;;).*)*+", re.MULTILINE)
"""Between trees there may be comments, and the copyright banner of the treebank's files."""
TOKEN = re.compile(r"\(\s*(?P<label>[^\s()]*)|\)|[^\s()]+")


class _Phrase(NamedTuple):
    label: str
    children: list[str | Word]


def read_treebank(text: str, file: str, min_count: int = 1) -> Grammar:
    """A word that occurs fewer than `min_count` times becomes `UNKNOWN`."""
    rules: Counter[Production] = Counter()
    roots = Counter(_roots(text, file, rules))
    if not roots:
        raise Place(file, text, 0, 0).fault("there is no tree here; a tree is like `(S (NP I) (VP left))`")
    start = next(iter(roots))
    if len(roots) > 1:
        start = Namespace({rule.lhs for rule in rules}).fresh("ROOT")
        rules = Counter({**{Production(start, (root,)): count for root, count in roots.items()}, **rules})
    words: Counter[str | Word] = Counter()
    for rule, count in rules.items():
        for item in rule.rhs:
            words[item] += count
    merged: Counter[Production] = Counter()
    totals: Counter[str] = Counter()
    for (lhs, rhs), count in rules.items():
        known = (Word(UNKNOWN) if isinstance(item, Word) and words[item] < min_count else item for item in rhs)
        merged[Production(lhs, tuple(known))] += count
        totals[lhs] += count
    order = sorted(merged, key=lambda rule: (rule.lhs != start, rule.lhs, -merged[rule]))
    return Grammar(start, {rule: merged[rule] / totals[rule.lhs] for rule in order})


def _roots(text: str, file: str, rules: Counter[Production]) -> Iterator[str]:
    """The label of each tree, whose rules are counted on the way."""
    position = 0
    while (gap := GAP.match(text, position)) and (position := gap.end()) < len(text):
        if text[position] != "(":
            complaint = "this `)` closes nothing" if text[position] == ")" else "expected `(`, which starts a tree"
            raise Place(file, text, position, position + 1).fault(complaint)
        root, position = _tree(text, file, position, rules)
        if root is not None:
            yield root


def _tree(text: str, file: str, start: int, rules: Counter[Production]) -> tuple[str | None, int]:
    """The label of the tree that starts here, or None if it has no word; and where it ends."""
    phrases: list[_Phrase] = []
    for token in TOKEN.finditer(text, start):
        if token["label"] is not None:
            if phrases and not token["label"]:
                place = Place(file, text, token.start(), token.start() + 1)
                raise place.fault("this phrase has no label; if it starts a tree, the one before lacks a `)`")
            phrases.append(_Phrase(_category(token["label"] or "ROOT"), []))
        elif token[0] != ")":
            phrases[-1].children.append(Word(token[0]))
        else:
            label, children = phrases.pop()
            is_kept = bool(children) and label != EMPTY
            if is_kept and children != [label]:
                rules[Production(label, tuple(children))] += 1
            if not phrases:
                return label if is_kept else None, token.end()
            phrases[-1].children.extend([label] * is_kept)
    raise Place(file, text, start, start + 1).fault("this `(` is never closed")


def _category(label: str) -> str:
    """Tags such as `-LRB-` have no function tag to cut."""
    return label if label[0] in "-=" else re.split("[-=]", label)[0]
