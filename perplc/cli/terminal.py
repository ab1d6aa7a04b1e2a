"""What the commands show on a terminal: errors, tables for people, and progress. In a pipe there is no decoration."""

from __future__ import annotations

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from perplc.support.diagnostics import COLOURS, CompileError, screen_width, wants_colour
from perplc_runtime.support.errors import DataWarning, PerplError


def prepare_streams() -> None:
    """A name that the terminal's encoding lacks must not stop the output, nor a closed stream the command."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, io.StringIO())
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def discard_output() -> None:
    """Python flushes standard output as it exits, and would complain again."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def report(error: PerplError) -> None:
    if isinstance(error, CompileError) and error.diagnostics[0].span.line:
        _tell(error.render(colour=wants_colour(sys.stderr)))
    else:
        _tell_as("error", str(error).removeprefix("error: "))


def warn(message: str) -> None:
    _tell_as("warning", message)


@contextlib.contextmanager
def data_warnings() -> Iterator[None]:
    """Show each `DataWarning` once, in the form of the command's own warnings."""
    show_other, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, DataWarning):
            show_other(message, category, *place, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            warn(str(message))

    with warnings.catch_warnings(action="always", category=DataWarning):
        warnings.showwarning = show
        yield


def _tell_as(severity: str, message: str) -> None:
    """A message that starts with a place, `FILE:LINE: ` or `FILE:LINE:COLUMN: `, keeps it first."""
    place, _, rest = message.partition(": ")
    parts = place.split(":")
    if len(parts) < 2 or not parts[-1].isdigit():
        place, rest = "perplc", message
    elif not parts[-2].isdigit() or len(parts) == 2:
        place += ":1"
    label = f"\x1b[{COLOURS[severity]}m{severity}:\x1b[0m" if wants_colour(sys.stderr) else f"{severity}:"
    _tell(f"{place}: {label} {rest}")


def _tell(text: str) -> None:
    with contextlib.suppress(OSError):
        print("\r\x1b[K" * (sys.stderr.isatty() and os.environ.get("TERM") != "dumb") + text, file=sys.stderr)


def printable(text: str) -> str:
    """Control characters in the user's data must not reach the terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)
    )


def table_lines(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    """Columns aligned on the left, two spaces apart. A very long cell does not widen its column."""
    body = [header, *rows]
    widths = [max(width for cell in column if (width := screen_width(cell)) <= 60) for column in zip(*body)]
    for row in body:
        yield "  ".join(cell + " " * (width - screen_width(cell)) for cell, width in zip(row, widths)).rstrip()
