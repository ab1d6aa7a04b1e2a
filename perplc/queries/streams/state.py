"""`Stream`: what is known of a list after some of its elements."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc.queries.streams.elements import Elements
from perplc.queries.streams.parser import Parser
from perplc_runtime.support.errors import DataError
from perplc_runtime.weights.table import Floats

_PLAIN = (str, int)
"""A float or a Bool would find an integer in a dict, and a list cannot be looked up."""


class Stream:
    """What `Kernel.stream` gives. It never changes: `push` makes another, and the two share their history.

    Its weights are logarithms. Each sums over all results, and over all the lists that start with what was pushed.
    """

    __slots__ = ("_column", "_elements", "_length", "_parser")

    def __init__(self, parser: Parser, elements: Elements, column: Any, length: int) -> None:
        self._parser, self._elements, self._column, self._length = parser, elements, column, length

    def __del__(self) -> None:
        self._parser.release(self._column)

    def push(self, element: Any) -> Stream:
        """The stream with one more element. One that is not allowed gives a stream of weight 0."""
        elements, parser = self._elements, self._parser
        if type(element) not in _PLAIN or (terminal := elements.index.get(element)) is None:
            terminal = elements.one(element)
        return Stream(parser, elements, parser.push(self._column, terminal), self._length + 1)

    def extend(self, elements: Any) -> Stream:
        """The stream with some more elements, which are a list in any form that a call takes."""
        stream, parser = self, self._parser
        for terminal in self._elements.many(elements).tolist():
            stream = Stream(parser, self._elements, parser.push(stream._column, terminal), stream._length + 1)
        return stream

    @property
    def log_weight(self) -> float:
        """Of all the lists that start with what was pushed."""
        return self._parser.log_weight(self._column)

    def log_next(self) -> Floats:
        """What `log_weight` would be after each element, in the order of `elements`."""
        return self._parser.log_next(self._column)

    def log_end(self) -> float:
        """Of what was pushed, as a whole list."""
        return self._parser.log_weight_after(self._column, self._elements.count)

    def allowed(self) -> NDArray[np.bool_]:
        """Whether some list of nonzero weight goes on with each element, in the order of `elements`."""
        return self._parser.log_next(self._column) > -math.inf

    @property
    def elements(self) -> tuple[Any, ...]:
        """The values that an element can take, in canonical order."""
        return self._elements.values

    @property
    def length(self) -> int:
        """How many elements were pushed."""
        return self._length

    def __copy__(self) -> Stream:
        return self

    def __deepcopy__(self, memo: Any) -> Stream:
        return self

    def __reduce__(self) -> Any:
        raise DataError("a stream cannot be pickled; send its kernel and its elements, and `extend` a new one")

    def __repr__(self) -> str:
        count = f"{self._length:,} element{'s' * (self._length != 1)}"
        return f"<Stream of {self._elements.name}: {count}, log weight {self.log_weight:.6g}>"
