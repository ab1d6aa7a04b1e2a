"""The notation that `nltk.CFG.fromstring` and `nltk.PCFG.fromstring` accept, with none of our extensions.

A file that fits it is read by this module, so that no extension can change what it means.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from perplc.formats.grammars.grammar import Production, Word

SYMBOL = r"[\w/][\w/^<>-]*+"
ITEM = re.compile(rf"""'[^']*'|"[^"]*"|\[(?:\d+\.?\d*|\.\d+)\]|\||{SYMBOL}""")
RULE = re.compile(rf"({SYMBOL})\s*->((?>(?:\s*(?:{ITEM.pattern}))*))").fullmatch
START = re.compile(rf"%\s*start\s+({SYMBOL})").fullmatch
TOLERANCE = 0.01
"""How far from 1 NLTK lets the sum of a symbol's rules be."""


class WrittenRule(NamedTuple):
    """A rule with the number of its line. `weight` is None where it has none."""

    number: int
    rule: Production
    weight: float | None


class Written(NamedTuple):
    """The start symbols that a file names, each with its line, and its rules."""

    starts: list[tuple[int, str]]
    rules: list[WrittenRule]


def read_standard(lines: Sequence[str]) -> Written | None:
    """None if NLTK would refuse the lines."""
    starts, rules = [], list[WrittenRule]()
    for number, statement in _statements(lines):
        if found := START(statement):
            starts.append((number, found[1]))
        elif found := RULE(statement):
            rules += (WrittenRule(number, Production(found[1], rhs), weight) for rhs, weight in _alternatives(found[2]))
        else:
            return None
    is_weighted = any(each.weight is not None for each in rules)
    if not rules or (is_weighted and improper_symbol(rules) is not None):
        return None
    return Written(starts, rules)


def improper_symbol(rules: Sequence[WrittenRule]) -> str | None:
    """A symbol whose rules are not a probability distribution."""
    totals: dict[str, float] = {}
    for _, rule, weight in rules:
        if (weight or 0) > 1:
            return rule.lhs
        totals[rule.lhs] = totals.get(rule.lhs, 0) + (weight or 0)
    return next((symbol for symbol, total in totals.items() if not 1 - TOLERANCE < total < 1 + TOLERANCE), None)


def _statements(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    parts: list[str] = []
    for number, line in enumerate([*map(str.strip, lines), ""], 1):
        if parts or (line and line[0] != "#"):
            parts.append(line.removesuffix("\\").rstrip())
            if not line.endswith("\\"):
                yield number - len(parts) + 1, " ".join(filter(None, parts))
                parts = []


def _alternatives(text: str) -> Iterator[tuple[tuple[str | Word, ...], float | None]]:
    """A weight may stand anywhere in its alternative, and of several the last counts."""
    items: list[str | Word] = []
    weight = None
    for item in [*ITEM.findall(text), "|"]:
        if item == "|":
            yield tuple(items), weight
            items, weight = [], None
        elif item[0] == "[":
            weight = float(item[1:-1])
        else:
            items.append(Word(item[1:-1]) if item[0] in "'\"" else item)
