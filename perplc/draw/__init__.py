"""Pictures: graphs laid out by Graphviz, and charts by matplotlib. Each function gives a `Picture`."""

from perplc.draw.dependence import draw_dependence
from perplc.draw.heat_map import draw_spans
from perplc.draw.posteriors import draw_matrix, draw_track
from perplc.draw.rules import draw_rules
from perplc.queries.calls.drawing import draw_calls
from perplc.support.picture import Picture

__all__ = ["Picture", "draw_calls", "draw_dependence", "draw_matrix", "draw_rules", "draw_spans", "draw_track"]
