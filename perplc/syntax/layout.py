"""Make explicit what line breaks and context leave implicit, so that the grammar needs neither.

Every rule here applies only where the core syntax, which ignores layout and has none of the contextual words, would
have had no reading. That is why no core program changes its meaning.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from perplc.syntax.tokens import Token

STARTS_ATOM = frozenset(["NAME", "NUMBER", "fail", "(", "<", "["])
STARTS_TERM = STARTS_ATOM | {"amb", "\\", "let", "factor", "if", "case"}
ENDS_TERM = frozenset(["NAME", "NUMBER", "STRING", "Bool", "fail", "amb", ")", ">", "]"])
IN_PATTERN = frozenset(["NAME", "NUMBER", "(", ")", "[", "]", ",", "::", "-"])
OPENERS = frozenset(["(", "<", "[", "let", "factor", "observe", "unfold", "if", "case"])
CLOSERS = frozenset([")", ">", "]", "in", "else", "of"])
DECLARES = frozenset(["define", "data", "extern"])
NEAR_BOUNDARY = DECLARES | {";", "=", "type", "import"}
CONTEXTUAL = frozenset(["and", "observe", "fix", "unfold"])
RESTATED_NAT = ["data", "Nat", "=", "Zero", "|", "Succ", "Nat"]
"""The paper's notation spells out this built-in type, which adds nothing. In the core syntax that is an error."""


def split_items(tokens: list[Token]) -> Iterator[list[Token]]:
    """The tokens of each declaration and of the final term, without their semicolons.

    A declaration that ends in a semicolon ignores layout. One that does not ends at the next declaration, or at the
    first line that could begin a term and is indented no further than the declaration is.
    """
    start = 0
    while start < len(tokens):
        keyword = _declaration_keyword(tokens, start)
        end = _next_boundary(tokens, start)
        closed = end < len(tokens) - 1 and tokens[end].kind == ";"
        if keyword and not closed:
            end = next((i for i in range(start + 1, end) if _is_offside(tokens, i, tokens[start].indent)), end)
            if end == len(tokens):
                end = next((i for i in range(start + 1, end) if _begins_negative(tokens, i, tokens[start].indent)), end)
        item = tokens[start:end]
        if keyword:
            item[0] = item[0]._replace(kind=keyword)
        if keyword != "data" or closed:
            yield item
        elif [token.text for token in item] != RESTATED_NAT:
            yield _separate_constructors(item)
        start = end + (end < len(tokens) and tokens[end].kind == ";")


def _declaration_keyword(tokens: list[Token], i: int) -> str | None:
    token = tokens[i]
    if token.kind in DECLARES:
        return token.kind
    if token.text == "import" and _kind_at(tokens, i + 1) == "STRING":
        return "import"
    if token.text == "type":
        end = i + 1
        while _kind_at(tokens, end) == "NAME":
            end += 1
        return "type" if end > i + 1 and _kind_at(tokens, end) == "=" else None
    return None


def _next_boundary(tokens: list[Token], start: int) -> int:
    """The next semicolon, or line that starts a declaration."""
    in_heading = tokens[start].kind == "define"
    for i in range(start + 1, len(tokens)):
        token = tokens[i]
        if token.text not in NEAR_BOUNDARY:
            continue
        if token.kind == ";" or (token.kind in DECLARES and token.starts_line and tokens[i - 1].kind != "extern"):
            return i
        in_heading = in_heading and token.kind != "="
        may_declare = token.text in ("type", "import") and token.starts_line and not in_heading
        if may_declare and _is_offside(tokens, i, tokens[start].indent) and _declaration_keyword(tokens, i):
            return i
    return len(tokens)


def _is_offside(tokens: list[Token], i: int, margin: int) -> bool:
    token = tokens[i]
    at_margin = token.span.column == token.indent <= margin
    return at_margin and token.kind in STARTS_TERM and tokens[i - 1].kind in ENDS_TERM


def _begins_negative(tokens: list[Token], i: int, margin: int) -> bool:
    """A line like `-3` goes on with a subtraction, unless the file would then have no final term."""
    sign = tokens[i]
    is_tight = i + 1 < len(tokens) and sign.span[3:] == tokens[i + 1].span[1:3]
    return (
        sign.kind == "-" and is_tight and sign.span.column == sign.indent <= margin and tokens[i - 1].kind in ENDS_TERM
    )


