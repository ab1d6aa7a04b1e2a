"""Which of a language model's tokens can come next in a list's text, and with what weight."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from perplc.queries.streams.language import Language
from perplc.queries.streams.parser import Parser
from perplc.queries.streams.spelling import BYTES, spelled
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote
from perplc_runtime.weights.table import Floats


class Vocabulary:
    """A trie of the tokens that stand for some text. `nodes` has the node at which each of `tokens` ends."""

    def __init__(self, texts: Mapping[int, bytes]) -> None:
        self.texts = {token: text for token, text in texts.items() if text}
        order = sorted(self.texts, key=self.texts.__getitem__)
        letters: list[int] = []
        depths: list[int] = []
        after: list[int] = []
        path: list[int] = []
        nodes, previous = [], b""
        for text in [*map(self.texts.__getitem__, order), b""]:
            shared = min(len(previous), len(text))
            while previous[:shared] != text[:shared]:
                shared -= 1
            while len(path) > shared:
                after[path.pop()] = len(letters)
            path += range(len(letters), len(letters) + len(text) - shared)
            letters += text[shared:]
            depths += range(shared, len(text))
            after += [0] * (len(text) - shared)
            nodes.append(len(letters) - 1)
            previous = text
        self.trie = np.array([letters, depths, after], np.int64)
        self.tokens, self.nodes = np.array(order, np.int64), np.array(nodes[:-1], np.int64)


class Text:
    """The bytes so far of a list's text. It never changes."""

    __slots__ = ("_column", "_parser")

    def __init__(self, parser: Parser, column: Any) -> None:
        self._parser, self._column = parser, column

    def __del__(self) -> None:
        self._parser.release(self._column)

    def extend(self, more: bytes) -> Text:
        text = self
        for byte in more:
            text = Text(self._parser, self._parser.push(text._column, byte))
        return text

    def dead_end(self) -> Text:
        """A text of weight 0: the mark that starts a list never comes twice."""
        return Text(self._parser, self._parser.push(self._column, BYTES + 1))

    @property
    def log_weight(self) -> float:
        return self._parser.log_weight(self._column)

    def log_end(self) -> float:
        return self._parser.log_weight_after(self._column, BYTES)

    def log_next(self, vocabulary: Vocabulary, size: int, weighs: bool) -> Floats:
        """`log_weight` after each token below `size`. Unless it `weighs`, that is 0 wherever it is not -inf."""
        logs = np.full(max(size, int(vocabulary.tokens.max(initial=0)) + 1), -math.inf)
        logs[vocabulary.tokens] = self._parser.walk(self._column, vocabulary.trie, weighs)[vocabulary.nodes]
        return logs[:size]


def empty_text(language: Language, spell: Callable[[Any], str | bytes] | None) -> Text:
    """By default an element's text is its name; and in an alphabet, the unknown one is any character that it lacks."""
    elements = language.elements
    if spell is None and (elements.names is None or elements.names.names is None):
        raise DataError(f"the elements of `{elements.name}` have no names, so give `spell`, a function to their texts")
    reader = elements.encoder.reader
    other = elements.unknown if reader and reader.is_alphabet else None
    texts = {}
    for number, element in enumerate(elements.values):
        if number != other:
            text = str(element) if spell is None else spell(element)
            if not isinstance(text, str | bytes) or not text:
                raise DataError(f"the text of the element {quote(element)} must be some characters, not {quote(text)}")
            texts[number] = text.encode(errors="surrogatepass") if isinstance(text, str) else text
    parser = language.parser_for(spelled(language.grammar, texts, other))
    return Text(parser, parser.start())
