"""Write DOT, and have Graphviz's `dot` lay it out. Nodes are numbered and labels escaped, so names stay text."""

from __future__ import annotations

import functools
import shutil
import subprocess
import textwrap
from collections.abc import Iterable

from perplc.support.picture import Picture
from perplc_runtime.support.errors import PerplError
from perplc_runtime.support.limits import DRAW_SECONDS

LINE_WIDTH = 48
LONGEST_LINE = 4 * LINE_WIDTH
FONT = "Helvetica"
BLUE, YELLOW, GREY, INK = "#dbe9f6", "#fdf0c2", "#e8e8e8", "#555555"


def text(*lines: str) -> str:
    """A quoted label. Graphviz reads both backslash escapes and HTML entities in one."""
    short = (line if len(line) <= LONGEST_LINE else line[: LONGEST_LINE - 3] + "..." for line in lines)
    rows = (row for line in short for row in textwrap.wrap(printable(line), LINE_WIDTH))
    return '"' + "\\n".join(row.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for row in rows) + '"'


def printable(name: str) -> str:
    return "".join(char if char.isprintable() else "\ufffd" for char in name)


def graph(kind: str, settings: str, statements: Iterable[str]) -> Picture:
    """`kind` is "graph" or "digraph"."""
    font = f'fontname="{FONT}", fontsize=11'
    head = [f"graph [{font}, {settings}]", f"node [{font}]", f'edge [{font}, color="{INK}", arrowsize=0.7]']
    source = f"{kind} {{\n" + "".join(f"  {line}\n" for line in (*head, *statements)) + "}\n"
    return Picture(functools.partial(_render, source))


def _render(source: str, file_format: str) -> bytes:
    if file_format == "dot":
        return source.encode()
    if (program := shutil.which("dot")) is None:
        raise PerplError(
            f"drawing {file_format.upper()} needs Graphviz's `dot`, which is not on the PATH. Install it with "
            "`apt-get install graphviz`, `brew install graphviz` or `winget install graphviz`, or ask for DOT"
        )
    try:
        command = [program, f"-T{file_format}"]
        done = subprocess.run(command, input=source.encode(), capture_output=True, timeout=DRAW_SECONDS.value)
    except subprocess.TimeoutExpired:
        raise PerplError(f"`dot` took more than {DRAW_SECONDS.value} seconds; {DRAW_SECONDS.advice}") from None
    except OSError as error:
        raise PerplError(f"cannot run {program}: {error.strerror}") from None
    if done.returncode:
        raise PerplError(f"`dot` failed: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout
