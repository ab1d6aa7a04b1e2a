"""Read a Newick tree as a binary tree with numbered branches and taxa.

    data Tree = Leaf Int Int | Fork Int Tree Tree

Each node has the number of the branch above it, and a leaf also that of its taxon. A node with more than two children
becomes several forks, joined by branches of length 0. A node with one child is dropped, and its length is added to the
child's. Neither changes a likelihood under a Markov process in continuous time. Nothing here recurses, and errors have
a line and a column, which is why Biopython's reader is not used.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from perplc_runtime.binding.delimited import NUMBER
from perplc_runtime.support.errors import DataError, DataWarning
from perplc_runtime.support.text import FilePath, file_name, read_text
from perplc_runtime.values.names import is_integer, quote
from perplc_runtime.weights.table import Floats

COMMENT = r"\[(?>(?:[^\[\]]|\[[^\[\]]*+\])*)\]|\[[^\]]*\]"
"""It may hold comments of its own, as BEAST's annotations do."""
TOKEN = re.compile(COMMENT + r"|'(?>(?:[^']|'')*)'|\"[^\"\n]*+\"(?=[\s\[),:;])|[^\s()\[\]',:;][^\s()\[\],:;]*|\S")


@dataclass(frozen=True, eq=False, repr=False)
class Phylogeny:
    """`taxa` has the leaves' names from left to right. The others have an entry for each branch.

    A label is a leaf's name, or what the file has after a `)`: a support value, a clade's name or nothing. The root has
    the last branch, whose length is 0. `added` is true of the branches that only split a node of many children.
    """

    tree: tuple[Any, ...]
    taxa: tuple[str, ...]
    lengths: Floats
    labels: tuple[str, ...]
    added: tuple[bool, ...]

    def __repr__(self) -> str:
        return f"<Phylogeny of {len(self.taxa):,} taxa and {len(self.lengths):,} branches>"


def read_newick(path: FilePath, index: int | None = None) -> Phylogeny:
    """The tree in a Newick file. If the file has several, `index` says which, from 0."""
    text, file = read_text(path), file_name(path)
    if text.lstrip().upper().startswith("#NEXUS"):
        raise DataError(f"{file} is NEXUS, which cannot be read: save the tree as Newick")
    trees = list(_Parser(text, file).trees())
    if not trees:
        raise DataError(f"{file} has no tree")
    if index is None and len(trees) > 1:
        raise DataError(f"{file} has {len(trees):,} trees: choose one, as in read_newick(path, index=0)")
    if index is not None and not (is_integer(index) and -len(trees) <= index < len(trees)):
        raise DataError(f"{file} has no tree {quote(index)}: its trees are numbered from 0 to {len(trees) - 1}")
    chosen = trees[index or 0]
    for doubt in chosen.doubts.values():
        warnings.warn(doubt, DataWarning, stacklevel=2)
    lengths = np.array([*chosen.lengths[:-1], 0.0])
    return Phylogeny(chosen.root, tuple(chosen.taxa), lengths, tuple(chosen.labels), tuple(chosen.added))


@dataclass
class _Tree:
    """A tree as it is built. Branches are numbered in postorder. `doubts` has the first warning of each kind."""

    root: tuple[Any, ...] = ()
    taxa: dict[str, int] = field(default_factory=dict)
    lengths: list[float] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    added: list[bool] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)

    def node(self, constructor: str, *fields: Any) -> tuple[Any, ...]:
        self.lengths.append(0.0)
        self.labels.append("")
        self.added.append(constructor == "Fork")
        return constructor, len(self.lengths) - 1, *fields

    def joined(self, nodes: list[tuple[Any, ...]]) -> tuple[Any, ...]:
        while len(nodes) > 1:
            pairs = zip(nodes[::2], nodes[1::2])
            nodes = [*(self.node("Fork", *pair) for pair in pairs), *nodes[len(nodes) // 2 * 2 :]]
        self.added[nodes[0][1]] = False
        return nodes[0]


class _Parser:
    """`token` is the next one that is no comment, or "" at the end."""

    def __init__(self, text: str, file: str) -> None:
        self.text, self.file = text, file
        self._tokens = (found for found in TOKEN.finditer(text) if found[0] == "[" or found[0][0] != "[")
        self.token, self.start = "", 0
        self.take()

    def take(self) -> str:
        taken, found = self.token, next(self._tokens, None)
        self.token, self.start = (found[0], found.start()) if found else ("", len(self.text.rstrip()))
        if self.token in ("[", "'"):
            raise self.fault(f"this {'comment' if self.token == '[' else 'quoted name'} is never closed")
        return taken

    def place(self, start: int) -> str:
        line, column = self.text.count("\n", 0, start) + 1, start - self.text.rfind("\n", 0, start)
        return f"{self.file}:{line}:{column}"

    def fault(self, message: str) -> DataError:
        return DataError(f"{self.place(self.start)}: {message}")

    def unexpected(self, wanted: str) -> DataError:
        hint = "; a name with a space or punctuation goes in single quotes" * self._is_word()
        return self.fault(f"expected {wanted}, but found {quote(self.token) if self.token else 'the end'}{hint}")

    def _is_word(self) -> bool:
        return self.token not in ("", "(", ")", "]", ",", ":", ";")

    def trees(self) -> Iterator[_Tree]:
        while self.token:
            yield self._tree()
            if self.token not in ("", ";"):
                raise self.unexpected("`;`")
            self.take()

    def _tree(self) -> _Tree:
        tree = _Tree()
        open_nodes: list[list[tuple[Any, ...]]] = []
        while True:
            while self.token == "(":
                self.take()
                open_nodes.append([])
            node = self._leaf(tree)
            self._add_length(tree, node, is_root=not open_nodes)
            while open_nodes and self.token == ")":
                self.take()
                node = tree.joined([*open_nodes.pop(), node])
                label = self._name()
                tree.labels[node[1]] = tree.labels[node[1]] or label
                self._add_length(tree, node, is_root=not open_nodes)
            if not open_nodes:
                tree.root = node
                return tree
            if self.token != ",":
                raise self.unexpected("`,` or `)`")
            self.take()
            open_nodes[-1].append(node)

    def _name(self) -> str:
        name = self.take() if self._is_word() else ""
        if len(name) > 1 and name[0] == name[-1] == '"':
            return name[1:-1]
        return name[1:-1].replace("''", "'") if name.startswith("'") else name

    def _leaf(self, tree: _Tree) -> tuple[Any, ...]:
        start = self.start
        if not (name := self._name()):
            raise self.unexpected("the name of a taxon")
        if name in tree.taxa:
            raise DataError(f"{self.place(start)}: the taxon {quote(name)} is in the tree twice")
        leaf = tree.node("Leaf", tree.taxa.setdefault(name, len(tree.taxa)))
        tree.labels[-1] = name
        return leaf

    def _add_length(self, tree: _Tree, node: tuple[Any, ...], is_root: bool) -> None:
        if self.token != ":":
            if not is_root and "missing" not in tree.doubts:
                tree.doubts["missing"] = f"{self.place(self.start)}: a branch has no length, and is given the length 0"
            return
        self.take()
        if not re.fullmatch(NUMBER, self.token) or not math.isfinite(length := float(self.token)):
            raise self.fault(f"expected a branch's length, but found {quote(self.token) if self.token else 'the end'}")
        if length < 0 and not is_root and "negative" not in tree.doubts:
            tree.doubts["negative"] = f"{self.place(self.start)}: a branch has the negative length {self.token}"
        tree.lengths[node[1]] += length
        self.take()
