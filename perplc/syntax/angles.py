"""Tell the comparisons `<`, `<=`, `>` and `>=` from the brackets of an additive tuple.

A `<` that follows an operand and is never closed is a comparison, and so is a `>` with nothing to close. Some text has
both readings: `f < a, b > c` and `(i < j, k > 2)` differ only in their types. Spacing and the file's declarations
decide those here. `pipeline` then prefers brackets throughout if the program is well typed that way.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from perplc.syntax.layout import CLOSERS, OPENERS, STARTS_TERM
from perplc.syntax.tokens import Token

ENDS_OPERAND = frozenset(["NAME", "NUMBER", "fail", ")", "]", ">"])
SEPARATES_COMPARISONS = frozenset([",", "&&", "||", "and", "|", "->", "=>", "else"])


class _Angle(NamedTuple):
    """A `<` that is still open. One that `is_bracket` has no operand before it, or is spaced as in `f <a`."""

    place: int
    is_bracket: bool


@dataclass(slots=True)
class _Enclosure:
    """The inside of a pair like `( )` or `let in`. `separator` and `comma` are the indices of the latest of each."""

    takes_commas: bool
    angles: list[_Angle] = field(default_factory=list)
    separator: int = -1
    comma: int = -1


def mark_comparisons(item: list[Token], functions: Collection[str]) -> list[Token]:
    """Give each comparison one token of kind ORDER. `functions` are names that cannot be an Int."""
    if item[0].kind in ("data", "type", "extern") or not any(token.kind in ("<", ">") for token in item):
        return item
    comparisons = _find_comparisons(item, functions)
    result: list[Token] = []
    for i, token in enumerate(item):
        if i - 1 in comparisons and _is_followed_by_equals(item, i - 1):
            sign = result.pop()
            token = sign._replace(text=f"{sign.text}=", span=sign.span._replace(end_column=token.span.end_column))
        result.append(token._replace(kind="ORDER") if i in comparisons else token)
    return result


def _find_comparisons(item: Sequence[Token], functions: Collection[str]) -> set[int]:
    """Each `<` after an operand counts as a comparison until a `>` closes it."""
    comparisons: set[int] = set()
    enclosures = [_Enclosure(takes_commas=False)]
    for i, token in enumerate(item):
        kind, inside = token.kind, enclosures[-1]
        if kind == "<":
            follows_operand = i > 0 and item[i - 1].kind in ENDS_OPERAND and i - 1 not in comparisons
            if follows_operand:
                comparisons.add(i)
            if not _is_followed_by_equals(item, i):
                is_spaced_as_bracket = _touches_next(item, i) and not _touches_next(item, i - 1)
                is_bracket = not follows_operand or is_spaced_as_bracket or item[i - 1].text in functions
                inside.angles.append(_Angle(i, is_bracket))
        elif kind == ">":
            if (depth := _closed_angle(item, i, inside)) is None:
                comparisons.add(i)
            else:
                comparisons.discard(inside.angles[depth].place)
                del inside.angles[depth:]
        elif kind in OPENERS:
            enclosures.append(_Enclosure(takes_commas=kind in ("(", "[")))
        elif kind in CLOSERS and len(enclosures) > 1:
            enclosures.pop()
        elif kind == "then":
            inside.angles.clear()
        if kind in SEPARATES_COMPARISONS:
            enclosures[-1].separator = i
        if kind == ",":
            inside.comma = i
    return comparisons


def _closed_angle(item: Sequence[Token], i: int, inside: _Enclosure) -> int | None:
    """Which of the open angles the `>` at i closes, or None if it is a comparison."""
    angles = inside.angles
    if not angles:
        return None
    last, innermost = len(angles) - 1, angles[-1]
    bracket = next((depth for depth in reversed(range(len(angles))) if angles[depth].is_bracket), None)
    is_tight = _touches_next(item, i - 1)
    following = item[i + 1].kind if i + 1 < len(item) else ""
    has_operand = following in STARTS_TERM or following == "-" or _is_followed_by_equals(item, i)
    if not has_operand or (is_tight and not _touches_next(item, i) and bracket is not None):
        return bracket if is_tight and bracket is not None else last
    if innermost.is_bracket:
        return last if is_tight or not _touches_next(item, innermost.place) else None
    has_stray_comma = inside.comma > innermost.place and not inside.takes_commas and bracket is None
    return last if inside.separator < innermost.place or has_stray_comma else None


def _touches_next(item: Sequence[Token], i: int) -> bool:
    return 0 <= i < len(item) - 1 and item[i].span[3:] == item[i + 1].span[1:3]


def _is_followed_by_equals(item: Sequence[Token], i: int) -> bool:
    return _touches_next(item, i) and item[i + 1].kind == "="


def declared_functions(items: Sequence[list[Token]]) -> set[str]:
    """The globals that have parameters."""
    return {
        item[1].text for item in items if len(item) > 2 and item[0].kind == "define" and item[2].kind not in ("=", ":")
    }
