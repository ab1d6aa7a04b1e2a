"""Rewrite a grammar over a list's elements as one over the bytes of their UTF-8 text.

A language model's tokens are strings of bytes, which may end within an element or within a character. Over bytes,
neither is a special case.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from perplc.queries.streams.grammar import END, PAIR, Builder, Grammar
from perplc.queries.streams.relations import SUM
from perplc_runtime.weights.table import Integers

BYTES = 256
CHARACTERS = 0x110000 - 0x800
"""All code points but the surrogates."""

_TAIL = range(0x80, 0xC0)
_UTF8 = (
    (range(0x80),),
    (range(0xC2, 0xE0), _TAIL),
    ((0xE0,), range(0xA0, 0xC0), _TAIL),
    ((*range(0xE1, 0xED), 0xEE, 0xEF), _TAIL, _TAIL),
    ((0xED,), range(0x80, 0xA0), _TAIL),
    ((0xF0,), range(0x90, 0xC0), _TAIL, _TAIL),
    (range(0xF1, 0xF4), _TAIL, _TAIL, _TAIL),
    ((0xF4,), range(0x80, 0x90), _TAIL, _TAIL),
)
"""The bytes that each place of a well-formed character can have."""


def spelled(grammar: Grammar, texts: Mapping[int, bytes], other: int | None = None) -> Grammar:
    """`texts` has the elements, none of them empty. The element `other` is shared evenly by all other characters."""
    builder = Builder.extending(grammar)
    letters = builder.nodes(BYTES)
    by_length = defaultdict(list)
    for element, text in texts.items():
        by_length[len(text)].append(element)
    for length, elements in by_length.items():
        columns = np.frombuffer(b"".join(texts[each] for each in elements), np.uint8).reshape(-1, length).T
        # Joining from the left lets words that start alike share their nodes.
        nodes = letters[columns[0]]
        for column in columns[1:]:
            nodes = builder.join(PAIR, nodes, letters[column])
        builder.add(grammar.terminals[elements], nodes)
    if other is not None:
        known = {text for text in texts.values() if len(text.decode(errors="ignore")) == 1}
        nodes = np.concatenate([_any_but(builder, letters, places, known) for places in _UTF8])
        builder.add(grammar.terminals[[other]], nodes, SUM.settle(np.full(len(nodes), 1 / (CHARACTERS - len(known)))))
    return builder.finish(grammar.start, np.append(letters, grammar.terminals[END:]))


def _any_but(
    builder: Builder, letters: Integers, places: Sequence[Sequence[int]], known: Collection[bytes]
) -> Integers:
    """A node for the strings that have one of the bytes for each place, but for those that are known."""
    node, plain = builder.nodes(1), builder.nodes(1)
    taken = {text[0] for text in known}.intersection(places[0])
    builder.add(plain, letters[[byte for byte in places[0] if byte not in taken]])
    if len(places) == 1:
        return plain
    builder.add(node, builder.join(PAIR, plain, _any_but(builder, letters, places[1:], ())))
    for byte in sorted(taken):
        rest = _any_but(builder, letters, places[1:], [text[1:] for text in known if text[0] == byte])
        builder.add(node, builder.join(PAIR, letters[[byte]], rest))
    return node
