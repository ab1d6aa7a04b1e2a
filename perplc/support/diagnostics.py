"""Errors and warnings about a program, and how they are shown.

A pass knows spans but no source text, so it raises `CompileError` with spans only. Whoever read the files attaches
their texts with `with_sources`, and from then on the error shows each place it speaks of:

    coin.ppl:3:18: error: `f` is used twice, but a function cannot be copied
      |
    3 | let f = not in (f True, f False)
      |                 - first use
      |                         ^ second use
      = help: ...
"""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO, Literal, NamedTuple, Self

from perplc_ir.nodes import dataclass
from perplc_ir.source import Span
from perplc_runtime.support.errors import LimitError, PerplError
from perplc_runtime.support.limits import Limit

Sources = Mapping[str, str]
"""The text of each file, under the name that spans give it."""

EXCERPT_WIDTH = 120
COLOURS = {"error": "1;31", "warning": "1;33", "margin": "1;34", "message": "1"}


class Label(NamedTuple):
    span: Span
    text: str = ""


@dataclass(frozen=True, slots=True)
class Diagnostic:
    """`label` goes under the carets at `span`. The message and the notes name whatever the reader must know."""

    message: str
    span: Span
    label: str = ""
    related: tuple[Label, ...] = ()
    notes: tuple[str, ...] = ()
    help: str = ""
    severity: Literal["error", "warning"] = "error"


class CompileError(PerplError):
    """The program is rejected, for one or more reasons."""

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics
        self.sources: Sources = {}

    def with_sources(self, sources: Sources) -> Self:
        self.sources = {**sources, **self.sources}
        return self

    def render(self, colour: bool = False) -> str:
        return render(self.diagnostics, self.sources, colour)

    def __str__(self) -> str:
        return self.render()


class CompileLimitError(CompileError, LimitError):
    """The program is larger, at a place that can be shown, than a stated limit allows."""


def error(
    message: str, span: Span, label: str = "", related: Iterable[Label] = (), notes: Iterable[str] = (), help: str = ""
) -> CompileError:
    """An error with one diagnostic, to be raised."""
    return CompileError(Diagnostic(message, span, label, tuple(related), tuple(notes), help))


def warning(
    message: str, span: Span, label: str = "", related: Iterable[Label] = (), notes: Iterable[str] = (), help: str = ""
) -> Diagnostic:
    return Diagnostic(message, span, label, tuple(related), tuple(notes), help, "warning")


def beyond(limit: Limit, subject: str, span: Span, notes: Iterable[str] = ()) -> CompileLimitError:
    """The error for passing a limit. `subject` ends in a verb: "this type has"."""
    message = f"{subject} more than {limit.show(limit.value)}, which is the limit `{limit.name}`"
    return CompileLimitError(Diagnostic(message, span, notes=tuple(notes), help=limit.advice))


def wants_colour(stream: IO[str]) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def render(diagnostics: Sequence[Diagnostic], sources: Sources, colour: bool = False) -> str:
    """The diagnostics with a blank line between them, and no newline at the end."""
    lines = {file: text.split("\n") for file, text in sources.items()}
    return "\n\n".join("\n".join(_rows(diagnostic, lines, colour)) for diagnostic in diagnostics)


def _rows(diagnostic: Diagnostic, lines: Mapping[str, list[str]], colour: bool) -> Iterator[str]:
    def paint(role: str, text: str) -> str:
        return f"\x1b[{COLOURS[role]}m{text}\x1b[0m" if colour else text

    primary = Label(diagnostic.span, diagnostic.label)
    labels = [label for label in dict.fromkeys([primary, *diagnostic.related]) if label.span.line]
    labels.sort(key=lambda label: (label.span.file != primary.span.file, label.span))
    blank = " " * len(str(max((label.span.line for label in labels), default=0)))
    bar = paint("margin", f"{blank} |")

    place = f"{_place(primary.span)}: " if primary.span.line else ""
    yield f"{place}{paint(diagnostic.severity, diagnostic.severity + ':')} {paint('message', diagnostic.message)}"
    file, shown = primary.span.file, None
    for label in labels:
        span = label.span
        if span.line > len(lines.get(span.file, ())):
            if label is not primary:
                yield f"{blank} = {_place(span)}: {label.text}"
            continue
        if span.file != file:
            file, shown = span.file, None
            yield f"{blank}{paint('margin', '-->')} {_place(span)}"
        excerpt, indent, width = _excerpt(lines[file][span.line - 1], span)
        if shown != (span.line, excerpt):
            if shown is None or span.line > shown[0] + 1:
                yield bar
            yield f"{paint('margin', f'{span.line:>{len(blank)}} |')} {excerpt}".rstrip()
            shown = (span.line, excerpt)
        role, mark = (diagnostic.severity, "^") if label is primary else ("margin", "-")
        yield f"{bar} {' ' * indent}{paint(role, f'{mark * width} {label.text}'.rstrip())}"
    remarks = [("note", note) for note in diagnostic.notes] + [("help", diagnostic.help)] * bool(diagnostic.help)
    for kind, text in remarks:
        yield f"{blank} {paint('margin', '=')} {kind}: " + text.replace("\n", f"\n{blank}{' ' * 9}")


def _place(span: Span) -> str:
    return f"{span.file}:{span.line}:{span.column}"


def _excerpt(line: str, span: Span) -> tuple[str, int, int]:
    """The part of a line around a span, and the screen column and width of the span in it."""
    line = line.rstrip()
    start = span.column - 1
    end = span.end_column - 1 if span.end_line == span.line else len(line)
    first = 0 if start < EXCERPT_WIDTH - 20 else start - EXCERPT_WIDTH // 2
    last = first + EXCERPT_WIDTH
    before = ("..." if first else "") + _printable(line[first:start])
    excerpt = before + _printable(line[start:last]) + ("..." if len(line) > last else "")
    return excerpt, screen_width(before), max(1, screen_width(_printable(line[start : min(end, last)])))


def _printable(text: str) -> str:
    """Control characters in a source file must not reach the terminal."""
    return "".join("    " if char == "\t" else char if char.isprintable() else "\ufffd" for char in text)


def screen_width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in text if not unicodedata.combining(char))
