"""Which of a language model's tokens can come next in a list's text, and with what weight."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from perplc.queries.streams.language import Language
from perplc.queries.streams.parser import Parser, Trie
from perplc.queries.streams.spelling import BYTES, spelled
from perplc_runtime.static.products import runs
from perplc_runtime.streams.records import AFTER, BELOW, BYTE_WORDS, DEPTH, LETTER, TOKENS, TRIE_NODE
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote
from perplc_runtime.weights.table import Floats


class Vocabulary:
    """The tokens that stand for some text, and a trie of them."""

    def __init__(self, texts: Mapping[int, bytes]) -> None:
        self.texts = {token: text for token, text in texts.items() if text}
        order = sorted(self.texts, key=self.texts.__getitem__)
        ordered = [*map(self.texts.__getitem__, order)]
        shared = np.array([*map(_shared, [b"", *ordered], ordered)], np.int64)
        lengths = np.array([*map(len, ordered)], np.int64)
        # Each token adds a node for each byte after those that it shares with the token before.
        owners, depths = runs(shared, lengths - shared)
        letters = np.frombuffer(b"".join(ordered), np.uint8)[(lengths.cumsum() - lengths)[owners] + depths]
        count = len(owners)
        nodes = np.zeros((count + 1, TRIE_NODE), np.int64)
        nodes[:count, LETTER], nodes[:count, DEPTH], nodes[:, TOKENS] = letters, depths, np.append(owners, len(order))
        own = np.zeros((count, BYTE_WORDS), np.int64)
        own[np.arange(count), letters >> 6] = np.left_shift(1, letters & 63, dtype=np.int64)
        below, deeper = nodes[:count, BELOW:], np.zeros(0, np.int64)
        for depth in reversed(range(lengths.max(initial=0))):
            level, others = np.flatnonzero(depths == depth), np.append(np.flatnonzero(depths <= depth), count)
            nodes[level, AFTER] = others[others.searchsorted(level, "right")]
            np.bitwise_or.at(below, level[level.searchsorted(deeper) - 1], below[deeper] | own[deeper])
            deeper = level
        self.trie = Trie(nodes, np.array(order, np.int64), max(order, default=-1) + 1, int(lengths.max(initial=0)))


def _shared(one: bytes, other: bytes) -> int:
    count = min(len(one), len(other))
    while one[:count] != other[:count]:
        count -= 1
    return count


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
        trie = vocabulary.trie._replace(size=max(size, vocabulary.trie.size))
        return self._parser.walk(self._column, trie, weighs)[:size]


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
