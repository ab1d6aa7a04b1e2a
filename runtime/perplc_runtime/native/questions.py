"""Tell native code which weight of each call a query is about."""

from __future__ import annotations

from perplc_runtime.binding.bound import BoundPlan
from perplc_runtime.native.heap import set_fields
from perplc_runtime.native.program import TierProgram
from perplc_runtime.native.records import INFINITE, Query
from perplc_runtime.weights import wide
from perplc_runtime.weights.wide import Wide

Place = tuple[int, tuple[int, ...]]
"""A tensor that has no positions, and the indices of one entry."""


def static_weight(bound: BoundPlan, place: Place | None) -> Wide:
    """The part of every call's weight that is in static tensors. With no place, the weight is the outputs' sum."""
    if place is not None:
        return wide.entry(bound.tables[place[0]], place[1]) if place[0] in bound.tables else wide.ZERO
    weight = wide.ZERO
    for output in bound.plan.outputs:
        if output.tensor in bound.tables:
            weight = wide.add(weight, wide.total(bound.tables[output.tensor]))
    return weight


def make_query(program: TierProgram, finish: str, place: Place | None, static: Wide) -> Query:
    query = Query(tensor=-1)
    set_fields(query, finish=program.addresses[finish])
    query.mantissa, query.exponent = (1.0, INFINITE) if static[0] == float("inf") else static
    if place is not None:
        query.tensor = place[0]
        if cells := program.cells.get(place[0]):
            query.offset = sum(index * stride for index, stride in zip(place[1], cells.strides, strict=True))
    return query
