"""Split source text into tokens.

A token's kind is its own text for punctuation and reserved words, and otherwise NAME, NUMBER or STRING. The contextual
words are names here; layout.py decides where they are keywords. Text that is no token becomes one of kind INVALID, so
that the other declarations can still be parsed.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from perplc.support.diagnostics import error
from perplc_ir.source import Span

RESERVED = frozenset(
    [
        "amb",
        "factor",
        "fail",
        "case",
        "of",
        "let",
        "in",
        "if",
        "then",
        "else",
        "define",
        "extern",
        "data",
        "Bool",
        "NaN",
    ]
)

NATURAL = r"0[xX][0-9a-fA-F]+|0[oO][0-7]+|[0-9]+"
_TOKEN = re.compile(
    r"""[ \t\r]*(?:
      (?P<NAME>[^\W\d][A-Za-z0-9_']*(?:[^\W\d]|[0-9'])*)
    | (?P<comment>--[^\n]*|\Z) | (?P<newline>\n) | (?P<block>\{-)
    | (?P<mark>->|=>|==|!=|::|&&|\|\||[-\\()<>\[\]=:.,|;+*/&])
    | (?P<NUMBER>0[xX][0-9a-fA-F]+|0[oO][0-7]+|[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?)
    | (?P<STRING>"(?:[^"\\\n]|\\.)*")
    | (?P<INVALID>.))""",
    re.VERBOSE,
)
_NATURAL = re.compile(NATURAL)
_COMMENT_MARK = re.compile(r"\{-|-\}")


class Token(NamedTuple):
    """`indent` is the column of the first token on its line."""

    kind: str
    text: str
    span: Span
    indent: int

    @property
    def starts_line(self) -> bool:
        return self.span.column == self.indent


def tokenize(text: str, file: str) -> list[Token]:
    tokens: list[Token] = []
    position = line_start = int(text.startswith("\ufeff"))
    line, indent, dot_end = 1, 0, -1
    # A large file has a million tokens, and a named tuple's own constructor would take a third of the time.
    new, match, size = tuple.__new__, _TOKEN.match, len(text)
    while position < size:
        found = match(text, position)
        assert found and found.lastgroup
        kind = found.lastgroup
        word, position = found[kind], found.end()
        start = position - len(word)
        column = start - line_start + 1
        if kind == "mark":
            kind = word
            dot_end = position if word == "." else dot_end
        elif kind == "NAME":
            if not word.isascii():
                kind, word = _unicode_name(word)
                position = start + len(word)
            kind = word if word in RESERVED else "NUMBER" if word == "Infinity" else kind
        elif kind == "NUMBER" and start == dot_end and (whole := _NATURAL.match(word)):
            # `pair.1.2` is two projections.
            word, position = whole[0], start + whole.end()
        elif kind in ("newline", "comment", "block"):
            if kind == "block":
                position = _comment_end(text, start, Span(file, line, column, line, column + 2))
            if breaks := text.count("\n", start, position):
                line, line_start, indent = line + breaks, text.rindex("\n", start, position) + 1, 0
            continue
        indent = indent or column
        tokens.append(new(Token, (kind, word, new(Span, (file, line, column, line, column + len(word))), indent)))
    return tokens


def _unicode_name(word: str) -> tuple[str, str]:
    """A regular expression's letters include signs like ², which a name's do not."""
    length = next((i for i, char in enumerate(word) if not char.isascii() and not char.isalpha()), len(word))
    return ("NAME", word[:length]) if length else ("INVALID", word[0])


def _comment_end(text: str, start: int, opening: Span) -> int:
    depth = 0
    for mark in _COMMENT_MARK.finditer(text, start):
        depth += 1 if mark[0] == "{-" else -1
        if not depth:
            return mark.end()
    raise error(
        "this comment never ends", opening, help="close it with `-}`; comments nest, so each `{-` needs its own"
    )
