"""The tokens of a network file, taken one at a time, with errors that point at the last one."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Sequence

import numpy as np

from perplc.support.diagnostics import CompileError, error
from perplc_ir.source import Span
from perplc_runtime.binding.delimited import parse_weight
from perplc_runtime.binding.tables import checked_weight
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import natural, quote
from perplc_runtime.weights.table import Floats


class Scanner:
    """`pattern` matches tokens in its one group, and comments outside it. Places are found again only for an error."""

    def __init__(self, text: str, file: str, pattern: str) -> None:
        self.text, self.file, self.pattern = text, file, re.compile(pattern)
        self.tokens: list[str] = list(filter(None, self.pattern.findall(text)))
        self.position = 0

    def peek(self) -> str:
        """The next token, or "" at the end."""
        return self.tokens[self.position] if self.position < len(self.tokens) else ""

    def take(self, wanted: str) -> str:
        if not (token := self.peek()):
            raise self.fault(f"expected {wanted} after this, but the file ends")
        self.position += 1
        return token

    def expect(self, *choices: str) -> str:
        """One of these tokens, in any case."""
        wanted = " or ".join(map(quote, choices))
        token = self.take(wanted)
        for choice in choices:
            if token.lower() == choice.lower():
                return choice
        raise self.fault(f"expected {wanted}, but found {quote(token)}")

    def natural(self, wanted: str, below: float = 1e18) -> int:
        number = natural(token := self.take(wanted))
        if number is None or number >= below:
            raise self.fault(f"expected {wanted}{f' (below {below})' * (below < 1e18)}, but found {quote(token)}")
        return number

    def weights(self, count: int) -> Floats:
        tokens: Sequence[str] = self.tokens[self.position : self.position + count]
        with contextlib.suppress(ValueError):
            weights = np.array(tokens, np.float64)
            doubtful = {token for token, weight in zip(tokens, weights.tolist()) if not 0 < weight < np.inf}
            if len(tokens) == count and not any(token.strip("0.") for token in doubtful):
                self.position += count
                return weights
        return np.array([self._weight() for _ in range(count)])

    def _weight(self) -> float:
        token = self.take("a weight")
        try:
            if (weight := parse_weight(token)) is None:
                raise DataError(f"expected a weight, but found {quote(token)}")
            return checked_weight(weight)
        except DataError as fault:
            raise self.fault(str(fault)) from None

    def fault(self, complaint: str, position: int | None = None) -> CompileError:
        """An error at the token that was taken last, when `self.position` was `position`."""
        found = (match for match in self.pattern.finditer(self.text) if match[1])
        index = max((self.position if position is None else position) - 1, 0)
        start, end = next((match.span(1) for match in itertools.islice(found, index, None)), (0, 0))
        line, column = self.text.count("\n", 0, start) + 1, start - self.text.rfind("\n", 0, start)
        span = Span(self.file, line, column, line, column + end - start)
        return error(complaint, span).with_sources({self.file: self.text})
