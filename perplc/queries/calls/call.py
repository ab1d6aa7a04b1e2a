"""A call of one of the source program's globals, and trees of them.

A tree may be as deep as its input is long, so nothing here recurses: comparing, pickling and printing all go through
`walk`.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

DEEPEST_INDENT = 32
"""Below this depth a line starts with its depth, so that the text of a chain stays linear in its length."""


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Call:
    """`args` and `result` are finite values, and None where a value is or holds a recursive one or a function.

    `span` is the half-open range of an input that the call accounts for, if there is one, and `input` names that
    input. `other_spans` has those of any other inputs, by name. `label` is the call as text. Those three take no part
    in comparisons.
    """

    name: str
    args: tuple[Any, ...] = ()
    result: Any = None
    span: tuple[int, int] | None = None
    children: tuple[Call, ...] = ()
    label: str = ""
    input: str | None = None
    other_spans: tuple[tuple[str, tuple[int, int]], ...] = ()

    @property
    def spans(self) -> dict[str, tuple[int, int]]:
        """The range that the call accounts for, in each input that it reads."""
        return {} if self.input is None or self.span is None else {self.input: self.span, **dict(self.other_spans)}

    def _key(self) -> tuple[object, ...]:
        return self.name, self.args, self.result, self.span, len(self.children)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Call):
            return NotImplemented
        if not self.children:
            return self._key() == other._key()
        return all(mine._key() == theirs._key() for (_, mine), (_, theirs) in zip(walk([self]), walk([other])))

    def __hash__(self) -> int:
        if not self.children:
            return hash((self.name, self.args, self.result, self.span))
        return hash(tuple([call._key() for _, call in walk([self])]))

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_preorder, ([(*call._key(), call.label, call.input, call.other_spans) for _, call in walk([self])],)

    def __repr__(self) -> str:
        children = f", children=<{len(self.children)}>" if self.children else ""
        return f"Call({self.name!r}, args={self.args!r}, result={self.result!r}, span={self.span!r}{children})"

    def __str__(self) -> str:
        return indented([self])


def blank_calls(count: int) -> list[Call]:
    """Calls for `fill` to give their fields."""
    return list(map(object.__new__, itertools.repeat(Call, count)))


def fill(calls: Sequence[Call], **columns: Iterable[Any]) -> None:
    """Set some fields of new calls, a column at a time. That is several times faster than the constructor."""
    for field in fields(Call):
        if field.name in columns:
            deque(map(getattr(Call, field.name).__set__, calls, columns[field.name]), maxlen=0)


def walk(calls: Sequence[Call]) -> Iterator[tuple[int, Call]]:
    """Every call of the trees in preorder, with its depth."""
    waiting = [(0, call) for call in reversed(calls)]
    while waiting:
        depth, call = entry = waiting.pop()
        yield entry
        waiting += [(depth + 1, child) for child in reversed(call.children)]


def indented(calls: Sequence[Call], words: Sequence[str] | None = None) -> str:
    """A line for each call. With the `words` of the input, a call that has no children shows those it spans."""
    lines = []
    for depth, parts in _texts(calls, words):
        margin = "  " * depth if depth <= DEEPEST_INDENT else f"{depth:>{2 * DEEPEST_INDENT}}: "
        lines.append(margin + "  ".join(parts))
    return "\n".join(lines)


def bracketed(calls: Sequence[Call], words: Sequence[str] | None = None) -> str:
    """One line that `nltk.Tree.fromstring` reads, with each call in parentheses around its children.

    Unless there is just one outermost call, another pair of parentheses goes around them all.
    """
    pieces: list[str] = []
    open_calls = 0
    for depth, parts in _texts(calls, words):
        pieces += [")" * (open_calls - depth), " (" if pieces else "(", treebank_text(" ".join(parts))]
        open_calls = depth + 1
    text = "".join(pieces) + ")" * open_calls
    return text if len(calls) == 1 else f"( {text})"


def treebank_text(text: str) -> str:
    """The text with its parentheses spelled as in the Penn Treebank, and no backslash to escape the next one."""
    text = text.replace("(", "-LRB-").replace(")", "-RRB-")
    return text + " " * text.endswith("\\")


def _texts(calls: Sequence[Call], words: Sequence[str] | None) -> Iterator[tuple[int, list[str]]]:
    """Each call's depth and the parts of its text. Where spans are of several inputs, each names its own."""
    everything = list(walk(calls))
    several = len({name for _, call in everything for name in call.spans}) > 1
    for depth, call in everything:
        parts = [call.label or " ".join([call.name, *("_" if each is None else str(each) for each in call.args)])]
        if several:
            parts += [f"{name}[{start}:{end}]" for name, (start, end) in call.spans.items()]
        elif call.span is not None:
            start, end = call.span
            parts.append(f"[{start}:{end}]")
            if words and start < end and all(child.span is None for child in call.children):
                parts.append(" ".join(words[start:end]))
        yield depth, parts


def _from_preorder(rows: Sequence[tuple[Any, ...]]) -> Call:
    made: list[Call] = []
    for name, args, result, span, count, *rest in reversed(rows):
        children = tuple([made.pop() for _ in range(count)])
        made.append(Call(name, args, result, span, children, *rest))
    return made[0]
