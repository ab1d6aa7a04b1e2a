"""A derivation's calls as a tree, with children in order."""

from __future__ import annotations

from collections.abc import Sequence

from perplc.queries.calls.call import Call, walk
from perplc.support.dot import BLUE, YELLOW, graph, text
from perplc.support.picture import Picture
from perplc_runtime.support.errors import QueryError
from perplc_runtime.support.limits import DRAW_NODES


def draw_calls(calls: Sequence[Call], words: Sequence[str] | None = None) -> Picture:
    """With the `words` of the input, each call that has no children shows those that it spans."""
    nodes = list(walk(calls))
    if not nodes:
        raise QueryError("there is nothing to draw: this derivation calls no global of a source program")
    DRAW_NODES.check(len(nodes), "this derivation has")
    statements: list[str] = []
    path: list[int] = []
    for number, (depth, call) in enumerate(nodes):
        lines = [call.label or call.name]
        reads_input = call.span is not None and call.span[0] < call.span[1] and not call.children
        if call.span is not None and not reads_input:
            lines.append("{}:{}".format(*call.span))
        elif call.span is not None and words is not None:
            lines.append(" ".join(words[slice(*call.span)]))
        look = f'shape=box, style="rounded,filled", fillcolor="{YELLOW if reads_input else BLUE}"'
        statements.append(f"c{number} [{look}, height=0.3, width=0.4, label={text(*lines)}]")
        path[depth:] = [number]
        statements += [f"c{path[-2]} -- c{number}"] if depth else []
    return graph("graph", "ordering=out, ranksep=0.25, nodesep=0.15", statements)
