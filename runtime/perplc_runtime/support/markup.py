"""HTML for notebooks. Every piece of text is escaped here, and marked so that a notebook does not typeset `$...$`."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

PLAIN = 'class="tex2jax_ignore mathjax_ignore"'
CELL = 'style="text-align: left; font-family: monospace"'


def table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "", omitted: int = 0) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag} {CELL}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = [line("td", row) for row in rows] + [line("td", [f"and {omitted:,} more"])] * (omitted > 0)
    title = f'<caption style="caption-side: top; text-align: left">{html.escape(caption)}</caption>' * bool(caption)
    head = f"<thead>{line('th', header)}</thead>" * bool(header)
    return f"<table {PLAIN}>{title}{head}<tbody>{''.join(body)}</tbody></table>"


def preformatted(text: str) -> str:
    return f"<pre {PLAIN}>{html.escape(text)}</pre>"
