"""A weighted context-free grammar in the user's own rules, and its text in NLTK's format."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple


class Word(NamedTuple):
    """A terminal. It is never equal to the symbol of the same name, which is a plain string."""

    text: str

    def __str__(self) -> str:
        if re.search(r"[\0-\x08\n-\x1f]", self.text):
            return "`" + json.dumps(self.text, ensure_ascii=False)
        if "'" not in self.text:
            return f"'{self.text}'"
        return "`" + json.dumps(self.text, ensure_ascii=False) if '"' in self.text else f'"{self.text}"'


class Production(NamedTuple):
    lhs: str
    rhs: tuple[str | Word, ...]

    def __str__(self) -> str:
        return " ".join(
            [show_symbol(self.lhs), "->", *(show_symbol(s) if isinstance(s, str) else str(s) for s in self.rhs)]
        )


@dataclass(frozen=True, slots=True)
class Grammar:
    start: str
    rules: Mapping[Production, float]


SYMBOL = r"""(?:[^\s'"|\[\]#\\%`-]|`(?!")|-(?!>)|\\[^\s])(?>(?:[^\s'"|\[\]#\\-]+|-(?!>)|\\[^\s])*)"""
"""More than NLTK allows, since treebanks have symbols like `PRP$`, `NP*` and `,`. A backslash quotes a character."""


def show_symbol(symbol: str) -> str:
    return re.sub(r"""['"|\[\]#\\]|^[%`‘“„]|^/$|-(?=>)""", r"\\\g<0>", symbol)