def _kind_at(tokens: Sequence[Token], i: int) -> str:
    return tokens[i].kind if i < len(tokens) else ""


def _separate_constructors(item: list[Token]) -> list[Token]:
    """A line that is indented no further than the first constructor begins another."""
    result: list[Token] = []
    column = 0
    for token in item:
        if token.kind == "NAME" and result[-1].kind in ("=", "|"):
            column = column or token.span.column
        elif token.kind == "NAME" and token.starts_line and token.indent <= column:
            result.append(token._replace(kind="|"))
        result.append(token)
    return result


def declared_words(items: Sequence[list[Token]]) -> set[str]:
    """The words that a file takes for its own, of those that could otherwise be mistaken for keywords."""
    headings = (
        item if item[0].kind == "data" else item[1:3] if item[0].kind == "extern" else item[1:2]
        for item in items
        if item[0].kind in ("data", "extern", "define", "type")
    )
    return {token.text for heading in headings for token in heading if token.text in ("and", "observe")}


def mark_keywords(item: list[Token], names: Collection[str]) -> list[Token]:
    """Turn the contextual words into keywords where they could be, unless they are among `names`."""

    def could_be_keyword(i: int) -> bool:
        following = [token.kind for token in item[i + 1 : i + 4]]
        if item[i].text == "fix":
            is_projection = following[2:] == ["NUMBER"] and item[i + 2].span[3:] == item[i + 3].span[1:3]
            return following[:2] == ["NAME", "."] and not is_projection
        return item[i].text != "unfold" or following[:2] == ["NAME", "="]

    return [
        token._replace(kind=token.text)
        if token.text in CONTEXTUAL and token.text not in names and could_be_keyword(i)
        else token
        for i, token in enumerate(item)
    ]


@dataclass(slots=True)
class _OpenCase:
    """A `case` whose last branch may go on. `column` is that of its first pattern."""

    column: int = 0
    arrow: str = ""
    in_pattern: bool = True


def separate_branches(item: list[Token]) -> list[Token]:
    """Mark each branch's arrow, and end the inner `case`s before a line that begins a branch of an outer one."""
    result: list[Token] = []
    enclosures: list[list[_OpenCase]] = [[]]
    in_type = False
    for i, token in enumerate(item):
        kind, cases = token.kind, enclosures[-1]
        if not cases and kind in ("NAME", "NUMBER", ","):
            result.append(token)
            continue
        if cases and not cases[-1].in_pattern and token.starts_line:
            has_bar = kind == "|" and cases[-1].arrow == "=>" and i + 1 < len(item)
            if has_bar or _begins_branch(item, i, ("=>",) if in_type else ("=>", "->")):
                for _ in range(_cases_ended(cases, item[i + has_bar].span.column)):
                    cases.pop()
                    result.append(result[-1]._replace(kind="END_OF_CASE"))
                if not has_bar:
                    result.append(Token("|", *token[1:]))
                cases[-1].in_pattern = True
        if cases and cases[-1].in_pattern and kind != "|":
            cases[-1].column = cases[-1].column or token.span.column
            if kind in ("->", "=>"):
                cases[-1].arrow, cases[-1].in_pattern, in_type = kind, False, False
                token = Token("ARROW", *token[1:])
        if kind in OPENERS:
            enclosures.append([])
        elif kind in CLOSERS and len(enclosures) > 1:
            enclosures.pop()
            if kind == "of":
                enclosures[-1].append(_OpenCase())
        elif kind in (",", "then"):
            cases.clear()
        elif kind == "|" and cases:
            cases[-1].in_pattern = True
        elif kind in (":", ".", "="):
            in_type = kind == ":"
        result.append(token)
    return result


def _begins_branch(item: list[Token], start: int, arrows: tuple[str, ...]) -> bool:
    end = start
    line = item[start].span.line
    while end < len(item) and item[end].kind in IN_PATTERN and item[end].span.line == line:
        end += 1
    has_arrow = start < end < len(item) and item[end].span.line == line and item[end].kind in arrows
    return has_arrow and (item[start].kind in STARTS_ATOM or item[start].kind == "-")


def _cases_ended(cases: list[_OpenCase], column: int) -> int:
    """A branch joins the case that it lines up with; failing that, the outermost that it is not indented under."""
    for ended, case in enumerate(reversed(cases)):
        if case.column == column:
            return ended
    return next((len(cases) - 1 - i for i, case in enumerate(cases) if case.column > column), 0)
