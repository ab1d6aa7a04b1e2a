"""How a notebook shows a derivation."""

from __future__ import annotations

import base64
import itertools
from collections.abc import Sequence

from perplc.queries.calls.call import Call, indented, walk
from perplc.queries.calls.drawing import draw_calls
from perplc_runtime.support import markup
from perplc_runtime.support.errors import PerplError

MOST_CALLS_DRAWN = 300


def derivation_html(calls: Sequence[Call], log_weight: float) -> str:
    """A drawing if the tree is small and Graphviz is there, and otherwise the start of its text."""

    heading = markup.preformatted(f"log weight {log_weight:.12g}")
    if calls and next(itertools.islice(walk(calls), MOST_CALLS_DRAWN, None), None) is None:
        try:
            image = base64.b64encode(draw_calls(calls).render("svg")).decode()
            return f'{heading}<img alt="the tree of calls" src="data:image/svg+xml;base64,{image}">'
        except PerplError:
            pass
    lines = indented(calls).split("\n")
    more = [f"and {len(lines) - MOST_CALLS_DRAWN:,} more calls"] * (len(lines) > MOST_CALLS_DRAWN)
    return heading + markup.preformatted("\n".join(lines[:MOST_CALLS_DRAWN] + more))
