"""Read a grammar off bracketed trees, as in the Penn Treebank. A rule weighs its share of its symbol's uses.

As is usual for parsing, empty elements (`-NONE-`) are dropped with the phrases that they leave empty, function tags and
indices are cut from labels (`NP-SBJ-1` is `NP`), and a phrase whose only child has the same label is merged with it.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from perplc.formats.grammars.grammar import Grammar, Production, Word
from perplc.formats.places import Place
from perplc.formats.spelling import Namespace
from perplc_runtime.support.text import FilePath, file_name, read_text

UNKNOWN = "<unk>"
EMPTY = "-NONE-"
GAP = re.compile(r"(?>(?:\s|^(?:\*x\*|#|%%|;;).*)*)", re.MULTILINE)
"""Between trees there may be comments, and the copyright banner of the treebank's files."""
TOKEN = re.compile(r"\(\s*(?P<label>[^\s()]*)|\)|[^\s()]+")

Tree = tuple[Any, ...]
"""A label, and then its children, which are trees and words."""


def read_trees(path: FilePath) -> list[Tree]:
    """The trees of a treebank as its grammar has them, such as `("S", ("NP", "I"), ("VP", "left"))`."""
    return list(_trees(read_text(path), file_name(path)))


def read_treebank(text: str, file: str, min_count: int = 1) -> Grammar:
    """A word that occurs fewer than `min_count` times becomes `UNKNOWN`."""
    rules: Counter[Production] = Counter()
    roots: Counter[str] = Counter()
    for tree in _trees(text, file):
        roots[tree[0]] += 1
        rules.update(_rules(tree))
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


def _rules(tree: Tree) -> Iterator[Production]:
    waiting = [tree]
    while waiting:
        label, *children = waiting.pop()
        yield Production(label, tuple(Word(child) if isinstance(child, str) else child[0] for child in children))
        waiting += [child for child in reversed(children) if not isinstance(child, str)]


def _trees(text: str, file: str) -> Iterator[Tree]:
    position, is_empty = 0, True
    while (gap := GAP.match(text, position)) and (position := gap.end()) < len(text):
        if text[position] != "(":
            complaint = "this `)` closes nothing" if text[position] == ")" else "expected `(`, which starts a tree"
            raise Place(file, text, position, position + 1).fault(complaint)
        tree, position = _tree(text, file, position)
        if tree is not None:
            is_empty = False
            yield tree
    if is_empty:
        raise Place(file, text, 0, 0).fault("there is no tree here; a tree is like `(S (NP I) (VP left))`")


def _tree(text: str, file: str, start: int) -> tuple[Tree | None, int]:
    """The tree that starts here, or None if it has no word; and where it ends."""
    phrases: list[list[Any]] = []
    for token in TOKEN.finditer(text, start):
        if token["label"] is not None:
            if phrases and not token["label"]:
                place = Place(file, text, token.start(), token.start() + 1)
                raise place.fault("this phrase has no label; if it starts a tree, the one before lacks a `)`")
            phrases.append([_category(token["label"] or "ROOT")])
        elif token[0] != ")":
            phrases[-1].append(token[0])
        else:
            tree = _cleaned(*phrases.pop())
            if not phrases:
                return tree, token.end()
            if tree is not None:
                phrases[-1].append(tree)
    raise Place(file, text, start, start + 1).fault("this `(` is never closed")


def _cleaned(label: str, *children: str | Tree) -> Tree | None:
    if not children or label == EMPTY:
        return None
    if len(children) == 1 and isinstance(only := children[0], tuple) and only[0] == label:
        return only
    return label, *children


def _category(label: str) -> str:
    """Tags such as `-LRB-` have no function tag to cut."""
    return label if label[0] in "-=" else re.split("[-=]", label)[0]
