"""Places in source text, which every IR carries, and the error that every verifier raises."""

from __future__ import annotations

from perplc_ir.nodes import NamedTuple


class Span(NamedTuple):
    """A stretch of a file. Lines and columns count from 1, and the end is exclusive."""

    file: str
    line: int
    column: int
    end_line: int
    end_column: int

    def holds(self, inner: Span) -> bool:
        return self.file == inner.file and self[1:3] <= inner[1:3] and inner[3:] <= self[3:]


NOWHERE = Span("", 0, 0, 0, 0)


class InvalidIR(Exception):
    """An IR breaks its own invariants: a fault in the pass that made it, never in the user's program."""


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise InvalidIR(complaint)
