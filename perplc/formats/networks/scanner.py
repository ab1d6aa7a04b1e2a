"""A cursor over the text of a network file, with errors that point at what was read last."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from perplc.formats.places import Place
from perplc_runtime.binding.delimited import parse_weight
from perplc_runtime.binding.tables import checked_weight
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.values.names import natural, quote
from perplc_runtime.weights.table import Floats

QUOTED = r'"[^"\n]*"'


class Syntax(NamedTuple):
    """Regular expressions with no groups. Between tokens there may be any number of comments and separators."""

    token: str
    comment: str
    separator: str = r"\s"
    quoted: str = QUOTED


class Scanner:
    """`position` is the offset of the text that is still to be read."""

    def __init__(self, text: str, file: str, syntax: Syntax) -> None:
        self.text, self.file, self.syntax = text, file, syntax
        self._next = re.compile(rf"(?>(?:{syntax.separator}|{syntax.comment})*)({syntax.token}|\Z)")
        self.position = self._start = 0

    @property
    def place(self) -> Place:
        """What was read last."""
        return Place(self.file, self.text, self._start, self.position)

    def fault(self, complaint: str) -> PerplError:
        return self.place.fault(complaint)

    def peek(self) -> str:
        """The next token, or "" at the end."""
        return self._match()[1]

    def take(self, wanted: str) -> str:
        if not (found := self._match())[1]:
            raise self._ended(wanted)
        self._start, self.position = found.span(1)
        return found[1]

    def _match(self) -> re.Match[str]:
        found = self._next.match(self.text, self.position)
        assert found is not None, "every character is a separator or starts a token"
        return found

    def expect(self, *choices: str) -> str:
        """One of these tokens, in any case."""
        token = self.peek().lower()
        for choice in choices:
            if token == choice.lower():
                self.take(choice)
                return choice
        wanted = " or ".join(map(quote, choices))
        token = self.take(wanted)
        raise self.fault(f"expected {wanted}, but found {quote(token)}")

    def _ended(self, wanted: str) -> PerplError:
        return self.fault(f"expected {wanted} after this, but the file ends")

    def until(self, end: str, wanted: str) -> str:
        """The text, without comments, up to a match of `end` outside comments and quotes. That is passed over too."""
        stretch, comments = _stretch_patterns(self.syntax, end)
        if not (found := stretch.match(self.text, self.position)):
            raise self._ended(wanted)
        self._start, self.position = found.start(1), found.end()
        return comments.sub(lambda part: part[1] or " ", found[1]).strip()

    def rest_of_line(self) -> str:
        """The start of what follows the last token on its line. It is left unread."""
        return self.text[self.position : self.position + 500].partition("\n")[0]

    def natural(self, wanted: str, below: float = 1e18) -> int:
        number = natural(token := self.take(wanted))
        if number is None or number >= below:
            raise self.fault(f"expected {wanted}{f' (below {below})' * (below < 1e18)}, but found {quote(token)}")
        return number

    def weights(self, count: int) -> Floats:
        matches = list(itertools.islice(self._next.finditer(self.text, self.position), min(count, len(self.text))))
        if count and len(matches) == count and (weights := _plain_weights([m[1] for m in matches])) is not None:
            self._start, self.position = matches[-1].span(1)
            return weights
        return np.array([_weight(self.take("a weight"), self.place) for _ in range(count)])


@functools.cache
def _stretch_patterns(syntax: Syntax, end: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    return (
        re.compile(rf"\s*+((?>{syntax.quoted}|{syntax.comment}|[\s\S])*?)(?:{end})"),
        re.compile(f"({syntax.quoted})|{syntax.comment}"),
    )


def read_weights(tokens: Sequence[str], place: Place) -> Floats:
    weights = _plain_weights(tokens)
    return np.array([_weight(token, place) for token in tokens]) if weights is None else weights


def _plain_weights(tokens: Sequence[str]) -> Floats | None:
    """All at once, unless one is a fraction, or may be negative or out of range, or is no number."""
    with contextlib.suppress(ValueError):
        weights = np.array(tokens, np.float64)
        unusual = {token for token, weight in zip(tokens, weights.tolist()) if not 0 < weight < np.inf}
        if not any(token.strip("0.") for token in unusual):
            return weights
    return None


def _weight(token: str, place: Place) -> float:
    try:
        if (weight := parse_weight(token)) is None:
            raise DataError(f"expected a weight, but found {quote(token)}")
        return checked_weight(weight)
    except DataError as fault:
        raise place.fault(str(fault)) from None
