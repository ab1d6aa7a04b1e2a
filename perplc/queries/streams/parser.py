"""What runs a `Grammar` from left to right. A *column* is all that it knows after some prefix, and never changes.

Terminals are numbered: the elements, the end of the list, the mark before it, and then any classes of elements.
"""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

from perplc_runtime.weights.table import Floats, Integers

Trie = Integers
"""A column for each node in preorder, but the root: its terminal, its depth from 0, and the first node not below it."""


class Parser(abc.ABC):
    """`width` counts the elements and the end."""

    width: int

    @abc.abstractmethod
    def start(self) -> Any:
        """The column of the empty prefix."""

    @abc.abstractmethod
    def release(self, column: Any) -> None:
        """Say that a column from `start` or `push` will not be used again."""

    @abc.abstractmethod
    def log_weight(self, column: Any) -> float: ...

    @abc.abstractmethod
    def push(self, column: Any, terminal: int) -> Any: ...

    @abc.abstractmethod
    def log_weight_after(self, column: Any, terminal: int) -> float:
        """The logarithm of the weight that the prefix would have after a push."""

    @abc.abstractmethod
    def log_next(self, column: Any) -> Floats:
        """`log_weight_after` for each element and for the end."""

    @abc.abstractmethod
    def prefixes(self, lists: Sequence[Integers], threads: int) -> list[Floats]:
        """For each list of terminals, the logarithm of the weight of each of its prefixes."""

    @abc.abstractmethod
    def walk(self, column: Any, trie: Trie, weighs: bool) -> Floats:
        """The logarithm of the weight after the path to each node. Unless it `weighs`, that is 0 if it is not -inf."""
