"""A call of one of the source program's globals, and trees of them.

A tree may be as deep as its input is long, so nothing here recurses: comparing, pickling and printing all go through
`walk`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

DEEPEST_INDENT = 32
"""Below this depth a line starts with its depth, so that the text of a chain stays linear in its length."""


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Call:
    """`args` and `result` are finite values, and None where a value is or holds a recursive one or a function.

    `span` is the half-open range of an input that the call accounts for, if there is one, and `input` names that
    input. `label` is the call as text. Those two take no part in comparisons.
    """

    name: str
    args: tuple[Any, ...] = ()
    result: Any = None
    span: tuple[int, int] | None = None
    children: tuple[Call, ...] = ()
    label: str = ""
    input: str | None = None

    def _key(self) -> tuple[object, ...]:
        return self.name, self.args, self.result, self.span, len(self.children)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Call):
            return NotImplemented
        return all(mine._key() == theirs._key() for (_, mine), (_, theirs) in zip(walk([self]), walk([other])))

    def __hash__(self) -> int:
        return hash(tuple([call._key() for _, call in walk([self])]))

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_preorder, ([(*call._key(), call.label, call.input) for _, call in walk([self])],)

    def __repr__(self) -> str:
        children = f", children=<{len(self.children)}>" if self.children else ""
        return f"Call({self.name!r}, args={self.args!r}, result={self.result!r}, span={self.span!r}{children})"

    def __str__(self) -> str:
        return indented([self])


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
    """One line, with each call in parentheses around its children."""
    pieces: list[str] = []
    open_calls = 0
    for depth, parts in _texts(calls, words):
        pieces += [")" * (open_calls - depth), " (" if pieces else "(", " ".join(parts)]
        open_calls = depth + 1
    return "".join(pieces) + ")" * open_calls


def _texts(calls: Sequence[Call], words: Sequence[str] | None) -> Iterator[tuple[int, list[str]]]:
    """Each call's depth and the parts of its text. Where spans are of several inputs, each names its own."""
    everything = list(walk(calls))
    several = len({call.input for _, call in everything if call.span is not None}) > 1
    for depth, call in everything:
        parts = [call.label or " ".join([call.name, *("_" if each is None else str(each) for each in call.args)])]
        if call.span is not None:
            start, end = call.span
            parts.append(f"{call.input if several else ''}[{start}:{end}]")
            if words and not several and start < end and all(child.span is None for child in call.children):
                parts.append(" ".join(words[start:end]))
        yield depth, parts


def _from_preorder(rows: Sequence[tuple[Any, ...]]) -> Call:
    made: list[Call] = []
    for name, args, result, span, count, label, input in reversed(rows):
        children = tuple([made.pop() for _ in range(count)])
        made.append(Call(name, args, result, span, children, label, input))
    return made[0]
