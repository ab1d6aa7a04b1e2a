"""What runs a `Grammar` from left to right. A *column* is all that it knows after some prefix, and never changes.

Terminals are numbered: the elements, the end of the list, the mark before it, and then any classes of elements.
"""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

from perplc_runtime.weights.table import Floats, Integers


class Trie(NamedTuple):
    """`nodes` has a row for each node but the root, as `perplc_runtime.streams.records` describes it.

    `tokens` are in the order of their bytes. All are below `size`, and none has more than `depth` bytes.
    """

    nodes: Integers
    tokens: Integers
    size: int
    depth: int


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
        """`log_weight_after` for each element."""

    @abc.abstractmethod
    def prefixes(self, lists: Sequence[Integers], threads: int) -> list[Floats]:
        """For each list of terminals, the logarithm of the weight of each of its prefixes."""

    @abc.abstractmethod
    def walk(self, column: Any, trie: Trie, weighs: bool) -> Floats:
        """The logarithm of the weight after each token. Unless it `weighs`, that is 0 if it is not -inf."""
